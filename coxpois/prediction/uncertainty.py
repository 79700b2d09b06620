"""What a fit knows of the error in a cumulative hazard.

Someone with risk r and covariates x has the cumulative hazard H = sum of r h, over the baseline's steps h. Its variance
is sum of r^2 var(h), plus g'Vg, where V is the coefficients' covariance and g = sum of r h (x - the risk set's means).
Robust groups and random effects add errors that many steps share.
"""

import numpy as np
from scipy import sparse

from coxpois.inference.record import Record, Tables
from coxpois.prediction.cumhaz_kernels import ROUNDOFF, SUM, running_sums, subtract_mean_sums
from coxpois.prediction.effect_errors import EffectErrors
from coxpois.prediction.lookup import BaselineLookup
from coxpois.prediction.shared_errors import CoefficientErrors, Coefficients, Errors, GroupErrors, Shares


def why_no_intervals(record: Record, tables: Tables) -> str | None:
    needed = ["baseline_variance", "baseline_means"] if record["terms"] else ["baseline_variance"]
    if record["levels"]:
        needed.append("effect_errors")
    elif record["robust"] and record["options"]["sandwich"] != "plain":
        needed.append("group_periods")
    if all(name in tables for name in needed):
        return None
    if "follow_up" in tables:
        return "There are no intervals: the fit's --memory was too little for so many strata. Fit again with more."
    return "There are no intervals: this fit was saved without all that they need. Fit it again."


def _shared_errors(
    record: Record, tables: Tables, baseline: BaselineLookup
) -> CoefficientErrors | GroupErrors | EffectErrors:
    vcov = np.array(record["covariance"], float).reshape(2 * [len(record["terms"])])
    coefficients = Coefficients(vcov, tables["coefficients"]["df"].to_numpy())
    if record["levels"]:
        return EffectErrors(record, tables, coefficients)
    if "group_periods" in tables:
        return GroupErrors(tables, coefficients, baseline.bounds)
    return CoefficientErrors(coefficients)


class Uncertainty:
    """In the scale of `BaselineLookup`. Covariates count from `floor` (p,), which keeps the means at 0 or above."""

    def __init__(self, record: Record, tables: Tables, baseline: BaselineLookup) -> None:
        self.baseline, self.width = baseline, len(record["terms"])
        self.shared = _shared_errors(record, tables, baseline)
        # Each period's first and last row of the running sums.
        stratum = np.searchsorted(baseline.bounds, self.shared.first_rows, side="right") - 1
        self.period_begins = self.shared.first_rows + stratum
        self.period_ends = np.append(self.shared.first_rows, len(baseline.hazard))[1:] + stratum
        self.variance = baseline.hazard**2 * tables["baseline_variance"].to_series().to_numpy()
        self.variance_sums = running_sums(self.variance, baseline.bounds)
        saved = tables["baseline_means"] if self.width else None
        self.first_rows = baseline.bounds[:1] if saved is None else saved["first_row"].to_numpy()
        means = np.zeros((1, 0)) if saved is None else saved.drop("first_row").to_numpy()
        self.floor = means.min(axis=0)
        self.means = means - self.floor
        self._runs = self._accumulated() if self.width else ()

    def _accumulated(self) -> tuple[np.ndarray, ...]:
        """The arguments of `subtract_mean_sums`. Each stratum's runs are closed by one that holds no event time."""
        bounds, first_rows = self.baseline.bounds, self.first_rows
        run_bounds, strata = np.searchsorted(first_rows, bounds), np.arange(len(bounds) - 1)
        stratum = np.repeat(strata, np.diff(run_bounds))
        begins = np.sort(np.concatenate([first_rows + stratum, bounds[1:] + strata]))
        run = np.searchsorted(begins, np.arange(len(self.baseline.sums)), side="right") - 1
        means, totals, roundoff = np.zeros((3, len(begins), self.width))
        means[np.arange(len(stratum)) + stratum] = self.means
        hazard = np.add.reduceat(self.baseline.hazard, first_rows)
        for m in range(self.width):
            sums = running_sums(hazard * self.means[:, m], run_bounds)
            totals[:, m], roundoff[:, m] = sums[:, SUM], sums[:, ROUNDOFF]
        return run, begins, means, totals, roundoff

    def subtract_means(self, pieces: np.ndarray, risk: np.ndarray, slopes: np.ndarray) -> None:
        """Take each piece's risk times its sum of hazard * means from `slopes` (rows, times, p)."""
        if self.width:
            subtract_mean_sums(pieces, risk, self.baseline.sums, *self._runs, slopes)

    def of_total(self, changes: np.ndarray, covariates: np.ndarray, clusters: np.ndarray) -> Errors:
        """By time, of a weighted sum of people's cumulative hazards.

        `changes` is what `add_entries_and_exits` filled, `covariates` (times, p) the same sum of r h x, and `clusters`
        (clusters, times) the sum itself in each cluster.
        """
        bounds = self.baseline.bounds
        at_risk = np.delete(np.cumsum(changes, axis=0), bounds[1:] + np.arange(len(bounds) - 1), axis=0)
        hazards = at_risk * self.baseline.hazard[:, None]
        slopes = covariates - np.add.reduceat(hazards, self.first_rows).T @ self.means
        periods = np.add.reduceat(hazards, self.shared.first_rows)
        periods[np.abs(periods) < 1e-12 * np.abs(periods).max(axis=0, initial=0)] = 0  # what the running sum has left
        shares = Shares(sparse.csr_array(periods.T), sparse.csr_array(clusters.T))
        return self.shared.errors(self.variance @ at_risk**2, slopes, shares)
