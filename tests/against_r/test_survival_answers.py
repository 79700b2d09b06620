"""`describe`, counts, bands of time and the intervals of predictions, against R's stored answers."""

import json

import numpy as np
import polars as pl
import pytest

import coxpois
from tests.against_r import cases
from tests.against_r.survival_cases import ANSWERS, CURVES, CUTS, PREDICTIONS, tables

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
R, TABLES = json.loads(ANSWERS.read_text()), tables()
AIR = TABLES["air"].with_columns(band=pl.Series(np.searchsorted(CUTS, TABLES["air"]["pm"])))
ROLES = {"start": "entry", "stop": "exit", "event": "died"}
SERIES = {"secondary": AIR, "secondary_start": "from", "secondary_stop": "to"}


def same(ours, theirs, tolerance=1e-8):
    np.testing.assert_allclose(np.array(ours, float), np.array(theirs, float), rtol=tolerance, atol=1e-11)


def describe(**options):
    return coxpois.describe(TABLES["people"], variables="x", **ROLES | SERIES | options).tables


def test_the_answers_are_for_this_cohort():
    assert R["digest"] == cases.digest(TABLES)


@pytest.mark.parametrize("name", CURVES)
def test_curves_equal_survfit(name):
    as_in_r = {"robust": "", "sandwich": "plain"} | ({"weight_kind": "counts"} if name == "repeat counts" else {})
    curves = describe(**as_in_r | CURVES[name][1])["curves"].drop_nulls("by")
    curves = curves.sort(pl.col("curve") == "competing", maintain_order=True)
    for column, values in R["curves"][name].items():
        same(curves[column], values)


def test_numbers_at_risk_equal_survfit():
    assert (
        describe(by="sex", start=None, times=cases.TIMES)["at_risk"].drop_nulls("by")["at_risk"].to_list()
        == R["at_risk"]
    )


def test_person_time_by_exposure_equals_pyears():
    rates = describe(by="band", weight="w")["rates"].drop_nulls("by")
    same(rates["weighted_events"], R["pyears"]["events"])
    same(rates["weighted_person_time"], R["pyears"]["time"])


@pytest.mark.parametrize("name", PREDICTIONS)
def test_prediction_intervals_equal_survfit(name, tmp_path):
    options = {"ties": "breslow", "robust": "", "sandwich": "plain"} | ROLES | SERIES | PREDICTIONS[name][1]
    fit = coxpois.fit(TABLES["people"], formula="x + smoker * pm", strata="sex", out=tmp_path, report=False, **options)
    expected = R["predictions"][name]
    for source in (fit, coxpois.Fit.load(tmp_path)):
        got = source.predict(TABLES["new"], times=cases.TIMES)
        same(got["survival"], expected["survival"], 1e-7)
        same(got["cumhaz_se"] * got["survival"], expected["se"], 1e-7)
        same(got["survival_low"], expected["low"], 1e-7)
        same(got["survival_high"], expected["high"], 1e-7)


def test_counts_equal_glm():
    years = (pl.col("exit") - pl.col("entry")).sum()
    cells = TABLES["people"].group_by("city", "sex", "smoker", "level").agg(pl.col("died").sum(), years=years)
    fit = coxpois.fit(cells, count="died", person_time="years", strata="sex", formula="smoker + level")
    same(fit.coefficients["coef", "se"], R["counts"]["coef"])
    same(fit.loglik, R["counts"]["loglik"])


def test_an_exposure_by_band_of_age_equals_coxph_after_survsplit():
    model = {"formula": "smoker + pm:band", "split_at": [12, 20], "origin": "born", "strata": "sex"}
    fit = coxpois.fit(
        TABLES["people"],
        robust="city",
        sandwich="plain",
        ties="efron",
        **model | ROLES | SERIES | {"secondary": TABLES["air"]},
    )
    same(fit.coefficients["coef", "se", "robust_se"], R["bands"]["coef"], 1e-7)
    same(fit.loglik, R["bands"]["loglik"])
