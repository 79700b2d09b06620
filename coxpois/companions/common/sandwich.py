"""The sandwich variance of estimating equations that are sums over independent groups.

A fit leans towards each group by that group's leverage, so the plain sandwich runs low when groups are few or unequal.
The corrected one undoes that and gives each coefficient its degrees of freedom, after Bell and McCaffrey (CR2).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from coxpois.messages import Warnings, listing

# A group with less leverage than this, summed over all directions, is left as it is: its score would grow by under
# 0.05%. That bounds the work when every person is a group.
NEGLIGIBLE = 1e-3
ROUNDING = 1e-8


def summing_matrix(codes: np.ndarray, count: int) -> sparse.csr_array:
    """The (count, rows) matrix whose product with an array sums its rows by their code."""
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), shape=(count, len(codes)))


@dataclass(frozen=True)
class Equations:
    """At the estimate. A group's information, minus its score's slope, is the sum of left right' over its rows."""

    scores: np.ndarray  # (groups, coefficients)
    left: np.ndarray  # (rows, coefficients)
    right: np.ndarray  # (rows, coefficients)
    group: np.ndarray  # (rows,)

    @property
    def information(self) -> np.ndarray:
        return self.left.T @ self.right


class Sandwich(NamedTuple):
    covariance: np.ndarray  # NaN for a coefficient whose error the groups cannot show
    df: np.ndarray  # (coefficients,) of Student's t; NaN for the normal

    def recorded(self) -> list[list[float | None]]:
        """The covariance for fit.json, which has no NaN."""
        return [[None if np.isnan(value) else value for value in row] for row in self.covariance.tolist()]


def sandwich(
    equations: Equations, unscale: np.ndarray, kind: str, names: Sequence[str], warnings: Warnings
) -> Sandwich:
    """The sandwich that --sandwich names, for the coefficients `unscale` @ estimate."""
    corrected = corrected_sandwich(equations, unscale)
    if unseen := [f"'{name}'" for name, df in zip(names, corrected.df, strict=True) if np.isnan(df)]:
        warnings.add(
            f"One group decides the coefficient of {listing(unseen)}, so the groups cannot show its error and it has "
            "no valid interval. Merge levels, or shorten --formula."
        )
    return corrected if kind == "corrected" else plain_sandwich(equations, unscale)


def plain_sandwich(equations: Equations, unscale: np.ndarray) -> Sandwich:
    influence = unscale @ np.linalg.solve(equations.information, equations.scores.T)
    return Sandwich(influence @ influence.T, np.full(len(unscale), np.nan))


def corrected_sandwich(equations: Equations, unscale: np.ndarray) -> Sandwich:
    """Worked on the scale where the information is the identity, so that a group's own is its leverage matrix H.

    Each score is multiplied by (I - H)^-1/2. The degrees of freedom are Satterthwaite's, (trace C)^2 / trace C^2, where
    C is the covariance that the groups' corrected influences on a coefficient have under the model. C is never formed.
    """
    information = equations.information
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    whiten = vectors / np.sqrt(np.abs(values))
    left, right, scores = equations.left @ whiten, equations.right @ whiten, equations.scores @ whiten
    contrasts = np.linalg.solve(left.T @ right, np.eye(len(whiten))).T @ (unscale @ whiten).T  # one in each column
    by_group = summing_matrix(equations.group, len(scores))
    own = by_group @ ((left @ contrasts) * (right @ contrasts))  # (groups, coefficients): the diagonal of C
    squares = np.sum(own**2, axis=0)
    # C between two groups is -v_g'v_k, so its squares add up to those of the sum of v v', less the terms with g = k.
    outer = np.zeros((len(unscale), *information.shape))
    unseen = np.zeros(len(unscale))
    for group in np.flatnonzero(by_group @ np.abs(np.einsum("ij,ij->i", left, right)) > NEGLIGIBLE):
        rows = by_group.indices[by_group.indptr[group] : by_group.indptr[group + 1]]
        hat = left[rows].T @ right[rows]
        leverage, axes = np.linalg.eigh((hat + hat.T) / 2)
        seen = leverage < 1 - ROUNDING  # along the other axes the fit follows this group wholly
        stretch = seen / np.sqrt(np.where(seen, 1 - leverage, 1))
        scores[group] = axes @ (stretch * (scores[group] @ axes))
        along = contrasts.T @ axes
        unseen += along**2 @ ~seen
        v = (along * leverage * stretch) @ axes.T
        outer += v[:, :, None] * v[:, None, :]
        squares -= np.sum(v**2, axis=1) ** 2
    df = own.sum(axis=0) ** 2 / (squares + np.sum(outer**2, axis=(1, 2)))
    supported = unseen <= ROUNDING * np.sum(contrasts**2, axis=0)
    influence = np.where(supported, scores @ contrasts, np.nan)
    return Sandwich(influence.T @ influence, np.where(supported, np.clip(df, 1, len(scores) - 1), np.nan))
