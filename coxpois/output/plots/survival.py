"""Survival and cumulative-incidence curves with their intervals, and the numbers at risk below them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from coxpois.output.plots.axes import Axis, axis
from coxpois.output.plots.chart import SERIES, Area, Chart, Line, Mark
from coxpois.output.report.html import Html, tag

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_CURVES = len(SERIES)
_MOST_STEPS = 400
_ROW_POINTS = 13


@dataclass(frozen=True)
class SurvivalCurve:
    name: str
    time: np.ndarray
    values: np.ndarray  # (times, 3): the estimate and the ends of its interval, which may be NaN
    at_risk: Sequence[str] = ()  # at each tick of the time axis

    def as_steps(self, begin: float, first: float, end: float) -> "SurvivalCurve":
        """The corners of the steps, which start at `first`. Many steps are read off at even times, and joined."""
        time, values = np.append(begin, self.time), np.vstack([np.full(3, first), self.values])
        if len(time) > _MOST_STEPS:
            grid = np.linspace(begin, time[-1], _MOST_STEPS)
            grid = np.append(grid, max(end, time[-1]))
            return SurvivalCurve(self.name, grid, values[np.searchsorted(time, grid, "right") - 1], self.at_risk)
        corners = np.append(np.repeat(time, 2)[1:], max(end, time[-1]))
        return SurvivalCurve(self.name, corners, np.repeat(values, 2, axis=0), self.at_risk)


def survival_figure(
    curves: Sequence[SurvivalCurve], x: Axis, y_title: str, legend_title: str | None = None, percent: bool = True
) -> "Figure":
    """Up to MOST_CURVES. With `percent` the values are proportions, drawn as percentages."""
    from matplotlib.lines import Line2D

    from coxpois.output.plots.matplotlib_backend import draw

    scale = 100 if percent else 1
    marks: list[Mark] = []
    for curve, colour in zip(curves, SERIES, strict=False):
        estimate, low, high = scale * np.where(np.isnan(curve.values), curve.values[:, :1], curve.values).T
        marks = [Area(curve.time, low, high, colour, 0.16), *marks, Line(curve.time, estimate, colour, 1.4)]
    shown = [scale * curve.values[:, 0] for curve in curves]
    shown += [
        np.nanpercentile(np.asarray(band, float), [2, 98])
        for m in marks
        if isinstance(m, Area)
        for band in (m.low, m.high)
    ]
    figure = draw(Chart("", x, axis(y_title, *shown, margin=0.03), marks, aspect=0.55))
    panel = figure.axes[0]
    if len(curves) > 1:
        falling = np.nanmean([curve.values[-1, 0] - curve.values[0, 0] for curve in curves]) < 0
        lines = [Line2D([], [], color=colour, linewidth=1.8) for colour in SERIES[: len(curves)]]
        legend = panel.legend(
            lines, [""] * len(curves), title=legend_title, loc="lower left" if falling else "upper left",
            edgecolor="none", fontsize=9, title_fontsize=9, alignment="left",
        )  # fmt: skip
        for text, curve in zip(legend.get_texts(), curves, strict=True):
            text.set(text=_short(curve.name, 44), parse_math=False)
        legend.get_title().set_parse_math(False)
    if curves[0].at_risk:
        _add_numbers_at_risk(figure, curves, x)
    return figure


def _short(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def _add_numbers_at_risk(figure: "Figure", curves: Sequence[SurvivalCurve], x: Axis) -> None:
    panel, widest = figure.axes[0], max(len(text) for curve in curves for text in curve.at_risk)
    assert x.ticks is not None
    size = min(8.5, 560 / ((widest + 1) * len(x.ticks)))

    def write(text: str, at: float, line: int, shift: float = 0, **style: object) -> None:
        place = {
            "xycoords": "axes fraction",
            "textcoords": "offset points",
            "xytext": (shift, -46 - _ROW_POINTS * line),
        }
        panel.annotate(text, (at, 0), **place, **{"fontsize": 8.5, "parse_math": False, **style})  # type: ignore[arg-type]

    margin = -(0.32 * size * widest + 10)
    write("At risk", 0, 0, margin, ha="right", fontweight="bold")
    for line, (curve, colour) in enumerate(zip(curves, SERIES, strict=False), 1):
        write(_short(curve.name, 22), 0, line, margin, ha="right", color=colour)
        for (time, _), text in zip(x.ticks, curve.at_risk, strict=True):
            write(text, float(x.position(time)), line, ha="center", fontsize=size)
    figure.set_figheight(figure.get_figheight() + _ROW_POINTS * (len(curves) + 1) / 72)


def inline_svg(figure: "Figure") -> Html:
    """A figure of `survival_figure`, for a page."""
    from coxpois.output.plots.matplotlib_backend import figure_svg

    panel = figure.axes[0]
    label = f"{panel.get_ylabel()} by {panel.get_xlabel()}"
    return tag("div", Html(figure_svg(figure, label)), style="max-width:780px")
