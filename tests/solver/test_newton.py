"""Numerical traps: columns that cannot be estimated, and coefficients that head for infinity."""

import numpy as np
import polars as pl
import pytest

import coxpois
from tests.cohorts import assert_close, assert_same_estimates, cohort, fit, numbers

PRIMARY, ROW = cohort(), pl.int_range(pl.len())


def test_columns_that_cannot_be_estimated_are_left_out_by_name():
    wide = PRIMARY.with_columns(both=pl.col("x") / 3 + pl.col("smoker"), one=0.1, layer=pl.col("stratum") * 1e9 + 0.1)
    trend = pl.DataFrame({"start": np.arange(24), "stop": np.arange(1, 25), "year": 1990.1 + np.arange(24)})
    result = fit(wide, secondary=trend, formula="one + x + year + smoker + both + layer")
    assert result.warnings[0].endswith("one, year, both, layer.")
    assert_same_estimates(result, fit(PRIMARY, formula="x + smoker"))
    assert_close(numbers(result.residuals("dfbeta")), numbers(fit(PRIMARY, formula="x + smoker").residuals("dfbeta")))


def test_a_model_with_nothing_to_estimate_gives_nelson_aalen(tmp_path):
    result = fit(
        PRIMARY.with_columns(one=1), formula="one", strata=[], robust="id", ties="breslow", out=tmp_path / "out"
    )
    steps = [
        PRIMARY.filter(stop=t, event=1).height / PRIMARY.filter(pl.col("start") < t, pl.col("stop") >= t).height
        for t in result.baseline["time"]
    ]
    assert_close(result.baseline["hazard"], steps)
    assert "No covariates" in str(coxpois.Fit.load(tmp_path / "out"))


@pytest.mark.parametrize("robust", [None, "id"])
def test_a_coefficient_heading_for_infinity_is_named(robust):
    rare = PRIMARY.with_columns(rare=((pl.col("event") == 0) & (ROW % 9 == 0)).cast(pl.Int8))
    result = fit(rare, formula="x + rare", robust=robust)
    assert result.converged and "rare may be infinite" in result.warnings[0]
    assert result.coefficients["p"][1] > 0.9
    assert_close(result.coefficients["coef"][0], fit(rare.filter(rare=0), formula="x").coefficients["coef"][0], 1e-7)


@pytest.mark.parametrize("outlier", [-1e4, -1e9, -1e13])
def test_a_wild_outlier_is_not_taken_for_infinity(outlier):
    row = PRIMARY.with_row_index().filter(event=0)["index"][3]
    result = fit(PRIMARY.with_columns(x=pl.when(row == ROW).then(outlier).otherwise("x")), formula="x + smoker")
    assert ["looks like a code" in text for text in result.warnings] == [True] * (outlier <= -1e9)
    assert_same_estimates(result, fit(PRIMARY.filter(row != ROW), formula="x + smoker"), 1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_a_reference_level_with_no_events(seed):
    """All the other levels head for infinity together, and their huge coefficients cancel."""
    primary = cohort(seed)
    primary = primary.with_columns(g=pl.when((pl.col("event") == 0) & (ROW % 9 == 0)).then(0).otherwise(1 + ROW % 2))
    result, rest = fit(primary, formula="x + C(g)"), fit(primary.filter(pl.col("g") > 0), formula="x + C(g)")
    assert result.converged and result.record["infinite"] == ["C(g)[T.1]", "C(g)[T.2]"]
    x, first, second = result.coefficients["coef"]
    assert_close([x, second - first], rest.coefficients["coef"], 1e-6)


@pytest.mark.parametrize("people", [100, 20_000])
def test_a_rare_carrier_who_dies_early(people):
    """The first Newton step is about as long as the cohort is large."""
    rows = pl.DataFrame({"stop": np.arange(1, people + 1), "event": 1})
    assert fit(rows.with_columns(rare=pl.col("stop") == 1)).record["infinite"] == ["rare"]
    second = fit(rows.with_columns(rare=pl.col("stop") == 2))
    # The score is 1 - r / (r + n - 1) - r / (r + n - 2), which is 0 at r^2 = (n - 1)(n - 2).
    assert not second.warnings
    assert_close(second.coefficients["hr"], [np.sqrt((people - 1) * (people - 2))])


def test_a_column_that_is_constant_but_for_rounding():
    first, second = pl.col("x").abs() / 7, pl.col("smoker") / 3
    shares = PRIMARY.with_columns(total=first + second + (1 - first - second))
    assert shares["total"].n_unique() > 1
    assert fit(shares, formula="total + x").record["aliased"] == ["total"]


@pytest.mark.parametrize("options", [{}, {"robust": "city"}, {"clusters": "city"}])
@pytest.mark.parametrize("seed", range(3))
def test_follow_up_time_under_another_name(seed, options):
    """It orders the deaths perfectly, and the risks leave the range of exp long before the likelihood is flat."""
    primary = cohort(seed)
    primary = primary.with_columns(pl.col("stop") + np.random.default_rng(seed).random(primary.height))
    result = fit(primary.with_columns(lived="stop"), formula="lived + x", **options)
    assert "lived" in result.record["infinite"]
