"""Survival standardised over the given people, under their own exposure and under scenarios.

The people's covariates are taken as given. An error of dH in each person's cumulative hazard moves the average by the
mean of -S dH, so its variance is that of a weighted sum of cumulative hazards, and so is that of a difference.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from coxpois.errors import InputError
from coxpois.inference.record import Tables
from coxpois.inference.wald import critical_value
from coxpois.message_parts import Message, Tally
from coxpois.messages import Warnings, count, note
from coxpois.prediction.newdata import amounts
from coxpois.prediction.people import NewPeople
from coxpois.prediction.times import spaced_times
from coxpois.prediction.uncertainty import Uncertainty

AS_GIVEN = "as given"
_NEGLIGIBLE = 0.001  # the share of people who may lack support, as in a small stratum. It bounds the error in survival


@dataclass
class _Curve:
    """Weighted sums over people, by time: of survival, of those without support, and for `Uncertainty.of_total`."""

    survival: np.ndarray
    unfollowed: np.ndarray
    undetermined: np.ndarray
    totals: tuple[np.ndarray, ...]


def average(people: NewPeople, uncertainty: Uncertainty | None, warnings: Warnings) -> pl.DataFrame:
    spells, size, scenarios = people.spells, people.time_count, people.scenarios
    steps, width = (len(people.baseline.sums), uncertainty.width) if uncertainty else (0, 0)
    clusters = uncertainty.shared.cluster_count if uncertainty else 0
    what = "intervals at so many --times (fewer times, or --no-intervals, need less)"
    people.budget.require(8 * (steps + clusters) * size * (len(scenarios) + 4), 0.4, what)
    weight = _weights(people)
    entry, histories = _common_entry(people, weight), _histories(people)
    shapes = (steps, size), (size, width), (clusters, size)
    curves = [_Curve(np.zeros(size), np.zeros(size), np.zeros(size), tuple(map(np.zeros, shapes))) for _ in scenarios]
    done = np.bincount(spells.person, ~spells.empty) == 0  # those who enter too late to accrue any hazard
    done &= weight > 0
    for curve in curves:
        curve.survival += weight[done].sum()
    for accruals in people.follow():
        row = accruals[0].row
        person, history = spells.person[row], spells.history[row]
        several = history >= 0
        usable = weight[person] > 0
        usable[several] &= ~np.isnan(histories[history[several], 0, 0])
        counted = np.zeros(len(row), bool)  # each person once
        counted[np.unique(person, return_index=True)[1]] = True
        counted &= usable & ~done[person]
        done[person[counted]] = True
        for number, (curve, accrual) in enumerate(zip(curves, accruals, strict=True)):
            cumhaz = accrual.cumhaz.copy()
            cumhaz[several] = histories[history[several], number]
            survival = np.where(usable[:, None], weight[person, None] * np.exp(-cumhaz), 0.0)
            curve.survival += survival[counted].sum(axis=0)
            curve.unfollowed += (usable * weight[person]) @ accrual.unfollowed
            curve.undetermined += (usable * weight[person]) @ accrual.undetermined
            if uncertainty:
                accrual.add_weighted(survival, uncertainty, *curve.totals)
    _report(people, done, warnings)
    _blank(people, curves, entry, weight[done].sum(), warnings)
    names = [scenario.text if scenario else AS_GIVEN for scenario in scenarios]
    return pl.concat(
        pl.DataFrame({"scenario": name, "time": people.times, "people": int(done.sum())}).hstack(
            _estimates(curve, curves[0], weight[done].sum(), uncertainty)
        )
        for name, curve in zip(names, curves, strict=True)
    )


def without_small_steps(table: pl.DataFrame, people: NewPeople, tables: Tables, fewest: int) -> pl.DataFrame:
    """--min-cell: nulls at the times that would show a step of too few of the fit's events."""
    if table["people"][0] < fewest:
        raise InputError(f"An average over fewer than {fewest:,} people cannot be shown under --min-cell {fewest}.")
    clock, baseline = people.spells.clock, tables["baseline"]
    if np.nanmax(clock) - np.nanmin(clock) > people.tolerance:  # each time then mixes many of the fit's
        return table
    events = np.ones(baseline.height)  # at the least
    if "baseline_variance" in tables and not people.record["roles"]["weight"]:
        events = np.fmax(np.floor(1e-6 + 1 / tables["baseline_variance"].to_series().to_numpy()), 1)
    assert people.times is not None
    step = np.searchsorted(people.times + np.nanmin(clock) + people.tolerance, baseline["time"].to_numpy())
    so_far = np.bincount(step, events, people.time_count + 1).cumsum()
    shown = spaced_times(so_far[None], np.arange(people.time_count), fewest)
    estimates = pl.exclude("scenario", "time", "people")
    return table.with_columns(pl.when(pl.Series(np.resize(shown, table.height))).then(estimates))


