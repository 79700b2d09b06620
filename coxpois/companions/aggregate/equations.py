"""The two parts of the estimating equation. Each takes one pass over the sample and forms no matrix over people."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coxpois.companions.common.sandwich import Equations
from coxpois.errors import CoxpoisError

# 1 - (1 + s) mu nears 0 for people at high risk, whose weights would then swamp the rest. A floor changes only
# weights, so the equation stays unbiased.
WEIGHT_FLOOR = 0.5


@dataclass(frozen=True)
class Survey:
    """The sample in order of group, and the groups' totals, which include the sample."""

    x: np.ndarray  # (coefficients, people); the first row is the intercept's
    sizes: np.ndarray  # people sampled in each group, at least 1
    events: np.ndarray | None = None
    population: np.ndarray | None = None
    cases: np.ndarray | None = None

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def group(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Sums within groups: (..., people) to (..., groups)."""
        return np.add.reduceat(values, self.starts, axis=-1)


@dataclass(frozen=True)
class Part:
    equations: Equations
    variance: float  # of the group effects, as used
    raw_variance: float | None  # the moment estimate, which may be negative; None when fixed or not estimable
    floored: int = 0  # people whose weight met the floor


class NoVariance(CoxpoisError):
    """The model gives the rate of these groups a variance that is not positive."""

    def __init__(self, groups: np.ndarray) -> None:
        super().__init__("The variance of a group's rate is not positive.")
        self.groups = groups


def individual_part(survey: Survey, mu: np.ndarray, fixed: float | None) -> Part:
    """The score D'V^-1 (y - mu) of the sample's outcomes, for fitted risks `mu` (people,).

    Within a group V = diag(mu (1 - (1 + s) mu)) + s mu mu', which Sherman-Morrison inverts. The variance s of the group
    effects is `fixed`, or else its moment estimate.
    """
    assert survey.events is not None
    residuals = survey.events - mu
    raw, several = None, survey.sizes >= 2
    if fixed is None and several.any():
        products = survey.sums(residuals) ** 2 - survey.sums(residuals**2)
        raw = float(np.mean(products[several] / (survey.sums(mu) ** 2 - survey.sums(mu**2))[several]))
    s = _variance_in_use(fixed, raw)
    spare = 1 - (1 + s) * mu
    weights = 1 / np.maximum(spare, WEIGHT_FLOOR)
    weighted = survey.x * (weights * mu)
    a = survey.sums(weighted)
    g = s / (1 + s * a[0])
    plain = survey.sums(survey.x * (weights * residuals))
    left = survey.x - np.repeat(a * g, survey.sizes, axis=1)
    equations = Equations((plain - a * (g * plain[0])).T, left.T, weighted.T, survey.group)
    return Part(equations, s, raw, int(np.count_nonzero(spare < WEIGHT_FLOOR)))


def aggregated_part(survey: Survey, mu: np.ndarray, fixed: float | None, beyond_sample: bool, correction: bool) -> Part:
    """The score of the groups' rates, each compared with the mean of its sample's fitted risks `mu` (people,).

    The rates are among everyone, or with `beyond_sample` among those who were not sampled. A rate's variance is s *
    shared + chance, where s is the variance of the group effects.
    """
    assert survey.population is not None and survey.cases is not None
    m, people, cases = survey.sizes, survey.population, survey.cases
    if beyond_sample:
        assert survey.events is not None
        people, cases = people - m, cases - survey.sums(survey.events)
    used = people > 0
    people = np.where(used, people, 1)
    slopes = survey.x * mu
    d = survey.sums(slopes) / m
    mean, square = d[0], survey.sums(mu**2) / m
    error, chance, shared = cases / people - mean, (mean - square) / people, mean**2 - square / people
    # In a group of one, `shared` is 0, so the group is left out of the moment estimate of s.
    raw, several = None, people >= 2
    if fixed is None and several.any():
        raw = float(np.mean((error**2 - chance)[several] / shared[several]))
    s = _variance_in_use(fixed, raw)
    v = s * shared + chance
    if np.any(used & (v <= 0)):
        raise NoVariance(np.flatnonzero(used & (v <= 0)))
    precision = used / np.where(used, v, 1)
    # A group's information is d d' / v, and d is the mean of its people's slopes.
    scores, left = d * (error * precision), np.repeat(d * (precision / m), m, axis=1)
    if correction:
        # The mean and its slope come from the same few people, and their covariance would flatten the estimates.
        share = (1 / m if beyond_sample else 1 / m - 1 / people) * precision / np.maximum(m - 1, 1)
        centred = slopes - np.repeat(d, m, axis=1)
        scores = scores + share * survey.sums(centred * centred[0])
        left -= centred * np.repeat(share, m)
    return Part(Equations(scores.T, left.T, slopes.T, survey.group), s, raw)


def _variance_in_use(fixed: float | None, raw: float | None) -> float:
    return fixed if fixed is not None else max(raw or 0.0, 0.0)
