"""Covariates that differ by cause, against the likelihood written out in the user's own units."""

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from coxpois.companions.incidence.simulation import simulate_incidence
from coxpois.errors import InputError
from tests.companions.incidence.test_command import fit, said

FAMILIES, SIZE = 150, 6
DATA = simulate_incidence(FAMILIES, SIZE, structure="risk", risk=(-0.8, -0.5), sex_risk=(0.5, 0), sex_time=(0.4, 0))
DATA = DATA.sort("family").with_columns(dose=np.random.default_rng(2).normal(5, 2, FAMILIES * SIZE))


def plain_loglik(values):
    """Cause 1 has sex and cause 2 has dose. `values` are coefficients.csv's, then two variances and a correlation."""
    time, cause, sex, dose = (DATA[name].to_numpy() for name in ("stop", "event", "sex", "dose"))
    nodes, weights = np.polynomial.hermite_e.hermegauss(25)
    first, second = (grid.ravel() for grid in np.meshgrid(nodes, nodes))
    effects = np.sqrt(values[10:12, None]) * [first, values[12] * first + np.sqrt(1 - values[12] ** 2) * second]
    risk, onset = (np.array([b[0] + b[1] * sex, b[2] + b[3] * dose]) for b in (values[:4], values[4:8]))
    odds = np.exp(risk)[:, :, None] * np.exp(effects)[:, None]
    share, slope, t = odds / (1 + odds.sum(axis=0)), values[8:10, None], np.where(time < 80, time, 40)
    z = slope * np.arctanh(t / 40 - 1) - onset
    density = slope * 40 / (t * (80 - t)) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    factor = np.where(cause == 0, -np.where(time < 80, ndtr(z), 1), density * (cause == [[1], [2]]))
    each = (cause == 0)[:, None] + (share * factor[:, :, None]).sum(axis=0)
    return np.log(each.reshape(FAMILIES, SIZE, -1).prod(axis=1) @ np.outer(weights, weights).ravel() / 2 / np.pi).sum()


def test_the_fit_is_the_maximum_of_the_plain_likelihood():
    result = fit(DATA, formula="sex", cause_formula={2: "dose"}, nodes=15, large_sample=True)
    assert result.coefficients["cause", "term"].rows()[:4] == [
        (1, "Intercept"),
        (1, "sex"),
        (2, "Intercept"),
        (2, "dose"),
    ]
    found = np.r_[result.coefficients["coef"], result.dispersion["estimate"]]
    se = np.r_[result.coefficients["se"], result.dispersion["se"]]
    assert result.details["loglik"] == pytest.approx(plain_loglik(found), abs=1e-4)
    assert result.details["parameters"] == 13
    covariance = np.linalg.inv(-approx_hess(found, plain_loglik))
    assert covariance @ approx_fprime(found, plain_loglik, centered=True) / se == pytest.approx(0, abs=0.01)
    assert se == pytest.approx(np.sqrt(np.diag(covariance)), rel=2e-3)


def test_the_same_terms_for_each_cause_are_the_shared_formula():
    want, got = fit(DATA, formula="sex + dose"), fit(DATA, cause_formula=["1=sex + dose", "2=dose + sex"])
    assert all(got.tables[name].equals(table) for name, table in want.tables.items())


def test_a_term_is_aliased_only_within_its_cause():
    data = DATA.with_columns(twice=2 * pl.col("dose"), kind=pl.col("sex").replace_strict({0: "f", 1: "m"}))
    want = fit(data, formula="dose", cause_formula="2=dose + kind", reference="kind=m")
    got = fit(data, formula="dose + twice", cause_formula="2=twice + kind", reference="kind=m")
    assert said(got, "twice is constant, or a combination of earlier terms, so is left out of cause 1")
    assert got.details["loglik"] == pytest.approx(want.details["loglik"], abs=1e-6)
    assert got.incidence["incidence", "se"].to_numpy() == pytest.approx(
        want.incidence["incidence", "se"].to_numpy(), abs=1e-4
    )


def test_a_cause_may_have_no_covariates():
    terms = fit(DATA, formula="sex", cause_formula="2=1").coefficients.filter(cause=2)["term"]
    assert terms.to_list() == ["Intercept", "Intercept", "g(t)"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("3=sex", "names cause 3, but the causes are 1 to 2"),
        ("0=sex", "takes each cause's number once"),
        ("cancer=sex", "takes each cause's number once"),
        (["1=sex", "2=sex"], "--formula applies to none"),
        ("1=stop", "is the outcome"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(InputError, match=message):
        fit(DATA, formula="dose", cause_formula=given)
