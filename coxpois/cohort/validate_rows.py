"""Batches of the primary table, checked, with times as numbers, and without the rows that cannot be used."""

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import polars as pl

from coxpois.cohort.columns import EVENT, KEEP, OFFSET, ORIGIN, ROW, START, STOP, WEIGHT
from coxpois.cohort.outcome import Outcome, blank_advice, events_in, read_outcome
from coxpois.cohort.plan import Plan
from coxpois.cohort.problems import Problems, label
from coxpois.cohort.ranges import ends_of, finite_ranges
from coxpois.cohort.sentinels import Extremes, quantities, spelt_like_code, warn_of_sentinels, watch
from coxpois.formula import Formula
from coxpois.formula.where import all_hold
from coxpois.message_parts import Column, Message, Tally
from coxpois.messages import Warnings, note
from coxpois.tables.base import Table
from coxpois.tables.usual_names import is_code
from coxpois.tables.values import is_text, numbers, to_numbers

TIE_TOLERANCE = 1e-12  # of the largest time in a row that is fitted: times closer than that are tied
_TRIAL_ROWS = 20_000
_HUGE_TIME = 1e8
_COLUMN_OF_ROLE = {"start": START, "stop": STOP, "origin": ORIGIN, "weight": WEIGHT, "offset": OFFSET}


def checked_numbers(table: Table, frame: pl.DataFrame, column: str, first_row: int, problems: Problems) -> np.ndarray:
    """NaN where missing. What is no finite number is a problem, and then counts as missing, so checking can go on."""
    with problems.catching(f"values of {table.name}: {column}"):
        return numbers(table, frame, column, first_row)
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


def measured(plan: Plan) -> set[str]:
    """The variables in which to look for sentinels."""
    if not isinstance(plan.formula, Formula):  # a saved fit's encoding
        return {name for name in plan.formula.variables if not is_code(name)}
    bounded = [name for test in plan.conditions if test.compares_by_size for name in test.variables]
    others = [*bounded, *(name for made in plan.computed for name in made.sources)]
    return {*quantities(plan.formula), *(name for name in others if not is_code(name))}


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


def locate(plan: Plan, frame: pl.DataFrame, position: int) -> str:
    """Where a row of a cleaned frame came from."""
    place = plan.primary.place(frame[ROW][int(position)])
    return f"{place} (id {label(frame, plan.roles.id, position)})" if plan.roles.id in frame.columns else place


def missing_values(blanks: Mapping[str, int]) -> Message:
    """As in: a missing value ('bmi' in 3, 'smoker' in 1)."""
    columns = (Message(Column(name), " in ", Tally(rows)) for name, rows in blanks.items() if rows)
    return Message("a missing value (", Message.joined(", ", columns), ")")


def where_unknown(rows: int, table: Table) -> Message:
    said = f" of {table.name} in which a value that it tests is missing."
    return Message("--where dropped ", Tally(rows, "row"), said, code="where-unknown")


