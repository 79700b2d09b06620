"""Refusals of random-effects models that have no meaning, or that the data cannot identify."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from coxpois.cohort.cluster_tree import Tree
from coxpois.errors import InputError, did_you_mean
from coxpois.messages import count
from coxpois.options.fields import declared_with, flag
from coxpois.options.fit import FitOptions
from coxpois.options.groups.random_effects import GEOMETRY
from coxpois.random_effects.covariance.boundary_files import require_readable
from coxpois.random_effects.covariance.protocol import Covariance, SparseCovariance
from coxpois.tables.names import fold

_GEOMETRIES = declared_with(FitOptions, kind=GEOMETRY)
WEIGHTED_MODELS = ("distance-decay", "moving-average", "car")  # those that take --cluster-weight
_RELATIONS = ("locations", "distances", "neighbors")
_NEIGHBOR_MODELS = ("moving-average", "distance-decay")


def for_level(by_level: dict[str, Any], level: str) -> Any:
    return next((value for name, value in by_level.items() if fold(name) == fold(level)), None)


def geometry_option(options: FitOptions, level: str) -> str | None:
    """Which of locations, distances and neighbors a level has. Boundaries stand in for the one that its model needs."""
    given = [kind for kind in _RELATIONS if for_level(getattr(options, kind), level) is not None]
    if not given and for_level(options.boundaries, level) is not None:
        model = for_level(options.covariance, level) if isinstance(options.covariance, dict) else options.covariance
        return "neighbors" if model in ("moving-average", "car") or bool(getattr(model, "steps", None)) else "locations"
    if len(given) > 1:
        raise InputError(f"'{level}' has both --{given[0]} and --{given[1]}. Give one of them for each level.")
    return given[0] if given else None


def model_option(options: FitOptions, level: str) -> str | Covariance:
    """The name of a level's model, or the user's object."""
    kind = geometry_option(options, level)
    if isinstance(options.covariance, dict):
        chosen = for_level(options.covariance, level)
    else:
        # A user's model that needs no geometry serves the one level there is.
        chosen = options.covariance if kind or len(options.clusters) == 1 else None
    if chosen is not None:
        return chosen
    if kind != "neighbors":
        return "nested" if kind is None else "distance-decay"
    # Only the moving average has weights on its links, or equations for the published estimators.
    return "moving-average" if options.link_weight or options.dispersion in ("moments", "pairs") else "car"


def check_options(options: FitOptions) -> None:
    """Refuse combinations that have no meaning, before any data is read."""
    if not options.clusters:
        plain = FitOptions()
        for name in declared_with(FitOptions, needs="clusters"):
            if getattr(options, name) not in (getattr(plain, name), False):
                raise InputError(f"{flag(name)} is about random effects, so it needs --clusters.")
        return
    _check_names(options)
    kinds = {level: geometry_option(options, level) for level in options.clusters}
    models = {level: model_option(options, level) for level in options.clusters}
    for level, model in models.items():
        _check_model(level, model, kinds[level])
    if not isinstance(options.covariance, dict | None) and options.covariance not in models.values():
        raise InputError(
            "--covariance applies to the levels that have --boundaries, --locations, --distances or --neighbors, and "
            "none has. Give one of those; in Python, covariance={level: model} also names a level."
        )
    decay = {kinds[level] for level, model in models.items() if model == "distance-decay"}
    if options.kernel != "exponential" and not decay - {"neighbors"}:
        raise InputError("--kernel applies to distance decay on --locations or --distances, and no level has that.")
    _check_geometry_columns(options, models)
    _check_estimator(options, list(models.values()), list(kinds.values()))


def _check_geometry_columns(options: FitOptions, models: dict[str, Any]) -> None:
    """Refuse a column or a table that nothing would read."""
    weighted = [fold(level) for level, model in models.items() if model in WEIGHTED_MODELS]
    if options.cluster_weight and not weighted:
        raise InputError("--cluster-weight applies to distance decay, car and moving-average, and no level has those.")
    for level in options.cluster_table:
        if not options.cluster_weight or fold(level) not in weighted:
            raise InputError(
                f"--cluster-table {level}=FILE needs --cluster-weight COL, and a spatial model at '{level}'."
            )
    averaged = [level for level, model in models.items() if model == "moving-average"]
    if options.link_weight and all(for_level(options.neighbors, level) is None for level in averaged):
        raise InputError("--link-weight names a column of the --neighbors of a moving average, and no level has that.")
    for source in options.boundaries.values():
        require_readable(source)
    for level in options.boundary_id:
        if not options.boundaries or (level != "*" and for_level(options.boundaries, level) is None):
            raise InputError(f"--boundary-id needs --boundaries {'LEVEL' if level == '*' else level}=FILE.")


def _check_names(options: FitOptions) -> None:
    levels = [fold(level) for level in options.clusters]
    if repeated := [level for level in options.clusters if levels.count(fold(level)) > 1]:
        raise InputError(f"--clusters names '{repeated[0]}' twice. Name each level once, coarsest first.")
    for key in options.fix:
        if "." not in key:
            raise InputError(f"--fix {key} must be LEVEL.PARAMETER=VALUE, as in {options.clusters[0]}.variance=0.01.")
    named = {kind: list(getattr(options, kind)) for kind in _GEOMETRIES}
    named["fix"] = [key.rpartition(".")[0] for key in options.fix]
    named["covariance"] = list(options.covariance) if isinstance(options.covariance, dict) else []
    for option, names in named.items():
        for name in names:
            if fold(name) not in levels:
                raise InputError(
                    f"--{option} names the level '{name}', which is not in --clusters {','.join(options.clusters)}."
                    + did_you_mean(name, options.clusters)
                )


def _check_model(level: str, model: Any, kind: str | None) -> None:
    if not isinstance(model, str):
        if isinstance(model, type) or not isinstance(model, Covariance | SparseCovariance):
            raise InputError(
                f"The covariance of '{level}' must be a name, or an instance with the methods "
                f"parameters(pairs) and either shape(pairs, values) or precision(pairs, values); "
                f"{model!r} is neither."
            )
    elif model in ("moving-average", "car") and kind != "neighbors":
        raise InputError(f"--covariance {model} needs --neighbors {level}=FILE, or --boundaries {level}=FILE alone.")
    elif model == "distance-decay" and kind is None:
        raise InputError(
            f"--covariance distance-decay needs --locations, --boundaries, --distances or --neighbors for '{level}'."
        )


def _check_estimator(options: FitOptions, models: list[Any], kinds: list[str | None]) -> None:
    if options.nugget and options.dispersion != "reml":
        raise InputError(f"--dispersion {options.dispersion} has no equation for a nugget. Use reml, the default.")
    if options.nearest and options.kernel != "exponential":
        raise InputError(
            f"--nearest does not suit the {options.kernel} kernel, under which a cluster's nearest neighbors do not "
            "screen it from the others. Use --kernel exponential, or leave out --nearest for up to 5,000 clusters."
        )
    if options.dispersion == "gamma" and models != ["nested"]:
        raise InputError("--dispersion gamma is for one level of independent clusters. Use reml or moments.")
    if options.dispersion == "pairs" and (kinds != ["neighbors"] or models[0] not in _NEIGHBOR_MODELS):
        raise InputError("--dispersion pairs is for one level of clusters with --neighbors. Use reml or moments.")
    if options.per_cluster and len(models) < 2:
        raise InputError("--per-cluster gives each parent its own parameters, so it needs two levels in --clusters.")
    if options.per_cluster and options.dispersion != "moments":
        raise InputError(f"--per-cluster needs --dispersion moments, not {options.dispersion}.")


def check_tree(tree: Tree) -> None:
    top = tree.levels[0]
    if len(top) < 2:
        raise InputError(
            f"All rows are in a single top-level cluster, {top.name} '{top.paths[0]}', whose effect is one with the "
            f"baseline hazard. Take '{top.name}' out of --clusters."
        )
    for clusters in tree.levels:
        if not len(clusters):
            raise InputError(f"'{clusters.name}' is blank in every row. Take it out of --clusters.")


def check_absorbed(tree: Tree, pairs: np.ndarray, strata_names: Sequence[str]) -> None:
    """Refuse a level if no stratum holds two of its clusters. `pairs` has the distinct (leaf, stratum) rows."""
    check_tree(tree)
    leaf, stratum = pairs.T
    _, first, codes = np.unique(stratum, return_index=True, return_inverse=True)
    for clusters in tree.levels:
        member = clusters.of_leaf[leaf]
        if np.array_equal(member, member[first][codes]):
            raise InputError(
                f"The strata ({', '.join(strata_names)}) absorb the clusters of '{clusters.name}': no stratum holds "
                f"more than one of its {count(len(clusters), 'cluster')}, so their effects are one with the baseline "
                f"hazards. Take '{clusters.name}' out of --clusters, or use coarser --strata."
            )
