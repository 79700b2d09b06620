"""The join of the primary's rows to the secondary tables, without making a row for each row and interval.

A *profile* is a distinct combination of all that decides the time-varying covariates: the secondary tables' keys, and
any primary variable that interacts with them. Each profile has one series, which all of its rows share.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from coxpois.cohort.columns import CARRIED, LINE, ORIGIN, START, STOP, line_column
from coxpois.cohort.exposure import join_kernels
from coxpois.cohort.exposure.intervals import Exposure, Intervals
from coxpois.cohort.plan import CohortPlan
from coxpois.runtime.arrays import read_only
from coxpois.runtime.factorize import bounds, factorize, lookup
from coxpois.runtime.threads import cached, in_shares, side_by_side

_LOCATING_COST = 10  # of a row, in values


@dataclass(frozen=True)
class Chunk:
    """Cleaned rows, and for each secondary table that is partitioned, the intervals that they need."""

    rows: pl.DataFrame
    partitioned: dict[int, pl.DataFrame] = field(default_factory=dict)


@dataclass(frozen=True)
class _Sources:
    """Where the merged intervals' values are. They are gathered when asked for, as a fit wants only those it meets."""

    plan: CohortPlan
    frames: list[tuple[pl.DataFrame, np.ndarray]]  # each with its row for every interval, which is negative in a gap

    def gather(self, intervals: np.ndarray | slice) -> pl.DataFrame:
        columns: list[pl.Series] = []
        for frame, rows in self.frames:
            positions = pl.Series(rows[intervals]).cast(pl.get_index_type(), strict=False)  # a gap gives a blank
            columns.extend(frame[positions])
        read = pl.DataFrame(columns)
        return read.hstack([variable.values(read) for variable in self.plan.computed])

    @cached
    def whole(self) -> pl.DataFrame:
        return self.gather(slice(None))


@dataclass(frozen=True)
class Linked:
    """A chunk's rows, and the merged series of their profiles, end to end."""

    # (rows,)
    profile: np.ndarray
    start: np.ndarray  # entry and exit, on the series' clock
    stop: np.ndarray
    first: np.ndarray  # the intervals that hold entry and exit
    last: np.ndarray

    calendar: bool  # whether the origin has yet to be taken off the series' times
    bounds: np.ndarray  # (profiles + 1,) where each profile's intervals begin

    # (intervals,)
    begins: np.ndarray
    ends: np.ndarray
    sources: _Sources
    gaps: list[np.ndarray]  # for each table, where it has no value
    excluded: np.ndarray  # by --where
    carried: np.ndarray  # by --gaps carry

    @property
    def values(self) -> pl.DataFrame:
        """By interval: the variables, and each table's `line_column`."""
        return self.sources.whole

    @cached
    def live(self) -> np.ndarray:
        """(intervals,) true where the time counts as at risk."""
        return ~np.logical_or.reduce([self.excluded, *self.gaps])

    def keeping(self, rows: np.ndarray) -> "Linked":
        """The same series, for only the rows where this mask is true."""
        return replace(
            self, **{name: getattr(self, name)[rows] for name in ("profile", "start", "stop", "first", "last")}
        )

    def pieces_in(self, intervals: np.ndarray) -> np.ndarray:
        """How many of the intervals in this mask, (intervals,), each row meets: (rows,)."""
        if intervals.all():
            return self.last - self.first + 1
        before = bounds(intervals)
        return before[self.last + 1] - before[self.first]

    def time_in(self, intervals: np.ndarray) -> np.ndarray:
        """The time that each row spends in the intervals in this mask, (intervals,): (rows,)."""
        if intervals.all():
            return self.stop - self.start
        before = np.append(0.0, np.cumsum((self.ends - self.begins) * intervals))
        early, late = self.start - self.begins[self.first], self.ends[self.last] - self.stop
        time = before[self.last + 1] - before[self.first] - early * intervals[self.first] - late * intervals[self.last]
        return np.maximum(time, 0.0)

    @cached
    def profile_rows(self) -> np.ndarray:
        """(profiles,) how many rows each has."""
        return np.bincount(self.profile, minlength=len(self.bounds) - 1)

    @cached
    def used_values(self) -> pl.DataFrame:
        """`values` of the intervals that have `uses`."""
        return self.values if self.uses.all() else self.sources.gather(np.flatnonzero(self.uses))

    @cached
    def uses(self) -> np.ndarray:
        """(intervals,) the number of rows that meet each live interval; 0 for the others."""
        return self._covering(None) * self.live

    def person_time(self, weight: np.ndarray | None) -> np.ndarray:
        """(intervals,) the time that rows spend in each live interval, weighted by `weight`, (rows,)."""
        scale, size = 1.0 if weight is None else weight, len(self.ends)
        early, late, whole = side_by_side(
            lambda: np.bincount(self.first, scale * (self.start - self.begins[self.first]), size),
            lambda: np.bincount(self.last, scale * (self.ends[self.last] - self.stop), size),
            lambda: (self.uses if weight is None else self._covering(weight)) * (self.ends - self.begins),
        )
        return np.maximum(whole - early - late, 0.0) * (self.uses > 0)

    def _covering(self, weight: np.ndarray | None) -> np.ndarray:
        """(intervals,) the summed weight of the rows that meet each, by a running sum of entries less exits."""
        size = len(self.ends) + 1
        return np.cumsum(np.bincount(self.first, weight, size) - np.bincount(self.last + 1, weight, size))[:-1]


def profile_columns(plan: CohortPlan, exposures: Sequence[Exposure]) -> list[str]:
    """The primary's columns whose combinations are the profiles; the origin too, if the clocks differ."""
    mixed_clocks = len({exposure.roles.origin is None for exposure in exposures}) > 1
    movers = [exposure.mover for exposure in exposures if exposure.follows_movers]
    return list(
        dict.fromkeys([*plan.keys, *plan.interacts_with_exposure, *movers, *([ORIGIN] if mixed_clocks else [])])
    )


