"""Exposure windows: --window and --lag, for places and for people who move between them.

A series has the key columns, START and STOP (sorted by keys and start, without overlaps) and value columns.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from coxpois.cohort.columns import ARRIVES, CARRIED, FIRST, ID, MOVER, PERSON, PLACE, POSITION, ROW, START, STAY, STOP
from coxpois.cohort.exposure.window_kernels import Stays, Steps, overlapping, running_sums, window_means
from coxpois.errors import InputError
from coxpois.messages import count
from coxpois.runtime.units import DAYS_PER_YEAR
from coxpois.tables.names import Names, fold
from coxpois.tables.values import to_labels, to_numbers

# Days in the unit, and the `slack` of `Window`: the most days by which calendar years or months fall short of that.
_UNITS = {"year": (DAYS_PER_YEAR, 1.0), "month": (DAYS_PER_YEAR / 12, 3.0), "week": (7.0, 0.0), "day": (1.0, 0.0)}
_SPELLINGS = {spelt: unit for unit in _UNITS for spelt in (unit[0], unit, unit + "s")}
_LENGTH = re.compile(r"((?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]{1,2})?)\s*([a-z]*)")


@dataclass(frozen=True)
class Window:
    """The time that ends `lag` before an interval does. With no `length`, it is as long as the interval.

    Its first `slack` may lack history: 3y is 1,095.75 days, and three calendar years must be enough for it.
    """

    length: float | None
    lag: float = 0.0
    slack: float = 0.0


def parse_windows(window: Mapping[str, str], lag: Mapping[str, str], dates: bool) -> dict[str, Window]:
    """Each column's window, in the unit of the times (days for dates), under its name as first typed."""
    lengths, lags = _lengths("--window", window, dates), _lengths("--lag", lag, dates)
    windows = {}
    for name in [*window, *(name for name in lag if fold(name) not in lengths)]:
        length, slack = lengths.get(fold(name), (None, 0.0))
        delay, delay_slack = lags.get(fold(name), (0.0, 0.0))
        if length == 0:
            raise InputError(f"--window {name}={window[name]} has no length. Give a length above zero.")
        windows[name] = Window(length, delay, max(slack, delay_slack))
    return windows


def _lengths(option: str, given: Mapping[str, str], dates: bool) -> dict[str, tuple[float, float]]:
    lengths = {}
    for name, text in given.items():
        match = _LENGTH.fullmatch(str(text).strip().lower())
        if fold(name) in lengths:
            raise InputError(f"{option} names '{name}' twice.")
        if match and match[2] in _SPELLINGS and dates:
            days, slack = _UNITS[_SPELLINGS[match[2]]]
            lengths[fold(name)] = float(match[1]) * days, slack if float(match[1]) else 0.0
        elif match and not match[2] and not (dates and float(match[1])):
            lengths[fold(name)] = float(match[1]), 0.0
        else:
            wanted = "dates, so give a length such as 3y, 6m, 2w or 30d"
            wanted = wanted if dates else "numbers, so give a plain number in their unit, such as 3"
            raise InputError(f"Cannot use {option} {name}={text}. The times are {wanted}; it cannot be negative.")
    return lengths


def by_key(
    series: pl.DataFrame, keys: Sequence[str], windows: Mapping[str, Window], tolerance: float, carry: bool
) -> pl.DataFrame:
    """The series with each windowed column replaced by its means, null where history is missing.

    With `carry`, a hole takes the place's last value before it, and CARRIED marks the rows that needed one.
    """
    history = _History(series, keys, tolerance)
    stays = Stays(np.arange(history.places), np.full(history.places, -np.inf))
    return history.averaged(series, stays, history.place, windows, carry)


def by_person(
    rows: pl.DataFrame,
    series: pl.DataFrame,
    keys: Sequence[str],
    windows: Mapping[str, Window],
    tolerance: float,
    carry: bool,
) -> tuple[np.ndarray, pl.DataFrame]:
    """Private series for the rows that follow a move, whose history is that of the person and not of the place.

    `rows` holds all the rows of some people: ROW, ID, START, STOP and the keys. `series` is as
    `by_key` takes it. Returns each row's MOVER (its ROW, or -1 where `by_key` is right), and for each mover
    the intervals that overlap its row (with `carry`, the one before them too), sorted by MOVER and start.
    """
    spells = _spells_of_movers(rows, keys, tolerance)
    if keys:
        series = series.join(spells.select(keys), on=keys, how="semi", maintain_order="left")
    history = _History(series if keys else series.clear(), keys, tolerance)
    spells = spells.with_columns(history.place_of(spells).alias(PLACE), (pl.col(ARRIVES).cum_sum() - 1).alias(STAY))
    arrivals = spells.filter(ARRIVES)
    since = np.where(arrivals[FIRST].to_numpy(), -np.inf, arrivals[START].to_numpy())
    stays = Stays(_array(arrivals[PLACE]), since)
    moved = spells.filter(np.isfinite(since)[spells[STAY].to_numpy()]).sort(ROW)
    after, before = moved[START].to_numpy() + tolerance, moved[STOP].to_numpy() - tolerance
    lo, hi = overlapping(history.first, history.start, history.stop, _array(moved[PLACE]), after, before)
    if carry:  # a row may begin in a gap, which takes the mean of the interval before
        place = _array(moved[PLACE])
        lo -= (place >= 0) & (lo > history.first[place])
    owner = np.repeat(np.arange(moved.height), hi - lo)
    intervals = history.series[np.arange(len(owner)) + (hi - np.cumsum(hi - lo))[owner]]
    private = history.averaged(intervals, stays, _array(moved[STAY])[owner], windows, carry)
    movers = np.full(rows.height, -1, dtype=np.int64)
    movers[moved[POSITION].to_numpy()] = moved[ROW].to_numpy()
    return movers, private.with_columns(moved[ROW].gather(owner).alias(MOVER))


