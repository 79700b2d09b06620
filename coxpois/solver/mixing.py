"""Anderson mixing: extrapolate a fixed-point iteration from its recent steps."""

import numpy as np

# Strata that follow regions make many slow directions, and a column of history costs far less than a sweep.
_DEPTH = 20
_FARTHEST = 0.5  # from the plain step, in any coordinate
_SETBACK = 3.0  # a residual this many times the best in memory shows that the history misleads


class Mixer:
    def __init__(self, weights: np.ndarray) -> None:
        """The weights put the coordinates of a residual on one scale."""
        self.weights = weights
        self.forget()

    def forget(self) -> None:
        self.images = self.residuals = np.empty((0, len(self.weights)))

    def next(self, point: np.ndarray, image: np.ndarray) -> np.ndarray:
        """The point to try next, given where the plain iteration takes this one."""
        residual = (image - point) * self.weights
        sizes = np.linalg.norm(self.residuals, axis=1)
        if len(sizes) > 1 and np.linalg.norm(residual) > _SETBACK * sizes.min():
            self.forget()
        self.images = np.vstack([self.images[-_DEPTH:], image])
        self.residuals = np.vstack([self.residuals[-_DEPTH:], residual])
        if len(self.images) == 1:
            return image
        changes = np.diff(self.residuals, axis=0)
        lengths = np.maximum(np.linalg.norm(changes, axis=1), 1e-300)
        shares = np.linalg.lstsq(changes.T / lengths, residual, rcond=1e-8)[0] / lengths
        correction = shares @ np.diff(self.images, axis=0)
        return image - correction / max(1.0, np.abs(correction).max() / _FARTHEST)
