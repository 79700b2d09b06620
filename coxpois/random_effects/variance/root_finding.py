"""Follow dx/dt = f(x) inside a box to where it comes to rest, by damped Newton steps.

Unlike a general root finder this never settles where the flow leads away: at a minimum of a likelihood,
or at a fixed point that the published update would leave. Arrays are groups by unknowns, and the groups
are solved side by side. Coordinates must be such that a step of 1 is large but not wild.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coxpois.random_effects.linalg.matrix_storage import NotDefinite


class Evaluation(NamedTuple):
    """f at one point. Where it comes from a likelihood, it is the gradient of `value` plus `correction`."""

    f: np.ndarray
    value: float = 0.0
    correction: np.ndarray | float = 0.0

    def gain(self, before: "Evaluation", step: np.ndarray) -> float:
        """The integral of f along the step from `before`. The correction's part is by the trapezoid rule."""
        return self.value - before.value + float(np.sum((self.correction + before.correction) * step)) / 2


Equations = Callable[[np.ndarray], Evaluation]

_LONGEST_STEP = 2.0
_DIFFERENCE = 1e-4  # the step of the finite differences that give a Jacobian
MOST_STEPS = 150
_NEAR, _MOST_GUESSES = 0.02, 12  # a guessed Jacobian serves until a step is so short, or for so many steps


@dataclass(frozen=True)
class Root:
    x: np.ndarray
    jacobian: np.ndarray | None  # worth handing to the next call on nearby equations
    value: float
    converged: bool


def find_root(
    equations: Equations,
    x: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    tolerance: float,
    jacobian: np.ndarray | None = None,
    guess: Callable[[np.ndarray], np.ndarray] | None = None,
    rounding: float = 1e-9,
    most_steps: int = MOST_STEPS,
) -> Root:
    """`guess` gives a cheap Jacobian, which serves while steps are long. Differences take over if short ones stall.

    Steps below `rounding` that stop shrinking are taken for rounding error.
    """
    here = equations(x)
    radius, last, last_size = np.full(x.shape, _LONGEST_STEP), np.zeros(x.shape), np.inf
    for taken in range(most_steps):
        f, value = here.f, here.value
        moving = ((f > 0) & (x < high)) | ((f < 0) & (x > low))
        if not moving.any():
            return Root(x, jacobian, value, True)
        step = None if jacobian is None else _step(f, jacobian, moving, radius, x <= low, x >= high)
        if guess and step is not None and np.vdot(step, f) <= 0:  # its updates have left it leading downhill
            step = None
        if step is None or np.abs(step).max() > max(tolerance, rounding, 0.5 * last_size):
            far = step is None or last_size > _NEAR
            jacobian = guess(x) if guess and far and taken < _MOST_GUESSES else _differences(equations, x, f, high)
            step = _step(f, jacobian, moving, radius, x <= low, x >= high)
        assert jacobian is not None
        size = np.abs(step).max()
        if size <= tolerance or 0.5 * last_size < size < rounding:
            return Root(np.clip(x + step, low, high), jacobian, value, True)
        if (found := _line_search(equations, x, _inside(x, step, low, high), here)) is None:
            return Root(x, None, value, size < 1e-6)
        step, rise = found[0] - x, found[1].f - f
        x, here = found
        if len(x) == 1 and np.abs(step).max() > 1e-7:  # Broyden's update
            jacobian = jacobian + np.outer(rise[0] - jacobian[0] @ step[0], step[0]) / (step[0] @ step[0])
        # A coordinate that swings to and fro, as across the kinks of the linear kernel, is reined in.
        swings = (step * last < 0) & (np.abs(step) > 0.5 * np.abs(last))
        radius = np.where(swings, np.minimum(radius, np.abs(step)) / 2, np.minimum(1.2 * radius, _LONGEST_STEP))
        last, last_size = step, size
    return Root(x, None, here.value, False)


def _differences(equations: Equations, x: np.ndarray, f: np.ndarray, high: np.ndarray) -> np.ndarray:
    jacobian = np.empty((*x.shape, x.shape[1]))
    for j in range(x.shape[1]):
        step = np.where(x[:, j] + _DIFFERENCE > high[:, j], -_DIFFERENCE, _DIFFERENCE)
        moved = x.copy()
        moved[:, j] += step
        jacobian[:, :, j] = (equations(moved).f - f) / step[:, None]
    return jacobian


def _step(
    f: np.ndarray, jacobian: np.ndarray, moving: np.ndarray, radius: np.ndarray, at_low: np.ndarray, at_high: np.ndarray
) -> np.ndarray:
    """An implicit Euler step, which becomes Newton's as f vanishes."""
    identity = np.eye(f.shape[1])
    while True:
        matrix = np.where(moving[:, :, None] & moving[:, None, :], -jacobian, identity)
        lowest = matrix[:, 0, 0] if len(identity) == 1 else np.linalg.eigvals(matrix).real.min(axis=1)
        damping = np.abs(f) / radius + 1.5 * np.maximum(-lowest, 0)[:, None]
        step = np.linalg.solve(matrix + damping[:, :, None] * identity, (f * moving)[:, :, None])[:, :, 0]
        blocked = moving & ((at_low & (step < 0)) | (at_high & (step > 0)))
        if not blocked.any():
            return step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
        moving = moving & ~blocked


def _inside(x: np.ndarray, step: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Where the step leads, cut short at the first bound that it meets."""
    bound = np.where(step > 0, high, low)
    room = np.divide(bound - x, step, out=np.full(x.shape, np.inf), where=np.abs(step) > 1e-200)
    share = np.minimum(room.min(axis=1, keepdims=True), 1)
    return np.where(room <= share, bound, np.clip(x + share * step, low, high))


def _line_search(
    equations: Equations, x: np.ndarray, target: np.ndarray, here: Evaluation
) -> tuple[np.ndarray, Evaluation] | None:
    for _ in range(20):
        try:
            reached = equations(target)
            if reached.gain(here, target - x) >= -1e-8 * (1 + abs(here.value)):
                return target, reached
        except NotDefinite:
            pass
        target = (x + target) / 2
    return None
