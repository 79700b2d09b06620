"""A chart as plain data: two axes, and marks that are drawn in order.

A mark's arrays are of one length and in the units of the axes. Its sizes are in the report's pixels.
To add a kind of mark, declare it here and add it to `Mark`: mypy then points to the `match` that draws it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from coxpois.output.plots.axes import Axis

Dash = Literal["solid", "dashed", "dotted"]
BLUE, ORANGE, GREY = "#1f5f99", "#c8651b", "#6b7280"
MID_BLUE, LIGHT_BLUE, PALE_BLUE = "#6f9bc4", "#9dbfde", "#cfe0f0"
PALE_GREY, GRID_GREY = "#d9dde3", "#eef0f3"
SERIES = (BLUE, ORANGE, "#2a8a62", "#8a4fa3", "#b8344b", "#8c7a1e", "#2a9bb0", GREY)  # for strata or causes
DIVERGING = ("#2166ac", "#67a9cf", "#d1e5f0", "#f4f4f2", "#fddbc7", "#ef8a62", "#b2182b")  # for ratios, low to high


@dataclass(frozen=True)
class Line:
    """A NaN leaves a gap, so one line can hold many segments."""

    x: ArrayLike
    y: ArrayLike
    colour: str = BLUE
    width: float = 1.8
    dash: Dash = "solid"


@dataclass(frozen=True)
class Area:
    """The band between two curves."""

    x: ArrayLike
    low: ArrayLike
    high: ArrayLike
    colour: str = PALE_BLUE
    opacity: float = 1.0


@dataclass(frozen=True)
class Dots:
    x: ArrayLike
    y: ArrayLike
    colour: str = BLUE
    radius: float = 3.0
    edge: str = "none"
    opacity: float = 1.0


@dataclass(frozen=True)
class ShadedDots:
    """Dots whose colours run through the diverging palette as their values run along `scale`."""

    x: ArrayLike
    y: ArrayLike
    values: ArrayLike
    scale: Axis
    radius: float = 3.0
    edge: str = "none"


@dataclass(frozen=True)
class Annotations:
    """Text just above and to the right of each point."""

    x: ArrayLike
    y: ArrayLike
    texts: Sequence[str]


@dataclass(frozen=True)
class Regions:
    """Filled polygons. A NaN ends each ring, and a hole runs the other way round from the ring that holds it."""

    x: ArrayLike
    y: ArrayLike
    colour: str
    edge: str
    width: float = 0.4


Mark = Line | Area | Regions | Dots | ShadedDots | Annotations


class Key(NamedTuple):
    """An entry of a legend: a patch of colour or, with `dash`, a piece of line."""

    colour: str
    label: str
    dash: Dash | None = None


class TextColumn(NamedTuple):
    """A text for each row of a forest plot. The first column stands in place of the axis's labels."""

    heading: str
    texts: Sequence[str]
    side: Literal["left", "right"]
    bold: Sequence[bool] = ()


@dataclass(frozen=True)
class Chart:
    title: str
    x: Axis
    y: Axis
    marks: Sequence[Mark]
    caption: str = ""  # shown only in the report
    legend: Sequence[Key] = ()
    aspect: float = 0.5  # the plot's height over its width
    to_scale: bool = False  # whether the aspect must be kept exactly, as for a map
    legend_at: Literal["right", "above", "inside"] = "right"  # the report puts it below instead
    columns: Sequence[TextColumn] = ()  # the report puts the marks in a table instead

    @property
    def framed(self) -> bool:
        """Whether its axes are drawn. Those of a map of areas have no ticks, and are not."""
        return self.x.ticks != [] or self.y.ticks != []


def horizontal_line(x: Axis, y: float, colour: str = GREY) -> Line:
    return Line([x.low, x.high], [y, y], colour, 0.8)


def segments(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """One coordinate (3n,) of a `Line` that draws n separate segments."""
    return np.c_[starts, ends, np.full(len(starts), np.nan)].ravel()
