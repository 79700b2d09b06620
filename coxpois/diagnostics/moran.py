"""Moran's I of the predicted effects, and where the clusters lie.

Clusters are compared with their siblings only, as in the model. The effects are centred within each parent, and
the mean and variance of I are those of regression residuals (Cliff and Ord), which allow for that.
"""

import math

import numpy as np
import polars as pl
from scipy import sparse, special

from coxpois.inference.fitted_model import FittedModel
from coxpois.random_effects.covariance.geometry import Geometry, Links, Locations
from coxpois.risk.matrix_kernels import Array

_NEAREST = 4
_NUMBERS = dict.fromkeys(("moran_i", "expected", "se", "p"), pl.Float64)
_MORAN = pl.Schema({"level": pl.String, **_NUMBERS, "smoothed": pl.Boolean})
_PLACES = pl.Schema(
    {"level": pl.String, "cluster": pl.String, "x": pl.Float64, "y": pl.Float64, "spherical": pl.Boolean}
)


def moran(model: FittedModel) -> pl.DataFrame:
    """A row for each level with geometry. Where `smoothed`, the model makes near effects alike, so there is no p."""
    if (random := model.random) is None:
        return _MORAN.to_frame()
    rows = []
    for level, effects in zip(random.structure.levels, random.level_effects, strict=True):
        if level.geometry is not None:
            result = independence_test(effects, level.geometry, level.clusters.parent)
            smoothed = level.layout.size > len(effects)
            rows.append(
                {"level": level.name, **result, "p": None if smoothed else result.get("p"), "smoothed": smoothed}
            )
    return pl.DataFrame(rows, _MORAN)


def places(model: FittedModel) -> pl.DataFrame:
    """The coordinates of the clusters of every level that has locations."""
    frames = [_PLACES.to_frame()]
    for level in model.random.structure.levels if model.random else ():
        if isinstance(geometry := level.geometry, Locations):
            columns = [level.name, level.clusters.paths, *geometry.coordinates.T, geometry.spherical]
            frames.append(pl.DataFrame(dict(zip(_PLACES, columns, strict=True)), _PLACES))
    return pl.concat(frames)


def outlines(model: FittedModel) -> pl.DataFrame:
    """The corners of the polygons of every level that has boundaries."""
    frames = [
        level.geometry.outlines.select(pl.lit(level.name).alias("level"), pl.all())
        for level in (model.random.structure.levels if model.random else ())
        if level.geometry is not None and level.geometry.outlines is not None
    ]
    return pl.concat(frames) if frames else pl.DataFrame()


def independence_test(effects: Array, geometry: Geometry, parent: Array) -> dict[str, float]:
    """Moran's I of one level's effects among siblings: see `_statistic`."""
    return _statistic(effects, _weights(geometry, parent), parent)


def _weights(geometry: Geometry, parent: Array) -> sparse.csr_array:
    """The spatial weights, clusters by clusters.

    Each cluster shares a weight of 1 among its neighbors, or its nearest siblings. The matrix is then made
    symmetric, which does not change I.
    """
    cluster, other = (
        _nearest_pairs(geometry, parent) if isinstance(geometry, Locations) else _listed_pairs(geometry, parent)
    )
    weights = sparse.csr_array((1 / np.bincount(cluster)[cluster], (cluster, other)), (len(parent),) * 2)
    return (weights + weights.T) / 2


def _nearest_pairs(geometry: Locations, parent: Array) -> tuple[Array, Array]:
    """Two arrays of indices that pair each cluster with its nearest siblings. `parent` goes by cluster."""
    from scipy.spatial import KDTree

    points = geometry.coordinates
    if geometry.spherical:  # straight lines through the globe are in the same order as great-circle distances
        lon, lat = np.radians(points.T)
        points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    # One more coordinate puts clusters of different parents further apart than any two siblings.
    points = np.column_stack([points, parent * (1 + 2 * np.ptp(points, axis=0).sum())])
    nearest = KDTree(points).query(points, min(_NEAREST + 1, len(points)))[1].reshape(len(points), -1)
    cluster, other = np.repeat(np.arange(len(points)), nearest.shape[1]), nearest.ravel()
    keep = (cluster != other) & (parent[cluster] == parent[other])
    return cluster[keep], other[keep]


def _listed_pairs(links: Links, parent: Array) -> tuple[Array, Array]:
    """The same from a table: all the neighbors that are siblings, or the nearest of those with a distance."""
    keep = parent[links.first] == parent[links.second]
    cluster, other = np.r_[links.first[keep], links.second[keep]], np.r_[links.second[keep], links.first[keep]]
    if links.distance is None:
        return cluster, other
    order = np.lexsort((other, np.tile(links.distance[keep], 2), cluster))
    cluster, other = cluster[order], other[order]
    near = np.arange(len(cluster)) - np.searchsorted(cluster, cluster) < _NEAREST
    return cluster[near], other[near]


def _statistic(effects: Array, weights: sparse.csr_array, parent: Array) -> dict[str, float]:
    """Moran's I of one level's effects, with its mean, standard error and p under independence.

    Empty if siblings' effects are all equal; without a test if I could have had no other value.
    """
    family = np.unique(parent, return_inverse=True)[1]
    sizes, row_sums = np.bincount(family), weights.sum(axis=1)
    values = effects - (np.bincount(family, effects) / sizes)[family]
    if not weights.nnz or np.abs(values).max() < 1e-12:
        return {}
    scale, free = len(values) / row_sums.sum(), len(values) - len(sizes)
    # With M the centring within parents and W the weights: the traces of MW and of MWMW.
    means = np.bincount(family, row_sums) / sizes
    trace, trace_of_square = (
        -means.sum(),
        weights.data @ weights.data - 2 * (row_sums**2 / sizes[family]).sum() + means @ means,
    )
    statistic, expected = scale * (values @ (weights @ values)) / (values @ values), scale * trace / free
    result = {"moran_i": float(statistic), "expected": float(expected)}
    if (spread := trace_of_square - trace**2 / free) > 1e-10 * trace_of_square:
        se = scale * math.sqrt(2 * spread / (free * (free + 2)))
        result |= {"se": float(se), "p": float(2 * special.ndtr(-abs(statistic - expected) / se))}
    return result
