"""Calendar columns as intervals: a year, a year and a month, or a day."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from coxpois.cohort.problems import Problems, label
from coxpois.errors import InputError
from coxpois.tables.base import Table
from coxpois.tables.names import fold
from coxpois.tables.text.dates import MONTHS
from coxpois.tables.values import is_text, to_labels, to_numbers

PARTS = ("year", "month", "day")
_MOST = (9999, 12, 31)
# As in 2001, 2001-07, 2001m7 and 20010730.
_SPELT = r"^([0-9]{4})(?:[-/m]??([0-9]{2}|[0-9]$|[a-z]{3,9}$))?(?:[-/]?([0-9]{2}))?$"
_MONTH_FIRST = r"^([0-9]{1,2}|[a-z]{3,9})[-/., ]+([0-9]{4})$|^([a-z]{3,9})([0-9]{4})$"  # 07/2001, Jul 2001, Jul2001
_NO_MONTH = re.compile(r"q|.*(quarter|qtr|season|semester|trimester|half|week).*")
_CALENDAR = re.compile(
    r".*(year|yr).*|(.*[ _.])?(fy|month|day|date|week|quarter|qtr|season|period|time|wave|visit)([ _.]?code)?"
)
_EVENING = (12.5 / 24, 23.5 / 24)  # where the midnights of Europe, Africa, Asia and Australia fall in UTC
_SAMPLE_ROWS = 50_000
_WANTED = "a year such as 2001, a year and a month such as 2001-07, or a date"


def is_calendar(table: Table, column: str) -> bool:
    """Whether a column tells when rather than where, by its type or its name."""
    return table.schema[column].is_temporal() or bool(_CALENDAR.fullmatch(fold(column)))


def usual_period(table: Table) -> tuple[str, ...]:
    """The finest of `date` and `year`, `month`, `day` that the table has."""
    date, parts = table.find("date"), leading(table, PARTS)
    return (date,) if date and (not parts or _is_finer(table, date, parts)) else parts


def _is_finer(table: Table, date: str, parts: Sequence[str]) -> bool:
    """Whether some year or month has several dates. If not, the date only marks it, as its first day may."""
    if not table.schema[date].is_temporal():
        return False
    if len(parts) == len(PARTS) or not table.problems.keys().isdisjoint([date, *parts]):
        return True
    seen = None
    for frame in table.batches([date, *parts], _SAMPLE_ROWS):
        seen = (frame if seen is None else pl.concat([seen, frame])).unique()
        if seen.height > seen.n_unique(list(parts)):
            return True
    return False


def in_order(table: Table, columns: Sequence[str]) -> tuple[str, ...]:
    """--period's columns as year, month, day. A quarter or a week must not pass for a month."""
    if set(map(fold, columns)) == set(PARTS[: len(columns)]):
        return tuple(sorted(columns, key=lambda name: PARTS.index(fold(name))))
    if len(columns) > 1 and _NO_MONTH.fullmatch(fold(columns[1])):
        raise InputError(
            f"--period takes a year and a month, so '{columns[1]}' of {table.name} would be read as a month. "
            "Give each row its first and last day, as start and stop."
        )
    return tuple(columns)


def leading(table: Table, names: Sequence[str]) -> tuple[str, ...]:
    """The table's columns of these names, up to the first that it lacks."""
    columns = [table.find(name) for name in names]
    return tuple(filter(None, columns[: columns.index(None) if None in columns else None]))


