"""Whether hazards are proportional: the score test for a coefficient beta + theta g(t), and a curve of beta(t).

g is 1 less the Kaplan-Meier curve just before t (Grambsch and Therneau). Neither result changes when g is
shifted or stretched, so it is taken to run from 0 to 1. In shapes, p counts the coefficients and s the columns of
a spline in g, of which the first two are 1 and g.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from scipy import special

from coxpois.diagnostics.kaplan_meier import KaplanMeier, kaplan_meier
from coxpois.diagnostics.ph_sums import TimeSpline, TrendSums, score_covariance, trend_sums
from coxpois.formula.categorical import Categorical
from coxpois.inference.fitted_model import FittedModel
from coxpois.inference.record import terms_by_variable
from coxpois.inference.wald import critical_value
from coxpois.messages import Warnings
from coxpois.risk.matrix_kernels import Array
from coxpois.runtime.linalg import independent_columns, invert

_POINTS = 50
_KNOTS = 4
_TESTS = {"term": pl.String, "chi2": pl.Float64, "df": pl.Int64, "p": pl.Float64}
_ROBUST_TESTS = {"term": pl.String, "chi2": pl.Float64, "f": pl.Float64, "df": pl.Int64}
_ROBUST_TESTS |= {"denominator_df": pl.Float64, "p": pl.Float64}
_CURVES = pl.Schema({"term": pl.String} | dict.fromkeys(("time", "transformed", "estimate", "low", "high"), pl.Float64))


@dataclass(frozen=True)
class _Sandwich:
    """What a robust fit adds."""

    scores: Array  # s p by s p: the covariance of the scores for each spline column times each covariate
    groups: int
    corrected: bool  # for few groups
    coefficients: Array | None  # p by p: the covariance that the fit's own intervals use


def ph_test(
    model: FittedModel, warnings: Warnings | None = None, covariance: Array | None = None
) -> dict[str, pl.DataFrame]:
    """The tables of tests and curves, by coefficient and by variable. What cannot be tested has a null p.

    In a robust fit, `covariance` (p by p) is that of the coefficients' intervals, and sets the bands' overall level.
    """
    survival, warnings = kaplan_meier(model), Warnings() if warnings is None else warnings
    schema = pl.Schema(_ROBUST_TESTS if model.data.robust else _TESTS)
    if not model.terms or survival.before[-1] == 1:
        warnings.add("Proportional hazards cannot be tested without a covariate and at least two event times.")
        untested = [{"term": term, "df": 0} for term in [*model.terms, "global"]]
        return {"ph_test": pl.DataFrame(untested, schema), "ph_curves": _CURVES.to_frame()}
    if survival.before[-2] == 0:
        warnings.add(
            f"Everyone at risk at time {survival.times[np.argmin(survival.before) - 1]:g} fails, so the Kaplan-Meier "
            "curve is 0 from there on and the test of proportional hazards is blind to any later change. "
            "Start follow-up where more people are at risk."
        )
    g = (1 - survival.before) / (1 - survival.before[-1])
    ranks = np.linspace(1, survival.events.sum(), _KNOTS)
    spline = TimeSpline(survival.times, g, np.unique(g[np.searchsorted(np.cumsum(survival.events), ranks)]))
    sums = trend_sums(model, spline)
    corrected, sandwich = model.data.plan.options.sandwich == "corrected", None
    if model.data.robust:
        sandwich = _Sandwich(*score_covariance(model, spline, corrected), corrected, covariance)
    size, variables = len(model.terms), _columns_by_variable(model)
    everything = [("global", np.arange(size))]
    by_column = [*((name, np.array([j])) for j, name in enumerate(model.terms)), *everything]
    rows = _tests(model, sums, sandwich, [*by_column, *variables.items()])
    curves = partial(_curves, model, sums, sandwich, survival, spline)
    tables = {
        "ph_test": pl.DataFrame(rows[: size + 1], schema),
        "ph_curves": curves(
            {
                name: row
                for name, row, infinite in zip(model.terms, np.eye(size), model.plain.diverging, strict=True)
                if not infinite
            }
        ),
        "ph_variables": pl.DataFrame([*rows[size + 1 :], rows[size]], schema).rename({"term": "variable"}),
    }
    if multiples := _multiples(model, invert(sums.information[0]), variables):
        tables["ph_variable_curves"] = curves(multiples).rename({"term": "variable"})
    return tables


def _columns_by_variable(model: FittedModel) -> dict[str, Array]:
    """The places among the coefficients of each variable's columns, and of each interaction's."""
    groups = terms_by_variable(model.data.encoding).items()
    places = {name: np.isin(model.terms, [name for term in terms for name in term.names]) for name, terms in groups}
    return {name: np.flatnonzero(chosen) for name, chosen in places.items() if chosen.any()}


def _multiples(model: FittedModel, vcov: Array, variables: dict[str, Array]) -> dict[str, Array]:
    """For each variable with a curve of several columns, the weights (p,) that give the multiple of the fitted curve.

    It is the weighted least-squares fit of coefficients to a multiple of their estimates, so it is 1 at those.
    """
    terms, weights = terms_by_variable(model.data.encoding), {}
    for name, columns in variables.items():
        curved = all(not isinstance(factor, Categorical) for term in terms[name] for factor in term.factors)
        beta = model.beta[columns]
        if curved and len(columns) > 1 and beta.any() and not model.plain.diverging[columns].any():
            direction, weights[name] = invert(vcov[np.ix_(columns, columns)]) @ beta, np.zeros(len(vcov))
            weights[name][columns] = direction / (direction @ beta)
    return weights


def _tests(
    model: FittedModel, sums: TrendSums, sandwich: _Sandwich | None, tested: Sequence[tuple[str, Array]]
) -> list[dict[str, Any]]:
    """A row for each named set of coefficients. The score for theta is adjusted for the estimate of beta."""
    size = len(model.terms)
    slopes = sums.information[1] @ invert(sums.information[0])
    adjust = np.c_[-slopes, np.eye(size)]  # from the scores for beta and theta to the adjusted score for theta
    score, variance = adjust @ sums.scores[:2].ravel(), sums.theta_information - slopes @ sums.information[1]
    robust = variance if sandwich is None else adjust @ sandwich.scores[: 2 * size, : 2 * size] @ adjust.T
    scale = np.where(model.plain.diverging, 0.0, sums.rounding_scale)

    def test(name: str, terms: Array) -> dict[str, Any]:
        # A term that varies at only one event time drops out.
        terms = terms[independent_columns(variance[np.ix_(terms, terms)], scale[terms])]
        return {"term": name, "df": len(terms)} | _score_test(score[terms], robust[np.ix_(terms, terms)], sandwich)

    return [test(name, terms) for name, terms in tested]


def _score_test(score: Array, covariance: Array, sandwich: _Sandwich | None) -> dict[str, float]:
    """The statistic and its p, if there can be one."""
    df = len(score)
    # With no more groups than terms, the robust statistic is the number of groups whatever the data.
    if not df or (
        sandwich and (sandwich.groups <= df or not independent_columns(covariance, covariance.diagonal()).all())
    ):
        return {}
    chi2 = float(score @ invert(covariance) @ score)
    if sandwich is None or not sandwich.corrected:
        return {"chi2": chi2, "p": float(special.chdtrc(df, chi2))}
    # Hotelling's test that the groups' scores have mean 0. Here their squares are not centred, hence groups - chi2.
    groups = sandwich.groups
    f = chi2 / df * (groups - df) / max(groups - chi2, 1e-9)
    return {"chi2": chi2, "f": f, "denominator_df": groups - df, "p": float(special.fdtrc(df, groups - df, f))}


def _curves(
    model: FittedModel, sums: TrendSums, sandwich: _Sandwich | None, survival: KaplanMeier, spline: TimeSpline,
    combinations: dict[str, Array],
) -> pl.DataFrame:  # fmt: skip
    """The least-squares spline through the scaled Schoenfeld residuals, beta + events * vcov * residual.

    There is a curve for each of the `combinations`, which are weights (p,) on the coefficients.
    """
    points, events, vcov = np.linspace(0, 1, _POINTS), sums.gram[0, 0], invert(sums.information[0])
    basis, weights = spline.basis(points), np.array(list(combinations.values())).reshape(-1, len(vcov))
    smoother = events * basis @ invert(sums.gram)  # points by s
    estimate = (model.beta + smoother @ sums.scores @ vcov) @ weights.T
    if sandwich is None:
        # With random effects, the level of the whole curve is less certain than it would be with known offsets.
        given, overall = ((weights @ matrix * weights).sum(axis=1) for matrix in (vcov, model.vcov))
        variance = np.outer((smoother * basis).sum(axis=1) - 1, given) + overall
    else:
        variance = _robust_curve_variance(sums, sandwich, smoother, vcov, weights)
    df = np.full(len(vcov), np.inf) if model.df is None else np.where(np.isnan(model.df), np.inf, model.df)
    margin = critical_value([df[line != 0].min() for line in weights]) * np.sqrt(np.maximum(variance, 0))
    failed, first = np.unique(1 - survival.before[1:], return_index=True)
    transformed = points * failed[-1]
    time = np.interp(transformed, failed, survival.times[1:][first])
    names = np.repeat(np.array(list(combinations), str), _POINTS)
    columns = [names, *(np.tile(axis, len(weights)) for axis in (time, transformed))]
    columns += [curves.T.ravel() for curves in (estimate, estimate - margin, estimate + margin)]
    return pl.DataFrame(dict(zip(_CURVES, columns, strict=True)), _CURVES)


def _robust_curve_variance(sums: TrendSums, sandwich: _Sandwich, smoother: Array, vcov: Array, weights: Array) -> Array:
    """The sandwich variance of the curves, points by the rows of `weights`.

    With u_m the score for spline column m at the true beta, the estimate of beta errs by vcov u_0. That leaves
    u_m - information_m vcov u_0 at the estimate, and a curve is linear in the two.
    """
    size, variance = len(vcov), np.empty((len(smoother), len(weights)))
    for j, line in enumerate(weights @ vcov):
        level = np.r_[line, np.zeros(len(sandwich.scores) - size)]  # the slope of that sum of beta in all the u
        shape = np.kron(np.eye(len(sums.information)), line)  # s by s p
        shape[:, :size] -= line @ sums.information @ vcov
        slopes = level + smoother @ shape
        variance[:, j] = (slopes @ sandwich.scores * slopes).sum(axis=1)
        if sandwich.coefficients is not None:  # the level is at least as uncertain as the fit's own intervals say
            variance[:, j] += max(
                weights[j] @ sandwich.coefficients @ weights[j] - level @ sandwich.scores @ level, 0.0
            )
    return variance
