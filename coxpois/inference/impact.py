"""The events that a policy would have avoided, from the change that it makes in each event's covariates.

With s the sum over events of weight * exp((x' - x) beta), x' being the covariates under the policy at the event's time,
the attributable events are events - s. Their interval is the delta method's for log s.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from coxpois.cohort.cells import count_weights
from coxpois.cohort.columns import EVENT, ROW, WEIGHT
from coxpois.cohort.derived import planned_scenario
from coxpois.cohort.plan import Plan
from coxpois.cohort.prepare import PreparedCohort
from coxpois.formula import EncodedTerm, Encoding
from coxpois.formula.scenario import Scenario
from coxpois.inference.coefficients import FittedCoefficients
from coxpois.inference.fitted_model import FittedModel
from coxpois.inference.record import Part, Record, Results, Tables, all_coefficients
from coxpois.inference.support import NEGLIGIBLE, undetermined
from coxpois.inference.wald import critical_value
from coxpois.message_parts import Exact, Message, Sql
from coxpois.messages import Warnings, listing
from coxpois.runtime.partitions import Buckets
from coxpois.runtime.scratch import Scratch
from coxpois.tables.values import to_numbers

_COUNT = "__count"


@dataclass
class EventCounts:
    """The unweighted events whose number a scenario's result could give away, with the hazard ratio."""

    touched: float = 0
    others: Counter[object] = field(default_factory=Counter)  # the untouched, those moved in a column, those at a level


@dataclass
class Changes:
    """x' - x at each event, in the design's columns that a scenario touches. They are kept until beta is known."""

    scenario: Scenario
    terms: list[EncodedTerm]
    frames: Buckets  # each has the events' weights, and then a column for each of `columns`
    ranges: dict[str, np.ndarray] = field(default_factory=dict)  # by quantity: [as it is, under it] by [least, most]
    counts: EventCounts = field(default_factory=EventCounts)

    @property
    def columns(self) -> list[int]:
        return [column for term in self.terms for column in term.columns]

    def add(self, encoding: Encoding, events: pl.DataFrame) -> None:
        pairs = zip(
            self.scenario.encode(encoding, events, self.terms), encoding.encode(events, self.terms), strict=True
        )
        changes = {f"change{j}": np.subtract(new, old, dtype=float) for j, (new, old) in enumerate(pairs)}
        self.frames.append(pl.DataFrame({WEIGHT: events[WEIGHT], **changes}))
        self._count(encoding, events, np.column_stack(list(changes.values())) != 0)
        changed = self.scenario.apply(events, self.scenario.changes)
        for name in self.scenario.changes:
            if events.schema[name].is_numeric() and name in encoding.variables and name not in encoding.levels:
                values = np.array([to_numbers(frame[name]).to_numpy() for frame in (events, changed)])
                values = np.c_[values, self.ranges.get(name, values[:, :0])]
                self.ranges[name] = np.c_[values.min(axis=1), values.max(axis=1)]

    def _count(self, encoding: Encoding, events: pl.DataFrame, moves: np.ndarray) -> None:
        counts, touched = events[_COUNT].to_numpy(), moves.any(axis=1)
        self.counts.touched += counts @ touched
        self.counts.others["untouched"] += counts @ ~touched
        self.counts.others.update(dict(enumerate(counts @ moves)))
        for name in {name for term in self.terms for name in term.variables} & set(encoding.levels):
            levels = events.group_by(name).agg(pl.col(_COUNT).sum())
            self.counts.others.update({(name, level): count for level, count in levels.iter_rows()})


def changes_at_events(cohort: PreparedCohort, plan: Plan, encoding: Encoding, scratch: Scratch) -> list[Changes]:
    """For each --scenario. It reads the cohort's rows, so comes before they are released."""
    changes = []
    for scenario in (planned_scenario(text, plan) for text in plan.options.scenario):
        terms = [term for term in encoding.terms if not scenario.moved.isdisjoint(term.variables)]
        changes.append(Changes(scenario, terms, Buckets(None if cohort.rows.in_memory else scratch)))
    read = [name for change in changes for name in change.scenario.reads]
    for events in _events(cohort, plan, read) if changes else ():
        for change in changes:
            change.add(encoding, events)
    return changes


def _events(cohort: PreparedCohort, plan: Plan, read: list[str]) -> Iterator[pl.DataFrame]:
    """The rows that end in the event, with their WEIGHT, their exposure at that time, and the columns in `read`."""
    lacking = [name for name in dict.fromkeys(read) if name not in (*cohort.plan.columns, *plan.time_varying)]
    others = _at_events(cohort, plan, lacking) if lacking else None
    for rows, linked in cohort.rows.parts():
        if len(at := np.flatnonzero(rows[EVENT].to_numpy())):
            events = rows[at] if others is None else rows[at].join(others, on=ROW, maintain_order="left")
            counts = count_weights(events[plan.roles.event]) if plan.options.count else np.ones(len(at))
            weight = counts * events[WEIGHT].to_numpy() if plan.roles.weight else counts
            exposure = linked.values[sorted(plan.time_varying)][linked.last[at]] if linked else ()
            yield events.with_columns(*exposure, pl.Series(WEIGHT, weight), pl.Series(_COUNT, counts))


