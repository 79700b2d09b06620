"""Newton's method with step halving, for the companions' small problems, and what they say of how a fit ended."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from coxpois.messages import Warnings, count, listing


class Maximum(NamedTuple):
    point: np.ndarray  # (parameters,)
    step: np.ndarray  # (parameters,) the Newton step from there, which was not taken
    iterations: int
    converged: bool


def maximise(
    objective: Callable[[np.ndarray], float],
    newton_step: Callable[[np.ndarray], tuple[np.ndarray, bool]],
    point: np.ndarray,
    most_iterations: int = 100,
    rounding: float = 0.0,
) -> Maximum:
    """Climb from `point`, halving any step that lowers the objective by more than rounding could.

    `newton_step(point)` gives the step, and whether the search should stop at that point. `rounding` is the
    objective's error, where that is more than its size suggests.
    """
    value, iterations = objective(point), 0
    while True:
        step, converged = newton_step(point)
        if converged or iterations == most_iterations:
            return Maximum(point, step, iterations, bool(converged))
        for _ in range(40):
            trial = objective(point + step)
            if trial >= value - max(1e-12 * abs(value), rounding):
                break
            step = step / 2
        else:
            return Maximum(point, step, iterations, False)
        point, value, iterations = point + step, trial, iterations + 1


def limit_step(step: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`step` (p,), shortened so that it moves no linear predictor of `x` (n, p) by more than 3."""
    return step / max(1, np.abs(x @ step).max() / 3)


def convergence_text(converged: bool, iterations: int) -> str:
    return f"{'Converged' if converged else 'NOT converged'} in {count(iterations, 'iteration')}"


def warn_of_fit(warnings: Warnings, converged: bool, names: Sequence[str], diverging: np.ndarray) -> None:
    if not converged:
        warnings.add("The fit did not converge. Do not rely on these estimates; try a shorter --formula.")
    if infinite := [f"'{name}'" for name, moving in zip(names, diverging, strict=True) if moving]:
        warnings.add(
            f"The coefficient of {listing(infinite)} may be infinite, as when a level has no sampled case or no "
            "sampled control. Its standard error and interval mean nothing."
        )
