"""What a sweep can be asked for. A job runs wherever the blocks are, and returns sums."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from coxpois.design.block import Block
from coxpois.risk.dense import Array
from coxpois.risk.hazards import Hazards, Totals, hazards
from coxpois.risk.rows import Expected, Point, Rows, tally


class Job:
    """`per_block` runs on every block, and `per_unit` once for each set of whole strata, beside its first block."""

    means = False  # whether the hazards must carry the risk sets' means

    def totals(self, rows: Rows) -> Totals:
        return rows.totals(self.means)

    def per_block(self, expected: Expected) -> Any:
        return None

    def per_unit(self, block: Block, hazards: Hazards) -> Any:
        return None


@dataclass
class Evaluate(Job):
    information: bool
    leaf_slopes: bool

    def __post_init__(self) -> None:
        self.means = self.information or self.leaf_slopes

    def per_block(self, expected: Expected) -> Any:
        block, weight = expected.block, expected.rows.weight
        return (
            *expected.derivatives(self.information),
            block.leaves,
            expected.by_leaf(),
            expected.deviations(block.leaf, len(block.leaves), weight) if self.leaf_slopes else None,
            expected.rows.reach,
        )

    def per_unit(self, block: Block, hazards: Hazards) -> Any:
        if not self.information:
            return hazards.loglik, None, None
        centres = np.add.reduceat(hazards.deaths, block.stratum_slots[:-1]) @ block.centre[:, :-1] ** 2
        return hazards.loglik, hazards.mean_squares(), centres


@dataclass
class LeafProduct(Job):
    """N' diag(1/d) N V is the drift of a covariate that equals V in each leaf."""

    vectors: Array

    def totals(self, rows: Rows) -> Totals:
        return rows.totals(True, self.vectors)

    def per_block(self, expected: Expected) -> Any:
        block = expected.block
        out = np.zeros((len(block.leaves), self.vectors.shape[1]))
        return block.leaves, expected.add_drift(out, block.leaf, expected.rows.weight)


class LeafPairs(Job):
    """By leaf: the sum of event / mu, and the number of row-time pairs."""

    def per_block(self, expected: Expected) -> Any:
        block, rows, size = expected.block, expected.rows, len(expected.block.leaves)
        mu = expected.risk[block.events] * rows.factor[rows.event_intervals] * expected.hazards.hazard[rows.event_slots]
        pairs = rows.sums.own_times(block.live.astype(float), np.isfinite(block.times).astype(float))
        return block.leaves, np.c_[tally(block.leaf[block.events], 1 / mu, size), tally(block.leaf, pairs, size)]


# The three tasks that are mapped over blocks. Overflow shows as a log-likelihood that is not finite.


@np.errstate(all="ignore")
def whole_unit(block: Block, shared: tuple[Point, Job], _: None) -> tuple[Any, Any]:
    """Both halves of a sweep at once, for a block that holds all the rows of its strata."""
    point, job = shared
    totals = job.totals(rows := Rows(block, point))
    if exact := totals.lossy():
        totals = job.totals(rows := Rows(block, point, exact))
    found = hazards(totals, exact)
    return job.per_unit(block, found), job.per_block(Expected(rows, found))


@np.errstate(all="ignore")
def first_half(block: Block, shared: tuple[Point, Job], exact: bool) -> Totals:
    point, job = shared
    return job.totals(Rows(block, point, exact))


@np.errstate(all="ignore")
def second_half(block: Block, shared: tuple[Point, Job], task: tuple[Hazards, bool]) -> tuple[Any, Any]:
    (point, job), (found, leads) = shared, task
    per_unit = job.per_unit(block, found) if leads else None
    return per_unit, job.per_block(Expected(Rows(block, point, found.exact), found))
