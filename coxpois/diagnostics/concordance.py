"""Harrell's concordance: how often the one who fails has a higher risk than another who is at risk then.

Follow-up is cut into *pieces* of constant risk. Pieces and events are met in order of risk, while a Fenwick tree
over the event times holds the events passed so far. Counts add over any split of the pieces and of the events, so both
come in batches that fit the budget.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from coxpois.blocks.block import Block, StratumGroup
from coxpois.blocks.groups import FIRST_CUT, FIRST_INTERVAL, FIRST_ROW
from coxpois.inference.fitted_model import FittedModel
from coxpois.messages import note, progress
from coxpois.risk.block_terms import Parameters
from coxpois.risk.matrix_kernels import Array
from coxpois.runtime.arrays import read_only
from coxpois.runtime.jit import kernel
from coxpois.runtime.partitions import pack
from coxpois.tables.base import rebatch

_PIECE_BYTES = 120  # for the three copies of a piece: cut, gathered and sorted
_BATCH = 1 << 17  # pieces in a batch: few enough to sort within the processor's cache


@kernel
def _cut(
    begin: int, end: int, shift: Array, cuts: Array, lo: Array, hi: Array, first: Array, last: Array,
    live: Array, out: Array,
) -> int:  # fmt: skip
    """Cut rows begin to end into pieces, one for each exposure interval in which the row is at risk, and count them.

    `out` (4 by pieces) gets each one's row, interval, and range (left, right] of time indices. Row k's
    interval j ends at cuts[shift[k] + j]. The other arrays are the block's.
    """
    count = 0
    for k in range(begin, end):
        for j in range(first[k], last[k] + 1):
            left = lo[k] if j == first[k] else cuts[shift[k] + j - 1]
            right = hi[k] if j == last[k] else cuts[shift[k] + j]
            if live[j] and left < right:
                out[0, count], out[1, count], out[2, count], out[3, count] = k, j, left, right
                count += 1
    return count


@kernel
def _count_pairs(tree: Array, lo: Array, hi: Array, weight: Array, begin: int, end: int) -> float:
    """The weighted number of pairs of pieces begin to end with the tree's events in their ranges (lo, hi]."""
    total = 0.0
    for k in range(begin, end):
        left, right, events = lo[k], hi[k], 0.0
        while right > left:
            events += tree[right]
            right &= right - 1
        while left > right:
            events -= tree[left]
            left &= left - 1
        total += weight[k] * events
    return total


@kernel
def _add_event(tree: Array, time_index: int, weight: float) -> None:
    """Add an event's weight to the Fenwick tree, which has an entry for each event time."""
    while time_index < len(tree):
        tree[time_index] += weight
        time_index += time_index & -time_index


@kernel
def _compare_sorted(
    event_risk: Array,
    time_index: Array,
    event_weight: Array,
    risk: Array,
    lo: Array,
    hi: Array,
    weight: Array,
    tree: Array,
) -> tuple[float, float, float]:
    """Weighted pairs in which the event has the higher, the lower and the same risk as the piece.

    Three arrays go by event and four by piece, each set in rising order of risk. `tree` is zeros, by event time.
    """
    lower, tied, event, begin = 0.0, 0.0, 0, 0
    while begin < len(risk):
        end = begin + 1
        while end < len(risk) and risk[end] == risk[begin]:
            end += 1
        while event < len(time_index) and event_risk[event] < risk[begin]:
            _add_event(tree, time_index[event], event_weight[event])
            event += 1
        below, passed = _count_pairs(tree, lo, hi, weight, begin, end), event
        while event < len(time_index) and event_risk[event] == risk[begin]:
            _add_event(tree, time_index[event], event_weight[event])
            event += 1
        if event > passed:
            tied += _count_pairs(tree, lo, hi, weight, begin, end) - below
        lower, begin = lower + below, end
    for rest in range(event, len(time_index)):
        _add_event(tree, time_index[rest], event_weight[rest])
    return max(_count_pairs(tree, lo, hi, weight, 0, len(risk)) - lower - tied, 0.0), lower, tied


def _linear_predictor(x: Array, beta: Array) -> Array:
    """x @ beta, for rows by p. Unlike BLAS, this rounds equal rows alike wherever they lie, so that they tie."""
    total = np.zeros(len(x))
    for column, coefficient in zip(x.T, beta, strict=True):
        total += coefficient * column
    return total


