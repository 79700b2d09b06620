"""What the estimators of the dispersion parameters know of the data: sums by leaf, a cluster of the finest level."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from coxpois.runtime import tall


@dataclass(frozen=True)
class Baseline:
    """The baseline hazards beyond their common level, as k further coefficients and a remainder.

    With A = N' diag(1/d_h) N as in solver/baseline_directions.py, A = EE'/sum(E) + BB' + rest. For any matrix M,
    trace(M rest) is about the mean of (E probe)' M (E image) over the probes.
    """

    design: np.ndarray  # B/E, leaves by k, scaled to a spread of at most 1
    within: np.ndarray  # k by k: the information about them that comes from within the leaves
    probes: np.ndarray  # leaves by probes; no columns if there is no remainder
    images: np.ndarray  # rest times the probes, over E

    @classmethod
    def of(
        cls, columns: np.ndarray, fitted: np.ndarray, probes: np.ndarray | None = None, images: np.ndarray | None = None
    ) -> Self:
        """From B, E, and the probes with their products with the rest."""
        over, total = np.where(fitted > 0, fitted, np.inf)[:, None], fitted.sum()
        if probes is None or images is None:
            probes = images = np.empty((len(fitted), 0))
        within = total * (np.eye(columns.shape[1]) - columns.T @ (columns / over))
        return cls(np.sqrt(total) * columns / over, within, probes, images / over)


class FixedEffects(NamedTuple):
    design: np.ndarray  # T = [1, J/E, B/E], leaves by fixed effects: each leaf's mean covariates, less the risk sets'
    within: np.ndarray  # the information about them that comes from within the leaves. The intercept has none


@dataclass(frozen=True)
class LeafTotals:
    """What one sweep tells of the leaves and of the p coefficients.

    The fixed effects are a common intercept, the p coefficients and the baseline's k directions, in that order.
    """

    events: np.ndarray  # m, by leaf
    risk: np.ndarray  # Q: the events expected at an effect of 1
    effects: np.ndarray  # U
    slopes: np.ndarray  # J, leaves by p: the slopes of the expected events in the coefficients
    information: np.ndarray  # Khat, p by p: the information with U held still
    score: np.ndarray  # q, of length p
    pair_means: np.ndarray | None = None  # for --dispersion pairs: each leaf's mean of event / mu - 1
    baseline: Baseline | None = None  # None where the common intercept is all that is allowed for
    earlier: FixedEffects | None = None  # from a point nearby, where J and Khat were last found

    @cached_property
    def fitted(self) -> np.ndarray:
        """E = QU: each leaf's expected events."""
        return self.risk * self.effects

    @cached_property
    def fixed_effects(self) -> FixedEffects:
        if self.earlier is not None:
            return self.earlier
        means = self.slopes / np.where(self.fitted > 0, self.fitted, np.inf)[:, None]
        design = np.column_stack([np.ones(len(means)), means, *([self.baseline.design] if self.baseline else [])])
        within, end = np.zeros((design.shape[1],) * 2), 1 + len(self.score)
        within[1:end, 1:] = -self.slopes.T @ design[:, 1:]
        within[1:end, 1:end] += self.information
        if self.baseline:
            within[end:, 1:end], within[end:, end:] = within[1:end, end:].T, self.baseline.within
        return FixedEffects(design, within)

    @property
    def design(self) -> np.ndarray:
        return self.fixed_effects.design

    @property
    def within(self) -> np.ndarray:
        return self.fixed_effects.within

    @cached_property
    def fixed_score(self) -> np.ndarray:
        """q, with zeros for the intercept and the baseline, which are profiled out."""
        return np.pad(self.score, (1, self.design.shape[1] - 1 - len(self.score)))

    @property
    def probes(self) -> int:
        return self.baseline.probes.shape[1] if self.baseline else 0

    @property
    def responses(self) -> int:
        """How many leaf vectors REML needs the residuals of: z = (m - Q)/Q, then the probes, then their images."""
        return 1 + 2 * self.probes

    @cached_property
    def columns(self) -> np.ndarray:
        """Q times the responses, then QT: all that is solved with I + QD."""
        others = [self.baseline.probes, self.baseline.images] if self.baseline else []
        # These may date from an earlier E. Any mean left in them would be divided by the intercept's information,
        # which is almost 0 under a field whose own level is free, as car's is when rho nears 1.
        others = [vectors - self.fitted @ vectors / self.fitted.sum() for vectors in others]
        columns = tall.scaled_hstack([self.risk[:, None], *others, self.design], self.risk)
        columns[:, 0] = self.events - self.risk
        return columns

    @cached_property
    def unshrunk(self) -> np.ndarray:
        """F, the information about the fixed effects, at D = 0."""
        return tall.cross(self.design, self.columns[:, self.responses :]) + self.within

    @cached_property
    def unshrunk_scores(self) -> np.ndarray:
        """c, the score of the fixed effects, at D = 0: a column for each response."""
        moved = tall.scaled(1 - self.effects, self.columns[:, : self.responses])
        moved[:, 0] = self.fitted - self.risk
        scores = tall.cross(self.design, moved)
        scores[:, 0] += self.fixed_score
        return scores
