"""Our fits give what R's survival gave for the same cohort. The answers are stored, so no R is needed."""

import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import coxpois
from tests.against_r import cases

STORED = json.loads(cases.ANSWERS.read_text())
TABLES = cases.tables()
# R fits these models as they stand, with few robust groups or none, so the fit's advice on that is beside the point.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The robust variance rests on only", "ignore:Everyone in one city shares"
)


def residuals(kind):
    return lambda fit: fit.residuals(kind).drop("row", "id", "time", strict=False).head(cases.ROWS_KEPT)


def predicted(column):
    return lambda fit: fit.predict(TABLES["new"], times=cases.TIMES)[column]


# For each quantity: how to read it from a fit, and the absolute tolerance. R stops at a change of 1e-12 in the
# log-likelihood, and twelve digits are stored.
QUANTITIES = {
    "coef": (lambda fit: fit.coefficients["coef"], 1e-8),
    "se": (lambda fit: fit.coefficients["se"], 1e-8),
    "robust_se": (lambda fit: fit.coefficients["robust_se"], 1e-8),
    "loglik": (lambda fit: fit.loglik, 1e-7),  # some thousands
    "martingale": (residuals("martingale"), 1e-8),
    "deviance": (residuals("deviance"), 1e-8),
    "score": (residuals("score"), 1e-8),
    "dfbeta": (residuals("dfbeta"), 1e-9),
    "schoenfeld": (residuals("schoenfeld"), 1e-8),
    "ph_test": (lambda fit: fit.tables["ph_test"]["chi2"], 1e-7),
    "concordance": (lambda fit: fit.tables["concordance"]["concordance"], 1e-10),
    "cumhaz": (predicted("cumhaz"), 1e-8),
    "survival": (predicted("survival"), 1e-8),
    "effect": (lambda fit: fit.random_effects.sort(pl.col("cluster").cast(int))["effect"], 1e-8),
    "variance": (lambda fit: fit.dispersion["estimate"], 1e-8),
}


# R finds theta by searching a likelihood that is flat at its top, so it is good to about the square root of that
# search's tolerance, and all else follows theta. At a fixed theta the tolerances above hold.
SEARCHED = {"variance": 1e-5, "effect": 3e-5, "coef": 3e-6, "se": 5e-6}


def compare(name, case, looser=None, **checks):
    answers = dict(STORED[name])
    assert answers.pop("call") == case.r, "The case changed. Run python -m tools.against_r.write"
    secondary = TABLES["air"] if "secondary_start" in case.ours else None
    fit = coxpois.fit(TABLES["people"], secondary=secondary, sandwich="plain", **case.ours, **checks)
    assert fit.converged
    if fit.record["robust"]:  # R's test takes the rows as independent even then
        answers.pop("ph_test", None)
    for quantity, theirs in answers.items():
        read, tolerance = QUANTITIES[quantity]
        assert_allclose(
            np.squeeze(read(fit)), theirs, rtol=0, atol=(looser or {}).get(quantity, tolerance), err_msg=quantity
        )


def test_the_cohort_is_the_one_that_r_saw():
    assert STORED["format_version"] == cases.FORMAT_VERSION
    assert STORED["digest"] == cases.digest(TABLES), "The cohort changed. Run python -m tools.against_r.write"


@pytest.mark.parametrize("name", cases.COX)
def test_coxph_with_its_residuals_checks_and_curves(name):
    compare(name, cases.COX[name], ph_test=True, diagnostics=True)


@pytest.mark.parametrize("name", cases.FRAILTY)
def test_gamma_frailty(name):
    case = cases.FRAILTY[name]
    compare(name, case, looser=None if "fix" in case.ours else SEARCHED)
