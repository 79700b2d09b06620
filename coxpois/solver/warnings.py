"""What the reader of a random-effects fit should be told."""

import numpy as np

from coxpois.errors import InputError
from coxpois.messages import Warnings, count
from coxpois.random_effects.covariance.level import Level, LevelParameters
from coxpois.random_effects.covariance.precision import NearOne
from coxpois.random_effects.linalg.tree_solve import Algebra
from coxpois.random_effects.variance.estimate import Dispersion
from coxpois.random_effects.variance.reml import Restricted
from coxpois.random_effects.variance.totals import LeafTotals
from coxpois.random_effects.variance.transforms import SearchAxis
from coxpois.random_effects.variance.uncertainty import DispersionUncertainty

FEW_EVENTS = 5  # in an average cluster of a level
_NO_FREEDOM = 0.05
_LARGE_VARIANCE = 0.25


def require_freedom(dispersion: Dispersion, totals: LeafTotals) -> None:
    """Refuse to estimate the variance of a level whose every contrast the covariates take."""
    levels = dispersion.structure.levels
    depths = [axis.depth for axis, _ in dispersion.estimates() if axis.name == "variance"]
    if not (depths := [depth for depth in depths if _informed(levels[depth], totals) <= totals.design.shape[1]]):
        return
    zeros = [
        setting | dict.fromkeys(level.variances, np.zeros(level.groups))
        for level, setting in zip(levels, dispersion.settings(), strict=True)
    ]
    independent = Algebra.at(dispersion.structure, zeros, totals.risk)
    likelihood = Restricted(independent, totals)
    for depth in depths:
        if likelihood.freedom(depth) < _NO_FREEDOM:
            name, clusters = levels[depth].name, count(_informed(levels[depth], totals), "cluster")
            raise InputError(
                f"The covariates absorb the clusters of '{name}': with the baseline, they account for every "
                f"difference among the {clusters} with time at risk, and leave nothing to estimate "
                f"a variance from. Take '{name}' out of --clusters, take the terms that are constant within it out "
                f"of --formula, or give --fix {name}.variance=VALUE."
            )


def _informed(level: Level, totals: LeafTotals) -> int:
    return int((level.clusters.total(totals.risk) > 0).sum())


def runaway(dispersion: Dispersion) -> list[str]:
    """The levels whose variance grew until the search stopped it."""
    axes = [axis for axis, x in dispersion.estimates() if axis.is_variance and (x >= axis.high).any()]
    return [dispersion.structure.levels[axis.depth].name for axis in axes]


def add_cautions(
    dispersion: Dispersion,
    totals: LeafTotals,
    effects: np.ndarray,
    uncertainty: DispersionUncertainty,
    warnings: Warnings,
) -> None:
    structure, settings = dispersion.structure, dispersion.settings()
    for axis, x in dispersion.estimates():
        level = structure.levels[axis.depth]
        if text := _at_bound(level, axis, x, settings[axis.depth]):
            warnings.add(text)
        each = level.clusters.total(totals.events).mean()
        weighted = dispersion.method == "reml" and structure.independent_part(axis.depth) is not None
        corrected = weighted or dispersion.method == "gamma"
        if axis.name == "variance" and not corrected and each < FEW_EVENTS:
            cure = "Give --nugget" if dispersion.method == "reml" else "Use --dispersion reml, the default"
            warnings.add(
                f"The clusters of '{level.name}' average fewer than {FEW_EVENTS} events, so this "
                f"estimate of the variance is too low, the more so where most people fail. {cure}."
            )
        if axis.name == "variance" and (text := _skewed(level, settings[axis.depth])):
            warnings.add(text)
    for name in runaway(dispersion):
        warnings.add(
            f"The variance of '{name}' grows without limit, so the fit has not converged. Look for a cluster that "
            f"has nearly all the events, use a simpler covariance, or give --fix {name}.variance=VALUE."
        )
    if uncertainty.confounded:
        names = ", ".join(f"{structure.levels[axis.depth].name}.{axis.name}" for axis in uncertainty.confounded)
        warnings.add(f"The data do not determine {names}: other values fit as well. Hold one with --fix.")
    if structure.floor > 1e-6 and (held := int((effects <= structure.floor * (1 + 1e-6)).sum())):
        warnings.add(
            f"The predicted effect of {count(held, 'cluster')} fell below {structure.floor} and is held there. "
            "Correlated effects are linear predictions, which a large variance can take below 0; nested ones stay "
            "positive."
        )


def _skewed(level: Level, setting: LevelParameters) -> str | None:
    """Positive effects with a large variance are skewed, and REML's uncertainty takes them to be symmetric."""
    if not level.correlated or level.per_parent:
        return None
    if setting["variance"][0] * level.typical_shape(setting) < _LARGE_VARIANCE:
        return None
    return (
        f"The correlated effects of '{level.name}' have a large variance, which a few clusters then decide. It is less "
        "certain than its interval says, and 95% intervals of terms that vary between clusters cover nearer 90%. "
        f"To be safe, refit with --fix {level.name}.variance at the top of its interval."
    )


def _at_bound(level: Level, axis: SearchAxis, x: np.ndarray, setting: LevelParameters) -> str | None:
    if level.per_parent:
        if axis.name != "variance" or not (zeros := int((x <= axis.low).sum())):
            return None
        parent = level.clusters.labels.columns[-2]
        return (
            f"The variance of '{level.name}' is 0, its bound, in {zeros:,} of {level.groups:,} clusters of '{parent}'."
        )
    if axis.low < x[0] < axis.high or (axis.is_variance and x[0] >= axis.high):
        return None
    # A smooth field has no nugget, and car at rho = 1 is the usual intrinsic model.
    if axis.name == "nugget" or (isinstance(axis.parameter, NearOne) and x[0] >= axis.high):
        return None
    if axis.name == "variance" and level.nugget and setting["nugget"][0]:
        return (
            f"The variance of '{level.name}' is estimated as 0, its bound: its effects show no spatial correlation, "
            "and its nugget holds all their spread."
        )
    if not setting["variance"][0]:
        if axis.name != "variance":
            return None
        return (
            f"The variance of '{level.name}' is estimated as 0, its bound: its clusters differ no more than chance "
            "allows, so that level adds nothing to the standard errors. Among few clusters a real variance can be "
            "missed, and intervals are then too narrow."
        )
    return (
        f"The {axis.name} of '{level.name}' is at its {'upper' if x[0] >= axis.high else 'lower'} bound, "
        f"{setting[axis.name][0]:.4g}, and has no standard error. The interval of that level's variance takes it "
        "as known, and may be too narrow."
    )
