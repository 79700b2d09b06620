"""Read the table of daily counts into one record for each site."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from coxpois.cohort.sentinels import quantities, warn_in_columns
from coxpois.companions.common.columns import LabelledRows, is_blank, plain
from coxpois.companions.common.where import KeptRows
from coxpois.companions.timeseries.history import day_keys, read_history
from coxpois.companions.timeseries.options import Options
from coxpois.companions.timeseries.roles import DailyRoles, find_roles
from coxpois.companions.timeseries.site import Site
from coxpois.errors import InputError
from coxpois.formula import design_matrix
from coxpois.message_parts import Message, Tally
from coxpois.messages import Warnings, count, listing, note
from coxpois.tables.base import Table
from coxpois.tables.values import numbers, to_labels

# Numbers like 19990101 are dates in disguise, and would be taken for a calendar with gaps.
LARGEST_DAY_NUMBER = 100_000
BATCH_VALUES = 5_000_000


@dataclass(frozen=True)
class Daily:
    roles: DailyRoles
    sites: list[Site]
    counts: list[np.ndarray]  # by outcome, each with a 0 after the table's rows, for the row -1

    def counts_of(self, site: Site) -> np.ndarray:
        """(outcomes, days, ages)"""
        return np.stack([column[site.rows] for column in self.counts])


def read_daily(options: Options, warnings: Warnings) -> Daily:
    table = options.counts
    if not table.height:
        raise InputError(f"{table.name} has no rows.")
    roles = find_roles(table, options, warnings)
    rows = _keyed_rows(table, roles)
    counts, counted = _read_counts(rows, roles, warnings)
    at_risk = _at_risk(rows, roles, counts, counted, warnings)
    day, (site, labels), (age, _) = _days(rows, roles.date), _codes(rows, roles.site), _codes(rows, roles.age)

    longest_lag = max((3, *options.lags))
    reach = day.min() - longest_lag, day.max()
    keys, first, of_row = np.unique(day_keys(site, day, reach), return_index=True, return_inverse=True)
    _refuse_repeats(rows, roles, of_row * (age.max() + 1) + age)
    by_age = np.full((len(keys), age.max() + 1), -1)
    by_age[of_row[at_risk > 0], age[at_risk > 0]] = np.flatnonzero(at_risk > 0)

    def daily(column: str) -> np.ndarray:
        return _by_day(rows, pl.Series(column, numbers(table, rows.frame, column)).fill_nan(None), of_row).to_numpy()

    history = read_history(table, roles, labels, reach, keys)
    exposure = history.lagged(roles.exposure, daily(roles.exposure), options.lags or (0,))
    needed, weather = {f"'{roles.exposure}'": np.isnan(exposure)}, []
    for column, df in roles.weather.items():
        values = daily(column)
        before = history.lagged(column, values, (1, 2, 3))
        weather += [(values, df), (before, df)]
        needed |= {f"'{column}'": np.isnan(values), f"'{column}' of the three days before": np.isnan(before)}
    covariates = pl.DataFrame([_by_day(rows, rows.frame[name], of_row) for name in roles.covariates])
    needed |= {f"'{column.name}'": is_blank(column) for column in covariates}
    measured = [roles.exposure, *roles.weather, *(quantities(roles.formula) if roles.formula else ())]
    warn_in_columns(table, measured, np.ones(table.height, bool), warnings)
    opening = keys - keys[np.searchsorted(site[first], site[first])] < longest_lag
    history.warn_of_tested(table.tested if isinstance(table, KeptRows) else (), warnings)
    used = np.flatnonzero(_usable(table, by_age.max(axis=1) >= 0, needed, opening, warnings))
    extra = np.empty((len(used), 0))
    if roles.formula and roles.covariates:
        extra = design_matrix(roles.formula.text, covariates[used])[1]

    sites, at_risk = [], np.append(at_risk, 0)
    for of_site in np.split(np.arange(len(used)), np.flatnonzero(np.diff(site[first[used]])) + 1):
        days = used[of_site]
        site_rows = by_age[days][:, (by_age[days] >= 0).any(axis=0)]
        splines = [(values[days], df) for values, df in weather]
        label = labels[site[first[days[0]]]]
        sites.append(
            Site(label, day[first[days]], exposure[days], splines, extra[of_site], at_risk[site_rows], site_rows)
        )
    if lost := sorted(set(labels) - {site.label for site in sites}):
        warnings.add(f"Dropped {count(len(lost), 'site')} with no usable day: {listing(lost, 10)}.")
    return Daily(roles, sites, counts)


def _keyed_rows(table: Table, roles: DailyRoles) -> LabelledRows:
    keys = list(filter(None, [roles.site, roles.date, roles.age]))
    frame = table.read([*keys, roles.exposure, *filter(None, [roles.population]), *roles.weather, *roles.covariates])
    labels = to_labels(frame[roles.site]).fill_null("") if roles.site else pl.repeat("all", table.height, eager=True)
    rows = LabelledRows(table, frame, "site", labels)
    for column in keys:
        rows.filled(column)
    return rows


def _codes(rows: LabelledRows, column: str | None) -> tuple[np.ndarray, list[str]]:
    if column is None:
        return np.zeros(rows.table.height, dtype=np.int64), ["all"]
    values = rows.frame[column]
    return values.rank("dense").to_numpy().astype(np.int64) - 1, to_labels(values.unique().sort()).to_list()


def _days(rows: LabelledRows, column: str) -> np.ndarray:
    day = numbers(rows.table, rows.frame, column)
    if not rows.frame[column].dtype.is_temporal():
        rows.refuse(
            (day != np.floor(day)) | (np.abs(day) > LARGEST_DAY_NUMBER),
            lambda row: f"has {day[row]:.12g} in '{column}', which is neither a date nor a day number",
            "Write dates as 2010-12-31, or give --date-format.",
        )
    return np.floor(day).astype(np.int64)


def _read_counts(rows: LabelledRows, roles: DailyRoles, warnings: Warnings) -> tuple[list[np.ndarray], np.ndarray]:
    """Each outcome in the smallest type that holds it, and whether each row has them all."""
    table, first = rows.table, 0
    pieces: dict[str, list[np.ndarray]] = {name: [] for name in roles.outcomes}
    counted, blanks = np.ones(table.height, dtype=bool), Counter[str]()
    for frame in table.batches(roles.outcomes, max(BATCH_VALUES // len(roles.outcomes), 1)):
        for name in roles.outcomes:
            values = numbers(table, frame, name, first)
            blank = np.isnan(values)
            values = np.where(blank, 0, values)
            if ((values < 0) | (values != np.floor(values)) | (values > 2**53)).any():
                _refuse_non_counts(rows, name)
            counted[first : first + frame.height] &= ~blank
            blanks[name] += int(blank.sum())
            pieces[name].append(values.astype(np.min_scalar_type(int(values.max()))))
        first += frame.height
    if not counted.all():
        by_column = listing([Message(f"'{name}' in ", Tally(number)) for name, number in blanks.items() if number], 10)
        warnings.add(
            Message(
                "Dropped, for every outcome, ", Tally((~counted).sum(), "row"), " with a blank count (", by_column, ")."
            )
        )
    return [np.concatenate([*pieces.pop(name), np.zeros(1, np.uint8)]) for name in roles.outcomes], counted


def _refuse_non_counts(rows: LabelledRows, name: str) -> None:
    values = np.nan_to_num(numbers(rows.table, rows.table.read([name]), name))
    rows.refuse(
        (values < 0) | (values != np.floor(values)) | (values > 2**53),
        lambda row: f"has {plain(values[row])} in '{name}', which is not a count",
        "Correct it; or, if the column is no outcome, name those that are with --outcomes.",
    )


def _at_risk(
    rows: LabelledRows, roles: DailyRoles, counts: Sequence[np.ndarray], counted: np.ndarray, warnings: Warnings
) -> np.ndarray:
    """0 for a row that is not used."""
    if roles.population is None:
        return counted.astype(float)
    people, column = numbers(rows.table, rows.frame, roles.population), roles.population
    rows.refuse(people < 0, lambda row: f"has {plain(people[row])} in '{column}'", "Correct it, or leave it blank.")
    impossible = people == 0
    impossible[impossible] = np.any([outcome[:-1][impossible] for outcome in counts], axis=0)
    rows.refuse(impossible, lambda _: f"has events, but nobody at risk in '{column}'", "Correct the counts.")
    if (blank := np.isnan(people) & counted).any():
        warnings.add(Message("Dropped ", Tally(blank.sum(), "row"), f" with no value in '{column}'."))
    return np.where(counted, np.nan_to_num(people), 0)


def _refuse_repeats(rows: LabelledRows, roles: DailyRoles, key: np.ndarray) -> None:
    options = " or ".join(flag for flag, column in (("--clusters", roles.site), ("--age", roles.age)) if not column)
    within = " in one age group" if roles.age else ""
    rows.refuse(
        ~pl.Series(key).is_first_distinct().to_numpy(),
        lambda row: f"repeats the date {to_labels(rows.frame[roles.date])[row]}{within}",
        "Add such rows up" + (f", or name the column that tells them apart with {options}." if options else "."),
    )


def _by_day(rows: LabelledRows, values: pl.Series, of_row: np.ndarray) -> pl.Series:
    """The value that a site's rows of one day share; some of them may be blank."""
    known = np.flatnonzero(~is_blank(values))[::-1]
    source = np.empty(of_row.max() + 1, dtype=np.int64)
    source[of_row] = np.arange(len(of_row))
    source[of_row[known]] = known
    shared = values.gather(source)
    rows.refuse(
        (values != shared.gather(of_row)).fill_null(False).to_numpy() & ~is_blank(values),
        lambda row: f"has {values[row]} in '{values.name}', but {shared[int(of_row[row])]} in another row of that day",
        "Exposure, weather and the terms of --formula must be the same for every age group.",
    )
    return shared


def _usable(
    table: Table, counted: np.ndarray, needed: dict[str, np.ndarray], opening: np.ndarray, warnings: Warnings
) -> np.ndarray:
    """Which site-days have every value. Losing only a series' `opening` days to the lags is a note, not a warning."""
    usable = counted & ~np.any(list(needed.values()), axis=0)
    lacking = ", ".join(f"{what} on {days:,}" for what, blank in needed.items() if (days := (blank & counted).sum()))
    if not usable.any():
        raise InputError(f"{table.name} has no day with every value. Missing: {lacking or 'counts or people at risk'}.")
    if lacking:
        dropped = f"Dropped {(counted & ~usable).sum():,} of {count(counted.sum(), 'site-day')}, which lack {lacking}."
        (warnings.add if (counted & ~usable & ~opening).any() else note)(dropped)
    return usable
