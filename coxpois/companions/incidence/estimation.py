"""Maximum likelihood, the observed information, and the check on a finer grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from coxpois.companions.incidence.likelihood import Likelihood, Sample
from coxpois.companions.incidence.model import Layout, Parameters, stretch
from coxpois.errors import InputError
from coxpois.messages import progress
from coxpois.runtime.threads import Pool

MAX_ITERATIONS = 500
USUAL_ITERATIONS = 60
# Distances to the maximum, in standard errors: where the search stops, and the most that counts as converged.
STOP = 1e-4
CONVERGED = 1e-2
# Information below this, on scaled covariates, is lost in the differences: such a direction is flat.
FLAT = 1e-6


@dataclass(frozen=True)
class IncidenceFit:
    layout: Layout
    vector: np.ndarray
    vcov: np.ndarray
    loglik: float
    step: np.ndarray  # the Newton step that remains
    converged: bool
    iterations: int

    @property
    def parameters(self) -> Parameters:
        return self.layout.unpack(self.vector)

    def covariance_of(self, quantities: Callable[[Parameters], np.ndarray]) -> np.ndarray:
        slopes = self.slopes(quantities)
        return slopes.T @ self.vcov @ slopes

    def errors(self, quantities: Callable[[Parameters], np.ndarray]) -> np.ndarray:
        """Standard errors by the delta method, in the shape of the quantities."""
        slopes = self.slopes(quantities)
        return np.sqrt(np.maximum((slopes * np.tensordot(self.vcov, slopes, 1)).sum(axis=0), 0))

    def slopes(self, quantities: Callable[[Parameters], np.ndarray], step: float = 1e-6) -> np.ndarray:
        """(parameters, ...): the quantities' derivatives, by central differences."""
        unpack, moves = self.layout.unpack, step * np.eye(len(self.vector))
        changes = [quantities(unpack(self.vector + move)) - quantities(unpack(self.vector - move)) for move in moves]
        return np.array(changes) / (2 * step)


def estimate(sample: Sample, structure: str, nodes: int, pool: Pool) -> IncidenceFit:
    """Fit without cluster effects, which is cheap, and go on from there with standard deviations of a half."""
    plain = sample.layout("none")
    vector, _ = _maximise(Likelihood(sample, plain, 1, pool), plain.pack(_first_guess(sample, plain)))
    layout = replace(plain, structure=structure)
    likelihood = Likelihood(sample, layout, nodes, pool)
    vector, iterations = layout.pack(replace(plain.unpack(vector), factor=layout.diagonal_factor(0.5))), 0
    for _ in range(2):  # a search that stalls often finishes when its curvature is learnt afresh
        vector, steps = _maximise(likelihood, vector)
        iterations += steps
        fit = _examine(likelihood, vector, iterations)
        if fit.converged or steps == MAX_ITERATIONS:
            break
    return fit


def recheck(fit: IncidenceFit, sample: Sample, nodes: int, pool: Pool) -> tuple[float, np.ndarray]:
    """The log likelihood at the estimates on a finer grid, and the Newton step towards that grid's maximum."""
    loglik, score = Likelihood(sample, fit.layout, nodes, pool)(fit.vector)
    return loglik, fit.vcov @ score - fit.step


def _first_guess(sample: Sample, layout: Layout) -> Parameters:
    """Intercepts and slopes from the events seen, as if nobody were censored."""
    risk, time = np.zeros((2, layout.terms, layout.causes))
    slope = np.empty(layout.causes)
    for k in range(layout.causes):
        g = stretch(sample.time[sample.cause == k + 1], sample.horizon)
        slope[k] = 1 / max(g.std(), 0.01)
        risk[0, k], time[0, k] = np.log(len(g) / ((sample.cause == 0).sum() + 1)), slope[k] * g.mean()
    return Parameters(risk, time, slope, layout.diagonal_factor(0))


def _maximise(likelihood: Likelihood, start: np.ndarray) -> tuple[np.ndarray, int]:
    """BFGS, in coordinates where the outer product of the clusters' scores at the start is the identity."""
    if likelihood(start)[0] == -np.inf:
        raise InputError(
            "The likelihood cannot be computed at the starting values. "
            "Look for extreme covariate values, or simplify --formula."
        )
    scores = likelihood.cluster_scores(start)
    # The added identity keeps the first steps short when clusters are fewer than parameters.
    values, vectors = np.linalg.eigh(scores.T @ scores + np.eye(len(start)))
    scale, done = vectors / np.sqrt(values), 0

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, score = likelihood(start + scale @ position)
        return -value, -score @ scale

    def report(_: np.ndarray) -> None:
        nonlocal done
        done += 1
        if likelihood.layout.dimensions:
            progress("Fitting", done, max(USUAL_ITERATIONS, done + 5))

    options = {"gtol": STOP, "maxiter": MAX_ITERATIONS}
    with np.errstate(invalid="ignore"):  # the line search interpolates through infinite trial values
        search = minimize(objective, np.zeros(len(start)), jac=True, method="BFGS", callback=report, options=options)
    if likelihood.layout.dimensions:
        progress("Fitting", done, done)
    return start + scale @ search.x, search.nit


def _examine(likelihood: Likelihood, vector: np.ndarray, iterations: int, step: float = 1e-6) -> IncidenceFit:
    """Difference the score for the information, and judge by it whether this is a maximum."""
    loglik, score = likelihood(vector)
    information, finite = np.empty((len(vector), len(vector))), True
    for j, move in enumerate(step * np.eye(len(vector))):
        value, moved = likelihood(vector + move)
        information[j], finite = (score - moved) / step, finite and value > -np.inf
        progress("Standard errors", j + 1, len(vector))
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    vcov = vectors / np.maximum(np.abs(values), FLAT) @ vectors.T
    converged = finite and values[0] > -CONVERGED and score @ vcov @ score < CONVERGED**2
    return IncidenceFit(likelihood.layout, vector, vcov, loglik, vcov @ score, bool(converged), iterations)
