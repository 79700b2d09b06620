"""A prediction from start to finish."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from coxpois.cohort.plan import CohortPlan
from coxpois.cohort.prepare import open_workspace
from coxpois.errors import InputError
from coxpois.formula import Encoding
from coxpois.inference.record import Record, Tables
from coxpois.inference.wald import critical_value
from coxpois.message_parts import Message, Tally
from coxpois.messages import Warnings, note
from coxpois.options.postfit import PredictOptions
from coxpois.prediction.accrual import Accrual
from coxpois.prediction.average import average, without_small_steps
from coxpois.prediction.cells import cell_predictions, refuse_times
from coxpois.prediction.newdata import plan_prediction
from coxpois.prediction.people import NewPeople
from coxpois.prediction.shared_errors import Errors, Shares
from coxpois.prediction.uncertainty import Uncertainty, why_no_intervals

_HISTORY_LINES = 20_000  # people with several rows, times their times, whose errors are found at once
_QUANTILES = 2000


class Predicted(NamedTuple):
    table: pl.DataFrame
    warnings: list[str]
    notes: list[str]  # why there are no intervals, and what --min-cell hides


def predict(record: Record, tables: Tables, options: PredictOptions) -> Predicted:
    _check_options(options)
    if cells := record["options"]["count"]:
        refuse_times(options)
    lacking = why_no_intervals(record, tables)
    notes = [lacking] if lacking and options.intervals else []
    new = plan_prediction(record, Encoding.from_json(record["encoding"]), options)
    with open_workspace(new.plan) as workspace:
        people, warnings = NewPeople(record, tables, options, new, workspace), workspace.warnings
        if not record["converged"]:
            warnings.add("The fit did not converge, so its predictions cannot be trusted.")
        uncertainty = Uncertainty(record, tables, people.baseline) if options.intervals and not lacking else None
        with np.errstate(over="ignore", invalid="ignore"):  # a hazard beyond a float's range has no interval
            table = (average if options.average else _individual)(people, uncertainty, warnings)
    if cells:
        table = cell_predictions(record, people.plan.primary, table)
    if options.average and (fewest := max(options.min_cell or 0, record["options"]["min_cell"] or 0)):
        blank, table = table["survival"].null_count(), without_small_steps(table, people, tables, fewest)
        if table["survival"].null_count() > blank:
            notes.append(f"Survival is hidden at times that would show a step of 1 to {fewest - 1:,} events.")
    for text in notes:
        note(text)
    return Predicted(table, list(warnings), notes)


def _check_options(options: PredictOptions) -> None:
    if options.since_entry and not options.times:
        raise InputError("--since-entry needs --times, such as 0:10:1 for 0, 1, ... 10 after each person's entry.")
    if (options.scenario or options.versus) and not options.average:
        raise InputError(
            "--scenario and --versus compare standardised curves, so give --average too. For each person under "
            "another exposure, give that exposure in the tables."
        )
    if options.min_cell and not options.average:
        raise InputError("--min-cell needs --average: without it each row is one person's, and cannot be passed on.")
    if options.versus and not options.scenario:
        raise InputError("--versus names what each --scenario is compared with. Give a --scenario too.")
    if len(options.versus) > 1:
        raise InputError("--versus takes one COL=SQL. Give the others with --scenario.")


class _Errors:
    """Of each person's cumulative hazard, (people, times). What those with several rows need waits to be summed."""

    def __init__(self, people: NewPeople, uncertainty: Uncertainty) -> None:
        self.uncertainty, self.spells, self.times = uncertainty, people.spells, people.time_count
        shape = len(self.spells.first_rows), self.times
        self.found = Errors(np.zeros(shape), np.full(shape, np.inf))
        self.variance = np.zeros((len(self.spells.several), self.times))
        self.slopes = people.zeros(*self.variance.shape, uncertainty.width)
        self.shares: list[tuple[np.ndarray, Shares]] = []  # with each line's place in `variance`

    def add(self, accrual: Accrual) -> None:
        variance, slopes = accrual.baseline_variance(self.uncertainty), accrual.slopes(self.uncertainty)
        shares, history = accrual.shares(self.uncertainty), self.spells.history[accrual.row]
        self._settle(self.spells.person[accrual.row], variance, slopes, shares)
        if (several := history >= 0).any():
            np.add.at(self.variance, history[several], variance[several])
            np.add.at(self.slopes, history[several], slopes[several])
            lines = np.flatnonzero(np.repeat(several, self.times))
            places = history[lines // self.times] * self.times + lines % self.times
            self.shares.append((places, Shares(*(part[lines] for part in shares))))

    def _settle(self, people: np.ndarray, variance: np.ndarray, slopes: np.ndarray, shares: Shares) -> None:
        errors = self.uncertainty.shared.errors(
            variance.ravel(), slopes.reshape(variance.size, self.uncertainty.width), shares
        )
        self.found.se[people], self.found.df[people] = (values.reshape(variance.shape) for values in errors)

    def finish(self) -> Errors:
        if self.shares:
            places = np.concatenate([places for places, _ in self.shares])
            adding = sparse.csr_array(
                (np.ones(len(places)), (places, np.arange(len(places)))), (self.variance.size, len(places))
            )
            summed = [
                adding @ sparse.vstack(parts, "csr") for parts in zip(*(each for _, each in self.shares), strict=True)
            ]
            step = 1 + _HISTORY_LINES // self.times
            for at in range(0, len(self.variance), step):
                some, shares = (
                    slice(at, at + step),
                    (part[at * self.times : (at + step) * self.times] for part in summed),
                )
                self._settle(self.spells.several[some], self.variance[some], self.slopes[some], Shares(*shares))
        return self.found


def _individual(people: NewPeople, uncertainty: Uncertainty | None, warnings: Warnings) -> pl.DataFrame:
    """A row for each input row, or for each person and time. Rows that are dropped stay NaN."""
    plan, spells, times = people.plan, people.spells, people.times
    cumhaz, log_relative = np.full((2, plan.primary.height, people.time_count), np.nan)
    cumhaz[spells.empty] = 0.0
    errors, eventless = _Errors(people, uncertainty) if uncertainty else None, np.zeros(len(spells.first_rows), bool)
    unfollowed = undetermined = 0
    for (accrual,) in people.follow():
        cumhaz[accrual.row] = np.where(accrual.unfollowed | accrual.undetermined, np.nan, accrual.cumhaz)
        log_relative[accrual.row] = np.where(accrual.undetermined, np.nan, accrual.log_relative)
        eventless[spells.person[accrual.row[accrual.eventless]]] = True
        unfollowed += int(accrual.unfollowed.any(axis=1).sum())
        undetermined += int(accrual.undetermined.any(axis=1).sum())
        if errors:
            errors.add(accrual)
    blanks = (Message("predictions for ", Tally(rows, "row")) if rows else None for rows in (unfollowed, undetermined))
    people.warn_of_blanks(next(blanks), next(blanks), warnings)
    if eventless.any():
        warnings.add(
            Message(
                "The hazard is 0, and has no interval, for ",
                Tally(eventless.sum(), "person", "people"),
                " in strata that had no events in the fit.",
            )
        )
    if times is None:
        row, time = spells.first_rows, spells.stop
    else:
        cumhaz, log_relative = spells.by_person(times, cumhaz, log_relative)
        row, time = np.repeat(spells.first_rows, len(times)), np.tile(times, len(spells.first_rows))
    se, df = errors.finish() if errors else (np.nan, np.inf)
    se = np.where(np.isfinite(cumhaz) & ~eventless[:, None], se, np.nan)
    margin = se * _critical_values(df)
    values = {"time": time, "relative_hazard": np.exp(log_relative), "log_relative_hazard": log_relative}
    values |= {"cumhaz": cumhaz, "survival": np.exp(-cumhaz), "cumhaz_se": se}
    values |= {"survival_low": np.exp(-cumhaz - margin), "survival_high": np.exp(np.minimum(margin - cumhaz, 0.0))}
    if people.record["options"]["count"]:
        values["margin"] = margin
    columns = [pl.Series(name, column.ravel(), nan_to_null=True) for name, column in values.items()]
    return pl.DataFrame([pl.Series("row", row), *_ids(plan, row, ["row", *values]), *columns])


def _critical_values(df: np.ndarray | float) -> np.ndarray:
    """Student's quantile is slow, and smooth in 1 / df, so that of millions is read from a table."""
    known = np.unique(df)
    if len(known) > _QUANTILES:
        known = np.append(np.geomspace(known[0], 1e7, _QUANTILES), np.inf)
    return np.interp(-1 / np.asarray(df), -1 / known, critical_value(known))


def _ids(plan: CohortPlan, row: np.ndarray, taken: Sequence[str]) -> list[pl.Series]:
    if not (name := plan.roles.id):
        return []
    return [plan.primary.read([name]).to_series().gather(row).rename("id" if name in taken else name)]
