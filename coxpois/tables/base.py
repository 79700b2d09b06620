"""What every table offers, wherever its rows are kept."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np
import polars as pl

from coxpois.errors import InputError, did_you_mean
from coxpois.messages import count, note
from coxpois.tables.names import fold, tidy_name

BATCH_ROWS = 250_000
MOST_COLUMNS = 20_000
FIRST_LOOK = 1000  # rows from which a column's kind is judged
_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__")  # pandas' names for row numbers


def name_columns(table: str, names: Sequence[str]) -> tuple[dict[str, int], dict[str, str]]:
    """Each tidied name's position among `names`, and an error message for each name that is used twice."""
    if len(names) > MOST_COLUMNS:
        raise InputError(f"{table} has {len(names):,} columns; coxpois takes {MOST_COLUMNS:,}. Save those you need.")
    positions: dict[str, int] = {}
    problems = {}
    unnamed = 0
    for at, name in enumerate(map(tidy_name, names)):
        if _UNNAMED.fullmatch(name):
            unnamed += 1
        elif positions.setdefault(name, at) != at:
            problems[name] = (
                f"Columns {positions[name] + 1} and {at + 1} of {table} are both named '{name}'. Rename one."
            )
    if not positions:
        raise InputError(f"{table} has no named columns.")
    if unnamed:
        note(f"{table}: left out {count(unnamed, 'column')} with no name.")
    return positions, problems


@dataclass(frozen=True)
class ColumnLabels:
    """What a Stata, SAS, SPSS or R file calls a column, and each of its codes (spelt as by `values.to_labels`)."""

    variable: str | None = None
    values: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Provenance:
    """Maps a table's rows to the lines of its files.

    `sources` holds (unit, name), as in ('line', 'a.csv'). `runs` is (runs, 3), one for each stretch of consecutive
    lines: its first row in the table (from 0), that row's number in the source (from 1), and the source's index.
    """

    sources: Sequence[tuple[str, str]]
    runs: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Provenance"], heights: Sequence[int]) -> "Provenance":
        """For tables of these `heights`, stacked in order."""
        sources: list[tuple[str, str]] = []
        runs = []
        for index, part in enumerate(parts):
            runs.append(part.runs + np.array([sum(heights[:index]), 0, len(sources)]))
            sources += part.sources
        return cls(sources, np.concatenate(runs))

    def describe(self, row: int) -> str:
        first, number, source = self.runs[max(0, int(np.searchsorted(self.runs[:, 0], row, "right")) - 1)]
        unit, name = self.sources[source]
        return f"{unit} {number + row - first} of {name}"


class Table(ABC):
    """Typed columns that can be read in batches, in input order, any number of times.

    `problems` maps each column that cannot be trusted to an error message, which is raised only if that column is read.
    """

    name: str
    schema: dict[str, pl.DataType]
    height: int
    problems: dict[str, str]
    in_memory: bool = False
    labels: Mapping[str, ColumnLabels] = MappingProxyType({})
    partial: frozenset[str] = frozenset()  # columns that some of the table's files lack; each is among the problems
    date_format: str | None = None  # the user's, if some column was read with it

    @abstractmethod
    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        """For subclasses: these columns in their final types, in frames of any bounded height."""

    @abstractmethod
    def fingerprint(self) -> dict[str, Any]:
        """JSON data that changes when the table's content does, so that a resumed run can tell."""

    def is_blank(self, name: str) -> bool:
        """Whether a column is known to have no values, so that its type means nothing."""
        return False

    def sources(self, columns: Sequence[str]) -> list[str]:
        """The columns that these are made from: themselves, unless they are derived."""
        return list(columns)

    def is_partial(self, name: str) -> bool:
        return name in self.partial

    def variable_label(self, name: str) -> str | None:
        return self.labels.get(name, ColumnLabels()).variable

    def value_labels(self, name: str) -> dict[str, str]:
        return dict(self.labels.get(name, ColumnLabels()).values)

    def provenance(self) -> Provenance:
        """Unless a subclass knows of lines, the rows are simply numbered from 1."""
        return Provenance([("row", self.name)], np.array([[0, 1, 0]], np.int64))

    def place(self, row: int) -> str:
        """Where a user finds this row (counted from 0), as in 'line 12 of a.csv'."""
        return self.provenance().describe(row)

    def batches(self, columns: Sequence[str] | None = None, rows: int = BATCH_ROWS) -> Iterator[pl.DataFrame]:
        """Frames of `rows` rows, the last one shorter."""
        names = self._usable(columns)
        rows = max(1, rows)
        if not names:
            return (pl.DataFrame(height=min(rows, self.height - first)) for first in range(0, self.height, rows))
        return self._counted(rebatch(self.pieces(names, rows), rows))

    def read(self, columns: Sequence[str] | None = None) -> pl.DataFrame:
        names = self._usable(columns)
        frames = list(self.batches(names, self.height))
        return frames[0] if frames else pl.DataFrame(schema={name: self.schema[name] for name in names})

    def first_look(self, columns: Sequence[str]) -> pl.DataFrame:
        first = next(self.batches(columns, FIRST_LOOK), None)
        return pl.DataFrame(schema={name: self.schema[name] for name in columns}) if first is None else first

    def find(self, name: str) -> str | None:
        """The column of this name, whatever the case and surrounding spaces."""
        if (tidy := tidy_name(name)) in self.schema:
            return tidy
        folded = fold(name)
        matches = [column for column in self.schema if fold(column) == folded]
        if len(matches) > 1:
            raise InputError(
                f"{self.name} has the columns '{matches[0]}' and '{matches[1]}', and '{name}' could mean either. "
                "Give the name in its exact case, or rename one."
            )
        return matches[0] if matches else None

    def require(self, name: str, option: str) -> str:
        """As `find`, but a missing column is an error, which names the `option` that asked for it."""
        column = self.find(name)
        if column is None:
            listed = ", ".join(list(self.schema)[:30]) + (", ..." if len(self.schema) > 30 else "")
            hint = did_you_mean(name, self.schema) or f" Its columns are: {listed}."
            asked_by = f" (asked for by {option})" if option else ""
            raise InputError(f"{self.name} has no column '{name}'{asked_by}.{hint}")
        return column

    def _usable(self, columns: Sequence[str] | None) -> list[str]:
        """The exact names of these columns (None for all). Raises the error of any that has a problem."""
        wanted = self.schema if columns is None else columns
        names = list(dict.fromkeys(name if name in self.schema else self.require(name, "") for name in wanted))
        for name in names:
            if name in self.problems:
                raise InputError(self.problems[name])
        return names

    def _counted(self, frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """Pass the frames on, and fail if their rows do not add up to `height`, by which callers size arrays."""
        seen = 0
        for frame in frames:
            seen += frame.height
            if seen > self.height:
                break
            yield frame
        if seen != self.height:
            raise InputError(
                f"{self.name} should have {self.height:,} rows but gave {seen:,}: "
                "it is cut short, or it changed while it was being read."
            )


def rebatch(frames: Iterable[pl.DataFrame], rows: int) -> Iterator[pl.DataFrame]:
    """The same rows in frames of exactly `rows`, but for the last. Nothing is copied."""
    held: list[pl.DataFrame] = []
    height = 0
    for frame in frames:
        while frame.height and height + frame.height >= rows:
            taken = rows - height
            head = frame if taken == frame.height else frame.head(taken)
            yield pl.concat([*held, head], rechunk=False) if held else head
            held, height, frame = [], 0, frame.slice(taken)
        if frame.height:
            held.append(frame)
            height += frame.height
    if held:
        yield pl.concat(held, rechunk=False)
