"""Batches of the primary table, checked, with times as numbers, and without the rows that cannot be used."""

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

import numpy as np
import polars as pl

from coxpois.cohort.columns import EVENT, KEEP, OFFSET, ORIGIN, ROW, START, STOP, WEIGHT
from coxpois.cohort.conditions import Condition, all_hold
from coxpois.cohort.outcome import Outcome, blank_advice, events_in, read_outcome
from coxpois.cohort.plan import CohortPlan, distinct
from coxpois.cohort.problems import Problems, label
from coxpois.cohort.roles import Roles
from coxpois.cohort.sentinels import Extremes, ends_of, finite_ranges, spelt_like_code, warn_of_sentinels, watch
from coxpois.message_parts import Column, Message, Tally
from coxpois.messages import Warnings, note
from coxpois.tables.base import Table
from coxpois.tables.values import is_text, numbers, to_numbers

TIE_TOLERANCE = 1e-12  # of the largest time in a row that is fitted: times closer than that are tied
_TRIAL_ROWS = 20_000
_HUGE_TIME = 1e8
_NUMERIC_ROLES = ("start", "stop", "origin", "weight", "multiplier", "offset")
_REASONS = {
    "empty": "start equal to stop, and so no time at risk",
    "no person-time": "no person-time",
    "weight": "weight 0",
    "multiplier": "multiplier 0",
}
_COLUMN_OF_ROLE = {"start": START, "stop": STOP, "origin": ORIGIN, "weight": WEIGHT, "offset": OFFSET}


def checked_numbers(table: Table, frame: pl.DataFrame, column: str, first_row: int, problems: Problems) -> np.ndarray:
    """NaN where missing. What is no finite number is a problem, and then counts as missing, so checking can go on."""
    with problems.catching(f"values of {table.name}: {column}"):
        return numbers(table, frame, column, first_row)
    problems.tables_with_bad_numbers.add(table.name)
    values = to_numbers(frame[column]).to_numpy()
    return np.where(np.isfinite(values), values, np.nan)


def without_nan(
    table: Table, frame: pl.DataFrame, columns: Iterable[str], first_row: int, problems: Problems
) -> pl.DataFrame:
    """The frame with null for NaN in these columns. One sum clears a column that has neither NaN nor infinity."""
    floats = [name for name in columns if table.schema[name].is_float()]
    sums = frame.select(pl.col(floats).sum()).row(0) if floats else ()
    return frame.with_columns(
        pl.Series(name, checked_numbers(table, frame, name, first_row, problems), table.schema[name], nan_to_null=True)
        for name, total in zip(floats, sums, strict=True)
        if not np.isfinite(total)
    )


def _largest(frame: pl.DataFrame) -> float:
    """The largest finite size of any time in the frame, leaving aside a huge code for "never", such as 9e15."""
    largest = 0.0
    for series in frame:
        if not is_text(series.dtype) and (top := float(np.abs(ends_of(series)).max())) < _HUGE_TIME:
            largest = max(largest, top)
            continue
        values = np.abs(to_numbers(series).to_numpy())
        if not np.isfinite(top := float(values.max(initial=0.0))):
            top = float(values.max(initial=0.0, where=np.isfinite(values)))
        if top >= _HUGE_TIME and spelt_like_code(top, dates=False):
            rest = float(values.max(initial=0.0, where=values < top))
            top = rest if rest < top / 1000 else top
        largest = max(largest, top)
    return largest


def locate(plan: CohortPlan, frame: pl.DataFrame, position: int) -> str:
    """Where a row of a cleaned frame came from."""
    return _place(plan.primary, plan.roles.id, frame, position)


def _place(table: Table, id_column: str | None, frame: pl.DataFrame, position: int) -> str:
    place = table.place(frame[ROW][int(position)])
    return f"{place} (id {label(frame, id_column, position)})" if id_column in frame.columns else place


def where_unknown(rows: int, table: Table) -> Message:
    said = f" of {table.name} in which a value that it tests is missing."
    return Message("--where dropped ", Tally(rows, "row"), said, code="where-unknown")


class RowOptions(Protocol):
    @property
    def missing(self) -> str: ...
    @property
    def blank_event(self) -> str | None: ...


