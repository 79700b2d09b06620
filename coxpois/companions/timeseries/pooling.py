"""Pool the sites' estimates: b_i ~ N(m, s_i^2 + A), with flat priors on m and A."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

# The posterior of A falls off as A^-((sites - 1)/2): it is proper from four sites, and has a mean from six.
LEAST_FOR_POSTERIOR = 4
LEAST_FOR_VARIANCE = 6


class Pooled(NamedTuple):
    mean: float
    se: float
    between: float  # the posterior median of sqrt(A); NaN when the sites are too few
    choice_se: float  # the part of the error that comes from which sites were chosen; 0 when they are too few


class _Posterior(NamedTuple):
    """On an even grid of log A."""

    between: np.ndarray  # A
    share: np.ndarray
    mean: np.ndarray  # of m, given A
    variance: np.ndarray  # of m, given A


def pool(b: np.ndarray, s: np.ndarray) -> Pooled:
    """The posterior mean and standard deviation of m.

    With four or five sites that deviation is infinite, and `se` is the one that gives the central 95% of the posterior
    its width. With fewer, A is taken to be 0.
    """
    if len(b) < LEAST_FOR_POSTERIOR:
        return Pooled(pooled_mean(b, s), float((s**-2.0).sum() ** -0.5) if len(b) else np.nan, np.nan, 0.0)
    posterior = _posterior(b, s)
    mean = float(posterior.share @ posterior.mean)
    if len(b) < LEAST_FOR_VARIANCE:
        se = (_quantile(posterior, 0.975) - _quantile(posterior, 0.025)) / (2 * ndtri(0.975))
    else:
        se = np.sqrt(posterior.share @ (posterior.variance + (posterior.mean - mean) ** 2))
    log_median = np.interp(0.5, np.cumsum(posterior.share) - posterior.share / 2, np.log(posterior.between))
    between, weight = float(np.exp(log_median / 2)), 1 / (s**2 + np.exp(log_median))
    return Pooled(mean, float(se), between, between * float(np.linalg.norm(weight) / weight.sum()))


def pooled_mean(b: np.ndarray, s: np.ndarray) -> float:
    """The posterior mean of m, from the sites' estimates `b` and standard errors `s`, each (sites,)."""
    if len(b) < LEAST_FOR_POSTERIOR:
        return float(np.average(b, weights=s**-2.0)) if len(b) else np.nan
    posterior = _posterior(b, s)
    return float(posterior.share @ posterior.mean)


def _posterior(b: np.ndarray, s: np.ndarray) -> _Posterior:
    # The trapezoid rule converges geometrically here. The step is under the narrowest peak that this many sites can
    # make, and the ends are where the tails have fallen by about exp(-23).
    sites = len(b)
    low = np.log(s.min() ** 2 / sites) - 23
    high = np.log(s.max() ** 2 + np.ptp(b) ** 2) + 2 + 46 / max(sites - 5, 1)
    between = np.exp(np.arange(low, high, min(0.25, 1.2 / np.sqrt(sites))))
    weight = 1 / (s**2 + between[:, None])
    total = weight.sum(axis=1)
    mean = weight @ b / total
    misfit = (weight * (b - mean[:, None]) ** 2).sum(axis=1)
    log_density = np.log(between) + (np.log(weight).sum(axis=1) - np.log(total) - misfit) / 2
    share = np.exp(log_density - log_density.max())
    return _Posterior(between, share / share.sum(), mean, 1 / total)


def _quantile(posterior: _Posterior, level: float) -> float:
    """A quantile of m, whose posterior is a mixture of normals over the grid of A."""
    spread = np.sqrt(posterior.variance)
    given_a = posterior.mean + spread * ndtri(level)
    return brentq(
        lambda m: posterior.share @ ndtr((m - posterior.mean) / spread) - level,
        given_a.min(),
        given_a.max(),
        xtol=1e-10 * spread.min(),
        maxiter=500,
    )
