"""Tables that show another's rows with other columns."""

from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from coxpois.tables.base import Provenance, Table


class View(Table):
    """A table's rows, with the columns in `schema`. A subclass makes those that the table lacks."""

    def __init__(self, table: Table, schema: dict[str, pl.DataType]) -> None:
        self.table, self.schema = table, schema
        self.name, self.height, self.in_memory = table.name, table.height, table.in_memory
        self.problems, self.partial = table.problems, table.partial
        self.labels, self.date_format = dict(table.labels), table.date_format

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        return self.table.batches(columns, rows)

    def fingerprint(self) -> dict[str, Any]:
        return self.table.fingerprint()

    def is_blank(self, name: str) -> bool:
        return name in self.table.schema and self.table.is_blank(name)

    def provenance(self) -> Provenance:
        return self.table.provenance()


class Respelt(View):
    """A table whose column names take these spellings, from which they may differ in case."""

    def __init__(self, table: Table, spellings: Sequence[str]) -> None:
        renamed = {own: name for name in spellings if (own := table.find(name)) and own not in spellings}
        self._own = {renamed.get(own, own): own for own in table.schema}
        super().__init__(table, {name: table.schema[own] for name, own in self._own.items()})
        self.problems = {renamed.get(own, own): problem for own, problem in table.problems.items()}

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        names = {self._own[name]: name for name in columns}
        return (frame.rename(names) for frame in self.table.batches(list(names), rows))

    def is_blank(self, name: str) -> bool:
        return name in self._own and self.table.is_blank(self._own[name])


class WithColumn(View):
    """A table in which one column is added or replaced."""

    def __init__(self, table: Table, column: pl.Series) -> None:
        super().__init__(table, table.schema | {column.name: column.dtype})
        self._column = column

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        first = 0
        for frame in self.table.batches([name for name in columns if name != self._column.name], rows):
            yield pl.DataFrame([*frame, self._column.slice(first, frame.height)])[list(columns)]
            first += frame.height
