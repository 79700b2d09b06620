"""Values that are likely to be codes for "missing" or "not yet", such as an exposure of -999 or an exit on 9999-12-31.

A value is suspect if it is spelt like such a code and lies far from the column's other values. Only the two ends of a
batch are looked at, so a column costs little more than its minimum and maximum.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import polars as pl

from coxpois.cohort.problems import time_label
from coxpois.formula import Formula
from coxpois.message_parts import Column, Message, Tally
from coxpois.messages import Warnings
from coxpois.runtime.arrays import read_only
from coxpois.runtime.jit import kernel
from coxpois.runtime.threads import map_in_shares
from coxpois.tables.base import Table
from coxpois.tables.values import to_numbers

# By column and value: the rows that have each code at either end of a batch, and 1 for the ordinary value next within.
Extremes = Counter[tuple[str, float]]
Ranges = dict[str, tuple[float, float]]  # by column, its least and greatest values

_CODE = re.compile(r"-?(9*[789]|9{2,}[0-9]|7{2,}|8{2,}|6{3,}|9+\.9+)|-1|9999(1231|0101)")
_TYPE_LIMITS = {-32768, -32767, 32767, 65535, -2147483648, -2147483647, 2147483647, 4294967295}
_DAY_ZEROS = {-25569, -25568, -25567, -3653, 0}  # 30 December 1899 to 1 January 1900, 1960 and 1970
_LIKELY_DAYS = (-43_829, 43_830)  # 1850 to 2090
_MOST_CODES = 8  # at one end of one batch
_SIZE = (1 << 63) - 1  # a double's bits without its sign


@kernel
def _ends(bits: np.ndarray) -> np.ndarray:
    """Compared as integers, which vectorises. With the negatives' sizes flipped they are in order, NaN outermost."""
    low, high = _SIZE, -_SIZE - 1
    for k in range(len(bits)):
        key = bits[k] ^ ((bits[k] >> 63) & _SIZE)
        low, high = min(low, key), max(high, key)
    return np.array([low ^ ((low >> 63) & _SIZE), high ^ ((high >> 63) & _SIZE)])


def finite_ranges(frame: pl.DataFrame) -> Ranges:
    """Of the columns of doubles that have no blank, NaN or infinity."""
    whole = [each for each in frame.get_columns() if isinstance(each.dtype, pl.Float64) and not each.has_nulls()]
    ends = map_in_shares(_range, whole, frame.height)
    return {each.name: found for each, found in zip(whole, ends, strict=True) if all(map(math.isfinite, found))}


def _range(series: pl.Series) -> tuple[float, float]:
    low, high = _ends(read_only(series.to_numpy().view(np.int64))).view(float).tolist()
    return low, high


def ends_of(series: pl.Series) -> list[float]:
    """The least and greatest of some numbers or dates, as `to_numbers` gives them; NaN if there are none."""
    stored = series.to_physical()
    ends = [stored.min(), stored.max()]
    if series.dtype not in (pl.Datetime, pl.Duration):
        return np.array(ends, float).tolist()
    return to_numbers(pl.Series(ends, dtype=stored.dtype).cast(series.dtype)).to_numpy().tolist()


def quantities(formula: Formula) -> list[str]:
    """The variables that enter a model as amounts. As a category, a code such as 99 is a level like any other."""
    factors = (factor for factor in formula.factors if factor.expression.op != "C")
    return list(dict.fromkeys(name for factor in factors for name in factor.variables))


def spelt_like_code(value: float, dates: bool) -> bool:
    if dates:
        return value in _DAY_ZEROS or not _LIKELY_DAYS[0] <= value < _LIKELY_DAYS[1]
    huge = abs(value) >= 1e15 or (abs(value) >= 1e9 and float(f"{value:.0e}") == value)
    return huge or value in _TYPE_LIMITS or _CODE.fullmatch(f"{value:.15g}") is not None


def watch(extremes: Extremes, frame: pl.DataFrame, known: Ranges | None = None) -> None:
    """Add a batch of some columns, of which some ranges may be `known`. Text is passed over."""
    for series in frame if frame.height else ():
        if (dates := series.dtype.is_temporal()) or series.dtype.is_numeric():
            _watch_ends(extremes, series, (known or {}).get(series.name) or ends_of(series), dates)


def _watch_ends(extremes: Extremes, values: pl.Series, ends: Sequence[object], dates: bool) -> None:
    """Peel the codes off each end of a column, down to an ordinary value."""
    for end, value in zip((pl.Series.min, pl.Series.max), ends, strict=True):
        for _ in range(_MOST_CODES):
            if not isinstance(value, int | float) or math.isnan(value):
                return
            if not spelt_like_code(value, dates):
                extremes[values.name, float(value)] += 1
                break
            values = to_numbers(values)
            others = values.filter(values != value)
            if math.isfinite(value):  # infinity is refused, or is an open end
                extremes[values.name, float(value)] += values.count() - len(others)
            values, value = others, end(others)


def _suspects(rows: Mapping[float, int], dates: bool) -> list[float]:
    """Among a column's extremes, the codes that are far from the rest. A code that is near widens the rest."""
    codes = sorted((value for value in rows if spelt_like_code(value, dates)), key=abs)
    ordinary = [value for value in rows if value not in codes]
    if not ordinary:
        return [value for value in codes if (value not in _DAY_ZEROS if dates else abs(value) >= 999)]
    low, high, suspects = min(ordinary), max(ordinary), []
    for value in sorted(codes, key=lambda value: max(low - value, value - high)):
        gap, long = max(low - value, value - high), dates or abs(value) >= 66
        if long:
            far = gap > (high - low) * (0.25 if rows[value] > 1 and not dates else 1)
        else:  # a single digit is often a true value
            far = high > low and (gap > max(high - low, 2) or (value < 0 <= low and gap >= 2))
        if far:
            suspects.append(value)
        else:
            low, high = min(low, value), max(high, value)
    return suspects


def warn_of_sentinels(
    extremes: Extremes, table: str, schema: Mapping[str, pl.DataType], cure: Callable[[str], str], warnings: Warnings
) -> None:
    """One warning for each column that has suspect values. `cure` gives the advice for a column."""
    for name in filter({column for column, _ in extremes}.__contains__, schema):
        rows, dates = {v: n for (column, v), n in extremes.items() if column == name}, schema[name].is_temporal()
        if suspects := sorted(_suspects(rows, dates)):
            found = (Message(f"{time_label(value, dates)} in ", Tally(rows[value], "row")) for value in suspects)
            advice = f", which looks like a code but is used as a true value. If it is a code, {cure(name)}."
            warnings.add(
                Message("Column ", Column(name), f" of {table} holds ", Message.joined(" and ", found), advice)
            )


def warn_in_columns(table: Table, columns: Sequence[str], used: np.ndarray, warnings: Warnings) -> None:
    """The whole check, for these columns of a table. `used` is a mask, (rows,)."""
    extremes: Extremes = Counter()
    first = 0
    for frame in table.batches(columns) if columns else ():
        watch(extremes, frame.filter(used[first : first + frame.height]))
        first += frame.height
    cure = "make it blank or, for an exit, put the end of follow-up in its place"
    warn_of_sentinels(extremes, table.name, table.schema, lambda _: cure, warnings)
