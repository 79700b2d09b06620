"""Each area's relative risk and time trend: a Poisson model with independent normal levels and slopes."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.polynomial import hermite_e
from scipy import optimize, special

STEP = 1e-3  # of the finite differences, in units in which one area's information is about 1
PILOT = 2000  # a fit to this many areas starts a much larger one close to its answer


@dataclass(frozen=True)
class TrendFit:
    """Every pair is (level, slope), with slopes per unit of the times given."""

    coefficients: np.ndarray
    coefficient_errors: np.ndarray
    deviations: np.ndarray
    deviation_errors: np.ndarray  # NaN at the bound of 0
    effects: np.ndarray  # areas by 2, at the posterior mode
    effect_errors: np.ndarray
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
        from coxpois.companions.smr.quadrature import integrate  # brings numba, which plain counts do without

        if not np.allclose(parameters[2:], self.deviations, rtol=0.5, atol=0):
            self.modes[:] = 0  # the last modes are a good start only on about the same scale
        self.deviations = parameters[2:].copy()
        logliks = integrate(
            self.totals, self.expected, self.times, parameters, self.nodes, self.weights, self.modes, self.variances
        )
        return float(np.sum(logliks + self.constants))

    def derivatives(self, at: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Hessian in parameters / units, by central differences."""
        steps, centre = np.diag(STEP * units), self(at)
        up, down = (np.array([self(at + sign * step) for step in steps]) - centre for sign in (1, -1))
        hessian = np.diag(up + down)
        for i, j in combinations(range(len(at)), 2):
            both = self(at + steps[i] + steps[j]) + self(at - steps[i] - steps[j]) - 2 * centre
            hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
        return (up - down) / (2 * STEP), hessian / STEP**2


def fit_trend(observed: np.ndarray, expected: np.ndarray, times: np.ndarray, nodes: int) -> TrendFit:
    """`times` are already centred. One node is the Laplace approximation."""
    spans = np.array([1, np.sqrt(np.mean(times**2))])
    likelihood = Likelihood(observed, expected, times / spans[1], nodes)
    start = _start(observed, expected, times / spans[1], nodes)
    units = np.tile(np.sqrt(start[2:] ** 2 + len(observed) / observed.sum()), 2)
    best, errors, converged = _maximise(likelihood, start, units)
    # The search only approaches a bound. Within the differences' own step of it, it is there.
    at_bound = np.abs(best[2:]) < STEP * units[2:]
    best[2:] = np.where(at_bound, 0, np.abs(best[2:]))
    loglik = likelihood(best)
    deviations = best[2:] / spans
    return TrendFit(
        coefficients=best[:2] / spans,
        coefficient_errors=errors[:2] / spans,
        deviations=deviations,
        deviation_errors=np.where(at_bound, np.nan, errors[2:] / spans),
        effects=likelihood.modes * deviations,
        effect_errors=np.sqrt(likelihood.variances) * deviations,
        loglik=loglik,
        converged=converged,
    )


def _start(observed: np.ndarray, expected: np.ndarray, times: np.ndarray, nodes: int) -> np.ndarray:
    stride = len(observed) // PILOT
    if stride >= 4 and observed[::stride].any():
        pilot = fit_trend(observed[::stride], expected[::stride], times, nodes)
        if pilot.converged and pilot.deviations.all():
            return np.append(pilot.coefficients, pilot.deviations)
    return np.array([np.log(observed.sum() / expected.sum()), 0, 0.3, 0.1])


def _maximise(likelihood: Likelihood, start: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """The best parameters, their standard errors, and whether they are a maximum."""
    areas = len(likelihood.totals)
    known: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def slopes(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if x.tobytes() not in known:
            known[x.tobytes()] = likelihood.derivatives(x * units, units)
        return known[x.tobytes()]

    found = optimize.minimize(
        lambda x: -likelihood(x * units) / areas,
        start / units,
        jac=lambda x: -slopes(x)[0] / areas,
        hess=lambda x: -slopes(x)[1] / areas,
        method="trust-exact",
        options={"gtol": 1e-6, "initial_trust_radius": 0.5, "max_trust_radius": 2, "maxiter": 100},
    )
    gradient, hessian = slopes(found.x)
    if np.linalg.eigvalsh(hessian).max() >= 0:
        return found.x * units, np.full(4, np.nan), False
    covariance = np.linalg.inv(-hessian)
    step = covariance @ gradient
    converged = bool(gradient @ step < 1e-4)  # within a hundredth of a standard error before the last step
    return (found.x + step * converged) * units, np.sqrt(np.diag(covariance)) * units, converged
