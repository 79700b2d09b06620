"""Anderson mixing: extrapolate a fixed-point iteration from its recent steps.

The plain iteration takes a `point` to its `update`, both of length n. Their weighted difference is the residual.
"""

from collections.abc import Mapping

import numpy as np

# Steps remembered. Strata that follow regions make many slow directions, and a step costs far less than a sweep.
_DEPTH = 20
_FARTHEST = 0.5  # how far extrapolation may go from the plain step, in any coordinate
_SETBACK = 3.0  # a residual this many times the best in memory shows that the history misleads


class Mixer:
    def __init__(self, weights: np.ndarray) -> None:
        """The weights put the coordinates of a residual on one scale."""
        self.weights = weights
        # For `damp`: the share of the plain step that is taken, and the last residual.
        self.share, self.stride = 1.0, np.zeros(len(weights))
        self.forget()

    def save(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(getattr(self, name)) for name in ("updates", "residuals", "share", "stride")}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self.updates, self.residuals, self.stride = state["updates"], state["residuals"], state["stride"]
        self.share = float(state["share"])

    def damp(self, point: np.ndarray, update: np.ndarray) -> np.ndarray:
        """A share of the plain step, for use far from the solution. The share halves whenever the step reverses."""
        self.forget()
        residual = (update - point) * self.weights
        reverses = residual @ self.stride < -0.5 * self.stride @ self.stride
        self.share = max(self.share / 2, 0.05) if reverses else min(1.5 * self.share, 1.0)
        self.stride = residual
        return point + self.share * (update - point)

    def forget(self) -> None:
        """Empty the history: the recent updates and residuals, each steps by n."""
        self.updates = self.residuals = np.empty((0, len(self.weights)))

    def next(self, point: np.ndarray, update: np.ndarray) -> np.ndarray:
        """The point to try next: the combination of recent updates whose residuals cancel best, by least squares."""
        residual = (update - point) * self.weights
        sizes = np.linalg.norm(self.residuals, axis=1)
        if len(sizes) > 1 and np.linalg.norm(residual) > _SETBACK * sizes.min():
            self.forget()
        self.updates = np.vstack([self.updates[-_DEPTH:], update])
        self.residuals = np.vstack([self.residuals[-_DEPTH:], residual])
        if len(self.updates) == 1:
            return update
        changes = np.diff(self.residuals, axis=0)
        lengths = np.maximum(np.linalg.norm(changes, axis=1), 1e-300)
        coefficients = np.linalg.lstsq(changes.T / lengths, residual, rcond=1e-8)[0] / lengths
        correction = coefficients @ np.diff(self.updates, axis=0)
        mixed = update - correction / max(1.0, np.abs(correction).max() / _FARTHEST)
        # A step straight back against the iteration heads for a point that the iteration is leaving.
        step = (mixed - point) * self.weights
        return update if step @ residual < -0.5 * np.linalg.norm(step) * np.linalg.norm(residual) else mixed
