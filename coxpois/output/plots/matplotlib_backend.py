"""Draws charts as matplotlib figures, and figures as SVG for a page. It avoids pyplot, so it needs no screen."""

import io
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from html import escape
from itertools import zip_longest
from typing import Any, assert_never

import matplotlib.style
import numpy as np
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.textpath import text_to_path
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, ScalarFormatter
from numpy.typing import ArrayLike

from coxpois.output.plots.axes import FAR, Axis
from coxpois.output.plots.chart import (
    DIVERGING,
    GREY,
    GRID_GREY,
    Annotations,
    Area,
    Chart,
    Dots,
    Line,
    Mark,
    Regions,
    ShadedDots,
)

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # users' labels may hold dollar signs
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "axes.edgecolor": GREY,
    "axes.formatter.limits": (-6, 9),  # powers of ten between which ticks are written out
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}
_PAGE_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "coxpois"}  # text as text, and the same ids in every run
_PAGE_DPI = 96  # a browser's pixels to the inch
_MOST_SHAPES = 4000  # more dots or corners go into a page as an image, which keeps a national map small
_ROW_MARGIN = 16  # pixels at each end of a forest plot's rows, for the labels of the outermost ticks
_one_page_at_a_time = threading.RLock()  # matplotlib's settings are those of the whole process


def draw(charts: Chart | Sequence[Sequence[Chart]]) -> Figure:
    """A figure of one chart, or of several as panels, which are given row by row."""
    if isinstance(charts, Chart) and charts.columns:
        return _draw_with_columns(charts)
    rows = [[charts]] if isinstance(charts, Chart) else charts
    columns = len(rows[0])
    inches = 7.0 if columns == 1 else 4.5  # a panel's width
    heights = [1.1 + 0.8 * inches * row[0].aspect for row in rows]
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(inches * columns, sum(heights)), dpi=130, layout="constrained")
        panels = figure.subplots(len(rows), columns, squeeze=False, height_ratios=heights)
        for panel, chart in zip(panels.flat, (chart for row in rows for chart in row), strict=True):
            _draw_chart(panel, chart)
    return figure


def chart_svg(chart: Chart, pixels: int) -> str:
    """An element for a page, so many pixels wide. Its title and legend are left to the page."""
    with _page_style():
        figure = Figure(figsize=(pixels / _PAGE_DPI, chart.aspect * pixels / _PAGE_DPI), dpi=_PAGE_DPI)
        _draw_chart(panel := figure.add_subplot(), replace(chart, title="", legend=()))
        # The margins are reckoned in pixels, since matplotlib's own layout would take as long as the drawing.
        labels = panel.yaxis.get_major_formatter().format_ticks(list(panel.get_yticks()))
        left, right, bottom, top = 34 + 8 * max(map(len, labels), default=0), 18, 44, 18
        if not chart.framed:
            left = right = bottom = top = 0
        height = bottom + chart.aspect * (pixels - left - right) + top
        figure.set_figheight(height / _PAGE_DPI)
        figure.subplots_adjust(left / pixels, bottom / height, 1 - right / pixels, 1 - top / height)
        if sum(np.size(mark.x) for mark in chart.marks if isinstance(mark, Regions | Dots)) > _MOST_SHAPES:
            for shapes in (*panel.patches, *panel.lines):  # smoothed edges would make the image several times as large
                shapes.set(rasterized=True, antialiased=False)
        return figure_svg(figure, chart.title)


def figure_svg(figure: Figure, label: str) -> str:
    """An element for a page. `label` is what a screen reader says of it."""
    shapes = _svg(figure).partition("<svg")[2].partition(">")[2]
    shapes = re.sub(r'<g id="[^"]*">', "<g>", shapes)  # every figure of the page would have the same names
    width, height = 72 * figure.get_size_inches()
    return f'<svg class="chart" viewBox="0 0 {width:g} {height:g}" role="img" aria-label="{escape(label)}">{shapes}'


