"""The coordinates in which the dispersion parameters are searched."""

from dataclasses import dataclass

import numpy as np

from coxpois.random_effects.covariance.level import Level
from coxpois.random_effects.covariance.precision import NearOne
from coxpois.random_effects.covariance.protocol import Parameter

_START_VARIANCE = 0.05
_LARGEST_VARIANCE = 1e3
_GRID_POINTS = 12


@dataclass(frozen=True)
class SearchAxis:
    """A parameter of one level. The search runs over [low, high], which stand for the parameter's own bounds."""

    depth: int
    parameter: Parameter
    low: float
    high: float
    unit: float  # of a variance, the sampling variance of a typical cluster; else a quarter of the span
    is_variance: bool = False  # the level's `variance` or its nugget

    @property
    def name(self) -> str:
        return self.parameter.name

    @classmethod
    def of_shape(cls, depth: int, parameter: Parameter) -> "SearchAxis":
        unit = (parameter.high - parameter.low) / 4
        plain = cls(depth, parameter, 0, 0, unit)
        low = parameter.low if parameter.flat_below is None else parameter.flat_below
        return cls(depth, parameter, plain.coordinate(low), plain.coordinate(parameter.high), unit)

    @classmethod
    def of_variance(cls, depth: int, level: Level, name: str, spread: float, events: float) -> "SearchAxis":
        """log(1 + variance / unit), in which the likelihood is close to a parabola and 0 is within reach."""
        parameter = Parameter(name, 0.0, _LARGEST_VARIANCE / spread, _START_VARIANCE / spread / len(level.variances))
        unit = len(level.clusters) / (max(events, 1e-9) * spread)
        return cls(depth, parameter, 0.0, float(np.log1p(parameter.high / unit)), unit, True)

    def start(self) -> float:
        if self.parameter.start is None:
            return (self.low + self.high) / 2
        inside = min(max(self.parameter.start, self.parameter.low), self.parameter.high)
        return min(max(self.coordinate(inside), self.low), self.high)

    def coordinate(self, value: float) -> float:
        if self.is_variance:
            return float(np.log1p(value / self.unit))
        if isinstance(self.parameter, NearOne):
            return float(-np.log1p(-value))
        return float(np.log(value)) if self.parameter.log else (value - self.parameter.low) / self.unit

    def value(self, x: np.ndarray) -> np.ndarray:
        if self.is_variance:
            return self.unit * np.expm1(x)
        if isinstance(self.parameter, NearOne):
            return -np.expm1(-x)
        return np.exp(x) if self.parameter.log else self.parameter.low + self.unit * x

    def settled(self, x: np.ndarray) -> np.ndarray:
        """The value, exactly at its bound where the search is at its own."""
        return np.where(x >= self.high, self.parameter.high, np.where(x <= self.low, self.parameter.low, self.value(x)))

    def at_bound(self, x: np.ndarray) -> np.ndarray:
        return (x <= self.low) | (x >= self.high)

    def rate(self, value: float) -> float:
        """The slope of the value in the coordinate."""
        if self.is_variance:
            return value + self.unit
        if isinstance(self.parameter, NearOne):
            return 1 - value
        return value if self.parameter.log else self.unit

    def ladder(self) -> np.ndarray:
        """Coordinates at which to look for a positive variance, from a very large one down."""
        return np.r_[np.arange(self.coordinate(self.parameter.high / 200), 0.5, -1.0), 0.2].clip(max=self.high)

    def grid(self, coarse: bool = False) -> np.ndarray:
        """Coordinates at which to look for other maxima. A `coarse` one covers only a range's longer values."""
        if coarse:
            return np.linspace(max(self.low, self.high - 6), self.high, 4 if self.parameter.log else 0)
        return np.linspace(self.low, self.high, min(int((self.high - self.low) / 0.8) + 2, _GRID_POINTS))
