"""The risk-set kernel: sums over risk sets, and over each row's time at risk, without forming row-by-time pairs.

Row k is at risk at the time indices h with lo[k] < h <= hi[k] (blocks/block.py defines these and the arrays' shapes).
Its risk there is a[k] * factor[j]. a[k] is exp(x'beta + offset) times the row's weight and random effect; factor[j]
is exp(z'beta) of the exposure interval j that holds h. A *cut* is the last time index in an interval, and a *group* is
rows that share a stratum, an exposure series and an origin.

**Over a risk set.** We want S[h], the sum of the risks of those at risk at h. Walk back from the last event time. S
changes in only three ways, so write the changes in an array by time index, and take its running sum backwards:

    at hi[k], row k joins                    + a[k] * factor[last[k]]
    at lo[k], it is gone                     - a[k] * factor[first[k]]
    at a cut, interval j + 1 gives way to j  + (factor[j] - factor[j + 1]) * (sum of a over the rows in both)

The rows of a group share their cuts, so the third is paid once for each group and interval, not for each row.

**Over a row's times.** We want the sum of factor[j] * v[h] over lo[k] < h <= hi[k]; with v the hazard, a[k] times that
is the row's expected events. Take the running sum V of v forwards. With one interval the answer is factor * (V[hi] -
V[lo]), and each cut between adds (factor[j] - factor[j + 1]) * V[cut], again summed once for the group.

Both cost O(rows + times + cuts). Both subtract, and so can lose a small sum beside a huge risk that has come and gone.
`RiskSetSums.lossy` in hazards.py detects that, and tree_sums.py then does the same sums by addition alone.

The kernels are in group_kernels.py, and in piece_kernels.py for blocks whose groups are too small to pay. In both, the
cut that ends interval j of the group in hand is cuts[to_cut + j].
"""

import numpy as np

from coxpois.blocks.block import Block
from coxpois.blocks.groups import FIRST_INTERVAL, LAST_INTERVAL
from coxpois.risk import group_kernels, piece_kernels
from coxpois.runtime.arrays import read_only
from coxpois.runtime.jit import kernel
from coxpois.runtime.lines import add_lines
from coxpois.runtime.threads import cached

Array = np.ndarray


@kernel(fast=True)
def _accumulate(values: Array, stratum_times: Array, backwards: bool) -> None:
    """Running sums in place down `values`, (times, columns), restarted in each stratum. A base index becomes 0."""
    step = -1 if backwards else 1
    for stratum in range(len(stratum_times) - 1):
        base, end = stratum_times[stratum], stratum_times[stratum + 1]
        for m in range(values.shape[1]):
            values[base, m] = 0.0
        for i in range(2, end - base):
            h = end - i if backwards else base + i
            add_lines(values, h, 0, values, (h - step,), (1.0,))


