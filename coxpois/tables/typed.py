"""Tables whose source declares its types: bring those to the few that coxpois works with."""

import hashlib
import uuid
import zlib
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from coxpois.errors import InputError
from coxpois.options.groups.reading import Reading
from coxpois.tables.base import BATCH_ROWS, FIRST_LOOK, ColumnLabels, Table, name_columns
from coxpois.tables.names import fold
from coxpois.tables.text.dates import digits_in, looks_like_date
from coxpois.tables.text.infer_types import Conversion, TypeInference, as_typed, evident_date_orders, format_used
from coxpois.tables.values import is_text, to_labels, to_numbers

_USED_AS_THEY_ARE = {pl.Float64, pl.Float32, pl.Boolean, pl.Date, pl.Enum}
_USED_AS_THEY_ARE |= {pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64}


class TypedTable(Table):
    """A table whose source declares its types. Subclasses supply `raw`."""

    def __init__(self, name: str, declared: Mapping[str, pl.DataType], height: int, reading: Reading) -> None:
        self.name, self.height = name, height
        originals = list(declared)
        positions, self.problems = name_columns(name, originals)
        self._originals = {column: originals[at] for column, at in positions.items()}
        self._declared = {column: declared[original] for column, original in self._originals.items()}
        self._conversions: dict[str, Conversion] = {}
        self._content: dict[str, Any] | None = None
        self.schema = dict(self._declared)
        for column, dtype in self._declared.items():
            if type(dtype) in _USED_AS_THEY_ARE:
                continue
            if (conversion := _conversion(dtype)) is not None:
                self._convert(column, conversion)
            else:
                self.schema[column] = pl.String()
                self.problems[column] = (
                    f"Column '{column}' of {name} has the type {dtype}, which cannot be used. "
                    "Turn it into numbers, text or dates."
                )
        self._find_uuids()
        self._find_dates(reading)

    @abstractmethod
    def raw(self, columns: list[str], rows: int) -> Iterator[pl.DataFrame]:
        """Batches of these columns, under the source's own names and types."""

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        originals = [self._originals[name] for name in columns]
        as_they_are = originals == list(columns) and not any(name in self._conversions for name in columns)
        for frame in self.raw(originals, rows):
            yield frame if as_they_are else pl.DataFrame([self._final(name, frame) for name in columns])

    def is_blank(self, name: str) -> bool:
        return self._declared[name] == pl.Null

    def fingerprint(self) -> dict[str, Any]:
        """For a source that is not a file: a checksum of every value, however the rows are chunked."""
        if self._content is None:
            sums = {name: [0, 0] for name in self.schema if name not in self.problems}
            for frame in self.batches(list(sums)):
                for name, (values, nulls) in sums.items():
                    series = frame[name]
                    sums[name] = [zlib.crc32(_value_bytes(series), values), zlib.crc32(_null_bits(series), nulls)]
            digest = hashlib.sha256(repr((self.schema, sums)).encode()).hexdigest()
            self._content = {"name": self.name, "rows": self.height, "checksum": digest}
        return dict(self._content)

    def declare_order(self, original: str, levels: Sequence[str]) -> None:
        """Make the source's column `original` an Enum, so that its levels keep this order. Dates stay dates."""
        dtype = pl.Enum(list(dict.fromkeys(level.strip() for level in levels if level.strip())))
        for name in (name for name, each in self._originals.items() if each == original):
            if not (self.schema[name].is_temporal() or self._declared[name].is_temporal()):
                self._convert(name, Conversion(dtype, lambda series: _text(to_labels(series)).cast(dtype)))

    def declare_labels(self, labels: Mapping[str, ColumnLabels]) -> None:
        """`labels` goes by the source's own names."""
        self.labels = {
            name: labels[own]
            for name, own in self._originals.items()
            if labels.get(own, ColumnLabels()) != ColumnLabels()
        }

    def _convert(self, name: str, conversion: Conversion) -> None:
        self._conversions[name], self.schema[name] = conversion, conversion.dtype

    def _final(self, name: str, frame: pl.DataFrame) -> pl.Series:
        series = frame[self._originals[name]].alias(name)
        if name not in self._conversions:
            return series
        try:
            return self._conversions[name].apply(series)
        except pl.exceptions.PolarsError:
            raise InputError(
                f"Column '{name}' of {self.name} has {series.dtype} values that do not fit {self.schema[name]}. "
                "Save it as text."
            ) from None

    def _first_values(self, names: list[str]) -> dict[str, pl.Series]:
        """The first few values of these columns, as the source has them."""
        head = next(self.raw([self._originals[name] for name in names], FIRST_LOOK), None) if names else None
        if head is None:
            return {}
        return {name: head[self._originals[name]].head(FIRST_LOOK).drop_nulls().head(20) for name in names}

    def _find_uuids(self) -> None:
        """Parquet and Arrow keep a UUID as 16 bytes, which are hardly ever text. It gets its usual spelling."""
        names = [name for name, dtype in self._declared.items() if dtype in (pl.Binary, pl.Object)]
        for name, first in self._first_values(names).items():
            values = first.to_list()
            texts = [value.decode(errors="replace") for value in values if isinstance(value, bytes)]
            readable = len(texts) == len(values) and all(text.isprintable() and "\ufffd" not in text for text in texts)
            if all(map(_is_uuid, values)) and not readable:
                self._convert(name, Conversion(pl.String(), _uuids))
                self.problems.pop(name, None)

    def _find_dates(self, reading: Reading) -> None:
        """Text that is all dates is read as dates, and numbers are if --date-format is made of digits.

        Only columns that begin like dates, or begin blank, are read to the end.
        """
        date_format, as_text = reading.date_format, set(map(fold, reading.text))
        names = [
            name
            for name, dtype in self._declared.items()
            if (is_text(dtype) or dtype.is_numeric() and digits_in(date_format))
            and not (name in self.problems or fold(name) in as_text)
        ]
        inferences = {
            name: TypeInference(date_format, dates_only=True)
            for name, first in self._first_values(names).items()
            if date_format or first.is_empty() or _could_be_dates(to_labels(first))
        }
        first_row = 0
        for frame in self.raw([self._originals[name] for name in inferences], BATCH_ROWS) if inferences else ():
            for name, inference in inferences.items():
                inference.add(to_labels(frame[self._originals[name]]), first_row)
            first_row += frame.height
            if all(inference.is_text for inference in inferences.values()):
                return
        for name, inference in inferences.items():
            if not (inference.is_text or inference.blank):
                self._read_as_dates(name, inference, evident_date_orders(inferences.values()))
        self.date_format = format_used(self.name, date_format, inferences)

    def _read_as_dates(self, name: str, inference: TypeInference, orders: set[str]) -> None:
        conversion, ambiguity = inference.conversion(None, orders)
        self._convert(name, Conversion(conversion.dtype, lambda series: conversion.apply(to_labels(series))))
        if self._declared[name] == pl.Float32 and digits_in(inference.date_format) > 7:
            self.problems[name] = (
                f"Column '{name}' of {self.name} holds dates as single-precision numbers, which cannot keep so many "
                "digits: their days have been rounded. Make the column again from its source, as dates or integers."
            )
        elif ambiguity is not None:
            self.problems[name] = ambiguity.message(name, self.place(ambiguity.row))


