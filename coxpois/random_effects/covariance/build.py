"""Choose and check each level's covariance model, from the tree of clusters and the options."""

from itertools import pairwise

import numpy as np

from coxpois.cohort.cluster_tree import Tree
from coxpois.errors import InputError, did_you_mean
from coxpois.messages import Warnings, count
from coxpois.options.fit import FitOptions
from coxpois.random_effects.covariance.geometry import Geometry, Locations
from coxpois.random_effects.covariance.level import Level, Structure, same_clusters
from coxpois.random_effects.covariance.models import DistanceDecay, MovingAverage, NeighborDecay, Nested
from coxpois.random_effects.covariance.precision import ConditionalAutoregression
from coxpois.random_effects.covariance.protocol import Covariance, SparseCovariance
from coxpois.random_effects.covariance.sizing import check_forms, make_level
from coxpois.random_effects.covariance.sources import read_geometry, require_weights
from coxpois.random_effects.covariance.validate import check_options, check_tree, for_level, model_option
from coxpois.tables.names import fold


def build_structure(tree: Tree, options: FitOptions, warnings: Warnings) -> Structure:
    """Every level with its geometry, its model and its fixed parameters. Refuses what could not be estimated."""
    check_options(options)
    check_tree(tree)
    levels = []
    for depth, clusters in enumerate(tree.levels):
        geometry = read_geometry(clusters, options, warnings)
        model = _model(clusters.name, geometry, options)
        nugget = geometry is not None and _has_nugget(tree, depth, model, options)
        level = make_level(clusters, model, geometry, nugget, options, depth)
        level.fixed = _fixed(level, options)
        levels.append(level)
    require_weights([level.geometry for level in levels], options)
    check_forms(levels, options)
    _check_coincident(levels[-1])
    for upper, lower in pairwise(levels):
        _check_distinct(upper, lower)
    return Structure.of(levels)


def _model(level: str, geometry: Geometry | None, options: FitOptions) -> Covariance | SparseCovariance:
    """The level's covariance model: the user's object, or the built-in one that the options name."""
    model = model_option(options, level)
    if not isinstance(model, str):
        return model
    if model == "nested" or geometry is None:
        return Nested()
    if model == "car":
        return ConditionalAutoregression(geometry.weights)
    if model == "moving-average":
        assert not isinstance(geometry, Locations)
        return MovingAverage(geometry)
    if isinstance(geometry, Locations):
        # These kernels are known to be positive definite on the sphere, and on the plane.
        safe = ("exponential",) if geometry.spherical else ("exponential", "gaussian", "quadratic")
        return DistanceDecay(options.kernel, geometry.weights, options.kernel in safe)
    if geometry.distance is None:
        return NeighborDecay(geometry.weights)
    return DistanceDecay(options.kernel, geometry.weights)


def _has_nugget(tree: Tree, depth: int, model: Covariance | SparseCovariance, options: FitOptions) -> bool:
    """Whether a level with a geometry has an independent part beside its correlated one."""
    if getattr(model, "steps", None) == 0 or options.dispersion != "reml":
        return False
    if options.nugget is not None:
        return options.nugget
    clusters = tree.levels[depth]
    if for_level(options.fix, f"{clusters.name}.nugget") is not None:
        return True
    if any(same_clusters(clusters, below) for below in tree.levels[depth + 1 : depth + 2]):
        return False  # the level below is the nugget
    # Decay on neighbors, I + rho L, has an independent part already.
    return isinstance(model, DistanceDecay | ConditionalAutoregression)


def _fixed(level: Level, options: FitOptions) -> dict[str, float]:
    """The values that --fix gives this level's parameters, checked against their bounds."""
    fixed, names = {}, ["variance", *level.parameters, *level.variances[1:]]
    for key, value in options.fix.items():
        owner, _, typed = key.rpartition(".")
        if fold(owner) != fold(level.name):
            continue
        name = for_level({name: name for name in names}, typed)
        if name is None:
            raise InputError(
                f"--fix {key}: '{level.name}' is {level.model_name}, which has only {' and '.join(names)}."
                + did_you_mean(typed, names)
            )
        if name in level.variances:
            allowed, bounds = value >= 0, "0 or more"
        elif isinstance(level.model, DistanceDecay):  # a range's bounds limit only the search for it
            allowed, bounds = value > 0, "above 0"
        else:
            low, high = level.parameters[name].low, level.parameters[name].high
            allowed, bounds = low <= value <= high, f"from {low:.6g} to {high:.6g}"
            if isinstance(level.model, NeighborDecay):
                bounds += ", beyond which the shape is not positive semi-definite"
        if not (allowed and np.isfinite(value)):
            raise InputError(f"--fix {key}={value:g} is out of bounds: {name} must be {bounds}.")
        fixed[name] = float(value)
    return fixed


def _check_coincident(level: Level) -> None:
    """Refuse two clusters of the finest level at one place, where nothing tells their effects apart."""
    if not isinstance(level.model, DistanceDecay) or level.geometry is None or level.nugget:
        return
    if (together := np.flatnonzero((level.pairs.distance == 0) & ~level.pairs.same)).size:
        first, second = (level.clusters.paths[int(index[together[0]])] for index in level.pairs.indices)
        raise InputError(
            f"{level.name} '{first}' and '{second}' are at the same location in {level.geometry.source} "
            f"({count(len(together) // 2, 'such pair')}), which makes their covariance singular. "
            "Give --nugget, with --dispersion reml, which lets clusters share a location; or correct the locations."
        )


def _check_distinct(upper: Level, lower: Level) -> None:
    """A level that only repeats the one above has no separate variance, unless that one is correlated."""
    repeats = same_clusters(upper.clusters, lower.clusters)
    if repeats and isinstance(upper.model, Nested) and "variance" not in upper.fixed | lower.fixed:
        raise InputError(
            f"Every {upper.name} holds exactly one {lower.name}, so the two variances cannot be told apart. "
            "--clusters runs from the coarsest level to the finest: check the order, or drop one of the two."
        )