def link(plan: CohortPlan, exposures: Sequence[Exposure], chunk: Chunk) -> Linked:
    """Join a chunk to the secondary tables. Time that a table does not cover becomes an interval with null values."""
    rows, tolerance = chunk.rows, exposures[0].tolerance
    profile, profiles = factorize(rows, profile_columns(plan, exposures))
    start, stop = rows[START].to_numpy(), rows[STOP].to_numpy()
    # Without an origin column of its own, a secondary table is on the calendar, whatever the analysis time is.
    calendar = all(exposure.roles.origin is None for exposure in exposures)
    if not calendar:
        start, stop = start - rows[ORIGIN].to_numpy(), stop - rows[ORIGIN].to_numpy()
    start, stop = read_only(start), read_only(stop)
    follow_up = np.tile([np.inf, -np.inf], (profiles.height, 1))
    join_kernels.follow_up_by_profile(profile, start, stop, follow_up)

    # Merge the tables into one series for each profile, and find each row's intervals in it.
    tables = [exposure.intervals(chunk.partitioned.get(t)) for t, exposure in enumerate(exposures)]
    shifts = np.zeros((profiles.height, len(tables)))
    for t, exposure in enumerate(exposures):
        if not calendar and exposure.roles.origin is None:
            shifts[:, t] = profiles[ORIGIN].to_numpy()
    # The join itself: each profile's key is looked up in each table.
    keys = [lookup(exposure.link_keys(profiles), table.keys) for exposure, table in zip(exposures, tables, strict=True)]
    series_bounds, ends, sources = _merged(tables, keys, follow_up, shifts, tolerance)
    begins = np.roll(ends, 1)
    begins[series_bounds[:-1]] = follow_up[:, 0]
    first, last = np.empty(rows.height, np.int64), np.empty(rows.height, np.int64)

    def locate(at: slice) -> None:
        join_kernels.locate_rows(profile[at], start[at], stop[at], series_bounds, ends, tolerance, first[at], last[at])

    in_shares(locate, rows.height, _LOCATING_COST)

    # Note where each merged interval's values are: in its profile, and in the tables' rows that cover it.
    frames, gaps, carried = [], [], np.zeros(len(ends), bool)
    if plan.interacts_with_exposure:
        owners = np.repeat(np.arange(profiles.height), np.diff(series_bounds))
        frames.append((profiles[plan.interacts_with_exposure], owners))
    for t, (exposure, table, source) in enumerate(zip(exposures, tables, sources, strict=True)):
        variables = [table.frame[name] for name in exposure.secondary.variables]
        frames.append((pl.DataFrame([*variables, table.frame[LINE].alias(line_column(t))]), source))
        blanks = [_marked(variable.is_null(), source) for variable in variables if variable.has_nulls()]
        gaps.append(np.logical_or.reduce([source < 0, *blanks]))
        if exposure.carry:
            carried |= _marked(table.frame[CARRIED], source)
    values = _Sources(plan, frames)
    excluded = _excluded_by_where(values, np.logical_or.reduce(gaps))
    gaps = [gap & ~excluded for gap in gaps]
    return Linked(
        profile, start, stop, first, last, calendar, series_bounds, begins, ends, values, gaps, excluded, carried
    )


def _marked(marks: pl.Series, source: np.ndarray) -> np.ndarray:
    """(intervals,) whether the table's row that covers each is marked; false in a gap."""
    return np.append(marks.fill_null(False).to_numpy(), False)[np.maximum(source, -1)]


def _merged(
    tables: Sequence[Intervals], keys: Sequence[np.ndarray], follow_up: np.ndarray, shifts: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge the tables' series, as `join_kernels.merge` describes. keys[t] is each profile's key in table t, or -1.

    Returns the profiles' bounds (profiles + 1,), the intervals' ends (intervals,), and the row of each table that
    covers each interval (tables, intervals), which is negative in a gap.
    """
    offsets = bounds(np.array([table.frame.height for table in tables]))
    ranges = np.empty((len(follow_up), len(tables), 2), np.int64)
    for t, (table, key) in enumerate(zip(tables, keys, strict=True)):
        ranges[:, t] = offsets[t] + np.c_[table.bounds[key], table.bounds[key + 1]] * (key >= 0)[:, None]
    starts, stops = (read_only(pl.concat([table.frame[name] for table in tables]).to_numpy()) for name in (START, STOP))
    sizes = np.zeros(len(follow_up), np.int64)

    def merge(at: slice) -> None:
        given = follow_up[at], ranges[at], shifts[at], starts, stops, tolerance
        join_kernels.merge(*given, sizes[at], series[at.start], ends, sources)

    for _ in ("count", "fill"):
        series = bounds(sizes)
        ends, sources = np.empty(series[-1]), np.empty((len(tables), series[-1]), np.int64)
        in_shares(merge, len(sizes), 2 * len(starts) // max(len(sizes), 1))
    sources -= offsets[:-1, None]
    return series, ends, sources


def _excluded_by_where(values: _Sources, gaps: np.ndarray) -> np.ndarray:
    """(intervals,) true where --where leaves the time out.

    A condition that cannot be judged because a table has no value there leaves the interval a gap, for --gaps to
    decide.
    """
    excluded = np.zeros(len(gaps), bool)
    for condition in values.plan.time_conditions:
        holds = condition.holds(values.whole)
        excluded |= ~holds.fill_null(True).to_numpy() | (holds.is_null().to_numpy() & ~gaps)
    return excluded
