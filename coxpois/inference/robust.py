"""The covariance that a robust fit's tests and intervals use: a corrected, plain or survey sandwich.

A sandwich measures how the groups' score residuals scatter. Where one group holds nearly all the information on a
contrast, or a coefficient runs to infinity, those vanish, and the sandwich *collapses*: it would pass for certainty.
The model's own variance then stands in.
"""

from dataclasses import replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from coxpois.cohort.plan import Plan
from coxpois.errors import InputError
from coxpois.inference.fitted_model import FittedModel
from coxpois.inference.group_sums import SumGroups, group_dfbeta, group_sums, groups_are_rows
from coxpois.inference.leverage import DOMINANT, Bread, Scatter, ScatterOfRows
from coxpois.inference.survey import SurveyDesign, design_variance
from coxpois.messages import Warnings, listing
from coxpois.risk.matrix_kernels import Array
from coxpois.tables.values import to_numbers

# A few groups can be fitted exactly together, as by a slope for each. One of them then holds over _FEW of the
# information, and the sandwich is under _VANISHED of the model's variance.
_FEW, _VANISHED = 0.25, 0.05


class RobustVariance(NamedTuple):
    model: FittedModel  # with its degrees of freedom
    covariance: Array
    groups: int


def robust_variance(model: FittedModel, design: SurveyDesign | None, warnings: Warnings) -> RobustVariance:
    correct = design is None and model.data.plan.options.sandwich == "corrected"
    model, scatter = _scatter(model, correct)
    if (groups := round(scatter.groups)) < 2:
        column = model.data.robust_column
        raise InputError(f"A robust variance needs several groups, but '{column}' has one value. Check --robust.")
    # What smoothing may hide, which the model's covariance also allows for.
    hidden = model.observed_vcov * (0.0 if model.sweep.penalty is None else model.sweep.penalty) @ model.observed_vcov
    covariance = scatter.sandwich
    if design is not None:
        covariance, groups, design_df = design_variance(design, group_dfbeta(model), len(model.terms))
        model = replace(model, design_df=design_df)
    elif correct:
        covariance, joint_df = scatter.corrected(), scatter.joint_df()
        df = np.where(model.plain.diverging, groups - 1, scatter.df(hidden.diagonal()))
        model = replace(model, sandwich_df=df, joint_df=max(joint_df, float(df.max())))
    covariance = (covariance + covariance.T) / 2 + hidden
    guarded, collapsed = _guarded(model, covariance, scatter)
    if correct or design is not None:
        _warn(model, collapsed, "Its interval takes that group to be no more variable than the others", warnings)
        return RobustVariance(model, guarded, groups)
    _warn(model, collapsed, "Its plain robust standard error is far too small: leave out --sandwich plain", warnings)
    return RobustVariance(model, covariance, groups)


def _scatter(model: FittedModel, correct: bool) -> tuple[FittedModel, Scatter]:
    """One sweep. The model keeps the groups' dfbeta if they are few, which spares later sweeps for them."""
    data, columns, identity = model.data, model.sweep.columns, np.eye(len(model.terms))
    vcov = np.zeros((model.sweep.width,) * 2)
    vcov[np.ix_(columns, columns)] = model.observed_vcov
    bread = Bread(vcov, columns, correct)
    if groups_are_rows(model) and model.random is None:
        job = ScatterOfRows(**vars(SumGroups.along(model, identity)), bread=bread, copies=_copies(model.data.plan))
        return model, reduce(add, (part for _, _, part in model.run(job)))
    keep = 8 * data.group_entries * len(columns) < data.budget.share(0.02)
    parts, dfbeta = [], []
    for groups in group_sums(model, identity):
        parts.append(bread.scatter(groups))
        if keep:
            dfbeta.append((groups.codes, bread.dfbeta(groups)))
    return replace(model, kept_dfbeta=dfbeta or None), reduce(add, parts)


def _copies(plan: Plan) -> Array | None:
    """By input row: how many like cells each stands for, where the groups are cells and the weights are counts."""
    name = plan.roles.weight
    if not (name and plan.options.count and plan.options.weight_kind == "counts"):
        return None
    return np.concatenate([to_numbers(frame[name]).to_numpy() for frame in plan.primary.batches([name])])


