"""Where clusters lie: locations, distances or neighbors, matched to the clusters of one level.

`clusters` is always a frame with a row per cluster and a label column per level, from the top down to this one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from coxpois.errors import InputError
from coxpois.message_parts import Message, Private, Tally
from coxpois.messages import Warnings, count, note
from coxpois.options.groups.reading import Reading
from coxpois.random_effects.covariance.matching import by_cluster, filled, match, named, refuse, require_all
from coxpois.random_effects.covariance.neighbor_files import is_gal, open_neighbors
from coxpois.tables.base import Table
from coxpois.tables.open import open_table

EARTH_RADIUS_KM = 6371.0088


@dataclass(frozen=True)
class Locations:
    source: str
    coordinates: np.ndarray  # clusters by 2: x and y, or longitude and latitude
    spherical: bool
    weights: np.ndarray | None = None  # by cluster, from --cluster-weight
    outlines: pl.DataFrame | None = None  # for the map, from --boundaries: see outlines.py

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Distances between the clusters at two arrays of indices, which broadcast. On the globe, in km."""
        x, y = np.radians(self.coordinates.T) if self.spherical else self.coordinates.T
        if not self.spherical:
            return np.hypot(x[first] - x[second], y[first] - y[second])
        haversine = np.sin((y[first] - y[second]) / 2) ** 2
        haversine += np.cos(y)[first] * np.cos(y)[second] * np.sin((x[first] - x[second]) / 2) ** 2
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1)))


@dataclass(frozen=True)
class Links:
    """Listed pairs of clusters, each once, with first < second. They need not be siblings."""

    source: str
    first: np.ndarray
    second: np.ndarray
    distance: np.ndarray | None = None  # None for neighbors
    weights: np.ndarray | None = None  # by cluster, from --cluster-weight
    link_weights: np.ndarray | None = None  # pairs by 2: what first gives to second, and what second gives to first
    outlines: pl.DataFrame | None = None


Geometry = Locations | Links


def read_locations(source: Any, clusters: pl.DataFrame, reading: Reading, weight: str | None = None) -> Locations:
    """Each cluster's coordinates, and its `weight` if the table has that column."""
    level = clusters.columns[-1]
    table = open_table(source, reading, f"the locations of {level}")
    axes, spherical = _axes(table)
    weight = table.find(weight) if weight else None
    frame = table.read()
    label = table.require(level, "--locations")
    cluster = match(table, frame, label, clusters, reading)
    require_all(table.name, clusters, cluster, "Add a row for each.")
    rows = np.flatnonzero(cluster >= 0)
    columns = [*axes, *([weight] if weight else [])]
    values = np.column_stack([filled(table, frame, column, rows) for column in columns])
    kept = values[np.unique(cluster[rows], return_index=True)[1]]
    differs = (values != kept[cluster[rows]]).any(axis=1)
    fault = f"is listed again with other values of {', '.join(columns)}"
    refuse(table, rows[differs], frame[label], fault, "Keep one row for each cluster.")
    if spherical:
        for column, degrees, limit in zip(axes, values.T, (360, 90), strict=False):
            cure = "Give degrees, or name projected coordinates x and y."
            refuse(table, rows[np.abs(degrees) > limit], frame[column], f"is beyond {limit} degrees", cure)
    if weight:
        refuse(table, rows[values[:, 2] <= 0], frame[weight], "is not positive", "Correct the cluster weight.")
    return Locations(table.name, kept[:, :2], spherical, kept[:, 2] if weight else None)


def read_distances(source: Any, clusters: pl.DataFrame, reading: Reading, weight: str | None = None) -> Links:
    """The listed distances. Every cluster must be mentioned, and a pair listed twice must agree."""
    table = open_table(source, reading, f"the distances of {clusters.columns[-1]}")
    frame, column = table.read(), table.require("distance", "--distances")
    first, second = (
        match(table, frame, table.require(end, "--distances"), clusters, reading) for end in ("from", "to")
    )
    cure = "Add its distances; for a cluster far from all others, add a row from it to itself with distance 0."
    require_all(table.name, clusters, np.r_[first, second], cure)
    rows = np.flatnonzero((first >= 0) & (second >= 0))
    distance = filled(table, frame, column, rows)
    low, high = np.minimum(first, second)[rows], np.maximum(first, second)[rows]
    refuse(table, rows[distance < 0], frame[column], "is negative", "Distances must be 0 or more.")
    refuse(table, rows[(low == high) & (distance > 0)], frame[column], "is from a cluster to itself", "Make it 0.")
    _, first_row, pair = np.unique(low * clusters.height + high, return_index=True, return_inverse=True)
    refuse(
        table,
        rows[~np.isclose(distance, distance[first_row][pair], rtol=1e-9, atol=0)],
        frame[column],
        "differs from an earlier distance between the same two clusters",
        "Distances must be symmetric: make the two equal, or list each pair once.",
    )
    first_row = first_row[low[first_row] != high[first_row]]
    weights = _weights_from(table, frame, weight, first, clusters)
    return Links(table.name, low[first_row], high[first_row], distance[first_row], weights)


