"""The axes of a chart. Their ranges are chosen here, and their ticks by matplotlib unless they are given."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

FAR = 20  # in lengths of an axis: how far off it a value can lie

Ticks = Sequence[tuple[float, str]]  # values and their labels


@dataclass(frozen=True)
class Axis:
    """It runs from `low`, at the left or the bottom, to `high`, which may be the smaller."""

    title: str
    low: float
    high: float
    ticks: Ticks | None = None
    log: bool = False
    whole: bool = False  # whether only whole numbers may be ticks

    def position(self, values: ArrayLike) -> np.ndarray:
        """0 at `low` and 1 at `high`. It is clipped to ±FAR, so that even an infinite value can be drawn."""
        values, low, high = np.asarray(values, float), self.low, self.high
        if self.log:
            with np.errstate(divide="ignore", invalid="ignore"):
                values, low, high = np.log(np.maximum(values, 0)), math.log(low), math.log(high)
        return np.clip((values - low) / (high - low), -FAR, FAR)

    def value(self, position: np.ndarray) -> np.ndarray:
        """The inverse of `position`."""
        low, high = self.low, self.high
        return low * (high / low) ** position if self.log else low + (high - low) * position


def axis(title: str, *values: ArrayLike, log: bool = False, margin: float = 0.04, whole: bool = False) -> Axis:
    """An axis that holds all the finite values, and `margin` of their range at each end. `whole`: integer ticks."""
    shown = _pooled(*values)
    shown = shown[np.isfinite(shown) & ((shown > 0) | (not log))]
    ends = np.array([shown.min(), shown.max()] if len(shown) else [1.0, 1.0])
    ends = np.log(ends) if log else ends
    span = ends[1] - ends[0]
    pad = margin * span if span > 1e-9 * np.abs(ends).max() else 0.1 * max(abs(ends[0]), 1)
    low, high = (np.exp if log else np.asarray)(ends + np.array([-pad, pad])).tolist()
    return Axis(title, low, high, log=log, whole=whole)


def ratio_axis(title: str, *values: ArrayLike) -> Axis:
    """Logarithmic, with 1 on it. Ratios beyond 10,000-fold, as from an infinite coefficient, run off its edge."""
    ratios = _pooled(1.0, *values)
    return axis(title, ratios[(ratios > 1e-4) & (ratios < 1e4)], log=True)


def row_axis(labels: Sequence[str]) -> Axis:
    """Rows 0, 1, ... from the top down, one for each label."""
    short = [label if len(label) <= 48 else f"{label[:27]}…{label[-20:]}" for label in labels]
    return Axis("", max(len(labels), 1) - 0.3, -0.7, list(enumerate(short)))


def round_step(least: float) -> float:
    """The smallest of ..., 0.5, 1, 2, 5, 10, ... that is at least `least`."""
    unit = 10.0 ** math.floor(math.log10(least))
    return next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= least * (1 - 1e-12))


def _pooled(*values: ArrayLike) -> np.ndarray:
    return np.concatenate([np.asarray(part, float).ravel() for part in values])
