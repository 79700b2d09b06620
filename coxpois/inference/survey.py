"""The variance of a stratified survey, as R's svycoxph gives it: groups (PSUs) vary about their design stratum's mean.

The design is that of the whole table. A PSU all of whose rows are left out still counts, with a dfbeta of 0, so
that --where gives the right variance for a subpopulation.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from coxpois.blocks.build import robust_group_codes
from coxpois.cohort.plan import CohortPlan
from coxpois.errors import InputError
from coxpois.messages import count
from coxpois.risk.matrix_kernels import add_rows
from coxpois.tables.values import to_labels


@dataclass(frozen=True)
class SurveyDesign:
    codes: np.ndarray  # the PSUs' robust group codes, ascending
    stratum: np.ndarray  # of each PSU
    sizes: np.ndarray  # each design stratum's PSUs


def read_design(plan: CohortPlan) -> SurveyDesign | None:
    """None without --survey-strata."""
    if not (plan.options.survey_strata and plan.roles.robust):
        return None
    name, group = plan.primary.require(plan.options.survey_strata, "--survey-strata"), plan.roles.robust
    batches = plan.primary.batches(list(dict.fromkeys([name, group])))
    units = pl.concat(frame.drop_nulls().unique() for frame in batches).unique()
    labels, stratum, sizes = np.unique(to_labels(units[name]).to_numpy(), return_inverse=True, return_counts=True)
    if (lonely := labels[sizes < 2]).size:
        raise InputError(
            f"The design stratum {name} '{lonely[0]}' of {plan.primary.name} has one PSU "
            f"({count(len(lonely), 'such stratum', 'such strata')}), so its variance cannot be estimated. Merge it "
            "with a like stratum, as with --derive. For a subpopulation, keep the whole survey and give --where."
        )
    codes = robust_group_codes(units[group], np.zeros(units.height, np.int64))
    order = np.argsort(codes)
    return SurveyDesign(codes[order], stratum[order], sizes)


def design_variance(
    design: SurveyDesign, dfbetas: Iterable[tuple[np.ndarray, np.ndarray]], terms: int
) -> tuple[np.ndarray, int, int]:
    """The covariance, the PSUs with rows in the fit, and those less their strata: the degrees of freedom."""
    covariance, totals, used = (
        np.zeros((terms, terms)),
        np.zeros((len(design.sizes), terms)),
        np.zeros_like(design.sizes),
    )
    inflation = design.sizes / (design.sizes - 1)
    for codes, dfbeta in dfbetas:
        stratum = design.stratum[np.searchsorted(design.codes, codes)]
        covariance += dfbeta.T @ (inflation[stratum, None] * dfbeta)
        add_rows(totals, stratum, 1.0, dfbeta)
        used += np.bincount(stratum, minlength=len(used))
    covariance -= totals.T @ ((inflation / design.sizes)[:, None] * totals)
    if (df := int(used.sum() - np.count_nonzero(used))) < 1:
        raise InputError("No design stratum has two PSUs with rows in the fit, so there is no variance. Widen --where.")
    return covariance, int(used.sum()), df
