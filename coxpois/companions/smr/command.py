"""`coxpois smr`: options in, result out."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from coxpois.companions.common.result import Result
from coxpois.companions.common.running import companion
from coxpois.companions.smr import heterogeneity, summary
from coxpois.companions.smr.areas import Areas, Periods
from coxpois.companions.smr.cohort import read_cohort
from coxpois.companions.smr.counts import read_counts
from coxpois.companions.smr.figures import area_map, funnel
from coxpois.companions.smr.hidden import check_total, without_small_counts
from coxpois.companions.smr.options import Options
from coxpois.companions.smr.tables import area_table, period_table, trend_table
from coxpois.companions.smr.trend import TrendFit, fit_trend
from coxpois.errors import InputError
from coxpois.messages import Warnings
from coxpois.options.fields import flag
from coxpois.output.small_cells import SmallCells
from coxpois.random_effects.covariance.boundaries import read_boundaries
from coxpois.random_effects.covariance.geometry import Locations, read_locations
from coxpois.tables.names import fold

MOST_NODES = 100  # beyond, the quadrature's weights underflow
_ONLY_WITH = {
    "counts": ("observed", "expected", "trials", "population", "strata", "correlation", "nodes"),
    "primary": (
        *("rates", "rate", "rate_per", "key", "start", "stop", "origin", "birth", "gaps"),
        *("event", "event_value", "blank_event"),
    ),
}


def run(options: Options) -> Result:
    """Standardized mortality ratios by area, and how much the true ratios differ."""
    _check(options)  # before any table is opened
    return _run(options)


@companion()
def _run(options: Options, warnings: Warnings) -> Result:
    areas = read_cohort(options, warnings) if options.counts is None else read_counts(options, warnings)
    places, rule = _locate(options, areas, warnings), SmallCells.of(options)
    check_total(areas, rule)
    details: dict[str, Any] = {"areas": len(areas.labels), "observed": areas.observed.sum()}
    details["expected"] = areas.expected.sum()
    if len(areas.labels) == 1:  # a whole cohort
        tables = {"areas": area_table(areas, None, None, options.known_prior)}
        return Result(method="smr", options=options, summary=summary.overall(areas), tables=tables, details=details)
    variation = heterogeneity.estimate(areas, options.mean)
    method = details["prior"] = _prior(options, variation)
    trend = _trend(areas.periods, options, warnings) if areas.periods else None
    prior = variation.estimates[method]
    tables = {"areas": area_table(areas, prior, trend, options.known_prior), "heterogeneity": variation.table()}
    parts = [summary.overall(areas), summary.heterogeneity(variation, method)]
    if areas.rates is not None:
        tables["rates"] = areas.rates
    if trend and areas.periods:
        middle = float(np.median(areas.periods.times))
        tables |= {"trend": trend_table(trend), "periods": period_table(areas, areas.periods)}
        details["trend"] = {"middle_period": middle, "loglik": trend.loglik}
        parts.append(summary.trend(tables["trend"], str(options.period), middle, options.nodes))
    tables = without_small_counts(tables, rule) if rule else tables
    parts += [summary.ranking(tables["areas"]), summary.hidden(tables["areas"], rule)]
    return Result(
        method="smr",
        options=options,
        summary="\n\n".join(filter(None, parts)),
        tables=tables,
        drawings=_drawings(areas, places, tables["areas"], prior.mean),
        details=details,
        converged=trend is None or trend.converged,
    )


def _drawings(
    areas: Areas, places: Locations | pl.DataFrame | None, table: pl.DataFrame, mean: float
) -> dict[str, Callable[[], Any]]:
    """Those that have something to show. `mean` is the prior's."""
    drawings: dict[str, Callable[[], Any]] = {}
    if (shown := table["observed"].is_not_null().to_numpy()).any():
        drawings["funnel"] = partial(funnel, areas, shown)
    maps = {"map": ("eb", "Empirical Bayes ratio", mean), "trend_map": ("trend", "Relative trend", 1.0)}
    for name, (column, title, middle) in maps.items():
        if places is not None and column in table.columns and table[column].count():
            drawings[name] = partial(area_map, places, table, column, title, middle)
    return drawings


def _check(options: Options) -> None:
    if (options.counts is None) == (options.primary is None):
        raise InputError("Give either --counts, a table of counts by area, or a cohort as --primary with --rates.")
    if options.primary is not None and options.rates is None:
        raise InputError("--primary needs --rates: the reference rates by age, period and any other keys.")
    absent = "primary" if options.primary is None else "counts"
    for field in fields(options):
        value, default = getattr(options, field.name), field.default
        if field.name in _ONLY_WITH[absent] and (value is not None if default is None else value != default):
            raise InputError(f"{flag(field.name)} goes with {flag(absent)}, which is not given. Leave it out.")
    if options.locations and options.boundaries:
        raise InputError("--locations and --boundaries each draw the map. Give one of them.")
    if options.boundary_id and not options.boundaries:
        raise InputError("--boundary-id names a column of --boundaries, which is not given.")
    if options.primary is not None and (options.locations or options.boundaries) and not options.clusters:
        given = "--locations" if options.locations else "--boundaries"
        raise InputError(f"{given} needs areas to place. Name their column with --clusters.")
    if options.nodes > MOST_NODES:
        raise InputError(f"--nodes takes at most {MOST_NODES}, not {options.nodes}. About 7 are enough.")


def _locate(options: Options, areas: Areas, warnings: Warnings) -> Locations | pl.DataFrame | None:
    """What the maps are drawn from: the areas' points, or their outlines."""
    option = "boundaries" if options.boundaries else "locations"
    if not (files := getattr(options, option)):
        return None
    level, source = areas.keys.columns[-1], next(iter(files.values()))
    if [fold(name) for name in files] not in ([""], [fold(level)]):
        raise InputError(f"--{option} takes one file, for '{level}', not for {', '.join(files)}.")
    if option == "locations":
        return read_locations(source, areas.keys, options)
    return read_boundaries(source, areas.keys, options, options.boundary_id, warnings).outlines()


def _prior(options: Options, variation: heterogeneity.Heterogeneity) -> str:
    """The method whose mean and variance give the empirical Bayes prior."""
    method = options.prior or ("binomial" if "binomial" in variation.estimates else "ml_free_mean")
    if (method == "binomial") != ("binomial" in variation.estimates):
        raise InputError("--prior binomial is for counts with trials, and is the only prior for them. Leave it out.")
    return method


def _trend(periods: Periods, options: Options, warnings: Warnings) -> TrendFit:
    dying = np.flatnonzero(periods.observed.any(axis=0))
    if len(dying) == 1 and dying[0] in (0, len(periods.times) - 1):
        raise InputError(f"Every case is in period {periods.labels[int(dying[0])]}, so no finite trend fits.")
    times = periods.times - np.median(periods.times)
    fit = fit_trend(periods.observed, periods.expected, times, options.nodes, options.known_prior)
    if not fit.converged:
        warnings.add("The model of risk and trend did not converge. Do not rely on its estimates; try more --nodes.")
    return fit
