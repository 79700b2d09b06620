"""The sums of cumulative_sums.py, taken row by row and interval by interval. That file explains the names.

Where nearly every row is a group by itself, as on the age scale, nothing is saved by summing a group's rows first, and
these plainer walks are faster. They also carry all the time-varying columns at once. Each costs O(rows + pieces), a
piece being one row's follow-up in one interval. V is the running sum of the values by time, `cumulative`.
"""

import numpy as np

from coxpois.blocks.groups import FIRST_CUT, FIRST_INTERVAL, FIRST_ROW
from coxpois.runtime.jit import kernel
from coxpois.runtime.lanes import Span, add, add_within, fetch, no_lanes, take
from coxpois.runtime.lines import PATCH, add_lines

Array = np.ndarray
_at = np.uint32  # an index that cannot be negative spares numba a test at each use
_AHEAD = 12  # cuts: the lines of times lie far apart, so each is fetched this long before its turn
_ROWS_AHEAD = 3


@kernel(fast=True)
def risk_set_changes(
    groups: Array, cuts: Array, lo: Array, hi: Array, first: Array, last: Array,
    a: Array, factor: Array, out: Array, roundoff_bound: Array,
) -> None:  # fmt: skip
    """Add the changes in each risk set's sum to `out`, and each row's largest risk to `roundoff_bound` at its exit."""
    for g in range(len(groups) - 1):
        to_cut = groups[g, FIRST_CUT] - groups[g, FIRST_INTERVAL]
        for k in range(_at(groups[g, FIRST_ROW]), _at(groups[g + 1, FIRST_ROW])):
            own = a[k]
            largest = risk = own * factor[_at(first[k])]
            out[_at(lo[k])] -= risk
            for j in range(first[k], last[k]):
                following = own * factor[_at(j + 1)]
                out[_at(cuts[_at(to_cut + j)])] += risk - following
                risk, largest = following, max(largest, following)
            out[_at(hi[k])] += risk
            roundoff_bound[_at(hi[k])] += largest


@kernel(fast=True)
def risk_set_vector_changes(
    groups: Array, cuts: Array, lo: Array, hi: Array, first: Array, last: Array, a: Array, factor: Array,
    x: Array, index: Array, z: Array, span: Span, column: int, out: Array, roundoff_bound: Array, vectors: Array,
) -> None:  # fmt: skip
    """The same, and one panel of the changes in risk times [x[index[k]], z[j]], into the padded `vectors`."""
    z_column = column - x.shape[1]
    has_z = z.shape[1] > 0 and z_column + PATCH * len(span) > 0
    for g in range(len(groups) - 1):
        to_cut = groups[g, FIRST_CUT] - groups[g, FIRST_INTERVAL]
        for k in range(_at(groups[g, FIRST_ROW]), _at(groups[g + 1, FIRST_ROW])):
            own, fixed, later = a[k], take(x, index[k], column, span), _at(min(int(k) + _ROWS_AHEAD, len(a) - 1))
            fetch(vectors, lo[later], column, span)
            fetch(vectors, hi[later], column, span)
            h, risk, largest, terms, onward = _at(lo[k]), 0.0, 0.0, no_lanes(span), first[later] - first[k]
            for j in range(first[k], last[k] + 1):
                next_risk, covariates = own * factor[_at(j)], fixed
                if has_z:
                    fetch(z, j + onward, z_column, span)
                    covariates = fixed + take(z, j, z_column, span)
                out[h] += risk - next_risk
                add(vectors, h, column, terms - next_risk * covariates)
                risk, largest, terms = next_risk, max(largest, next_risk), next_risk * covariates
                fetch(vectors, cuts[_at(min(to_cut + j + _AHEAD, len(cuts) - 1))], column, span)
                h = _at(cuts[_at(min(to_cut + j, len(cuts) - 1))])
            h = _at(hi[k])
            out[h] += risk
            roundoff_bound[h] += largest
            add(vectors, h, column, terms)


@kernel(fast=True)
def row_and_interval_sums(
    groups: Array, cuts: Array, lo: Array, hi: Array, first: Array, last: Array,
    a: Array, factor: Array, cumulative: Array, by_row: Array, by_interval: Array,
) -> None:  # fmt: skip
    """With v a piece's rise in V: fill `by_row` with the sums of factor * v, and add a * v to `by_interval`."""
    for g in range(len(groups) - 1):
        to_cut = groups[g, FIRST_CUT] - groups[g, FIRST_INTERVAL]
        for k in range(_at(groups[g, FIRST_ROW]), _at(groups[g + 1, FIRST_ROW])):
            own, total, before = a[k], 0.0, cumulative[_at(lo[k])]
            for j in range(first[k], last[k]):
                after = cumulative[_at(cuts[_at(to_cut + j)])]
                total += factor[_at(j)] * (after - before)
                by_interval[_at(j)] += own * (after - before)
                before = after
            rise = cumulative[_at(hi[k])] - before
            by_row[k] = total + factor[_at(last[k])] * rise
            by_interval[_at(last[k])] += own * rise


