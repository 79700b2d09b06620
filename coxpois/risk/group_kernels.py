"""The sums of cumulative_sums.py, with each group's rows summed first. That file explains the method and the names.

Each costs O(rows + cuts). `work` is scratch space.
"""

from typing import Any

import numpy as np

from coxpois.blocks.groups import FIRST_CUT, FIRST_INTERVAL, FIRST_ROW, LAST_INTERVAL, STRATUM
from coxpois.runtime.jit import kernel
from coxpois.runtime.lanes import Span, add, add_within, fetch, get, no_lanes, put, take

Array = np.ndarray
_at: Any = np.uint32  # an index that cannot be negative spares numba a test at each use
_ROWS_AHEAD = 16


@kernel(fast=True)
def risk_set_changes(
    groups: Array, cuts: Array, lo: Array, hi: Array, first: Array, last: Array, stratum_times: Array,
    a: Array, factor: Array, work: Array, out: Array, roundoff_bound: Array,
) -> None:  # fmt: skip
    """Add the three kinds of change to `out`, (times,). `a` is (rows,); `factor` and `work` are (intervals,).

    work[j] is the sum of a over the rows that end in interval j, less those that begin in it. It comes as zeros and is
    left so. `roundoff_bound`, (times,), takes each row at its exit with its group's largest factor and never subtracts
    it at entry, so its running sum bounds all that the running sum of `out` has held.
    """
    for g in range(len(groups) - 1):
        begin, end = groups[g, FIRST_INTERVAL], groups[g, LAST_INTERVAL]
        to_cut, base = groups[g, FIRST_CUT] - begin, stratum_times[groups[g, STRATUM]]
        largest = _largest(factor, begin, end)
        for k in range(_at(groups[g, FIRST_ROW]), _at(groups[g + 1, FIRST_ROW])):
            own, i, j, h = a[k], _at(first[k]), _at(last[k]), _at(hi[k])
            roundoff_bound[h] += own * largest
            out[h] += own * factor[j]  # going back in time, the row joins the risk set at its exit
            if lo[k] > base:  # and is gone from it at its entry. Nothing is summed at the base, where most rows enter
                out[_at(lo[k])] -= own * factor[i]
            if end > begin:
                work[j] += own if i < j else 0.0
            if begin < i < j:
                work[i] -= own
        continuing = 0.0  # the sum of a over the group's rows that are in both interval j and j + 1
        for j in range(end - 1, begin - 1, -1):
            continuing += work[_at(j + 1)]
            work[_at(j + 1)] = 0.0
            out[_at(cuts[_at(to_cut + j)])] += continuing * (factor[_at(j)] - factor[_at(j + 1)])


@kernel
def _largest(factor: Array, begin: int, end: int) -> float:
    largest = 0.0
    for j in range(_at(begin), _at(end + 1)):
        largest = max(largest, factor[j])
    return largest


@kernel(fast=True)
def risk_set_vector_changes(
    groups: Array, cuts: Array, lo: Array, hi: Array, first: Array, last: Array, stratum_times: Array,
    a: Array, factor: Array, x: Array, index: Array, z: Array, span: Span, column: int, z_span: Span, z_column: int,
    work: Array, vector_work: Array, out: Array, roundoff_bound: Array, vectors: Array,
) -> None:  # fmt: skip
    """The same, and one panel of the changes in risk times [x[index[k]], z[j]], into the padded `vectors`.

    The panel's lanes of x begin at `column`, and those of z at `z_column`, which is negative if it has none.
    `vector_work` is to a * x what `work` is to a. It is padded too, and has interval j on line j - begin.
    """
    in_z = z_column - x.shape[1]
    for g in range(len(groups) - 1):
        begin, end = groups[g, FIRST_INTERVAL], groups[g, LAST_INTERVAL]
        to_cut, base = groups[g, FIRST_CUT] - begin, stratum_times[groups[g, STRATUM]]
        largest = _largest(factor, begin, end)
        for k in range(_at(groups[g, FIRST_ROW]), _at(groups[g + 1, FIRST_ROW])):
            fetch(x, index[_at(min(int(k) + _ROWS_AHEAD, len(a) - 1))], column, span)
            own, i, j, h, fixed = a[k], _at(first[k]), _at(last[k]), _at(hi[k]), take(x, index[k], column, span)
            roundoff_bound[h] += own * largest
            out[h] += own * factor[j]
            add(vectors, h, column, own * factor[j] * fixed)
            if i < j:
                work[j] += own
                add(vector_work, j - begin, 0, own * fixed)
            if begin < i < j:
                work[i] -= own
                add(vector_work, i - begin, 0, -own * fixed)
            if lo[k] > base:
                out[_at(lo[k])] -= own * factor[i]
                add(vectors, lo[k], column, -own * factor[i] * fixed)
            if z_column >= 0:
                add(vectors, h, z_column, own * factor[j] * take(z, j, in_z, z_span))
                if lo[k] > base:
                    add(vectors, lo[k], z_column, -own * factor[i] * take(z, i, in_z, z_span))
        continuing, continuing_x = 0.0, no_lanes(span)
        later = factor[_at(end)] * take(z, end, in_z, z_span)
        for j in range(end - 1, begin - 1, -1):
            continuing += work[_at(j + 1)]
            continuing_x += get(vector_work, j + 1 - begin, 0, span)
            work[_at(j + 1)] = 0.0
            put(vector_work, j + 1 - begin, 0, no_lanes(span))
            h, change = _at(cuts[_at(to_cut + j)]), factor[_at(j)] - factor[_at(j + 1)]
            out[h] += continuing * change
            add(vectors, h, column, change * continuing_x)
            if z_column >= 0:
                earlier = factor[_at(j)] * take(z, j, in_z, z_span)
                add(vectors, h, z_column, continuing * (earlier - later))
                later = earlier


