"""In a table of people: which rows are complete, and who had the event."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import polars as pl

from coxpois.companions.columns import is_blank
from coxpois.errors import InputError
from coxpois.messages import Warnings, count, note
from coxpois.tables.roles import listing
from coxpois.tables.source import Table
from coxpois.tables.values import common_key, to_labels

_YES, _NO = {"1", "true", "yes"}, {"0", "false", "no"}


def complete_rows(table: Table, columns: Sequence[str], missing: str, warnings: Warnings) -> np.ndarray:
    """Whether each row has a value in all these columns. What is dropped is counted aloud."""
    complete, first = np.ones(table.height, bool), 0
    blanks: Counter[str] = Counter()
    for frame in table.batches(columns):
        for series in frame:
            blank = is_blank(series)
            complete[first : first + frame.height] &= ~blank
            blanks[series.name] += int(blank.sum())
        first += frame.height
    by_column = ", ".join(f"'{name}' in {rows:,}" for name, rows in blanks.items() if rows)
    if not complete.any():
        raise InputError(f"{table.name} has no complete row." + (f" Missing: {by_column}." if by_column else ""))
    if by_column:
        lacking = f"{count(table.height - complete.sum(), 'row')} with a missing value ({by_column})"
        if missing == "error":
            raise InputError(
                f"{table.name} has {lacking}, the first at {table.place(int(complete.argmin()))}. "
                "Fill them in, or give --missing drop."
            )
        warnings.add(f"Dropped from {table.name}: {lacking}.")
    return complete


def had_event(table: Table, column: str, event_values: Sequence[str]) -> np.ndarray:
    """For each row; False where the column is blank."""
    tally: Counter[str] = Counter()
    for frame in table.batches([column]):
        tally.update(dict(_spelt(frame[column]).drop_nulls().rename("value").value_counts().iter_rows()))
    wanted = set(_spelt(pl.Series(event_values, dtype=pl.String))) if event_values else _YES
    if wanted & _YES and set(tally) <= _YES | _NO:
        wanted = wanted | _YES
    seen = listing([f"{value} ({rows:,})" for value, rows in sorted(tally.items())])
    if not event_values and not set(tally) <= _YES | _NO:
        raise InputError(
            f"Column '{column}' of {table.name} holds values beyond 0/1, true/false and yes/no: {seen}. "
            "Say which count as the event with --event-value."
        )
    if event_values and not wanted & set(tally):
        raise InputError(
            f"No row of {table.name} has --event-value {','.join(event_values)} in '{column}'. It holds: {seen}."
        )
    note(f"Values of '{column}': {seen}. Counted as the event: {', '.join(sorted(wanted & set(tally))) or 'none'}.")
    hits = [_spelt(frame[column]).is_in(list(wanted)).fill_null(False) for frame in table.batches([column])]
    return pl.concat(hits).to_numpy()


def _spelt(series: pl.Series) -> pl.Series:
    """One spelling for 1, 1.0 and '01', and for 'Yes' and 'yes'."""
    return common_key([pl.Int64(), pl.String()])(to_labels(series).str.strip_chars()).str.to_lowercase()
