"""Wald tests and 95% intervals of single coefficients."""

from typing import Any

import numpy as np
from scipy import special

Z95 = float(special.ndtri(0.975))


def critical_value(df: Any) -> np.ndarray:
    """The multiple of the standard error in a 95% interval: Student's t, or the normal for NaN or infinite df."""
    df = np.asarray(df, float)
    return np.where(np.isfinite(df), special.stdtrit(np.nan_to_num(df, nan=1.0), 0.975), Z95)


def combination_df(weights: np.ndarray, vcov: np.ndarray, df: np.ndarray) -> np.ndarray:
    """The degrees of freedom of each row of `weights` (any, p) times the coefficients, whose own are `df`.

    They are Satterthwaite's, so a coefficient counts as much as it adds to the variance, and they lie within those
    of the coefficients in the sum. NaN stands for the normal, here and in `df`.
    """
    df, used = np.where(np.isnan(df), np.inf, df), weights != 0
    least = np.where(used, df, np.inf).min(axis=1, initial=np.inf)
    most = np.where(used, df, 0.0).max(axis=1, initial=0.0)
    with np.errstate(all="ignore"):
        shares = np.fmin(weights**2 * vcov.diagonal() / ((weights @ vcov) * weights).sum(axis=1)[:, None], 1.0)
        combined = np.maximum(np.minimum(1 / (shares**2 @ (1 / df)), most), least)
    return np.where(np.isfinite(combined), combined, np.nan)


def two_sided_p(statistic: np.ndarray, df: Any = np.nan) -> np.ndarray:
    """The p of each estimate over its standard error, from Student's t, or the normal where df is NaN."""
    tail = -np.abs(statistic)
    return 2 * np.where(np.isnan(df), special.ndtr(tail), special.stdtr(df, tail))


def ratio_columns(name: str, coef: np.ndarray, se: np.ndarray, per: np.ndarray, df: Any = np.nan) -> dict[str, Any]:
    """Table columns: the increment `per`, exp(coef * per) as NAME, and its interval as NAME_low and NAME_high."""
    centre, margin = coef * per, critical_value(df) * se * np.abs(per)
    ratios = {name: centre, f"{name}_low": centre - margin, f"{name}_high": centre + margin}
    return {"per": per} | {column: np.exp(value) for column, value in ratios.items()}
