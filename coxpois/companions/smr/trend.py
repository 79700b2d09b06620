"""Each area's relative risk and time trend: a Poisson model with independent normal levels and slopes."""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e
from scipy import optimize, special

from coxpois.companions.smr.posterior import NORMAL, Posterior, deviation_grid
from coxpois.companions.smr.quadrature import integrate
from coxpois.inference.wald import Z95
from coxpois.runtime.linalg import invert

STEP = 1e-3  # of the finite differences, in units in which one area's information is about 1
SIDES = np.array([-Z95, Z95])
PILOT = 2000  # a fit to this many areas gives a much larger one its start and its curvature


class Limits(NamedTuple):
    """95% intervals for the level or the slope. Each array begins with an axis of (low, high)."""

    coefficient: np.ndarray
    deviation: np.ndarray
    effects: np.ndarray  # (2, areas)


@dataclass(frozen=True)
class TrendFit:
    """Every pair is (level, slope), with slopes per unit of the times given."""

    coefficients: np.ndarray
    coefficient_errors: np.ndarray
    deviations: np.ndarray
    deviation_errors: np.ndarray  # NaN at the bound of 0
    effects: np.ndarray  # areas by 2, at the posterior mode
    limits: list[Limits]
    loglik: float
    converged: bool


class Likelihood:
    """The log-likelihood in (b0, b1, sd0, sd1). Counts are areas by periods, and 0 where a period is absent."""

    def __init__(self, observed: np.ndarray, expected: np.ndarray, times: np.ndarray, nodes: int) -> None:
        self.totals = np.column_stack([observed.sum(axis=1), observed @ times])
        self.expected, self.times = np.ascontiguousarray(expected), times
        self.constants = np.sum(special.xlogy(observed, expected) - special.gammaln(observed + 1), axis=1)
        self.nodes, weights = hermite_e.hermegauss(nodes)
        self.weights = weights / weights.sum() * np.exp(self.nodes**2 / 2)
        self.modes, self.variances = np.zeros((2, len(observed), 2))
        self.deviations = np.zeros(2)

    def __call__(self, parameters: np.ndarray) -> float:
        if not np.allclose(parameters[2:], self.deviations, rtol=0.5, atol=0):
            self.modes[:] = 0  # the last modes are a good start only on about the same scale
        self.deviations = parameters[2:].copy()
        logliks = integrate(
            self.totals, self.expected, self.times, parameters, self.nodes, self.weights, self.modes, self.variances
        )
        return float(np.sum(logliks + self.constants))

    def gradient(self, at: np.ndarray, units: np.ndarray) -> np.ndarray:
        """In parameters / units, by central differences, as is the Hessian."""
        return np.array([self(at + step) - self(at - step) for step in np.diag(STEP * units)]) / (2 * STEP)

    def hessian(self, at: np.ndarray, units: np.ndarray) -> np.ndarray:
        steps, centre = np.diag(STEP * units), self(at)

        def bend(step: np.ndarray) -> float:
            return (self(at + step) + self(at - step) - 2 * centre) / STEP**2

        hessian = np.diag([bend(step) for step in steps])
        for i, j in combinations(range(len(at)), 2):
            hessian[i, j] = hessian[j, i] = (bend(steps[i] + steps[j]) - hessian[i, i] - hessian[j, j]) / 2
        return hessian


def fit_trend(
    observed: np.ndarray, expected: np.ndarray, times: np.ndarray, nodes: int, known_prior: bool = False
) -> TrendFit:
    """Fit counts (areas, periods) at centred `times` (periods,). One node is the Laplace approximation."""
    time_scale = np.array([1, np.sqrt(np.mean(times**2))])
    likelihood = Likelihood(observed, expected, times / time_scale[1], nodes)
    start = np.array([np.log(observed.sum() / expected.sum()), 0, 0.3, 0.1])
    guide, stride = likelihood, len(observed) // PILOT
    if stride >= 4 and observed[::stride].any():
        pilot = Likelihood(observed[::stride], expected[::stride], likelihood.times, nodes)
        near = _search(pilot, pilot, start)
        if np.abs(near[2:]).min() > 0.01:  # the gradient vanishes at 0, so that is no place to start
            guide, start = pilot, near
    near = _search(likelihood, guide, start)
    units = _units(likelihood, near)
    best, covariance, converged = _finish(likelihood, near, units)
    # The search only approaches a bound. Within the differences' own step of it, it is there.
    at_bound = np.abs(best[2:]) < STEP * units[2:]
    signs = np.append([1, 1], np.where(best[2:] < 0, -1, 1))  # the likelihood is even in each deviation
    best, covariance = best * signs * np.append([1, 1], ~at_bound), covariance * np.outer(signs, signs)
    errors = np.where(np.append([False, False], at_bound), np.nan, np.sqrt(np.diag(covariance)))
    loglik = likelihood(best)
    effects, effect_errors = likelihood.modes * best[2:], np.sqrt(likelihood.variances) * best[2:]
    if known_prior or not converged:
        limits = [_wald_limits(best[j::2], errors[j::2], effects[:, j], effect_errors[:, j]) for j in range(2)]
    else:
        limits = [_posterior_limits(likelihood, best, covariance, j) for j in range(2)]
    return TrendFit(
        coefficients=best[:2] / time_scale,
        coefficient_errors=errors[:2] / time_scale,
        deviations=best[2:] / time_scale,
        deviation_errors=errors[2:] / time_scale,
        effects=effects / time_scale,
        limits=[Limits(*(part / scale for part in parts)) for parts, scale in zip(limits, time_scale, strict=True)],
        loglik=loglik,
        converged=converged,
    )


