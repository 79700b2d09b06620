"""Age and period bands as registries write them, and calendar years as days."""

import numpy as np
import polars as pl

from coxpois.errors import InputError
from coxpois.messages import count
from coxpois.tables.base import Table
from coxpois.tables.values import is_text, to_labels, to_numbers

_BAND = r"(?i)^\s*(?:>=|≥)?\s*(\d+\.?\d*)\s*(?:(?:-|–|to)\s*(\d+\.?\d*))?\s*(?:years?|yrs?|y)?\s*(?:\+|and over)?\s*$"
_UNDER = r"(?i)^\s*(?:<|under)\s*\d"


def band_limits(table: Table, series: pl.Series) -> tuple[np.ndarray, np.ndarray]:
    """Where each row's band starts, and its last value if the label gives one ('40-44'). Dates become years."""
    last = np.full(len(series), np.nan)
    if is_text(series.dtype):
        labels = series.cast(pl.String).str.replace(_UNDER + ".*", "0")
        first, last = (labels.str.extract(_BAND, part).cast(pl.Float64).to_numpy() for part in (1, 2))
    else:
        first = to_numbers(series).to_numpy()
    if (bad := ~np.isfinite(first) | (last < first)).any():
        row = int(bad.argmax())
        raise InputError(
            f"Column '{series.name}' holds '{to_labels(series)[row] or ''}' at {table.place(row)}, which is not a band "
            f"({count(int(bad.sum()), 'such row')}). Write where it starts, or as in 40-44, 85+ or 1990-1994."
        )
    return (days_to_years(first) if series.dtype.is_temporal() else first), last


def days_to_years(days: np.ndarray) -> np.ndarray:
    """Calendar years with their fraction, from days since 1970."""
    years = np.floor(days).astype("int64").astype("datetime64[D]").astype("datetime64[Y]").astype("int64") + 1970
    return years + (days - _new_year(years)) / (_new_year(years + 1) - _new_year(years))


def years_to_days(years: np.ndarray) -> np.ndarray:
    whole = np.floor(years).astype("int64")
    return _new_year(whole) + (years - whole) * (_new_year(whole + 1) - _new_year(whole))


def _new_year(years: np.ndarray) -> np.ndarray:
    return (years - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype("int64")
