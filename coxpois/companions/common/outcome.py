"""In a table of people: which rows can be used, by the checks of a fit, and who had the event."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from coxpois.cohort.outcome import read_outcome
from coxpois.cohort.problems import Problems
from coxpois.cohort.roles import Roles
from coxpois.cohort.validate_rows import RowChecks, RowOptions
from coxpois.companions.common.where import whole
from coxpois.errors import InputError
from coxpois.messages import Warnings
from coxpois.tables.base import Table


class OutcomeOptions(RowOptions, Protocol):
    @property
    def event_value(self) -> Sequence[str]: ...
    @property
    def text(self) -> Sequence[str]: ...


def usable_rows(
    table: Table, roles: Roles, variables: Sequence[str], quantities: Sequence[str], events: np.ndarray | None,
    options: RowOptions, warnings: Warnings,
) -> np.ndarray:  # fmt: skip
    """Whether each row passes `RowChecks`. What is dropped is counted aloud, with its `events`."""
    checks = RowChecks(table, roles, variables, quantities, options, Problems())
    keep, first = np.ones(table.height, bool), 0
    events = np.zeros(table.height, bool) if events is None else events
    for frame in table.batches(checks.required):
        batch = slice(first, first + frame.height)
        keep[batch], first = checks.check(frame, first, events[batch]).keep, batch.stop
    checks.problems.raise_any()
    checks.report(warnings)
    if not keep.any():
        raise InputError(f"No rows of {table.name} are left to use. {' '.join(warnings)}")
    return keep


def had_event(table: Table, column: str, options: OutcomeOptions) -> np.ndarray:
    """For each row; False where the column is blank. As in a fit, the coding is judged before --where."""
    outcome = read_outcome(whole(table)[0], column, options.event_value, options.blank_event, options.text)
    return np.concatenate([outcome.holds(frame[column]) for frame in table.batches([column])])
