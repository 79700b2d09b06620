"""Open whatever a user calls a table."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from coxpois.errors import InputError
from coxpois.tables.base import Table, tidy_name

__all__ = ["Table", "open_table"]


class _Frame(Table):
    def __init__(self, frame: pl.DataFrame, name: str, in_memory: bool) -> None:
        self.frame = frame.rename(tidy_name).with_columns(pl.col(pl.Categorical).cast(pl.String))
        self.name, self.in_memory, self.problems = name, in_memory, {}
        self.schema, self.height = dict(self.frame.schema), frame.height

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        yield self.frame[list(columns)]

    def fingerprint(self) -> dict[str, Any]:
        return {"name": self.name, "rows": self.height, "hash": str(self.frame.hash_rows().sum())}


def open_table(source: Any, reading: Any = None, label: str = "table") -> Table:
    if isinstance(source, Table):
        return source
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        return _Frame(source.lazy().collect(), label, True)
    if not isinstance(source, str | Path):
        return _Frame(pl.DataFrame(source), label, True)
    path = Path(source)
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    if path.suffix == ".parquet":
        return _Frame(pl.read_parquet(path), path.name, False)
    text = pl.read_csv(path, infer_schema=False)
    codes = {s.name: pl.String for s in text if s.str.contains(r"^0\d").any()}
    frame = pl.read_csv(
        path, infer_schema_length=None, schema_overrides=codes, null_values=["NA", "."], try_parse_dates=True
    )
    return _Frame(frame, path.name, False)
