"""Columns as numbers, as labels and as keys."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from coxpois.errors import InputError
from coxpois.messages import count
from coxpois.tables.base import Table
from coxpois.tables.codes import CodeMatcher, unpadded
from coxpois.tables.text.dates import first_non_date

_TICKS_PER_DAY = {"ms": 86_400_000, "us": 86_400_000_000, "ns": 86_400_000_000_000}
_WHOLE_NUMBER = r"^\+?(-?)0*([0-9]+)(?:\.0*)?$"


def is_text(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.String | pl.Enum | pl.Categorical)


def to_numbers(series: pl.Series) -> pl.Series:
    """Float64. Text that is no number gives null; dates count in days since 1970."""
    dtype = series.dtype
    if is_text(dtype):
        return series.cast(pl.String).str.strip_chars().cast(pl.Float64, strict=False)
    if isinstance(dtype, pl.Datetime | pl.Duration):
        # Whole days apart from their fraction, so that midnight equals the plain date exactly.
        ticks, per_day = series.to_physical(), _TICKS_PER_DAY[dtype.time_unit]
        return (ticks // per_day).cast(pl.Float64) + (ticks % per_day).cast(pl.Float64) / per_day
    if dtype == pl.Date:
        series = series.to_physical()
    if series.dtype in (pl.Int32, pl.Int64) and series.n_chunks() == 1 and not series.has_nulls():
        return pl.Series(series.name, series.to_numpy().astype(float))  # several times as fast as the cast
    return series.cast(pl.Float64)


def to_labels(series: pl.Series) -> pl.Series:
    """Text as a person writes it: 1.0 gives '1', midnight gives the date alone, and NaN gives null."""
    if series.dtype.is_float():
        series = series.fill_nan(None)
        whole = series.cast(pl.Int64, strict=False)
        return whole.cast(pl.String).zip_with((whole == series).fill_null(False), series.cast(pl.String))
    if series.dtype == pl.Datetime:
        return series.dt.to_string("%Y-%m-%d %H:%M:%S%.f").str.strip_suffix(" 00:00:00")
    return series.cast(pl.String)


def to_factor(levels: pl.Series, codes: pl.Series) -> pl.Series:
    """The Enum whose values are at the positions `codes` among the texts `levels`. A blank level is missing."""
    levels = levels.str.strip_chars().replace("", None)
    return levels.cast(pl.Enum(levels.drop_nulls().unique(maintain_order=True))).gather(codes)


def common_key(dtypes: Sequence[pl.DataType], exact: bool = False) -> Callable[[pl.Series], pl.Series]:
    """A function that puts key columns of these types in one comparable form.

    The integer 501 meets the text '00501'. So does the text '501', unless `exact`, which is for a column in --text.
    """
    if all(dtype.is_integer() or dtype == pl.Boolean for dtype in dtypes):
        if pl.UInt64 not in dtypes:
            return lambda series: series.cast(pl.Int64)
    elif not any(dtype.is_numeric() for dtype in dtypes):
        if pl.Boolean in dtypes:
            return _boolean_labels
        matcher = CodeMatcher()
        return to_labels if exact else lambda series: matcher(to_labels(series))
    return _number_labels


def key_for(first: pl.Series, second: pl.Series) -> Callable[[pl.Series], pl.Series]:
    """`common_key` for two whole columns. It is exact if one of them tells codes apart by their zeros."""
    texts = [series.unique().cast(pl.String) for series in (first, second) if is_text(series.dtype)]
    return common_key([first.dtype, second.dtype], any(unpadded(text).n_unique() < len(text) for text in texts))


def _boolean_labels(series: pl.Series) -> pl.Series:
    return to_labels(series).str.replace(r"(?i)^true$", "true").str.replace(r"(?i)^false$", "false")


def _number_labels(series: pl.Series) -> pl.Series:
    """Keys as text, with each number in one spelling: 501, 501.0 and '00501' all give '501'."""
    if series.dtype == pl.Boolean:
        series = series.cast(pl.Int8)
    if not is_text(series.dtype):
        return to_labels(series)
    # Whole numbers are rewritten as text: a float would merge long identifiers.
    text = series.cast(pl.String).str.replace(_WHOLE_NUMBER, "${1}${2}")
    fractions = text.str.contains(r"^-?[0-9]*\.[0-9]+$").fill_null(False)
    return to_labels(to_numbers(text)).zip_with(fractions, text) if fractions.any() else text


def numbers(table: Table, frame: pl.DataFrame, column: str, first_row: int = 0) -> np.ndarray:
    """A column of a batch that starts at `first_row`, as float64 with NaN for missing. May be read-only."""
    series = frame[column]
    values = to_numbers(series)
    if values.null_count() > series.null_count():
        raise _not_numbers(table, series, values, first_row)
    array = values.to_numpy()
    if (series.dtype.is_float() or is_text(series.dtype)) and np.isinf(array).any():
        rows = np.flatnonzero(np.isinf(array))
        raise InputError(
            f"Column '{column}' holds the infinite value '{series[int(rows[0])]}' at "
            f"{table.place(first_row + int(rows[0]))} ({_how_many(len(rows), table, series)}). "
            "Correct it, or leave it blank if it is missing."
        )
    return array


def _not_numbers(table: Table, series: pl.Series, values: pl.Series, first_row: int) -> InputError:
    text = series.cast(pl.String)
    kind, cure = "a number", "Correct it, or leave it blank if it is missing."
    rows = (values.is_null() & series.is_not_null()).arg_true()
    row, total = rows[0], len(rows)
    if (typo := first_non_date(text)) is not None:
        row, total = typo
        if not total:
            return InputError(
                f"Column '{series.name}' of {table.name} holds dates such as '{text[row]}', but also values that "
                f"are not dates in that spelling{_later_typo(table, series.name)}. Correct them, or give --date-format."
            )
        kind, cure = "a date like the others", "Correct it, leave it blank if it is missing, or give --date-format."
    return InputError(
        f"Column '{series.name}' holds '{text[row]}' at {table.place(first_row + row)}, which is not {kind} "
        f"({_how_many(total, table, series)}). {cure}"
    )


def _later_typo(table: Table, column: str) -> str:
    """For an error message: the first value in the whole column that is not a date, when this batch has none."""
    first = 0
    for frame in table.batches([column]) if column in table.schema else ():
        text = frame[column].cast(pl.String)
        if (typo := first_non_date(text)) is not None and typo[1]:
            return f", the first '{text[typo[0]]}' at {table.place(first + typo[0])}"
        first += frame.height
    return ""


def _how_many(total: int, table: Table, batch: pl.Series) -> str:
    return ("at least " if len(batch) < table.height else "") + count(total, "such value")


def join_labels(clusters: pl.DataFrame) -> pl.Series:
    """Each cluster's labels from the top, joined by '/'."""
    text = pl.DataFrame([to_labels(column) for column in clusters])
    return text.select(pl.concat_str(pl.all(), separator="/").alias("cluster")).to_series()
