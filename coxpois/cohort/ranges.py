"""The least and greatest values of columns. For doubles, one reading also shows them to be finite."""

import math

import numpy as np
import polars as pl

from coxpois.runtime.arrays import read_only
from coxpois.runtime.jit import kernel
from coxpois.runtime.threads import map_in_shares
from coxpois.tables.values import to_numbers

Ranges = dict[str, tuple[float, float]]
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
