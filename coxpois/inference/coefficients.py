"""Hazard ratios with their intervals, and tests of several coefficients at once."""

from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy import special

from coxpois.blocks.prepare import PERCENTILES, PreparedData
from coxpois.errors import InputError
from coxpois.formula import EncodedTerm
from coxpois.inference.fitted_model import FittedModel
from coxpois.inference.record import LikelihoodRatioTest, PlainEstimate, Record, Tables, WaldTest
from coxpois.inference.wald import combination_df, ratio_columns, two_sided_p
from coxpois.runtime.linalg import independent_columns, invert


def increments(data: PreparedData) -> np.ndarray:
    """For each column of the design, the change that its hazard ratio is given for."""
    encoding = data.encoding
    per = np.ones(len(encoding.names))
    for asked, increment in data.plan.options.per.items():
        terms = [term for term in encoding.terms if term.name == asked and not term.is_plain]
        name = asked if terms else data.plan.variable(asked, "--per")
        terms = terms or [term for term in encoding.terms if _proportional(term, name)]
        if not terms:
            raise InputError(
                f"--per {asked} needs a term that is '{name}' itself, as a number. "
                "For a transformed column give the term's name; for a spline use --curve."
            )
        if increment == "iqr":
            if name not in data.percentiles:
                raise InputError(f"--per {asked}=iqr needs a column of numbers. Give the increment as a number.")
            increment = interquartile_range(data.percentiles[name])
            if increment == 0:
                raise InputError(f"The interquartile range of '{name}' is 0. Give --per {name} a number.")
        for term in terms:
            per[term.columns.start : term.columns.stop] *= float(increment)
    return per


def interquartile_range(percentiles: ArrayLike) -> float:
    """From a variable's values at PERCENTILES of person-time."""
    return float(np.ptp(np.interp([0.25, 0.75], PERCENTILES, np.asarray(percentiles))))


def _proportional(term: EncodedTerm, variable: str) -> bool:
    """Whether the term is the variable, perhaps centred, perhaps times other factors."""
    using = [factor for factor in term.factors if variable in factor.expression.variables]
    return term.is_linear_in(variable) and (using[0].expression.op == "column" or using[0].name.startswith("center("))


@np.errstate(all="ignore")
def coefficient_table(model: FittedModel, per: np.ndarray, covariance: np.ndarray) -> pl.DataFrame:
    """A row for each of the p coefficients, whose tests and intervals use `covariance`. `per` has their increments."""
    beta, se, used = model.beta, np.sqrt(model.vcov.diagonal()), np.sqrt(covariance.diagonal())
    absent = np.full(len(beta), np.nan)
    robust_se = used if model.data.robust else absent
    df = absent if model.df is None else model.df
    df = np.where(np.isfinite(df), df, np.nan)
    columns = {"coef": beta, "se": se, "robust_se": robust_se, "statistic": beta / used, "df": df}
    columns |= {"p": two_sided_p(beta / used, df)} | ratio_columns("hr", beta, used, per, df)
    return pl.DataFrame({"term": pl.Series(model.terms, dtype=pl.String), **columns}, nan_to_null=True)


def wald_test(
    beta: np.ndarray, vcov: np.ndarray, df: np.ndarray | None = None, joint_df: float | None = None
) -> WaldTest:
    """That all these coefficients are 0. With their degrees of freedom it is an F test, on the smallest of them.

    With the `joint_df` of a corrected sandwich it is Hotelling's test, as every entry of `vcov` is then estimated.
    """
    size = len(beta)
    untested: WaldTest = {"chi2": None, "f": None, "df": size, "denominator_df": None, "p": None}
    if not size or not independent_columns(vcov, vcov.diagonal()).all():  # as with fewer robust groups than terms
        return untested
    chi2 = float(beta @ invert(vcov) @ beta)
    if df is None or not np.isfinite(df).any():
        return {**untested, "chi2": chi2, "p": float(special.chdtrc(size, chi2))}
    f, denominator = chi2 / size, float(np.nanmin(df))
    if joint_df is not None:
        # The Wishart matrix that is as noisy in all: a variance has its own df, and a covariance the whole's.
        wishart = (size + 1) / (2 * float(np.mean(1 / df)) + (size - 1) / joint_df)
        if (denominator := wishart - size + 1) < 1 - 1e-9:
            return untested
        f *= denominator / wishart
    p = float(special.fdtrc(size, denominator, f))
    return {"chi2": chi2, "f": f, "df": size, "denominator_df": denominator, "p": p}