@kernel(fast=True)
def row_and_interval_sums(
    groups: Array, cuts: Array, lo: Array, hi: Array, first: Array, last: Array,
    a: Array, factor: Array, cumulative: Array, work: Array, by_row: Array, by_interval: Array,
) -> None:  # fmt: skip
    """Fill `by_row` with the sum of factor * v over each row's times. `cumulative`, (times,), is V.

    The group's sum from the base up to a time index h in interval j is work[j, 0] + factor[j] * V[h], where the first
    term corrects for the earlier intervals' different factors. A row's sum is that at hi less that at lo.

    `by_interval`, unless it is empty, gains the sum of a[k] * v[h] over the rows k and their times h in each interval.
    A row's stretch in an interval gives V at its end less V at its beginning: each is the row's hi or lo, or a cut.
    """
    for g in range(len(groups) - 1):
        begin, end = groups[g, FIRST_INTERVAL], groups[g, LAST_INTERVAL]
        to_cut, correction = groups[g, FIRST_CUT] - begin, 0.0
        work[_at(begin), 0] = 0.0
        for j in range(begin, end):
            correction += (factor[_at(j)] - factor[_at(j + 1)]) * cumulative[_at(cuts[_at(to_cut + j)])]
            work[_at(j + 1), 0], work[_at(j + 1), 1] = correction, 0.0
        for k in range(_at(groups[g, FIRST_ROW]), _at(groups[g + 1, FIRST_ROW])):
            i, j, before, after = _at(first[k]), _at(last[k]), cumulative[_at(lo[k])], cumulative[_at(hi[k])]
            by_row[k] = (work[j, 0] - work[i, 0]) + (factor[j] * after - factor[i] * before)
            if len(by_interval):
                work[j, 1] += a[k]
                by_interval[j] += a[k] * after
                if i > begin or before != 0:
                    work[i, 1] -= a[k]
                    by_interval[i] -= a[k] * before
        continuing = later = 0.0
        for j in range(end - 1, begin - 1 if len(by_interval) else end, -1):
            continuing += work[_at(j + 1), 1]
            crossing = continuing * cumulative[_at(cuts[_at(to_cut + j)])]
            by_interval[_at(j + 1)] += later - crossing
            later = crossing
        if len(by_interval):
            by_interval[_at(begin)] += later


@kernel(fast=True)
def row_exposures(
    groups: Array, cuts: Array, lo: Array, hi: Array, first: Array, last: Array, a: Array, factor: Array,
    cumulative: Array, z: Array, index: Array, column: int, work: Array, out: Array,
) -> None:  # fmt: skip
    """Add a[k] times row k's sum of factor * v * z[:, column] to its place among the last columns of out[index[k]]."""
    m, to_column = _at(column), _at(out.shape[1] - z.shape[1] + column)
    for g in range(len(groups) - 1):
        begin = groups[g, FIRST_INTERVAL]
        to_cut, correction, earlier = groups[g, FIRST_CUT] - begin, 0.0, factor[_at(begin)] * z[_at(begin), m]
        work[_at(begin), 0], work[_at(begin), 1] = 0.0, earlier
        for j in range(begin, groups[g, LAST_INTERVAL]):
            later = factor[_at(j + 1)] * z[_at(j + 1), m]
            correction += (earlier - later) * cumulative[_at(cuts[_at(to_cut + j)])]
            work[_at(j + 1), 0], work[_at(j + 1), 1], earlier = correction, later, later
        for k in range(_at(groups[g, FIRST_ROW]), _at(groups[g + 1, FIRST_ROW])):
            i, j = _at(first[k]), _at(last[k])
            ends = work[j, 1] * cumulative[_at(hi[k])] - work[i, 1] * cumulative[_at(lo[k])]
            out[_at(index[k]), to_column] += a[k] * ((work[j, 0] - work[i, 0]) + ends)


@kernel(fast=True)
def row_vector_sums(
    groups: Array, cuts: Array, lo: Array, hi: Array, first: Array, last: Array, stratum_times: Array,
    a: Array, factor: Array, cumulative: Array, index: Array, span: Span, column: int, work: Array, out: Array,
) -> None:  # fmt: skip
    """Add one panel of a[k] times row k's sum of factor * v to out[index[k]], where `cumulative` is (times, columns).

    The corrections are in the padded `work`, with interval j on line j - begin. Line 0 stays 0.
    """
    for g in range(len(groups) - 1):
        begin, correction = groups[g, FIRST_INTERVAL], no_lanes(span)
        to_cut, base = groups[g, FIRST_CUT] - begin, stratum_times[groups[g, STRATUM]]
        for j in range(begin, groups[g, LAST_INTERVAL]):
            correction += (factor[_at(j)] - factor[_at(j + 1)]) * take(cumulative, cuts[_at(to_cut + j)], column, span)
            put(work, j + 1 - begin, 0, correction)
        for k in range(_at(groups[g, FIRST_ROW]), _at(groups[g + 1, FIRST_ROW])):
            i, j = _at(first[k]), _at(last[k])
            total = get(work, j - begin, 0, span) + factor[j] * take(cumulative, hi[k], column, span)
            if lo[k] > base or i > begin:
                total = total - (get(work, i - begin, 0, span) + factor[i] * take(cumulative, lo[k], column, span))
            add_within(out, index[k], column, a[k] * total)