def forest_rows_svg(chart: Chart, width: int, row_height: int) -> str:
    """An image of a forest plot for a table's column, in pixels: its axis in one row, and then each of its rows."""
    rows, margin = len(chart.y.ticks or ()), _ROW_MARGIN / width
    with _page_style():
        figure = Figure(figsize=(width / _PAGE_DPI, (rows + 1) * row_height / _PAGE_DPI))
        panel = figure.add_axes((margin, 0, 1 - 2 * margin, rows / (rows + 1)))
        x, y = replace(chart.x, title=""), Axis("", rows - 0.5, -0.5, ticks=[])
        _draw_chart(panel, Chart("", x, y, chart.marks))
        panel.set_frame_on(False)
        panel.tick_params(top=True, labeltop=True, bottom=False, labelbottom=False, pad=1.5, labelsize=9)
        return _svg(figure)


@contextmanager
def _page_style() -> Iterator[None]:
    """A page looks the same for everyone, whatever is in their matplotlibrc."""
    with _one_page_at_a_time, matplotlib.style.context(["default", _STYLE | _PAGE_STYLE]):
        yield


def _svg(figure: Figure) -> str:
    no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    # matplotlib warns of letters that its own font lacks, but it is the browser that sets them.
    with _page_style(), warnings.catch_warnings(action="ignore", category=UserWarning):
        figure.savefig(text := io.StringIO(), format="svg", dpi=2.5 * _PAGE_DPI, transparent=True, metadata=no_metadata)
    return text.getvalue()


def _draw_with_columns(chart: Chart) -> Figure:
    """A forest plot between columns of text. Lengths are in points, from the figure's left and bottom."""
    plot, gap, row, below = 210, 16, 15, 44
    height, above = row * (chart.y.low - chart.y.high), 46 if chart.title else 28
    widths = [max(_width(text) for text in (column.heading, *column.texts)) + gap for column in chart.columns]
    left = gap + sum(width for width, column in zip(widths, chart.columns, strict=True) if column.side == "left")
    size = np.array(
        [max(gap + sum(widths) + plot + gap / 2, 1.11 * _width(chart.title) + 2 * gap), below + height + above]
    )
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=tuple(size / 72), dpi=min(200, 72 * 12_000 / size[1]))
        panel = figure.add_axes((left / size[0], below / size[1], plot / size[0], height / size[1]))
        _draw_chart(panel, replace(chart, title=""))
        panel.grid(False)
        panel.spines["left"].set_visible(False)
        panel.tick_params(labelleft=False, labelsize=8.5)
        top, edges = below + height, {"left": gap, "right": left + plot}

        def write(text: str, x: float, y: float, **style: Any) -> None:
            figure.text(x / size[0], y / size[1], text, va="center", **style)

        write(chart.title, gap, top + 30, size=10.5, weight="bold")
        figure.add_artist(Line2D([gap / size[0], 1 - gap / 2 / size[0]], [top / size[1]] * 2, color="black", lw=0.8))
        for width, column in zip(widths, chart.columns, strict=True):
            first, start = column is chart.columns[0], edges[column.side]
            edges[column.side] += width
            x, side = (start, "left") if first else (start + width - gap * (column.side == "left"), "right")
            write(column.heading, x, top + 9, ha=side, weight="bold")
            for i, (text, bold) in enumerate(zip_longest(column.texts, column.bold)):
                write(text, x, top - row * (i - chart.y.high), ha=side, weight="bold" if bold else "normal")
    return figure


def _width(text: str) -> float:
    """In points, were it bold."""
    font = FontProperties(size=_STYLE["font.size"], weight="bold")
    return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]


def _draw_chart(panel: Any, chart: Chart) -> None:
    width, height = panel.bbox.size / panel.figure.dpi  # in inches
    for name, axis, most_steps in (("x", chart.x, width / 0.5), ("y", chart.y, height / 0.25)):
        scale = "log" if axis.log else "linear"
        panel.set(**{f"{name}scale": scale, f"{name}lim": (axis.low, axis.high), f"{name}label": axis.title})
        _set_ticks(getattr(panel, f"{name}axis"), axis, int(np.clip(most_steps, 4, 9)))
    panel.set(title=chart.title, axisbelow=True, box_aspect=chart.aspect if chart.to_scale else None)
    panel.set_frame_on(chart.framed)
    panel.grid(axis="y", color=GRID_GREY)
    panel.tick_params(axis="y", length=0)
    for order, mark in enumerate(chart.marks):
        _draw_mark(panel, chart, mark, 2 + order / len(chart.marks) / 4)  # above the grid, below the frame
    if chart.legend:
        _draw_legend(panel, chart)


