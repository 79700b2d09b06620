"""The error of REML's variances among small nested clusters, and what it adds to the error of the coefficients.

The usual errors take the leaf totals as unmoved by the variances. Among pairs or litters they are not: a larger
variance steepens the baseline and the coefficients, which then call for a larger variance still. So the variances'
information is the slope of their equations when the whole fit follows them, as for a profile likelihood. A refit at a
slightly larger value of each gives that slope, and that of the coefficients.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from coxpois.options.fit import FitOptions
from coxpois.random_effects.covariance.level import LevelParameters
from coxpois.random_effects.covariance.models import Nested
from coxpois.random_effects.linalg.tree_solve import Algebra
from coxpois.random_effects.variance.reml import Restricted, reml_equations
from coxpois.random_effects.variance.transforms import SearchAxis
from coxpois.solver.picard import Picard
from coxpois.solver.warnings import FEW_EVENTS

_STEP = 1e-3  # in the search's coordinates
_REFIT_TO = 1e-7  # a change, which leaves the slopes four digits


class SmallClusterErrors(NamedTuple):
    errors: dict[tuple[int, str], float]  # of the variances, by depth and name
    added_vcov: np.ndarray  # of the coefficients, p by p


def small_cluster_errors(run: Picard, options: FitOptions, diverging: np.ndarray | None) -> SmallClusterErrors | None:
    """For a finished fit. None unless REML has estimated a positive variance among small nested clusters."""
    structure, settings = run.structure, run.dispersion.settings()
    if options.dispersion != "reml" or not all(isinstance(level.model, Nested) for level in structure.levels):
        return None
    axes = [axis for axis, x in run.dispersion.estimates() if axis.low < x[0] < axis.high]
    sizes = [structure.levels[axis.depth].clusters.total(run.events).mean() for axis in axes]
    if not run.converged or min(sizes, default=np.inf) >= FEW_EVENTS:
        return None

    equations, slopes, responses = _equations(run, settings, axes), [], []
    for axis in axes:
        moved, variance = run.dispersion.settings(), settings[axis.depth]["variance"]
        step = _STEP * axis.rate(variance[0])
        moved[axis.depth]["variance"] = variance + step
        refit = _refit(run, moved, options, diverging)
        slopes.append((_equations(refit, moved, axes) - equations) / step)
        responses.append((refit.beta - run.beta) / step)
    information, response = -(np.array(slopes) + np.transpose(slopes)) / 2, np.column_stack(responses)
    if np.linalg.eigvalsh(information)[0] <= 0:  # too few clusters for the slopes to mean anything
        return None
    covariance = np.linalg.inv(information)
    errors = {(axis.depth, axis.name): float(np.sqrt(covariance[i, i])) for i, axis in enumerate(axes)}
    return SmallClusterErrors(errors, response @ covariance @ response.T)


def _equations(run: Picard, settings: list[LevelParameters], axes: list[SearchAxis]) -> np.ndarray:
    """REML's, at the run's totals. They are in the variances themselves, not in their coordinates."""
    totals, rates = run.totals(), [axis.rate(settings[axis.depth]["variance"][0]) for axis in axes]
    likelihood = Restricted(Algebra.at(run.structure, settings, totals.risk), totals)
    return reml_equations(likelihood, settings, axes).f[0] / rates


def _refit(run: Picard, settings: list[LevelParameters], options: FitOptions, diverging: np.ndarray | None) -> Picard:
    """With the variances held at `settings`."""
    structure = run.structure.holding({depth: float(each["variance"][0]) for depth, each in enumerate(settings)})
    refit = Picard(run.sweep, structure, options, run.beta, diverging=diverging, effects=run.effects)
    refit.directions = copy(run.directions)
    refit.step()
    while refit.changes[-1] > _REFIT_TO and not refit.finished:
        refit.step()
    refit.directions = run.directions  # so that both sets of equations allow for the baseline alike
    return refit
