"""Excel and OpenDocument workbooks. A sheet is turned into text, so titles, totals and types are handled alike."""

import logging
import unicodedata
from typing import Any

import polars as pl

from coxpois.errors import InputError, did_you_mean
from coxpois.options.groups.reading import Reading
from coxpois.tables.files import File, import_extra
from coxpois.tables.names import fold
from coxpois.tables.text.reader import TextTable
from coxpois.tables.text.sniff import SAMPLE_LINES
from coxpois.tables.values import to_labels, to_numbers

_LATEST_DURATION = 2000  # a column with no earlier year would hold only durations of over a century


def open_workbook(file: File, reading: Reading, sheet: str | None) -> TextTable:
    """`sheet` comes from 'book.xlsx#sheet'; it overrides --sheet, which applies to every workbook of the run."""
    fastexcel = import_extra("fastexcel", "excel", file.name)
    logging.getLogger("fastexcel").setLevel(logging.ERROR)  # it would warn of each blank cell whose type it guesses
    with file.reading("a workbook"):
        book = fastexcel.read_excel(file.path.read_bytes())
        chosen = _choose_sheet(file.name, book, sheet, reading.sheet)
        text = _cells(book, chosen, reading).write_csv(include_header=False, quote_style="necessary")
    data = unicodedata.normalize("NFC", text).encode()
    return TextTable(file, lambda _: iter([data]), reading, f"#{chosen}" if len(book.sheet_names) > 1 else "")


def _choose_sheet(name: str, book: Any, for_table: str | None, for_run: str | None) -> str:
    names: list[str] = book.sheet_names
    wanted = for_table or for_run
    if wanted and (matches := [sheet for sheet in names if fold(sheet) == fold(wanted)]):
        return matches[0]
    if wanted and (for_table or len(names) > 1):
        raise InputError(f"{name} has no sheet '{wanted}'.{did_you_mean(wanted, names)} It has: {', '.join(names)}.")
    tables = [sheet for sheet in names if _holds_table(book, sheet)] if len(names) > 1 else names
    if len(tables) != 1:
        raise InputError(
            f"{name} has several sheets: {', '.join(names)}. "
            f"Name one with --sheet, or after the file's name: '{name}#{(tables or names)[0]}'."
        )
    return tables[0]


def _holds_table(book: Any, name: str) -> bool:
    sheet = book.load_sheet(name, header_row=None, dtypes="string")
    return sheet.visible == "visible" and sheet.width > 1 and sheet.height > 1


def _cells(book: Any, sheet: str, reading: Reading) -> pl.DataFrame:
    """Every cell as text. fastexcel's own text keeps only nine decimals, so numbers are read apart."""
    texts, numbers, datetimes = (
        book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=dtype).to_polars()
        for dtype in ("string", "float", "datetime")
    )
    columns, as_typed = [], set(map(fold, reading.text))
    for at, (text, number, as_datetime) in enumerate(zip(texts, numbers, datetimes, strict=True)):
        moments = as_datetime.set(number.is_not_null(), None)
        if _holds_durations(book, sheet, at, moments):
            spans = book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes="duration").to_polars().to_series(at)
            number = number.zip_with(moments.is_null(), to_numbers(spans))
            text = text.zip_with(moments.is_null(), to_labels(number))
        # Only a true number, not text that looks like one, can also be read as a datetime.
        rounded = text.cast(pl.Float64, strict=False) != number
        fraction = ((as_datetime.is_not_null() | rounded) & (number != number.floor())).fill_null(False)
        exact = number.cast(pl.String)
        if as_typed.isdisjoint(map(fold, text.head(SAMPLE_LINES).drop_nulls())):
            # A fourth decimal keeps a true 1.234 from being taken for thousands.
            exact = exact.str.replace(r"^(-?[1-9][0-9]{0,2}\.[0-9]{3})$", "${1}0")
        columns.append(exact.zip_with(fraction, text).str.replace_all(r"[\r\n\x00]+", " "))
    return pl.DataFrame(columns)


def _holds_durations(book: Any, sheet: str, column: int, moments: pl.Series) -> bool:
    """Whether a column's `moments` are lengths of time, which fastexcel gives as that many days after 1899."""
    if not (moments.dt.year() < _LATEST_DURATION).any():
        return False
    if ((moments.dt.year() < 1900) & (moments.dt.truncate("1d") != moments)).any():  # a time of day, with no day
        return True
    row = moments.is_not_null().arg_true()[-1]
    cell = book.load_sheet(sheet, header_row=None, skip_rows=row, n_rows=1).to_polars().to_series(column)
    return cell.dtype == pl.Duration
