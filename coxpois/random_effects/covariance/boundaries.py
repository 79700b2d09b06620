"""Each cluster's polygon, and what follows from them: centroids, neighbors and the outlines of a map."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from coxpois.errors import InputError
from coxpois.message_parts import Message, Tally
from coxpois.messages import Warnings, count, listing, note
from coxpois.options.groups.reading import Reading
from coxpois.random_effects.covariance.boundary_files import Layer, read_layer
from coxpois.random_effects.covariance.geometry import Links, Locations
from coxpois.random_effects.covariance.matching import by_cluster, likeliest_column, match, named, path_of, require_all
from coxpois.tables.base import Table
from coxpois.tables.names import fold
from coxpois.tables.open import open_table
from coxpois.tables.values import join_labels

_SLIVER = 1e-4  # a gap of up to this share of a typical area's width does not part neighbors
_WEB_MERCATOR, _MERCATOR = "1024", ("1026", "1044", "9804", "9805")  # EPSG's codes for methods of projection


@dataclass(frozen=True)
class Boundaries:
    source: str
    clusters: pl.DataFrame
    polygons: np.ndarray  # by cluster, each valid. Longitudes run past 180 where the map crosses the date line
    others: np.ndarray  # those of the rows that are no cluster's, as they were read
    spherical: bool
    weights: np.ndarray | None

    def locations(self) -> Locations:
        """The centroid of each cluster's whole area."""
        import shapely

        centroids = shapely.get_coordinates(shapely.centroid(self.polygons))
        if self.spherical:
            centroids[:, 0] -= 360 * (centroids[:, 0] > 180)
        return Locations(self.source, centroids, self.spherical)

    def neighbors(self, warnings: Warnings) -> Links:
        """The pairs that touch, if only at a corner, or overlap."""
        import shapely

        polygons = self.polygons
        gap = _SLIVER * float(np.sqrt(np.median(shapely.area(polygons))))
        boxes = shapely.box(*(shapely.bounds(polygons) + gap * np.array([-1, -1, 1, 1])).T)
        first, second = shapely.STRtree(polygons).query(boxes)
        first, second = np.divmod(np.sort((first * len(polygons) + second)[first < second]), len(polygons))
        shapely.prepare(polygons)
        near = shapely.intersects(polygons[first], polygons[second])
        near[~near] = shapely.dwithin(polygons[first[~near]], polygons[second[~near]], gap)
        shapely.destroy_prepared(polygons)
        if near.any() and (islands := np.setdiff1d(range(len(polygons)), np.r_[first[near], second[near]])).size:
            said = (
                f" touches no other cluster in {self.source} ({count(len(islands), 'such island')} of "
                f"{len(polygons):,}), so its effect is independent of theirs. Distance decay, or links of your own in "
                "--neighbors, would relate it to them."
            )
            warnings.add(Message(named(self.clusters, islands[0]), said))
        return Links(self.source, first[near], second[near])

    def outlines(self) -> pl.DataFrame:
        from coxpois.random_effects.covariance.outlines import outlines

        return outlines(self.polygons, join_labels(self.clusters), self.others, self.spherical)


def read_boundaries(
    source: Any, clusters: pl.DataFrame, reading: Reading, ids: Mapping[str, str], warnings: Warnings,
    weight: str | None = None,
) -> Boundaries:  # fmt: skip
    """`ids` is --boundary-id. Every cluster must have a polygon, and the rows that share a label are one area."""
    level = clusters.columns[-1]
    layer = read_layer(source, level, reading.encoding)
    import shapely

    table = open_table(layer.attributes, Reading(), layer.name)
    frame, column = table.read(), _id_column(table, clusters, ids)
    cluster = match(table, frame, column, clusters, reading)
    if len(np.unique(cluster[cluster >= 0])) < clusters.height:
        cure = f"Its column '{column}' has labels such as '{frame[column][0]}'.{_suggestion(table, clusters, column)}"
        cure += f" Give boundaries of the same year as the cohort's codes, or leave that {level} out with --where."
        require_all(table.name, clusters, cluster, cure)
    with np.errstate(invalid="ignore"):
        shapes = shapely.from_wkb(layer.shapes, on_invalid="fix")
    shapes, spherical = _in_degrees_or_km(shapes, layer, warnings)
    rows = np.flatnonzero(cluster >= 0)
    if spherical:
        shapes = _across_date_line(shapes, rows)
    if unused := len(cluster) - len(rows):
        rest = f" of {len(cluster):,} match no {level} of the data, and are not used."
        note(Message(f"{table.name}: ", Tally(unused, "row"), rest))
    polygons = _merged(_repaired(shapes[rows], table.name), cluster[rows], clusters, table.name)
    weight = table.find(weight) if weight else None
    weights = by_cluster(table, frame, weight, cluster, clusters) if weight else None
    return Boundaries(table.name, clusters, polygons, shapes[cluster < 0], spherical, weights)


