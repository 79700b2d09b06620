"""Published and independently computed figures, and exact unbiasedness by enumeration."""

from itertools import product

import numpy as np
import polars as pl
import pytest
from scipy import stats

from coxpois.companions.smr import intervals, moments
from coxpois.errors import FitWarning, InputError

BERLIN = """
simple mean 0.9751049
pooled mean 1.018813
simple variance 0.5488984
pooled variance 0.5476439
corrected variance 0.5437004
weights_equal variance 0.520538
weights_expected variance 0.4809756084
weights_expected_squared variance 0.422643
least_variance variance 0.516302
simple psh 0.923414
pooled psh 0.918352
corrected psh 0.911739
ml_mean_1 a 0.4839471791
ml_free_mean mean 0.9823302598
ml_free_mean a 0.48386762
ml_free_mean loglik -82.73788083
homogeneity chi2 193.5226289
homogeneity df 22.0
"""


def row(result, method, parameter):
    return result.heterogeneity.filter(method=method, parameter=parameter).row(0, named=True)


def test_berlin_to_the_digits_given(smr, berlin):
    result = smr(berlin)
    for method, parameter, value in map(str.split, BERLIN.strip().splitlines()):
        assert f"{row(result, method, parameter)['estimate']:.{len(value.partition('.')[2])}f}" == value
    a, first = row(result, "ml_mean_1", "a"), result.areas.row(0, named=True)
    assert a["se"] ** 2 == pytest.approx(0.02589734527, abs=5e-12)
    assert (a["wald_low"], a["wald_high"]) == pytest.approx((0.1685, 0.7994), abs=5e-5)
    assert (a["low"], a["high"]) == pytest.approx((0.254831, 0.945651), abs=5e-7)
    assert (first["smr_low"], first["smr_high"], first["eb"]) == pytest.approx((1.813067, 3.888018, 2.424063), abs=5e-7)


def test_the_mean_of_the_test_can_be_chosen(smr, berlin):
    assert row(smr(berlin, mean="simple"), "homogeneity", "chi2")["estimate"] == pytest.approx(202.905, abs=5e-4)
    given = smr(berlin, mean=1)
    o, e = berlin["observed"].to_numpy(), berlin["expected"].to_numpy()
    assert row(given, "homogeneity", "p")["estimate"] == pytest.approx(stats.chi2.sf(sum((o - e) ** 2 / e), 23), abs=0)


def test_any_estimate_can_be_the_prior(smr, berlin):
    areas, mean, t = smr(berlin, prior="simple", known_prior=True).areas, 0.9751049, 0.5488984
    linear = mean + (areas["smr"] - mean) * t / (t + mean / areas["expected"])
    np.testing.assert_allclose(areas["eb"], linear, rtol=1e-6)
    posterior = stats.gamma(areas["observed"] + mean**2 / t, scale=1 / (areas["expected"] + mean / t))
    np.testing.assert_allclose([areas["eb_low"], areas["eb_high"]], posterior.interval(0.95), rtol=1e-6)


def test_a_negative_variance_is_reported_raw_and_used_as_zero(smr):
    counts = pl.DataFrame({"area": list("abc"), "observed": [10, 20, 25], "expected": [10, 20, 25]})
    result = smr(counts)
    assert row(result, "simple", "variance")["estimate"] == pytest.approx(-(1 / 10 + 1 / 20 + 1 / 25) / 3)
    assert row(result, "pooled", "mean")["se"] == pytest.approx(55**-0.5)
    assert row(result, "simple", "psh")["estimate"] == 0
    a = row(result, "ml_free_mean", "a")
    assert (a["estimate"], a["se"], a["low"]) == (0, None, 0) and a["high"] > 0
    assert result.areas["eb"].to_list() == pytest.approx([1, 1, 1])
    assert result.areas["eb_low"].max() < 0.8 and result.areas["eb_high"].min() > 1.2


def test_poisson_estimators_are_unbiased_by_enumeration():
    e, mean, t = np.array([0.5, 1.5]), 1.2, 0.3
    laws = [stats.nbinom(mean**2 / t, 1 / (1 + t / mean * size)).pmf(np.arange(45)) for size in e]
    total = np.zeros(5)
    for i, j in product(range(45), repeat=2):
        o = np.array([i, j])
        found = [moments.simple(o, e), moments.corrected(o, e), moments.weighted(o, e, mean, e**2)]
        misses = [(each.mean - mean) ** 2 for each in found[:2]]
        total += laws[0][i] * laws[1][j] * np.array([each.variance for each in found] + misses)
    np.testing.assert_allclose(total[:3], t, rtol=1e-9)
    np.testing.assert_allclose(total[3:], [(mean * np.mean(1 / e) + t) / 2, mean / 2 + t * 2.5 / 4], rtol=1e-9)
    terms = (np.arange(45) / e[1] - mean) ** 2 - mean / e[1]
    assert laws[1] @ (terms - t) ** 2 == pytest.approx(moments.term_variance(e, mean, t)[1])


def test_binomial_estimators_are_unbiased_by_enumeration():
    n, per_trial, prior = 6, 0.5, stats.beta(2, 5)
    mean, t, law = prior.mean() / per_trial, prior.var() / per_trial**2, stats.betabinom(n, 2, 5).pmf
    total = np.zeros(2)
    for o in map(np.array, product(range(n + 1), repeat=2)):
        given = moments.binomial(o, np.full(2, n), np.full(2, per_trial), mean)
        spread = (0, n * per_trial, -n * per_trial**2)
        # With the mean estimated, its square in the noise term is too large by the variance of the mean.
        excess = spread[2] * (o.mean() / (n * per_trial) - mean) ** 2 / (spread[2] + (n * per_trial) ** 2)
        total += law(o).prod() * np.array(
            [given.variance, moments.identical(o, n * per_trial, spread).variance + excess]
        )
    np.testing.assert_allclose(total, t)


def test_binomial_counts(smr):
    o, n = np.array([0, 9, 30, 12]), np.array([20, 40, 50, 12])
    result = smr(pl.DataFrame({"area": list("abcd"), "observed": o, "trials": n}))
    p = np.mean(o / n)
    t = np.mean(((o - n * p) ** 2 - n * p * (1 - p)) / (n * (n - 1)))
    assert row(result, "binomial", "variance")["estimate"] == pytest.approx(t)
    assert row(result, "homogeneity", "chi2")["estimate"] == pytest.approx(stats.chi2_contingency([o, n - o])[0])
    exact = [stats.binomtest(*pair).proportion_ci() for pair in zip(o, n, strict=True)]
    np.testing.assert_allclose(result.areas["smr_low", "smr_high"], exact, atol=1e-10)
    np.testing.assert_allclose(result.areas["eb"], p + (o / n - p) * t / (t + (p - p**2 - t) / n))
    assert result.plot("funnel").axes


def test_expected_counts_beside_trials_are_questioned(smr):
    counts = pl.DataFrame({"area": ["a", "b"], "observed": [2, 30], "trials": [99, 99], "expected": [9.0, 11.0]})
    with pytest.warns(FitWarning, match="divide it by the trials"):
        smr(counts)
    with pytest.raises(InputError, match="area 'b' has a risk of"):
        smr(counts.with_columns(expected=pl.Series([0.001, 1])))


def test_exact_interval_of_no_cases():
    found = intervals.exact_poisson(np.array([0.0]), np.array([2.0]))
    np.testing.assert_allclose(np.ravel(found), [0, 0, -np.log(0.025) / 2])
