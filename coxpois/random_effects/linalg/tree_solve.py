"""Solves with I + QD by one pass up the tree and one down, at the cost of each level's blocks.

The leaves are the finest clusters. D (leaves by leaves) is the covariance of their effects, and the diagonal Q has
their expected events at an effect of 1. D is the sum over the levels of Z C Z', where C is a level's covariance and
Z (leaves by its clusters) marks which leaves lie in which cluster. Matrices over a level's clusters are flat arrays,
as in matrix_storage.py. A cluster's *increment* is its effect less its parent's.

Seen from above, all that lies beneath a cluster acts as one number, its precision q. So each level is a
one-level problem in its C and diag(q), and hands each parent the sum of (I + qC)^-1 q over its children.
Neither D nor Q is inverted.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from coxpois.random_effects.covariance.level import LevelParameters, Structure
from coxpois.random_effects.linalg.level_factors import LevelFactor, PrecisionCovariance, PrecisionFactor
from coxpois.random_effects.linalg.matrix_storage import Diagonal
from coxpois.runtime.arrays import read_only
from coxpois.runtime.jit import kernel
from coxpois.runtime.lines import add_lines, set_line
from coxpois.runtime.threads import in_shares


@dataclass(frozen=True)
class Solved:
    """With g = (I + QD)^-1 r. Each level has an array of its clusters by the columns of r."""

    sums: list[np.ndarray]  # Z'g, and below it any rows that the level's factor adds
    effects: list[np.ndarray]  # the levels' shares of Dg, added from the top down to this one


@kernel
def _inherit(
    begin: int, end: int, above: np.ndarray, parent: np.ndarray, upward: np.ndarray, variances: np.ndarray,
    sums: np.ndarray, effects: np.ndarray,
) -> None:  # fmt: skip
    """Give these clusters their parents' effects, and take `upward` times those out of each copy of their sums.

    Independent clusters, whose `variances` are given, get their own increments in the same pass.
    """
    for i in range(begin, end):
        set_line(effects, i, above, parent[i], 1.0)
        for row in range(i, len(sums), len(parent)):
            add_lines(sums, row, 0, above, (parent[i],), (-upward[row, 0],))
        if len(variances):
            add_lines(effects, i, 0, sums, (i,), (variances[i],))


class Algebra:
    """I + QD, factored, for given covariances of the levels and the diagonal `risk` of Q."""

    def __init__(self, structure: Structure, covariances: Sequence[Any], risk: np.ndarray) -> None:
        self.structure, self.risk = structure, risk
        self.factors: list[Any] = []  # a LevelFactor or a PrecisionFactor for each level
        self.upward: dict[int, np.ndarray] = {}  # below the top, the sums of q: each cluster's part in its parent's q
        for depth in reversed(range(len(covariances))):
            precision = structure.gather(depth, risk[:, None], self.upward.get(depth + 1))
            if isinstance(covariance := covariances[depth], PrecisionCovariance):
                self.factors.insert(0, PrecisionFactor(covariance, precision[:, 0]))
            else:
                self.factors.insert(0, LevelFactor(structure.levels[depth].layout, covariance, precision[:, 0]))
            if depth:
                self.upward[depth] = self.factors[0].solve(precision)
        self.log_determinant = sum(factor.log_determinant for factor in self.factors)

    @classmethod
    def at(cls, structure: Structure, settings: Sequence[LevelParameters], risk: np.ndarray) -> "Algebra":
        """At given parameters of each level."""
        levels = zip(structure.levels, settings, strict=True)
        return cls(structure, [level.covariance(setting) for level, setting in levels], risk)

    def solve(self, columns: np.ndarray) -> Solved:
        """Solve (I + QD) g = columns, for leaves by k: sums go up the tree, then effects come down it."""
        sums: list[np.ndarray] = []
        for depth in reversed(range(len(self.factors))):
            gathered = self.structure.gather(depth, columns, sums[0] if sums else None)
            sums.insert(0, np.ascontiguousarray(self.factors[depth].solve(gathered)))
        effects = [self.factors[0].increments(sums[0])]
        for depth in range(1, len(sums)):
            effects.append(self._hand_down(depth, effects[-1], sums[depth]))
        return Solved(sums, effects)

    def _hand_down(self, depth: int, above: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """A level's effects, from those of the level `above`, whose part is taken out of its `sums`."""
        factor, parent = self.factors[depth], self.structure.levels[depth].clusters.parent
        effects, independent = np.empty((len(parent), sums.shape[1])), isinstance(factor.layout, Diagonal)
        variances = read_only(factor.covariance if independent else np.empty(0))
        terms = read_only(above), read_only(parent, np.int64), read_only(self.upward[depth]), variances
        in_shares(lambda rows: _inherit(rows.start, rows.stop, *terms, sums, effects), *effects.shape)
        if not independent:
            effects += factor.increments(sums)
        return effects

    def at_leaves(self, solved: Solved) -> np.ndarray:
        """Dg = (I + DQ)^-1 D r, leaves by k."""
        if self.structure.finest_are_leaves:
            return solved.effects[-1]
        return np.concatenate(solved.effects)[self.structure.home]

    def shrink(self, columns: np.ndarray) -> np.ndarray:
        """(I + DQ)^-1 D columns, leaves by k. Of observed less expected events, it gives the effects less 1."""
        return self.at_leaves(self.solve(columns))

    @cached_property
    def prediction_variances(self) -> list[np.ndarray]:
        """For each level, the error variance of its clusters' whole effects."""
        variances = [self.factors[0].conditional_variance()]
        for depth, level in enumerate(self.structure.levels[1:], 1):
            inherited = (1 - self._parent_response(depth)) ** 2 * variances[-1][level.clusters.parent]
            variances.append(self.factors[depth].conditional_variance() + inherited)
        return variances

    def trace(self, depth: int, slope: Any) -> float:
        """trace(H dD), with H = (I + QD)^-1 Q, for a change `slope` in one level's covariance."""
        factor, upward = self.factors[depth], self.upward.get(depth)
        if upward is None:
            return factor.trace(slope)
        spread = np.tile(self._parent_variance(depth), factor.copies)[:, None]
        return factor.trace(slope) - factor.inner(slope, spread * upward, upward)

    def diagonal(self, depth: int) -> np.ndarray:
        """The diagonal of Z'HZ, by a level's clusters."""
        given_parents = self.factors[depth].marginal_diagonal()
        if not depth:
            return given_parents
        return given_parents - self._parent_variance(depth) * self.upward[depth][: len(given_parents), 0] ** 2

    def explained(self, depth: int) -> np.ndarray:
        """C Z'HZ C at a level's pairs: the covariance of the predicted increments. Not for a sparse precision."""
        factor, layout = self.factors[depth], self.factors[depth].layout
        remaining = -factor.inverse.entries / layout.outer(factor.root, factor.root)
        remaining[layout.diagonal] = factor.conditional_variance()
        if depth:
            parent_response = self._parent_response(depth)
            remaining += layout.outer(parent_response * self._parent_variance(depth), parent_response)
        return factor.covariance - remaining

    def _parent_response(self, depth: int) -> np.ndarray:
        """How far each cluster's predicted increment falls when its parent's rises by 1."""
        return self.factors[depth].increments(self.upward[depth])[:, 0]

    def _parent_variance(self, depth: int) -> np.ndarray:
        """For each cluster of a level, the prediction variance of its parent's effect."""
        return self.prediction_variances[depth - 1][self.structure.levels[depth].clusters.parent]