def _id_column(table: Table, clusters: pl.DataFrame, ids: Mapping[str, str]) -> str:
    """The one named for this level; or that named for any; or the level's own name. Shapefiles cut names at ten."""
    level, named = clusters.columns[-1], {fold(name): column for name, column in ids.items()}
    names = [named[fold(level)]] if fold(level) in named else [*filter(None, [ids.get("*")]), level]
    for name in names:
        if column := table.find(name) or table.find(name[:10]):
            if name != names[0]:
                note(f"{table.name} has no column '{names[0]}', so its labels are taken from '{column}'.")
            return column
    advice = _suggestion(table, clusters) or f" Name the one with the labels of {level} in --boundary-id."
    raise InputError(f"{table.name} has no column '{names[0]}'. Its columns are {listing(list(table.schema))}.{advice}")


def _suggestion(table: Table, clusters: pl.DataFrame, tried: str | None = None) -> str:
    """Never acted on unasked: a column of row numbers can match labels by chance."""
    column, found = likeliest_column(table.read(), clusters[:, -1], tried)
    if 2 * found < (labels := clusters[:, -1].n_unique()) or column == tried:
        return ""
    return f" Column '{column}' has {found:,} of the {labels:,} labels: if it is the one, give --boundary-id {column}."


def _in_degrees_or_km(shapes: np.ndarray, layer: Layer, warnings: Warnings) -> tuple[np.ndarray, bool]:
    """The shapes, and whether they are in degrees. If nothing says what their unit is, they stay in it."""
    import shapely
    from pyproj import Transformer

    system = layer.system
    if not (shapely.get_num_coordinates(shapes) > 0).any():
        return shapes, False
    if system and system.is_projected:
        plain: Any = system.source_crs if system.is_bound else system  # a bound one comes with a shift of datum
        method = plain.coordinate_operation.method_code
        if method == _WEB_MERCATOR:  # it doubles distances at 60 degrees
            to_degrees = Transformer.from_crs(system, system.geodetic_crs, always_xy=True)
            return shapely.transform(shapes, to_degrees.transform, interleaved=False), True
        if method in _MERCATOR:
            warnings.add(
                f"{layer.name} is in Mercator's projection, which stretches distances away from the equator. "
                "For distance decay, save it in longitude and latitude."
            )
        note(f"{layer.name} is projected, so distances are on its plane, in km.")
        km_per_unit = system.axis_info[0].unit_conversion_factor / 1000
        return shapely.transform(shapes, lambda points: points * km_per_unit), False
    degrees = bool((np.abs(shapely.total_bounds(shapes)) <= [360.001, 90.001] * 2).all())
    # A GeoPackage with no system has one by the name of "Undefined geographic SRS".
    if not (degrees and system and system.is_geographic and not system.name.startswith("Undefined")):
        taken = (
            "longitude and latitude, and distances are in km" if degrees else "a plane's, with distances in their unit"
        )
        warnings.add(
            f"{layer.name} does not say what its coordinates are, so by their size they are taken for {taken}. "
            "If that is wrong, save it with its coordinate system (for a shapefile, the .prj file)."
        )
    return shapes, degrees


def _across_date_line(shapes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Longitudes from 0 to 360 if the clusters' `rows` lie closer together so; or else for a shape that is split."""
    import shapely

    west, _, east, _ = shapely.bounds(shapes).T
    if not (east[rows] > 90).any() or not (west[rows] < -90).any():
        return shapes
    split = east - west > 180
    at_greenwich = (west < 0) & (east >= 0) & ~split
    moved = split if at_greenwich[rows].any() else ~at_greenwich
    shapes = shapes.copy()
    shapes[moved] = shapely.transform(shapes[moved], lambda points: points + (points[:, :1] < 0) * [360, 0])
    return shapes


def _repaired(shapes: np.ndarray, source: str) -> np.ndarray:
    """Valid shapes, without the lines and points that a collection may hold."""
    import shapely

    if (faulty := ~shapely.is_valid(shapes) & ~shapely.is_missing(shapes)).any():
        note(f"{source}: repaired {count(faulty.sum(), 'invalid polygon')}, such as one whose edge crosses itself.")
        shapes[faulty] = shapely.make_valid(shapes[faulty], method="structure", keep_collapsed=False)
    mixed = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    shapes[mixed] = shapely.buffer(shapes[mixed], 0)
    return shapes


def _merged(shapes: np.ndarray, cluster: np.ndarray, clusters: pl.DataFrame, source: str) -> np.ndarray:
    """The union of each cluster's shapes."""
    import shapely

    solid = shapely.area(shapes) > 0
    if (bare := np.setdiff1d(np.arange(clusters.height), cluster[solid])).size:
        raise InputError(
            f"{clusters.columns[-1]} '{path_of(clusters, bare[0])}' has no polygon in {source}: its shape is blank, "
            f"a point or a line ({count(len(bare), 'such cluster')} of {clusters.height:,}). Give it one, leave it out "
            "with --where, or give a table of points as --locations instead."
        )
    order = np.flatnonzero(solid)[np.argsort(cluster[solid], kind="stable")]
    shapes, sizes = shapes[order], np.bincount(cluster[solid])
    starts = np.cumsum(sizes) - sizes
    polygons = shapes[starts]
    for at in (several := np.flatnonzero(sizes > 1)):
        polygons[at] = shapely.union_all(shapes[starts[at] : starts[at] + sizes[at]])
    if several.size:
        note(f"{source}: joined the rows of {count(len(several), 'area')} with more than one.")
    return polygons