class RowChecks:
    """What any table of people goes through, batch by batch, with the count of what is dropped.

    A row must have its roles' columns and the `variables`. Codes such as -999 are looked for in the `quantities`.
    """

    SUMMED = ("missing", "dropped", "unknown", "extremes")  # all that adds up from batch to batch
    conditions: Sequence[Condition] = ()  # of --where
    count_column: str | None = None  # the events in each row, if the rows are cells
    tolerance = 0.0  # times this close are tied

    def __init__(
        self, table: Table, roles: Roles, variables: Sequence[str], quantities: Sequence[str], options: RowOptions,
        problems: Problems,
    ) -> None:  # fmt: skip
        self.table, self.roles, self.options, self.problems = table, roles, options, problems
        self.numeric = {role: name for role in _NUMERIC_ROLES if (name := getattr(roles, role))}
        outcome = None if options.blank_event == "censored" else roles.event
        labels = [outcome, roles.robust, *roles.strata, *roles.clusters[:1]]
        self.required = distinct(self.numeric.values(), labels, variables)
        self.watched = distinct(self.numeric.values(), quantities)
        self._start_tallies()

    def _start_tallies(self) -> None:
        self.extremes: Extremes = Counter()
        self.missing: Counter[str] = Counter()  # rows, by the column that they lack
        self.dropped: dict[str, np.ndarray] = {}  # rows and events, by reason
        self.unknown = 0  # rows in which --where tests a missing value

    def _on_clock(self, times: np.ndarray) -> np.ndarray:
        return times

    def check(self, frame: pl.DataFrame, first_row: int, event: np.ndarray) -> "Batch":
        """`event` says which rows end in the event. The checks come in the order in which their drops are counted."""
        table, ranges = self.table, finite_ranges(frame)
        values = {
            role: checked_numbers(table, frame, name, first_row, self.problems) for role, name in self.numeric.items()
        }
        values |= {role: self._on_clock(values[role]) for role in ("start", "stop", "origin") if role in values}
        doubtful = [name for name in frame.columns if name not in ranges]
        batch = Batch(self, without_nan(table, frame, doubtful, first_row, self.problems), first_row, event, values)
        self._apply_where(batch)
        self._drop_incomplete(batch)
        for column in values.values():
            batch.keep &= ~np.isnan(column)
        if self.roles.stop:
            self._check_times(batch)
        self._check_weights(batch)
        if batch.keep.all():
            watch(self.extremes, batch.frame[self.watched], ranges)
        elif self.watched:
            watch(self.extremes, batch.frame[self.watched].filter(batch.keep))
        return batch

    def _apply_where(self, batch: "Batch") -> None:
        if self.conditions:
            holds = all_hold(self.conditions, batch.frame)
            self.unknown += holds.null_count()
            batch.drop("where", ~holds.fill_null(False).to_numpy())

    def _drop_incomplete(self, batch: "Batch") -> None:
        lacking = np.zeros(len(batch.keep), bool)
        for name in self.required:
            if batch.frame[name].null_count():
                blank = batch.frame[name].is_null().to_numpy() & batch.keep
                self.missing[name] += int(blank.sum())
                lacking |= blank
                if self.options.missing == "error":
                    cure = "Fill it in, or give --missing drop." + self._blank_advice(name)
                    batch.refuse(f"missing {name}", blank, f"Column '{name}' has a missing value", cure)
        batch.drop("missing", lacking)

    def _blank_advice(self, name: str) -> str:
        roles = self.roles
        if not self.roles.event:
            return ""
        if name == roles.stop:
            return f" If '{name}' is blank for the living, put the end of their follow-up in its place."
        return blank_advice(name) if name == roles.event and not self.options.blank_event else ""

    def _sentinel_cure(self, name: str) -> str:
        if name == self.roles.stop:
            return "put the end of follow-up in its place: leaving those rows out would lose the survivors"
        return "make it blank, or leave those rows out with --where"

    def _check_times(self, batch: "Batch") -> None:
        roles, frame, values = self.roles, batch.frame, batch.values
        if roles.start is None:
            batch.refuse(
                "negative time",
                values["stop"] < -self.tolerance,
                lambda i: f"The stop time '{roles.stop}' is {label(frame, roles.stop, i)}, before time 0,",
                "Correct it, or name the entry times with --start.",
            )
            return
        start, length = roles.start, values["stop"] - values["start"]
        batch.refuse(
            "backwards",
            length < -self.tolerance,
            lambda i: (
                f"The stop time is before the start time ('{roles.stop}' is {label(frame, roles.stop, i)}, "
                f"'{start}' is {label(frame, start, i)})"
            ),
            "Correct the times, or check --start and --stop.",
        )
        batch.drop("empty", length <= self.tolerance)

    def _check_weights(self, batch: "Batch") -> None:
        values = batch.values
        for role in ("weight", "multiplier"):
            if name := self.numeric.get(role):

                def negative(i: int, role: str = role, name: str = name) -> str:
                    return f"The {role} '{name}' is negative, {label(batch.frame, name, i)},"

                batch.refuse(f"negative {role}", values[role] < 0, negative, f"A {role} must be 0 or more.")
                if role == "multiplier":
                    what = f"The multiplier '{name}' is 0, so the hazard is, yet there is an event"
                    batch.refuse("impossible", (values[role] == 0) & batch.event, what, "Correct one or the other.")
                batch.drop(role, values[role] == 0)

    def report(self, warnings: Warnings) -> None:
        """Count aloud what was dropped."""
        for reason, (rows, events) in self.dropped.items():
            lost = rows_and_events(rows, events if self.roles.event else None)
            if reason == "where":
                note(Message("--where leaves out ", lost, "."))
            elif reason != "empty" or self.roles.event:  # in a prediction, no time at risk is simply no hazard
                said = Message("Dropped ", lost, f" of {self.table.name} with ", self._explain(reason))
                warnings.add(Message(said, code=f"dropped: {reason}"))
        if self.unknown:
            warnings.add(where_unknown(self.unknown, self.table))
        warn_of_sentinels(self.extremes, self.table.name, self.table.schema, self._sentinel_cure, warnings)

    def _explain(self, reason: str) -> str:
        if reason != "missing":
            return f"{_REASONS[reason]}."
        columns = (Message(Column(name), " in ", Tally(rows)) for name, rows in (+self.missing).items())
        return Message(
            "a missing value (", Message.joined(", ", columns), ").", *map(self._blank_advice, +self.missing)
        )


