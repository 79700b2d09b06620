"""Checked columns of the small tables that the companion methods read whole."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from coxpois.errors import InputError
from coxpois.messages import count
from coxpois.tables.base import Table
from coxpois.tables.usual_names import find_role
from coxpois.tables.values import join_labels, numbers


@dataclass(frozen=True)
class LabelledRows:
    """A table read whole, with a label for each row (its area or group) to put in error messages."""

    table: Table
    frame: pl.DataFrame
    noun: str  # "area", "group"
    labels: pl.Series

    def refuse(self, bad: np.ndarray, problem: Callable[[int], str], cure: str) -> None:
        """Raise if any row is `bad`. `problem(row)` goes on from "Area 'x' (line 3 of a.csv)"."""
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"{self.noun.capitalize()} '{self.labels[row]}' ({self.table.place(row)}) {problem(row)} "
                f"({count(int(bad.sum()), 'such row')}). {cure}"
            )

    def filled(self, column: str, cure: str = "Fill it in, or remove the row.") -> pl.Series:
        """A column that has no blanks."""
        values = (self.frame if column in self.frame.columns else self.table.read([column]))[column]
        self.refuse(is_blank(values), lambda _: f"has no value in '{column}'", cure)
        return values

    def covariate(self, column: str, cure: str) -> pl.Series:
        """A column that has no blanks and no infinity."""
        return finite(self.table, self.filled(column, cure))

    def refuse_excess(self, cases: np.ndarray, population: np.ndarray) -> None:
        self.refuse(
            cases > population,
            lambda k: f"has more cases than people: {plain(cases[k])} in a population of {plain(population[k])}",
            "Correct the counts.",
        )

    def amounts(self, column: str, *, whole: bool = False) -> np.ndarray:
        """A column that has no blanks and nothing negative."""
        values = numbers(self.table, self.frame, column)
        self.refuse(np.isnan(values), lambda _: f"has no value in '{column}'", "Fill it in, or remove the row.")
        self.refuse(
            values < 0,
            lambda row: f"has the negative count {plain(values[row])} in '{column}'",
            "Correct it. If it is a code for a withheld count, remove the row.",
        )
        if whole:
            self.refuse(
                values != np.floor(values),
                lambda row: f"has {plain(values[row])} in '{column}', which is not a whole number",
                "Give counts, not rates.",
            )
        return values


def find_column(table: Table, role: str, given: str | None, usual: Sequence[str] = ()) -> str | None:
    """The column that the option names, else the one with the role's own name, else with its one usual name."""
    return (table.find(role) if given is None else None) or find_role(table, role, given, usual=usual)


def read_rows(table: Table, noun: str, columns: Sequence[str]) -> LabelledRows:
    """Every row needs a label in each of `columns`; several are joined by '/'."""
    if not table.height:
        raise InputError(f"{table.name} has no rows.")
    frame = table.read([name for name in table.schema if name not in table.problems] + list(columns))
    for column in columns:
        if (blank := is_blank(frame[column])).any():
            raise InputError(
                f"Column '{column}' is blank at {table.place(int(blank.argmax()))} "
                f"({count(int(blank.sum()), 'such row')}). Name the {noun}, or remove the row."
            )
    return LabelledRows(table, frame, noun, join_labels(frame[list(columns)]))


def finite(table: Table, column: pl.Series) -> pl.Series:
    """A whole column of `table`, refused if it holds an infinity."""
    if column.dtype.is_float():
        numbers(table, column.to_frame(), column.name)
    return column


def is_blank(series: pl.Series) -> np.ndarray:
    return (series.fill_nan(None) if series.dtype.is_float() else series).is_null().to_numpy()


def plain(value: float) -> str:
    return f"{value:,.12g}"
