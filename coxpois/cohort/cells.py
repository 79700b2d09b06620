"""Rows that are cells of events and person-time: Poisson regression as a Cox model with one event time.

A cell with person-time T is at risk over (-T, 0], and all events are at time 0. With d events it becomes one event of
weight d, whose risk is T/d times its rate. The risk set's sum is then that of T exp(x beta), so the partial likelihood
is the Poisson likelihood at each stratum's best rate, and the baseline hazard's one jump is that rate.
"""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace

import numpy as np
import polars as pl

from coxpois.cohort.columns import OFFSET, START, STOP, WEIGHT
from coxpois.cohort.outcome import Outcome
from coxpois.cohort.plan import CohortPlan
from coxpois.cohort.problems import label
from coxpois.cohort.roles import Roles, primary_roles
from coxpois.cohort.scan import Counts, Weights
from coxpois.cohort.validate_rows import Batch, Cleaner, checked_numbers
from coxpois.errors import InputError
from coxpois.options.fields import flag
from coxpois.options.fit import FitOptions
from coxpois.runtime.factorize import codes_in
from coxpois.tables.base import Table
from coxpois.tables.values import to_numbers

_NO_TIMES = "cells have no times of their own. Put age or period in --strata or in the formula"
_MEANINGLESS = {
    **dict.fromkeys(("start", "stop", "origin", "split_at", "window", "lag", "period"), _NO_TIMES),
    **dict.fromkeys(("secondary_start", "secondary_stop"), "a secondary table is linked to cells by --key alone"),
    **dict.fromkeys(("event", "event_value", "blank_event"), "the count is the outcome. Leave it out"),
    "id": "a cell is not a person. Give --robust for rows that belong together",
    "ph_test": "cells have no times. Test a term such as pm25:C(period) instead",
    "diagnostics": "concordance compares people. The dfbeta residuals give each cell's influence",
}


class CellRoles(Roles):
    """`event` is the count. The person-time stands as `start` and `stop`, which are made from it."""

    def __str__(self) -> str:
        others = replace(Roles(**vars(self)), start=None, stop="", event="")
        return f"count = {self.event}, person-time = {self.stop}, {others}".rstrip(", ")


def check_cell_options(options: FitOptions) -> None:
    if not options.person_time:
        raise InputError("--count needs --person-time, the column of each cell's time at risk or expected events.")
    if not options.count:
        raise InputError("--person-time needs --count, the column of each cell's events.")
    asked = [(flag(name), reason) for name, reason in _MEANINGLESS.items() if getattr(options, name, None)]
    if "schoenfeld" in options.residuals:
        asked.append(("--residuals schoenfeld", "cells have no event times. Ask for score residuals"))
    if options.dispersion == "pairs":
        asked.append(("--dispersion pairs", "it averages over people and event times. Use the default, reml"))
    if asked:
        raise InputError(" ".join(f"{option} has no meaning with --count: {reason}." for option, reason in asked))


def check_cell_links(plan: CohortPlan) -> None:
    for secondary in plan.secondaries:
        if times := secondary.roles.times:
            raise InputError(
                f"{secondary.table.name} has the times {', '.join(times)}, and with --count the cells have none. "
                "Give it one row for each key, such as area and year, and no start or stop."
            )


def cell_roles(table: Table, options: FitOptions) -> CellRoles:
    events, time = (table.require(getattr(options, name), flag(name)) for name in ("count", "person_time"))
    if events == time:
        raise InputError(f"--count and --person-time both name '{events}'. They are two columns.")
    for name, option in ((events, "--count"), (time, "--person-time")):
        if table.schema[name].is_temporal():
            raise InputError(f"{option} takes numbers, but '{name}' of {table.name} holds dates.")
    roles = primary_roles(table, replace(options, start=time, stop=time, event=events))
    return CellRoles(**vars(replace(roles, id=None)))


class _AnyEvents(Outcome):
    def holds(self, series: pl.Series) -> np.ndarray:
        return to_numbers(series).to_numpy() > 0