def _guarded(model: FittedModel, covariance: Array, scatter: Scatter) -> tuple[Array, Array]:
    """The covariance with the model's variance wherever it has collapsed, and the coefficients concerned."""
    size, finite = len(covariance), ~model.plain.diverging
    model_based = model.observed_vcov / model.data.effective_scale
    contrasts, largest = np.eye(size), scatter.largest
    if (suspects := _suspect_contrasts(model, model_based, covariance, scatter.joint_df())).size:
        of_suspects = np.max([groups.information.max(axis=0) for groups in group_sums(model, suspects)], axis=0)
        contrasts, largest = np.c_[contrasts, suspects], np.r_[largest, of_suspects]
    wanted, found = (((matrix @ contrasts) * contrasts).sum(axis=0) for matrix in (model_based, covariance))
    leverage = largest / (wanted * model.data.effective_scale)
    collapsed, vanished = leverage > DOMINANT, (leverage > _FEW) & (found < _VANISHED * wanted)
    collapsed[:size] = (collapsed | vanished)[:size] & finite

    concerned = collapsed[:size] | finite & (scatter.borrowed[0].diagonal() > wanted[:size] / 2)
    if not concerned.any():  # then name the coefficients that make up the collapsed combinations
        involvement = (model_based @ contrasts[:, collapsed]) ** 2 / wanted[:size, None]
        concerned = (involvement >= involvement.max(axis=0) / 4).any(axis=1)
    # Infinite coefficients go one at a time, since the differences between them may be sound.
    for chosen in (contrasts[:, collapsed], *(contrasts[:, [j]] for j in np.flatnonzero(~finite))):
        principal, shares = _principal_contrasts(model_based, covariance, chosen)
        missing = model_based @ principal * np.sqrt(np.maximum(1 - shares, 0.0))
        covariance = covariance + missing @ missing.T
    return covariance, concerned


def _suspect_contrasts(model: FittedModel, model_based: Array, covariance: Array, groups: float) -> Array:
    """Contrasts (p by any) with so little robust variance that one group may dominate them.

    An outlier under a spline makes one, though no single coefficient shows it. They are sought among each variable's
    own columns, and in the whole model, where chance alone leaves some contrasts with little.
    """
    finite, fitted, terms = ~model.plain.diverging, np.flatnonzero(model.plain.kept), model.data.encoding.terms
    by_chance = max(1 - np.sqrt(finite.sum() / groups), 0.0) ** 2  # Marchenko and Pastur's least eigenvalue
    searches = [(finite, by_chance)] if by_chance else []
    for variables in dict.fromkeys(term.variables for term in terms):
        columns = [column for term in terms if term.variables == variables for column in term.columns]
        searches.append((np.isin(fitted, columns) & finite, 1.0))
    found = [np.zeros((len(finite), 0))]
    for among, usual in searches:
        if among.sum() > 1:
            principal, shares = _principal_contrasts(model_based, covariance, np.eye(len(finite))[:, among])
            found.append(principal[:, shares < (1 - DOMINANT) * usual])
    return np.hstack(found)


def _principal_contrasts(model_based: Array, covariance: Array, contrasts: Array) -> tuple[Array, Array]:
    """Combinations of `contrasts` with a model-based variance of 1, and their variances under `covariance`.

    They are uncorrelated under both.
    """
    scaled = contrasts / np.sqrt(((model_based @ contrasts) * contrasts).sum(axis=0))
    variances, axes = np.linalg.eigh(scaled.T @ model_based @ scaled)
    distinct = variances > 1e-12
    white = scaled @ axes[:, distinct] / np.sqrt(variances[distinct])
    shares, axes = np.linalg.eigh(white.T @ covariance @ white)
    return white @ axes, shares


def _warn(model: FittedModel, concerned: Array, consequence: str, warnings: Warnings) -> None:
    encoding = model.data.encoding
    # One column of a smooth term means nothing to a reader.
    smooths = {encoding.names[j]: term.name for term in encoding.terms if term.penalised for j in term.columns}
    terms = [model.terms[j] for j in np.flatnonzero(concerned)]
    if named := list(dict.fromkeys(smooths.get(name, name) for name in terms)):
        warnings.add(
            f"The estimate of {listing(named)} rests on one of the robust variance's groups, which cannot show its own "
            f"error. {consequence}. Merge rare levels, look for outlying values, or leave the term out."
        )
