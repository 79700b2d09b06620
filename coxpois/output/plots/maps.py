"""Maps, coloured by bands of a ratio: of points, or of areas laid flat, with far territories as insets."""

import math
from itertools import pairwise

import numpy as np
import polars as pl

from coxpois.output.plots.axes import Axis, axis, round_step
from coxpois.output.plots.chart import DIVERGING, GREY, Annotations, Chart, Key, Line, Mark, Regions
from coxpois.random_effects.covariance.geometry import EARTH_RADIUS_KM

_WITHHELD, _EMPTY, _BORDER = "#d4d4d4", "#ffffff", "#8a8f98"
_MOST_BORDERED = 4000  # among more areas, their borders would hide their colours
_MOST_INSETS = 8
_NO_PEOPLE, _NOT_SHOWN = -2, -1  # the shades of areas that are in no band
_CELL = 1.5  # degrees; land with three empty cells all round it is a territory of its own


def blank_map(title: str, east: np.ndarray, north: np.ndarray, spherical: bool) -> tuple[Chart, np.ndarray]:
    """A chart without marks that holds these points, with one scale in both directions; and `east` on its x axis.

    `spherical` coordinates are degrees. Longitudes that straddle the date line are drawn from 0 to 360.
    """
    if spherical and np.ptp(east % 360) < np.ptp(east) - 1e-6:
        east = east % 360
    # A degree of longitude shrinks with the cosine of the latitude.
    shrink = max(math.cos(math.radians(north.mean())), 0.1) if spherical else 1.0
    width, height = np.ptp(east) * shrink, np.ptp(north)
    aspect = float(np.clip(height / width if width else 1, 0.35, 0.8))
    ends = np.array([-0.5, 0.5]) * (max(width, height / aspect) or 1)
    x = axis("Longitude" if spherical else "x", (east.min() + east.max()) / 2 + ends / shrink)
    y = axis("Latitude" if spherical else "y", (north.min() + north.max()) / 2 + ends * aspect)
    return Chart(title, x, y, [], aspect=aspect, to_scale=True), east


def ratio_bands(ratios: np.ndarray, centre: float = 1.0) -> tuple[np.ndarray, list[Key]]:
    """Which of the seven colours about `centre` each ratio has, and their legend."""
    least, odd = max(float(np.quantile(np.abs(ratios / centre - 1), 0.9)) / 6, 1e-6), np.arange(-5, 6, 2)
    unit = 10.0 ** math.floor(math.log10(least))
    step = unit * math.ceil(least / unit - 1e-9)
    breaks = centre * (1 + step * odd if step <= 0.1 else (1.15 if step <= 0.2 else 1.25) ** odd)
    digits = max(2, -math.floor(math.log10(min(step, 0.1) * centre) + 1e-9))
    breaks = breaks.round(digits)
    ends = [f"{value:.{digits}f}" for value in breaks]
    labels = [f"under {ends[0]}", *(f"{a} to {b}" for a, b in pairwise(ends)), f"over {ends[-1]}"]
    return np.searchsorted(breaks, ratios), list(map(Key, DIVERGING, labels))


def region_map(title: str, outlines: pl.DataFrame, clusters: pl.Series, ratios: np.ndarray, centre: float) -> Chart:
    """Each of `clusters` in the colour of its ratio. Other clusters of `outlines` are grey, and empty areas white."""
    band, legend = ratio_bands(ratios, centre)
    named = outlines["cluster"]
    shade = named.replace_strict(clusters, band, default=_NOT_SHOWN, return_dtype=pl.Int64).to_numpy()
    shade = np.where(named.is_null().to_numpy(), _NO_PEOPLE, shade)
    points, ring = outlines.select("x", "y").to_numpy(), outlines["ring"].to_numpy()
    peopled = shade != _NO_PEOPLE
    if outlines["spherical"][0]:
        points, held, furniture = _lay_out(points, peopled, _territories(points, ring, _chief_rings(outlines)))
    else:
        held, furniture = points[peopled], []
    areas = named.n_unique()
    width = float(np.clip(12 / math.sqrt(areas), 0.2, 0.7))
    marks: list[Mark] = []
    bands = [(k, DIVERGING[k]) for k in (3, 2, 4, 1, 5, 0, 6)]  # the extremes are drawn last, on top
    for k, colour in [(_NO_PEOPLE, _EMPTY), (_NOT_SHOWN, _WITHHELD), *bands]:
        if (chosen := (shade == k) & ~np.isnan(points[:, 0])).any():
            ends = np.flatnonzero(np.diff(ring[chosen], append=-1)) + 1
            x, y = np.insert(points[chosen], ends, np.nan, axis=0).T
            edge = _WITHHELD if k == _NO_PEOPLE else _BORDER if areas <= _MOST_BORDERED else colour
            marks.append(Regions(x, y, colour, edge, width if areas <= _MOST_BORDERED else 0.4))
            if k == _NOT_SHOWN:
                legend.append(Key(colour, "not shown"))
    low, high = held.min(axis=0), held.max(axis=0)
    aspect = float(np.clip((high - low)[1] / (high - low)[0], 0.35, 0.8))
    half = 0.52 * max((high - low)[0], (high - low)[1] / aspect) * np.array([1, aspect])
    x_axis, y_axis = (Axis("", at - by, at + by, []) for at, by in zip((low + high) / 2, half, strict=True))
    caption = " Insets have their own scales." if sum(isinstance(mark, Line) for mark in furniture) > 1 else ""
    legend.sort(key=lambda key: key.colour == _WITHHELD)
    return Chart(title, x_axis, y_axis, [*marks, *furniture], caption, legend, aspect, to_scale=True)


