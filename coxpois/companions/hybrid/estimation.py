"""The maximum of a hybrid likelihood. Each Newton step eliminates the group intercepts by a Schur complement."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import logit

from coxpois.companions.common.newton import maximise
from coxpois.companions.hybrid.likelihood import Likelihood
from coxpois.companions.hybrid.unsampled import Terms

# On the Newton decrement, score' step. At this size the estimates are within 1e-5 standard errors, and the step that is
# then taken squares that.
TOLERANCE = 1e-10
# No step moves a parameter further than this. Covariates are scaled so that it is a change in log odds.
LONGEST_STEP = 3.0


@dataclass(frozen=True)
class HybridFit:
    intercepts: np.ndarray
    shared: np.ndarray
    covariance: np.ndarray  # of the shared parameters, from the observed information
    intercept_information: np.ndarray  # with the shared parameters held still
    intercept_slopes: np.ndarray  # (groups, shared): how far each intercept falls as a shared parameter rises
    loglik: float
    iterations: int
    converged: bool
    diverging: np.ndarray  # shared parameters that still move though the likelihood has stopped: may be infinite

    @property
    def se(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))


class Step:
    """The Newton step for the `intercepts` (groups,) and the `shared` parameters.

    The likelihood need not be concave, so curvature of the wrong sign is reversed.
    """

    def __init__(self, terms: Terms) -> None:
        diagonal, cross = -terms.hessian[:, 0, 0], -terms.hessian[:, 0, 1:]
        self.information = np.maximum(np.abs(diagonal), 1e-100)
        self.slopes = cross / self.information[:, None]
        values, vectors = np.linalg.eigh(-terms.hessian[:, 1:, 1:].sum(axis=0) - cross.T @ self.slopes)
        noise = 1e-14 * max(np.abs(values).max(), 1.0)
        self.concave = bool(diagonal.min() > 0 and values.min() > -1e3 * noise)
        self.covariance = (vectors / np.maximum(np.abs(values), noise)) @ vectors.T

        by_intercept, by_shared = terms.score[:, 0], terms.score[:, 1:].sum(axis=0)
        self.shared = self.covariance @ (by_shared - by_intercept @ self.slopes)
        self.intercepts = by_intercept / self.information - self.slopes @ self.shared
        self.decrement = float(by_intercept @ self.intercepts + by_shared @ self.shared)


def fit_hybrid(likelihood: Likelihood, methods: np.ndarray, start: HybridFit | None = None) -> HybridFit:
    """The maximum likelihood estimate. `methods` (groups,) says how each group's likelihood is computed."""
    areas, groups = likelihood.areas, len(methods)
    steps: list[Step] = []

    @lru_cache(maxsize=1)  # the step from a point needs the terms that gave its value
    @np.errstate(all="ignore")
    def terms_at(point: tuple[float, ...]) -> Terms:
        return likelihood.terms(np.array(point[:groups]), np.array(point[groups:]), methods)

    def loglik(point: np.ndarray) -> float:
        terms = terms_at(tuple(point))
        return terms.value.sum() if np.isfinite(terms.hessian).all() else -np.inf

    def newton_step(point: np.ndarray) -> tuple[np.ndarray, bool]:
        steps.append(Step(terms_at(tuple(point))))
        move = np.append(steps[-1].intercepts, steps[-1].shared)
        return move / max(1, np.abs(move).max() / LONGEST_STEP), len(steps) > 1 and steps[-2].decrement < TOLERANCE

    first = (start.intercepts, start.shared) if start else (logit(areas.cases / areas.size), np.zeros(likelihood.width))
    # The value is a sum of logs of factorials, so its rounding grows with the population.
    found = maximise(loglik, newton_step, np.append(*first), rounding=1e-13 * areas.size.sum())
    step = steps[-1]
    settled = found.converged or step.decrement < TOLERANCE
    # A parameter with no curvature at all has either run off or was never identified.
    diverging = settled & ((np.abs(step.shared) > 1e-2) | (np.diag(step.covariance) > 1e8))
    return HybridFit(
        intercepts=found.point[:groups],
        shared=found.point[groups:],
        covariance=step.covariance,
        intercept_information=step.information,
        intercept_slopes=step.slopes,
        loglik=float(loglik(found.point)),
        iterations=found.iterations,
        converged=settled and step.concave,
        diverging=diverging,
    )


def smallest_exact(likelihood: Likelihood, approximation: str, exact: int) -> np.ndarray:
    """Each group's method: exact for the `exact` groups with the fewest unsampled cases."""
    methods = np.full(len(likelihood.areas.cases), approximation, dtype="U8")
    methods[np.argsort(likelihood.areas.unsampled_cases, kind="stable")[:exact]] = "exact"
    return methods


def settle(likelihood: Likelihood, tolerance: float = 0.01) -> list[tuple[int, HybridFit]]:
    """From the binomial form, make a further tenth of the groups exact, smallest first, until the fit settles.

    It has settled when two rounds running leave every estimate and standard error within `tolerance` standard errors
    of where they began. Returns each round's number of exact groups and its fit.
    """
    count = len(likelihood.areas.cases)
    rounds: list[tuple[int, HybridFit]] = []
    for exact in np.unique(np.ceil(np.linspace(0, count, 11)).astype(int)).tolist():
        fit = fit_hybrid(likelihood, smallest_exact(likelihood, "binomial", exact), rounds[-1][1] if rounds else None)
        rounds.append((exact, fit))
        recent = np.array([[earlier.shared, earlier.se] for _, earlier in rounds[-3:]])
        if len(recent) == 3 and (np.ptp(recent, axis=0) < tolerance * fit.se).all():
            break
    return rounds
