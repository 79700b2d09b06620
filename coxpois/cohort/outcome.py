"""Which values of the outcome column count as the event."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from coxpois.errors import InputError
from coxpois.message_parts import Message, Tally
from coxpois.messages import count, listing, note, warn
from coxpois.tables.base import Table
from coxpois.tables.codes import unpadded
from coxpois.tables.names import fold
from coxpois.tables.values import common_key, is_text, to_labels, to_numbers

_YES, _NO = {"1", "true", "yes"}, {"0", "false", "no"}
_CENSORING = _NO | {"alive", "censored"}
_MOST_BLANK = 0.05  # of the rows; with more, and no value for censoring, the blanks are likely to be the living
_MOST_VALUES = 50_000  # more than there are causes of death


@dataclass(frozen=True)
class Outcome:
    """`values` are those that count as the event, in the column's own type."""

    values: pl.Series

    def holds(self, series: pl.Series) -> np.ndarray:
        if len(self.values) == 1 and series.dtype.is_signed_integer() and not series.has_nulls():
            return series.to_numpy() == self.values[0]
        return series.is_in(self.values.implode()).fill_null(False).to_numpy()


def read_outcome(
    table: Table, column: str, event_values: Sequence[str], blank_event: str | None = None, text: Sequence[str] = ()
) -> Outcome:
    """Count the column's values aloud, and refuse to guess what they mean. `text` is the option --text."""
    exact = fold(column) in map(fold, text)
    distinct = _distinct(table, column)
    spelt = _spelt(distinct["value"])
    binary = set(spelt.drop_nulls()) <= _YES | _NO
    if is_text(table.schema[column]) and not binary:  # as codes, 0389 is not 389, nor 410.1 410.10
        spelt = to_labels(distinct["value"]).str.strip_chars().str.to_lowercase()
    tally: Counter[str] = Counter()
    for label, rows in zip(spelt, distinct["rows"], strict=True):
        if label is not None:
            tally[label] += rows
    seen = listing([Message(f"{value} (", Tally(rows), ")") for value, rows in sorted(tally.items())]) or "nothing"
    if not event_values and not binary:
        raise InputError(
            f"Column '{column}' of {table.name} holds values beyond 0/1, true/false and yes/no: {seen}. "
            "Say which count as the event with --event-value."
        )
    wanted = {_nearest(value, tally, exact) for value in event_values} or _YES
    for synonyms in (_YES, _NO):
        wanted = wanted | synonyms if binary and wanted & synonyms else wanted
    if event_values and not wanted & set(tally):
        raise InputError(
            f"There are no events: no row of {table.name} has --event-value {','.join(event_values)} in '{column}'. "
            f"It holds: {seen}."
        )
    _settle_blanks(table, column, distinct, spelt.is_in(list(wanted)), blank_event)
    if absent := [value for value in event_values if _nearest(value, tally, exact) not in tally and not binary]:
        lacks = f"No row of {table.name} has '{column}' {listing(absent)}, which --event-value lists."
        warn(Message(lacks, " It holds: ", seen, "."))
    counted = ", ".join(sorted(wanted & set(tally))) or "none"
    note(Message(f"Values of '{column}': ", seen, f". Counted as the event: {counted}."))
    return Outcome(distinct["value"].filter(spelt.is_in(list(wanted)).fill_null(False)))


def events_in(rows: pl.DataFrame, event: np.ndarray, count_column: str | None) -> np.ndarray:
    """(rows,) how many events each row has: its flag, or a cell's count."""
    if count_column is None:
        return event
    return np.where(event, np.nan_to_num(to_numbers(rows[count_column]).to_numpy(), posinf=0), 0).astype(np.int64)


def check_blanks(table: Table, column: str, blank_event: str | None) -> None:
    """For an outcome in which every value but censoring is a cause."""
    distinct = _distinct(table, column)
    _settle_blanks(table, column, distinct, pl.repeat(False, distinct.height, eager=True), blank_event)


def _settle_blanks(table: Table, column: str, distinct: pl.DataFrame, event: pl.Series, meaning: str | None) -> None:
    """Dropping the rows of a cause of death that is blank for the living would leave only the dead."""
    spelt = _spelt(distinct["value"])
    blanks = int(distinct["rows"].filter(spelt.is_null()).sum())
    if blanks and meaning == "censored":
        note(Message(f"'{column}' is blank in ", Tally(blanks, "row"), ": counted as censored."))
    if meaning or blanks <= _MOST_BLANK * table.height or spelt.filter(~event).is_in(list(_CENSORING)).any():
        return
    first = 0
    for frame in table.batches([column]):
        if len(at := to_labels(frame[column]).is_null().arg_true()):
            raise InputError(
                f"Column '{column}' of {table.name} is blank in {count(blanks, 'row')} ({blanks / table.height:.0%}), "
                f"first at {table.place(first + at[0])}, and none of its values reads as censoring. If a blank means "
                "no event, as a cause of death is blank for the living, give --blank-event censored. If it means that "
                "the outcome is unknown, give --blank-event missing, which drops those rows."
            )
        first += frame.height


def blank_advice(column: str) -> str:
    """For a message about rows that lack the outcome, when --blank-event is not given."""
    return f" If a blank '{column}' means no event, give --blank-event censored."


def _nearest(value: str, labels: Collection[str], exact: bool) -> str:
    """The value as typed if the column has it, and otherwise as a number: 2 is 002, unless the column is `exact`."""
    typed = value.strip().lower()
    if typed in labels or (exact and not set(labels) <= _YES | _NO):
        return typed
    number, known = _spelt(pl.Series([value]))[0], pl.Series(list(labels), dtype=pl.String)
    alike = known.filter((unpadded(known) == unpadded(pl.Series([typed]))[0]) | (known == f"{number}.0"))
    return alike[0] if len(alike) == 1 else number


def _distinct(table: Table, column: str) -> pl.DataFrame:
    """The column's values, with the number of rows that have each."""
    distinct = pl.DataFrame(schema={"value": table.schema[column], "rows": pl.Int64})
    for frame in table.batches([column]):
        counts = _counted(frame[column].rename("value"))
        distinct = pl.concat([distinct, counts]).group_by("value").sum() if distinct.height else counts
        if distinct.height > _MOST_VALUES:
            raise InputError(f"Column '{column}' of {table.name} has too many values for an outcome. Check --event.")
    return distinct


def _counted(values: pl.Series) -> pl.DataFrame:
    if values.dtype.is_integer() and not values.has_nulls() and (values.min(), values.max()) == (0, 1):
        ones = int(values.sum())
        return pl.DataFrame(
            [pl.Series(values.name, [0, 1], values.dtype), pl.Series("rows", [len(values) - ones, ones])]
        )
    return values.value_counts(name="rows").cast({"rows": pl.Int64})


def _spelt(series: pl.Series) -> pl.Series:
    """One spelling for 1, 1.0 and '01', and for 'Yes' and 'yes'."""
    if series.dtype.is_integer():
        return to_labels(series)
    return common_key([pl.Int64(), pl.String()])(to_labels(series).str.strip_chars()).str.to_lowercase()
