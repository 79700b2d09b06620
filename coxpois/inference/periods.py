"""Each stratum's event times in a few periods. What clusters or robust groups do to the baseline is saved by period."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

MOST_PERIODS = 8  # in a stratum
_MOST_VALUES = 2_000_000  # periods times the columns that are saved for each


@dataclass(frozen=True)
class Periods:
    """Runs of about equally many event times, numbered through the strata whose base indices are `stratum_times`."""

    stratum_times: np.ndarray
    most: int

    @classmethod
    def of(cls, stratum_times: np.ndarray, columns: int) -> "Periods":
        """As many as can be saved with so many columns."""
        strata = int((np.diff(stratum_times) > 1).sum())
        return cls(stratum_times, min(max(_MOST_VALUES // (strata * columns), 1), MOST_PERIODS))

    @cached_property
    def place(self) -> np.ndarray:
        """(times,) each time index's period within its stratum; -1 at a base."""
        sizes = np.diff(self.stratum_times)
        position = np.arange(self.stratum_times[-1]) - np.repeat(self.stratum_times[:-1], sizes) - 1
        return position // np.repeat(np.maximum(-(-(sizes - 1) // self.most), 1), sizes)

    @cached_property
    def begins(self) -> np.ndarray:
        """(periods,) the first time index of each."""
        return np.flatnonzero(np.diff(self.place, prepend=-1) > 0)

    @cached_property
    def stratum(self) -> np.ndarray:
        """(periods,)"""
        return np.searchsorted(self.stratum_times, self.begins) - 1

    def within(self, strata: range) -> slice:
        """The periods of these strata."""
        return slice(*np.searchsorted(self.stratum, [strata.start, strata.stop]))

    def total(self, by_time: np.ndarray) -> np.ndarray:
        """From (times, columns), which is 0 at the bases, to (periods, columns)."""
        return np.add.reduceat(by_time, self.begins) if len(self.begins) else by_time[:0]

    def first_rows(self) -> pl.Series:
        """Where each begins in the baseline table, which has no rows for the bases."""
        return pl.Series("first_row", self.begins - self.stratum - 1, pl.UInt32)


def numbered(prefix: str, matrix: np.ndarray) -> list[pl.Series]:
    """A matrix as the columns prefix1, prefix2 and so on."""
    return [pl.Series(f"{prefix}{j}", column) for j, column in enumerate(matrix.T, 1)]


def matrix_of(table: pl.DataFrame, prefix: str) -> np.ndarray:
    """What `numbered` was given."""
    columns = table.select(pl.col(f"^{prefix}[0-9]+$"))
    return columns.to_numpy(order="c") if columns.width else np.zeros((table.height, 0))
