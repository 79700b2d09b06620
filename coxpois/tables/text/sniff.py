"""Find how a text table is laid out: its separator, its line of names and where its rows begin."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import median

from coxpois.errors import InputError
from coxpois.messages import count, note
from coxpois.runtime.decoding import LONGEST_LINE
from coxpois.tables.names import tidy_name
from coxpois.tables.text.dates import looks_like_date
from coxpois.tables.text.numbers import is_missing, is_numeral

SPACES = " "  # as a separator: any run of spaces and tabs, with `#` comments
SAMPLE_LINES = 200
_DELIMITERS = "\t;,|"
_WORD = re.compile(r'"([^"]*)"|(#.*)|(\S+)')

Record = tuple[int, list[str]]  # the line it starts on, counted from 0, and its cells


@dataclass(frozen=True)
class Heading:
    separator: str
    names: list[str]  # one for each field of a row; blank where a column has no name
    lines: int  # lines above the first row
    titles: int  # lines above the names


def split_records(lines: Sequence[str], separator: str) -> Iterator[Record]:
    """Lines come with their newline. Raises csv.Error for a quoted field that never ends."""
    if separator == SPACES:
        for at, line in enumerate(lines):
            if '"' in line:
                yield at, [quoted or word for quoted, comment, word in _WORD.findall(line) if not comment]
            else:
                yield at, line.partition("#")[0].split()
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    at, usual_limit = 0, csv.field_size_limit(LONGEST_LINE)
    try:
        for cells in reader:
            yield at, cells
            at = reader.line_num
    finally:  # the limit is the whole program's
        csv.field_size_limit(usual_limit)


def filled(cells: Sequence[str]) -> int:
    """How many cells are not blank."""
    return sum(1 for cell in cells if cell.strip())


def find_heading(name: str, lines: list[str], separator: str | None) -> Heading:
    """The separator, the column names and the number of lines above the rows, from a file's first lines."""
    if lines and (declared := re.fullmatch(r'"?sep=([\t;,|:])"?\s*', lines[0], re.IGNORECASE)):
        separator, lines = declared[1], ["\n", *lines[1:]]
    separator = separator or _find_separator(name, lines)
    records = _sample(lines, separator)
    if not records:
        raise InputError(f"{name} is empty. It needs a line of column names, then the rows.")
    at = _find_names(records)
    line, cells = records[at]
    names = [tidy_name(cell) for cell in cells]
    names[0] = names[0].removeprefix("# ")
    if 2 * sum(map(_is_value, names)) > filled(names) and not any(map(str.isalpha, names[:1])):
        raise InputError(f"{name} has no column names: line {line + 1} starts with '{cells[0]}'. Add a line of names.")
    if at:
        note(f"{name}: skipped {count(at, 'line')} above the column names, which are on line {line + 1}.")
    body = records[at + 1 :]
    last = line + sum(cell.count("\n") for cell in cells)
    if separator == SPACES and body and _is_types_line(name, lines[body[0][0]], body):
        last = body[0][0]
    elif _is_units_line(body):
        last = body[0][0] + sum(cell.count("\n") for cell in body[0][1])
        note(f"{name}: skipped line {body[0][0] + 1}, which has no values and looks like a row of units.")
    # Some programs end every row, but not the names, with a separator.
    if body and not any(filled(cells[len(names) :]) for _, cells in body):
        names += [""] * (_usual_width(body) - len(names))
    return Heading(separator, names, last + 1, line)


def _sample(lines: list[str], separator: str) -> list[Record]:
    records = []
    try:
        for at, cells in split_records(lines, separator):
            if filled(cells):
                records.append((at, [cell.strip(" \t") for cell in cells]))
    except csv.Error:
        pass  # reading the rows reports it, with its line
    return records


def _usual_width(records: Sequence[Record]) -> int:
    widths = Counter(len(cells) for _, cells in records)
    return max(widths, key=lambda width: (widths[width], width))


