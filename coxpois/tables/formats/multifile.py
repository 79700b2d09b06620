"""Several files as one table."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import PurePath
from typing import Any
from urllib.parse import unquote

import polars as pl

from coxpois.errors import InputError
from coxpois.messages import listing, note
from coxpois.options.groups.reading import Reading
from coxpois.tables import single
from coxpois.tables.base import ColumnLabels, Provenance, Table
from coxpois.tables.checks import joined_labels
from coxpois.tables.names import fold, tidy_name
from coxpois.tables.text.infer_types import TypeInference, as_typed, warn_of_merged_codes
from coxpois.tables.text.reader import TextTable
from coxpois.tables.values import is_text, to_labels, to_numbers

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class MultiFileTable(Table):
    """Columns are matched by name, whatever their order and case, and take a type that suits every file."""

    def __init__(self, name: str, parts: Sequence[Table], reading: Reading) -> None:
        self.name, self._parts = name, parts
        self.height = sum(part.height for part in parts)
        self._provenance = Provenance.joined([part.provenance() for part in parts], [part.height for part in parts])
        texts = [part for part in parts if isinstance(part, TextTable)]
        for text in texts:
            text.decide_types(texts)
        self.date_format = next((part.date_format for part in parts if part.date_format), None)
        self._as_typed = set(map(fold, reading.text))
        columns, self._names = _matched_names(parts)
        self._precisions: dict[str, list[Callable[[pl.Series], pl.Series] | None]] = {}
        self._code_widths: dict[str, int] = {}
        self.schema, self.problems = {}, {}
        for column in columns:
            self._choose_type(column)
        self._partitions = {self.find(key) or key: each for key, each in _partitions(parts, reading).items()}
        self.schema |= {key: values.dtype for key, values in self._partitions.items() if key not in columns}
        self._find_partial(columns)
        self.labels = self._join_labels(columns)

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        self._match_precisions(columns)
        for at, (part, names) in enumerate(zip(self._parts, self._names, strict=True)):
            for frame in part.batches([names[name] for name in columns if name in names], rows) if part.height else ():
                yield pl.DataFrame({name: self._column(name, at, frame) for name in columns})

    def provenance(self) -> Provenance:
        return self._provenance

    def fingerprint(self) -> dict[str, Any]:
        return {"name": self.name, "files": [part.fingerprint() for part in self._parts]}

    def _column(self, column: str, at: int, frame: pl.DataFrame) -> pl.Series:
        """From a batch of file number `at`."""
        if column not in self._names[at]:
            return self._cast(column, self._partitions[column].new_from_index(at, frame.height), self._parts[at])
        series = frame[self._names[at][column]]
        if column in self._precisions and (convert := self._precisions[column][at]):
            series = convert(series)
        return self._cast(column, series, self._parts[at])

    def _having(self, column: str) -> list[tuple[Table, str]]:
        """The files that have this column, each with its name there."""
        return [(part, names[column]) for part, names in zip(self._parts, self._names, strict=True) if column in names]

    def _find_partial(self, columns: Sequence[str]) -> None:
        """A column that some file lacks is a problem, and so stops only a run that uses it."""
        partial = []
        for column in columns:
            folders = self._partitions.get(column, [None] * len(self._parts))
            files = zip(self._parts, self._names, folders, strict=True)
            if lacking := [
                part.name for part, names, own in files if part.height and column not in names and own is None
            ]:
                partial.append(column)
                self.problems[column] = (
                    f"{lacking[0]} has no column '{column}', which {self._having(column)[0][0].name} has "
                    f"({len(lacking)} of the {len(self._parts)} files lack it). Add it there, or do without it. "
                    "A file that is no part of the table must be moved away."
                )
        self.partial = frozenset(partial)
        if partial:
            note(f"{self.name}: these columns are not in every file, so they cannot be used: {listing(partial)}.")

    def _join_labels(self, columns: Sequence[str]) -> dict[str, ColumnLabels]:
        joined = {}
        for column in columns:
            if files := [(part.name, part.labels[name]) for part, name in self._having(column) if name in part.labels]:
                joined[column], problem = joined_labels(column, files)
                if problem:
                    self.problems.setdefault(column, problem)
        return joined

    def _match_precisions(self, columns: Sequence[str]) -> None:
        """Where one file has rounded a column to single precision, round it in all, so that equal values stay equal."""
        floats = [name for name in columns if self.schema[name] == pl.Float64 and name not in self._precisions]
        samples: dict[str, list[pl.Series]] = {name: [] for name in floats}
        for part, names in zip(self._parts, self._names, strict=True):
            own = {name: names[name] for name in floats if name in names and part.schema[names[name]].is_float()}
            head = part.first_look(list(own.values())) if own else pl.DataFrame()
            for name in floats:
                samples[name].append(head[own[name]] if name in own else pl.Series([], dtype=pl.Float64))
        for name, of_parts in samples.items():
            singles = [sample.dtype == pl.Float32 or single.is_widened(sample) for sample in of_parts]
            restored = [single.restored(each) if own else each for each, own in zip(of_parts, singles, strict=True)]
            if len(restored) > 1 and any(map(single.lost_digits, restored)):
                self._precisions[name] = [single.as_single for _ in singles]
            else:
                self._precisions[name] = [single.restored if own else None for own in singles]

    def _choose_type(self, column: str) -> None:
        """Give the column one type for all the files, and take over any file's problem with it."""
        everywhere = self._having(column)
        holders = [(part, name) for part, name in everywhere if part.height and not part.is_blank(name)] or everywhere
        dtypes = [part.schema[name] for part, name in holders]
        self.schema[column] = dtype = _common_type(dtypes)
        dated = [part.name for part, name in holders if part.schema[name].is_temporal()]
        numbered = [part.name for part, name in holders if part.schema[name].is_numeric()]
        if dated and numbered:
            self.problems[column] = (
                f"Column '{column}' holds dates in {dated[0]} but numbers in {numbered[0]}. Write it alike in both."
            )
        if dtype == pl.String and any(each.is_numeric() for each in dtypes) and fold(column) not in self._as_typed:
            self._find_code_width(column, [(part, name) for part, name in holders if is_text(part.schema[name])])
        texts = [(part, name) for part, name in holders if isinstance(part, TextTable) and name in part.inferences]
        if dtype == pl.Float64 and not any(name in part.merging for part, name in texts):
            warn_of_merged_codes(self.name, column, [part.inferences[name] for part, name in texts])
        for part, name in everywhere:
            if dtype == pl.String and isinstance(part, TextTable) and column not in self._code_widths:
                part.keep_as_text(name)
            if name in part.problems:
                self.problems.setdefault(column, part.problems[name])

    def _find_code_width(self, column: str, texts: Sequence[tuple[Table, str]]) -> None:
        """Learn the width of zero-padded codes, so that 501 in one file and 00501 in another stay one code."""
        widths: set[int] = set()
        for part, name in texts:
            for frame in part.batches([name]) if name not in part.problems else ():
                codes = frame[name].cast(pl.String).drop_nulls()
                if not codes.str.contains("^[0-9]+$").all():
                    return
                widths.update(codes.filter(codes.str.contains("^0.")).str.len_bytes().unique())
        if len(widths) == 1:
            self._code_widths[column] = widths.pop()

    def _cast(self, column: str, series: pl.Series, part: Table) -> pl.Series:
        dtype = self.schema[column]
        if series.dtype == dtype:
            return series
        if series.null_count() == len(series):
            return pl.Series([], dtype=dtype).clear(len(series))
        if is_text(dtype):
            labels = to_labels(series)
            digits = labels.str.contains("^[0-9]+$").fill_null(False)
            return labels.str.zfill(self._code_widths.get(column, 0)).zip_with(digits, labels).cast(dtype)
        cast = series.cast(dtype, strict=False)
        if series.dtype.is_integer() and not cast.cast(series.dtype, strict=False).equals(series):
            raise InputError(
                f"Column '{column}' of {part.name} holds integers too long to keep beside the numbers "
                f"in the other files of {self.name}. Save it as text in all of them."
            )
        return cast


