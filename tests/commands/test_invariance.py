"""Changes to the input or to the machinery that must not change a fit."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.cohorts import air, assert_close, assert_same_estimates, assert_same_fit, budget, cohort, fit, labs, numbers
from tests.dense import expand

seeded = settings(max_examples=8, derandomize=True, deadline=None, database=None)
seeds, ties = st.integers(0, 10_000), st.sampled_from(["breslow", "efron"])


def model(primary, seed, **options):
    return fit(primary, **{"secondary": air(seed), "formula": "pm + x + smoker", "robust": "id", **options})


@seeded
@given(seeds, ties)
def test_shuffling_rows(seed, ties):
    primary = cohort(seed)
    order = np.random.default_rng(seed).permutation(primary.height)
    plain = model(primary, seed, ties=ties)
    shuffled = model(primary[order], seed, ties=ties, secondary=air(seed).sample(fraction=1, shuffle=True, seed=seed))
    assert_same_estimates(shuffled, plain)
    assert_close(numbers(shuffled.residuals("dfbeta")), numbers(plain.residuals("dfbeta"))[order])


@seeded
@given(seeds, ties, st.sampled_from([0.5, 1 / 3, 0.999]))
def test_splitting_follow_up(seed, ties, share):
    primary, middle = cohort(seed), pl.col("start") + share * (pl.col("stop") - pl.col("start"))
    halves = [primary.with_columns(stop=middle, event=pl.col("event") * 0), primary.with_columns(start=middle)]
    assert_same_estimates(model(pl.concat(halves), seed, ties=ties), model(primary, seed, ties=ties))


@seeded
@given(seeds, ties, st.sampled_from([1 / 365.25, 1e-9, 86_400.0]), st.sampled_from([0, 1982.1]))
def test_changing_time_units(seed, ties, unit, zero):
    # The two tables are converted in different ways, so their times agree only to rounding.
    primary = cohort(seed).with_columns((pl.col("start", "stop") + zero) * unit)
    secondary = air(seed).with_columns(pl.col("start", "stop") * unit + zero * unit)
    assert_same_estimates(model(primary, seed, ties=ties, secondary=secondary), model(cohort(seed), seed, ties=ties))


@seeded
@given(seeds, ties, st.sampled_from([-2000.0, 2.0**30]))
def test_shifting_covariates(seed, ties, shift):
    """Sixty-fourths make the shift exact. Finer ones, once shifted, would be read as decimals in single precision."""
    primary = cohort(seed).with_columns((pl.col("x") * 64).round() / 64)
    secondary = air(seed).with_columns((pl.col("pm") * 64).round() / 64)
    moved = primary.with_columns(pl.col("x") + shift * (1 + pl.col("stratum")), o=pl.lit(shift))
    shifted = model(moved, seed, ties=ties, offset="o", secondary=secondary.with_columns(pl.col("pm") + shift))
    assert_same_estimates(shifted, model(primary, seed, ties=ties, secondary=secondary))


@pytest.mark.parametrize("scale", [1e-100, 1e-9, 1e12, 1e100])
def test_scaling_a_covariate(scale):
    plain, scaled = model(cohort(), 0), model(cohort().with_columns(pl.col("x") * scale), 0)
    assert_close(scaled.coefficients["statistic"], plain.coefficients["statistic"])


@seeded
@given(seeds, ties, st.integers(1, 60))
def test_block_size(seed, ties, rows):
    with budget(block_rows=rows):
        small = model(cohort(seed), seed, ties=ties)
    assert_same_fit(small, model(cohort(seed), seed, ties=ties))


@seeded
@given(seeds, st.integers(2, 5))
def test_thread_count_changes_no_bit(seed, threads):
    with budget(block_rows=12):
        one, several = (model(cohort(seed), seed, threads=count) for count in (1, threads))
    assert several.coefficients.equals(one.coefficients)
    assert several.residuals("dfbeta").equals(one.residuals("dfbeta"))


@seeded
@given(seeds, ties)
def test_expanding_the_secondary_tables_by_hand(seed, ties):
    primary, options = cohort(seed), {"formula": "ns(pm, df=2) + lab * smoker + ns(x, df=2)", "ties": ties}
    rows = expand(expand(primary, air(seed), ["city"]), labs(primary), ["id"])
    linked = fit(primary, secondary=[air(seed), labs(primary)], robust="id", **options)
    assert_same_estimates(linked, fit(rows, robust="id", **options))


@seeded
@given(seeds)
def test_whole_weights_are_repeated_rows(seed):
    primary = cohort(seed)
    primary = primary.with_columns(w=np.random.default_rng(seed).integers(0, 4, primary.height))
    repeated = primary[np.repeat(np.arange(primary.height), primary["w"])]
    weighted = model(primary, seed, weight="w", weight_kind="counts", per={"x": "iqr"})
    plain = model(repeated, seed, per={"x": "iqr"})
    assert_same_estimates(weighted, plain)
    assert_close(weighted.baseline["cumhaz"], plain.baseline["cumhaz"])
    assert_close(weighted.coefficients["per"], plain.coefficients["per"])


def test_a_multiplier_is_an_offset():
    primary = cohort().with_columns(m=pl.col("x").abs() + 0.1).with_columns(o=pl.col("m").log())
    assert_same_fit(model(primary, 0, multiplier="m"), model(primary, 0, offset="o"))


def test_tiny_weights_change_no_estimate():
    primary = cohort().with_columns(w=1.5 + pl.col("smoker"))
    plain, tiny = model(primary, 0, weight="w"), model(primary.with_columns(pl.col("w") * 1e-12), 0, weight="w")
    assert_close(
        numbers(tiny.coefficients, ["coef", "robust_se"]), numbers(plain.coefficients, ["coef", "robust_se"]), 1e-7
    )