def _find_separator(name: str, lines: list[str]) -> str:
    """The one that gives the most cells, in rows of one width, that hold no other separator."""
    lines = [line for line in lines if not line.startswith("#")] or lines
    scores = {}
    for separator in (*_DELIMITERS, SPACES):
        records = _sample(lines, separator)
        if split := [record for record in records if len(record[1]) > 1]:
            width = _usual_width(split)
            even = [cells for _, cells in split if len(cells) == width]
            clean = sum(is_numeral(cell) or not set(cell) & set(_DELIMITERS) for cells in even for cell in cells)
            scores[separator] = clean * len(even) / len(records), 2 * len(even) >= len(records)
    best = max(_DELIMITERS, key=lambda separator: scores.get(separator, (0, False)))
    score, regular = scores.get(best, (0, False))
    spaces, spaces_regular = scores.get(SPACES, (0, False))
    # Spaces inside cells are common, so they separate only where nothing else does, or in a .dat file.
    if spaces_regular and spaces >= score and (not regular or ".dat" in name.lower()):
        return SPACES
    return best if score else ","


def _is_value(cell: str) -> bool:
    return is_numeral(cell) or (cell[:1].isdigit() and looks_like_date(cell))


def _find_names(records: Sequence[Record]) -> int:
    """The index of the record that holds the names: the fullest line of words above the first full row of values."""
    sizes = [filled(cells) for _, cells in records]
    usual = median(sizes[len(sizes) // 2 :])
    wordy = []
    for at, (_, cells) in enumerate(records):
        if not any(map(_is_value, cells)):
            wordy.append(at)
        elif sizes[at] >= usual:
            break
    else:  # a table of words only
        wordy = [at for at in wordy if sizes[at] >= min(usual, max(sizes) - 1) and sizes[at] > 1][:1]
    # A title as full as the names is told from them by the empty line below it.
    best = max(wordy, key=lambda at: (sizes[at], not _stands_apart(records, at), -at), default=None)
    wide = next(at for at, size in enumerate(sizes) if 2 * size > usual)
    if best is None or 2 * sizes[best] <= usual:
        return wide
    # If the first column has no name, a first row that holds only words is fuller than the names above it.
    above = best - 1
    unnamed_first = best > 0 and sizes[above] == sizes[best] - 1 > 1 and not records[above][1][0]
    return above if unnamed_first and above in wordy else best


def _stands_apart(records: Sequence[Record], at: int) -> bool:
    """Whether an empty line follows this record."""
    return at + 1 < len(records) and records[at + 1][0] > records[at][0] + 1


def _is_units_line(body: Sequence[Record]) -> bool:
    """Whether the first row holds units: no number or date, and words above columns of them. One word must be alone."""
    if len(body) < 3 or any(map(_is_value, body[0][1])):
        return False
    columns = zip(*(cells for _, cells in body if len(cells) == len(body[0][1])), strict=True)
    units = sum(not is_missing(top) and bool(rest) and all(map(_is_value, rest)) for top, *rest in columns)
    return units > 1 or units == filled(body[0][1]) == 1 < len(body[0][1])


def _is_types_line(name: str, text: str, body: Sequence[Record]) -> bool:
    """The original Cox-Poisson program may give each column's type below its name: 1 integer, 2 real."""
    (line, codes), comment = body[0], text.partition("#")[2].lower()
    if not set(codes) <= {"1", "2"} or "data" in comment.split():
        return False
    columns = list(zip(*(cells for _, cells in body[1:] if len(cells) == len(codes)), strict=True))
    if "type" not in comment and columns:
        values = [[float(cell) for cell in column if re.fullmatch(r"-?\d+\.?\d*", cell)] for column in columns]
        if any(code == "1" and any(value % 1 for value in seen) for code, seen in zip(codes, values, strict=True)):
            return False
        if all(_could_be_value(*each) for each in zip(codes, columns, values, strict=True)):
            raise InputError(
                f"Line {line + 1} of {name}, '{' '.join(codes)}', may be the column types or the first row. "
                "End that line with '# types' or with '# data'."
            )
    note(f"{name}: line {line + 1} is taken as the column types. If it is a row, end it with '# data'.")
    return True


def _could_be_value(code: str, cells: Sequence[str], values: Sequence[float]) -> bool:
    """Whether the type code 1 or 2 would also pass for a value of this column."""
    written_alike = any("." not in cell for cell in cells)
    return bool(values) and written_alike and min(values) - 1 <= int(code) <= max(values) + 1
