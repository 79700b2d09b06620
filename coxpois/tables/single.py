"""Single precision, Stata's default, in which 11.9 is 11.899999618 and May 2002 is 2002.3333740.

Left so, a value would differ from the same value in a condition, another file or another table.
"""

from collections.abc import Callable, Iterable

import numpy as np
import polars as pl

from coxpois.tables.base import Table

_PRINTED = 1e-14  # R and Excel write a double with 15 digits
_LAST_BITS = 0b1111  # of a single's 24. Exact fractions such as 5/64 leave them empty


def restored(series: pl.Series) -> pl.Series:
    """Float64, with each value that is a single replaced by the simplest number that rounds to it."""
    return _simplified(series, _PRINTED)


def as_single(series: pl.Series) -> pl.Series:
    """As `restored`, after rounding doubles too, so that they meet their singles. Whole numbers are kept."""
    return _simplified(series, np.inf)


def is_widened(sample: pl.Series) -> bool:
    """Whether these doubles were once singles, as when R or SPSS has read a Stata file."""
    values = _fractions(sample)
    all_single = len(values) and _are_singles(values).all()
    return bool(all_single and (values.astype(np.float32).view(np.uint32) & _LAST_BITS).any())


def lost_digits(sample: pl.Series) -> bool:
    """Whether these values went through single precision, perhaps on their way to text, and are not yet restored."""
    if not len(values := _fractions(sample)):
        return False
    singles = values.astype(np.float32)
    printed = pl.Series(singles).cast(pl.String)
    as_printed = printed.cast(pl.Float64).to_numpy() == values
    whole_parts = np.rint(values * 24) / 24 == values
    eight_digits = printed.str.replace_all(r"^[-0.]+|\.|e.*", "").str.len_bytes().to_numpy() >= 8
    return bool((as_printed | whole_parts | _are_singles(values)).all() and (eight_digits & ~whole_parts).any())


def common_precision(columns: Iterable[tuple[Table, str]]) -> Callable[[np.ndarray], np.ndarray]:
    """A function that brings times from any of these columns to the precision of the least precise."""
    floats = [(table, name) for table, name in columns if table.schema[name].is_float()]
    rounded = any(lost_digits(table.first_look([name])[name]) for table, name in floats)
    return _times_as_single if rounded else np.asarray


def _times_as_single(times: np.ndarray) -> np.ndarray:
    return as_single(pl.Series(times)).to_numpy()


def _are_singles(values: np.ndarray) -> np.ndarray:
    return np.abs(values.astype(np.float32) - values) <= _PRINTED * np.abs(values)


def _fractions(sample: pl.Series) -> np.ndarray:
    """The values that rounding to single precision could have changed, as doubles."""
    values = sample.to_numpy().astype(float, copy=False)
    return values[(np.abs(values) < 2**23) & (values != np.rint(values))]


def _simplified(series: pl.Series, within: float) -> pl.Series:
    from coxpois.tables.single_kernel import simplify

    values = series.cast(pl.Float64).to_numpy().copy()
    simplify(values, within)
    simple = pl.Series(series.name, values)
    return simple.set(series.is_null(), None) if series.has_nulls() else simple
