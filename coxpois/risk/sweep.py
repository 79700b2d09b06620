"""The sweep: one pass of a job over all the blocks. Results are added in a fixed order, whatever the threads.

A block that holds whole strata does its work in one task. Strata that span blocks take two rounds: the blocks'
sums over risk sets are added up and turned into hazards, and the hazards are then sent back to the blocks.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import islice
from typing import Any, Protocol

import numpy as np

from coxpois.blocks.block import StratumGroup
from coxpois.risk import jobs
from coxpois.risk.block_terms import Parameters
from coxpois.risk.hazards import Hazards, RiskSetSums, hazards
from coxpois.risk.matrix_kernels import Array, add_rows

# Values of size c come with errors of 1e-15 c. This share of c^2 makes those count as rounding in `Sums.squares`.
_INPUT_ROUNDING = 1e-19


class BlockSource(Protocol):
    """Wherever the blocks are: in memory, on disk, or on a cluster's workers."""

    def map(self, function: Callable[..., Any], shared: Any, tasks: Sequence[tuple[int, Any]]) -> Iterator[Any]:
        """function(block, shared, argument) for each (block number, argument), in that order."""


@dataclass(frozen=True)
class Sums:
    """What the solver needs at one point, for p coefficients. e is the rows' expected events."""

    loglik: float  # the partial log-likelihood; not finite where the point overflows
    score: Array  # (p,) q = X'(event - e)
    information: Array | None  # (p, p) Khat = X' diag(e) X - sum of deaths * mean * mean', with the effects held still
    squares: Array | None  # (p,) the diagonal of X' diag(e) X, which is the scale of Khat's rounding errors
    leaf_risk: Array  # (leaves,) Q: each leaf's expected events at an effect of 1
    leaf_slopes: Array | None  # (leaves, p) J: each leaf's sum of expected events * (covariates - the risk sets' means)
    max_abs_eta: float  # the largest |x'beta|, with x centred

    def penalised(self, penalty: Array, beta: Array) -> "Sums":
        loglik, score = self.loglik - float(penalty @ beta**2) / 2, self.score - penalty * beta
        information = None if self.information is None else self.information + np.diag(penalty)
        return replace(self, loglik=loglik, score=score, information=information)


