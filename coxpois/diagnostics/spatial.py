"""What a fit says of space: its tables for the map, and warnings where independent effects may not be so."""

import numpy as np

from coxpois.cohort.independence import MANY_PLACES, spatial_advice
from coxpois.diagnostics.moran import independence_test, moran, outlines, places
from coxpois.inference.fitted_model import FittedModel
from coxpois.inference.record import Record, Tables
from coxpois.messages import Warnings, count, listing
from coxpois.random_effects.covariance.geometry import Geometry, Links, Locations
from coxpois.random_effects.covariance.level import Level
from coxpois.random_effects.covariance.models import Nested

_SIGNIFICANT = 0.01
_FEWEST_PEOPLE = 10  # in an average cluster; smaller ones are families or litters, not places


def spatial_tables(model: FittedModel, record: Record, warnings: Warnings) -> Tables:
    """For a fit with random effects."""
    assert model.random is not None
    levels = model.random.structure.levels
    estimator = "" if model.data.plan.options.dispersion == "reml" else ", and leave out --dispersion"
    for depth, effects in enumerate(model.random.level_effects):
        if isinstance(levels[depth].model, Nested) and (geometry := _geometry(levels, depth)):
            _warn_if_correlated(levels[depth], geometry, effects, estimator, warnings)
    if all(level.geometry is None and isinstance(level.model, Nested) for level in levels):
        _state_independence(levels, record, estimator, warnings)
    tables = {"moran": moran(model), "places": places(model), "outlines": outlines(model)}
    return {name: table for name, table in tables.items() if table.height}


def _geometry(levels: tuple[Level, ...], depth: int) -> Geometry | None:
    """The level's own; or else it is where its children are, and borders on whatever they do."""
    if levels[depth].geometry is not None or depth + 1 == len(levels):
        return levels[depth].geometry
    below, parent, size = _geometry(levels, depth + 1), levels[depth + 1].clusters.parent, len(levels[depth].clusters)
    if isinstance(below, Links):
        ends = np.sort(np.c_[parent[below.first], parent[below.second]], axis=1)
        order = np.arange(len(ends)) if below.distance is None else np.argsort(below.distance)
        order = order[ends[order, 0] != ends[order, 1]]
        order = order[np.unique(ends[order] @ [size, 1], return_index=True)[1]]
        distance = None if below.distance is None else below.distance[order]
        return Links(below.source, ends[order, 0], ends[order, 1], distance)
    if below is None or not (children := np.bincount(parent, minlength=size)).all():
        return None
    centres = np.column_stack([np.bincount(parent, axis) / children for axis in below.coordinates.T])
    return Locations(below.source, centres, below.spherical)


def _warn_if_correlated(
    level: Level, geometry: Geometry, effects: np.ndarray, estimator: str, warnings: Warnings
) -> None:
    test = independence_test(effects, geometry, level.clusters.parent)
    if test.get("p", 1) >= _SIGNIFICANT or test["moran_i"] < test["expected"]:
        return
    if level.geometry is None:
        cure = f"Give --locations {level.name}=FILE or --boundaries {level.name}=FILE{estimator}"
    elif isinstance(geometry, Links) and geometry.distance is None:
        cure = f"Give --covariance car{estimator}"
    else:
        cure = f"Give --covariance distance-decay{estimator}"
    if level.geometry is None:
        cure += f"; or take '{level.name}' out of --clusters, so that one spatial effect spans the map"
    elif above := level.clusters.labels.columns[:-1]:
        cure += f"; for one effect across the whole map, also take {' and '.join(above)} out of --clusters"
    p = "p < 0.001" if test["p"] < 0.001 else f"p = {test['p']:.3f}"
    warnings.add(
        f"The effects of '{level.name}' are fitted as independent, but near ones are alike (Moran's I "
        f"{test['moran_i']:.2f}, {p}). Intervals of terms that vary smoothly over the map are then too narrow. {cure}."
    )


def _state_independence(levels: tuple[Level, ...], record: Record, estimator: str, warnings: Warnings) -> None:
    """With no geometry nothing can be tested, and among hundreds of places the assumption matters."""
    terms = [plain["term"] for plain in record["plain_cox"]]
    people = max(record["people"], record["events"])  # a row of counts holds many
    many = [level for level in levels if MANY_PLACES <= len(level.clusters) <= people / _FEWEST_PEOPLE]
    if terms and many:
        name = many[-1].name
        warnings.add(
            f"The interval of {listing(terms, 3)} assumes no spatial correlation among the "
            f"{count(len(many[-1].clusters), 'cluster')} of '{name}'. If they are places and near ones are alike, "
            f"it is too narrow. To allow for that, give {spatial_advice(name)}{estimator}."
        )
