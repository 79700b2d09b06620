"""The exact information for the coefficients under random effects.

K = Khat - J' (W^-1 - A)^-1 J, with W = U^-1/2 V U^-1/2 and A = N' diag(1/d_h) N. A product with A is a sweep,
so all columns go through block conjugate gradients together, preconditioned with W. W may be singular:
W^-1 times the search directions is carried by its own recurrence.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from coxpois.random_effects.linalg.tree_solve import Algebra
from coxpois.random_effects.variance.totals import LeafTotals
from coxpois.runtime import tall
from coxpois.runtime.linalg import invert

# What is left of the correction, as a share of K. It is quadratic in the residual.
_TOLERANCE = 1e-12
MOST_STEPS = 200
_SPENT = 1e-24  # the squared length of a direction that is all rounding


class ExactInformation(NamedTuple):
    information: np.ndarray  # K, p by p
    response: np.ndarray  # b = (W^-1 - A)^-1 J, leaves by p: how far the log effects fall as each coefficient rises
    converged: bool


class ConjugateStep(NamedTuple):
    """One step of conjugate gradients. The solution is the sum of the steps' `change`."""

    gain: np.ndarray  # what the step adds to columns' (W^-1 - A)^-1 columns
    change: np.ndarray  # leaves by columns
    product: np.ndarray  # A times the change


def effect_covariance(columns: np.ndarray, effects: np.ndarray, algebra: Algebra) -> np.ndarray:
    """W columns, where W is the covariance of the log effects given the data, the baseline and the coefficients."""
    scale = 1 / np.sqrt(effects)
    return tall.scaled(scale, algebra.shrink(tall.scaled(scale, columns)))


def solve_leaves(
    columns: np.ndarray,
    effects: np.ndarray,
    algebra: Algebra,
    product: Callable[[np.ndarray], np.ndarray],
    enough: Callable[[np.ndarray], bool],
) -> Iterator[ConjugateStep]:
    """The steps towards (W^-1 - A)^-1 columns, a sweep each, until `enough` accepts residual' W residual."""
    residual = columns.copy()
    search = preimage = image = np.empty((len(effects), 0))  # the directions; W^-1 and W^-1 - A times them
    for _ in range(MOST_STEPS):
        smoothed = effect_covariance(residual, effects, algebra)
        if enough(tall.cross(residual, smoothed)):
            return
        overlap = tall.cross(image, smoothed)
        search, preimage = smoothed - tall.times(search, overlap), residual - tall.times(preimage, overlap)
        # Directions that have run out are dropped before the sweep, which also keeps the rest well apart.
        # One that is merely short must stay: were it to leave and return, the steps would no longer be conjugate.
        gram = tall.cross(search, preimage)
        unit = (gram.diagonal() > _SPENT) / np.sqrt(np.maximum(gram.diagonal(), _SPENT))
        keep = unit[:, None] * orthonormaliser(gram * np.outer(unit, unit))
        if not keep.size:
            return
        search, preimage = tall.times(search, keep), tall.times(preimage, keep)
        image = preimage - product(search)
        keep = orthonormaliser(tall.cross(search, image))
        search, preimage, image = (tall.times(each, keep) for each in (search, preimage, image))
        lengths = tall.cross(search, residual)
        fall = tall.times(image, lengths)
        residual -= fall
        yield ConjugateStep(lengths.T @ lengths, tall.times(search, lengths), tall.times(preimage, lengths) - fall)


def exact_information(
    information: np.ndarray,
    slopes: np.ndarray,
    effects: np.ndarray,
    algebra: Algebra,
    product: Callable[[np.ndarray], np.ndarray],
) -> ExactInformation:
    """From Khat (p by p), J (leaves by p) and U, where `product` multiplies by A."""
    scale = 1 / np.sqrt(np.maximum(information.diagonal(), 1e-200))
    exact, p = information * np.outer(scale, scale), len(scale)
    # E is solved for too. It points at the slowest direction, in which the baseline takes up a rise in all the effects.
    fitted = algebra.risk * effects
    columns = np.column_stack([slopes * scale, fitted / np.sqrt(fitted.sum())])
    response, steps = np.zeros(slopes.shape), 0

    def enough(left: np.ndarray) -> bool:
        return bool(np.vdot(invert(exact), left[:p, :p]) <= _TOLERANCE)

    for step in solve_leaves(columns, effects, algebra, product, enough):
        exact -= step.gain[:p, :p]
        response, steps = response + step.change[:, :p], steps + 1
    return ExactInformation(exact / np.outer(scale, scale), response / scale, steps < MOST_STEPS)


def profile_information(
    totals: LeafTotals, algebra: Algebra, product: Callable[[np.ndarray], np.ndarray], held: float, response: np.ndarray
) -> float:
    """A dispersion parameter's information once the baseline and the coefficients may move with it.

    `held` is its information at given leaf totals, and `response` the slopes s of the log effects in it. It then
    acts as one more coefficient, whose column of J is -As.
    """
    taken, cross = product(response[:, None]), totals.slopes.T @ response[:, None]
    information = np.block([[totals.information, cross], [cross.T, held - response[None] @ taken]])
    joint = exact_information(
        information, np.hstack([totals.slopes, -taken]), totals.effects, algebra, product
    ).information
    return float(1 / invert(joint)[-1, -1])


def orthonormaliser(gram: np.ndarray, least: float = _SPENT) -> np.ndarray:
    """B with B' gram B = I, less the directions that are lost in rounding."""
    sizes, directions = np.linalg.eigh((gram + gram.T) / 2)
    keep = sizes > max(1e-10 * sizes.max(initial=0), least)
    return directions[:, keep] / np.sqrt(sizes[keep])
