"""Odds ratios and rate ratios: the increments of --per, the table, its text and its plot."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import polars as pl

from coxpois.errors import InputError, did_you_mean
from coxpois.inference.wald import ratio_columns, two_sided_p
from coxpois.output import formatting
from coxpois.output.plots.forest import forest, term_label
from coxpois.runtime.streaming_quantiles import Distribution
from coxpois.tables.names import fold

Ratio = Literal["or", "rr"]
_TITLES = {"or": "odds ratio", "rr": "rate ratio"}


def column_increments(
    per: Mapping[str, float | str], names: Sequence[str], x: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """For each column of `x`, the change that its ratio is given for."""
    wanted = {fold(name): size for name, size in per.items()}
    for name in per:
        if fold(name) not in map(fold, names):
            raise InputError(f"--per names '{name}', which is not a term of the model.{did_you_mean(name, names)}")
    return np.array([increment(name, wanted.get(fold(name), 1), x[:, j], weights) for j, name in enumerate(names)])


def increment(name: str, size: float | str, values: np.ndarray, weights: np.ndarray | None = None) -> float:
    """`size`, or for "iqr" the interquartile range of `values` (rows,), with the quartiles that `fit` takes."""
    if size != "iqr":
        return float(size)
    low, high = Distribution(lambda: [(values, weights)]).weighted_quantiles([0.25, 0.75])
    if low == high:
        raise InputError(f"--per {name}=iqr: both quartiles are {low:g}. Give a number instead.")
    return float(high - low)


@np.errstate(all="ignore")  # an infinite coefficient is still written, and marked
def ratio_table(
    ratio: Ratio,
    names: Sequence[str],
    coef: np.ndarray,
    covariance: np.ndarray,
    per: np.ndarray,
    df: np.ndarray | float = np.nan,
) -> pl.DataFrame:
    """Tests and intervals are Student's on `df`, or normal where that is NaN."""
    se, df = np.sqrt(np.diag(covariance)), np.full(len(coef), df)
    columns = {"term": names, "coef": coef, "se": se, "statistic": coef / se, "p": two_sided_p(coef / se, df)}
    return pl.DataFrame(columns | ratio_columns(ratio, coef, se, per, df) | {"df": df}).fill_nan(None)


def ratio_text(ratio: Ratio, coefficients: pl.DataFrame) -> str:
    header = ["term", "coef", "se", "p", "per", _TITLES[ratio], "95% low", "high"]
    rows = [
        [
            term,
            formatting.number(coef),
            formatting.number(se),
            formatting.p_value(p),
            f"{per:.4g}",
            *map(formatting.ratio, ratios),
        ]
        for term, coef, se, p, per, *ratios in coefficients.drop("statistic", "df").iter_rows()
    ]
    if coefficients["df"].count():
        header.append("df")
        rows = [[*row, formatting.number(df, 3)] for row, df in zip(rows, coefficients["df"], strict=True)]
    return formatting.table(header, rows)


def ratio_forest(ratio: Ratio, coefficients: pl.DataFrame) -> Any:
    from coxpois.output.plots.matplotlib_backend import draw

    labels = [term_label(row) for row in coefficients.iter_rows(named=True)]
    return draw(forest(labels, coefficients, column=ratio, measure=_TITLES[ratio].capitalize()))