class RunningSums:
    """The sums of one block. Throughout, `a` is (rows,) and `factor` is (intervals,); `values` go by time index."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self.layout = (block.groups, block.cuts(), block.lo, block.hi, block.first, block.last)

    @cached
    def _crossings(self) -> int:
        """How often a row passes from one interval to the next."""
        return int((self.block.last - self.block.first).sum())

    def _by_piece(self, walks: int = 1) -> bool:
        """Whether one walk over the pieces costs less than so many over the groups, by their measured steps."""
        rows, groups, cuts = len(self.block.lo), len(self.block.origin), len(self.layout[1])
        return cuts > 0 and rows + self._crossings < walks * (rows + cuts + 4 * groups)

    def _accumulated(self, values: Array, backwards: bool) -> Array:
        _accumulate(values.reshape(len(values), -1), self.block.stratum_times, backwards)
        return values

    def running(self, values: Array, overwrite: bool = False) -> Array:
        """Values by time index, in the form in which a row's times are summed: their running sum."""
        return self._accumulated(values if overwrite else values.copy(), False)

    def _work(self, width: int) -> Array:
        groups = self.block.groups
        return np.zeros((int((groups[:, LAST_INTERVAL] - groups[:, FIRST_INTERVAL]).max()) + 1, width))

    def risk_sets(self, a: Array, factor: Array) -> tuple[Array, Array]:
        """The sum of a * factor over each risk set, and a bound on all that the running sum has held; both (times,)."""
        out, roundoff_bound = np.zeros(len(self.block.times)), np.zeros(len(self.block.times))
        if self._by_piece():
            piece_kernels.risk_set_changes(*self.layout, a, factor, out, roundoff_bound)
        else:
            group_kernels.risk_set_changes(*self.layout, a, factor, np.empty(len(factor)), out, roundoff_bound)
        return self._accumulated(out, True), self._accumulated(roundoff_bound, True)

    def risk_set_vectors(self, a: Array, factor: Array, x: Array, index: Array, z: Array) -> Array:
        """(times, x columns + z columns) the sum of a * factor * [x[index], z] over each risk set; z is by interval."""
        x, index, z, width = read_only(x), read_only(index), read_only(z), x.shape[1]
        if self._by_piece(1 + z.shape[1] // (1 + width // 8)):
            out = np.zeros((len(self.block.times), width + z.shape[1]))
            piece_kernels.risk_set_vector_changes(*self.layout, a, factor, x, index, z, out)
            return self._accumulated(out, True)
        out = self._fixed_vectors(a, factor, x, index, z.shape[1])
        for m, column in enumerate(z.T, width):
            out[:, m] = self.risk_sets(a, factor * column)[0]
        return out

    def _fixed_vectors(self, a: Array, factor: Array, x: Array, index: Array, spare: int) -> Array:
        """`risk_set_vectors` for x alone, followed by `spare` columns of 0."""
        out, work = np.zeros((len(self.block.times), x.shape[1] + spare)), self._work(x.shape[1])
        stratum_times, used = self.block.stratum_times, np.zeros(len(work), bool)
        group_kernels.risk_set_vector_changes(*self.layout, stratum_times, a, factor, x, index, work, used, out)
        return self._accumulated(out, True)

    def row_sums(self, factor: Array, values: Array) -> Array:
        """(rows,) the sum of factor * values over each row's times at risk."""
        out = np.empty(len(self.block.lo))
        group_kernels.row_sums(*self.layout, factor, self.running(values), np.empty(len(factor)), out)
        return out

    def interval_sums(self, a: Array, values: Array) -> Array:
        """(intervals,) the sum of a * values over the rows and times that lie in each."""
        out = np.zeros(len(self.block.ends))
        group_kernels.interval_sums(*self.layout, a, self.running(values), np.empty(len(out)), out)
        return out

    def row_and_interval_sums(self, a: Array, factor: Array, values: Array) -> tuple[Array, Array | None]:
        """`row_sums`, and `interval_sums` too if the same walk gives them."""
        if not self._by_piece():
            return self.row_sums(factor, values), None
        by_row, by_interval = np.empty(len(a)), np.zeros(len(factor))
        piece_kernels.row_and_interval_sums(*self.layout, a, factor, self.running(values), by_row, by_interval)
        return by_row, by_interval

    def interval_vector_sums(self, a: Array, values: Array, x: Array) -> Array:
        """(intervals, columns) `interval_sums` of a times each column of x, which is (rows, columns)."""
        out = np.zeros((len(self.block.ends), x.shape[1]))
        if self._by_piece(x.shape[1]):
            piece_kernels.interval_vector_sums(*self.layout, a, self.running(values), x, out)
            return out
        for m, column in enumerate(x.T):
            out[:, m] = self.interval_sums(a * column, values)
        return out

    def add_row_exposures(self, a: Array, factor: Array, values: Array, index: Array, out: Array) -> None:
        """Add a[k] * the sum of factor * values * z over row k's times to the last columns of out[index[k]]."""
        z, start = self.block.z, out.shape[1] - self.block.z.shape[1]
        if self._by_piece(z.shape[1]):
            piece_kernels.row_exposures(*self.layout, a, factor, self.running(values), z, read_only(index), start, out)
            return
        for m, column in enumerate(z.T, start):
            out[:, m] += np.bincount(index, a * self.row_sums(factor * column, values), len(out))

    def add_row_vector_sums(self, a: Array, factor: Array, cumulative: Array, index: Array, out: Array) -> None:
        """out[index[k]] += a[k] * the sum of factor * values over row k's times. `cumulative` is running(values)."""
        index = read_only(index)
        if self._by_piece():
            piece_kernels.row_vector_sums(*self.layout, a, factor, cumulative, index, out)
        else:
            work = self._work(cumulative.shape[1])
            group_kernels.row_vector_sums(
                *self.layout, self.block.stratum_times, a, factor, cumulative, index, work, out
            )
