"""The sums of cumulative_sums.py, with each group's rows summed first. That file explains the method and the names.

Each costs O(rows + cuts). `work` is scratch space.
"""

import numpy as np

from coxpois.blocks.groups import FIRST_CUT, FIRST_INTERVAL, FIRST_ROW, LAST_INTERVAL, STRATUM
from coxpois.runtime.jit import kernel
from coxpois.runtime.lines import add_lines, fetch_ahead

Array = np.ndarray


@kernel(fast=True)
def risk_set_changes(
    groups: Array, cuts: Array, lo: Array, hi: Array, first: Array, last: Array,
    a: Array, factor: Array, work: Array, out: Array, roundoff_bound: Array,
) -> None:  # fmt: skip
    """Add the three kinds of change to `out`, (times,). `a` is (rows,); `factor` and `work` are (intervals,).

    work[j] is the sum of a over the rows that end in interval j, less those that begin in it. `roundoff_bound`,
    (times,), takes each row at its exit with its group's largest factor and never subtracts it at entry, so its
    running sum bounds all that the running sum of `out` has held.
    """
    for g in range(len(groups) - 1):
        begin, end = groups[g, FIRST_INTERVAL], groups[g, LAST_INTERVAL]
        to_cut = groups[g, FIRST_CUT] - begin
        largest = 0.0
        for j in range(begin, end + 1):
            work[j] = 0.0
            largest = max(largest, factor[j])
        for k in range(groups[g, FIRST_ROW], groups[g + 1, FIRST_ROW]):
            roundoff_bound[hi[k]] += a[k] * largest
            work[last[k]] += a[k]
            work[first[k]] -= a[k]
            out[hi[k]] += a[k] * factor[last[k]]  # going back in time, the row joins the risk set at its exit
            out[lo[k]] -= a[k] * factor[first[k]]  # and is gone from it at its entry
        continuing = 0.0  # the sum of a over the group's rows that are in both interval j and j + 1
        for j in range(end - 1, begin - 1, -1):
            continuing += work[j + 1]
            out[cuts[to_cut + j]] += continuing * (factor[j] - factor[j + 1])


@kernel(fast=True)
def risk_set_vector_changes(
    groups: Array, cuts: Array, lo: Array, hi: Array, first: Array, last: Array,
    stratum_times: Array, a: Array, factor: Array, x: Array, index: Array, work: Array, used: Array, out: Array,
) -> None:  # fmt: skip
    """As `risk_set_changes`, with the vector a[k] * x[index[k]] in place of a[k]. `out` is (times, columns or more).

    `work` is (most intervals in a group, columns). Line 0 sums the rows that are in both interval j and j + 1. Line j -
    begin holds the change to that sum from rows that end or begin in interval j, and `used` marks the few lines that
    have any. Both come as zeros and are left so.
    """
    width = x.shape[1]
    for g in range(len(groups) - 1):
        begin, end = groups[g, FIRST_INTERVAL], groups[g, LAST_INTERVAL]
        to_cut, base = groups[g, FIRST_CUT] - begin, stratum_times[groups[g, STRATUM]]
        for k in range(groups[g, FIRST_ROW], groups[g + 1, FIRST_ROW]):
            i = index[k]
            fetch_ahead(x, i)
            for side in range(2):  # exit, then entry
                h, j, signed = (hi[k], last[k], a[k]) if side == 0 else (lo[k], first[k], -a[k])
                if h > base:  # nothing is summed at the base, where most rows enter
                    add_lines(out, h, 0, x, (i,), (signed * factor[j],))
                if j > begin and first[k] < last[k]:
                    line = 0 if j == end else j - begin
                    used[line] = True
                    add_lines(work, line, 0, x, (i,), (signed,))
        for j in range(end - 1, begin - 1, -1):
            h, scale, line = cuts[to_cut + j], factor[j] - factor[j + 1], j - begin
            add_lines(out, h, 0, work, (0,), (scale,))
            if line > 0 and used[line]:
                used[line] = False
                for m in range(width):
                    work[0, m] += work[line, m]
                    work[line, m] = 0.0
        for m in range(width):
            work[0, m] = 0.0


