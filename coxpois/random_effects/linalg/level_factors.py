"""One level's part of I + QD, given its parents' effects: solves with I + qC, and traces for REML.

q is each cluster's precision from below, and C the level's covariance. C comes as entries, or as a sparse precision.
A solve returns *sums*: an array whose first rows, one for each cluster, are g = (I + qC)^-1 columns. Any further rows
are the factor's own. Sums are linear in the columns, so callers may combine them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coxpois.random_effects.linalg.matrix_storage import MatrixStorage
from coxpois.random_effects.linalg.sparse_cholesky import Sparse, SparseInverse

# Stands for the precision of a cluster with no time at risk. It cancels wherever it divides.
_LEAST_PRECISION = 1e-60


class LevelFactor:
    """For C and its slopes as flat arrays of entries. Works through M = I + sqrt(q) C sqrt(q)."""

    copies = 1  # rows of the sums for each cluster

    def __init__(self, layout: MatrixStorage, covariance: np.ndarray, precision: np.ndarray) -> None:
        self.layout, self.covariance = layout, covariance
        self.root = np.sqrt(np.maximum(precision, _LEAST_PRECISION))  # sqrt(q), by cluster
        matrix = layout.outer(self.root, self.root)
        matrix *= covariance
        matrix[layout.diagonal] += 1
        self.inverse = layout.invert(matrix)
        self.log_determinant = self.inverse.log_determinant

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """The sums, for clusters by k."""
        return self.inverse.apply(columns, self.root)

    def increments(self, sums: np.ndarray) -> np.ndarray:
        """Cg."""
        return self.layout.multiply(self.covariance, sums)

    def conditional_variance(self) -> np.ndarray:
        """The diagonal of (I + Cq)^-1 C: each cluster's prediction variance if its parent's effect were known."""
        return self.layout.times(self.inverse.entries * self.covariance, self.root) / self.root

    @cached_property
    def marginal_precision(self) -> np.ndarray:
        """The entries of (I + qC)^-1 q."""
        return self.layout.outer(self.root, self.root) * self.inverse.entries

    def marginal_diagonal(self) -> np.ndarray:
        """The diagonal of (I + qC)^-1 q."""
        return self.marginal_precision[self.layout.diagonal]

    def trace(self, slope: np.ndarray) -> float:
        """trace((I + qC)^-1 q dC)."""
        return float(self.marginal_precision @ slope)

    def form(self, slope: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """An array whose product with other sums is their g' dC g."""
        return self.layout.multiply(slope, sums)

    def inner(self, slope: np.ndarray, left: np.ndarray, right: np.ndarray) -> float:
        """g' dC g between two arrays of sums, added over their columns."""
        return self.layout.inner(slope, left, right)

    def slope_times(self, slope: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """dC columns, for clusters by k."""
        return self.layout.multiply(slope, columns)


class Precision:
    """A sparse P, the inverse of a level's shape. It is factored only if need be."""

    def __init__(self, layout: Sparse, entries: np.ndarray, log_determinant: float | None = None) -> None:
        self.layout, self.entries = layout, entries
        self.log_determinant = self.inverse.log_determinant if log_determinant is None else log_determinant

    @cached_property
    def inverse(self) -> SparseInverse:
        return self.layout.invert(self.entries)


@dataclass(frozen=True)
class PrecisionCovariance:
    """C = nugget I + variance w P^-1 w, with w a diagonal."""

    precision: Precision
    variance: float
    nugget: np.ndarray  # by cluster
    scale: np.ndarray  # w, by cluster


@dataclass(frozen=True)
class PrecisionSlope:
    """A change in such a C: in its nugget, in its variance, or in P."""

    nugget: float = 0.0
    variance: float = 0.0
    entries: np.ndarray | None = None  # dP
    log_determinant: float = 0.0  # the change in log|P|


class PrecisionFactor:
    """Works through the sparse M = P + variance w^2 s q, where s = 1 / (1 + nugget q) takes the nugget out first.

    Below g, the sums carry y = P^-1 w g, which the solve with M yields. So Cg and g' dC g need no solve with P.
    """

    copies = 2

    def __init__(self, covariance: PrecisionCovariance, precision: np.ndarray) -> None:
        self.covariance, self.layout, self.clusters = covariance, covariance.precision.layout, len(precision)
        self.share = 1 / (1 + covariance.nugget * precision)  # s
        self.seen = self.share * precision  # the precision that the correlated part sees
        matrix = covariance.precision.entries.copy()
        matrix[self.layout.diagonal] += covariance.variance * covariance.scale**2 * self.seen
        self.inverse = self.layout.invert(matrix)
        self.log_determinant = self.inverse.log_determinant - covariance.precision.log_determinant
        self.log_determinant -= float(np.log(self.share).sum())

    def solve(self, columns: np.ndarray) -> np.ndarray:
        scale, sums = self.covariance.scale, np.empty((2 * self.clusters, columns.shape[1]))
        g, y = np.split(sums, 2)
        y[:] = self.inverse.solve((scale * self.share)[:, None] * columns)
        np.multiply(self.share[:, None], columns, out=g)
        g -= (self.covariance.variance * scale * self.seen)[:, None] * y
        return sums

    def increments(self, sums: np.ndarray) -> np.ndarray:
        g, y = np.split(sums, 2)
        return self.covariance.nugget[:, None] * g + (self.covariance.variance * self.covariance.scale)[:, None] * y

    @cached_property
    def _field_variance(self) -> np.ndarray:
        """The diagonal of w M^-1 w."""
        return self.covariance.scale**2 * self.inverse.entries[self.layout.diagonal]

    def conditional_variance(self) -> np.ndarray:
        return self.share * (self.covariance.nugget + self.share * self.covariance.variance * self._field_variance)

    def marginal_diagonal(self) -> np.ndarray:
        return self.seen - self.covariance.variance * self.seen**2 * self._field_variance

    def trace(self, slope: PrecisionSlope) -> float:
        """It is the change in log|I + qC|."""
        if slope.entries is not None:
            return float(self.inverse.entries @ slope.entries) - slope.log_determinant
        of_nugget = self.marginal_diagonal().sum()
        return float(slope.nugget * of_nugget + slope.variance * self.seen @ self._field_variance)

    def form(self, slope: PrecisionSlope, sums: np.ndarray) -> np.ndarray:
        g, y = np.split(sums, 2)
        if slope.entries is not None:
            return np.vstack([np.zeros(g.shape), -self.covariance.variance * self.layout.multiply(slope.entries, y)])
        return np.vstack([slope.nugget * g, (slope.variance * self.covariance.scale)[:, None] * g])

    def inner(self, slope: PrecisionSlope, left: np.ndarray, right: np.ndarray) -> float:
        return float(np.vdot(left, self.form(slope, right)))

    def slope_times(self, slope: PrecisionSlope, columns: np.ndarray) -> np.ndarray:
        if slope.nugget:
            return slope.nugget * columns
        scale, solve = self.covariance.scale[:, None], self.covariance.precision.inverse.solve
        y = solve(scale * columns)
        if slope.entries is None:
            return slope.variance * scale * y
        return -self.covariance.variance * scale * solve(self.layout.multiply(slope.entries, y))
