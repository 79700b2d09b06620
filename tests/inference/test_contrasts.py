"""Ratios by group, against refits in which each is a single coefficient."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import coxpois
from tests.readers import AIR, PEOPLE, fit

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
COLUMNS = ["coef", "hr", "hr_low", "hr_high", "p"]


def coefficient(fitted, term):
    return fitted.coefficients.filter(pl.col("term") == term).select(COLUMNS).to_numpy()[0]


@pytest.mark.parametrize("more", [{}, {"robust": "city"}, {"weight": "w"}, {"strata": "stage"}])
def test_each_level_is_the_main_effect_with_that_reference(more):
    model = {"formula": "pm25 * C(stage) + age", "per": {"pm25": 10}, "robust": "", "sandwich": "plain", **more}
    fitted = fit(**model)
    contrasts = fitted.tables["contrasts"]
    assert contrasts.select("term", "by", "level", "per").rows() == [("pm25", "stage", k, 10) for k in "123"]
    for level, row in zip("123", contrasts.select(COLUMNS).to_numpy(), strict=True):
        np.testing.assert_allclose(row, coefficient(fit(**model, reference={"stage": level}), "pm25"), rtol=1e-6)
    assert contrasts["p_interaction"].to_list() == pytest.approx([fitted.tables["joint_tests"]["p"][-1]] * 3)


def test_under_the_corrected_sandwich_the_reference_hardly_matters():
    row = fit(formula="pm25 * sex").tables["contrasts"].row(1, named=True)
    refit = fit(formula="pm25 * sex", reference={"sex": "m"}).coefficients.row(0, named=True)
    assert row["se"] == pytest.approx(refit["robust_se"], rel=0.05)
    assert row["df"] == pytest.approx(refit["df"], rel=0.3)


def test_with_random_effects_it_has_the_degrees_of_freedom_of_the_sum():
    fitted = fit(formula="pm25 * sex", clusters="city")
    row, own = fitted.tables["contrasts"].row(1, named=True), fitted.coefficients["df"].gather([0, 2])
    assert own.min() <= (df := row["df"]) < 2 * own.min()
    coef, se = fitted.coefficients["coef"].gather([0, 2]).sum(), np.sqrt(fitted.vcov[np.ix_([0, 2], [0, 2])].sum())
    assert row["se"] == pytest.approx(se)
    assert row["hr_high"] == pytest.approx(np.exp(coef + stats.t.ppf(0.975, df) * se))


def test_two_factors_modify_each_other_and_a_flag_is_a_factor():
    contrasts = fit(formula="C(stage) * smoker").tables["contrasts"]
    assert contrasts["term"].to_list() == ["C(stage)[T.2]"] * 2 + ["C(stage)[T.3]"] * 2 + ["smoker"] * 3
    swapped = fit(formula="C(stage) * I(1 - smoker)")
    np.testing.assert_allclose(contrasts.select(COLUMNS).row(3), coefficient(swapped, "C(stage)[T.3]"), rtol=1e-6)


def test_two_modifiers_give_every_combination():
    contrasts = fit(formula="age * (sex + C(stage))").tables["contrasts"]
    refit = fit(formula="age * (sex + C(stage))", reference={"sex": "m", "stage": 3})
    assert contrasts.height == 6 and contrasts.select("by", "level").row(-1) == ("sex, stage", "m, 3")
    np.testing.assert_allclose(contrasts.select(COLUMNS).row(-1), coefficient(refit, "age"), rtol=1e-6)


def test_an_aliased_column_does_no_harm_where_the_contrast_does_not_need_it():
    fitted = fit(formula="sex + sex:C(stage)", strata="stage")
    assert fitted.record["aliased"]
    for level, row in zip("123", fitted.tables["contrasts"].select(COLUMNS).to_numpy(), strict=True):
        np.testing.assert_allclose(row, coefficient(fit(formula="sex", where=f"stage = {level}"), "sex[T.m]"), 1e-5)


def test_an_empty_cell_has_no_ratio_and_lends_none_to_another():
    where = "not (stage = 1 and sex = 'm')"
    rows = fit(formula="sex * C(stage)", where=where).tables["contrasts"].filter(pl.col("term") == "sex[T.m]")
    cells = fit(formula="I(sex == 'm') + C(stage) + I((sex == 'm') * (stage == 3))", where=where).coefficients
    assert rows["hr"][0] is None and rows["coef"][1] == pytest.approx(cells["coef"][0], rel=1e-6)


@pytest.mark.parametrize("formula", ["pm25 * age", "ns(age, df=2) * sex", "age * sex + I(age**2)", "pm25 + sex"])
def test_there_is_none_where_a_level_has_no_one_ratio(formula):
    assert "contrasts" not in fit(formula=formula).tables


def test_compare_never_lists_one_group_as_everyone():
    fits = {name: fit(formula=name) for name in ("pm25", "pm25 * sex", "pm25 * age", "pm25 + I(pm25 * smoker)")}
    comparison = coxpois.compare(fits)
    assert comparison.table.filter(pl.col("term") == "pm25")["model"].to_list() == ["pm25"]
    rows = comparison.table.filter(pl.col("term").str.starts_with("pm25 at"))
    assert rows["term"].to_list() == ["pm25 at sex = f", "pm25 at sex = m", "pm25 at age = 0"]
    assert rows["hr"][:2].to_list() == fits["pm25 * sex"].tables["contrasts"]["hr"].to_list()
    assert len(comparison.cautions) == 3


@pytest.mark.parametrize("memory", [None, "6MB"])
def test_events_at_each_level_count_the_exposure_at_the_event(memory):
    levels = fit(formula="C(stage) + smoker + cut(pm25, [10]) + age", weight="w", memory=memory).tables["levels"]
    cases = PEOPLE.filter(event=1).join(AIR, on="city", suffix="_air")
    cases = cases.filter(pl.col("stop").is_between("start_air", "stop_air", closed="right"))
    counts = [cases.group_by(key).len().sort(pl.nth(0))["len"] for key in ("stage", "smoker", pl.col("pm25") > 10)]
    assert levels["events"].to_list() == pl.concat(counts).to_list()
    assert levels["reference"].to_list() == [True, False, False, True, False, True, False]