class Cleaner:
    """Checks batches of the primary table, and adds the first columns that columns.py lists.

    Rows are marked rather than removed, as one that is not fitted still tells where a person lived.
    """

    TALLIES = ("missing", "dropped", "unknown", "extremes")  # all that adds up from batch to batch

    def __init__(self, plan: Plan, problems: Problems) -> None:
        self.plan, self.problems = plan, problems
        roles = plan.roles
        self.outcome = Outcome(pl.Series([], dtype=plan.primary.schema[roles.event]))
        with problems.catching():
            self.outcome = self._read_outcome()
        self.numeric = {
            role: getattr(roles, role) for role in ("start", "stop", "origin", "weight", "multiplier", "offset")
        }
        outcome = None if plan.options.blank_event == "censored" else roles.event
        needed = [*self.numeric.values(), outcome, roles.robust, *roles.strata, *roles.clusters[:1]]
        self.required = list(dict.fromkeys(filter(None, [*needed, *plan.keys, *plan.covariates])))
        amounts = sorted(measured(plan).intersection(plan.columns))
        self.watched = list(dict.fromkeys(filter(None, [*self.numeric.values(), *amounts])))
        self._start_tallies()
        self.tolerance = TIE_TOLERANCE * self._largest_time()

    def _start_tallies(self) -> None:
        self.extremes: Extremes = Counter()
        self.missing: Counter[str] = Counter()  # rows, by the column that they lack
        self.dropped: dict[str, np.ndarray] = {}  # rows and events, by reason
        self.unknown = 0  # rows in which --where tests a missing value

    def _read_outcome(self) -> Outcome:
        plan, options = self.plan, self.plan.options
        return read_outcome(plan.primary, plan.roles.event, options.event_value, options.blank_event, options.text)

    def _largest_time(self) -> float:
        """Of the rows that are kept. Rows are tried only until one is within half of the table's largest time."""
        table, roles = self.plan.primary, self.plan.roles
        times = list(dict.fromkeys(filter(None, [roles.start, roles.stop, roles.origin])))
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
        table, ranges = self.plan.primary, finite_ranges(frame)
        values = {
            role: checked_numbers(table, frame, name, first_row, self.problems)
            for role, name in self.numeric.items()
            if name
        }
        values |= {role: self.plan.clock(values[role]) for role in ("start", "stop", "origin") if role in values}
        doubtful = [name for name in self.plan.columns if name not in ranges]
        frame = without_nan(table, frame, doubtful, first_row, self.problems)
        batch = _Batch(self, frame, first_row)
        self._apply_where(batch)
        self._drop_incomplete(batch)
        for column in values.values():
            batch.keep &= ~np.isnan(column)
        self._check_times(batch, values)
        self._check_weights(batch, values)
        if batch.keep.all():
            watch(self.extremes, batch.frame[self.watched], ranges)
        elif self.watched:
            watch(self.extremes, batch.frame[self.watched].filter(batch.keep))
        # With no start, time 0 itself is at risk: entry is just too far before it to be tied with it.
        added: dict[str, np.ndarray] = {START: np.full(frame.height, -4 * self.tolerance)}
        added |= {column: values[role] for role, column in _COLUMN_OF_ROLE.items() if role in values}
        if (multiplier := values.get("multiplier")) is not None:
            added[OFFSET] = values.get("offset", 0.0) + np.log(np.where(multiplier > 0, multiplier, 1.0))
        added |= {EVENT: batch.event, KEEP: batch.keep}
        return batch.frame.hstack([pl.Series(name, column) for name, column in added.items()])

    def _apply_where(self, batch: "_Batch") -> None:
        conditions = [condition for condition in self.plan.conditions if not self.plan.varies(condition.variables)]
        if conditions:
            holds = all_hold(conditions, batch.frame)
            self.unknown += holds.null_count()
            batch.drop("where", ~holds.fill_null(False).to_numpy())

    def _drop_incomplete(self, batch: "_Batch") -> None:
        lacking = np.zeros(len(batch.keep), bool)
        for name in self.required:
            if batch.frame[name].null_count():
                blank = batch.frame[name].is_null().to_numpy() & batch.keep
                self.missing[name] += int(blank.sum())
                lacking |= blank
                if self.plan.options.missing == "error":
                    cure = "Fill it in, or give --missing drop." + self._blank_advice(name)
                    batch.refuse(f"missing {name}", blank, f"Column '{name}' has a missing value", cure)
        batch.drop("missing", lacking)

    def _blank_advice(self, name: str) -> str:
        roles = self.plan.roles
        if not self.plan.has_outcome:
            return ""
        if name == roles.stop:
            return f" If '{name}' is blank for the living, put the end of their follow-up in its place."
        return blank_advice(name) if name == roles.event and not self.plan.options.blank_event else ""

    def _sentinel_cure(self, name: str) -> str:
        if name == self.plan.roles.stop:
            return "put the end of follow-up in its place: leaving those rows out would lose the survivors"
        return "make it blank, or leave those rows out with --where"

    def _check_times(self, batch: "_Batch", values: dict[str, np.ndarray]) -> None:
        roles, frame = self.plan.roles, batch.frame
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

    def _check_weights(self, batch: "_Batch", values: dict[str, np.ndarray]) -> None:
        for role in ("weight", "multiplier"):
            if name := self.numeric[role]:

                def negative(i: int, role: str = role, name: str = name) -> str:
                    return f"The {role} '{name}' is negative, {label(batch.frame, name, i)},"

                batch.refuse(f"negative {role}", values[role] < 0, negative, f"A {role} must be 0 or more.")
                if role == "multiplier":
                    what = f"The multiplier '{name}' is 0, so the hazard is, yet there is an event"
                    batch.refuse("impossible", (values[role] == 0) & batch.event, what, "Correct one or the other.")
                batch.drop(role, values[role] == 0)

    def report(self, warnings: Warnings) -> None:
        """Count aloud what was dropped."""
        reasons = {
            "missing": missing_values(self.missing),
            "empty": "start equal to stop, and so no time at risk",
            "no person-time": "no person-time",
            "weight": "weight 0",
            "multiplier": "multiplier 0",
        }
        for reason, (rows, events) in self.dropped.items():
            lost = Message(Tally(rows, "row"), *([" (", Tally(events, "event"), ")"] if self.plan.has_outcome else []))
            if reason != "where":
                advice = "".join(map(self._blank_advice, +self.missing)) if reason == "missing" else ""
                said = "Dropped ", lost, f" of {self.plan.primary.name} with ", reasons[reason], f".{advice}"
                warnings.add(Message(*said, code=f"dropped: {reason}"))
            else:
                note(Message("--where leaves out ", lost, "."))
        if self.unknown:
            warnings.add(where_unknown(self.unknown, self.plan.primary))
        table = self.plan.primary
        warn_of_sentinels(self.extremes, table.name, table.schema, self._sentinel_cure, warnings)


class _Batch:
    """One batch while it is checked. A row that is dropped or refused leaves `keep`, so it is counted once."""

    def __init__(self, cleaner: Cleaner, frame: pl.DataFrame, first_row: int) -> None:
        self.cleaner, self.first_row = cleaner, first_row
        self.frame = frame.hstack([pl.Series(ROW, np.arange(first_row, first_row + frame.height))])
        self.event = cleaner.outcome.holds(frame[cleaner.plan.roles.event])
        self.keep = np.ones(frame.height, bool)

    def drop(self, reason: str, rows: np.ndarray) -> None:
        if (rows := rows & self.keep).any():
            dropped, events = self.cleaner.dropped, events_in(self.frame, self.event, self.cleaner.plan.count_column)
            dropped[reason] = dropped.get(reason, 0) + np.array([rows.sum(), events[rows].sum()])
            self.keep &= ~rows

    def refuse(self, kind: str, rows: np.ndarray, what: str | Callable[[int], str], cure: str) -> None:
        if (rows := rows & self.keep).any():
            first = int(rows.argmax())
            text = f"{what(first) if callable(what) else what} at {locate(self.cleaner.plan, self.frame, first)}"
            self.cleaner.problems.add(kind, self.first_row + first, int(rows.sum()), text, cure)
            self.keep &= ~rows
