"""The sweep: a job mapped over the blocks, and its results added in a fixed order."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import islice
from typing import Any, Protocol

import numpy as np

from coxpois.design.block import Unit
from coxpois.risk import jobs
from coxpois.risk.dense import Array, add_rows
from coxpois.risk.hazards import Hazards, Totals, hazards
from coxpois.risk.rows import Point

# Values of size c come with errors of 1e-15 c. This share of c^2 makes those count as rounding in `Sums.squares`.
_INPUT_ROUNDING = 1e-19


class Blocks(Protocol):
    """Wherever the blocks are: in memory, on disk, or on a cluster's workers."""

    def map(self, function: Callable[..., Any], shared: Any, tasks: Sequence[tuple[int, Any]]) -> Iterator[Any]:
        """function(block, shared, argument) for each (block number, argument), in that order."""


@dataclass(frozen=True)
class Sums:
    loglik: float  # not finite where the point overflows
    score: Array  # q
    information: Array | None  # Khat
    squares: Array | None  # the diagonal of X' diag(e) X, which is the scale of Khat's rounding errors
    leaf_risk: Array  # Q
    leaf_slopes: Array | None  # J
    reach: float  # the largest |x'beta|, with x centred


@dataclass(frozen=True)
class Sweep:
    blocks: Blocks
    units: Sequence[Unit]
    width: int  # columns in the blocks
    columns: Array  # where each coefficient's column is among them
    leaf_events: Array  # m
    efron: bool
    wave_slots: int  # how many slots of strata that span several blocks may be in hand at once
    resample: tuple[Array, Array] | None = None

    def keeping(self, terms: Array) -> "Sweep":
        """The sweep of a model with only these coefficients."""
        return replace(self, columns=self.columns[terms])

    def point(self, beta: Array, effects: Array | None = None, expected: bool = False) -> Point:
        full = np.zeros(self.width)
        full[self.columns] = beta
        return Point(full, self.efron, effects, expected and effects is not None, self.resample)

    def run(self, point: Point, job: jobs.Job) -> Iterator[tuple[Unit, Any, Any]]:
        """For each block: its unit, the job's result for the unit (None after its first block), and for the block."""
        shared = (point, job)
        whole = [unit for unit in self.units if len(unit.blocks) == 1]
        results = self.blocks.map(jobs.whole_unit, shared, [(unit.blocks[0], None) for unit in whole])
        for unit, (of_unit, of_block) in zip(whole, results, strict=True):
            yield unit, of_unit, of_block
        for wave in self._waves():
            found = self._hazards(wave, shared)
            tasks = [(block, (found[unit], block == unit.blocks[0])) for unit in wave for block in unit.blocks]
            owners = [unit for unit in wave for _ in unit.blocks]
            results = self.blocks.map(jobs.second_half, shared, tasks)
            for unit, (of_unit, of_block) in zip(owners, results, strict=True):
                yield unit, of_unit, of_block

    def _waves(self) -> Iterator[list[Unit]]:
        wave: list[Unit] = []
        for unit in (unit for unit in self.units if len(unit.blocks) > 1):
            if wave and sum(other.slots for other in wave) + unit.slots > self.wave_slots:
                yield wave
                wave = []
            wave.append(unit)
        if wave:
            yield wave

    @np.errstate(all="ignore")
    def _hazards(self, units: list[Unit], shared: Any, exact: bool = False) -> dict[Unit, Hazards]:
        parts = self.blocks.map(jobs.first_half, shared, [(block, exact) for unit in units for block in unit.blocks])
        totals = {unit: reduce(Totals.add, islice(parts, len(unit.blocks))) for unit in units}
        lossy = [unit for unit in units if not exact and totals[unit].lossy()]
        found = {unit: hazards(totals[unit], exact) for unit in units if unit not in lossy}
        return found | self._hazards(lossy, shared, True) if lossy else found

    @np.errstate(all="ignore")
    def evaluate(
        self,
        beta: Array,
        effects: Array | None = None,
        *,
        information: bool = True,
        leaf_slopes: bool = False,
        expected: bool = False,
    ) -> Sums:
        leaves, width, kept = len(self.leaf_events), self.width, self.columns
        loglik = reach = 0.0
        score, centres, risk = np.zeros(width), np.zeros(width), np.zeros(leaves)
        squares, mean_squares = np.zeros((width, width)), np.zeros((width, width))
        slopes = np.zeros((leaves if leaf_slopes else 0, width))
        job = jobs.Evaluate(information, leaf_slopes)
        for _, of_unit, of_block in self.run(self.point(beta, effects, expected), job):
            q, own_squares, own_leaves, own_risk, own_slopes, own_reach = of_block
            reach = max(reach, own_reach)
            score += q
            risk[own_leaves] += own_risk
            if of_unit is not None:
                loglik += of_unit[0]
            if information:
                squares += own_squares
            if information and of_unit is not None:
                mean_squares += of_unit[1]
                centres += of_unit[2]
            if leaf_slopes:
                add_rows(slopes, own_leaves, 1.0, own_slopes)
        return Sums(
            loglik if np.isfinite(score).all() else np.nan,
            score[kept],
            (squares - mean_squares)[np.ix_(kept, kept)] if information else None,
            (np.diag(squares) + _INPUT_ROUNDING * centres)[kept] if information else None,
            np.maximum(risk, 0.0),
            slopes[:, kept] if leaf_slopes else None,
            reach,
        )

    def leaf_product(self, beta: Array, effects: Array, vectors: Array, expected: bool = False) -> Array:
        """N' diag(1/d) N vectors."""
        job = jobs.LeafProduct(np.ascontiguousarray(vectors, float))
        return self._by_leaf(self.run(self.point(beta, effects, expected), job), vectors.shape[1])

    def pair_means(self, beta: Array, effects: Array) -> Array:
        """The mean of event / mu - 1 over each leaf's row-time pairs; 0 for a leaf that has none."""
        total, pairs = self._by_leaf(self.run(self.point(beta, effects), jobs.LeafPairs()), 2).T
        return np.where(pairs > 0, total / np.maximum(pairs, 1) - 1, 0.0)

    def _by_leaf(self, results: Iterable[tuple[Unit, Any, Any]], width: int) -> Array:
        out = np.zeros((len(self.leaf_events), width))
        for _, _, (leaves, values) in results:
            add_rows(out, leaves, 1.0, values)
        return out
