"""The funnel plot and the map."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from scipy import special

from coxpois.companions.smr.areas import Areas
from coxpois.output.plots.axes import Axis, axis
from coxpois.output.plots.chart import (
    BLUE,
    GREY,
    ORANGE,
    Annotations,
    Chart,
    Dash,
    Dots,
    Key,
    Line,
    Mark,
    ShadedDots,
    horizontal_line,
)
from coxpois.output.plots.maps import blank_map, region_map
from coxpois.random_effects.covariance.geometry import Locations

NAMED = 6  # outlying areas that get their label
LIMITS: list[tuple[str, float, Dash]] = [("95%", 0.025, "dashed"), ("99.8%", 0.001, "dotted")]


def funnel(areas: Areas, shown: np.ndarray) -> Any:
    """Each ratio against its expected count, with the limits that chance alone gives about the overall ratio."""
    from coxpois.output.plots.matplotlib_backend import draw

    expected, ratios = areas.expected, areas.ratios
    overall = areas.observed.sum() / expected.sum()
    fitted = overall * expected
    risks = None if areas.trials is None else fitted / areas.trials
    # One curve serves all areas: that of their overall risk for each trial.
    risk = None if areas.trials is None else areas.observed.sum() / areas.trials.sum()
    outside = (areas.observed < _limit(0.001, fitted, risks)) | (areas.observed > _limit(0.999, fitted, risks))
    outside &= shown
    grid = np.geomspace(expected[shown].min() / 1.15, expected[shown].max() * 1.15, 200)
    lowest, highest = ratios[shown].min(), ratios[shown].max()
    margin = max(highest - lowest, 3 * np.sqrt(overall / np.median(expected))) * 0.15
    x = axis("Expected count" if areas.trials is None else "Trials × expected", grid, log=True, margin=0)
    y = axis("Observed / expected", max(lowest - margin, -margin / 5), highest + margin, margin=0)
    radius = float(np.clip(8 / len(expected) ** 0.25, 0.8, 3.1))
    marks: list[Mark] = [horizontal_line(x, overall)]
    for chosen, colour in ((shown & ~outside, BLUE), (outside, ORANGE)):
        marks.append(Dots(expected[chosen], ratios[chosen], colour, radius, opacity=0.8))
    legend = [Key(GREY, "overall ratio", "solid")]
    for name, tail, dash in LIMITS:
        marks += [Line(grid, _limit(p, overall * grid, risk) / grid, GREY, 1.2, dash) for p in (tail, 1 - tail)]
        legend.append(Key(GREY, f"{name} limits", dash))
    surprise = np.abs(np.sqrt(areas.observed) - np.sqrt(fitted)) * outside
    named = np.argsort(-surprise)[: min(NAMED, outside.sum())]
    marks.append(Annotations(expected[named], ratios[named], [areas.labels[int(k)][:30] for k in named]))
    return draw(Chart("", x, y, marks, legend=legend, aspect=0.62, legend_at="above"))


def _limit(level: float, fitted: np.ndarray, risk: np.ndarray | float | None) -> np.ndarray:
    """A quantile of a count with mean `fitted`, smoothed between whole numbers: Poisson, or binomial with `risk`."""
    quantile = special.pdtrik(level, fitted) if risk is None else special.bdtrik(level, fitted / risk, risk)
    return np.where(quantile > 1e-9, quantile + 0.5, 0.5 * (level > 0.5))


def area_map(locations: Locations | pl.DataFrame, areas: pl.DataFrame, column: str, title: str, centre: float) -> Any:
    """Outlines filled as in a fit's report; or dots, on a colour scale that is symmetric in the log about `centre`."""
    from coxpois.output.plots.matplotlib_backend import draw

    shown = areas[column].is_not_null().to_numpy()  # all, without --min-cell
    areas = areas.filter(shown)
    if isinstance(locations, pl.DataFrame):
        return draw(region_map(title, locations, areas["area"], areas[column].to_numpy(), centre))
    values = np.maximum(areas[column].to_numpy(), centre / 100)
    spread = max(float(np.exp(np.quantile(np.abs(np.log(values / centre)), 0.99))), 1.01)  # holds 99% of the areas
    ticks = [(tick, f"{tick:.3f}") for tick in centre * spread ** np.linspace(-1, 1, 5)]
    scale = Axis("", centre / spread, centre * spread, ticks, log=True)
    radius = float(np.clip(105 / np.sqrt(len(values)), 0.7, 8))
    east, north = locations.coordinates[shown].T
    chart, east = blank_map(title, east, north, locations.spherical)
    return draw(replace(chart, marks=[ShadedDots(east, north, values, scale, radius, GREY if radius > 2 else "none")]))
