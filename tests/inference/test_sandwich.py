"""The corrected sandwich, against its formulas in dense algebra and against refits."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from coxpois.inference.wald import combination_df
from tests import cohorts
from tests.cohorts import assert_close
from tests.dense import Dense, expand
from tests.diagnostics.cases import LAYOUTS


def dense_sandwich(rows, terms, by, efron=False):
    """The covariance and the degrees of freedom, one risk set at a time. Any weights are sampling weights."""
    dense, group = Dense(rows, terms, efron).fit(), np.unique(rows[by], return_inverse=True)[1]
    member, vcov = np.eye(group.max() + 1)[group].T, dense.vcov
    fitted, slopes, information, scores = np.zeros(rows.height), *np.zeros((3, *dense.x.shape))
    for stratum, time in set(zip(dense.stratum[dense.event], dense.stop[dense.event], strict=True)):
        at_risk = (dense.stratum == stratum) & (dense.start < time) & (time <= dense.stop)
        fails, risk = at_risk & dense.event & (dense.stop == time), at_risk * dense.w * np.exp(dense.x @ dense.beta)
        steps = [risk * (1 - efron * fails * step / fails.sum()) for step in range(fails.sum())]
        steps = np.array([step / step.sum() for step in steps])
        means, mu = steps @ dense.x, dense.w[fails].mean() * steps
        fitted += mu.sum(axis=0)
        slopes += mu.sum(axis=0)[:, None] * dense.x - mu.T @ means
        scores += (dense.w * fails)[:, None] * (dense.x - means.mean(axis=0))
        information += mu.sum(axis=0)[:, None] * ((dense.x - means.mean(axis=0)) @ vcov) ** 2
    by_stratum = member @ (fitted[:, None] * (dense.stratum[:, None] == np.unique(dense.stratum)))
    expected, slopes, scores = member @ fitted + 1e-300, member @ slopes, member @ (scores - slopes)
    by_baseline = (by_stratum**2 / by_stratum.sum(axis=0)).sum(axis=1) / expected
    hat = by_baseline + (by_coefficients := ((slopes @ vcov) * slopes).sum(axis=1) / expected)
    moved = slopes @ vcov * (member @ (dense.w * dense.event) / expected - 1)[:, None]
    between = (slopes @ vcov) ** 2 / expected[:, None]
    within = np.maximum(member @ information - between, 0)
    dfbeta = moved / np.sqrt(1 - hat)[:, None] + (scores @ vcov - moved) / np.sqrt(1 - within / vcov.diagonal())
    weight = member @ (dense.w * fitted) / expected
    variances, inflated = weight[:, None] * (between + within), between * (weight / (1 - hat))[:, None]
    overlap = (by_baseline - hat**2) @ inflated**2 + (by_coefficients @ inflated) ** 2 / by_coefficients.sum()
    df = variances.sum(axis=0) ** 2 / ((variances**2).sum(axis=0) + np.maximum(overlap, 0))
    return dfbeta.T @ dfbeta, np.minimum(df, len(hat) - 1)


def movers(cities=9):
    primary = cohorts.with_extras(cohorts.cohort(people=300, cities=cities)).drop("o")
    return primary, cohorts.series("city", range(cities), "pm").with_columns(no2=pl.col("start").sin() + pl.col("city"))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("ties", "by"), [("breslow", "city"), ("efron", "city"), ("efron", "id")])
def test_it_equals_dense_algebra(layout, ties, by):
    primary, air = movers()
    options = {"formula": "pm + x + no2 + smoker", "weight": "w", "origin": "born", "robust": by, "ties": ties}
    with LAYOUTS[layout]():
        fit = cohorts.fit(primary, secondary=air, **options)
    vcov, df = dense_sandwich(expand(primary, air, ["city"]), ["pm", "x", "no2", "smoker"], by, ties == "efron")
    table = fit.coefficients
    assert_close(fit.vcov, vcov, 1e-7)
    assert_close(table["df"], df, 1e-7)
    assert_close(table["robust_se"], np.sqrt(vcov.diagonal()), 1e-7)
    assert_close(np.log(table["hr_high"]), table["coef"] + stats.t.ppf(0.975, df) * table["robust_se"].to_numpy(), 1e-7)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_groups_of_one_row_equal_dense_algebra(layout):
    rows = movers()[0].drop("id", "born").with_row_index("own").filter(pl.col("stop") - pl.col("start") > 2)
    with LAYOUTS[layout]():
        fit = cohorts.fit(rows, formula="x + smoker", weight="w")
    vcov, df = dense_sandwich(rows, ["x", "smoker"], "own", True)
    assert_close(fit.vcov, vcov, 1e-7)
    assert_close(fit.coefficients["df"], df, 1e-7)


def test_plain_is_the_sum_of_squared_dfbeta_with_normal_intervals():
    rows = movers()[0].drop("born")
    table = cohorts.fit(rows, formula="x + smoker", weight="w", robust="city", sandwich="plain").coefficients
    dense = Dense(rows, ["x", "smoker"], True).fit()
    dfbeta = np.eye(9)[rows["city"]].T @ dense.weighted_scores @ dense.vcov
    assert_close(table["robust_se"], np.linalg.norm(dfbeta, axis=0), 1e-7)
    assert table["df"].null_count() == 2


@pytest.mark.parametrize("options", [{"robust": "city"}, {}, {"clusters": "city"}, {"formula": "pspline(x)"}])
def test_the_scale_of_sampling_weights_changes_nothing(options):
    rows, options = movers()[0], {"formula": "x + smoker", "weight": "w"} | options
    small, large = (cohorts.fit(rows.with_columns(pl.col("w") * by), **options) for by in (0.01, 700))
    assert_close(large.vcov, small.vcov, 1e-5)
    assert_close(large.coefficients["df"], small.coefficients["df"], 1e-5)


def test_counts_are_repeated_rows_within_the_same_groups():
    rows = movers()[0].drop("id").with_columns(pl.col("w").ceil().cast(int))
    options = {"formula": "x + smoker", "robust": "city"}
    counted = cohorts.fit(rows, weight="w", weight_kind="counts", **options)
    repeated = cohorts.fit(rows[np.repeat(np.arange(rows.height), rows["w"])], **options)
    assert_close(counted.vcov, repeated.vcov, 1e-7)
    assert_close(counted.coefficients["df"], repeated.coefficients["df"], 1e-7)


def test_a_combination_has_the_degrees_of_freedom_of_what_it_rests_on():
    weights = np.array([[1, 0, 0], [0, 0, 1], [1, 1, 0], [1e-3, 1, 0], [1, 0, 1], [0, 0, 0]])
    df = combination_df(weights, np.eye(3), np.array([2, 100, np.nan]))
    assert_close(df, [2, np.nan, 4 / (1 / 2 + 1 / 100), 100, 8, np.nan])
