"""The heart of the random-effects iteration: a Newton step on the fixed effects, and the effects that go with it.

All of it is algebra on leaf totals. The notation is that of random_effects/variance/reml.py.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lstsq

from coxpois.random_effects.covariance.level import LevelParameters, Structure
from coxpois.random_effects.linalg.tree_solve import Algebra
from coxpois.random_effects.variance.totals import LeafTotals
from coxpois.runtime import tall

_LONGEST_STEP = 1.5  # in any leaf's log hazard, and in the spread of x'beta
_LINEAR_BELOW = 1e-2  # the effects' response to a smaller shift in the log hazards is linear enough to spare a factor


class JointStep(NamedTuple):
    coefficients: np.ndarray  # their change
    length: float  # of that change, before it was shortened
    effects: np.ndarray  # U after the step
    log_floor_rescale: float  # see `Picard`


def joint_step(
    structure: Structure, settings: Sequence[LevelParameters], totals: LeafTotals, effects: np.ndarray
) -> JointStep:
    """Step from the `effects` at which the totals were summed, and predict them from the totals as it leaves them."""
    risk, floor = totals.risk, structure.floor
    weighted = tall.scaled(totals.fitted, totals.design)
    shrunk = Algebra.at(structure, settings, risk).shrink(np.column_stack([totals.events - risk, weighted]))
    excess, response = shrunk[:, 0], shrunk[:, 1:]  # U - 1 as predicted now, and its fall as each fixed effect rises
    step = _newton_step(totals, weighted, effects, 1 + excess, response, floor)

    coefficients, shift = step[1 : 1 + len(totals.score)], totals.design @ step
    length, largest_shift = float(np.linalg.norm(coefficients)), np.abs(shift).max()
    share = 1 / max(1.0, length / _LONGEST_STEP, largest_shift / _LONGEST_STEP)
    risk = risk * np.exp(share * shift)
    if largest_shift < _LINEAR_BELOW:
        excess = excess - response @ step
    else:
        excess = Algebra.at(structure, settings, risk).shrink((totals.events - risk)[:, None])[:, 0]

    effects = np.maximum(1 + excess, floor)
    added_by_floor = risk @ (effects - (1 + excess)) / (risk @ effects)  # a share of the expected events
    return JointStep(share * coefficients, length, effects, -np.log1p(-min(added_by_floor, 0.5)))


def _newton_step(
    totals: LeafTotals,
    weighted: np.ndarray,
    effects: np.ndarray,
    predicted: np.ndarray,
    response: np.ndarray,
    floor: float,
) -> np.ndarray:
    """For the intercept, the coefficients and the baseline's directions, allowing for the effects' response."""
    risk, design = totals.risk, totals.design
    information = tall.cross(design, weighted - tall.scaled(risk, response)) + totals.within
    # An effect held at the floor cannot respond to the step. To count on it would overshoot a region's level.
    held = predicted < floor
    information[1:] += design[held, 1:].T @ (risk[held, None] * response[held])
    score = design.T @ (risk * (effects - np.maximum(predicted, floor))) + totals.fixed_score
    score[0] = (totals.fitted - risk * predicted).sum()
    return lstsq(information, score, cond=1e-14, check_finite=False, lapack_driver="gelsy")[0]
