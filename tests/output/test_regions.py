from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import shapely
from numpy.testing import assert_allclose

from coxpois.output.plots.chart import DIVERGING, Annotations, Dots, Regions
from coxpois.output.plots.maps import blank_map, ratio_bands, region_map
from coxpois.output.plots.matplotlib_backend import chart_svg
from coxpois.random_effects.covariance.outlines import outlines
from tests.random_effects.shapes import squares


def chart_of(polygons, ratios, spherical=True):
    labels = pl.Series(range(len(polygons))).cast(pl.String)
    table = outlines(np.array(polygons), labels, np.empty(0, object), spherical)
    return region_map("", table, labels[: len(ratios)], np.array(ratios), 1.0)


def drawn(chart):
    """By colour, the polygons on the page."""
    found = {}
    for mark in (mark for mark in chart.marks if isinstance(mark, Regions)):
        rings = np.split(np.c_[mark.x, mark.y], np.flatnonzero(np.isnan(mark.x)) + 1)[:-1]
        found[mark.colour] = [shapely.Polygon(ring[:-1]) for ring in rings]
    return found


def test_each_area_has_its_own_colour_and_a_withheld_one_has_none():
    chart = chart_of(squares(2), [0.55, 1.0, 1.9], spherical=False)
    where = {colour: polygon.centroid.coords[0] for colour, (polygon,) in drawn(chart).items()}
    assert [where[DIVERGING[k]] for k in (1, 3, 5)] == [(0.5, 0.5), (0.5, 1.5), (1.5, 0.5)]
    assert (where[chart.legend[-1].colour], chart.legend[-1].label) == ((1.5, 1.5), "not shown")


def test_the_mainland_keeps_its_area_and_an_island_becomes_an_inset():
    chart = chart_of([*squares(10, -100, 30), shapely.box(-158, 20, -157, 21)], [1.0] * 100 + [2.0])
    mainland, (island,) = drawn(chart)[DIVERGING[3]], drawn(chart)[DIVERGING[6]]
    on_globe = 6371.0088**2 * np.radians(10) * np.diff(np.sin(np.radians([30, 40])))
    assert_allclose(shapely.area(mainland).sum(), on_globe, rtol=1e-3)
    assert shapely.box(chart.x.low, chart.y.low, chart.x.high, chart.y.high).contains([*mainland, island]).all()
    assert not island.intersects(mainland).any() and chart.x.high - chart.x.low < 2000
    assert [mark.texts for mark in chart.marks if isinstance(mark, Annotations)] == [["100 km"]]


@pytest.mark.parametrize(("spread", "centre"), [(0.003, 1), (0.1, 1), (1, 1), (0.2, 0.004), (0.05, 30)])
def test_the_legend_tells_the_truth(spread, centre):
    ratios = centre * np.exp(np.random.default_rng(0).normal(0, spread, 500))
    band, legend = ratio_bands(ratios, centre)
    ends = np.array([0, *(float(key.label.split()[-1]) for key in legend[:-1]), np.inf])
    assert (ends[band] <= ratios).all() and (ratios <= ends[band + 1]).all() and len(set(band)) >= 5


def test_a_national_map_is_small():
    discs = shapely.buffer(shapely.centroid(squares(188, -110, 30, 0.1)), 0.05, quad_segs=5)
    assert len(chart_svg(chart_of(discs, np.random.default_rng(0).uniform(0.8, 1.2, len(discs))), 940)) < 2e6


def test_a_national_map_of_dots_is_small():
    east, north = np.random.default_rng(0).uniform([-120, 28], [-95, 48], (35_000, 2)).T
    chart, east = blank_map("", east, north, spherical=True)
    marks = [Dots(east[k::7], north[k::7], colour, 1.5) for k, colour in enumerate(DIVERGING)]
    assert len(chart_svg(replace(chart, marks=marks), 940)) < 4e6
