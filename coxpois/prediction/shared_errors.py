"""Errors that the baseline's steps share: through the coefficients alone, or through robust groups too."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from coxpois.inference.effect_errors import satterthwaite
from coxpois.inference.periods import matrix_of
from coxpois.inference.record import Tables
from coxpois.inference.wald import combination_df


class Shares(NamedTuple):
    """How much of each of m cumulative hazards accrues in each of the baseline's periods, and in each cluster."""

    periods: sparse.csr_array
    clusters: sparse.csr_array


class Errors(NamedTuple):
    se: np.ndarray
    df: np.ndarray


class Coefficients(NamedTuple):
    vcov: np.ndarray
    df: np.ndarray  # NaN for the normal

    def part(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g'Vg for each row g, and its degrees of freedom."""
        variance = np.maximum(np.einsum("ij,ij->i", slopes @ self.vcov, slopes), 0.0)
        if not np.isfinite(self.df).any():
            return variance, np.full(len(slopes), np.inf)
        return variance, np.nan_to_num(combination_df(slopes, self.vcov, self.df), nan=np.inf, posinf=np.inf)


class CoefficientErrors:
    """As R's `survfit` has it."""

    first_rows, cluster_count = np.zeros(0, np.int64), 0

    def __init__(self, coefficients: Coefficients) -> None:
        self.coefficients = coefficients

    def errors(self, variance: np.ndarray, slopes: np.ndarray, shares: Shares) -> Errors:
        """From the baseline's `variance` (m,) at given coefficients, and the `slopes` (m, p) in those."""
        of_coefficients, df = self.coefficients.part(slopes)
        return Errors(np.sqrt(variance + of_coefficients), df)


class GroupErrors:
    """Each period's level has the sandwich variance in place of the model's. See inference/group_errors.py."""

    cluster_count = 0

    def __init__(self, tables: Tables, coefficients: Coefficients, bounds: np.ndarray) -> None:
        periods, self.coefficients = tables["group_periods"], coefficients
        self.first_rows = periods["first_row"].to_numpy().astype(np.int64)
        self.shifts, self.model_variance = matrix_of(periods, "shift"), periods["model_variance"].to_numpy()
        self.with_coefficients = self.shifts @ _rescaled(matrix_of(tables["group_dfbeta"], "term"), coefficients.vcov)
        self.most_df = np.fmin(np.fmax.reduce(coefficients.df, initial=np.nan), self.shifts.shape[1] - 1)
        if len(self.shifts) < self.shifts.shape[1]:  # the same cross-products from fewer columns
            self.shifts = np.linalg.qr(self.shifts.T).R.T
        stratum = np.searchsorted(bounds, self.first_rows, side="right") - 1
        self.strata = sparse.csr_array((np.ones(len(stratum)), (np.arange(len(stratum)), stratum)))
        self.stratum_df = periods["df"].to_numpy()[np.unique(stratum, return_index=True)[1]]

    def errors(self, variance: np.ndarray, slopes: np.ndarray, shares: Shares) -> Errors:
        periods = shares.periods
        within = np.maximum(variance - periods.power(2) @ self.model_variance, 0)
        of_levels, of_coefficients = ((periods @ self.shifts) ** 2).sum(axis=1), self.coefficients.part(slopes)
        between = of_levels + of_coefficients[0] + 2 * (periods @ self.with_coefficients * slopes).sum(axis=1)
        variance = within + np.maximum(between, 0)
        df = (abs(periods) @ self.strata > 0) @ self.stratum_df  # strata that follow regions hold few groups each
        df = satterthwaite(
            within + of_levels + of_coefficients[0], (of_levels, np.minimum(df, self.most_df)), of_coefficients
        )
        return Errors(np.sqrt(variance), df)


def _rescaled(dfbeta: np.ndarray, vcov: np.ndarray) -> np.ndarray:
    """The matrix nearest to `dfbeta` whose cross-products are the fit's covariance, with all its corrections."""
    if not len(vcov):
        return dfbeta
    spread = np.sqrt(np.maximum(vcov.diagonal(), 1e-200))
    left, sizes, right = np.linalg.svd(dfbeta / spread, full_matrices=False)
    variances, directions = np.linalg.eigh(vcov / np.outer(spread, spread))
    root = (directions * np.sqrt(np.maximum(variances, 0))) @ directions.T
    return (left * (sizes > 1e-6)) @ right @ root * spread