def _lay_out(
    points: np.ndarray, peopled: np.ndarray, territories: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, list[Mark]]:
    """The points on the page (NaN if left off), some that the frame must hold, and the scale bar and insets' boxes."""
    near, *far = territories
    main, drawn = near & peopled, np.full_like(points, np.nan)
    drawn[near] = _flatten(points[near], points[main])
    (left, bottom), (right, top) = drawn[main].min(axis=0), drawn[main].max(axis=0)
    span = max(right - left, top - bottom)
    side = span / max(6, 1.35 * len(far))
    base = bottom - (1.05 * side if far else 0.04 * span)
    marks: list[Mark] = []
    for at, territory in enumerate(far):
        flat = _flatten(points[territory], points[territory])
        corner = np.array([left + 1.06 * at * side, base])
        flat -= (flat.min(axis=0) + flat.max(axis=0)) / 2
        drawn[territory] = corner + side / 2 + flat * min(0.9 * side / np.ptp(flat, axis=0).max(initial=1e-9), 4)
        x, y = (corner + side * np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])).T
        marks.append(Line(x, y, _BORDER, 0.6))
    if np.ptp(points[main, 0]) < 120:  # no one scale holds for a map of the world
        km = round_step(span / 12)
        ticks = np.array([1, 0, 0, 1]) * span / 150
        marks.append(Line(right - km * np.array([1, 1, 0, 0]), base + ticks, GREY, 1))
        marks.append(Annotations([right - km], [base], [f"{km:,g} km"]))
    return drawn, np.array([[left, base], [right, top]]), marks


def _chief_rings(outlines: pl.DataFrame) -> np.ndarray:
    """By point: whether it is on a cluster's largest ring."""
    x, y, size = pl.col("x"), pl.col("y"), pl.col("size")
    sized = outlines.with_columns(size=(x.max() - x.min() + y.max() - y.min()).over("ring"))
    return sized.select((size == size.max().over("cluster")) & pl.col("cluster").is_not_null()).to_series().to_numpy()


def _territories(points: np.ndarray, ring: np.ndarray, chief: np.ndarray) -> list[np.ndarray]:
    """Masks of the points: the mainland, then from west to east any that are far from it, as Alaska and Hawaii are.

    There is one mask unless most clusters lie together, and the rest would make the map half as large again.
    Far land that has no `chief` ring, such as a county's outlying atoll, gets no inset.
    """
    from scipy import ndimage

    starts = np.flatnonzero(np.diff(ring, prepend=-1))
    low, high = (
        ((extreme.reduceat(points, starts) - points.min(axis=0)) // _CELL).astype(int)
        for extreme in (np.minimum, np.maximum)
    )
    land = np.zeros(high.max(axis=0) + 1, bool)
    for west, south, east, north in np.unique(np.c_[low, high], axis=0):
        land[west : east + 1, south : north + 1] = True
    of_ring = ndimage.label(ndimage.binary_dilation(land, np.ones((3, 3))))[0][tuple(low.T)]
    sizes, territory = np.bincount(of_ring[chief[starts]]), np.repeat(of_ring, np.diff(starts, append=len(ring)))
    main = territory == sizes.argmax()
    far = [territory == k for k in np.flatnonzero(sizes) if k != sizes.argmax()]
    grows = np.ptp(points[chief], axis=0).prod() > 1.5 * np.ptp(points[main & chief], axis=0).prod()
    if sizes.max() < 0.7 * sizes.sum() or len(far) > _MOST_INSETS or not grows:
        return [np.ones(len(ring), bool)]
    return [main, *sorted(far, key=lambda mask: points[mask, 0].mean())]


def _flatten(points: np.ndarray, about: np.ndarray) -> np.ndarray:
    """Degrees as km, in Lambert's equal-area projection about the middle of `about`; for the world, on a plain grid."""
    middle = np.radians(about.min(axis=0) + about.max(axis=0)) / 2
    lon, lat = np.radians(points[:, 0]) - middle[0], np.radians(points[:, 1])
    if np.ptp(about[:, 0]) > 180:
        return EARTH_RADIUS_KM * np.c_[lon, lat]
    sine, cosine = math.sin(middle[1]), math.cos(middle[1])
    stretch = np.sqrt(2 / np.maximum(1 + sine * np.sin(lat) + cosine * np.cos(lat) * np.cos(lon), 1e-3))
    east, north = np.cos(lat) * np.sin(lon), cosine * np.sin(lat) - sine * np.cos(lat) * np.cos(lon)
    return EARTH_RADIUS_KM * stretch[:, None] * np.c_[east, north]
