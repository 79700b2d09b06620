"""Parquet and Arrow files."""

import importlib.util
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import polars as pl

from coxpois.messages import note
from coxpois.options.groups.reading import Reading
from coxpois.tables.files import File
from coxpois.tables.formats.dataframes import arrow_categories, arrow_levels, pandas_categories
from coxpois.tables.typed import TypedTable
from coxpois.tables.values import is_text, to_labels

PARQUET_MAGIC, ARROW_MAGIC, ARROW_STREAM_MAGIC = b"PAR1", b"ARROW1", b"\xff\xff\xff\xff"
_FEWEST_ROWS = 65_536  # each slice decodes from the start of its row group, so small ones would be slow
_LEVEL_ROWS = 1 << 22  # each batch comes with all the levels
_FOOTER_BYTES_PER_CHUNK = 150
_GROUP_BYTES = 100_000_000  # larger row groups are read a column at a time, to bound memory


class ColumnarTable(TypedTable):
    """Read a slice at a time: polars' own batch reader runs ahead by whole row groups, in proportion to the cores."""

    def __init__(self, file: File, reading: Reading) -> None:
        self._file = file
        self._parquet = file.magic.startswith(PARQUET_MAGIC)
        self._kind = "Parquet" if self._parquet else "Arrow"
        with file.reading(self._kind):
            self._scan = _scan(file)
            declared, height = self._scan.collect_schema(), self._scan.select(pl.len()).collect().item()
            self._column_by_column = self._parquet and _group_bytes(file, len(declared)) > _GROUP_BYTES
            self._by_pyarrow = file.magic.startswith(ARROW_MAGIC) and _needs_pyarrow(file)
            super().__init__(file.name, declared, height, reading)
            self._declare_orders(declared)

    def raw(self, columns: list[str], rows: int) -> Iterator[pl.DataFrame]:
        if self._by_pyarrow:
            self._file.check_unchanged()
            with self._file.reading(self._kind):
                yield from map(pl.DataFrame, _pyarrow_batches(self._file, columns))
            return
        rows *= -(-_FEWEST_ROWS // rows)
        groups = [[name] for name in columns] if self._column_by_column else [columns]
        for first in range(0, self.height, rows):
            self._file.check_unchanged()
            with self._file.reading(self._kind):
                part = self._scan.slice(first, rows)
                frames = [part.select(pl.selectors.by_name(group)).collect() for group in groups]
            yield pl.DataFrame([series for frame in frames for series in frame])

    def fingerprint(self) -> dict[str, Any]:
        return self._file.fingerprint()

    def _declare_orders(self, declared: pl.Schema) -> None:
        """polars drops the order of a pandas or R category, and reads one of numbers as plain numbers."""
        metadata = pl.read_parquet_metadata(self._file.path).get("pandas") if self._parquet else None
        names = [name for name in pandas_categories(metadata) if name in declared]
        if importlib.util.find_spec("pyarrow") is not None:
            if names or not self._parquet or pl.Categorical in declared.dtypes():
                self._read_orders(declared)
            return
        for name in names:
            levels = self._scan.select(pl.selectors.by_name(name).unique()).collect().to_series()
            if is_text(levels.dtype):
                note(f"{self.name}: the order of '{name}' is lost without pyarrow. Install it, or give --reference.")
            else:
                self.declare_order(name, to_labels(levels.sort()).drop_nulls().to_list())

    def _read_orders(self, declared: pl.Schema) -> None:
        with _pyarrow_reader(self._file) as reader:
            names = arrow_categories(reader.schema_arrow if self._parquet else reader.schema)
        for name in names:
            if declared[name] != pl.Enum and not declared[name].is_temporal():
                self.declare_order(name, arrow_levels(batch[name] for batch in _pyarrow_batches(self._file, [name])))


@contextmanager
def _pyarrow_reader(file: File) -> Iterator[Any]:
    import pyarrow.ipc
    import pyarrow.parquet

    with open(file.path, "rb") as handle:
        if file.magic.startswith(PARQUET_MAGIC):
            yield pyarrow.parquet.ParquetFile(handle)
        else:
            yield (pyarrow.ipc.open_file if file.magic.startswith(ARROW_MAGIC) else pyarrow.ipc.open_stream)(handle)


def _pyarrow_batches(file: File, columns: list[str]) -> Iterator[Any]:
    with _pyarrow_reader(file) as reader:
        if file.magic.startswith(PARQUET_MAGIC):
            yield from reader.iter_batches(_LEVEL_ROWS, columns=columns)
        else:
            indexed = file.magic.startswith(ARROW_MAGIC)
            for batch in map(reader.get_batch, range(reader.num_record_batches)) if indexed else reader:
                yield batch.select(columns)


def _scan(file: File) -> pl.LazyFrame:
    if file.magic.startswith(PARQUET_MAGIC):
        return pl.scan_parquet(file.path, glob=False, hive_partitioning=False)
    if file.magic.startswith(ARROW_MAGIC):
        return pl.scan_ipc(file.path, glob=False, hive_partitioning=False)
    # The stream form has no index, so it is read whole.
    if _needs_pyarrow(file):
        with _pyarrow_reader(file) as reader:
            return pl.DataFrame(reader.read_all()).lazy()
    with open(file.path, "rb") as handle:
        return pl.read_ipc_stream(handle).lazy()


def _needs_pyarrow(file: File) -> bool:
    """In an Arrow file from pandas, a missing category has the index -1, which polars cannot read."""
    if importlib.util.find_spec("pyarrow") is None:
        return False
    import pyarrow

    with _pyarrow_reader(file) as reader:
        types = reader.schema.types
    return any(pyarrow.types.is_dictionary(each) and pyarrow.types.is_signed_integer(each.index_type) for each in types)


def _group_bytes(file: File, columns: int) -> float:
    """Roughly the size of a row group, which polars holds whole for the columns it reads.

    polars does not tell the number of groups, but the footer grows with it.
    """
    with open(file.path, "rb") as handle:
        handle.seek(-8, os.SEEK_END)
        footer = int.from_bytes(handle.read(4), "little")
    return file.size / max(1.0, footer / (_FOOTER_BYTES_PER_CHUNK * max(1, columns)))
