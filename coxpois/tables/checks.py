"""Checks that tables were read as their writer meant, where a model would carry on and give a wrong answer."""

from collections.abc import Sequence
from itertools import combinations

import polars as pl

from coxpois.errors import InputError, did_you_mean
from coxpois.messages import listing, warn
from coxpois.options.groups.reading import Reading
from coxpois.tables.base import ColumnLabels, Table
from coxpois.tables.names import fold
from coxpois.tables.normalised import compact_date
from coxpois.tables.values import numbers, to_numbers

_MOST_DECIMAL_LEVELS = 10  # a category may have a few levels such as 0.5
Coding = tuple[str, dict[str, str]]  # a file's name, and its label for each code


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
            if moved := _moved_label((first.name, first.value_labels(name)), (second.name, second.value_labels(other))):
                warn(f"In column '{name}', {moved}. Tables are linked by their codes, so recode one if this is a key.")


def joined_labels(column: str, files: Sequence[tuple[str, ColumnLabels]]) -> tuple[ColumnLabels, str | None]:
    """The labels of all these files, the first preferred, and an error message if a label has changed its code."""
    codings: list[Coding] = []
    for name, labels in files:
        if all(labels.values != values for _, values in codings):
            codings.append((name, labels.values))
    pairs = list(combinations(codings, 2))
    variable = next((labels.variable for _, labels in files if labels.variable), None)
    joined = ColumnLabels(variable, {code: label for _, values in reversed(codings) for code, label in values.items()})
    if moved := next(filter(None, (_moved_label(*pair) for pair in pairs)), None):
        return joined, f"The value labels of '{column}' disagree: {moved}. Recode it alike in every file."
    if reworded := next(filter(None, (_reworded(*pair) for pair in pairs)), None):
        warn(f"The value labels of '{column}' differ: {reworded}. They are read as one code; if they are not, recode.")
    return joined, None


def _moved_label(first: Coding, second: Coding) -> str | None:
    """Words for the labels that have one code in the first file and another in the second."""
    (name, values), (other_name, others) = first, second
    other_code = {fold(label): code for code, label in others.items()}
    shared = {fold(label) for code, label in values.items() if fold(others.get(code, "")) == fold(label)}
    moved = [
        f"'{label}' is {code} in {name} but {other_code[fold(label)]} in {other_name}"
        for code, label in values.items()
        if fold(label) in other_code and fold(label) not in shared
    ]
    if len(moved) > 5:
        moved[5:] = [f"and {len(moved) - 5:,} more"]
    return "; ".join(moved) or None


def _reworded(first: Coding, second: Coding) -> str | None:
    (name, values), (other_name, others) = first, second
    for code, label in values.items():
        if fold(others.get(code, label)) != fold(label):
            return f"{code} is '{label}' in {name} but '{others[code]}' in {other_name}"
    return None
