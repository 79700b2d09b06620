"""Charts of the predicted random effects: ranked, and on a map."""

import math
from dataclasses import replace

import numpy as np
import polars as pl

from coxpois.inference.labels import Labels
from coxpois.inference.record import Record, Tables
from coxpois.messages import count
from coxpois.output.plots.axes import axis
from coxpois.output.plots.chart import DIVERGING, GREY, LIGHT_BLUE, Area, Chart, Dots, Line, horizontal_line, segments
from coxpois.output.plots.maps import blank_map, ratio_bands, region_map
from coxpois.output.report.disclosure import FEWEST, shown_clusters
from coxpois.output.small_cells import SmallCells

_MOST_WHISKERS, _MOST_RANKS, _MOST_ON_MAP = 200, 400, 40_000
_MOST_EDGED, _MIDDLE = 3000, "#e4e4e0"  # more dots have no edges, so the middle band needs a colour that shows
_MEANING = "The factor on the hazard in each {}, beyond its covariates; 1 is the cohort's mean."


def effect_charts(record: Record, tables: Tables) -> dict[str, Chart]:
    charts = {}
    for level in record["levels"]:
        name, shown = level["level"], shown_clusters(record, tables["random_effects"], level["level"])
        if shown.height < 2 or not shown["se"].to_numpy().any():  # no variance: every effect is 1
            continue
        left_out, words = "", Labels(record["labels"]).variable(name)
        if hidden := level["clusters"] - shown.height:
            why = f"with under {FEWEST} events, seen and expected"
            if SmallCells.of(record["options"]):
                why = "whose events are few, or would give away a small count"
            left_out = f" Not shown: {count(hidden, 'cluster')} {why}."
        mapped = shown.with_columns(pl.col("effect") / _cohort_mean(tables["random_effects"].filter(level=name)))
        if "outlines" in tables and (outlines := tables["outlines"].filter(pl.col("level") == name)).height:
            charts[f"map:{name}"] = _regions(words, mapped, outlines, left_out)
        elif "places" in tables and (located := mapped.join(tables["places"], on=["level", "cluster"])).height > 1:
            charts[f"map:{name}"] = _map(words, located, left_out)
        charts[f"effects:{name}"] = _ranked(words, shown.sort("effect"), left_out)
    return charts


def _cohort_mean(clusters: pl.DataFrame) -> float:
    """Under a long range it can be far from 1. Clusters whose counts are hidden have no weight."""
    return float(np.average(clusters["effect"], weights=clusters["expected"].fill_null(0) + 1e-12))


def _ranked(level: str, clusters: pl.DataFrame, left_out: str) -> Chart:
    """A caterpillar plot. Of many clusters, only evenly spaced ranks are drawn."""
    rank = np.unique(np.linspace(0, clusters.height - 1, _MOST_RANKS).round().astype(int))
    effect, low, high = clusters["effect", "low", "high"].to_numpy()[rank].T
    rank = rank + 1
    x, y = axis("Rank", rank, whole=True, margin=0.02), axis("Effect on the hazard", low, high, effect, 1)
    whiskers = Line(segments(rank, rank), segments(low, high), LIGHT_BLUE, 1.2)
    intervals = whiskers if len(rank) <= _MOST_WHISKERS else Area(rank, low, high)
    marks = intervals, horizontal_line(x, 1), Dots(rank, effect, radius=2.6 if len(rank) <= 60 else 1.5)
    caption = f"Each with its 95% interval, if the fit has one; 1 is the average.{left_out}"
    return Chart(f"Predicted effects by {level}, ranked", x, y, marks, caption, aspect=0.62)


def _map(level: str, clusters: pl.DataFrame, left_out: str) -> Chart:
    """A dot for each cluster, in seven bands of colour about 1. The extreme bands are drawn last, on top."""
    if clusters.height > _MOST_ON_MAP:
        clusters = clusters.sort("expected").tail(_MOST_ON_MAP)
        left_out += f" Only the {_MOST_ON_MAP:,} largest are shown."
    east, north, effect = (clusters[name].to_numpy() for name in ("x", "y", "effect"))
    chart, east = blank_map(f"Predicted effects by {level}", east, north, clusters["spherical"][0])
    (band, legend), radius = ratio_bands(effect), float(np.clip(70 / math.sqrt(len(effect)), 1.5, 7))
    edge = GREY if len(effect) <= _MOST_EDGED else "none"
    colours = DIVERGING if len(effect) <= _MOST_EDGED else (*DIVERGING[:3], _MIDDLE, *DIVERGING[4:])
    marks = [Dots(east[band == k], north[band == k], colours[k], radius, edge) for k in (3, 2, 4, 1, 5, 0, 6)]
    legend = [key._replace(colour=colour) for key, colour in zip(legend, colours, strict=True)]
    return replace(chart, marks=marks, caption=_MEANING.format(level) + left_out, legend=legend)


def _regions(level: str, clusters: pl.DataFrame, outlines: pl.DataFrame, left_out: str) -> Chart:
    chart = region_map(f"Predicted effects by {level}", outlines, clusters["cluster"], clusters["effect"].to_numpy(), 1)
    empty = " White areas have nobody in the cohort." if outlines["cluster"].has_nulls() else ""
    return replace(chart, caption=_MEANING.format(level) + left_out + empty + chart.caption)
