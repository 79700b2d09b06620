"""The tables of `smr`, other than that of heterogeneity."""

import numpy as np
import polars as pl

from coxpois.companions.smr import intervals
from coxpois.companions.smr.areas import Areas, Periods
from coxpois.companions.smr.intervals import Intervals
from coxpois.companions.smr.moments import Moments
from coxpois.companions.smr.trend import TrendFit


def area_table(areas: Areas, prior: Moments | None, trend: TrendFit | None, known_prior: bool) -> pl.DataFrame:
    o, e, n = areas.observed, areas.expected, areas.trials
    columns = {"area": areas.labels, "observed": o.astype(np.int64), "expected": e}
    if n is not None:
        columns["trials"] = n.astype(np.int64)
    if areas.person_time is not None:
        columns["person_time"] = areas.person_time
    columns |= _interval_columns(
        "smr", intervals.exact_poisson(o, e) if n is None else intervals.exact_binomial(o, n, e / n)
    )
    if prior is not None:
        columns |= _interval_columns("eb", empirical_bayes(areas, prior, known_prior))
    if trend is not None:
        for name, effects, limits in zip(("risk", "trend"), trend.effects.T, trend.limits, strict=True):
            ratios = np.exp(effects)
            columns |= _interval_columns(name, Intervals(ratios, *np.exp(limits.effects)).around(ratios))
    return pl.DataFrame(columns)


def empirical_bayes(areas: Areas, prior: Moments, known_prior: bool) -> Intervals:
    """Estimates shrunk towards the `prior`. Unless it is taken as known, the intervals allow for its error."""
    o, e, n = areas.observed, areas.expected, areas.trials
    if n is None:
        shrunk = intervals.shrunk_poisson(o, e, prior.mean, prior.variance)
        return shrunk if known_prior else intervals.hierarchical_poisson(o, e).around(shrunk.estimate)
    shrunk = intervals.shrunk_binomial(o, n, e / n, prior.mean, prior.variance)
    return shrunk if known_prior else intervals.hierarchical_binomial(o, n, e / n).around(shrunk.estimate)


def period_table(areas: Areas, periods: Periods) -> pl.DataFrame:
    area, period = np.nonzero(periods.expected)
    o, e = periods.observed[area, period], periods.expected[area, period]
    cells = {"area": areas.labels.gather(area), "period": periods.labels.gather(period)}
    counts = {"observed": o.astype(np.int64), "expected": e}
    return pl.DataFrame(cells | counts | _interval_columns("smr", intervals.exact_poisson(o, e)))


def trend_table(trend: TrendFit) -> pl.DataFrame:
    """On the log scale."""
    values = np.append(trend.coefficients, trend.deviations)
    low, high = np.transpose([part.coefficient for part in trend.limits] + [part.deviation for part in trend.limits])
    return pl.DataFrame(
        {
            "parameter": ["intercept", "slope", "risk_sd", "trend_sd"],
            "estimate": values,
            "se": np.append(trend.coefficient_errors, trend.deviation_errors),
            "low": np.minimum(low, values),
            "high": np.maximum(high, values),
        }
    ).fill_nan(None)


def _interval_columns(name: str, estimates: Intervals) -> dict:
    return {name: estimates.estimate, f"{name}_low": estimates.low, f"{name}_high": estimates.high}
