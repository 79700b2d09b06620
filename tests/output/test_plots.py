"""Every kind of mark is drawn where its data say."""

import re
from dataclasses import replace
from typing import get_args

import matplotlib
import numpy as np
import polars as pl
import pytest

from coxpois.output.plots.axes import Axis, axis
from coxpois.output.plots.chart import (
    DIVERGING,
    GREY,
    Annotations,
    Area,
    Chart,
    Dots,
    Key,
    Line,
    Mark,
    Regions,
    ShadedDots,
)
from coxpois.output.plots.forest import forest
from coxpois.output.plots.maps import blank_map
from coxpois.output.plots.matplotlib_backend import chart_svg, draw
from coxpois.output.report.html import figure

X, Y = [1, 10, 100], [0, 1, 4]
PIXELS = [[0, 40], [100, 30], [200, 0]]  # in a plot of 200 by 40, from its top left
TEXTS = ["<b>", r"$\frac$", "c"]
SCALE = Axis("", 0.5, 2, [(0.5, "half"), (2, "double")], log=True)
MARKS = [
    Line(X, Y, dash="dashed"),
    Area(X, Y, [4, 4, 4], opacity=0.5),
    Regions([*X, np.nan], [*Y, np.nan], "#112233", "none"),
    Dots(X, Y),
    ShadedDots(X, Y, [0.1, 1, 2], SCALE),
    Annotations(X, Y, TEXTS),
]


def chart_of(*marks):
    return Chart("", axis("", X, log=True, margin=0), axis("", Y, margin=0), marks)


def test_every_kind_of_mark_is_tried():
    assert set(map(type, MARKS)) == set(get_args(Mark))


@pytest.mark.parametrize("mark", MARKS, ids=lambda mark: type(mark).__name__)
def test_a_mark_lies_where_its_data_say(mark, tmp_path):
    drawn = draw(chart_of(mark))
    drawn.savefig(tmp_path / "figure.png")  # mathtext would fail on the label
    panel = drawn.axes[0]
    if isinstance(mark, Area):
        points = panel.collections[0].get_paths()[0].vertices[1:4]
    elif isinstance(mark, Regions):
        points = panel.patches[0].get_path().vertices[:3]
    elif isinstance(mark, ShadedDots):
        points = panel.collections[0].get_offsets()
    else:
        points = [text.xy for text in panel.texts] or panel.lines[0].get_xydata()
    fractions = (panel.transData - panel.transAxes).transform(np.array(points))
    np.testing.assert_allclose(np.abs([0, 40] - fractions * [200, 40]), PIXELS, atol=1e-9)


def test_shades_run_along_the_palette():
    chart = chart_of(ShadedDots(X, Y, [0.1, 1, 2], SCALE))
    dots = draw(chart).axes[0].collections[0]
    wanted = [list(bytes.fromhex(colour[1:])) for colour in DIVERGING[::3]]
    np.testing.assert_allclose(255 * dots.to_rgba(dots.get_array())[:, :3], wanted, atol=1)  # it has 256 shades


def test_users_text_stays_text_on_the_page():
    chart = replace(chart_of(Annotations(X, Y, TEXTS)), title='"><b>', x=axis("$1 to $2, 年齢", X))
    page = figure(replace(chart, legend=[Key(GREY, "<b>", "dotted")]))
    assert "<b>" not in page
    assert 'role="img" aria-label="&quot;&gt;&lt;b&gt;"' in page
    assert {"&lt;b&gt;", r"$\frac$", "$1 to $2, 年齢"} <= set(re.findall(r">([^<]+)</text>", page))


def test_panels_are_laid_out_row_by_row():
    panels = draw([[replace(chart_of(), title=name) for name in row] for row in ("ab", "cd", "ef")]).axes
    cells = {panel.get_title("left"): panel.get_subplotspec() for panel in panels}
    assert (cells["e"].rowspan.start, cells["e"].colspan.start, len(cells)) == (2, 0, 6)


def test_an_infinite_interval_runs_off_the_forest():
    rows = pl.DataFrame({"or": [2.0, 1e9], "or_low": [1.5, 0.0], "or_high": [3.0, np.inf]})
    panel = draw(forest(["a", "b"], rows, column="or")).axes[0]
    (left, right), ends = panel.get_xlim(), panel.lines[1].get_xdata()
    np.testing.assert_array_equal(ends[:2], [1.5, 3])
    assert 0 < ends[3] < left < 1 < 3 < right < ends[4] < np.inf
    assert right < 4


def test_a_map_keeps_its_scale_across_the_date_line():
    chart, east = blank_map("", np.array([178.0, -178.0]), np.array([59.5, 60.5]), spherical=True)
    np.testing.assert_array_equal(east, [178, 182])
    across, up = chart.x.high - chart.x.low, chart.y.high - chart.y.low
    assert up / (across * np.cos(np.radians(60))) == pytest.approx(chart.aspect)


@pytest.mark.parametrize(
    ("values", "options", "wanted"),
    [
        ([0.96, 1.24], {"log": True}, ["1.00", "1.05", "1.10", "1.15", "1.20"]),
        ([0.3, 12], {"log": True}, ["0.5", "1", "2", "5", "10"]),
        ([1, 3], {"whole": True}, ["1", "2", "3"]),
        ([2001, 2003], {"whole": True}, ["2001", "2002", "2003"]),
    ],
)
def test_ticks_are_round_and_written_out(values, options, wanted):
    chart = Chart("", axis("", values, margin=0.01, **options), Axis("", 0, 1, []), [])
    assert re.findall(r">([^<]+)</text>", chart_svg(chart, 940)) == wanted


def test_a_page_is_the_same_whatever_the_settings_and_leaves_them_alone():
    usual = chart_svg(chart_of(*MARKS[:2]), 456)
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        assert chart_svg(chart_of(*MARKS[:2]), 456) == usual
        assert matplotlib.rcParams["text.usetex"]
