"""Delimited text as a table. A first pass over the file decides the types; later passes convert to them."""

import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from coxpois.messages import count, note, warn
from coxpois.options.groups.reading import Reading
from coxpois.runtime.decoding import utf8_blocks
from coxpois.tables.base import Provenance, Table, name_columns
from coxpois.tables.files import File
from coxpois.tables.names import fold
from coxpois.tables.text import dates
from coxpois.tables.text.infer_types import (
    Conversion,
    TypeInference,
    as_text,
    as_typed,
    evident_date_orders,
    evident_decimal_marks,
    format_used,
    warn_of_merged_codes,
)
from coxpois.tables.text.numbers import MISSING
from coxpois.tables.text.records import RecordReader, TextChunk
from coxpois.tables.text.sniff import SAMPLE_LINES, find_heading


def open_text(file: File, reading: Reading) -> "TextTable":
    return TextTable(file, lambda titles: utf8_blocks(file.path, reading.encoding, titles=titles), reading)


class TextTable(Table):
    """`blocks` gives the text as UTF-8, in whole lines, and is told how many lines at the top may be undecodable.

    `sheet` names the sheet that was turned into that text.
    """

    def __init__(
        self, file: File, blocks: Callable[[int], Iterator[bytes]], reading: Reading, sheet: str | None = None
    ) -> None:
        self._file, self._decimal = file, reading.decimal
        self.name = file.name + (sheet or "")
        lines = (line.decode() for block in blocks(SAMPLE_LINES) for line in io.BytesIO(block))
        heading = find_heading(self.name, list(itertools.islice(lines, SAMPLE_LINES)), None if sheet is None else ",")
        self._width = len(heading.names)
        self._records = RecordReader(self.name, lambda: blocks(heading.titles), heading)
        self._positions, self._duplicates = name_columns(self.name, heading.names)
        text = set(map(fold, reading.text))
        self._as_typed = {at for name, at in self._positions.items() if fold(name) in text}
        self.inferences = {
            name: TypeInference(reading.date_format) for name in self._positions if fold(name) not in text
        }
        self._provenance = Provenance([("line" if sheet is None else "row", self.name)], self._scan_rows())
        self._report_left_out()
        self._report_readings()
        self.date_format = format_used(self.name, reading.date_format, self.inferences)
        self.decide_types([self])

    def decide_types(self, files: Sequence["TextTable"]) -> None:
        """Fix the types. An ambiguous column follows this file's other columns, or else the other `files`."""
        in_this_file = list(self.inferences.values())
        alike = [file for file in files if file._records.separator == self._records.separator]
        in_all_files = [inference for file in alike for inference in file.inferences.values()]
        decimal_marks = evident_decimal_marks(in_this_file) or evident_decimal_marks(in_all_files)
        orders = evident_date_orders(in_this_file) or evident_date_orders(in_all_files)
        self._conversions = dict.fromkeys(self._positions, Conversion(pl.String(), as_typed))
        self.problems = dict(self._duplicates)
        for name, inference in self.inferences.items():
            self._conversions[name], ambiguity = inference.conversion(self._mark(inference, decimal_marks), orders)
            if ambiguity is not None:
                self.problems[name] = ambiguity.message(name, self.place(ambiguity.row))
        self.schema = {name: conversion.dtype for name, conversion in self._conversions.items()}

    def keep_as_text(self, name: str) -> None:
        """For a column that holds text in another file of the same table."""
        if self.schema[name] != pl.String:
            self._conversions[name], self.schema[name] = Conversion(pl.String(), as_text), pl.String()
            if name not in self._duplicates:
                self.problems.pop(name, None)

    def is_blank(self, name: str) -> bool:
        return name in self.inferences and self.inferences[name].blank

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        self._file.check_unchanged()
        conversions = {name: self._conversions[name] for name in columns}
        native = {self._positions[name]: each.dtype for name, each in conversions.items() if each.native}
        positions = {self._positions[name] for name in columns}
        groups = [sorted(group) for group in (positions - self._as_typed, positions & self._as_typed) if group]
        for chunk in self._records.chunks():
            fields = {at: field for group in groups for at, field in self._parse(chunk, group, native).items()}
            parsed = ((name, each, fields[self._positions[name]]) for name, each in conversions.items())
            yield pl.DataFrame({name: series if each.native else each.apply(series) for name, each, series in parsed})
        self._file.check_unchanged()

    def provenance(self) -> Provenance:
        return self._provenance

    def fingerprint(self) -> dict[str, Any]:
        return {**self._file.fingerprint(), "name": self.name}

    def _parse(self, chunk: TextChunk, positions: list[int], native: dict[int, pl.DataType]) -> dict[int, pl.Series]:
        """The fields at these positions: as text, but for those in `native`. All or none are in --text."""
        # A header goes first: polars would try to decompress data that happen to start like a compressed file.
        names = [str(at) for at in range(self._width)]
        missing = [""] if self._as_typed.intersection(positions) else MISSING
        with self._file.reading("text"):
            frame = pl.read_csv(
                f"{self._records.separator.join(names)}\n".encode() + chunk.data,
                separator=self._records.separator,
                schema={name: native.get(at, pl.String()) for at, name in enumerate(names)},
                columns=positions,
                null_values=missing,
            )
        return dict(zip(positions, frame.get_columns(), strict=True))

    def _scan_rows(self) -> np.ndarray:
        """Count the rows and infer every column's type. Returns the runs of consecutive lines, (runs, 3)."""
        self.height = 0
        runs = [np.array([[0, 1, 0]], np.int64)]
        for chunk in self._records.chunks():
            undecided = {
                self._positions[name]: inference for name, inference in self.inferences.items() if not inference.is_text
            }
            for position, text in self._parse(chunk, sorted(undecided), {}).items() if undecided else ():
                undecided[position].add(text, self.height)
            if not self.height:
                self._warn_of_na_labels(chunk)
            starts = np.flatnonzero(np.diff(chunk.lines, prepend=-1) != 1)
            runs.append(np.column_stack([self.height + starts, chunk.lines[starts], np.zeros_like(starts)]))
            self.height += len(chunk.lines)
        return np.concatenate(runs)

    def _mark(self, inference: TypeInference, shown: set[str]) -> str | None:
        """The decimal mark for a column whose numbers could all be read both ways, like 1.234 or 1,234."""
        separator = self._records.separator
        point_is_usual = "." in (inference.ambiguous_number or "") and "," not in shown
        # --decimal holds for every file of a run, and must not turn a plain CSV's 1.234 into thousands.
        if point_is_usual and separator == ",":
            return "."
        if self._decimal or len(shown) == 1:
            return self._decimal or next(iter(shown))
        # A column of values like 987 and 1.234, with none like 1.23, may be using the point for thousands.
        return "." if point_is_usual and separator != ";" and not inference.has_unambiguous_number else None

    def _warn_of_na_labels(self, chunk: TextChunk) -> None:
        """NA is read as missing, but among two-letter codes it may be Namibia or North America."""
        if b"NA" not in chunk.data:
            return
        texts = {self._positions[name]: name for name, inference in self.inferences.items() if inference.is_text}
        rows = [
            line.split(self._records.separator) for line in chunk.data[:200_000].decode(errors="ignore").split("\n")
        ]
        for position, name in texts.items():
            labels = {cells[position].strip(' "') for cells in rows if len(cells) == self._width} - {""}
            if "NA" in labels and len(labels) > 1 and all(re.fullmatch("[A-Z]{2}", label) for label in labels):
                warn(
                    f"Column '{name}' of {self.name} holds NA among two-letter codes, and NA is read as missing. "
                    f"If it is a real code, give --text {name}."
                )

    def _report_left_out(self) -> None:
        records = self._records
        if lines := records.repeated_names:
            note(f"{self.name}: skipped {count(len(lines), 'repeat')} of the column names, from line {min(lines)}.")
        if lines := records.comments:
            note(f"{self.name}: skipped {count(len(lines), 'comment line')}, from line {min(lines)}.")
        if records.footers:
            line, text = min(records.footers.items())
            note(
                f"{self.name}: skipped {count(len(records.footers), 'line')} below the table, from line {line}: {text}"
            )
        for line, text in sorted(records.totals.items()):
            warn(f"Line {line} of {self.name} starts with '{text}', so it is left out as a row of totals.")

    def _report_readings(self) -> None:
        self.merging = {name for name, each in self.inferences.items() if warn_of_merged_codes(self.name, name, [each])}
        for name, inference in self.inferences.items():
            if inference.spellings == [dates.COMPACT] and not inference.blank:
                note(f"{self.name}: every value of '{name}' is a date written as YYYYMMDD, so it is read as dates.")