def read_neighbors(
    source: Any, clusters: pl.DataFrame, reading: Reading, warnings: Warnings, weight: str | None = None,
    link_weight: str | None = None,
) -> Links:  # fmt: skip
    """The pairs of neighbors, with the weights of clusters and of links if the table has those columns."""
    level = clusters.columns[-1]
    table, ends = open_neighbors(source, level, reading)
    frame = table.read()
    first, second = (match(table, frame, end, clusters, reading) for end in ends)
    listed = np.r_[first, second]
    if is_gal(source) or (listed < 0).all():
        require_all(table.name, clusters, listed, "List every cluster, with the labels of the primary table.")
    elif (absent := np.setdiff1d(np.arange(clusters.height), listed)).size:
        # A list of links cannot tell an island from an omission.
        said = (
            f" ({count(len(absent), 'such cluster')}), taken to be an island with no neighbors. "
            "Add its links, or confirm an island with a row from it to itself."
        )
        warnings.add(Message(f"{table.name} does not mention ", named(clusters, absent[0]), said))
    known = (first >= 0) & (second >= 0)
    start, end = (frame[column].is_not_null().to_numpy() for column in ends)  # a blank end marks an island
    if (loose := np.flatnonzero(~start & end)).size:
        warnings.add(
            Message(
                f"Column '{ends[0]}' is blank at ",
                Private(table.place(int(loose[0])), "one row"),
                ", so that link is left out (",
                Tally(len(loose), "such row"),
                "). If a blank means the label above it, fill the column down.",
            )
        )
    if unused := int((~known & start & end).sum()):
        note(f"{table.name}: left out {count(unused, 'link')} to a {level} with no people.")
    rows = np.flatnonzero(known & (first != second))
    keys = np.minimum(first, second)[rows] * clusters.height + np.maximum(first, second)[rows]
    pairs, pair = np.unique(keys, return_inverse=True)
    link_weights = None
    if link_weight and table.find(link_weight.removeprefix("1/")):
        link_weights = _link_weights(table, frame, link_weight, rows, 2 * pair + (first > second)[rows], warnings)
    elif column := table.find("distance"):
        warnings.add(
            f"Column '{column}' of {table.name} is not used: all neighbors count alike. In a moving average, "
            f"--link-weight 1/{column} makes near ones count for more. For decay, give the file as --distances."
        )
    weights = _weights_from(table, frame, weight, first, clusters)
    return Links(table.name, pairs // clusters.height, pairs % clusters.height, None, weights, link_weights)


def read_weights(source: Any, clusters: pl.DataFrame, reading: Reading, weight: str) -> np.ndarray:
    """Each cluster's weight, from a table with a row for each."""
    level = clusters.columns[-1]
    table = open_table(source, reading, f"the cluster table of {level}")
    frame = table.read()
    cluster = match(table, frame, table.require(level, "--cluster-table"), clusters, reading)
    return by_cluster(table, frame, table.require(weight, "--cluster-weight"), cluster, clusters)


def _weights_from(
    table: Table, frame: pl.DataFrame, weight: str | None, start: np.ndarray, clusters: pl.DataFrame
) -> np.ndarray | None:
    """In a table of pairs, a row's cluster weight is that of the cluster that it is from."""
    if not (weight and (column := table.find(weight))):
        return None
    cure = f"A row's '{column}' is the weight of the cluster that it is from: add a row from each cluster to itself."
    require_all(f"column 'from' of {table.name}", clusters, start, cure)
    return by_cluster(table, frame, column, start, clusters)


def _link_weights(
    table: Table, frame: pl.DataFrame, named: str, rows: np.ndarray, slot: np.ndarray, warnings: Warnings
) -> np.ndarray:
    """Pairs by 2. `slot` is the place of each of `rows` in it. A pair that is listed one way is the same both ways."""
    inverse, column = named.startswith("1/"), table.require(named.removeprefix("1/"), "--link-weight")
    values = filled(table, frame, column, rows)
    refuse(table, rows[values < 0], frame[column], "is negative", "The weight of a link must be 0 or more.")
    if inverse:
        refuse(table, rows[values == 0], frame[column], "has no inverse", "Give a value above 0.")
    elif column == table.find("distance"):
        warnings.add(f"--link-weight {named} makes far neighbors count for more. For the reverse, give 1/{column}.")
    weights = np.full(2 * (slot.max(initial=-1) // 2 + 1), np.nan)
    slots, earliest = np.unique(slot, return_index=True)
    weights[slots] = values[earliest]
    fault = "differs from an earlier weight of the same link"
    refuse(table, rows[values != weights[slot]], frame[column], fault, "List each link at most once each way.")
    both_ways = weights.reshape(-1, 2)
    both_ways = np.where(np.isnan(both_ways), both_ways[:, ::-1], both_ways)
    return 1 / both_ways if inverse else both_ways


def _axes(table: Table) -> tuple[list[str], bool]:
    """The two columns of coordinates, and whether they are longitude and latitude."""
    for names in (("x", "y"), ("lon", "lat"), ("longitude", "latitude")):
        if len(columns := [column for name in names if (column := table.find(name))]) == 2:
            if names[0] == "x" and table.find("lon") and table.find("lat"):
                note(f"{table.name} has both x, y and lon, lat; using x, y.")
            return columns, names[0] != "x"
    raise InputError(
        f"--locations needs columns x and y, or lon and lat, but {table.name} has {', '.join(table.schema)}."
    )
