"""What a sweep can be asked for. A job runs wherever the blocks are, and returns sums."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from coxpois.blocks.block import Block
from coxpois.risk.block_terms import FittedRows, Parameters, RowRisks, tally
from coxpois.risk.hazards import Hazards, RiskSetSums, hazards
from coxpois.risk.matrix_kernels import Array


class Job:
    """A statistic over risk sets. A sweep calls `totals`, makes the hazards, and then calls the other two.

    `per_block` runs on every block, and `per_stratum_group` once for each `StratumGroup`, with its first block.
    """

    means = False  # whether the hazards must carry the risk sets' means

    def totals(self, rows: RowRisks) -> RiskSetSums:
        return rows.totals(self.means)

    def per_block(self, expected: FittedRows) -> Any:
        return None

    def per_stratum_group(self, block: Block, hazards: Hazards) -> Any:
        return None


class BlockTerms(NamedTuple):
    """One block's part of the sweep's `Sums`."""

    score: Array
    squares: Array | None  # X' diag(e) X
    leaves: Array  # the cohort's numbers for the rows of the next two
    leaf_risk: Array
    leaf_slopes: Array | None
    max_abs_eta: float


class StrataTerms(NamedTuple):
    """One stratum group's part of the sweep's `Sums`."""

    loglik: float
    mean_squares: Array | None = None
    centre_squares: Array | None = None  # (columns,) the deaths times their strata's squared centres


@dataclass
class Evaluate(Job):
    """The terms that `Sweep.evaluate` adds up."""

    information: bool
    leaf_slopes: bool

    def __post_init__(self) -> None:
        self.means = self.information or self.leaf_slopes

    def per_block(self, expected: FittedRows) -> BlockTerms:
        block, weight = expected.block, expected.rows.weight
        return BlockTerms(
            *expected.derivatives(self.information),
            block.leaves,
            expected.by_leaf(),
            expected.deviations(block.leaf, len(block.leaves), weight) if self.leaf_slopes else None,
            expected.rows.max_abs_eta,
        )

    def per_stratum_group(self, block: Block, hazards: Hazards) -> StrataTerms:
        if not self.information:
            return StrataTerms(hazards.loglik)
        centres = np.add.reduceat(hazards.deaths, block.stratum_times[:-1]) @ block.centre[:, :-1] ** 2
        return StrataTerms(hazards.loglik, hazards.mean_squares(), centres)


@dataclass
class LeafProduct(Job):
    """`Sweep.leaf_product`. Take `vectors`, (leaves, columns), as covariates that are constant in each leaf.

    The product is then each leaf's sum of expected events times the risk sets' means of those covariates.
    """

    vectors: Array

    def totals(self, rows: RowRisks) -> RiskSetSums:
        return rows.totals(True, self.vectors)

    def per_block(self, expected: FittedRows) -> Any:
        block = expected.block
        out = np.zeros((len(block.leaves), self.vectors.shape[1]))
        return block.leaves, expected.add_hazard_times_mean(out, block.leaf, expected.rows.weight)


@dataclass
class ScoresNetOfEffects(Job):
    """A base for jobs on score residuals, whose risk-set means are those of x - b in place of x.

    b (leaves by the blocks' columns) is how far each leaf's log effect falls as each coefficient rises. It is None
    without random effects.
    """

    effect_response: Array | None
    means = True

    def totals(self, rows: RowRisks) -> RiskSetSums:
        totals = rows.totals(self.means)
        if self.effect_response is not None and totals.sums is not None:
            absorbed = rows.totals(True, self.effect_response)
            totals.sums -= absorbed.sums
            if totals.tied_sums is not None:
                totals.tied_sums -= absorbed.tied_sums
        return totals


class LeafPairs(Job):
    """By leaf: the sum of event / mu, where mu is a row's expected events at one time, and the row-time pairs."""

    def per_block(self, expected: FittedRows) -> Any:
        block, rows, size = expected.block, expected.rows, len(expected.block.leaves)
        mu = (
            expected.risk[block.events]
            * rows.factor[rows.event_intervals]
            * expected.hazards.hazard[rows.event_time_index]
        )
        pairs = rows.sums.row_sums(block.live.astype(float), np.isfinite(block.times).astype(float))
        return block.leaves, np.c_[tally(block.leaf[block.events], 1 / mu, size), tally(block.leaf, pairs, size)]


# The three tasks that are mapped over blocks. Overflow shows as a log-likelihood that is not finite.


@np.errstate(all="ignore")
def whole_strata(block: Block, shared: tuple[Parameters, Job], _: None) -> tuple[Any, Any]:
    """Both rounds of a sweep at once, for a block that holds all the rows of its strata."""
    point, job = shared
    totals = job.totals(rows := RowRisks(block, point))
    if exact := totals.lossy():
        totals = job.totals(rows := RowRisks(block, point, exact))
    strata_hazards = hazards(totals, exact)
    return job.per_stratum_group(block, strata_hazards), job.per_block(FittedRows(rows, strata_hazards))


@np.errstate(all="ignore")
def partial_risk_sets(block: Block, shared: tuple[Parameters, Job], exact: bool) -> RiskSetSums:
    """The first round for a stratum that spans blocks: this block's part of its sums over risk sets."""
    point, job = shared
    return job.totals(RowRisks(block, point, exact))


@np.errstate(all="ignore")
def apply_hazards(block: Block, shared: tuple[Parameters, Job], task: tuple[Hazards, bool]) -> tuple[Any, Any]:
    """The second round: the job's results under the whole stratum's hazards."""
    (point, job), (strata_hazards, is_first) = shared, task
    per_block = job.per_block(FittedRows(RowRisks(block, point, strata_hazards.exact), strata_hazards))
    return job.per_stratum_group(block, strata_hazards) if is_first else None, per_block  # last, so idle threads help
