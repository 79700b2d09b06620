"""How the new rows make up people, and for how long each is followed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from coxpois.cohort.plan import CohortPlan
from coxpois.cohort.problems import label
from coxpois.errors import InputError
from coxpois.messages import count
from coxpois.tables.base import Table
from coxpois.tables.values import numbers
from coxpois.tables.views import WithColumn


@dataclass(frozen=True)
class Spells:
    """Arrays (n,) over the new rows. People are numbered as they appear; `start` and `stop` are in analysis time."""

    person: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    clock: np.ndarray  # the analysis time that --times count from: 0, or the person's entry
    tolerance: float
    timed: bool  # whether there is a start column. With none, time 0 itself is at risk
    until: np.ndarray | None = None  # with --times, `stop` on the table's own clock

    @cached_property
    def first_rows(self) -> np.ndarray:
        """(people,)"""
        return np.unique(self.person, return_index=True)[1]

    @cached_property
    def entry(self) -> np.ndarray:
        """(people,) NaN if none of their rows has a start."""
        entry = np.full(len(self.first_rows), np.nan)
        np.fmin.at(entry, self.person, self.start)
        return entry

    @cached_property
    def several(self) -> np.ndarray:
        """The people who have more than one row."""
        return np.flatnonzero(np.bincount(self.person) > 1)

    @cached_property
    def history(self) -> np.ndarray:
        """(n,) the place of the row's person in `several`, or -1."""
        place = np.full(len(self.first_rows), -1)
        place[self.several] = np.arange(len(self.several))
        return place[self.person]

    @cached_property
    def empty(self) -> np.ndarray:
        """(n,) the rows that have no time at risk, and so no hazard."""
        return self.timed & (np.abs(self.stop - self.start) <= self.tolerance)

    def by_person(
        self, times: np.ndarray, row_cumhaz: np.ndarray, row_log_relative: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From two arrays (n, times) to two (people, times), which are NaN before entry.

        They are the cumulative hazard summed over the person's rows, and the log relative hazard of the current row.
        """
        size, entry = len(self.first_rows), self.entry - self.clock[self.first_rows]
        start, stop, entering = self.start - self.clock, self.stop - self.clock, self.start == self.entry[self.person]
        cumhaz, log_relative = np.full((2, size, len(times)), np.nan)
        for t, time in enumerate(times):
            begun = ~(start > time + self.tolerance)
            total = np.bincount(self.person, np.where(begun, row_cumhaz[:, t], 0.0), size)
            cumhaz[:, t] = np.where(entry <= time + self.tolerance, total, np.nan)
            current = (begun & entering | (start < time - self.tolerance)) & (time <= stop + self.tolerance)
            log_relative[self.person[current], t] = row_log_relative[current, t]
        return cumhaz, log_relative


def read_spells(plan: CohortPlan, times: np.ndarray | None, tolerance: float, since_entry: bool) -> Spells:
    """With `times`, each person's last row is extended to the last of them."""
    table, roles = plan.primary, plan.roles
    frame = table.read([name for name in (roles.id, roles.start, roles.stop, roles.origin) if name in table.schema])

    def read(name: str | None, absent: float) -> np.ndarray:
        return numbers(table, frame, name) if name in frame.columns else np.full(table.height, absent)

    start, stop, origin = read(roles.start, 0.0), read(roles.stop, np.inf), read(roles.origin, 0.0)
    spells = Spells(
        np.arange(table.height), start - origin, stop - origin, np.zeros(table.height), tolerance, bool(roles.start)
    )
    if times is None:
        return spells
    if roles.id:
        first_row = pl.when(pl.col("id").is_null()).then("row").otherwise(pl.col("row").min().over("id"))
        ids = pl.DataFrame({"id": frame[roles.id], "row": spells.person})
        spells = replace(spells, person=np.unique(ids.select(first_row).to_series(), return_inverse=True)[1])
    order = np.lexsort((stop, start, spells.person))
    same_person = np.diff(spells.person[order]) == 0
    # Each pair of consecutive rows of one person.
    earlier, later = order[:-1][same_person], order[1:][same_person]
    if (overlap := start[later] < stop[earlier] - tolerance).any():
        row = int(later[overlap].min())
        raise InputError(
            f"With --times, the rows of one '{roles.id}' are one person's history, but those of "
            f"{label(frame, str(roles.id), row)} overlap in time at {table.place(row)} "
            f"({count(overlap.sum(), 'row')} in all). Give each scenario its own id, or each row its stop."
        )
    if since_entry:
        spells = replace(spells, clock=spells.entry[spells.person])
    until = np.maximum(times[-1] + spells.clock + origin, start)
    until[earlier] = np.minimum(until[earlier], stop[earlier])
    return replace(spells, stop=until - origin, until=until)


def until_last_time(plan: CohortPlan, spells: Spells) -> Table:
    """The primary table, whose rows stop where these spells do."""
    if spells.until is None:
        return plan.primary
    return WithColumn(plan.primary, pl.Series(plan.roles.stop, spells.until, nan_to_null=True))