@dataclass(frozen=True)
class _BlockRisks:
    """A block's follow-up and log risks, without its covariates."""

    follow_up: tuple[Array, ...]  # the arguments of _cut, from `shift` to `live`
    by_row: Array  # a piece's log risk is its row's part plus its interval's
    by_interval: Array
    weight: Array  # by row
    events: pl.DataFrame  # each one's log risk, time index and weight

    def pieces(self, most: int) -> Iterator[pl.DataFrame]:
        """Each piece's log risk, range of event times and weight, in frames of about `most` pieces."""
        first, last = self.follow_up[4:6]
        sizes = last.astype(np.int64) - first + 1
        for rows in pack(sizes, most):
            out = np.empty((4, sizes[rows.start : rows.stop].sum()), np.int32)
            row, interval, lo, hi = out[:, : _cut(rows.start, rows.stop, *self.follow_up, out)]
            risk = self.by_row[row] + self.by_interval[interval]
            yield pl.DataFrame({"risk": risk, "lo": lo, "hi": hi, "weight": self.weight[row]})


def _block_risks(block: Block, point: Parameters, _: None = None) -> _BlockRisks:
    width, groups, events = block.x.shape[1], block.groups, block.events
    by_row = _linear_predictor(block.x, point.beta[:width]) + block.offset
    if point.effects is not None:
        by_row += np.log(point.effects)[block.leaves][block.leaf]
    by_interval = _linear_predictor(block.z, point.beta[width:])
    risk = by_row[events] + by_interval[block.last[events]]
    failing = pl.DataFrame({"risk": risk, "time_index": block.hi[events], "weight": block.weight[events]})
    hi = block.hi.copy()
    hi[events] -= 1  # two who fail together are not compared
    shift = np.repeat(groups[:-1, FIRST_CUT] - groups[:-1, FIRST_INTERVAL], np.diff(groups[:, FIRST_ROW]))
    follow_up = (shift, block.cuts(), block.lo, hi, block.first, block.last, block.live)
    return _BlockRisks(
        tuple(read_only(array.copy()) for array in follow_up), by_row, by_interval, block.weight.copy(), failing
    )


def _by_risk(frame: pl.DataFrame) -> list[Array]:
    """The frame's columns, in rising order of risk."""
    order = np.argsort(frame["risk"].to_numpy())
    return [column.to_numpy()[order] for column in frame]


def _compare(events: list[Array], event_times: int, pieces: pl.DataFrame) -> Array:
    """The concordant, discordant and tied pairs of these events, sorted by risk, with these pieces."""
    return np.array(_compare_sorted(*events, *_by_risk(pieces), np.zeros(event_times)))


def _batch_size(events: int, most: int) -> int:
    """How many pieces to take at once. Each batch passes over all the events, so it should be no smaller than they."""
    return min(max(events, _BATCH), most)


def _in_one_block(block: Block, shared: tuple[Parameters, int], _: None) -> Array:
    """The concordant, discordant and tied pairs of a block that holds whole strata."""
    point, most = shared
    risks = _block_risks(block, point)
    compare = partial(_compare, _by_risk(risks.events), len(block.times))
    return sum(map(compare, risks.pieces(_batch_size(len(block.events), most))), np.zeros(3))


def _across_blocks(model: FittedModel, strata: StratumGroup, point: Parameters, most: int) -> Array:
    """The same three counts for a stratum of several blocks, by a pass over them for each batch of its events."""

    def blocks() -> Iterator[_BlockRisks]:
        return model.sweep.blocks.map(_block_risks, point, [(block, None) for block in strata.blocks])

    total = np.zeros(3)
    for done, events in enumerate(rebatch((block.events for block in blocks()), 4 * most)):
        if done == 1:
            note("A stratum's events exceed --memory, so its concordance takes several passes.")
        size = _batch_size(events.height, most)
        pieces = rebatch((piece for block in blocks() for piece in block.pieces(size)), size)
        total += sum(model.data.block_cache.pool.map(partial(_compare, _by_risk(events), strata.time_count), pieces))
    return total


def concordance(model: FittedModel) -> pl.DataFrame:
    """Pairs are within strata and carry the product of their weights. A tie in risk counts half."""
    sweep, pool = model.sweep, model.data.block_cache.pool
    point = sweep.point(model.beta, model.effects)
    most = max(256, model.data.budget.share(0.4) // (_PIECE_BYTES * (pool.threads + 6)))
    whole = [(strata.blocks[0], None) for strata in sweep.stratum_groups if len(strata.blocks) == 1]
    spanning = [strata for strata in sweep.stratum_groups if len(strata.blocks) > 1]
    with pool:
        total = sum(sweep.blocks.map(_in_one_block, (point, most), whole), np.zeros(3))
        for done, strata in enumerate(spanning):
            total += _across_blocks(model, strata, point, most)
            progress("Concordance", done + 1, len(spanning))
    concordant, discordant, tied = total.tolist()
    share = (concordant + tied / 2) / total.sum() if total.any() else None
    row = {"concordance": share, "concordant": concordant, "discordant": discordant, "tied": tied}
    return pl.DataFrame([row], dict.fromkeys(row, pl.Float64))
