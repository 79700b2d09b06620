"""REML: the restricted likelihood of the dispersion parameters at given leaf totals, and its derivatives.

A leaf has m events, where Q are expected at an effect of 1. The excess ratios z = (m - Q)/Q have covariance 1/Q + D,
whose inverse is H, and g = Hz. With T the fixed effects' design and F their information, R = H - H T F^-1 T'H.
A parameter in which the derivative (or slope) of D is dD is estimated by
g' dD g = w trace(R dD), where w is its level's `trace_weight`. With w = 1 these equations give the likelihood's
maximum. `estimate.Dispersion` solves them.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from coxpois.random_effects.covariance.level import LevelParameters, Structure
from coxpois.random_effects.linalg.tree_solve import Algebra
from coxpois.random_effects.variance.root_finding import Evaluation
from coxpois.random_effects.variance.totals import LeafTotals
from coxpois.random_effects.variance.transforms import SearchAxis
from coxpois.runtime import tall
from coxpois.runtime.threads import in_shares

Slope = tuple[int, Any]  # a level's depth, and a change in its covariance, from `Level.covariance_slope`


class Restricted:
    """The restricted likelihood at one covariance D, up to a constant, and its slopes.

    A slope dD is a level's depth and the change in that level's covariance.
    """

    def __init__(self, algebra: Algebra, totals: LeafTotals) -> None:
        self.algebra, self.totals, self.solved = algebra, totals, algebra.solve(totals.columns)
        self.probes, self.first = totals.probes, totals.responses  # the fixed effects' columns begin at `first`
        self.coefficients = slice(1, 1 + len(totals.score))
        first, products = self.first, tall.cross(totals.columns, algebra.at_leaves(self.solved))
        self.whiten, log_determinant = _whiten(totals.unshrunk - products[first:, first:])  # F^-1 = whiten whiten'
        self.shifts = self.whiten.T @ (totals.unshrunk_scores - products[first:, :first])
        # A constant less z'Rz, for each two responses.
        explained = products[:first, :first] + self.shifts.T @ self.shifts
        remainder = explained[1:, 1:].trace(self.probes) / max(self.probes, 1)
        self.value = (explained[0, 0] + remainder - algebra.log_determinant - log_determinant) / 2
        self._levels: dict[int, _LevelTerms] = {}

    def _level(self, depth: int) -> "_LevelTerms":
        if depth not in self._levels:
            sums = self.solved.sums[depth]
            taken, residuals = np.empty((len(sums), len(self.whiten))), np.empty((len(sums), self.first))

            def fill(rows: slice) -> None:
                np.matmul(sums[rows, self.first :], self.whiten, out=taken[rows])
                np.subtract(sums[rows, : self.first], taken[rows] @ self.shifts, out=residuals[rows])

            in_shares(fill, len(sums), tall.product_cost(sums.shape[1], len(self.whiten)))
            probes, images = np.hsplit(residuals[:, 1:], [self.probes])
            self._levels[depth] = _LevelTerms(residuals[:, :1], probes, images, taken)
        return self._levels[depth]

    def trace(self, depth: int, slope: Any) -> float:
        """trace(R dD): what g' dD g is expected to be."""
        terms, inner = self._level(depth), self.algebra.factors[depth].inner
        trace = self.algebra.trace(depth, slope) - inner(slope, terms.taken, terms.taken)
        return trace - inner(slope, terms.probes, terms.images) / self.probes if self.probes else trace

    def quadratic(self, depth: int, slope: Any) -> float:
        """g' dD g. Less the trace, it is twice the derivative of the likelihood along dD."""
        residual = self._level(depth).residual
        return self.algebra.factors[depth].inner(slope, residual, residual)

    def trace_weight(self, depth: int) -> float:
        """The mean of a level's predicted effects, weighted by the diagonal of Z'RZ; 1 if it has no independent part.

        The likelihood takes Q as given, but a high effect cuts its own cluster's time at risk short, which hides
        half the variance among pairs. The cure is that an effect's prediction variance is in proportion to the
        effect, as it is exactly for gamma effects. A level's parameters all take the one weight, or it would move
        variance between a nugget and a field of short range, which the data hardly tell apart.
        """
        if (part := self.algebra.structure.independent_part(depth)) is None:
            return 1.0
        effects, diagonal = self._effects(part), self._diagonal(part)
        total = diagonal.sum()
        return float(effects @ diagonal / total) if total > 0 else 1.0

    def _effects(self, depth: int) -> np.ndarray:
        """A level's predicted effects, once the fixed effects have moved to their best."""
        excess = self.solved.effects[depth]
        return np.maximum(1 + excess[:, 0] - excess[:, self.first :] @ (self.whiten @ self.shifts[:, 0]), 0)

    def _diagonal(self, depth: int) -> np.ndarray:
        """The diagonal of Z'RZ."""
        terms, diagonal = self._level(depth), self.algebra.diagonal(depth)
        baseline = np.einsum("ij,ij->i", terms.probes, terms.images) / max(self.probes, 1)
        fixed_effects = np.einsum("ij,ij->i", terms.taken, terms.taken) + baseline
        return diagonal - fixed_effects[: len(diagonal)]

    def freedom(self, depth: int) -> float:
        """At D = 0, a level's residual degrees of freedom: its clusters less the fixed effects that they inform."""
        risk = self.algebra.structure.levels[depth].clusters.total(self.totals.risk)
        taken, informative = self._level(depth).taken[: len(risk)], risk > 1e-30
        return float((1 - (taken[informative] ** 2).sum(axis=1) / risk[informative]).sum())

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """R vectors, leaves by k."""
        risk = self.totals.risk[:, None]
        weighted = risk * (vectors - self.algebra.shrink(risk * vectors))
        return weighted - self._weighted_design @ (self.whiten @ (self.whiten.T @ (self.totals.design.T @ weighted)))

    @cached_property
    def _weighted_design(self) -> np.ndarray:
        """HT."""
        return self.totals.risk[:, None] * (self.totals.design - self.algebra.at_leaves(self.solved)[:, self.first :])

    def slope_times(self, depth: int, slope: Any, vectors: np.ndarray | None = None) -> np.ndarray:
        """dD vectors, leaves by k. By default the one vector is g."""
        members = self.algebra.structure.membership(depth)
        sums = self._level(depth).residual[: members.shape[0]] if vectors is None else members @ vectors
        return members.T @ self.algebra.factors[depth].slope_times(slope, sums)

    def variances(self, basis: np.ndarray) -> np.ndarray:
        """The diagonal of F^-1 for the coefficients, which are `basis` times those of the totals."""
        return ((basis @ self.whiten[self.coefficients]) ** 2).sum(axis=1)

    def variance_slopes(self, basis: np.ndarray, depth: int, slope: Any) -> np.ndarray:
        """The slopes of `variances` along dD."""
        response = self._level(depth).taken @ (basis @ self.whiten[self.coefficients]).T
        return (response * self.algebra.factors[depth].form(slope, response)).sum(axis=0)

    def level_slope(self, depth: int, slope: Any) -> float:
        """The slope along dD of the log of the common intercept's variance."""
        response = self._level(depth).taken @ self.whiten[:1].T
        return self.algebra.factors[depth].inner(slope, response, response) / float(self.whiten[0] @ self.whiten[0])


