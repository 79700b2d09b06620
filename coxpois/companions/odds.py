"""What the logistic companions share: columns put on one scale, and the table of odds ratios."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri

from coxpois.errors import InputError, did_you_mean
from coxpois.messages import Warnings
from coxpois.results import text
from coxpois.tables.roles import listing


@dataclass(frozen=True)
class Columns:
    """The columns that can be estimated, each measured from its mean in a stratum, in standard deviations."""

    names: list[str]
    x: np.ndarray
    means: np.ndarray  # (strata, columns)
    scales: np.ndarray
    per: np.ndarray  # the increment that each ratio is given for
    aliased: list[str]


def standardise(
    names: Sequence[str], x: np.ndarray, weights: np.ndarray, stratum: np.ndarray, per: Mapping[str, float | str]
) -> Columns:
    """Leaves out each column that the strata and the earlier columns explain. Every stratum has some weight."""
    totals = np.bincount(stratum, weights)
    means = np.array([np.bincount(stratum, weights * column) / totals for column in x.T]).reshape(-1, len(totals)).T
    centred = x - means[stratum]
    gram = (centred.T * weights) @ centred
    squares = np.diag(gram).copy()
    least = 1e-10 * squares + 1e-22 * (weights @ x**2)  # the second part is what rounding leaves of a constant
    kept = np.zeros(len(names), dtype=bool)
    for column in range(len(names)):
        if gram[column, column] > least[column]:
            kept[column] = True
            gram -= np.outer(gram[column], gram[column] / gram[column, column])
    scales = np.sqrt(squares[kept] / totals.sum())
    listed = np.array(names, dtype=object)
    increments = _increments(per, names, x, weights)[kept]
    return Columns(
        list(listed[kept]), centred[:, kept] / scales, means[:, kept], scales, increments, list(listed[~kept])
    )


def _increments(per: Mapping[str, float | str], names: Sequence[str], x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    wanted = {name.casefold(): size for name, size in per.items()}
    for name in per:
        if name.casefold() not in map(str.casefold, names):
            raise InputError(f"--per {name}: the model has no such term.{did_you_mean(name, names)}")
    return np.array([increment(name, wanted.get(name.casefold(), 1), x[:, j], weights) for j, name in enumerate(names)])


def increment(name: str, size: float | str, values: np.ndarray, weights: np.ndarray | None = None) -> float:
    if size != "iqr":
        return float(size)
    low, high = np.quantile(values, [0.25, 0.75], weights=weights, method="inverted_cdf")
    if low == high:
        raise InputError(f"--per {name}=iqr: both quartiles are {low:g}. Give a number instead.")
    return float(high - low)


def odds_ratios(names: Sequence[str], coef: np.ndarray, covariance: np.ndarray, per: np.ndarray) -> pl.DataFrame:
    with np.errstate(all="ignore"):  # an infinite coefficient is still written, and marked
        se = np.sqrt(np.diag(covariance))
        z, reach = coef / se, ndtri(0.975) * se * np.abs(per)
        ratios = {name: np.exp(coef * per + side * reach) for name, side in (("or", 0), ("or_low", -1), ("or_high", 1))}
    tests = {"statistic": z, "p": 2 * ndtr(-np.abs(z))}
    return pl.DataFrame({"term": names, "coef": coef, "se": se, **tests, "per": per, **ratios}).fill_nan(None)


def warn_of_fit(warnings: Warnings, converged: bool, names: Sequence[str], drifting: np.ndarray) -> None:
    if not converged:
        warnings.add("The fit did not converge. Do not rely on these estimates; try a shorter --formula.")
    if endless := [f"'{name}'" for name, moving in zip(names, drifting, strict=True) if moving]:
        warnings.add(
            f"The coefficient of {listing(endless)} may be infinite, as when a level has no sampled case or no "
            "sampled control. Its standard error and interval mean nothing."
        )


def odds_text(coefficients: pl.DataFrame) -> str:
    rows = [
        [term, text.number(coef), text.number(se), text.p_value(p), f"{per:.4g}", *map(text.ratio, ratios)]
        for term, coef, se, p, per, *ratios in coefficients.drop("statistic").iter_rows()
    ]
    return text.table(["term", "coef", "se", "p", "per", "odds ratio", "95% low", "high"], rows)


def odds_forest(coefficients: pl.DataFrame) -> Any:
    from coxpois.results.canvas import forest

    labels = [term + (f", per {per:.4g}" if per != 1 else "") for term, per in coefficients["term", "per"].iter_rows()]
    return forest(labels, coefficients["or"], coefficients["or_low"], coefficients["or_high"], "Odds ratio")
