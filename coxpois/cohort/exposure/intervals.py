"""A secondary table as checked, sorted intervals, ready to be linked."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from coxpois.cohort.columns import CARRIED, ID, LINE, MOVER, ORIGIN, ROW, START, STOP, key_column, mover_column
from coxpois.cohort.exposure import windows
from coxpois.cohort.exposure.periods import period_bounds
from coxpois.cohort.exposure.secondary import Secondary
from coxpois.cohort.plan import CohortPlan
from coxpois.cohort.problems import Problems, label
from coxpois.cohort.sentinels import Extremes, Ranges, finite_ranges, warn_of_sentinels, watch
from coxpois.cohort.validate_rows import checked_numbers, without_nan
from coxpois.message_parts import Message, Tally
from coxpois.messages import Warnings
from coxpois.runtime.factorize import continues
from coxpois.tables.names import fold
from coxpois.tables.values import common_key, to_numbers

_MOMENT = 8  # margins for ties: long enough that a time so much earlier is not tied


@dataclass(frozen=True)
class Intervals:
    """Rows by key, in order of time. Those of the key in row i of `keys` are rows bounds[i] to bounds[i + 1].

    The key columns of `frame` may hold numbers that stand for the keys.
    """

    frame: pl.DataFrame
    keys: pl.DataFrame
    bounds: np.ndarray


def _blank(series: pl.Series) -> np.ndarray:
    return (series.fill_nan(None) if series.dtype.is_float() else series).is_null().to_numpy()


def _next_start(frame: pl.DataFrame, keys: list[str]) -> pl.Expr:
    """When the key's next interval begins; infinity after its last."""
    has_next = pl.Series(np.roll(continues(frame, keys), -1))
    return pl.when(has_next).then(pl.col(START).shift(-1)).otherwise(np.inf)


def _in_order(frame: pl.DataFrame, keys: list[str]) -> tuple[pl.DataFrame, np.ndarray]:
    """Each key's rows together, in order of time, and their `continues`. The keys may come in any order."""
    if len(keys) == 1:
        same, start, key = continues(frame, keys), frame[START].to_numpy(), frame[keys[0]]
        # Sorted codes still lie together once they have lost their zeros.
        together = key.is_sorted() or (2 * same.sum() >= len(key) and not key.filter(~same).is_duplicated().any())
        if together and not (same[1:] & (start[1:] < start[:-1])).any():
            return frame, same
    frame = frame.sort([*keys, START, LINE], nulls_last=True)
    return frame, continues(frame, keys)


def _carried(frame: pl.DataFrame, names: Sequence[str], keys: list[str]) -> pl.DataFrame:
    """Sorted rows in which a blank takes its key's last value, and is marked as CARRIED."""
    variables = [pl.col(name) for name in names]
    carried = pl.any_horizontal(*(variable.is_null() for variable in variables), pl.col(f"^{CARRIED}$"))
    filled = (pl.col(name).forward_fill().over(keys or pl.lit(0)) for name in names if frame[name].null_count())
    return frame.with_columns(*filled, carried.alias(CARRIED))


