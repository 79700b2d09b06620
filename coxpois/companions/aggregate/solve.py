"""Fisher scoring on the estimating equation."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from coxpois.companions.aggregate.equations import Part, Survey, aggregated_part, individual_part
from coxpois.companions.common.newton import limit_step, maximise
from coxpois.companions.common.sandwich import Equations

TOLERANCE = 1e-8  # on the step, in standard deviations of each covariate
LARGEST_VARIANCE = 50


@dataclass(frozen=True)
class Model:
    method: str  # individual, aggregated or combined
    correction: bool = False
    fixed: Mapping[str, float] = field(default_factory=dict)  # variances, by part

    def parts(self, survey: Survey, coefficients: np.ndarray) -> dict[str, Part]:
        mu = np.exp(coefficients @ survey.x)
        parts = {}
        if self.method != "aggregated":
            parts["individual"] = individual_part(survey, mu, self.fixed.get("individual"))
        if self.method != "individual":
            beyond_sample = self.method == "combined"
            parts["aggregated"] = aggregated_part(
                survey, mu, self.fixed.get("aggregated"), beyond_sample, self.correction
            )
        return parts


@dataclass(frozen=True)
class Solution:
    coefficients: np.ndarray
    unscale: np.ndarray  # to the coefficients from those of the parts, whose covariates are standardised
    parts: dict[str, Part]
    iterations: int
    failure: str | None  # why it did not converge

    @property
    def equations(self) -> Equations:
        """The parts as one. A group's two scores, being correlated, are added."""
        parts = [part.equations for part in self.parts.values()]
        return Equations(
            np.sum([part.scores for part in parts], axis=0),
            np.vstack([part.left for part in parts]),
            np.vstack([part.right for part in parts]),
            np.concatenate([part.group for part in parts]),
        )


@np.errstate(all="ignore")  # a run that diverges is reported as such
def solve(survey: Survey, model: Model, max_iterations: int = 50) -> Solution:
    """Needs a design of full rank and at least one case."""
    survey, unscale = _standardised(survey)
    coefficients = _start(survey, model)
    failure: str | None = f"the coefficients were still moving after {max_iterations} iterations"
    for iteration in range(1, max_iterations + 1):  # noqa: B007
        parts = model.parts(survey, coefficients)
        information = np.sum([part.equations.information for part in parts.values()], axis=0)
        step = _scoring_step(information, np.sum([part.equations.scores for part in parts.values()], axis=(0, 1)))
        if not np.isfinite(step).all():
            failure = "the estimates ran off to values that are not finite"
            break
        if any(part.raw_variance is not None and part.variance > LARGEST_VARIANCE for part in parts.values()):
            failure = f"the variance between groups rose above {LARGEST_VARIANCE}"
            break
        coefficients = coefficients + step
        if np.abs(step).max() < TOLERANCE:
            failure = None
            break
    # The correction takes the samples' error out of the information. Where that leaves none, any root is spurious.
    if model.correction and failure is None and np.linalg.eigvalsh(information).min() <= 0:
        failure = "the groups' means of the terms differ by no more than their samples' error"
    return Solution(unscale @ coefficients, unscale, parts, iteration, failure)


def _scoring_step(information: np.ndarray, score: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(information, score)
    except np.linalg.LinAlgError:
        return np.full_like(score, np.nan)


def _standardised(survey: Survey) -> tuple[Survey, np.ndarray]:
    """Centred and scaled covariates, so that units do not matter, and the matrix that takes coefficients back."""
    centre, scale = survey.x.mean(axis=1), survey.x.std(axis=1)
    centre[0], scale[0] = 0, 1
    back = np.diag(1 / scale)
    back[0] -= centre / scale
    return replace(survey, x=np.ascontiguousarray((survey.x - centre[:, None]) / scale[:, None])), back


def _start(survey: Survey, model: Model) -> np.ndarray:
    """Starting coefficients: a Poisson regression on the sample, or else the overall rate and no slopes."""
    flat = np.zeros(len(survey.x))
    if survey.events is not None and survey.events.any():
        flat[0] = np.log(survey.events.mean())
        fitted = _poisson(survey.x, survey.events, flat)
        if fitted is not None:
            return fitted
    if model.method != "individual":
        assert survey.cases is not None and survey.population is not None
        flat[0] = np.log(survey.cases.sum() / survey.population.sum())
    return flat


def _poisson(x: np.ndarray, events: np.ndarray, start: np.ndarray) -> np.ndarray | None:
    """Poisson regression of `events` (people,) on `x` (coefficients, people); None if it does not converge."""

    def newton_step(beta: np.ndarray) -> tuple[np.ndarray, bool]:
        mu = np.exp(beta @ x)
        step = np.linalg.solve((x * mu) @ x.T, x @ (events - mu))
        return limit_step(step, x.T), np.abs(step).max() < 1e-4

    try:
        fit = maximise(lambda beta: beta @ x @ events - np.exp(beta @ x).sum(), newton_step, start, 24)
    except np.linalg.LinAlgError:
        return None
    return fit.point + fit.step if fit.converged else None
