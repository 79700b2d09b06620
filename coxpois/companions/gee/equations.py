"""Weighted logistic estimating equations, in time linear in the sample."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, logit

from coxpois.companions.common.newton import maximise
from coxpois.companions.common.sandwich import Equations, summing_matrix

MOST_ITERATIONS = 100
# On the Newton decrement, score' step, with the weights scaled to average 1.
TOLERANCE = 1e-16
# The working correlation is kept where the eigenvalues of every cluster's correlation matrix are at least this.
LEAST_EIGENVALUE = 0.05


@dataclass(frozen=True)
class Sample:
    x: np.ndarray  # (people, coefficients), the intercept first
    event: np.ndarray  # (people,) 0 or 1
    cluster: np.ndarray  # (people,) from 0
    clusters: int  # some may have nobody in the sample
    # The sampling strata's sizes. A row for each cluster if sampled by cluster, else one; two columns, non-cases and
    # cases, if sampled by outcome, else one.
    population: np.ndarray
    supplied: np.ndarray | None = None  # (people,) the user's weights, in place of the strata's

    @property
    def cell(self) -> np.ndarray:
        """Each person's cluster, crossed with the outcome if that was sampled by."""
        return self.event + 2 * self.cluster if self.population.shape[1] > 1 else self.cluster

    @property
    def stratum(self) -> np.ndarray:
        """Each person's sampling stratum, as an index into the flattened `population`."""
        return self.cell % self.population.size

    @property
    def drawn(self) -> np.ndarray:
        """The numbers sampled, in the shape of `population`."""
        return np.bincount(self.stratum, minlength=self.population.size).reshape(self.population.shape)

    @property
    def weights(self) -> np.ndarray:
        """(people,) the inverse of each person's chance of being sampled."""
        if self.supplied is not None:
            return self.supplied
        return (self.population / np.maximum(self.drawn, 1)).ravel()[self.stratum]


@dataclass(frozen=True)
class Solution:
    coefficients: np.ndarray
    equations: Equations  # their information is not symmetric when rho is not 0
    rho: float
    rho_held: bool
    iterations: int
    converged: bool
    diverging: np.ndarray  # coefficients that still move though the fit has stopped improving: may be infinite


def solve_independent(sample: Sample, weights: np.ndarray) -> Solution:
    """Logistic regression with `weights` (people,): solves sum(w x (y - p)) = 0."""
    x, sign = sample.x, 2.0 * sample.event - 1
    start = np.zeros(x.shape[1])
    start[0] = logit(np.average(sample.event, weights=weights))

    def derivatives(beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each person's weighted residual, and their weight in the information."""
        miss = expit(-sign * (x @ beta))  # the fitted chance of the outcome that did not happen
        return weights * sign * miss, weights * miss * (1 - miss)

    def newton_step(beta: np.ndarray) -> tuple[np.ndarray, bool]:
        residual, curvature = derivatives(beta)
        step = np.linalg.solve((x.T * curvature) @ x, score := residual @ x)
        decrement = score @ step / weights.mean()
        # Near separation the information vanishes with the decrement, so stop while it can still be inverted.
        return step, decrement < TOLERANCE or (decrement < 1e-9 and np.abs(step).max() > 0.1)

    beta, step, iterations, converged = maximise(lambda b: weights @ log_expit(sign * (x @ b)), newton_step, start)
    residual, curvature = derivatives(beta)
    scores = summing_matrix(sample.cluster, sample.clusters) @ (x * residual[:, None])
    equations = Equations(scores, x * curvature[:, None], x, sample.cluster)
    return Solution(beta, equations, 0.0, False, iterations, converged, converged & (np.abs(step) > 1e-2))


def solve_exchangeable(sample: Sample, start: Solution) -> Solution:
    """Alternate the weighted moment estimate of the correlation with a scoring step."""
    x, sign, weights = sample.x, 2.0 * sample.event - 1, sample.weights
    by_cluster = summing_matrix(sample.cluster, sample.clusters)
    size = np.bincount(sample.cluster, minlength=sample.clusters)
    lowest = (LEAST_EIGENVALUE - 1) / max(size.max() - 1, 1)
    beta, iterations = start.coefficients, 0
    while True:
        eta = np.clip(x @ beta, -100, 100)
        pearson = sign * np.exp(-sign * eta / 2)
        d = x / (2 * np.cosh(eta / 2))[:, None]
        unclipped = pair_correlation(sample, pearson)
        rho = float(np.clip(unclipped, lowest, 1 - LEAST_EIGENVALUE))
        shrunk = (by_cluster @ d) * (rho / (1 + (size - 1) * rho))[:, None]
        weighted = d * weights[:, None]
        scores = by_cluster @ (weighted * pearson[:, None]) - shrunk * (by_cluster @ (weights * pearson))[:, None]
        equations = Equations(scores, d - shrunk[sample.cluster], weighted, sample.cluster)
        # A correlation near its lowest can send the fit off to where the information vanishes.
        ran_off = np.linalg.cond(equations.information) > 1e14
        step = np.full_like(beta, np.inf) if ran_off else np.linalg.solve(equations.information, scores.sum(axis=0))
        converged = bool(np.abs(step).max() < 1e-9)
        if converged or ran_off or iterations == MOST_ITERATIONS:
            return Solution(beta, equations, rho, rho != unclipped, iterations, converged, start.diverging)
        beta, iterations = beta + step / max(np.abs(step).max(), 1), iterations + 1


def pair_correlation(sample: Sample, pearson: np.ndarray) -> float:
    """The mean product of the `pearson` residuals (people,) over pairs in a cluster.

    Each pair is weighted by the inverse of its chance of being drawn: the product of its two weights, but for a pair
    from one stratum, whose second member was drawn from one fewer.
    """
    weights, cell = sample.weights, sample.cell
    second = weights
    if sample.supplied is None:
        second = ((sample.population - 1) / np.maximum(sample.drawn - 1, 1)).ravel()[sample.stratum]

    def over_pairs(values: np.ndarray) -> float:
        weighted = weights * values
        in_other_cells = np.bincount(sample.cluster, weighted)[sample.cluster] - np.bincount(cell, weighted)[cell]
        in_own_cell = np.bincount(cell, second * values)[cell] - second * values
        return float(weighted @ (in_other_cells + in_own_cell))

    pairs = over_pairs(np.ones(len(cell)))
    return over_pairs(pearson) / pairs if pairs else 0.0
