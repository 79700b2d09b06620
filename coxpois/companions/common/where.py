"""--where for the companions: the fit's conditions, as a table that has only the rows kept."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from coxpois.cohort.conditions import Condition, all_hold, read_where
from coxpois.cohort.validate_rows import where_unknown
from coxpois.companions.common.options import CompanionOptions
from coxpois.errors import InputError
from coxpois.message_parts import Message, Tally
from coxpois.messages import note, warn
from coxpois.tables.base import BATCH_ROWS, Table


class KeptRows(Table):
    """The rows of `source` that `keep` marks. Messages still give a row's place in the source."""

    def __init__(self, source: Table, keep: np.ndarray, tested: Sequence[str] = ()) -> None:
        self.tested = tested  # the columns that decided, if they are all its own
        self.source, self.keep, self.rows = source, keep, np.flatnonzero(keep)
        self.name, self.schema, self.problems = source.name, source.schema, source.problems
        self.height, self.labels = len(self.rows), source.labels

    @property
    def left_out(self) -> int:
        return self.source.height - self.height

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        first, at_once = 0, rows >= self.height  # a few rows may be all that is kept of a long table
        for frame in self.source.batches(columns, BATCH_ROWS if at_once else rows):
            yield frame.filter(self.keep[first : first + frame.height])
            first += frame.height

    def place(self, row: int) -> str:
        return self.source.place(int(self.rows[row]))

    def fingerprint(self) -> dict[str, Any]:
        return self.source.fingerprint()


def whole(table: Table) -> tuple[Table, np.ndarray]:
    """The table as it was given, and which of its rows are kept."""
    return (table.source, table.keep) if isinstance(table, KeptRows) else (table, np.ones(table.height, bool))


def read_conditions(options: CompanionOptions, tables: Sequence[Table]) -> list[Condition]:
    """The parts of --where, over the columns of these tables. A name that several have is the first one's."""
    columns = [name for at, table in enumerate(tables) for name in table.schema if _is_new(name, tables[:at])]
    return read_where(str(options.where), columns, tables, options.text)


def _is_new(name: str, tables: Sequence[Table]) -> bool:
    return not any(table.find(name) for table in tables)


def variables_of(conditions: Sequence[Condition]) -> list[str]:
    return list(dict.fromkeys(name for condition in conditions for name in condition.variables))


def kept_rows(table: Table, holds: pl.Series, tested: Sequence[str] = ()) -> KeptRows:
    """The rows where `holds` is true. The rest are counted aloud."""
    kept = KeptRows(table, holds.fill_null(False).to_numpy(), tested)
    if not kept.height:
        raise InputError(f"No row of {table.name} meets --where. Check its values, and their spelling.")
    note(Message("--where leaves out ", Tally(kept.left_out, "row"), f" of {table.name}."))
    if unknown := holds.null_count():
        warn(where_unknown(unknown, table))
    return kept


def select_rows(options: CompanionOptions, tables: dict[str, Table]) -> dict[str, KeptRows]:
    """For a method whose rows stand alone: --where applies to its first table."""
    name, table = next(iter(tables.items()))
    conditions = read_conditions(options, [table])
    holds = pl.concat(all_hold(conditions, frame) for frame in table.batches(variables_of(conditions)))
    return {name: kept_rows(table, holds, variables_of(conditions))}
