"""`coxpois timeseries`: options in, result out."""

from functools import partial

import numpy as np
import polars as pl

from coxpois.companions.common.ratios import increment
from coxpois.companions.common.result import Result
from coxpois.companions.common.running import companion
from coxpois.companions.timeseries import tables
from coxpois.companions.timeseries.daily import Daily, read_daily
from coxpois.companions.timeseries.options import Options
from coxpois.companions.timeseries.pooling import LEAST_FOR_POSTERIOR, LEAST_FOR_VARIANCE
from coxpois.companions.timeseries.stages import Resamples, bootstrap, fit_sites
from coxpois.errors import InputError
from coxpois.messages import Warnings, count, listing
from coxpois.output import formatting
from coxpois.runtime.threads import Pool
from coxpois.tables.names import fold

FEW_REPLICATES = 50


@companion()
def run(options: Options, warnings: Warnings) -> Result:
    """Which outcomes rise on polluted days: a time-series model for each site and outcome, pooled across sites."""
    if options.bootstrap == 1:
        raise InputError("--bootstrap 1 gives no spread. Give 0 for the model's intervals, or a few hundred.")
    if options.fixed_sites and not options.bootstrap:
        raise InputError("--fixed-sites gives the bootstrap's intervals, but --bootstrap is 0. Leave one of them out.")
    daily = read_daily(options, warnings)
    limits, per = np.array([np.inf, *options.below]), _per(options, daily)
    resamples = (
        Resamples.draw(daily.sites, options.block, options.bootstrap, options.seed) if options.bootstrap else None
    )
    replicates, failed = None, 0
    with Pool(options.threads) as pool:
        fits = fit_sites(daily, limits, options.time_df, pool)
        sites = tables.site_table(daily, fits, limits)
        _count_dropped(sites, warnings)
        if resamples:
            replicates, failed = bootstrap(daily, fits, limits, options.time_df, resamples, pool)
    coefficients = tables.coefficient_table(daily, fits, limits, per, replicates, options.fixed_sites)
    _warn(warnings, options, coefficients, failed)

    frames = {"coefficients": coefficients, "sites": sites}
    if replicates is not None:
        frames["bootstrap"] = tables.replicate_table(daily, limits, replicates)
    return Result(
        method="timeseries",
        options=options,
        summary=_summary(options, daily, per, resamples, coefficients),
        tables=frames,
        drawings={
            "forest" if below is None else f"forest_below_{below:g}": partial(tables.forest_plot, below, rows)
            for below, rows in tables.by_limit(coefficients)
        },
        details={
            "sites": len(daily.sites),
            "site_days": sum(len(site.day) for site in daily.sites),
            "outcomes": daily.roles.outcomes,
            "z": tables.critical_value(len(daily.counts)),
            "failed_refits": failed,
        },
    )


def _per(options: Options, daily: Daily) -> float:
    exposure = daily.roles.exposure
    for name in options.per:
        if fold(name) != fold(exposure):
            raise InputError(f"--per names '{name}', but the exposure is '{exposure}'.")
    size = next(iter(options.per.values()), 10)
    return increment(exposure, size, np.concatenate([site.exposure for site in daily.sites]))


def _names(rows: pl.DataFrame) -> str:
    names = [
        outcome + ("" if below is None else f" below {below:g}") for outcome, below in rows["outcome", "below"].rows()
    ]
    return listing(names, 10)


def _count_dropped(sites: pl.DataFrame, warnings: Warnings) -> None:
    dropped = sites.drop_nulls("dropped")
    reasons = "; ".join(
        f"{rows.height:,} for '{rows['dropped'][0]}' (first: site '{rows['site'][0]}', {_names(rows.head(1))})"
        for rows in dropped.partition_by("dropped", maintain_order=True)
    )
    if dropped.height == sites.height:
        raise InputError(f"No site gives an estimate: {reasons}. Check --exposure and --formula, or lower --time-df.")
    if dropped.height:
        warnings.add(f"Dropped {dropped.height:,} of {sites.height:,} fits of a site and outcome: {reasons}.")


def _warn(warnings: Warnings, options: Options, coefficients: pl.DataFrame, failed: int) -> None:
    def having(least: int, most: int) -> str:
        return _names(coefficients.filter(pl.col("sites").is_between(least, most)))

    if names := having(0, 0):
        warnings.add(f"No site gives an estimate for: {names}.")
    if names := having(1, LEAST_FOR_POSTERIOR - 1):
        warnings.add(
            f"Fewer than four sites cannot show how sites differ, so they are taken to share one effect, and the "
            f"interval speaks for them alone: {names}."
        )
    if names := having(LEAST_FOR_POSTERIOR, LEAST_FOR_VARIANCE - 1):
        warnings.add(
            "With four or five sites the pooled effect has no posterior variance, so 'se' is the width of the "
            f"posterior's central 95% over 3.92: {names}."
        )
    if failed:
        warnings.add(f"{count(failed, 'bootstrap refit')} of a site gave no estimate; those replicates pool the rest.")
    if 0 < options.bootstrap < FEW_REPLICATES:
        warnings.add(f"With only {options.bootstrap} bootstrap replicates the intervals are rough. Give a few hundred.")


def _summary(
    options: Options, daily: Daily, per: float, resamples: Resamples | None, coefficients: pl.DataFrame
) -> str:
    outcomes, days = len(daily.counts), sum(len(site.day) for site in daily.sites)
    lags = "" if options.lags in ((), (0,)) else f" at lag {', '.join(map(str, options.lags))}"
    source = "the pooled model"
    if resamples:
        source = (
            f"{options.bootstrap:,} bootstrap refits ({resamples.starts.shape[1]:,} blocks of {options.block} days)"
        )
        if not options.fixed_sites and coefficients["site_sd"].count():
            source += " and the spread between sites"
    lines = [
        f"Rate ratios per {per:.4g} of {formatting.printable(daily.roles.exposure)}{lags}: "
        f"{count(len(daily.sites), 'site')}, {count(days, 'site-day')}, {count(outcomes, 'outcome')}",
        f"Intervals and p are from {source}",
    ]
    if outcomes > 1:
        lines[-1] += f", with Bonferroni's correction (z = {tables.critical_value(outcomes):.2f})"
    return "\n\n".join(["\n".join(lines), *(tables.results_text(*part) for part in tables.by_limit(coefficients))])