@dataclass(frozen=True)
class Sweep:
    blocks: BlockSource
    stratum_groups: Sequence[StratumGroup]
    width: int  # columns in the blocks
    columns: Array  # where each coefficient's column is among them
    leaf_events: Array  # (leaves,) weighted events
    efron: bool
    batch_times: int  # how many time indices of strata that span several blocks may be in memory at once
    resample: tuple[Array, Array] | None = None  # as in `Parameters`
    penalty: Array | None = None  # by coefficient: `evaluate` takes penalty * beta^2 / 2 off the log-likelihood
    counts_tie: bool = False  # as in `Parameters`

    def keeping(self, terms: Array) -> "Sweep":
        """The sweep of a model with only these coefficients."""
        return replace(self, columns=self.columns[terms], penalty=None if self.penalty is None else self.penalty[terms])

    def point(self, beta: Array, effects: Array | None = None, expected: bool = False) -> Parameters:
        """The parameters for a job, from `beta` (coefficients,) and `effects` (leaves,). Other columns get 0."""
        full = np.zeros(self.width)
        full[self.columns] = beta
        return Parameters(full, self.efron, effects, expected and effects is not None, self.resample, self.counts_tie)

    def run(self, point: Parameters, job: jobs.Job) -> Iterator[tuple[StratumGroup, Any, Any]]:
        """For each block: its strata, the job's result for them (None after their first block), and for the block."""
        shared = (point, job)
        whole = [strata for strata in self.stratum_groups if len(strata.blocks) == 1]
        results = self.blocks.map(jobs.whole_strata, shared, [(strata.blocks[0], None) for strata in whole])
        for strata, (of_strata, of_block) in zip(whole, results, strict=True):
            yield strata, of_strata, of_block
        for batch in self._batches():
            by_strata = self._hazards(batch, shared)
            tasks = [
                (block, (by_strata[strata], block == strata.blocks[0])) for strata in batch for block in strata.blocks
            ]
            owners = [strata for strata in batch for _ in strata.blocks]
            results = self.blocks.map(jobs.apply_hazards, shared, tasks)
            for strata, (of_strata, of_block) in zip(owners, results, strict=True):
                yield strata, of_strata, of_block

    def _batches(self) -> Iterator[list[StratumGroup]]:
        """The strata that span blocks, as many at a time as `batch_times` allows."""
        batch: list[StratumGroup] = []
        for strata in (strata for strata in self.stratum_groups if len(strata.blocks) > 1):
            if batch and sum(other.time_count for other in batch) + strata.time_count > self.batch_times:
                yield batch
                batch = []
            batch.append(strata)
        if batch:
            yield batch

    @np.errstate(all="ignore")
    def _hazards(
        self, stratum_groups: list[StratumGroup], shared: Any, exact: bool = False
    ) -> dict[StratumGroup, Hazards]:
        """The first round. Strata whose running sums were lossy are done again with `exact`."""
        parts = self.blocks.map(
            jobs.partial_risk_sets, shared, [(block, exact) for strata in stratum_groups for block in strata.blocks]
        )
        totals = {strata: reduce(RiskSetSums.add, islice(parts, len(strata.blocks))) for strata in stratum_groups}
        lossy = [strata for strata in stratum_groups if not exact and totals[strata].lossy()]
        by_strata = {strata: hazards(totals[strata], exact) for strata in stratum_groups if strata not in lossy}
        return by_strata | self._hazards(lossy, shared, True) if lossy else by_strata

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
        """The sums at `beta` (coefficients,) and `effects` (leaves,). `expected` asks for the expected information."""
        leaves, width, kept = len(self.leaf_events), self.width, self.columns
        loglik = max_abs_eta = 0.0
        score, centres, risk = np.zeros(width), np.zeros(width), np.zeros(leaves)
        squares, mean_squares = np.zeros((width, width)), np.zeros((width, width))
        slopes = np.zeros((leaves if leaf_slopes else 0, width))
        job = jobs.Evaluate(information, leaf_slopes)
        for _, of_strata, of_block in self.run(self.point(beta, effects, expected), job):
            max_abs_eta = max(max_abs_eta, of_block.max_abs_eta)
            score += of_block.score
            risk[of_block.leaves] += of_block.leaf_risk
            if information:
                squares += of_block.squares
            if of_strata is not None:
                loglik += of_strata.loglik
                if information:
                    mean_squares += of_strata.mean_squares
                    centres += of_strata.centre_squares
            if leaf_slopes:
                add_rows(slopes, of_block.leaves, 1.0, of_block.leaf_slopes)
        sums = Sums(
            loglik if np.isfinite(score).all() else np.nan,
            score[kept],
            (squares - mean_squares)[np.ix_(kept, kept)] if information else None,
            (np.diag(squares) + _INPUT_ROUNDING * centres)[kept] if information else None,
            np.maximum(risk, 0.0),
            slopes[:, kept] if leaf_slopes else None,
            max_abs_eta,
        )
        return sums if self.penalty is None else sums.penalised(self.penalty, beta)

    def leaf_product(self, beta: Array, effects: Array, vectors: Array, expected: bool = False) -> Array:
        """N' diag(1 / deaths) N vectors, both (leaves, columns). N[h, r] is leaf r's expected events at time h."""
        job = jobs.LeafProduct(np.ascontiguousarray(vectors, float))
        return self._by_leaf(self.run(self.point(beta, effects, expected), job), vectors.shape[1])

    def pair_means(self, beta: Array, effects: Array) -> Array:
        """(leaves,) the mean of event / expected - 1 over each leaf's row-time pairs; 0 for a leaf that has none."""
        total, pairs = self._by_leaf(self.run(self.point(beta, effects), jobs.LeafPairs()), 2).T
        return np.where(pairs > 0, total / np.maximum(pairs, 1) - 1, 0.0)

    def _by_leaf(self, results: Iterable[tuple[StratumGroup, Any, Any]], width: int) -> Array:
        out = np.zeros((len(self.leaf_events), width))
        for _, _, (leaves, values) in results:
            add_rows(out, leaves, 1.0, values)
        return out
