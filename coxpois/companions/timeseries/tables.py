"""The result tables, the summary and the forest plot."""

from typing import Any

import numpy as np
import polars as pl
from scipy.special import ndtri

from coxpois.companions.timeseries.daily import Daily
from coxpois.companions.timeseries.pooling import pool
from coxpois.companions.timeseries.stages import SiteFits
from coxpois.inference.wald import two_sided_p
from coxpois.messages import count
from coxpois.output import formatting
from coxpois.output.plots.forest import forest

MOST_ROWS_PRINTED = 25


def critical_value(outcomes: int) -> float:
    """The z of two-sided 95% intervals that hold for all the outcomes at once, by Bonferroni."""
    return float(-ndtri(0.025 / outcomes))


def _analyses(daily: Daily, limits: np.ndarray) -> pl.DataFrame:
    outcomes = daily.roles.outcomes
    below = np.repeat(np.where(np.isinf(limits), np.nan, limits), len(outcomes))
    return pl.DataFrame({"outcome": outcomes * len(limits), "below": below}).fill_nan(None)


def site_table(daily: Daily, fits: list[SiteFits], limits: np.ndarray) -> pl.DataFrame:
    analyses = _analyses(daily, limits)
    frames = [
        analyses.select(
            pl.lit(site.label).alias("site"),
            pl.all(),
            *(pl.Series(name, getattr(fit, name).ravel()) for name in ("days", "events", "coef", "se", "dispersion")),
            pl.Series("dropped", [reason or None for reason in fit.dropped.ravel()], dtype=pl.String),
        )
        for site, fit in zip(daily.sites, fits, strict=True)
    ]
    return pl.concat(frames).fill_nan(None)


def coefficient_table(
    daily: Daily, fits: list[SiteFits], limits: np.ndarray, per: float, replicates: np.ndarray | None, fixed_sites: bool
) -> pl.DataFrame:
    b, s, events = (np.array([getattr(fit, name).ravel() for fit in fits]).T for name in ("coef", "se", "events"))
    used = ~np.isnan(s)
    pooled = [pool(b[row, sites], s[row, sites]) for row, sites in enumerate(used)]
    coef, se, between, choice_se = np.array(pooled).T
    mean, spread = np.full((2, len(coef)), np.nan)
    for row, values in enumerate(() if replicates is None else replicates.reshape(len(coef), -1)):
        if len(values := values[~np.isnan(values)]) > 1:
            mean[row], spread[row] = values.mean(), values.std(ddof=1)
    centre, error = coef, se
    if replicates is not None:  # they resample days, so they miss the error of having these sites and no others
        centre, error = mean, spread if fixed_sites else np.hypot(spread, choice_se)

    outcomes = len(daily.roles.outcomes)
    p = two_sided_p(centre / error)
    sides = {"rr_low": -critical_value(outcomes), "rr_high": critical_value(outcomes)}
    sides |= {"uncorrected_low": -critical_value(1), "uncorrected_high": critical_value(1)}
    with np.errstate(over="ignore"):
        ratios = {"rr": np.exp(coef * per)} | {
            name: np.exp(centre * per + z * error * abs(per)) for name, z in sides.items()
        }
    columns = {
        "sites": used.sum(axis=1),
        "events": (events * used).sum(axis=1),
        "coef": coef,
        "se": se,
        "site_sd": between,
        "bootstrap_mean": mean,
        "bootstrap_se": spread,
        "statistic": centre / error,
        "p": p,
        "p_corrected": np.minimum(p * outcomes, 1),
        "per": np.full(len(coef), per),
        **ratios,
    }
    named = _analyses(daily, limits).select(pl.lit(daily.roles.exposure).alias("term"), pl.all())
    return named.hstack(pl.DataFrame(columns)).fill_nan(None)


def replicate_table(daily: Daily, limits: np.ndarray, replicates: np.ndarray) -> pl.DataFrame:
    row, replicate = np.divmod(np.arange(replicates.size), replicates.shape[2])
    return _analyses(daily, limits)[row].with_columns(replicate=replicate + 1, coef=replicates.ravel()).fill_nan(None)


def by_limit(coefficients: pl.DataFrame) -> list[tuple[float | None, pl.DataFrame]]:
    return [(rows["below"][0], rows) for rows in coefficients.partition_by("below", maintain_order=True)]


def results_text(below: float | None, rows: pl.DataFrame) -> str:
    days = "All days" if below is None else f"Days at or below {below:g}"
    title = f"{days}: {(rows['p_corrected'] < 0.05).sum():,} of {count(rows.height, 'outcome')} significant"
    if rows.height > MOST_ROWS_PRINTED:
        title += f"; the {MOST_ROWS_PRINTED} with the smallest p are shown"
        rows = rows.sort("p", nulls_last=True, maintain_order=True).head(MOST_ROWS_PRINTED)
    shown = rows["outcome", "sites", "events", "p_corrected", "rr", "rr_low", "rr_high"]
    lines = [
        [outcome, f"{sites:,}", f"{events:,}", *(formatting.ratio(value, 4) for value in ratios), formatting.p_value(p)]
        for outcome, sites, events, p, *ratios in shown.iter_rows()
    ]
    return title + "\n" + formatting.table(["outcome", "sites", "events", "rate ratio", "95% low", "high", "p"], lines)


def forest_plot(below: float | None, rows: pl.DataFrame) -> Any:
    from coxpois.output.plots.matplotlib_backend import draw

    title = f"Rate ratio per {rows['per'][0]:.4g} of {rows['term'][0]}"
    title += ("" if below is None else f" at or below {below:g}") + (", Bonferroni" if rows.height > 1 else "")
    rows = rows.sort("rr", descending=True, nulls_last=True, maintain_order=True)
    return draw(forest(rows["outcome"].to_list(), rows, column="rr", measure=title))