def _matched_names(parts: Sequence[Table]) -> tuple[list[str], list[dict[str, str]]]:
    """All the files' columns, as first spelt, and for each file its own names for those that it has."""
    columns: dict[str, list[str]] = {}  # by folded name: one file may have both age and AGE
    matched = []
    for part in parts:
        own: dict[str, list[str]] = {}
        for name in part.schema:
            own.setdefault(fold(name), []).append(name)
        names = {}
        for folded, spellings in own.items():
            known = columns.setdefault(folded, [])
            if len(known) == len(spellings) == 1:
                names[known[0]] = spellings[0]
            else:
                known += [name for name in spellings if name not in known]
                names |= {name: name for name in spellings}
        matched.append(names)
    return [name for known in columns.values() for name in known], matched


def _common_type(dtypes: Sequence[pl.DataType]) -> pl.DataType:
    if all(dtype == dtypes[0] for dtype in dtypes):
        return dtypes[0]
    if all(dtype.is_numeric() or dtype == pl.Boolean for dtype in dtypes):
        return pl.Float64() if any(dtype.is_float() for dtype in dtypes) else pl.Int64()
    if all(dtype.is_temporal() for dtype in dtypes):
        return pl.Datetime("us")
    orders = [dtype.categories.to_list() for dtype in dtypes if isinstance(dtype, pl.Enum)]
    if len(orders) == len(dtypes):
        return pl.Enum(_merged_order(orders))
    return pl.String()


def _merged_order(orders: Sequence[list[str]]) -> list[str]:
    """All the files' levels: sorted if each file's are, else in the order of the file that has most."""
    levels = list(dict.fromkeys(level for order in [max(orders, key=len), *orders] for level in order))
    numbers = to_numbers(pl.Series(levels, dtype=pl.String))
    rank: dict[str, Any] = dict(zip(levels, levels if numbers.has_nulls() else numbers, strict=True))
    all_sorted = all(order == sorted(order, key=rank.__getitem__) for order in orders)
    return sorted(levels, key=rank.__getitem__) if all_sorted else levels


def _partitions(parts: Sequence[Table], reading: Reading) -> dict[str, pl.Series]:
    """Folders named like `year=2001` stand for a column: its value in each file."""
    folders = [dict(each.split("=", 1) for each in PurePath(part.name).parent.parts if "=" in each) for part in parts]
    columns = {}
    for key in dict.fromkeys(key for folder in folders for key in folder):
        text = pl.Series([unquote(folder.get(key, "")).replace(_NO_PARTITION, "") for folder in folders])
        inference = TypeInference(reading.date_format)
        inference.add(text, 0)
        conversion, ambiguity = inference.conversion(".", ())
        if fold(key) not in map(fold, reading.text):
            warn_of_merged_codes("the folders' names", key, [inference])
        # NA is missing among numbers and dates. Among words it is a name: writers have their own for a missing one.
        words = ambiguity or inference.blank or conversion.dtype == pl.String or fold(key) in map(fold, reading.text)
        columns[tidy_name(key)] = as_typed(text) if words else conversion.apply(text)
    return columns