def period_bounds(
    table: Table, frame: pl.DataFrame, columns: Sequence[str], dates: bool, first_row: int, problems: Problems
) -> tuple[np.ndarray, np.ndarray]:
    """Where each row's period begins, and where the next would, (rows,). NaN where it is blank or refused.

    With `dates` they are days since 1970, and otherwise years, of which a month is a twelfth.
    """

    def refuse(bad: np.ndarray, what: str, cure: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            values = ", ".join(f"{name} {label(frame, name, row)}" for name in columns)
            text = f"The period at {table.place(first_row + row)} ({values}) {what}"
            problems.add(f"{table.name} period {what}", first_row + row, int(bad.sum()), text, cure)

    year, month, day = _of_one_column(frame[columns[0]]) if len(columns) == 1 else _of_columns(frame[list(columns)])
    start, stop = _bounds(year, month, day, dates)
    if frame[columns[0]].dtype == pl.Datetime:
        evening = (to_numbers(frame[columns[0]]) % 1).is_between(*_EVENING).fill_null(False).to_numpy()
        cure = "Times are taken in UTC, where a midnight to the east falls on the day before. Save it as plain dates."
        refuse(evening, "has a time of day that leaves its day in doubt", cure)
    by_day = ~np.isnan(start + day) & (not dates)
    refuse(by_day, "is a day, but the primary's times are numbers", "Put both on one clock.")
    wanted = _WANTED if len(columns) == 1 else "whole numbers: " + ", ".join(PARTS[: len(columns)])
    cure = f'Correct it: --period takes {wanted}. If the table has no times, give --period "".'
    refuse(np.isnan(start), "is not in the calendar", cure)
    return start, stop


def _bounds(year: np.ndarray, month: np.ndarray, day: np.ndarray, dates: bool) -> tuple[np.ndarray, np.ndarray]:
    """A month or a day that is NaN is not part of the period."""
    sound = year >= 1000  # or it is likelier a year of follow-up, or one of two digits
    for part, most in zip((year, month, day), _MOST, strict=True):
        sound &= np.isnan(part) | ((part >= 1) & (part <= most) & (part == np.floor(part)))
    first = np.where(sound, 12 * year + np.nan_to_num(month, nan=1) - 1, 0).astype(np.int64)
    months = first, first + np.where(np.isnan(month), 12, 1)
    if dates:
        start, stop = ((m - 12 * 1970).astype("datetime64[M]").astype("datetime64[D]").astype(float) for m in months)
        sound &= ~(start + day > stop)
        start, stop = np.where(np.isnan(day), (start, stop), (start + day - 1, start + day))
    else:
        start, stop = (m / 12 for m in months)
    return np.where(sound, start, np.nan), np.where(sound, stop, np.nan)


def _of_columns(frame: pl.DataFrame) -> np.ndarray:
    """Year, month and day, (3, rows), from a column for each of the first two or all three. A blank gives 0."""
    parts = np.full((3, frame.height), np.nan)
    for i, series in enumerate(frame):
        if series.dtype.is_temporal():
            series = getattr(series.dt, PARTS[i])()
        elif is_text(series.dtype) and PARTS[i] == "month":
            series = _months(series.cast(pl.String))
        parts[i] = to_numbers(series).fill_nan(0).fill_null(0).to_numpy()
    return parts


def _months(text: pl.Series) -> pl.Series:
    """From numbers or English names."""
    named = text.str.strip_chars(" .").str.to_lowercase().replace_strict(MONTHS, default=None, return_dtype=pl.Float64)
    return to_numbers(text).fill_null(named)


def _of_one_column(series: pl.Series) -> np.ndarray:
    """Year, month and day, (3, rows). Dates in a column called year or month stand for the whole of it."""
    if series.dtype.is_temporal():
        depth = PARTS.index(name) + 1 if (name := fold(series.name)) in PARTS else 3
        return _of_columns(pl.DataFrame(dict.fromkeys(PARTS[:depth], series)))
    if series.dtype.is_numeric() and not (series > _MOST[0]).any():
        return _of_columns(series.to_frame())
    text = to_labels(series).str.strip_chars().str.to_lowercase().str.strip_suffix(".0")
    year, month, day = text.str.replace(_MONTH_FIRST, "${2}${4}-${1}${3}").str.extract_groups(_SPELT).struct.unnest()
    month = _months(month).fill_null(0).set(month.is_null(), None)
    return np.array([to_numbers(part).to_numpy() for part in (year, month, day)])