@kernel(fast=True)
def row_exposures(
    groups: Array, cuts: Array, lo: Array, hi: Array, first: Array, last: Array,
    a: Array, factor: Array, cumulative: Array, z: Array, index: Array, span: Span, column: int, out: Array,
) -> None:  # fmt: skip
    """Add one panel of a * factor * v * z[j] to the last columns of out[index[k]], for each piece of row k."""
    to_column = out.shape[1] - z.shape[1] + column
    for g in range(len(groups) - 1):
        to_cut = groups[g, FIRST_CUT] - groups[g, FIRST_INTERVAL]
        for k in range(_at(groups[g, FIRST_ROW]), _at(groups[g + 1, FIRST_ROW])):
            total, before = no_lanes(span), cumulative[_at(lo[k])]
            onward = first[_at(min(int(k) + _ROWS_AHEAD, len(a) - 1))] - first[k]
            for j in range(first[k], last[k]):
                fetch(z, j + onward, column, span)
                after = cumulative[_at(cuts[_at(to_cut + j)])]
                total += factor[_at(j)] * (after - before) * take(z, j, column, span)
                before = after
            total += factor[_at(last[k])] * (cumulative[_at(hi[k])] - before) * take(z, last[k], column, span)
            add_within(out, index[k], to_column, a[k] * total)


@kernel(fast=True)
def interval_vector_sums(
    groups: Array, cuts: Array, lo: Array, hi: Array, first: Array, last: Array,
    a: Array, cumulative: Array, x: Array, out: Array,
) -> None:  # fmt: skip
    """Add a * v * x[k] to out[j], for each piece of row k in interval j."""
    for g in range(len(groups) - 1):
        to_cut = groups[g, FIRST_CUT] - groups[g, FIRST_INTERVAL]
        for k in range(_at(groups[g, FIRST_ROW]), _at(groups[g + 1, FIRST_ROW])):
            own, before = a[k], cumulative[_at(lo[k])]
            for j in range(first[k], last[k]):
                after = cumulative[_at(cuts[_at(to_cut + j)])]
                add_lines(out, j, 0, x, (k,), (own * (after - before),))
                before = after
            add_lines(out, last[k], 0, x, (k,), (own * (cumulative[_at(hi[k])] - before),))


@kernel(fast=True)
def row_vector_sums(
    groups: Array, cuts: Array, lo: Array, hi: Array, first: Array, last: Array,
    a: Array, factor: Array, cumulative: Array, index: Array, span: Span, column: int, out: Array,
) -> None:  # fmt: skip
    """Add one panel of a * factor * v to out[index[k]], for each piece of row k. `cumulative` is (times, columns)."""
    for g in range(len(groups) - 1):
        to_cut = groups[g, FIRST_CUT] - groups[g, FIRST_INTERVAL]
        for k in range(_at(groups[g, FIRST_ROW]), _at(groups[g + 1, FIRST_ROW])):
            later = _at(min(int(k) + _ROWS_AHEAD, len(a) - 1))
            fetch(cumulative, lo[later], column, span)
            fetch(cumulative, hi[later], column, span)
            total, before = no_lanes(span), take(cumulative, lo[k], column, span)
            for j in range(first[k], last[k]):
                fetch(cumulative, cuts[_at(min(to_cut + j + _AHEAD, len(cuts) - 1))], column, span)
                after = take(cumulative, cuts[_at(to_cut + j)], column, span)
                total += factor[_at(j)] * (after - before)
                before = after
            total += factor[_at(last[k])] * (take(cumulative, hi[k], column, span) - before)
            add_within(out, index[k], column, a[k] * total)


@kernel(fast=True)
def row_exposure_squares(
    groups: Array, cuts: Array, lo: Array, hi: Array, first: Array, last: Array,
    a: Array, factor: Array, cumulative: Array, cumulative_means: Array, z: Array, index: Array, out: Array,
) -> None:  # fmt: skip
    """Add a * factor * z[j] * (z[j] * v - 2 * w) to out[index[k]], where w is a piece's rise in `cumulative_means`."""
    for g in range(len(groups) - 1):
        to_cut = groups[g, FIRST_CUT] - groups[g, FIRST_INTERVAL]
        for k in range(_at(groups[g, FIRST_ROW]), _at(groups[g + 1, FIRST_ROW])):
            line, begin = _at(index[k]), _at(lo[k])
            for j in range(first[k], last[k] + 1):
                end = _at(hi[k]) if j == last[k] else _at(cuts[_at(to_cut + j)])
                risk, rise = a[k] * factor[_at(j)], cumulative[end] - cumulative[begin]
                for m in range(out.shape[1]):
                    own, mean_rise = z[_at(j), m], cumulative_means[end, m] - cumulative_means[begin, m]
                    out[line, m] += risk * own * (own * rise - 2 * mean_rise)
                begin = end