def _wald_limits(values: np.ndarray, errors: np.ndarray, effects: np.ndarray, effect_errors: np.ndarray) -> Limits:
    """`values` are a coefficient and its standard deviation, whose interval is symmetric in its log."""
    with np.errstate(over="ignore"):  # a standard deviation near 0 has no upper limit on that scale
        deviation = values[1] * np.exp(SIDES * errors[1] / values[1])
    return Limits(values[0] + SIDES * errors[0], deviation, effects + np.outer(SIDES, effect_errors))


def _posterior_limits(likelihood: Likelihood, best: np.ndarray, covariance: np.ndarray, j: int) -> Limits:
    """For the level (j = 0) or the slope (1), allowing for the error of its coefficient and its standard deviation."""

    def given(deviation: float) -> Posterior:
        """Of the coefficient, and then of each area's effect."""
        at = best.copy()
        # Near the estimate, the best coefficient moves with the deviation as their covariance says.
        move = np.clip(deviation - best[2 + j], *SIDES * 2 * np.sqrt(covariance[2 + j, 2 + j]))
        at[j], at[2 + j] = best[j] + move * covariance[j, 2 + j] / covariance[2 + j, 2 + j], deviation
        loglik = likelihood(at)
        shrinkage = likelihood.variances[:, j]  # an effect falls by 1 - shrinkage for each unit the coefficient rises
        variance = deviation**2 / np.sum(1 - shrinkage)  # of the coefficient, which is integrated out
        return Posterior(
            loglik + np.log(variance) / 2,
            np.append(at[j], likelihood.modes[:, j] * deviation),
            np.append(variance, shrinkage * deviation**2 + (1 - shrinkage) ** 2 * variance),
        )

    grid = deviation_grid(given)
    limits = grid.limits(NORMAL)
    return Limits(limits[:, 0], grid.deviation_interval(), limits[:, 1:])


def _units(likelihood: Likelihood, start: np.ndarray) -> np.ndarray:
    """(4,) a scale for each parameter: about the standard error that one area would give it."""
    return np.tile(np.sqrt(start[2:] ** 2 + 1 / likelihood.totals[:, 0].mean()), 2)


def _search(likelihood: Likelihood, guide: Likelihood, start: np.ndarray) -> np.ndarray:
    """Newton's method in a trust region. `guide`, which may hold fewer areas, gives the curvature."""
    areas, units = len(likelihood.totals), _units(likelihood, start)
    search = optimize.minimize(
        lambda x: -likelihood(x * units) / areas,
        start / units,
        jac=lambda x: -likelihood.gradient(x * units, units) / areas,
        hess=lambda x: -guide.hessian(x * units, units) / len(guide.totals),
        method="trust-exact",
        options={"gtol": 1e-6 if guide is likelihood else 1e-5, "max_trust_radius": 2, "maxiter": 100},
    )
    near = search.x * units
    # Large counts that hardly differ need finer differences than the start suggested.
    return _search(likelihood, guide, near) if np.any(_units(likelihood, near) < units / 5) else near


def _finish(likelihood: Likelihood, near: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """One exact Newton step: the parameters, their covariance, and whether they are a maximum."""
    gradient, hessian = likelihood.gradient(near, units), likelihood.hessian(near, units)
    if np.linalg.eigvalsh(hessian).max() >= 0:
        return near, np.full((4, 4), np.nan), False
    covariance = invert(-hessian)
    step = covariance @ gradient
    converged = bool(gradient @ step < 0.01)  # a step under a tenth of a standard error leaves about its square
    return near + step * units * converged, covariance * np.outer(units, units), converged
