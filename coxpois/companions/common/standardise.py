"""The design of a logistic companion: its estimable columns, put on one scale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from coxpois.companions.common.ratios import column_increments
from coxpois.runtime.linalg import independent_columns


@dataclass(frozen=True)
class ScaledDesign:
    """The columns that can be estimated, each measured from its mean in a stratum, in standard deviations."""

    names: list[str]
    x: np.ndarray  # (rows, columns)
    means: np.ndarray  # (strata, columns)
    scales: np.ndarray  # (columns,) standard deviations within strata
    per: np.ndarray  # the increment that each ratio is given for
    aliased: list[str]


def standardise(
    names: Sequence[str], x: np.ndarray, weights: np.ndarray, stratum: np.ndarray, per: Mapping[str, float | str]
) -> ScaledDesign:
    """Centre `x` (rows, columns) within strata and scale it, leaving out aliased columns.

    `weights` and `stratum` are (rows,), and every stratum must have some weight.
    """
    totals = np.bincount(stratum, weights)
    means = np.array([np.bincount(stratum, weights * column) / totals for column in x.T]).reshape(-1, len(totals)).T
    centred = x - means[stratum]
    gram = (centred.T * weights) @ centred
    squares = np.diag(gram)
    # The added part covers what rounding leaves of a column that is constant within strata.
    kept = independent_columns(gram, squares + 1e-12 * (weights @ x**2), tolerance=1e-10)
    scales = np.sqrt(squares[kept] / totals.sum())
    listed = np.array(names, dtype=object)
    sizes = column_increments(per, names, x, weights=weights)[kept]
    return ScaledDesign(
        list(listed[kept]), centred[:, kept] / scales, means[:, kept], scales, sizes, list(listed[~kept])
    )
