"""Checks that tables were read as their writer meant, where a model would carry on and give a wrong answer."""

from collections.abc import Sequence
from itertools import combinations

import polars as pl

from coxpois.errors import InputError, did_you_mean
from coxpois.messages import listing, warn
from coxpois.options.groups.reading import Reading
from coxpois.tables.base import Table
from coxpois.tables.labels import moved_label
from coxpois.tables.names import fold
from coxpois.tables.normalised import compact_date
from coxpois.tables.values import numbers, to_numbers

_MOST_DECIMAL_LEVELS = 10  # a category may have a few levels such as 0.5


def refuse_digits_of_dates(table: Table, name: str | None) -> None:
    """As numbers, dates such as 20010418 keep their order, but their differences are no lengths of time."""
    if name and table.schema[name].is_numeric() and (example := compact_date(table.first_look([name])[name], 0.5)):
        raise InputError(
            f"Column '{name}' of {table.name} holds values such as {example}, which are read as numbers, so their "
            "differences would be no lengths of time. If they are dates, give --date-format %Y%m%d."
        )


def refuse_spoilt_measurement(table: Table, name: str) -> None:
    """One word, such as '<LOD', makes a measurement text, even from a row that is not fitted. It is no category."""
    if table.schema[name] != pl.String:
        return
    if (to_numbers(table.first_look([name])[name].unique()) % 1 > 0).sum() <= _MOST_DECIMAL_LEVELS:
        return
    first = 0
    for frame in table.batches([name]):
        try:
            numbers(table, frame, name, first)
        except InputError as error:
            raise InputError(f"{error} If these are categories, write C({name}) in the formula.") from None
        first += frame.height


def is_mistyped(table: Table, name: str) -> bool:
    """Whether most of a text column's values are numbers, but not all."""
    numerals = values = 0
    for frame in table.batches([name]):
        numerals, values = numerals + to_numbers(frame[name]).count(), values + frame[name].count()
    return values / 2 < numerals < values


def check_reading(tables: Sequence[Table], reading: Reading) -> None:
    """Refuse a --text that names no column. Warn of a --date-format that fits none, and of labels that disagree.

    Both options hold for all the tables of a run, so only all of them together show that one went unused.
    """
    columns, names = [name for table in tables for name in table.schema], listing([table.name for table in tables])
    for name in reading.text:
        if fold(name) not in map(fold, columns):
            raise InputError(f"--text names '{name}', which is no column of {names}.{did_you_mean(name, columns)}")
    if reading.date_format and not any(table.date_format == reading.date_format for table in tables):
        warn(
            f"--date-format {reading.date_format} was not used: no column of {names} is read with it. "
            "Correct it, or leave it out. For a store, give it to `coxpois load`."
        )
    for first, second in combinations(tables, 2):
        shared = [(name, other) for name in first.labels for other in second.labels if fold(name) == fold(other)]
        for name, other in shared:
            if moved := moved_label((first.name, first.value_labels(name)), (second.name, second.value_labels(other))):
                warn(f"In column '{name}', {moved}. Tables are linked by their codes, so recode one if this is a key.")
