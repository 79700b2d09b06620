"""Averaging over what the data leave unknown: how much the areas differ.

With few areas their standard deviation is poorly known, and often estimated at 0. An interval that takes the estimate
as true is then far too narrow, so each area's posterior is averaged over that of the standard deviation.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import interpolate, optimize, special

from coxpois.inference.wald import Z95

# The standard deviation s is on the scale of the log ratio. In log s its prior is (s / (1 + s^2))^PRIOR_POWER. With a
# power of 1, the half-Cauchy, intervals cover as little as 91% where areas are shrunk much; with 2 they are too wide.
PRIOR_POWER = 1.5
LOG_BOUNDS = np.log([1e-5, 10])
LONGEST_STEP = 0.4  # of the grid, in the log of the standard deviation
TAIL_DROP = 7  # the grid ends where the log density has fallen by this much
DEVIATE_TOLERANCE = 2e-3  # leaves each tail within 0.0001 of its 0.025
MOST_ROUNDS = 50


class Posterior(NamedTuple):
    """Of some quantities, such as the areas' true ratios, given the values of some parameters."""

    log_density: float  # of those values, up to a constant
    mean: np.ndarray
    variance: np.ndarray


def mixture(parts: Sequence[Posterior]) -> Posterior:
    """The posterior when the parameters may have the values of any of the `parts`."""
    log_density = np.array([part.log_density for part in parts])
    total = np.logaddexp.reduce(log_density)
    shares = np.exp(log_density - total)
    mean = sum(share * part.mean for share, part in zip(shares, parts, strict=True))
    spread = (share * (part.variance + (part.mean - mean) ** 2) for share, part in zip(shares, parts, strict=True))
    return Posterior(total, np.asarray(mean), np.asarray(sum(spread)))


class Family(NamedTuple):
    """Distributions that are set by their two moments. Each function takes (mean, variance, value or level)."""

    cdf: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    quantile: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def _beta_shapes(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.array([mean, 1 - mean]) * (mean * (1 - mean) / variance - 1)


NORMAL = Family(lambda m, v, x: special.ndtr((x - m) / np.sqrt(v)), lambda m, v, p: m + np.sqrt(v) * special.ndtri(p))
GAMMA = Family(
    lambda m, v, x: special.gammainc(m**2 / v, x * m / v), lambda m, v, p: special.gammaincinv(m**2 / v, p) * v / m
)
BETA = Family(
    lambda m, v, x: special.betainc(*_beta_shapes(m, v), x), lambda m, v, p: special.betaincinv(*_beta_shapes(m, v), p)
)


class Grid(NamedTuple):
    log_deviations: np.ndarray  # ascending and evenly spaced
    posteriors: list[Posterior]

    def limits(self, family: Family) -> np.ndarray:
        """(2, quantities): the central 95% of the mixture, whose parts are of that `family`."""
        shares, whole = special.softmax([part.log_density for part in self.posteriors]), mixture(self.posteriors)
        # The limits are sought as quantiles of one distribution with the mixture's moments. That is nearly right
        # already, so its normal deviates only need moving by what the mixture's own are off.
        target = np.outer([-Z95, Z95], np.ones(len(whole.mean)))
        deviates, limits, last_gap, pace = target.copy(), *np.zeros((2, *target.shape)), np.ones(target.shape)
        unsettled = np.arange(len(whole.mean))
        for _ in range(MOST_ROUNDS):
            at = np.s_[..., unsettled]
            limits[at] = family.quantile(whole.mean[at], whole.variance[at], special.ndtr(deviates[at]))
            levels = [family.cdf(part.mean[at], part.variance[at], limits[at]) for part in self.posteriors]
            gap = np.clip(target[at] - special.ndtri(np.clip(np.tensordot(shares, levels, 1), 0, 1)), -1, 1)
            pace[at] /= np.where(gap * last_gap[at] < 0, 2, 1)  # after overshooting
            deviates[at], last_gap[at] = deviates[at] + pace[at] * gap, gap
            if not (unsettled := unsettled[np.abs(gap).max(axis=0) > DEVIATE_TOLERANCE]).size:
                break
        return limits

    def deviation_interval(self) -> np.ndarray:
        """The central 95% of the standard deviation's posterior."""
        density = interpolate.PchipInterpolator(self.log_deviations, [part.log_density for part in self.posteriors])
        fine = np.linspace(self.log_deviations[0], self.log_deviations[-1], 1000)
        return np.exp(np.interp([0.025, 0.975], np.cumsum(special.softmax(density(fine))), fine))


def deviation_grid(given: Callable[[float], Posterior]) -> Grid:
    """Covers the standard deviation's posterior. `given(deviation)` has its log-likelihood as the `log_density`."""

    def at(log_deviation: float) -> Posterior:
        part = given(np.exp(log_deviation))
        return part._replace(log_density=part.log_density - PRIOR_POWER * np.log(np.cosh(log_deviation)))

    peak = optimize.minimize_scalar(lambda x: -at(x).log_density, bounds=LOG_BOUNDS, options={"xatol": 0.01})
    # The trapezoid rule is all but exact with steps of the peak's own width.
    curvature = -(at(peak.x - 0.1).log_density + at(peak.x + 0.1).log_density + 2 * peak.fun) / 0.1**2
    step = max(curvature, LONGEST_STEP**-2) ** -0.5
    nodes = {peak.x: at(peak.x)}
    for move in (-step, step):
        x = peak.x
        while LOG_BOUNDS[0] < x < LOG_BOUNDS[1] and nodes[x].log_density > -peak.fun - TAIL_DROP:
            x += move
            nodes[x] = at(x)
    return Grid(np.array(sorted(nodes)), [nodes[x] for x in sorted(nodes)])
