"""Read --counts: observed counts with expected counts, trials, or populations by age."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from coxpois.companions.common.columns import LabelledRows, find_column, plain, read_rows
from coxpois.companions.smr.areas import Areas, Periods
from coxpois.companions.smr.bands import band_limits
from coxpois.companions.smr.options import Options
from coxpois.companions.smr.reference import exchangeable_rates, pooled_rates
from coxpois.errors import InputError
from coxpois.messages import Warnings, count, listing
from coxpois.runtime.factorize import lookup
from coxpois.tables.base import Table
from coxpois.tables.values import join_labels, to_labels


@dataclass(frozen=True)
class CountColumns:
    area: list[str]
    observed: str
    expected: str | None
    trials: str | None
    population: str | None  # only when it gives the expected counts
    groups: list[str]  # that internal rates differ by
    period: str | None


def read_counts(options: Options, warnings: Warnings) -> Areas:
    table = options.counts
    columns = _columns(table, options)
    rows = read_rows(table, "area", columns.area)
    keys = rows.frame[columns.area].unique(maintain_order=True)
    area, remarks = lookup(rows.frame[columns.area], keys), _check_repeats(rows, columns, keys.height)
    if keys.height < 2:
        raise InputError(f"{table.name} has one area, '{rows.labels[0]}'. Comparing areas needs at least two.")
    observed = rows.amounts(columns.observed, whole=True)
    if not observed.any():
        raise InputError(f"Every count in '{columns.observed}' of {table.name} is 0, so there is nothing to compare.")
    trials, rates = None, None
    if columns.population:
        expected, rates, remark = _internal(rows, columns, area, observed, options.correlation, warnings)
        remarks.append(remark)
    else:
        expected = rows.amounts(columns.expected) if columns.expected else np.ones(len(observed))
    rows.refuse(
        (np.bincount(area, expected)[area] == 0) | ((expected == 0) & (observed > 0)),
        lambda _: "has an expected count of 0, so no ratio",
        "Correct it, merge the area with a neighbor, or remove it.",
    )
    if columns.trials:
        trials = _trials(rows, columns.trials, observed, expected, warnings)
        expected = expected * trials
    areas = Areas(
        keys=keys,
        labels=join_labels(keys),
        observed=np.bincount(area, observed),
        expected=np.bincount(area, expected),
        trials=trials,
        periods=_periods(rows, columns.period, area, observed, expected) if columns.period else None,
        rates=rates,
        remarks=remarks,
    )
    _warn_of_total(areas, warnings)
    return areas


def _columns(table: Table, options: Options) -> CountColumns:
    area = list(dict.fromkeys(table.require(name, "--clusters") for name in options.clusters or ["area"]))
    observed = find_column(table, "observed", options.observed, ["deaths", "cases"])
    observed = observed or table.require("observed", "--observed")
    period = table.require(options.period, "--period") if options.period else None
    expected, trials = find_column(table, "expected", options.expected), find_column(table, "trials", options.trials)
    if options.population and (options.expected or options.trials):
        raise InputError("--population gives the expected counts, so it goes with neither --expected nor --trials.")
    if (expected or trials) and not options.population:
        if trials and period:
            raise InputError(f"--period fits Poisson counts, and {table.name} has '{trials}'. Leave one of them out.")
        if options.strata:
            raise InputError(f"--strata is for internal rates, and {table.name} needs none. Leave it out.")
        return CountColumns(area, observed, expected, trials, None, [], period)
    population = find_column(table, "population", options.population)
    if not population:
        raise InputError(
            f"{table.name} needs a column 'expected', or 'trials', or 'population' with 'age'. Its columns are "
            f"{listing(list(table.schema))}. Name one with --expected, --trials or --population."
        )
    age = find_column(table, "age", options.age)
    groups = list(dict.fromkeys([*filter(None, [age]), *(table.require(n, "--strata") for n in options.strata or ())]))
    return CountColumns(area, observed, None, None, population, groups, period)


def _check_repeats(rows: LabelledRows, columns: CountColumns, areas: int) -> list[str]:
    """An area's rows are summed if some column tells them apart; otherwise one is a copy."""
    frame = rows.frame
    if areas == frame.height:
        return []
    others = frame.drop(filter(None, [columns.observed, columns.expected, columns.population]))
    cells = frame[columns.area] if columns.trials else others
    rows.refuse(
        ~cells.select(pl.struct(pl.all()).is_first_distinct()).to_series().to_numpy(),
        lambda _: "is listed again",
        "Give it one row. If two areas share the name, add the column that tells them apart to --clusters.",
    )
    varying = [name for name in others.drop(columns.area).columns if others.n_unique([*columns.area, name]) > areas]
    return [f"Each area's rows are summed over {listing(varying)}."]


