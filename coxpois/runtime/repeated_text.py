"""A long column of text with few distinct values, such as ZIP codes, is worked on one value at a time."""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

_FEWEST_ROWS = 15_000  # with fewer, nothing is gained


class Repeated(NamedTuple):
    """values[codes] is the column. `values` are in order of first appearance; a long one may be among them twice."""

    codes: np.ndarray
    rows: np.ndarray  # where each value first appears
    values: pl.Series


def repeated(text: pl.Series) -> Repeated | None:
    """None unless the column is long, is text, and has few values. To load numba for this alone would not pay."""
    if len(text) < _FEWEST_ROWS or text.dtype != pl.String or "numba" not in sys.modules:
        return None
    from coxpois.runtime.text_views import view_codes

    return Repeated(*found, text.gather(found[1])) if (found := view_codes(text)) else None


def distinct_values(series: pl.Series) -> pl.Series:
    """series.unique(), of any type."""
    return (found.values if (found := repeated(series)) else series).unique()


def by_value(convert: Callable[[pl.Series], pl.Series], text: pl.Series) -> pl.Series:
    """convert(text), for a function of each value by itself. If it changes nothing, nothing is copied."""
    if (found := repeated(text)) is None:
        return convert(text)
    converted = convert(found.values)
    return text if converted.equals(found.values, check_dtypes=True) else converted.gather(found.codes)