@kernel(fast=True)
def row_sums(
    groups: Array, cuts: Array, lo: Array, hi: Array, first: Array, last: Array,
    factor: Array, cumulative: Array, work: Array, out: Array,
) -> None:  # fmt: skip
    """Fill `out`, (rows,), with the sum of factor * v over each row's times. `cumulative`, (times,), is V.

    The group's sum from the base up to a time index h in interval j is work[j] + factor[j] * V[h], where work[j]
    corrects for the earlier intervals' different factors. A row's sum is that at hi less that at lo.
    """
    for g in range(len(groups) - 1):
        begin = groups[g, FIRST_INTERVAL]
        to_cut, correction = groups[g, FIRST_CUT] - begin, 0.0
        work[begin] = 0.0
        for j in range(begin, groups[g, LAST_INTERVAL]):
            correction += (factor[j] - factor[j + 1]) * cumulative[cuts[to_cut + j]]
            work[j + 1] = correction
        for k in range(groups[g, FIRST_ROW], groups[g + 1, FIRST_ROW]):
            i, j = first[k], last[k]
            out[k] = (work[j] - work[i]) + (factor[j] * cumulative[hi[k]] - factor[i] * cumulative[lo[k]])


@kernel(fast=True)
def interval_sums(
    groups: Array, cuts: Array, lo: Array, hi: Array, first: Array, last: Array,
    a: Array, cumulative: Array, work: Array, out: Array,
) -> None:  # fmt: skip
    """Add to `out`, (intervals,), the sum of a[k] * v[h] over the rows k and their times h that lie in each interval.

    A row's stretch in an interval gives V at its end less V at its beginning: each is the row's hi or lo, or a cut.
    """
    for g in range(len(groups) - 1):
        begin, end = groups[g, FIRST_INTERVAL], groups[g, LAST_INTERVAL]
        to_cut = groups[g, FIRST_CUT] - begin
        for j in range(begin, end + 1):
            work[j] = 0.0
        for k in range(groups[g, FIRST_ROW], groups[g + 1, FIRST_ROW]):
            work[last[k]] += a[k]
            work[first[k]] -= a[k]
            out[last[k]] += a[k] * cumulative[hi[k]]
            out[first[k]] -= a[k] * cumulative[lo[k]]
        continuing = 0.0
        for j in range(end - 1, begin - 1, -1):
            continuing += work[j + 1]
            crossing = continuing * cumulative[cuts[to_cut + j]]
            out[j] += crossing
            out[j + 1] -= crossing


@kernel(fast=True)
def row_vector_sums(
    groups: Array, cuts: Array, lo: Array, hi: Array, first: Array, last: Array,
    stratum_times: Array, a: Array, factor: Array, cumulative: Array, index: Array, work: Array, out: Array,
) -> None:  # fmt: skip
    """As `row_sums`, for `cumulative` of (times, columns): adds a[k] times row k's sum to out[index[k]].

    `work` is (most intervals in a group, columns), with interval j on line j - begin. Line 0 stays 0.
    """
    width = cumulative.shape[1]
    for g in range(len(groups) - 1):
        begin = groups[g, FIRST_INTERVAL]
        to_cut, base = groups[g, FIRST_CUT] - begin, stratum_times[groups[g, STRATUM]]
        for j in range(begin, groups[g, LAST_INTERVAL]):
            h, scale, line = cuts[to_cut + j], factor[j] - factor[j + 1], j - begin
            for m in range(width):
                work[line + 1, m] = work[line, m] + scale * cumulative[h, m]
        for k in range(groups[g, FIRST_ROW], groups[g + 1, FIRST_ROW]):
            i = index[k]
            for side in range(2):  # exit, then entry
                h, j, signed = (hi[k], last[k], a[k]) if side == 0 else (lo[k], first[k], -a[k])
                if h > base or j > begin:
                    add_lines(out, i, 0, work, (j - begin,), (signed,))
                    add_lines(out, i, 0, cumulative, (h,), (signed * factor[j],))