class Combinations(NamedTuple):
    """Weighted sums of coefficients; each field is (sums,)."""

    coef: np.ndarray
    se: np.ndarray
    df: np.ndarray


class FittedCoefficients:
    """A fit's p coefficients, as its record and tables hold them, for estimates and tests of their weighted sums."""

    def __init__(self, record: Record, tables: Tables) -> None:
        self.beta, self.df = (tables["coefficients"][name].to_numpy() for name in ("coef", "df"))
        self.vcov = np.array(record["covariance"], float).reshape(len(self.beta), len(self.beta))
        self.joint_df = record["robust"]["df"] if record["robust"] else None

    def combine(self, weights: np.ndarray) -> Combinations:
        """Each row of `weights` (sums, p) times the coefficients. One that has no weight may lack a variance."""
        used = weights.any(axis=0)
        weights, vcov = weights[:, used], self.vcov[np.ix_(used, used)]
        se = np.sqrt(np.maximum(((weights @ vcov) * weights).sum(axis=1), 0))
        return Combinations(weights @ self.beta[used], se, combination_df(weights, vcov, self.df[used]))

    def test(self, weights: np.ndarray) -> WaldTest:
        """That all those sums are 0."""
        used = weights.any(axis=0)
        weights, vcov = weights[:, used], self.vcov[np.ix_(used, used)]
        return wald_test(weights @ self.beta[used], weights @ vcov @ weights.T, self.df[used], self.joint_df)

    def test_of(self, chosen: np.ndarray) -> WaldTest:
        """That the `chosen` (p,) coefficients are 0."""
        return self.test(np.eye(len(chosen))[chosen])


def joint_tests(model: FittedModel, vcov: np.ndarray) -> pl.DataFrame:
    """A Wald test for each term of several columns, from the covariance of all the coefficients (p by p)."""
    kept, df = model.plain.kept, model.df
    position, rows = np.cumsum(kept) - 1, []
    for term in model.data.encoding.terms:
        # Penalised coefficients have fewer degrees of freedom than their number, and tests of their own.
        if len(places := [position[column] for column in term.columns if kept[column]]) > 1 and not term.penalised:
            own_df = None if df is None else df[places]
            test = wald_test(model.beta[places], vcov[np.ix_(places, places)], own_df, model.joint_df)
            rows.append({"term": term.name, **test})
    schema = {"term": pl.String, **dict.fromkeys(("chi2", "f", "df", "denominator_df", "p"), pl.Float64)}
    return pl.DataFrame(rows, schema | {"df": pl.Int64})


def likelihood_ratio(gain: float, df: int) -> LikelihoodRatioTest:
    """The test that `df` more coefficients raise the log-likelihood by `gain` only by chance."""
    chi2 = max(2 * gain, 0.0)
    return {"chi2": chi2, "df": df, "p": float(special.chdtrc(df, chi2)) if df else None}


def between_clusters(model: FittedModel) -> list[PlainEstimate]:
    """Plain Cox's estimate and standard error, for the terms whose information lies mainly between clusters."""
    if model.random is None or not model.terms:
        return []
    plain = model.plain
    return [
        {"term": model.terms[j], "coef": float(plain.beta[j]), "se": float(np.sqrt(plain.vcov[j, j]))}
        for j in np.flatnonzero(model.random.between > 0.5)
    ]