def _spells_of_movers(rows: pl.DataFrame, keys: Sequence[str], tolerance: float) -> pl.DataFrame:
    """The rows of people with several keys, in order of time; FIRST and ARRIVES mark new people and stays."""
    first = _changes([ID])
    spells = (
        rows.select(*dict.fromkeys([ROW, ID, START, STOP, *keys]))
        .with_row_index(POSITION)
        .filter(pl.col(ID).is_not_null(), (pl.col(STOP) - pl.col(START)).fill_nan(None) > tolerance)
        .sort(ID, START)
        .with_columns(**{FIRST: first, ARRIVES: first | _changes(keys), PERSON: first.cum_sum()})
    )
    moves = pl.col(ARRIVES) & ~pl.col(FIRST)
    spells = spells.filter(pl.col(PERSON).is_in(spells.filter(moves)[PERSON].implode()))
    busy_until = pl.col(STOP).cum_max().over(PERSON).shift()
    clashes = spells.filter(moves & (pl.col(START) < busy_until - tolerance))
    if clashes.height:
        raise InputError(
            f"The id '{to_labels(clashes[ID][:1])[0]}' has rows that overlap in time but differ in "
            f"{', '.join(keys)} ({count(clashes.height, 'such row')}). --window and --lag follow each person from "
            "place to place, so end each row where the next begins, or give another --id."
        )
    return spells


def _changes(columns: Sequence[str]) -> pl.Expr:
    """Whether a row is the first, or differs from the one before."""
    return pl.any_horizontal(pl.int_range(pl.len()) == 0, *(pl.col(c).ne_missing(pl.col(c).shift()) for c in columns))


def _array(series: pl.Series) -> np.ndarray:
    """A writable copy in one of two types, so that the kernels compile once."""
    return np.array(series.to_numpy(), dtype=np.float64 if series.dtype.is_float() else np.int64)


class _History:
    """A series as step functions, one for each place, in which every gap is a step of unknown value."""

    def __init__(self, series: pl.DataFrame, keys: Sequence[str], tolerance: float) -> None:
        self.series, self.keys, self.tolerance = series, list(keys), float(tolerance)
        self.start, self.stop = _array(series[START]), _array(series[STOP])
        is_first = series.select(_changes(keys)).to_series().to_numpy()
        self.place = np.cumsum(is_first, dtype=np.int64) - 1
        self.first = np.append(np.flatnonzero(is_first), series.height)
        self.places = len(self.first) - 1
        gap_follows = np.roll(is_first, -1) | (np.roll(self.start, -1) - self.stop > tolerance)
        step = np.concatenate([[0], np.cumsum(1 + gap_follows)])
        self._step, self._first_step = step[:-1], step[self.first]
        self._begin = np.empty(step[-1])
        self._begin[self._step] = self.start
        self._begin[self._step[gap_follows] + 1] = self.stop[gap_follows]

    def place_of(self, rows: pl.DataFrame) -> pl.Series:
        """Each row's place, or -1 if the series does not have its key."""
        if not self.keys:
            return pl.zeros(rows.height, pl.Int64, eager=True)
        places = self.series.select(self.keys)[self.first[:-1]].with_columns(pl.Series(PLACE, np.arange(self.places)))
        return rows.select(self.keys).join(places, on=self.keys, how="left", maintain_order="left")[PLACE].fill_null(-1)

    def averaged(
        self, intervals: pl.DataFrame, stays: Stays, stay: np.ndarray, windows: Mapping[str, Window], carry: bool
    ) -> pl.DataFrame:
        """The intervals with their windows' means. Interval i looks back from the stay numbered stay[i]."""
        start, stop = _array(intervals[START]), _array(intervals[STOP])
        any_carried = np.zeros(intervals.height, dtype=bool)
        names = Names([c for c in self.series.columns if c not in self.keys], "--window or --lag")
        for typed, window in windows.items():
            name = names.require(typed, " They apply to the secondary table's values.")
            steps = self._steps(name)
            length = stop - start if window.length is None else np.full(len(stop), float(window.length))
            table = running_sums(steps, carry)
            means, carried = window_means(
                steps, table, stays, stay, stop - window.lag, length, float(window.slack), self.tolerance
            )
            intervals = intervals.with_columns(pl.Series(name, means, nan_to_null=True))
            any_carried |= carried
        if carry and CARRIED in intervals.columns:
            any_carried |= intervals[CARRIED].to_numpy()
        return intervals.with_columns(pl.Series(CARRIED, any_carried)) if carry else intervals

    def _steps(self, name: str) -> Steps:
        column = self.series[name]
        numbers = to_numbers(column)
        bad = column.filter((numbers.is_null() & column.is_not_null()) | numbers.is_infinite())
        if len(bad):
            raise InputError(
                f"--window and --lag take means of numbers, but '{name}' holds '{bad[0]}' "
                f"({count(len(bad), 'such value')}). Correct it, or leave it blank if it is missing."
            )
        value = np.full(len(self._begin), np.nan)
        value[self._step] = numbers.to_numpy()
        return Steps(self._first_step, self._begin, value)