def _weights(people: NewPeople) -> np.ndarray:
    """(people,) each one's weight in the first row, where the fit had weights and the new table has them too."""
    table, first_rows, fitted = people.plan.primary, people.spells.first_rows, people.record["roles"]["weight"]
    if not (name := fitted and table.find(fitted)):
        if fitted:
            note(f"{table.name} has no column '{fitted}', so each person counts once in the average.")
        return np.ones(len(first_rows))
    weight = amounts(table, name, "weight")
    note(f"The average is weighted by '{name}'.")
    return np.nan_to_num(weight[first_rows])


def _histories(people: NewPeople) -> np.ndarray:
    """(people with several rows, scenarios, times) their cumulative hazards; NaN where a row of theirs is dropped."""
    spells = people.spells
    cumhaz = people.zeros(len(spells.several), len(people.scenarios), people.time_count)
    if len(cumhaz):
        unseen = (spells.history >= 0) & ~spells.empty
        for accruals in people.follow():
            row = accruals[0].row
            several, unseen[row] = spells.history[row] >= 0, False
            values = np.stack([accrual.cumhaz[several] for accrual in accruals], axis=1)
            np.add.at(cumhaz, spells.history[row[several]], values)
        cumhaz[spells.history[unseen]] = np.nan
    return cumhaz


def _report(people: NewPeople, counted: np.ndarray, warnings: Warnings) -> None:
    if not counted.any():
        raise InputError(f"No one in {people.plan.primary.name} is left to average over. " + " ".join(warnings))
    if left_out := int((~counted).sum()):
        warnings.add(
            Message("The average leaves out ", Tally(left_out, "person", "people"), " with a dropped row or no weight.")
        )


def _common_entry(people: NewPeople, weight: np.ndarray) -> float:
    """Each one's hazard counts from their own entry, so only those who enter together make one curve."""
    entry = (people.spells.entry - people.spells.clock[people.spells.first_rows])[weight > 0]
    entry = entry[~np.isnan(entry)]
    if len(entry) and np.ptp(entry) > people.tolerance:
        origin = people.plan.roles.origin
        raise InputError(
            f"The people of {people.plan.primary.name} enter at {len(np.unique(entry)):,} different times, so their "
            "average is no survival curve. Give --since-entry with --times, such as 0:10:1, to follow each from their "
            f"own entry; or give them all one {'age at entry (start less origin)' if origin else 'start'} in the table."
        )
    return float(entry.max(initial=-np.inf))


def _blank(people: NewPeople, curves: list[_Curve], entry: float, total: float, warnings: Warnings) -> None:
    """Before entry, and where the fit gives no support."""
    assert people.times is not None
    unfollowed = curves[0].unfollowed > _NEGLIGIBLE * total
    undetermined = np.array([curve.undetermined > _NEGLIGIBLE * total for curve in curves])
    for curve, own in zip(curves, undetermined, strict=True):
        curve.survival[unfollowed | own | (people.times < entry - people.tolerance)] = np.nan
    blanks = [int(blank.sum()) for blank in (unfollowed, undetermined.any(axis=0))]
    said = [f"averages at {count(times, 'time')}" if times else None for times in blanks]
    people.warn_of_blanks(said[0], said[1], warnings)


def _estimates(curve: _Curve, reference: _Curve, total: float, uncertainty: Uncertainty | None) -> pl.DataFrame:
    """Survival has its interval on the log scale, as one person's has."""
    survival, difference = curve.survival / total, (curve.survival - reference.survival) / total
    se, margin, critical = np.full((3, len(survival)), np.nan)
    if uncertainty:
        own = uncertainty.of_total(*curve.totals)
        se, critical = np.where(np.isnan(survival), np.nan, own.se / total), critical_value(own.df)
    if curve is reference:
        difference = np.full(len(survival), np.nan)
    elif uncertainty:
        apart = uncertainty.of_total(*map(np.subtract, curve.totals, reference.totals))
        margin = critical_value(apart.df) * apart.se / total
    factor = np.exp(critical * se / survival)
    columns = {"survival": survival, "survival_se": se}
    columns |= {"survival_low": survival / factor, "survival_high": np.minimum(survival * factor, 1.0)}
    columns |= {"difference": difference, "difference_low": difference - margin, "difference_high": difference + margin}
    return pl.DataFrame(columns, nan_to_null=True)
