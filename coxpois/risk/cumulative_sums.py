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
from coxpois.runtime.lanes import WIDEST, Span, narrowed, padded_zeros, panels
from coxpois.runtime.lines import PATCH, add_lines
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


@kernel
def _accumulate_one(values: Array, stratum_times: Array, backwards: bool) -> None:
    """The same for (times,), with the sum held in a register."""
    for stratum in range(len(stratum_times) - 1):
        base, end = stratum_times[stratum], stratum_times[stratum + 1]
        values[base] = total = 0.0
        for i in range(1, end - base):
            h = np.uint64(end - i if backwards else base + i)
            values[h] = total = total + values[h]


@kernel(fast=True)
def _accumulate_padded(changes: Array, stratum_times: Array, total: Array, out: Array) -> None:
    """`_accumulate` backwards, without the padding. `out` may be the end of the memory of `changes`.

    `total` is one padded line.
    """
    for stratum in range(len(stratum_times) - 2, -1, -1):
        base = stratum_times[stratum]
        total[:] = 0.0
        for h in range(stratum_times[stratum + 1] - 1, base, -1):
            add_lines(total, 0, 0, changes, (h,), (1.0,))
            for m in range(out.shape[1]):
                out[h, m] = total[0, m]
        out[base] = 0.0


def _x_and_z(span: Span, column: int, x_width: int, width: int) -> tuple[Span, int, Span, int]:
    """A panel's lanes of x, and its lanes of z, whose column is -1 if it has none."""
    z_span, z_column = narrowed(span, column, range(x_width, width))
    has_z = x_width < min(width, column + PATCH * len(span))
    return *narrowed(span, column, range(x_width)), z_span, z_column if has_z else -1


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
        (_accumulate_one if values.ndim == 1 else _accumulate)(values, self.block.stratum_times, backwards)
        return values

    def running(self, values: Array, overwrite: bool = False) -> Array:
        """Values by time index, in the form in which a row's times are summed: their running sum."""
        return self._accumulated(values if overwrite else values.copy(), False)

    def _vector_work(self, width: int) -> Array:
        """A line of one panel for each interval of the longest group."""
        groups = self.block.groups
        longest = int((groups[:, LAST_INTERVAL] - groups[:, FIRST_INTERVAL]).max()) + 1
        return padded_zeros(longest, min(width, WIDEST))

    def risk_sets(self, a: Array, factor: Array) -> tuple[Array, Array]:
        """The sum of a * factor over each risk set, and a bound on all that the running sum has held; both (times,)."""
        out, bound = np.zeros((2, len(self.block.times)))
        if self._by_piece():
            piece_kernels.risk_set_changes(*self.layout, a, factor, out, bound)
        else:
            work = np.zeros(len(factor))
            group_kernels.risk_set_changes(*self.layout, self.block.stratum_times, a, factor, work, out, bound)
        return self._accumulated(out, True), self._accumulated(bound, True)

    def risk_set_vectors(self, a: Array, factor: Array, x: Array, index: Array, z: Array) -> tuple[Array, Array, Array]:
        """`risk_sets`, and the sums of a * factor * [x[index], z], (times, x columns + z columns); z is by interval."""
        times, width, stratum_times = len(self.block.times), x.shape[1] + z.shape[1], self.block.stratum_times
        if not width:
            return *self.risk_sets(a, factor), np.zeros((times, 0))
        terms, changes = (a, factor, read_only(x), read_only(index), read_only(z)), padded_zeros(times, width)
        for panel in panels(width):
            out, bound = np.zeros((2, times))  # every panel's walk gives these
            if self._by_piece():
                piece_kernels.risk_set_vector_changes(*self.layout, *terms, *panel, out, bound, changes)
            else:
                work, parts = (np.zeros(len(factor)), self._vector_work(width)), _x_and_z(*panel, x.shape[1], width)
                group_kernels.risk_set_vector_changes(
                    *self.layout, stratum_times, *terms, *parts, *work, out, bound, changes
                )
        return self._accumulated(out, True), self._accumulated(bound, True), self._unpadded_sums(changes, width)

    def _unpadded_sums(self, changes: Array, width: int) -> Array:
        """The running sums of padded changes, backwards. They keep that memory unless much of it is padding."""
        times, lanes = changes.shape
        if width == lanes:
            return self._accumulated(changes, True)
        memory = changes.reshape(-1)[-times * width :] if lanes <= 1.2 * width else np.empty(times * width)
        _accumulate_padded(changes, self.block.stratum_times, padded_zeros(1, width), memory.reshape(times, width))
        return memory.reshape(times, width)

    def row_sums(self, factor: Array, values: Array) -> Array:
        """(rows,) the sum of factor * values over each row's times at risk."""
        return self._row_and_interval_sums(np.empty(0), factor, values, 0)[0]

    def row_and_interval_sums(self, a: Array, factor: Array, values: Array) -> tuple[Array, Array]:
        """`row_sums`, and (intervals,) the sum of a * values over the rows and times that lie in each."""
        if not self._by_piece():
            return self._row_and_interval_sums(a, factor, values, len(factor))
        by_row, by_interval = np.empty(len(a)), np.zeros(len(factor))
        piece_kernels.row_and_interval_sums(*self.layout, a, factor, self.running(values), by_row, by_interval)
        return by_row, by_interval

    def _row_and_interval_sums(self, a: Array, factor: Array, values: Array, intervals: int) -> tuple[Array, Array]:
        results, work = (np.empty(len(self.block.lo)), np.zeros(intervals)), np.zeros((len(factor), 2))
        group_kernels.row_and_interval_sums(*self.layout, a, factor, self.running(values), work, *results)
        return results

    def interval_vector_sums(self, a: Array, values: Array, x: Array) -> Array:
        """(intervals, columns) the sums by interval of a times each column of x, which is (rows, columns)."""
        out = np.zeros((len(self.block.ends), x.shape[1]))
        if self._by_piece(x.shape[1]):
            piece_kernels.interval_vector_sums(*self.layout, a, self.running(values), x, out)
            return out
        for m, column in enumerate(x.T):
            out[:, m] = self.row_and_interval_sums(a * column, np.ones(len(out)), values)[1]
        return out

    def add_row_exposures(self, a: Array, factor: Array, values: Array, index: Array, out: Array) -> None:
        """Add a[k] * the sum of factor * values * z over row k's times to the last columns of out[index[k]]."""
        z = self.block.z
        terms = *self.layout, a, factor, self.running(values), z, read_only(index)
        if self._by_piece(z.shape[1]):
            for panel in panels(z.shape[1]):
                piece_kernels.row_exposures(*terms, *panel, out)
        else:
            for column in range(z.shape[1]):
                group_kernels.row_exposures(*terms, column, np.empty((len(z), 2)), out)

    def add_row_exposure_squares(
        self, a: Array, factor: Array, values: Array, means: Array, directions: Array, index: Array, out: Array
    ) -> None:
        """out[index[k]] += a[k] * the sum of factor * values * d * (d - 2 * mean) over row k's times.

        d is z along each of `directions` (z columns by any). `means` is running(values * mean), as wide as `out`.
        """
        z = self.block.z
        if z.shape[1] and self._by_piece(z.shape[1]):
            terms = a, factor, self.running(values), means, z @ directions, read_only(index)
            piece_kernels.row_exposure_squares(*self.layout, *terms, out)
            return
        for column, along in zip(z.T, directions, strict=True):
            with_z = np.zeros((len(out), len(directions)))
            self.add_row_vector_sums(a, factor * column, means * (-2 * along), index, out)
            self.add_row_exposures(a, factor * column, values, index, with_z)
            out += with_z @ (directions * along)

    def add_row_vector_sums(self, a: Array, factor: Array, cumulative: Array, index: Array, out: Array) -> None:
        """out[index[k]] += a[k] * the sum of factor * values over row k's times. `cumulative` is running(values)."""
        terms, width = (a, factor, cumulative, read_only(index)), cumulative.shape[1]
        for panel in panels(width):
            if self._by_piece():
                piece_kernels.row_vector_sums(*self.layout, *terms, *panel, out)
            else:
                work = self._vector_work(width)
                group_kernels.row_vector_sums(*self.layout, self.block.stratum_times, *terms, *panel, work, out)
