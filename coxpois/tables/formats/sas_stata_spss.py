"""SAS, Stata and SPSS files. Special and user-defined missing values are null; labelled values keep their codes."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from coxpois.errors import InputError
from coxpois.messages import listing, note
from coxpois.options.groups.reading import Reading
from coxpois.runtime.decoding import decoded
from coxpois.tables.base import ColumnLabels
from coxpois.tables.files import File, import_extra
from coxpois.tables.formats.dataframes import from_pandas
from coxpois.tables.formats.time_formats import SAS_DAYS, Meaning, is_sas_time, meaning
from coxpois.tables.typed import TypedTable

_KINDS = {".sas7bdat": "SAS", ".xpt": "SAS transport", ".dta": "Stata"}
_BATCH_CELLS = 1_000_000
_TRANSPORT_RECORD = 80
_STATA_MISSING = 2_147_483_621  # from here up, a label is that of a missing value
_SECOND_READERS = {".sas7bdat": "read_sas7bdat", ".xpt": "read_xport", ".por": "read_por"}


class StatisticalTable(TypedTable):
    def __init__(self, file: File, reading: Reading) -> None:
        self._file, self._readstat = file, import_extra("polars_readstat", "readstat", file.name)
        self._kind, self._encoding = _KINDS.get(file.path.suffix.lower(), "SPSS"), reading.encoding
        self._meanings: dict[str, Meaning] = {}  # of the dates and durations that arrive as numbers
        self._spoilt: dict[str, pl.Series | None] = {}  # columns for the second reader, and their numbers once read
        with file.reading(self._kind):
            reader = self._readstat.ScanReadstat(str(file.path))
            self._types, metadata = dict(pl.DataFrame(schema=reader.schema).schema), reader.metadata
            columns = metadata.get("variables") or metadata.get("columns") or []
            self._old_stata = self._kind == "Stata" and metadata["version"] < 118
            height = metadata.get("row_count")
            if height is None or not 0 < height < 2**32 - 1:  # not recorded
                height = sum(frame.height for frame in self.raw(list(self._types)[:1], _BATCH_CELLS))
            if self._kind == "SAS transport":
                _check_transport_end(file, height * metadata["row_length"])
            for column in columns:
                self._follow_format(column)
            labels = self._stata_labels(columns) if self._kind == "Stata" else _labels(columns)
        declared = self._types | {name: each.dtype for name, each in self._meanings.items()}
        super().__init__(file.name, declared, height, reading)
        self.declare_labels(labels)
        self._report(columns)

    def raw(self, columns: list[str], rows: int) -> Iterator[pl.DataFrame]:
        self._file.check_unchanged()
        rows, first = max(100, _BATCH_CELLS // len(self._types)), 0
        with self._file.reading(self._kind):
            whole = self._read_again([name for name in columns if name in self._spoilt])
            for frame in self._stata(columns, rows) if self._kind == "Stata" else self._scan(columns, rows):
                frame = frame.with_columns(series.slice(first, frame.height) for series in whole)
                first += frame.height
                yield frame.with_columns(
                    each.of(frame[name]) for name, each in self._meanings.items() if name in columns
                )

    def fingerprint(self) -> dict[str, Any]:
        return self._file.fingerprint()

    def _follow_format(self, column: dict[str, Any]) -> None:
        """polars-readstat 0.25 takes a user's format for a date by its first letters, and loses times of over a day."""
        name = column["name"]
        dtype, meant = self._types[name], meaning(self._kind, column)
        if dtype == pl.String:
            return
        if dtype.is_temporal() and self._kind != "Stata":
            if meant and dtype != pl.Time and (self._kind == "SPSS" or (dtype == pl.Date) == (meant == SAS_DAYS)):
                return
            self._spoilt[name] = None
        if meant or dtype.is_temporal():
            self._types[name] = pl.Float64()
        if meant:
            self._meanings[name] = meant

    def _report(self, columns: list[dict[str, Any]]) -> None:
        if labelled := [name for name, labels in self.labels.items() if labels.values]:
            note(
                f"{self.name}: these columns have value labels, and hold their codes: {listing(labelled)}. "
                "Write C(name) in the formula to make one a category."
            )
        if seconds := [column["name"] for column in columns if is_sas_time(column)]:
            note(f"{self.name}: these times are read as SAS keeps them, in seconds: {listing(seconds)}.")
        if days := [name for name, each in self._meanings.items() if each.epoch is None]:
            note(f"{self.name}: these times are read as durations, in days: {listing(days)}.")

    def _scan(self, columns: list[str], rows: int) -> Iterator[pl.DataFrame]:
        # One thread keeps the row order without holding finished batches back.
        scan = self._readstat.scan_readstat(str(self._file.path), threads=1, preserve_order=True, batch_size=rows)
        yield from scan.select(pl.selectors.by_name(columns)).collect_batches(chunk_size=rows)

    def _read_again(self, columns: list[str]) -> list[pl.Series]:
        """The stored numbers, by pyreadstat. It starts again for every batch, so the columns are read whole."""
        if unread := [name for name in columns if self._spoilt[name] is None]:
            pyreadstat = import_extra("pyreadstat", "readstat", self._file.name)
            read = getattr(pyreadstat, _SECOND_READERS.get(self._file.path.suffix.lower(), "read_sav"))
            # Only numbers are wanted, and no text is invalid in Latin-1.
            options = {"encoding": "latin1"} if self._kind == "SAS transport" else {}
            values, _ = read(
                str(self._file.path), usecols=unread, disable_datetime_conversion=True, output_format="dict", **options
            )
            for name in unread:
                self._spoilt[name] = pl.Series(name, np.array(values[name], float), nan_to_null=True)
        return [series for name in columns if (series := self._spoilt[name]) is not None]

    @contextlib.contextmanager
    def _stata_reader(self, **options: Any) -> Iterator[Any]:
        """By pandas: polars-readstat 0.25 cuts accented text of older files short, and takes months for days."""
        import pandas

        options |= {"convert_dates": False, "convert_categoricals": False, "iterator": True}
        with open(self._file.path, "rb") as handle, pandas.read_stata(handle, **options) as reader:
            yield reader

    def _stata(self, columns: list[str], rows: int) -> Iterator[pl.DataFrame]:
        with self._stata_reader(columns=columns, chunksize=rows) as reader:
            while True:
                with warnings.catch_warnings(action="ignore", category=UnicodeWarning):  # it falls back to Latin-1
                    chunk = next(reader, None)
                if chunk is None:
                    return
                # Integers come as floats from a chunk that has a missing value.
                frame = from_pandas(chunk).fill_nan(None).cast({name: self._types[name] for name in columns})
                yield frame.with_columns(self._recoded(text) for text in frame if text.dtype == pl.String)

    def _stata_labels(self, columns: list[dict[str, Any]]) -> dict[str, ColumnLabels]:
        if not any(column.get("label") or column.get("value_label_name") for column in columns):
            return {}
        with self._stata_reader() as reader, warnings.catch_warnings(action="ignore", category=UnicodeWarning):
            variables, sets = reader.variable_labels(), reader.value_labels()
        labels = {}
        for column in columns:
            values = sets.get(column.get("value_label_name"), {})
            labels[column["name"]] = ColumnLabels(
                self._stata_text(variables.get(column["name"], "")) or None,
                {str(code): self._stata_text(text) for code, text in values.items() if code < _STATA_MISSING},
            )
        return labels

    def _stata_text(self, text: str) -> str:
        """Before format 118 a file does not say how its text is encoded, and pandas takes it for Latin-1."""
        return decoded(text.encode("latin-1"), self._encoding, self._file.name) if self._old_stata else text

    def _recoded(self, text: pl.Series) -> pl.Series:
        accented = text.filter(text.str.len_bytes() > text.str.len_chars()).unique() if self._old_stata else ()
        return text.replace({value: self._stata_text(value) for value in accented}) if len(accented) else text


def _labels(columns: list[dict[str, Any]]) -> dict[str, ColumnLabels]:
    return {each["name"]: ColumnLabels(each.get("label") or None, each.get("value_labels") or {}) for each in columns}


def _check_transport_end(file: File, data_bytes: int) -> None:
    """Catch a truncated SAS transport file. It records no row count, but only padding may follow its last row."""
    with open(file.path, "rb") as handle:
        while (record := handle.read(_TRANSPORT_RECORD)) and not record.startswith(b"HEADER RECORD*******OBS"):
            pass
        handle.seek(data_bytes, 1)
        rest = handle.read(1 << 20)
    if file.size % _TRANSPORT_RECORD or rest.strip(b" \0"):
        raise InputError(f"{file.name} ends within a row: it is cut short, or holds more than one data set.")
