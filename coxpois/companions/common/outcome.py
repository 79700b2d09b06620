"""In a table of people: which rows are complete, and who had the event."""

from collections import Counter
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from coxpois.cohort.outcome import blank_advice, read_outcome
from coxpois.cohort.sentinels import warn_in_columns
from coxpois.cohort.validate_rows import missing_values
from coxpois.companions.common.columns import is_blank
from coxpois.companions.common.where import whole
from coxpois.errors import InputError
from coxpois.message_parts import Message, Tally
from coxpois.messages import Warnings
from coxpois.tables.base import Table


class RowOptions(Protocol):
    @property
    def missing(self) -> str: ...
    @property
    def blank_event(self) -> str | None: ...


class OutcomeOptions(RowOptions, Protocol):
    @property
    def event_value(self) -> Sequence[str]: ...
    @property
    def text(self) -> Sequence[str]: ...


def complete_rows(
    table: Table, columns: Sequence[str], event: str | None, measured: Sequence[str], options: RowOptions,
    warnings: Warnings,
) -> np.ndarray:  # fmt: skip
    """Whether each row has a value in these columns, and an outcome. What is dropped is counted aloud.

    Likely sentinels in the `measured` columns get a warning.
    """
    columns = [*columns, event] if event and options.blank_event != "censored" else columns
    complete, first = np.ones(table.height, bool), 0
    blanks: Counter[str] = Counter()
    for frame in table.batches(columns):
        for series in frame:
            blank = is_blank(series)
            complete[first : first + frame.height] &= ~blank
            blanks[series.name] += int(blank.sum())
        first += frame.height
    if not complete.any():
        raise InputError(f"{table.name} has no complete row: each has {missing_values(blanks)}.")
    if not complete.all():
        lacking = Message(Tally(table.height - complete.sum(), "row"), " with ", missing_values(blanks))
        advice = blank_advice(event) if event and blanks[event] and not options.blank_event else ""
        if options.missing == "error":
            raise InputError(
                f"{table.name} has {lacking}, the first at {table.place(int(complete.argmin()))}. "
                f"Fill them in, or give --missing drop.{advice}"
            )
        warnings.add(Message(f"Dropped from {table.name}: ", lacking, f".{advice}"))
    warn_in_columns(table, measured, complete, warnings)
    return complete


def had_event(table: Table, column: str, options: OutcomeOptions) -> np.ndarray:
    """For each row; False where the column is blank. As in a fit, the coding is judged before --where."""
    outcome = read_outcome(whole(table)[0], column, options.event_value, options.blank_event, options.text)
    return np.concatenate([outcome.holds(frame[column]) for frame in table.batches([column])])
