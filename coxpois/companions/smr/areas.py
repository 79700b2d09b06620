"""Counts by area, whichever input they came from."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl


@dataclass(frozen=True)
class Periods:
    """Counts as areas by periods, 0 where an area lacks the period."""

    labels: pl.Series
    times: np.ndarray  # ascending
    observed: np.ndarray
    expected: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Areas:
    keys: pl.DataFrame  # the columns that name each area, as they were read
    labels: pl.Series
    observed: np.ndarray
    expected: np.ndarray  # always a count, also with trials
    trials: np.ndarray | None = None
    person_time: np.ndarray | None = None
    periods: Periods | None = None
    rates: pl.DataFrame | None = None  # internal reference rates
    remarks: list[str] = field(default_factory=list)  # lines for the summary

    @property
    def ratios(self) -> np.ndarray:
        return self.observed / self.expected
