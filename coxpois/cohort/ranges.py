"""The least and greatest values of columns of doubles, in one reading that also shows them to be finite."""

import numpy as np
import polars as pl

from coxpois.runtime.arrays import read_only
from coxpois.runtime.jit import kernel
from coxpois.runtime.threads import map_in_shares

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
    """Of the columns of doubles that have no blank, NaN or infinity, and can be read in place."""
    whole = [each for each in frame if each.dtype == pl.Float64 and each.n_chunks() == 1 and not each.has_nulls()]
    bits = [read_only(series.to_numpy().view(np.int64)) for series in whole]
    ends = map_in_shares(_ends, bits, frame.height)
    ranges = {series.name: tuple(found.view(float).tolist()) for series, found in zip(whole, ends, strict=True)}
    return {name: found for name, found in ranges.items() if np.isfinite(found).all()}