class CellCleaner(Cleaner):
    """Checks counts and person-time in place of outcomes and times."""

    def _largest_time(self) -> float:
        return 1e-30  # every exit is exactly 0, so no person-time is too short to count

    def _read_outcome(self) -> Outcome:
        return _AnyEvents(pl.Series([]))

    def _blank_advice(self, name: str) -> str:
        return " If a blank count is 0, --derive one with coalesce." if name == self.plan.roles.event else ""

    def _sentinel_cure(self, name: str) -> str:
        return "make it blank, or leave those cells out with --where"

    def clean(self, frame: pl.DataFrame, first_row: int) -> pl.DataFrame:
        rows = super().clean(frame, first_row)
        return rows.with_columns(-pl.col(START), pl.lit(0.0).alias(STOP))

    def _check_times(self, batch: Batch) -> None:
        roles, frame, time = self.plan.roles, batch.frame, batch.values["stop"]
        events = checked_numbers(self.plan.primary, frame, roles.event, batch.first_row, self.problems)
        batch.keep &= ~np.isnan(events)
        suppressed = "If it is a code for a hidden or unknown count, leave those cells out with --where."
        for bad, column, what, cure in (
            (events < 0, roles.event, "The count '{}' is negative, {},", f"A count is 0 or more. {suppressed}"),
            (events % 1 > 0, roles.event, "The count '{}' is not a whole number, {},",
             "Give the events themselves, not a rate; a cell's weight goes in --weight."),
            (time < 0, roles.stop, "The person-time '{}' is negative, {},", "Person-time is 0 or more."),
            ((time == 0) & (events > 0), roles.event, "There are events with no person-time ('{}' is {})",
             f"Correct '{roles.stop}', or merge the cell with another."),
        ):  # fmt: skip
            if (bad := bad & batch.keep).any():
                batch.refuse(what, bad, what.format(column, label(frame, column, int(bad.argmax()))), cure)
        batch.drop("no person-time", time == 0)


@dataclass(frozen=True)
class CellCounts(Counts):
    """`events` is the sum of the counts, and `people` the number of cells."""

    loglik_constant: float  # the Poisson log-likelihood less the partial one
    event_weight: float  # the mean --weight of a weighted event


def count_cells(plan: CohortPlan, counts: Counts, frames: Iterable[pl.DataFrame], strata: pl.DataFrame) -> CellCounts:
    """`frames` are the cells that are used, with their `counted_columns`, and `strata` has the strata's labels."""
    from scipy.special import gammaln, xlogy

    roles, by_stratum, totals = plan.roles, np.zeros(strata.height), np.zeros(3)
    for frame in frames:
        events = to_numbers(frame[roles.event]).to_numpy()
        weight = to_numbers(frame[roles.weight]).to_numpy() if roles.weight else np.ones(frame.height)
        by_stratum += np.bincount(codes_in(frame, strata), weight * events, strata.height)
        totals += events.sum(), weight @ (xlogy(events, events) - gammaln(events + 1)), weight**2 @ events
    constant = totals[1] + (xlogy(by_stratum, by_stratum) - by_stratum).sum()
    return CellCounts(
        **asdict(counts) | {"events": round(totals[0])},
        loglik_constant=float(constant),
        event_weight=float(totals[2] / by_stratum.sum()),
    )


def rescaled_counts(counts: Counts, weights: Weights, factor: float) -> Counts:
    """The counts of a model whose weights are multiplied by `factor`. Only those of cells depend on it."""
    if not isinstance(counts, CellCounts):
        return counts
    constant = factor * (counts.loglik_constant + weights.of_events * np.log(factor))
    return replace(counts, loglik_constant=float(constant), event_weight=factor * counts.event_weight)


def counted_columns(plan: CohortPlan) -> list[str]:
    return [plan.roles.event, *filter(None, [plan.roles.weight]), *plan.roles.strata]


def count_weights(counts: pl.Series) -> np.ndarray:
    """(cells,) the weight that each cell's count gives it in the blocks."""
    return np.fmax(to_numbers(counts).to_numpy(), 1.0)


def as_weighted_events(plan: CohortPlan, rows: pl.DataFrame) -> pl.DataFrame:
    """Cells with the WEIGHT and OFFSET under which each is one event or none. Other rows stay as they are."""
    if not plan.options.count:
        return rows
    weight = count_weights(rows[plan.roles.event])
    offset = np.log(-rows[START].to_numpy() / weight)
    if WEIGHT in rows.columns:
        weight = weight * rows[WEIGHT].to_numpy()
    if OFFSET in rows.columns:
        offset += rows[OFFSET].to_numpy()
    return rows.with_columns(pl.Series(WEIGHT, weight), pl.Series(OFFSET, offset))
