"""The intervals that allow for the prior's error, against brute force over a fine grid of priors."""

import numpy as np
import polars as pl
import pytest
from scipy import special, stats

from coxpois.companions.smr import intervals
from coxpois.companions.smr.trend import fit_trend

OBSERVED = np.array([3.0, 9, 14, 6, 22, 11, 0, 17, 8, 30])
EXPECTED = np.array([5.0, 10, 9, 8, 15, 12, 2, 20, 7, 18])
MEAN, DEVIATION = np.geomspace(0.2, 5, 120)[:, None, None], np.geomspace(1e-3, 5, 120)[:, None]


def prior_in_the_log(deviation):
    return 1.5 * np.log(deviation / (1 + deviation**2))


def levels(loglik, posterior, limits):
    """The chance that each area's value is below its `limits`, averaged over the grid."""
    shares = special.softmax(loglik.sum(axis=-1, keepdims=True) + prior_in_the_log(DEVIATION))
    return np.array([(shares * posterior.cdf(limit)).sum(axis=(0, 1)) for limit in limits])


def check_levels(low, high):
    assert low == pytest.approx(0.025, abs=0.003) and high == pytest.approx(0.975, abs=0.003)


def test_poisson_intervals_hold_95_percent_of_the_posterior(smr):
    areas = smr(pl.DataFrame({"area": range(10), "observed": OBSERVED, "expected": EXPECTED})).areas
    shape = DEVIATION**-2
    loglik = stats.nbinom.logpmf(OBSERVED, shape, shape / (shape + MEAN * EXPECTED))
    posterior = stats.gamma(OBSERVED + shape, scale=1 / (EXPECTED + shape / MEAN))
    check_levels(*levels(loglik, posterior, areas["eb_low", "eb_high"].to_numpy().T))


def test_binomial_intervals_hold_95_percent_of_the_posterior(smr):
    trials, p = EXPECTED * 8, MEAN / 8
    areas = smr(pl.DataFrame({"area": range(10), "observed": OBSERVED, "trials": trials})).areas
    size = (1 - p) / (p * DEVIATION**2)
    loglik = stats.betabinom.logpmf(OBSERVED, trials, size * p, size * (1 - p))
    posterior = stats.beta(OBSERVED + size * p, trials - OBSERVED + size * (1 - p))
    check_levels(*levels(loglik, posterior, areas["eb_low", "eb_high"].to_numpy().T))


def test_many_areas_know_their_prior():
    rng = np.random.default_rng(1)
    expected = rng.uniform(2, 30, 10_000)
    observed = rng.poisson(expected * rng.gamma(10, 0.12, len(expected))) * 1.0
    truth = intervals.shrunk_poisson(observed, expected, 1.2, 0.144)
    np.testing.assert_allclose(intervals.hierarchical_poisson(observed, expected), truth, rtol=0.03)


def test_with_vast_counts_risks_and_trends_are_a_normal_sample():
    """Each area's level and slope are then known, and an effect's error is that of their mean."""
    lines, times = np.random.default_rng(2).normal(0, [0.3, 0.1], (8, 2)), np.array([-1.0, 0, 1]) * 1.5**0.5
    fit = fit_trend(np.round(1e6 * np.exp(lines @ [np.ones(3), times])), np.full((8, 3), 1e6), times, 5)
    deviation = np.geomspace(0.01, 10, 4000)
    for values, limits in zip(lines.T, fit.limits, strict=True):
        shares = special.softmax(prior_in_the_log(deviation) - 7 * np.log(deviation) - 4 * values.var() / deviation**2)
        moves = np.linspace(-1, 1, 401)
        margin = np.interp([0.025, 0.975], special.ndtr(moves[:, None] * 8**0.5 / deviation) @ shares, moves)
        assert limits.coefficient - values.mean() == pytest.approx(margin, rel=0.03)
        assert limits.effects[:, 0] - (values[0] - values.mean()) == pytest.approx(margin, rel=0.03)
        assert limits.deviation == pytest.approx(np.interp([0.025, 0.975], shares.cumsum(), deviation), rel=0.03)