def _warn_of_total(areas: Areas, warnings: Warnings) -> None:
    """Registries' exports often end with a row of totals, which would pass for an area."""
    k, o, e = int(areas.expected.argmax()), areas.observed, areas.expected
    if len(o) > 2 and 2 * o[k] == o.sum() and np.isclose(2 * e[k], e.sum(), rtol=1e-3):
        warnings.add(
            f"Area '{areas.labels[k]}' is the sum of all the others. If it is a total, remove it and run again."
        )


def _trials(
    rows: LabelledRows, column: str, observed: np.ndarray, per_trial: np.ndarray, warnings: Warnings
) -> np.ndarray:
    trials = rows.amounts(column, whole=True)
    rows.refuse(
        observed > trials,
        lambda k: f"has more cases than people: {plain(observed[k])} in {plain(trials[k])} trials",
        "Correct the counts.",
    )
    rows.refuse(trials < 2, lambda k: f"has {count(trials[k], 'trial')}", "The binomial form needs two or more.")
    if (per_trial > 1).any():
        warnings.add(
            f"With trials, the expected value is a risk for each trial, yet it is {plain(per_trial.max())} for area "
            f"'{rows.labels[int(per_trial.argmax())]}'. If it is a count, divide it by the trials and run again."
        )
    return trials


def _internal(
    rows: LabelledRows,
    columns: CountColumns,
    area: np.ndarray,
    observed: np.ndarray,
    correlation: str,
    warnings: Warnings,
) -> tuple[np.ndarray, pl.DataFrame, str]:
    """Each row's expected count, the table of rates, and a line that says how they were made."""
    population = rows.amounts(str(columns.population))
    rows.refuse_excess(observed, population)
    if columns.groups:
        groups, group = _levels(rows, columns.groups)
    else:
        warnings.add("There is no column 'age', so the ratios are crude: not standardized for age. Name it with --age.")
        groups, group = pl.DataFrame(height=1), np.zeros_like(area)
    deaths, people = (_cross(area, group, values) for values in (observed, population))
    reference = exchangeable_rates(deaths, people) if correlation == "exchangeable" else pooled_rates(deaths, people)
    if reference is None:
        warnings.add("The exchangeable GEE for the reference rates has no solution here, so pooled rates are used.")
        reference = pooled_rates(deaths, people)
    table = groups.with_columns(
        observed=pl.Series(deaths.sum(axis=0)).cast(pl.Int64), population=people.sum(axis=0), rate=reference.rates
    )
    how = (
        "pooled"
        if reference.correlation is None
        else f"by GEE with correlation {reference.correlation:.3f} within areas"
    )
    remark = f"Internal reference rates for {count(table.height, 'group')} ({listing(columns.groups) or 'all'}), {how}."
    return population * reference.rates[group], table, remark


def _periods(rows: LabelledRows, column: str, area: np.ndarray, observed: np.ndarray, expected: np.ndarray) -> Periods:
    rows.filled(column)
    first, last = band_limits(rows.table, rows.frame[column])
    middles = np.where(np.isnan(last), first, (first + last) / 2)
    times, examples, period = np.unique(middles, return_index=True, return_inverse=True)
    labels = to_labels(rows.frame[column].gather(examples))
    if len(times) < 2:
        raise InputError(f"'{column}' of {rows.table.name} is always {labels[0]}. A trend needs two or more periods.")
    return Periods(labels, times, _cross(area, period, observed), _cross(area, period, expected))


def _levels(rows: LabelledRows, columns: list[str]) -> tuple[pl.DataFrame, np.ndarray]:
    for column in columns:
        rows.filled(column)
    levels = rows.frame[columns].unique(maintain_order=True)
    return levels, lookup(rows.frame[columns], levels)


def _cross(area: np.ndarray, level: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sums, as areas by levels."""
    width = level.max() + 1
    return np.bincount(area * width + level, values, (area.max() + 1) * width).reshape(-1, width)
