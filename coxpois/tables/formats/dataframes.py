"""Tables handed over in Python: polars, pandas and Arrow."""

import contextlib
import datetime
import decimal
import json
import numbers
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from coxpois.errors import InputError
from coxpois.options.groups.reading import Reading
from coxpois.runtime.threads import for_each
from coxpois.tables.base import Table
from coxpois.tables.files import first_line
from coxpois.tables.typed import TypedTable
from coxpois.tables.values import to_factor, to_labels


def open_frame(source: Any, reading: Reading, label: str) -> Table:
    if isinstance(source, pl.DataFrame):
        return FrameTable(source, label, reading)
    if isinstance(source, pl.LazyFrame):
        return LazyTable(source, label, reading)
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(source, pandas.DataFrame):
        return FrameTable(from_pandas(source), label, reading)
    if isinstance(source, dict) or hasattr(source, "__arrow_c_stream__") and not isinstance(source, pl.Series):
        with _evaluating(label):
            source = source.read_all() if hasattr(source, "read_all") else source
            table = FrameTable(pl.DataFrame(source), label, reading)
        for name in arrow_categories(source.schema) if type(source).__module__.startswith("pyarrow") else ():
            table.declare_order(name, arrow_levels([source[name]]))
        return table
    raise InputError(
        f"The {label} must be a path or a polars, pandas or Arrow table, but is a {type(source).__name__}."
    )


class FrameTable(TypedTable):
    """Numeric columns are handed on as they are; others are converted once, when first asked for."""

    in_memory = True

    def __init__(self, frame: pl.DataFrame, name: str, reading: Reading) -> None:
        self._frame = frame.clone()
        self._ready: dict[str, pl.Series] = {}
        super().__init__(name, frame.schema, frame.height, reading)

    def raw(self, columns: list[str], rows: int) -> Iterator[pl.DataFrame]:
        yield pl.DataFrame([self._frame.get_column(name) for name in columns])

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        new = [name for name in columns if name not in self._ready]
        self._ready.update(zip(new, for_each(lambda name: self._final(name, self._frame), new), strict=True))
        yield pl.DataFrame([self._ready[name] for name in columns])


class LazyTable(TypedTable):
    """A polars query. It runs again on every pass, so its result may be larger than memory."""

    def __init__(self, query: pl.LazyFrame, name: str, reading: Reading) -> None:
        self._query = query
        with _evaluating(name):
            schema, height = query.collect_schema(), query.select(pl.len()).collect(engine="streaming").item()
        super().__init__(name, schema, height, reading)

    def raw(self, columns: list[str], rows: int) -> Iterator[pl.DataFrame]:
        with _evaluating(self.name):
            yield from self._query.select(pl.selectors.by_name(columns)).collect_batches(chunk_size=rows)


def pandas_categories(metadata: str | bytes | None) -> list[str]:
    """The columns that were categories in the pandas frame that this metadata describes."""
    columns = json.loads(metadata or "{}").get("columns", [])
    return [each.get("field_name") or each["name"] for each in columns if each.get("pandas_type") == "categorical"]


def arrow_categories(schema: Any) -> list[str]:
    """The columns of a pyarrow schema whose levels have a meant order, which polars does not keep."""
    categories = pandas_categories((schema.metadata or {}).get(b"pandas"))
    return [field.name for field in schema if field.name in categories or getattr(field.type, "ordered", False)]


def arrow_levels(arrays: Iterable[Any]) -> list[str]:
    """The levels of a pyarrow column, in order. Parquet keeps that order for text only; other values are sorted."""
    chunks = (chunk for array in arrays for chunk in getattr(array, "chunks", [array]))
    pieces, ordered = [], True
    for chunk in chunks:
        ordered = hasattr(chunk, "dictionary")
        pieces.append(pl.Series(chunk.dictionary if ordered else chunk.unique()))
    levels = pl.concat(pieces).unique(maintain_order=True) if pieces else pl.Series([])
    if levels.dtype.is_temporal():  # dates and durations are never categories
        return []
    return to_labels(levels if ordered else levels.sort()).drop_nulls().to_list()


@contextlib.contextmanager
def _evaluating(label: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, OSError, TypeError, ValueError) as error:
        raise InputError(f"Cannot read the {label}: {first_line(error)}") from error


def from_pandas(frame: Any) -> pl.DataFrame:
    """Column by column, because polars' own conversion needs pyarrow. A named index gives columns too."""
    levels = [at for at, name in enumerate(frame.index.names) if name is not None and name not in frame.columns]
    columns = [(frame.index.names[at], frame.index.get_level_values(at).to_series()) for at in levels]
    series: dict[str, pl.Series] = {}
    for label, column in [*columns, *frame.items()]:
        name = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        while name in series:  # polars needs distinct names; the table trims them and reports the clash
            name += " "
        series[name] = _from_pandas_column(column)
    return pl.DataFrame(series)


def _from_pandas_column(column: Any) -> pl.Series:
    dtype = column.dtype
    if dtype.name == "category":
        values = _from_pandas_column(dtype.categories.to_series())
        codes = pl.Series(column.cat.codes.to_numpy()).cast(pl.Int64).replace(-1, None)
        return values.gather(codes) if values.dtype.is_temporal() else to_factor(to_labels(values), codes)
    if getattr(dtype, "tz", None) is not None:
        return _from_pandas_column(column.dt.tz_convert(None))
    if isinstance(dtype, np.dtype) and dtype.kind in "mM":
        values = column.to_numpy()
        return pl.Series(values.astype(f"{dtype.kind}8[ms]") if dtype.name.endswith("[s]") else values)
    if isinstance(dtype, np.dtype) and dtype.kind in "iufb":
        return pl.Series(column.to_numpy(dtype.newbyteorder("=")))
    missing = column.isna().to_numpy()
    if dtype.kind in "iufb" and hasattr(dtype, "numpy_dtype"):
        values = column.to_numpy(dtype.numpy_dtype, na_value=False if dtype.kind == "b" else 0)
        return pl.Series(values).set(pl.Series(missing), None)
    objects = column.to_numpy(object, copy=True)
    objects[missing] = None
    return _from_objects(objects.tolist())


def _from_objects(values: list[Any]) -> pl.Series:
    """A pandas column of Python objects, in the narrowest type that holds them all."""
    kinds = set(map(type, values)) - {type(None)}

    def converted(convert: Any, dtype: Any) -> pl.Series:
        return pl.Series([None if value is None else convert(value) for value in values], dtype=dtype)

    def all_are(*parents: type) -> bool:
        return all(issubclass(kind, parents) for kind in kinds)

    if kinds <= {str} or kinds in ({datetime.date}, {bytes}):
        return pl.Series(values)
    if all_are(datetime.timedelta, np.timedelta64):
        return _from_pandas_column(sys.modules["pandas"].to_timedelta(values).to_series())
    if all_are(bool, np.bool_):
        return converted(bool, pl.Boolean)
    if all_are(numbers.Integral):
        fits = all(abs(int(value)) < 2**63 for value in values if value is not None)
        return converted(int, pl.Int64) if fits else converted(str, pl.String)
    if all_are(numbers.Real, decimal.Decimal):
        return converted(float, pl.Float64)
    # Mixed cells, as from a spreadsheet. Dates among them are found again in their text.
    return converted(lambda value: str(value).removesuffix(".0") if isinstance(value, float) else str(value), pl.String)