def _at_events(cohort: PreparedCohort, plan: Plan, columns: list[str]) -> pl.DataFrame:
    """Columns that the cohort does not carry, read from the primary table for the rows that end in the event."""
    ends = np.zeros(plan.primary.height, bool)
    for rows, _ in cohort.rows.parts():
        ends[rows[ROW].filter(rows[EVENT]).to_numpy()] = True
    frames, first = [], 0
    for frame in plan.primary.batches(columns):
        frames.append(frame.filter(ends[first : first + frame.height]))
        first += frame.height
    return pl.concat(frames).with_columns(pl.Series(ROW, np.flatnonzero(ends))).fill_nan(None)


def impact(scenarios: list[Changes], model: FittedModel, results: Results, warnings: Warnings) -> Part:
    """The table `impact`, with a row for each scenario."""
    if not scenarios:
        return Part()
    flat = undetermined(model)
    rows = [_impact(changes, flat, *results, warnings) for changes in scenarios]
    return Part(tables={"impact": pl.DataFrame(rows).fill_nan(None)})


def impact_by(
    name: str, whole: pl.DataFrame, own: list[pl.DataFrame | None], joint: pl.DataFrame | None
) -> pl.DataFrame:
    """The sum of the subgroups' `own` tables. It is blank where one of those is, or is missing.

    Subgroups may share clusters or robust groups, so the interval of s takes its relative width from their `joint` fit.
    Without one, the subgroups' limits are added, which is wide enough however they are correlated.
    """
    names = ["events", "attributable", "low", "high"]
    parts = [np.full((whole.height, 4), np.nan) if table is None else table[names].to_numpy() for table in own]
    events, avoided, *limits = np.sum(parts, axis=0).T
    if joint is not None:
        total, estimate, *joint_limits = joint[names].to_numpy().T
        scaled = events - (events - avoided) * (total - np.array(joint_limits)) / (total - estimate)
        limits = np.where(np.isnan(estimate), limits, scaled)
    events = np.where(np.isnan(avoided), whole["events"], events)
    table = pl.DataFrame(dict(zip(names, [events, avoided, *limits], strict=True)), nan_to_null=True)
    return (
        whole[["scenario"]]
        .hstack(table)
        .with_columns(fraction=pl.col("attributable") / pl.col("events"), by=pl.lit(name))
    )


@np.errstate(over="ignore", invalid="ignore")
def _impact(
    changes: Changes, flat: np.ndarray, record: Record, tables: Tables, warnings: Warnings
) -> dict[str, float | str]:
    """NaN if the scenario moves an event along `flat`, the direction in which the fit is undetermined."""
    encoding, columns = Encoding.from_json(record["encoding"]), np.array(changes.columns, np.int64)
    beta, kept = all_coefficients(record, tables, encoding)
    events, avoided, gradient = 0.0, 0.0, np.zeros(len(columns))
    moved, supported = False, True
    for frame in changes.frames.pieces():
        weight, change = frame[WEIGHT].to_numpy(), frame.drop(WEIGHT).to_numpy()
        excess = np.expm1(change @ beta[columns])  # keeps its digits when few events are touched
        events, avoided = events + float(weight.sum()), avoided - float(weight @ excess)
        gradient += (weight * (1 + excess)) @ change
        moved |= bool(change.any())
        supported &= bool((np.abs(change @ flat[columns]) <= NEGLIGIBLE).all())
    changes.frames.clear()
    if supported:
        _warn(changes, moved, record, warnings)
    else:
        avoided = np.nan
        warnings.add(
            _about(
                changes,
                "is left blank: its attributable events would rest on an aliased or infinite term "
                f"({listing([*record['aliased'], *record['infinite']], 5)}).",
            )
        )
    slopes, remaining = np.zeros(len(kept)), np.float64(events - avoided)
    slopes[columns] = gradient
    _, (se,), (df,) = FittedCoefficients(record, tables).combine(slopes[None, kept])
    margin = critical_value(df) * se / remaining
    low, high = (avoided - remaining * np.expm1([margin, -margin])).tolist()
    row: dict[str, float | str] = {"scenario": changes.scenario.text, "events": events, "attributable": avoided}
    return row | {"low": low, "high": high, "fraction": avoided / events}


def _about(changes: Changes, *words: str | Exact) -> Message:
    return Message("The scenario ", Sql(changes.scenario.text), " ", *words)


def _warn(changes: Changes, moved: bool, record: Record, warnings: Warnings) -> None:
    if not moved:
        warnings.add(_about(changes, "changes nothing for anyone who had the event. Check its values and units."))
    for name, ((low, high), (least, most)) in changes.ranges.items():
        low, high = min([low, *record["percentiles"].get(name, ())]), max([high, *record["percentiles"].get(name, ())])
        if least < low or most > high:
            exact = f"to {least if least < low else most:.4g}, outside the cohort's range of {low:.4g} to {high:.4g}"
            doubt = ". Its attributable events rest on the model's shape beyond the data."
            warnings.add(_about(changes, f"takes '{name}' ", Exact(exact, "outside the cohort's range"), doubt))