def rows_and_events(rows: int, events: int | None) -> Message:
    """As in: 3 rows (1 event)."""
    return (
        Message(Tally(rows, "row"))
        if events is None
        else Message(Tally(rows, "row"), " (", Tally(events, "event"), ")")
    )


class Cleaner(RowChecks):
    """Checks batches of a plan's primary table, and adds the first columns that columns.py lists.

    Rows are marked rather than removed, as one that is not fitted still tells where a person lived.
    """

    def __init__(self, plan: CohortPlan, problems: Problems) -> None:
        variables, quantities = [*plan.keys, *plan.covariates], sorted(plan.quantities.intersection(plan.columns))
        super().__init__(plan.primary, plan.roles, variables, quantities, plan.options, problems)
        self.plan, self.conditions, self.count_column = plan, plan.row_conditions, plan.count_column
        self.outcome = Outcome(pl.Series([], dtype=plan.primary.schema.get(plan.roles.event)))
        if plan.roles.event:
            with problems.catching():
                self.outcome = self._read_outcome()
        self.tolerance = plan.fitted_clock.tolerance if plan.fitted_clock else TIE_TOLERANCE * self._largest_time()

    def _on_clock(self, times: np.ndarray) -> np.ndarray:
        return self.plan.clock(times)

    def _read_outcome(self) -> Outcome:
        options = self.plan.options
        return read_outcome(self.table, self.roles.event, options.event_value, options.blank_event, options.text)

    def _largest_time(self) -> float:
        """Of the rows that are kept. Rows are tried only until one is within half of the table's largest time."""
        table, roles = self.plan.primary, self.plan.roles
        times = distinct([roles.start, roles.stop, roles.origin])
        overall, largest = max(map(_largest, table.batches(times)), default=0.0), 0.0
        trial = copy.copy(self)
        trial.problems, trial.tolerance, trial.watched = Problems(), 0.0, []
        trial._start_tallies()
        for frame in table.batches(self.plan.columns, _TRIAL_ROWS):
            if largest >= overall / 2:
                return overall or 1.0
            if _largest(frame[times]) > largest:
                largest = max(largest, _largest(frame[times].filter(trial.clean(frame, 0)[KEEP])))
        return largest or 1.0

    def clean(self, frame: pl.DataFrame, first_row: int) -> pl.DataFrame:
        outcome = self.roles.event
        event = self.outcome.holds(frame[outcome]) if outcome else np.zeros(frame.height, bool)
        batch = self.check(frame, first_row, event)
        # With no start, time 0 itself is at risk: entry is just too far before it to be tied with it.
        added: dict[str, np.ndarray] = {START: np.full(frame.height, -4 * self.tolerance)}
        added |= {column: batch.values[role] for role, column in _COLUMN_OF_ROLE.items() if role in batch.values}
        if (multiplier := batch.values.get("multiplier")) is not None:
            added[OFFSET] = batch.values.get("offset", 0.0) + np.log(np.where(multiplier > 0, multiplier, 1.0))
        added |= {EVENT: batch.event, KEEP: batch.keep}
        return batch.frame.hstack([pl.Series(name, column) for name, column in added.items()])


class Batch:
    """One batch while it is checked. A row that is dropped or refused leaves `keep`, so it is counted once."""

    def __init__(
        self, checks: RowChecks, frame: pl.DataFrame, first_row: int, event: np.ndarray, values: dict[str, np.ndarray]
    ) -> None:
        self.checks, self.first_row, self.event = checks, first_row, event
        self.values = values  # of the roles that are numbers
        self.frame = frame.hstack([pl.Series(ROW, np.arange(first_row, first_row + frame.height))])
        self.keep = np.ones(frame.height, bool)

    def drop(self, reason: str, rows: np.ndarray) -> None:
        if (rows := rows & self.keep).any():
            dropped, events = self.checks.dropped, events_in(self.frame, self.event, self.checks.count_column)
            dropped[reason] = dropped.get(reason, 0) + np.array([rows.sum(), events[rows].sum()])
            self.keep &= ~rows

    def refuse(self, kind: str, rows: np.ndarray, what: str | Callable[[int], str], cure: str) -> None:
        if (rows := rows & self.keep).any():
            first = int(rows.argmax())
            place = _place(self.checks.table, self.checks.roles.id, self.frame, first)
            text = f"{what(first) if callable(what) else what} at {place}"
            self.checks.problems.add(kind, self.first_row + first, int(rows.sum()), text, cure)
            self.keep &= ~rows