def _whiten(information: np.ndarray) -> tuple[np.ndarray, float]:
    """B with B B' = F^-1, and log|F|. Where F is nearly singular, its least eigenvalues are held up."""
    factor, failed = lapack.dpotrf(information)
    if not failed:
        root = lapack.dtrtri(factor)[0]
        if information.trace() * np.vdot(root, root) < 1e12:  # a bound on the ratio of the extreme eigenvalues
            return root, 2 * float(np.log(factor.diagonal()).sum())
    sizes, directions = np.linalg.eigh(information)
    sizes = np.maximum(sizes, 1e-15 * sizes[-1])
    return directions / np.sqrt(sizes), float(np.log(sizes).sum())


class _LevelTerms(NamedTuple):
    """Sums by one level's clusters. Z maps the leaves to those."""

    residual: np.ndarray  # Z'g, once the fixed effects have moved to their best
    probes: np.ndarray  # the same of the baseline's probes, and of their images
    images: np.ndarray
    taken: np.ndarray  # Y, clusters by fixed effects, with Z'RZ = Z'HZ - YY'


def slopes_along(structure: Structure, settings: Sequence[LevelParameters], axes: Sequence[SearchAxis]) -> list[Slope]:
    """The derivative of the covariance in each axis's parameter."""
    return [(a.depth, structure.levels[a.depth].covariance_slope(settings[a.depth], a.name)) for a in axes]


def _rates(settings: Sequence[LevelParameters], axes: Sequence[SearchAxis]) -> np.ndarray:
    return np.array([axis.rate(settings[axis.depth][axis.name][0]) for axis in axes])


def reml_equations(
    likelihood: Restricted, settings: Sequence[LevelParameters], axes: Sequence[SearchAxis], weighted: bool = True
) -> Evaluation:
    """The equations in the axes' coordinates, as one row. Unless `weighted`, they are the likelihood's gradient."""
    slopes, rates = slopes_along(likelihood.algebra.structure, settings, axes), _rates(settings, axes)
    quadratics = np.array([[likelihood.quadratic(*slope) for slope in slopes]]) * rates / 2
    traces = np.array([[likelihood.trace(*slope) for slope in slopes]]) * rates / 2
    weights = {depth: likelihood.trace_weight(depth) if weighted else 1.0 for depth in {a.depth for a in axes}}
    correction = traces * [1 - weights[axis.depth] for axis in axes]
    return Evaluation(quadratics - traces + correction, likelihood.value, correction)


def average_information(
    likelihood: Restricted, settings: Sequence[LevelParameters], axes: Sequence[SearchAxis]
) -> np.ndarray:
    """g' dD_i R dD_j g / 2 in the axes' coordinates: about the likelihood's curvature, at the cost of one solve."""
    slopes = slopes_along(likelihood.algebra.structure, settings, axes)
    moved = np.column_stack([likelihood.slope_times(*slope) for slope in slopes]) * _rates(settings, axes)
    return moved.T @ likelihood.project(moved) / 2
