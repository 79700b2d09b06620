"""Penalised splines against mgcv, and survey designs against svycoxph."""

import json

import numpy as np
import polars as pl
import pytest
from scipy import stats

import coxpois
from coxpois.solver import smoothing
from tests import cohorts
from tests.against_r.model_cases import ANSWERS, GRID, people
from tests.cohorts import assert_close, assert_same_estimates, fit
from tests.dense import expand

R, PEOPLE = json.loads(ANSWERS.read_text()), people()
SURVEY = {"formula": "x + z", "weight": "w", "robust": "psu", "survey_strata": "region", "ties": "breslow"}


@pytest.mark.parametrize(("case", "formula"), [("one", "pspline(x) + z"), ("two", "pspline(x) + pspline(v, k=10) + z")])
def test_a_penalised_curve_is_mgcvs_within_a_tenth_of_an_error(case, formula, tmp_path):
    fit(PEOPLE, formula=formula, curve={"x": 0}, out=tmp_path, residuals="none")
    saved = coxpois.Fit.load(tmp_path)
    curve, se = saved.curve("x", 0, values=GRID), np.array(R[case]["se"])
    assert (np.abs(curve["hr"].log().to_numpy() - R[case]["log_hr"]) <= 0.1 * se + 1e-12).all()
    assert_close((curve["hr_high"] / curve["hr"]).log() / 1.96, se, 0.01)
    assert_close(saved.tables["smooths"]["edf"], R[case]["edf"], 0.01)
    assert saved.tables["smooths"]["p_nonlinear"][0] < 1e-6 and "effective degrees of freedom" in repr(saved)


def test_a_straight_effect_is_fitted_as_the_line_and_tested_as_one():
    """REML finds no bend in about two of three cohorts where there is none."""
    draws = (PEOPLE.with_columns(u=np.random.default_rng(seed).uniform(0, 3, PEOPLE.height)) for seed in range(6))
    fits = ((rows, fit(rows, formula="pspline(u) + x")) for rows in draws)
    rows, smooth = next(pair for pair in fits if pair[1].tables["smooths"]["chi2"][0] == 0)
    line = fit(rows, formula="u + x")
    _, edf, _, _, nonlinear, p = smooth.tables["smooths"].row(0)
    assert nonlinear == 1 and edf == pytest.approx(1, abs=1e-3)
    assert_close(smooth.curve("u", 1, values=[2])["hr"], line.coefficients["hr"][:1], 1e-4)
    wald = line.coefficients["statistic"][0] ** 2
    assert np.log(p) == pytest.approx(np.log((stats.chi2.sf(wald, 1) + stats.chi2.sf(wald, 2)) / 2), rel=1e-3)
    assert smooth.loglik == pytest.approx(line.loglik, abs=1e-2)


def test_under_random_effects_the_penalty_solves_its_equation_with_the_exact_information():
    """lambda (|beta|^2 + trace of their covariance) = k, over the k penalised coefficients."""
    found = fit(PEOPLE, formula="pspline(x) + z", clusters="region,psu")
    penalty, bends = found.tables["smooths"]["penalty"][0], slice(1, 9)
    squares = (found.coefficients["coef"][bends] ** 2).sum() + found.vcov.diagonal()[bends].sum()
    assert found.converged and penalty * squares == pytest.approx(8, rel=2e-3)


def test_a_smooth_exposure_from_a_secondary_table_equals_expanded_rows_on_disk_too():
    rows, air = cohorts.cohort(people=500), cohorts.air()
    rows = rows.with_columns(event=pl.col("event") * (pl.col("x").abs() > 0.4))
    options = {"formula": "pspline(pm, k=6) + pspline(x, k=6):C(smoker)", "robust": "city"}
    with cohorts.budget(400_000, 100):
        linked = fit(rows, secondary=air, **options)
    assert_same_estimates(linked, fit(expand(rows, air, ["city"]).drop("row"), **options), 1e-5)
    assert linked.tables["smooths"]["edf"][1] > 3


def test_a_robust_fit_doubts_a_smooth_term_only_as_a_whole_and_with_cause():
    """The few people in the tail of a skewed variable hold little of the information: the penalty holds the rest."""
    rows = PEOPLE.with_columns(u=pl.col("x").exp(), g=pl.int_range(pl.len()) % 60)
    assert fit(rows, formula="pspline(u) + z", robust="g").warnings == []
    lopsided = rows.with_columns(g=pl.when(pl.col("x").abs() > 0.1).then(0).otherwise("g"))
    doubts = [text for text in fit(lopsided, formula="pspline(x)", robust="g").warnings if "rests on one" in text]
    assert doubts and all("of pspline(x) rests" in text for text in doubts)


def test_a_penalty_that_does_not_settle_is_said(monkeypatch):
    monkeypatch.setattr(smoothing, "_MOST_ROUNDS", 1)
    assert any("did not settle" in text for text in fit(PEOPLE, formula="pspline(x)").warnings)


@pytest.mark.parametrize(("case", "where"), [("whole", None), ("part", "v > 0 and not (region = 2 and psu = 0)")])
@pytest.mark.parametrize("budget", [(), (300_000, 50)], ids=["memory", "disk"])
def test_a_survey_has_svycoxphs_errors(case, where, budget):
    with cohorts.budget(*budget):
        table = fit(PEOPLE, where=where, **SURVEY).coefficients
    assert_close(table["coef"], R[case]["coef"], 1e-7)
    assert_close(table["robust_se"], R[case]["se"], 1e-7)
    assert table["df"].to_list() == [R[case]["df"]] * 2
    assert_close(table["p"], 2 * stats.t.sf(np.abs(table["coef"] / table["robust_se"]), R[case]["df"]))


def test_robust_groups_may_be_combinations_whatever_their_labels_hold():
    rows = PEOPLE.with_columns(
        a=pl.col("region").replace_strict({0: "a/b", 1: "a"}, default=pl.col("region").cast(str)),
        b=pl.col("psu").replace_strict({0: "c", 1: "b/c"}, default=pl.col("psu").cast(str)),
        both=10 * pl.col("region") + pl.col("psu"),
    )
    want = fit(rows, formula="x", robust="both")
    assert_same_estimates(fit(rows, formula="x", robust="a,b"), want)
    assert_same_estimates(fit(rows, formula="x", robust="a,unit", derive={"unit": "psu + 1"}), want)


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        (PEOPLE.filter((pl.col("region") != 3) | (pl.col("psu") == 0)), {}, "region '3' .* has one PSU"),
        (PEOPLE, {"robust": None}, "needs --robust"),
        (PEOPLE, {"bootstrap": 5}, "does not resample within"),
        (PEOPLE, {"where": "psu = 0"}, "No design stratum has two PSUs"),
    ],
)
def test_a_design_with_no_variance_is_refused(rows, options, words):
    with pytest.raises(coxpois.InputError, match=words):
        fit(rows, **SURVEY | options)
