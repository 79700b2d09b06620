"""Cut a text table into chunks whose rows all have the right number of fields.

polars would pad a short row silently, so rows are checked here first.
"""

import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from coxpois.errors import InputError
from coxpois.messages import count
from coxpois.tables.names import fold
from coxpois.tables.text.numbers import is_numeral
from coxpois.tables.text.sniff import SPACES, Heading, Record, filled, split_records

_TAIL_LINES = 30  # held back from each block, in case they end the file with totals or notes
_END = "\0"  # follows the last line, and shows whether a quote was still open there
_TOTAL = re.compile(r"(?i)(?:grand |sub)?(?:totals?|sum|summe|gesamt|totaal|totale|mean|average)\b[^\d]{0,12}")
_NEWLINE, _QUOTE = ord("\n"), ord('"')


@dataclass(frozen=True)
class TextChunk:
    """Rows with exactly one field for each name, and the line (from 1) on which each starts."""

    data: bytes
    lines: np.ndarray


class RecordReader:
    """Reads the rows below the heading, and records the lines that it skips: comments, footers, totals."""

    def __init__(self, name: str, blocks: Callable[[], Iterator[bytes]], heading: Heading) -> None:
        self.name, self._blocks, self._heading = name, blocks, heading
        self.separator = "\t" if heading.separator == SPACES else heading.separator
        self._width = len(heading.names)
        self._named = max((at + 1 for at, name in enumerate(heading.names) if name), default=0)
        self._folded = [fold(name) for name in heading.names[: self._named]]
        mark = re.escape(self.separator)
        names = f' *{mark} *"?'.join(re.escape(name) + '"?' for name in heading.names[:2])
        self._odd_line = re.compile(f'\n(?:[ "\t{mark}]*\n|#|(?i: *"?{names}))'.encode())
        self._regular: dict[int, int] = {}  # first line -> height, of chunks found regular on an earlier pass
        # What was left out, by line.
        self.repeated_names: set[int] = set()
        self.comments: set[int] = set()
        self.footers: dict[int, str] = {}
        self.totals: dict[int, str] = {}

    def chunks(self) -> Iterator[TextChunk]:
        """Regular text is passed on as it is; the rest goes through Python's slower csv module."""
        held, line = b"", 1
        for block in self._blocks():
            held += block
            while line <= self._heading.lines and held:
                held, line = held.partition(b"\n")[2], line + 1
            cut = len(held)
            for _ in range(_TAIL_LINES + 1):
                cut = max(0, held.rfind(b"\n", 0, cut))
            if not cut:
                continue
            data, held = held[: cut + 1], held[cut + 1 :]
            if height := self._regular.get(line) or self._regular_height(data):
                self._regular[line] = height
                yield TextChunk(data, np.arange(line, line + height))
                line += height
            else:
                records, unfinished = self._split(data, line)
                yield from self._rewrite(records)
                line += data.count(b"\n") - unfinished.count(b"\n")
                held = unfinished + held
        complete = not held or held.endswith(b"\n")
        records, unfinished = self._split(held if complete else held + b"\n", line)
        if unfinished:
            raise self._open_quote(line + held.count(b"\n") + (not complete) - unfinished.count(b"\n"))
        yield from self._rewrite(self._without_footers(records, complete))

    def _regular_height(self, data: bytes) -> int:
        """The number of rows if each is one line of well-quoted fields, as many as there are names; else 0."""
        if self._heading.separator == SPACES or self._width < 2 or self._odd_line.search(b"\n" + data):
            return 0
        chars, mark = np.frombuffer(data, np.uint8), ord(self.separator)
        is_end, is_mark = chars == _NEWLINE, chars == mark
        if b'"' in data:
            is_quote = chars == _QUOTE
            inside = np.logical_xor.accumulate(is_quote)
            edge = is_end | is_mark | is_quote
            opens_badly = is_quote[1:] & inside[1:] & ~edge[:-1]
            closes_badly = is_quote[:-1] & ~inside[:-1] & ~edge[1:]
            if (is_end & inside).any() or opens_badly.any() or closes_badly.any():
                return 0
            is_mark &= ~inside
        breaks = np.flatnonzero(is_end | is_mark)
        height = int(np.count_nonzero(is_end))
        even = len(breaks) == height * self._width and is_end[breaks[self._width - 1 :: self._width]].all()
        return height if even else 0

    def _split(self, data: bytes, line: int) -> tuple[list[Record], bytes]:
        """Parse `data`, which starts at `line`: its non-empty records, and any tail whose quote is still open."""
        lines = io.StringIO(data.decode(), newline="\n").readlines()
        records, at, cells = [], 0, [_END]
        try:
            for at, cells in split_records([*lines, _END], self._heading.separator):
                if "".join(cells).strip():
                    records.append((line + at, cells))
        except csv.Error:
            raise self._open_quote(line + at + bool(records)) from None
        return records[:-1], b"" if cells == [_END] else "".join(lines[at:]).encode()

    def _rewrite(self, records: list[Record]) -> Iterator[TextChunk]:
        """Write the records out as regular rows, without comments or repeated names. A ragged row is an error."""
        text, lines = io.StringIO(), []
        write = csv.writer(text, delimiter=self.separator, lineterminator="\n").writerow
        for index, (line, cells) in enumerate(records):
            if cells[0].startswith("#") and (len(cells) != self._width or filled(cells) == 1):
                self.comments.add(line)
                continue
            if self._repeats_names(cells):
                self.repeated_names.add(line)
                continue
            if len(cells) != self._width:
                if len(cells) < self._named or filled(cells[self._named :]):
                    raise self._ragged(line, cells)
                cells = cells[: self._named] + [""] * (self._width - self._named)
            one_line = index + 1 < len(records) and records[index + 1][0] == line + 1
            if not one_line and any(map(self._hides_rows, cells)):
                raise self._open_quote(line)
            write(cells)
            lines.append(line)
        if lines:
            yield TextChunk(text.getvalue().encode(), np.array(lines))

    def _repeats_names(self, cells: list[str]) -> bool:
        return cells[0].strip().casefold() == self._folded[0] and list(map(fold, cells[: self._named])) == self._folded

    def _hides_rows(self, cell: str) -> bool:
        """Two stray quotes in one column hide the rows between them, and leave the right number of fields."""
        breaks = cell.count("\n")
        return breaks > 0 and cell.count(self.separator) >= breaks * (self._width - 1)

    def _without_footers(self, records: list[Record], complete: bool) -> list[Record]:
        """Drop totals and notes from the end of the file. `complete` says that it ends with a newline."""
        while records:
            line, cells = records[-1]
            column, first = next((at, cell.strip()) for at, cell in enumerate(cells) if cell.strip())
            apart = len(records) > 1 and records[-2][0] < line - 1
            if _TOTAL.fullmatch(first) and all(earlier[column : column + 1] != [first] for _, earlier in records[:-1]):
                self.totals[line] = first
            elif not is_numeral(first) and self._is_remark(first, cells, apart, complete):
                self.footers[line] = first
            else:
                break
            records, complete = records[:-1], True
        return records

    def _is_remark(self, first: str, cells: list[str], apart: bool, complete: bool) -> bool:
        """Whether the last record is a note below the table, and not a row that was cut short."""
        plainly = bool(re.match(r"[^\d:]+:|[(*`#]", first))
        if len(cells) < self._named:
            return plainly or (filled(cells) == 1 and (apart or complete and " " in first))
        return filled(cells) == 1 and self._named > 1 and (plainly or apart or self._named > 3 and " " in first)

    def _ragged(self, line: int, cells: list[str]) -> InputError:
        if len(cells) < self._named:
            cure = "The file may be cut short; else give that row a field, even an empty one, for every column."
            if self._heading.separator == SPACES:
                cure = "The file may be cut short; else write NA for each missing value."
        else:
            cure = "Put quotes round a value that holds the separator, and give every column a name."
        shown = self._heading.separator.join(cells)
        shown = shown if len(shown) <= 60 else shown[:57] + "..."
        return InputError(
            f"Line {line} of {self.name} has {count(len(cells), 'field')}, "
            f"but there are {self._named} column names: {shown!r}. {cure}"
        )

    def _open_quote(self, line: int) -> InputError:
        return InputError(
            f'Line {line} of {self.name} opens a quote (") that its field does not close. '
            "Remove it, or write it twice inside a quoted field; the file may also be cut short."
        )