def _could_be_dates(first: pl.Series) -> bool:
    """From a column's first few values. Labels such as 'level 12' pass the quick test, but not the true one."""
    if not any(map(looks_like_date, first)):
        return False
    inference = TypeInference(None, dates_only=True)
    inference.add(first, 0)
    return not inference.is_text


def _conversion(dtype: pl.DataType) -> Conversion | None:
    """How to bring this type to one that coxpois uses; None if it cannot be."""
    if isinstance(dtype, pl.Datetime):  # a zone is dropped, which leaves the instant in UTC
        naive = pl.Datetime(dtype.time_unit)
        return Conversion(naive, lambda series: series.to_physical().cast(naive))
    if isinstance(dtype, pl.Duration):
        return Conversion(pl.Float64(), to_numbers)
    if isinstance(dtype, pl.Decimal) and not dtype.scale or dtype.is_integer():
        return Conversion(pl.Int64(), lambda series: series.cast(pl.Int64))
    if dtype == pl.Float16:
        return Conversion(pl.Float32(), lambda series: series.cast(pl.Float32))
    if isinstance(dtype, pl.Decimal):  # by its text, which gives the same double as a text file would
        return Conversion(pl.Float64(), lambda series: series.cast(pl.String).cast(pl.Float64))
    if dtype.is_numeric() or dtype == pl.Null:
        return Conversion(pl.Float64(), lambda series: series.cast(pl.Float64))
    if isinstance(dtype, pl.String | pl.Categorical | pl.Binary | pl.Time):
        return Conversion(pl.String(), _text)
    return None


def _text(series: pl.Series) -> pl.Series:
    return as_typed(series.cast(pl.String))


def _is_uuid(value: Any) -> bool:
    return isinstance(value, uuid.UUID) or isinstance(value, bytes) and len(value) == 16


def _uuids(series: pl.Series) -> pl.Series:
    if series.dtype == pl.Object:
        return pl.Series(series.name, [None if value is None else str(value) for value in series], pl.String)
    return series.bin.encode("hex").str.replace("^(.{8})(.{4})(.{4})(.{4})(.{12})$", "${1}-${2}-${3}-${4}-${5}")


def _value_bytes(series: pl.Series) -> bytes | memoryview:
    if series.dtype == pl.String:
        return series.fill_null("").str.join("\0").item().encode() + b"\0"
    physical = series.cast(pl.UInt8) if series.dtype == pl.Boolean else series.to_physical()
    return np.ascontiguousarray((physical.fill_null(0) if series.has_nulls() else physical).to_numpy()).data


def _null_bits(series: pl.Series) -> bytes:
    """Which values are null. Batches have a fixed height, so one byte is enough for a batch with none."""
    return np.packbits(series.is_null().to_numpy()).tobytes() if series.has_nulls() else b"-"