def _set_ticks(drawn: Any, axis: Axis, most_steps: int) -> None:
    drawn.set_minor_locator(NullLocator())
    if axis.ticks is not None:
        drawn.set_ticks([value for value, _ in axis.ticks], [label for _, label in axis.ticks], parse_math=False)
    elif axis.log and (fold := axis.high / axis.low) > 5:
        within_decade = (1, 2, 5) if np.log10(fold) < most_steps / 2.5 else (1,)
        drawn.set_major_locator(LogLocator(subs=within_decade, numticks=most_steps + 1))
        drawn.set_major_formatter("{x:g}")
    else:
        drawn.set_major_locator(MaxNLocator(most_steps, steps=[1, 2, 5, 10], integer=axis.whole))
        drawn.set_major_formatter(ScalarFormatter())


def _draw_legend(panel: Any, chart: Chart) -> None:
    labels = [key.label for key in chart.legend]
    samples = [
        Line2D([], [], color=key.colour, linestyle=key.dash, linewidth=1) if key.dash else Patch(color=key.colour)
        for key in chart.legend
    ]
    if chart.legend_at == "inside":
        panel.legend(samples, labels, loc="upper left")
    elif chart.legend_at == "above":
        panel.figure.legend(samples, labels, loc="outside upper right", ncols=len(labels))
    else:
        panel.figure.legend(samples, labels, loc="outside right center")


def _drawable(axis: Axis, values: ArrayLike) -> np.ndarray:
    """Values far off the axis are brought nearer: matplotlib would leave out an interval that ends at infinity."""
    position = axis.position(values)
    return np.where(np.abs(position) < FAR, np.asarray(values, float), axis.value(np.clip(position, -1, 2)))


def _rings(x: np.ndarray, y: np.ndarray) -> Path:
    gap = np.isnan(x)
    codes = np.where(gap, Path.CLOSEPOLY, np.where(np.append(True, gap[:-1]), Path.MOVETO, Path.LINETO))
    return Path(np.nan_to_num(np.c_[x, y]), codes)


def _draw_mark(panel: Any, chart: Chart, mark: Mark, zorder: float) -> None:
    x, y = _drawable(chart.x, mark.x), _drawable(chart.y, mark.low if isinstance(mark, Area) else mark.y)
    match mark:
        case Line():
            panel.plot(x, y, color=mark.colour, linewidth=0.85 * mark.width, linestyle=mark.dash, zorder=zorder)
        case Area():
            high = _drawable(chart.y, mark.high)
            panel.fill_between(x, y, high, color=mark.colour, alpha=mark.opacity, linewidth=0, zorder=zorder)
        case Regions():
            paint = {"fc": mark.colour, "ec": mark.edge, "lw": 0.5 * mark.width, "joinstyle": "round", "snap": False}
            panel.add_artist(PathPatch(_rings(x, y), zorder=zorder, **paint)).set_in_layout(False)
        case Dots():
            style = {"color": mark.colour, "alpha": mark.opacity, "mec": mark.edge, "mew": 0.4}
            panel.plot(x, y, "o", markersize=1.5 * mark.radius, zorder=zorder, **style)
        case ShadedDots():
            norm = (LogNorm if mark.scale.log else Normalize)(mark.scale.low, mark.scale.high)
            colours = {"c": mark.values, "norm": norm, "cmap": LinearSegmentedColormap.from_list("ratios", DIVERGING)}
            dots = panel.scatter(x, y, (1.5 * mark.radius) ** 2, edgecolors=mark.edge, lw=0.4, zorder=zorder, **colours)
            _set_ticks(panel.figure.colorbar(dots, ax=panel, extend="both", shrink=0.8).ax.yaxis, mark.scale, 5)
        case Annotations():
            for text, *point in zip(mark.texts, x, y, strict=True):
                panel.annotate(text, point, xytext=(4, 3), textcoords="offset points", fontsize=8)
        case _:
            assert_never(mark)
