"""Standard errors of the dispersion parameters, and the degrees of freedom that they leave the coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from coxpois.random_effects.covariance.precision import PrecisionLevel
from coxpois.random_effects.linalg.tree_solve import Algebra
from coxpois.random_effects.variance.estimate import Dispersion
from coxpois.random_effects.variance.gamma import gamma_information, gamma_response
from coxpois.random_effects.variance.reml import Restricted, Slope, slopes_along
from coxpois.random_effects.variance.totals import LeafTotals
from coxpois.random_effects.variance.transforms import SearchAxis

_MOST_DF = 1e9
_EXACT_UP_TO, _BATCH = 1000, 32  # leaves; probes at a time
_FLAT = 1e-6  # an eigenvalue of the scaled information below this is within the error of its differences


@dataclass(frozen=True)
class DispersionUncertainty:
    errors: dict[tuple[int, str], float]  # by depth and name, for parameters that are free and off their bounds
    df: np.ndarray | None
    confounded: list[SearchAxis]  # parameters that the data cannot tell apart
    level_df: float = _MOST_DF  # of the common intercept, which is the effects' overall level


def assess(
    dispersion: Dispersion,
    algebra: Algebra,
    totals: LeafTotals,
    basis: np.ndarray,
    profile: Callable[[float, np.ndarray], float],
) -> DispersionUncertainty:
    """The coefficients are `basis` times those of the totals.

    `profile` gives what the baseline and coefficients leave of a parameter's information at given leaf totals,
    from that information and the slopes of the log effects in the parameter.
    """
    levels, settings = dispersion.structure.levels, dispersion.settings()
    axes = [
        axis
        for axis, x in dispersion.estimates()
        if axis.low < x[0] < axis.high and (axis.is_variance or settings[axis.depth]["variance"][0] > 0)
    ]
    if not axes or any(level.per_parent for level in levels):
        return DispersionUncertainty({}, None, [])
    slopes = slopes_along(dispersion.structure, settings, axes)
    likelihood = Restricted(algebra, totals)
    if dispersion.method == "gamma":
        variance = float(settings[0]["variance"][0])
        information = np.array([[profile(gamma_information(variance, totals), gamma_response(variance, totals))]])
    else:
        information = expected_information(likelihood, slopes)
    covariance, known = _invert(information)
    gradients = np.array([likelihood.variance_slopes(basis, *slope) for slope in slopes])
    spread = np.einsum("ip,ij,jp->p", gradients, covariance, gradients)
    df = np.divide(2 * likelihood.variances(basis) ** 2, spread, out=np.full(len(basis), np.inf), where=spread > 0)
    errors = {(axis.depth, axis.name): float(np.sqrt(covariance[i, i])) for i, axis in enumerate(axes) if known[i]}
    level = np.array([likelihood.level_slope(*slope) for slope in slopes])
    level_df = 2 / float(np.clip(level @ covariance @ level, 2 / _MOST_DF, 2))
    confounded = [axis for i, axis in enumerate(axes) if not known[i]]
    return DispersionUncertainty(errors, np.clip(df, 1, _MOST_DF), confounded, level_df)


def expected_information(likelihood: Restricted, slopes: Sequence[Slope]) -> np.ndarray:
    """trace(R dD_i R dD_j) / 2, without forming R."""
    sparse = any(isinstance(level, PrecisionLevel) for level in likelihood.algebra.structure.levels)
    information = (_by_probes if sparse else _by_differences)(likelihood, slopes)
    return (information + information.T) / 2


def _by_differences(likelihood: Restricted, slopes: Sequence[Slope]) -> np.ndarray:
    """As the fall in trace(R dD_i) along dD_j, which needs covariances that can be added to."""
    algebra, information = likelihood.algebra, np.zeros((len(slopes), len(slopes)))
    for column, (depth, slope) in zip(information, slopes, strict=True):
        factor = algebra.factors[depth]
        root = np.sqrt(np.abs(factor.marginal_precision[factor.layout.diagonal]))
        if not (size := factor.layout.times(np.abs(slope), root) @ root / len(root)) > 0:
            continue
        step = 1e-5 / size
        for sign in (1, -1):
            covariances = [factor.covariance for factor in algebra.factors]
            covariances[depth] = covariances[depth] + sign * step * slope
            moved = Restricted(Algebra(algebra.structure, covariances, algebra.risk), likelihood.totals)
            column -= [sign * moved.trace(*other) / (4 * step) for other in slopes]
    return information


def _by_probes(likelihood: Restricted, slopes: Sequence[Slope]) -> np.ndarray:
    """A trace is the sum of s' matrix s over all unit vectors s, and among many leaves its mean over random signs."""
    root = np.sqrt(likelihood.totals.risk)[:, None]  # R / Q and Q dD are nearly symmetric, which steadies the mean
    leaves, information = len(root), np.zeros((len(slopes), len(slopes)))
    exact, rng = leaves <= _EXACT_UP_TO, np.random.default_rng(0)
    probes = leaves if exact else 128 if leaves < 10_000 else 64
    for first in range(0, probes, _BATCH):
        signs = np.eye(leaves, _BATCH, -first) if exact else rng.choice([-1, 1], (leaves, _BATCH)) / np.sqrt(probes)
        projected = likelihood.project(signs / np.where(root > 0, root, np.inf))
        left = np.array([likelihood.slope_times(*slope, projected).ravel() for slope in slopes])
        right = np.array([likelihood.project(likelihood.slope_times(*slope, root * signs)).ravel() for slope in slopes])
        information += left @ right.T / 2
    return information


def _invert(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse in the directions that the data inform, and which parameters lie wholly in those."""
    diagonal = information.diagonal()
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    sizes, directions = np.linalg.eigh(information * np.outer(scale, scale))
    flat = sizes < _FLAT
    root = scale[:, None] * directions[:, ~flat] / np.sqrt(sizes[~flat])
    return root @ root.T, (directions[:, flat] ** 2).sum(axis=1) < 1e-4
