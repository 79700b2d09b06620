"""Options of the random effects: their levels, their geometry and the estimator of their variances."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from coxpois.options.fields import COLUMN, FLAG, NAMES, NUMBER, TABLE, Kind, choice, option, pairs, whole

_random = partial(option, group="Random effects", affects="model", needs="clusters")

_COVARIANCES = choice("nested", "distance-decay", "moving-average", "car")
_MODEL_TYPE = f"{_COVARIANCES.accepts} | Covariance | SparseCovariance"
GEOMETRY = pairs("LEVEL=FILE", TABLE)


def _covariance(value: Any) -> Any:
    if isinstance(value, dict):
        return {level: _covariance(model) for level, model in value.items()}
    return _COVARIANCES.convert(value) if isinstance(value, str) else value


def _boundary_id(value: Any) -> dict[str, str]:
    """By level. A column that is given alone is for any level, and is kept under the name '*'."""
    if not isinstance(value, Mapping):
        items = value if isinstance(value, list | tuple) else [value]
        value = [item if "=" in str(item) else f"*={item}" for item in items]
    return pairs("[LEVEL=]COL", COLUMN).convert(value)


@dataclass(frozen=True, kw_only=True)
class RandomEffectOptions:
    clusters: tuple[str, ...] = _random(
        NAMES, "Nested levels with random effects, coarsest first.", (), affects="data", needs=None
    )
    locations: dict[str, Any] = _random(GEOMETRY, "A table of the level's column with x, y or lon, lat.", {})
    distances: dict[str, Any] = _random(GEOMETRY, "A table of from, to, distance. Absent pairs are unrelated.", {})
    neighbors: dict[str, Any] = _random(GEOMETRY, "A table of from, to; a GAL file; or a US Census adjacency file.", {})
    boundaries: dict[str, Any] = _random(
        GEOMETRY, "A shapefile, GeoJSON or GeoPackage, for centroids, neighbors and the map.", {}
    )
    boundary_id: dict[str, str] = _random(
        Kind("[LEVEL=]COL", _boundary_id, "str | ByName[str]", repeatable=True),
        "The column of --boundaries that has the clusters' labels. Default: the level's name.",
        {},
    )
    covariance: Any = _random(
        Kind("MODEL", _covariance, f"{_MODEL_TYPE} | Mapping[str, {_MODEL_TYPE}]", words=_COVARIANCES.words),
        "distance-decay, car, moving-average or nested, for levels with one of those files. "
        "Default: distance-decay; for --neighbors, car, or moving-average with --link-weight or a published "
        "--dispersion.",
    )
    kernel: str = _random(
        choice("exponential", "gaussian", "quadratic", "linear"), "How correlation falls with distance.", "exponential"
    )
    nearest: int | None = _random(
        whole(1),
        "Exponential decay through each cluster's N nearest predecessors. "
        "Default: exact up to 500 clusters in a parent, 30 up to 5,000, and 10 beyond.",
    )
    nugget: bool | None = _random(
        FLAG,
        "Give each spatially correlated level an independent part too. "
        "Default: on for car and for decay with distance, under reml.",
    )
    cluster_weight: str | None = _random(
        COLUMN, "A column of the geometry file, or of --cluster-table, that scales each cluster's spread."
    )
    cluster_table: dict[str, Any] = _random(GEOMETRY, "A table of the level's column and its --cluster-weight.", {})
    link_weight: str | None = _random(
        COLUMN, "A column of --neighbors that weights a moving average's links; 1/COL for its inverse."
    )
    per_cluster: bool = _random(
        FLAG, "Each parent has its own lower-level parameters (needs --dispersion moments).", False
    )
    dispersion: str = _random(choice("reml", "moments", "pairs", "gamma"), "The estimator of the variances.", "reml")
    fix: dict[str, float] = _random(
        pairs("LEVEL.PARAMETER=VALUE", NUMBER), "Hold a variance, range, rho or nugget, as in city.range=300.", {}
    )
    information: str = _random(
        choice("observed", "expected"), "The information behind standard errors.", "observed", needs=None
    )
