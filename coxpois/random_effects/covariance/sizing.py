"""Choose between the dense and the sparse form of a level, and refuse a level that would not fit in memory."""

from typing import Any

import numpy as np

from coxpois.cohort.cluster_tree import Clusters
from coxpois.errors import InputError
from coxpois.messages import count
from coxpois.options.fit import FitOptions
from coxpois.random_effects.covariance.geometry import Geometry, Locations
from coxpois.random_effects.covariance.level import Level
from coxpois.random_effects.covariance.models import DistanceDecay
from coxpois.random_effects.covariance.precision import NearestLevel, PrecisionLevel
from coxpois.random_effects.covariance.protocol import too_many_pairs
from coxpois.random_effects.linalg.sparse_cholesky import Sparse
from coxpois.runtime.memory import Budget, size_label

_EXACT_UP_TO = 500  # siblings. The time of exact decay grows as their cube
_SHARE = 0.5  # of the memory budget


def make_level(
    clusters: Clusters, model: Any, geometry: Geometry | None, nugget: bool, options: FitOptions, depth: int
) -> Level:
    """The level in the form that its model, its size and --nearest call for."""
    if not hasattr(model, "shape"):
        _require_reml(clusters, options)
        level: Level = PrecisionLevel(clusters, model, geometry, nugget)
    elif nearest := _nearest(clusters, model, geometry, options):
        assert isinstance(geometry, Locations)
        _require_reml(clusters, options)
        size = min(nearest + 1, int(np.bincount(clusters.parent).max()))
        _require_room(clusters, 2 * size**2 * len(clusters), options, "a smaller --nearest")
        level = NearestLevel(clusters, model, geometry, nugget, nearest)
    else:
        level = Level(clusters, model, geometry, options.per_cluster and depth > 0, nugget)
    if isinstance(level.layout, Sparse):
        cure = "a smaller --nearest" if isinstance(level, NearestLevel) else "fewer links, each between near neighbors"
        _require_room(clusters, level.layout.elimination.working_bytes, options, cure)
    return level


def check_forms(levels: list[Level], options: FitOptions) -> None:
    """Refuse --nugget and --nearest where no level could take them."""
    if options.nugget and not any(level.nugget for level in levels):
        raise InputError(
            "--nugget adds an independent part to spatially correlated effects, and no level has those. "
            "Give --locations, --neighbors or --boundaries for a level, or leave out --nugget."
        )
    if options.nearest and not any(isinstance(level, NearestLevel) for level in levels):
        raise InputError("--nearest applies to distance decay on --locations or --boundaries, and no level has that.")


def _nearest(clusters: Clusters, model: Any, geometry: Geometry | None, options: FitOptions) -> int | None:
    """How many predecessors each cluster is regressed on; None for the exact model."""
    if not isinstance(geometry, Locations) or getattr(model, "steps", None) is not None:
        return None
    sizes = np.bincount(clusters.parent)
    if options.nearest or not (isinstance(model, DistanceDecay) and options.kernel == "exponential"):
        return options.nearest
    if too_many_pairs(sizes):
        return 10
    # The published estimators have no sparse form.
    return 30 if sizes.max() > _EXACT_UP_TO and options.dispersion == "reml" else None


def _require_reml(clusters: Clusters, options: FitOptions) -> None:
    if options.dispersion != "reml":
        raise InputError(
            f"The {count(len(clusters), 'cluster')} of '{clusters.name}' are related through a sparse precision, for "
            f"which --dispersion {options.dispersion} is not defined. Use reml, the default."
        )


def _require_room(clusters: Clusters, needed: float, options: FitOptions, cure: str) -> None:
    if needed > (budget := Budget.of(options.memory)).share(_SHARE):
        raise InputError(
            f"The sparse factor that relates the {count(len(clusters), 'cluster')} of '{clusters.name}' would not fit "
            f"in --memory {size_label(budget.total)}. Use {cure}, or give at least "
            f"--memory {size_label(1.1 * needed / _SHARE + 1e6)}."
        )