class Exposure:
    """One secondary table. Its rows go through `clean`, `sorted`, `averaged` and `index`.

    `broadcast` holds the result for the whole table, unless that is so large that chunks.py partitions it.
    """

    SUMMED = ("unusable", "extremes")  # all that adds up from batch to batch

    def __init__(self, plan: CohortPlan, secondary: Secondary, tolerance: float, problems: Problems) -> None:
        self.plan, self.secondary, self.tolerance, self.problems = plan, secondary, tolerance, problems
        self.table, self.roles = secondary.table, secondary.roles
        self.keys = [key_column(i) for i in range(len(self.roles.keys))]
        as_typed = set(map(fold, plan.options.text))
        self._converters = [
            common_key([self.table.schema[key], plan.primary.schema[primary_key]], fold(key) in as_typed)
            for key, primary_key in zip(self.roles.keys, self.roles.primary_keys, strict=True)
        ]
        timed = secondary.variables if self.roles.times else ()  # the mean of a lookup's value is that value
        self.windows = {name: window for name, window in plan.windows.items() if name in timed}
        self.personal = plan.roles.id in self.roles.primary_keys  # a series for each person, not each place
        # A window reaches back to where a person lived before, so a mover's row gets a private series.
        self.follows_movers = bool(
            self.windows and plan.roles.id and self.keys and self.roles.primary_keys != (plan.roles.id,)
        )
        self.mover = mover_column(plan.secondaries.index(secondary))
        self.carry = plan.options.gaps == "carry"
        self.unusable = 0  # rows with no key or no length
        self.extremes: Extremes = Counter()
        self.raw: pl.DataFrame | None = None  # a broadcast table before its windows, kept for the movers
        self.broadcast: Intervals | None = None

    def keys_of(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The keys of primary rows, in the form in which the tables are compared."""
        parts = zip(self.keys, self._converters, self.roles.primary_keys, strict=True)
        keys = {key: convert(frame[name]) for key, convert, name in parts}
        return pl.DataFrame(keys or None, height=frame.height)

    def link_keys(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The columns by which primary rows find their series: the keys, and MOVER where windows follow people."""
        keys = self.keys_of(frame)
        return keys.hstack([frame[self.mover].rename(MOVER)]) if self.follows_movers else keys

    def describe_key(self, frame: pl.DataFrame, position: int) -> str:
        return ", ".join(f"{name} {label(frame, name, position)}" for name in self.roles.primary_keys) or "everyone"

    def clean(self, frame: pl.DataFrame, first_row: int) -> pl.DataFrame:
        """A batch's usable rows, as the keys, START, STOP, LINE and the variables."""
        table, roles = self.table, self.roles
        start, stop = map(self.plan.clock, self._bounds(frame, first_row))
        known = ~np.isnan(start) | (not roles.period)  # a period that is not, is refused already
        if roles.origin:
            origin = self.plan.clock(self._time(frame, roles.origin, first_row))
            start, stop = start - origin, stop - origin
        ranges = finite_ranges(frame[list(self.secondary.variables)])
        doubtful = [name for name in (*self.secondary.variables, *roles.keys) if name not in ranges]
        frame = without_nan(table, frame, doubtful, first_row, self.problems)
        values = [
            pl.Series(name, checked_numbers(table, frame, name, first_row, self.problems), nan_to_null=True)
            if name in self.windows
            else frame[name]
            for name in self.secondary.variables
        ]
        parts = zip(self.keys, self._converters, roles.keys, strict=True)
        keys = [convert(frame[name]).alias(key) for key, convert, name in parts]
        with np.errstate(invalid="ignore"):
            length = stop - start
        for kind, bad, cure in (
            ("lacks a time", np.isnan(length) & known, "Fill it in: only the stop of a last interval may be blank."),
            ("has its stop before its start", length < -self.tolerance, "Correct the times."),
        ):
            if bad.any():
                row = first_row + int(bad.argmax())
                what = f"The interval at {table.place(row)} {kind}"
                self.problems.add(f"{table.name} {kind}", row, int(bad.sum()), what, cure)
        usable = length > self.tolerance
        for key in keys:
            usable &= key.is_not_null().to_numpy()
        self.unusable += int((~usable & (length >= -self.tolerance)).sum())
        if usable.all():
            self._watch(frame, ranges)
        else:
            self._watch(frame.filter(usable), {})
        times = {START: start, STOP: stop, LINE: np.arange(first_row, first_row + frame.height)}
        cleaned = pl.DataFrame([*keys, *(pl.Series(name, column) for name, column in times.items()), *values])
        return cleaned if usable.all() else cleaned.filter(usable)

    def _watch(self, frame: pl.DataFrame, ranges: Ranges) -> None:
        """Look for sentinels, but not in rows that --where leaves out, unless a window would average them."""
        plain = set(self.secondary.variables) - set(self.windows)
        tests = [test.holds(frame) for test in self.plan.conditions if plain.issuperset(test.variables)]
        amounts = self.plan.quantities.intersection(self.secondary.variables)
        filtered = sorted(amounts & plain) if tests else []
        if filtered:
            watch(self.extremes, frame[filtered].filter(*tests))
        watch(self.extremes, frame[sorted(amounts.difference(filtered))], ranges)
        if self.windows and self.roles.stop:  # a window ends where its interval does
            watch(self.extremes, frame[[self.roles.stop]])

    def _bounds(self, frame: pl.DataFrame, first_row: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's (start, stop] on the primary's clock."""
        roles, dates = self.roles, self.plan.dates
        if roles.period:
            start, stop = period_bounds(self.table, frame, roles.period, dates, first_row, self.problems)
        elif roles.start and roles.stop:
            start, stop = (self._time(frame, name, first_row) for name in (roles.start, roles.stop))
            stop = np.where(_blank(frame[roles.stop]), np.inf, stop)
            if roles.inclusive:
                start, stop = np.floor(start), np.floor(stop) + 1
        else:
            return np.full(frame.height, -np.inf), np.full(frame.height, np.inf)
        if not (roles.inclusive or (roles.period and dates)):
            return start, stop
        # A date stands for the end of its day. With times of day, a day begins just before its first midnight.
        early = _MOMENT * self.tolerance if self.secondary.times_of_day else 1.0
        return start - early, stop - early

    def _no_intervals(self) -> pl.DataFrame:
        return self.clean(pl.DataFrame(schema=self.table.schema), 0)

    def _time(self, frame: pl.DataFrame, name: str, first_row: int) -> np.ndarray:
        if frame[name].dtype.is_float():  # an interval may be open-ended
            return to_numbers(frame[name]).to_numpy()
        return checked_numbers(self.table, frame, name, first_row, self.problems)

    def sorted(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Cleaned rows, all those of their keys, in order and checked for overlaps."""
        frame, bad = _in_order(frame, self.keys)
        bad[1:] &= frame[START].to_numpy()[1:] < frame[STOP].to_numpy()[:-1] - self.tolerance
        if bad.any():
            self._refuse_overlap(frame, int(bad.argmax()), int(bad.sum()))
            frame = frame.filter(~bad)
        return frame

    def _refuse_overlap(self, frame: pl.DataFrame, at: int, rows: int) -> None:
        table, lines = self.table, frame[LINE][at - 1 : at + 1].to_list()
        key = "all rows, as the tables share no key column"
        for index, batch in enumerate(table.batches(self.roles.keys, 100_000) if self.keys else ()):
            if index == lines[1] // 100_000:  # read again, to spell the key as the file does
                key = ", ".join(f"{name} {label(batch, name, lines[1] % 100_000)}" for name in self.roles.keys)
                break
        clash = "Two intervals overlap" if self.roles.times else f"{table.name} has no times, and two rows"
        what = f"{clash} for {key}: {table.place(lines[0])} and {table.place(lines[1])}"
        self.problems.add(f"{table.name} overlap", lines[1], rows, what, self._overlap_cure(frame[STOP][at - 1]))

    def _overlap_cure(self, earlier_stop: float) -> str:
        by_key = "add the column that tells them apart to --key"
        if not self.roles.times:
            return f"Name its times with --period, or with --secondary-start and --secondary-stop; or {by_key}."
        if self.roles.period:
            return f"A key has one value in a period: keep one row, give a finer --period, or {by_key}."
        if earlier_stop == np.inf:
            return f"Only a key's last interval can be open-ended: fill in '{self.roles.stop}', or {by_key}."
        cure = f"A key has one value at a time: correct the intervals, or {by_key}."
        if self.roles.inclusive:
            return f"Most of the intervals begin the day after the last one ends, so all hold both their ends. {cure}"
        return cure

    def averaged(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Sorted rows with their windows applied, and their gaps filled if that was asked for."""
        if self.windows:
            frame = windows.by_key(frame, self.keys, self.windows, self.tolerance, self.carry)
        if self.follows_movers:
            frame = frame.with_columns(pl.lit(-1, pl.Int64).alias(MOVER))
        return self._filled(frame)

    def of_movers(self, rows: pl.DataFrame, frame: pl.DataFrame | None) -> tuple[pl.Series, pl.DataFrame]:
        """From all the rows of some people and the sorted intervals: each row's MOVER, and the private series."""
        assert self.plan.roles.id is not None
        frame = self._no_intervals() if frame is None else frame
        shift = pl.col(ORIGIN) if self.roles.origin else 0.0
        stays = rows.select(ROW, pl.col(START) - shift, pl.col(STOP) - shift)
        stays = stays.hstack([rows[self.plan.roles.id].rename(ID), *self.keys_of(rows)])
        if self.carry and (plain := [name for name in self.secondary.variables if name not in self.windows]):
            frame = _carried(frame, plain, self.keys)  # a private series lacks the place's earlier values
        mover, private = windows.by_person(stays, frame, self.keys, self.windows, self.tolerance, self.carry)
        return pl.Series(self.mover, mover), self._filled(_in_order(private, self._link_columns)[0])

    @property
    def _link_columns(self) -> list[str]:
        return [*self.keys, MOVER] if self.follows_movers else self.keys

    def _filled(self, frame: pl.DataFrame) -> pl.DataFrame:
        """With --gaps carry, blanks take the key's last value, and new intervals fill the time between and after."""
        keys, start, stop, moment = self._link_columns, pl.col(START), pl.col(STOP), _MOMENT * self.tolerance
        if self.secondary.times_of_day:  # an exit at the midnight that ends a series needs nothing of the next day
            last = _next_start(frame, keys) > stop + moment
            frame = frame.with_columns(pl.when(last).then(stop + moment).otherwise(stop))
        if self.carry:
            frame, following = _carried(frame, self.secondary.variables, keys), _next_start(frame, keys)
            fillers = frame.with_columns(stop.alias(START), following.alias(STOP), pl.lit(True).alias(CARRIED))
            frame = _in_order(pl.concat([frame, fillers.filter(stop > start + self.tolerance)]), keys)[0]
        if self.plan.roles.start is None:
            # Time 0 itself is at risk, and the interval that opens there holds it. Earlier ones are only history.
            opening = pl.when(start.abs() <= moment).then(-moment).otherwise(start)
            frame = frame.filter(stop > moment).with_columns(opening.alias(START))
        return frame

    def index(self, frame: pl.DataFrame) -> Intervals:
        """Find where each key's rows begin in a sorted frame."""
        keys = self._link_columns
        begins = np.flatnonzero(~continues(frame, keys))
        distinct = frame[keys][begins] if keys else pl.DataFrame(height=len(begins))
        return Intervals(frame, distinct, np.append(begins, frame.height))

    def load_broadcast(self) -> None:
        frame = self.sorted(self.clean(self.table.read(self.secondary.columns), 0))
        self.raw = frame if self.follows_movers else None
        self.broadcast = self.index(self.averaged(frame))

    def intervals(self, partitioned: pl.DataFrame | None) -> Intervals:
        """The broadcast intervals together with those that came with a chunk."""
        if self.broadcast is not None and (partitioned is None or not partitioned.height):
            return self.broadcast
        if partitioned is None:
            partitioned = self.averaged(self._no_intervals())
        assert self.broadcast is None or self.follows_movers  # or else its keys might be numbers
        keys = self._link_columns
        parts = [partitioned] if self.broadcast is None else [self.broadcast.frame, partitioned]
        frame = _in_order(pl.concat(parts, how="diagonal_relaxed"), keys)[0]
        again = continues(frame, [*keys, START])  # came with several chunks
        return self.index(frame.filter(~again))

    def report(self, warnings: Warnings) -> None:
        if self.unusable:
            warnings.add(
                Message(
                    "Dropped ",
                    Tally(self.unusable, "row"),
                    f" of {self.table.name} with no key, or start equal to stop.",
                )
            )
        warn_of_sentinels(self.extremes, self.table.name, self.table.schema, self._sentinel_cure, warnings)

    def _sentinel_cure(self, name: str) -> str:
        if name == self.roles.stop:
            return "split that interval into periods that cover the follow-up, as a window ends where its interval does"
        return "make it blank, and say with --gaps what to do with that time"
