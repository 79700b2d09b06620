"""Each area's ratio with a 95% interval: exact, and empirical Bayes. All arrays are (areas,)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from coxpois.companions.smr.posterior import BETA, GAMMA, Grid, Posterior, deviation_grid, mixture

TAIL = 0.025
MEAN_NODES, MEAN_WEIGHTS = hermite_e.hermegauss(5)  # for integrating over the log of the areas' mean


class Intervals(NamedTuple):
    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def around(self, estimate: np.ndarray) -> "Intervals":
        """With another `estimate`, and stretched where they would not hold it."""
        return Intervals(estimate, np.minimum(self.low, estimate), np.maximum(self.high, estimate))


def exact_poisson(observed: np.ndarray, expected: np.ndarray) -> Intervals:
    """Observed over expected, with Garwood's interval."""
    counts, index = np.unique(observed, return_inverse=True)  # quantiles are slow and counts repeat
    low = np.where(counts > 0, special.gammaincinv(np.maximum(counts, 1), TAIL), 0)
    high = special.gammaincinv(counts + 1, 1 - TAIL)
    return Intervals(observed / expected, low[index] / expected, high[index] / expected)


def exact_binomial(observed: np.ndarray, trials: np.ndarray, per_trial: np.ndarray) -> Intervals:
    """The Clopper-Pearson interval."""
    spared = trials - observed
    low = np.where(observed > 0, special.betaincinv(np.maximum(observed, 1), spared + 1, TAIL), 0)
    high = np.where(spared > 0, special.betaincinv(observed + 1, np.maximum(spared, 1), 1 - TAIL), 1)
    return Intervals(observed / trials / per_trial, low / per_trial, high / per_trial)


def shrunk_poisson(observed: np.ndarray, expected: np.ndarray, mean: float, variance: float) -> Intervals:
    """The posterior under a gamma prior of that mean and variance."""
    if variance <= 0:
        return _all_at(mean, len(observed))
    shape, rate = observed + mean**2 / variance, expected + mean / variance
    shapes, index = np.unique(shape, return_inverse=True)
    low, high = (special.gammaincinv(shapes, tail)[index] / rate for tail in (TAIL, 1 - TAIL))
    return Intervals(shape / rate, low, high)


def shrunk_binomial(
    observed: np.ndarray, trials: np.ndarray, per_trial: np.ndarray, mean: float, variance: float
) -> Intervals:
    """The posterior under a beta prior. Where the variance is more than any beta can have, nothing is shrunk."""
    if variance <= 0:
        return _all_at(mean, len(observed))
    p = mean * per_trial
    size = p * (1 - p) / (variance * per_trial**2) - 1
    proper = size > 0
    size = np.where(proper, size, 1)
    cases, others = observed + size * p, trials - observed + size * (1 - p)
    posterior = [cases / (cases + others), *(special.betaincinv(cases, others, tail) for tail in (TAIL, 1 - TAIL))]
    return Intervals(*np.where(proper, posterior / per_trial, exact_binomial(observed, trials, per_trial)))


def hierarchical_poisson(observed: np.ndarray, expected: np.ndarray) -> Intervals:
    """The posterior under a gamma prior whose mean and variance are unknown."""

    def given(mean: float, a: float) -> Posterior:
        shape, rate, fitted = observed + 1 / a, expected + 1 / (a * mean), a * mean * expected
        loglik = _log_rising(1 / a, observed) + observed * np.log(fitted) - shape * np.log1p(fitted)
        return Posterior(loglik.sum(), shape / rate, shape / rate**2)

    grid = _over_priors(given, observed, expected, np.zeros(len(observed)))
    return Intervals(mixture(grid.posteriors).mean, *grid.limits(GAMMA))


def hierarchical_binomial(observed: np.ndarray, trials: np.ndarray, per_trial: np.ndarray) -> Intervals:
    """The same under a beta prior, which is that gamma when risks are small."""

    def given(mean: float, a: float) -> Posterior:
        p = np.minimum(mean * per_trial, 1 - 1e-9)
        size = (1 - p) / (a * p)
        loglik = _log_rising(size * p, observed) + _log_rising(size * (1 - p), trials - observed)
        risk = (observed + size * p) / (trials + size)
        return Posterior(np.sum(loglik - _log_rising(size, trials)), risk, risk * (1 - risk) / (trials + size + 1))

    grid = _over_priors(given, observed, trials * per_trial, per_trial)
    return Intervals(mixture(grid.posteriors).mean / per_trial, *grid.limits(BETA) / per_trial)


def _over_priors(
    given: Callable[[float, float], Posterior], observed: np.ndarray, expected: np.ndarray, per_trial: np.ndarray
) -> Grid:
    """`given(mean, a)` on a grid of the true ratios' dispersion a, averaged over their mean.

    The log of the mean has a flat prior. `per_trial` is 0 for Poisson counts.
    """

    def over_means(deviation: float) -> Posterior:
        a, centre = deviation**2, observed.sum() / expected.sum()
        for _ in range(4):  # reweighted least squares, which only has to place the nodes
            spared = np.maximum(1 - centre * per_trial, 1e-9)
            weights = 1 / (spared + a * centre * expected * spared / (spared + a * centre * per_trial))
            centre = (weights @ observed) / (weights @ expected)
        error = (centre * weights @ expected) ** -0.5
        parts = [given(centre * np.exp(error * node), a) for node in MEAN_NODES]
        log_weights = np.log(error * MEAN_WEIGHTS) + MEAN_NODES**2 / 2
        return mixture(
            [part._replace(log_density=part.log_density + w) for part, w in zip(parts, log_weights, strict=True)]
        )

    return deviation_grid(over_means)


def _log_rising(start: np.ndarray | float, count: np.ndarray) -> np.ndarray:
    """The log of start (start + 1) ... (start + count - 1) / count!, which stays exact for a vast `start`."""
    return -special.betaln(start, count + 1) - np.log(start + count)


def _all_at(mean: float, areas: int) -> Intervals:
    return Intervals(*np.full((3, areas), mean))
