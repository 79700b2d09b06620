"""Kernels that merge the secondary tables' intervals into one series for each profile, and find the rows in it."""

import numpy as np

from coxpois.runtime.jit import kernel
from coxpois.runtime.lines import fetch_line

Array = np.ndarray


@kernel
def _first_after(values: Array, low: int, high: int, bound: float) -> int:
    """The first position in [low, high) whose value exceeds the bound, else high."""
    size = high - low
    while size > 1:  # by arithmetic, as a branch here would be mispredicted half the time
        half = size >> 1
        low += half * (values[low + half - 1] <= bound)
        size -= half
    return low + (size == 1 and values[low] <= bound)


@kernel
def follow_up_by_profile(profile: Array, start: Array, stop: Array, out: Array) -> None:
    """Widen `out`, (profiles, 2), to each profile's earliest start and latest stop. The others are (rows,)."""
    for k in range(len(profile)):
        out[profile[k], 0] = min(out[profile[k], 0], start[k])
        out[profile[k], 1] = max(out[profile[k], 1], stop[k])


@kernel
def merge(
    follow_up: Array, ranges: Array, shifts: Array, starts: Array, stops: Array, tolerance: float,
    sizes: Array, begin: int, ends: Array, sources: Array,
) -> None:  # fmt: skip
    """Cut each profile's `follow_up`, (profiles, 2), wherever any table's value changes, leaving no time out.

    `starts` and `stops` hold all the tables' intervals, end to end. Profile i has those in ranges[i, t] = [begin, end)
    from table t, whose clock is shifts[i, t] ahead of the series'.

    Fills `sizes`, (profiles,), with their counts of intervals. Unless `ends` is empty, it also fills `ends` and
    `sources`, (tables, intervals), from interval `begin` on: the latter with the row that covers each, or -1.
    """
    tables, j = ranges.shape[1], begin
    at = np.empty(tables, np.int64)
    for i in range(len(follow_up)):
        now = follow_up[i, 0]
        for t in range(tables):
            at[t] = _first_after(stops, ranges[i, t, 0], ranges[i, t, 1], now + shifts[i, t])
        while True:
            end = follow_up[i, 1]
            for t in range(tables):
                shift, source = shifts[i, t], -1
                while at[t] < ranges[i, t, 1] and stops[at[t]] - shift <= now + tolerance:
                    at[t] += 1
                if at[t] < ranges[i, t, 1]:
                    source = at[t] if starts[at[t]] - shift <= now + tolerance else -1
                    end = min(end, (stops[source] if source >= 0 else starts[at[t]]) - shift)
                if len(ends):
                    sources[t, j] = source
            if len(ends):
                ends[j] = end
            j, now = j + 1, end
            if now >= follow_up[i, 1] - tolerance:
                break
        sizes[i], begin = j - begin, j


@kernel
def locate_rows(
    profile: Array, start: Array, stop: Array, bounds: Array, ends: Array, tolerance: float, first: Array, last: Array
) -> None:
    """Fill `first` and `last`, (rows,), with the intervals of each row's series that hold its start and its stop."""
    for k in range(len(profile)):
        later = profile[min(k + 8, len(profile) - 1)]  # rows come in no order of place
        for j in (bounds[later], (bounds[later] + bounds[later + 1]) >> 1, bounds[later + 1] - 1):
            fetch_line(ends, j)
        low, high = bounds[profile[k]], bounds[profile[k] + 1] - 1
        last[k] = _first_after(ends, low, high, stop[k] - tolerance)
        entry = start[k] + tolerance  # most often in the series' first interval
        first[k] = low if ends[low] > entry else _first_after(ends, low, last[k], entry)
