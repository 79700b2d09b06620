"""The flow of exclusions, from the rows of the file to those that are described and those that each model uses."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from coxpois.cohort.columns import EVENT, TIME_AT_RISK
from coxpois.cohort.prepare import PreparedCohort
from coxpois.description.people import count_people
from coxpois.description.plan import DescribePlan
from coxpois.runtime.scratch import Scratch
from coxpois.runtime.units import DAYS_PER_YEAR
from coxpois.tables.values import to_numbers

# What a line counts. A `part` is one column's share of the line above it; a row may lack several.
READ, EXCLUDED, PART, DESCRIBED, MODEL = "read", "excluded", "part", "described", "model"
_SCHEMA: dict[str, Any] = {"kind": pl.String, "step": pl.String}
_SCHEMA |= {"rows": pl.Int64, "people": pl.Int64, "events": pl.Int64, "person_time": pl.Float64}
_REASONS = {  # in the order in which they are applied
    "where": "Outside the condition",
    "missing": "Missing a value that is needed",
    "empty": "No time at risk",
    "weight": "Weight of 0",
    "multiplier": "Multiplier of 0",
}
_LOST_TIME = {"where": "Person-time outside the condition", "gaps": "Person-time with no exposure"}

Line = dict[str, Any]


def flow(cohort: PreparedCohort, plan: DescribePlan, scratch: Scratch) -> pl.DataFrame:
    excluded, described = list(_exclusions(cohort, plan)), _complete(cohort, plan, scratch, ())
    read: Line = {"kind": READ, "step": "In the data", "rows": cohort.counts.input_rows}
    if plan.options.count:  # the checks count cells with events, not the events
        excluded = [line | {"events": None} for line in excluded]
    else:
        read["events"] = described["events"] + sum(line.get("events", 0) for line in excluded)
    if name := plan.roles.id:
        read["people"] = count_people(cohort, scratch, (frame[name] for frame in plan.primary.batches([name])))
    lines = [read, *excluded, described | {"kind": DESCRIBED, "step": "Described"}]
    known: dict[frozenset[str], Line] = {frozenset(): described}
    for model, variables in plan.models.items():
        if (needed := frozenset(variables)) not in known:
            known[needed] = _complete(cohort, plan, scratch, variables)
        lines.append(
            known[needed] | {"kind": MODEL, "step": f"Complete for {f'model {model}' if model else 'the model'}"}
        )
    return pl.DataFrame(lines, _SCHEMA).with_columns(pl.col("person_time") / (DAYS_PER_YEAR if plan.dates else 1))


def _exclusions(cohort: PreparedCohort, plan: DescribePlan) -> Iterator[Line]:
    dropped, coverage = cohort.cleaner.dropped, cohort.coverage
    for reason in (reason for reason in dict.fromkeys([*_REASONS, *dropped]) if reason in dropped):
        rows, events = map(int, dropped[reason])
        yield {"kind": EXCLUDED, "step": _REASONS.get(reason, reason.capitalize()), "rows": rows, "events": events}
        for name, blanks in cohort.cleaner.missing.items() if reason == "missing" else ():
            if blanks:
                yield {"kind": PART, "step": plan.labels.variable(name), "rows": blanks}
    for kind, step in _LOST_TIME.items():
        if coverage.affected[kind][0]:
            _, time, lost = coverage.affected[kind].tolist()
            yield {"kind": EXCLUDED, "step": step, "events": int(lost), "person_time": time}
    if coverage.emptied:
        yield {"kind": EXCLUDED, "step": "No time at risk left after that", "rows": coverage.emptied}


def _complete(cohort: PreparedCohort, plan: DescribePlan, scratch: Scratch, variables: tuple[str, ...]) -> Line:
    """The totals of the rows that have all these variables."""
    columns = list(dict.fromkeys([EVENT, TIME_AT_RISK, plan.roles.event, *filter(None, [plan.roles.id]), *variables]))

    def frames() -> Iterator[pl.DataFrame]:
        return (rows[columns].drop_nulls(variables) if variables else rows for rows, _ in cohort.rows.parts())

    line: Line = {"rows": 0, "events": 0, "person_time": 0.0}
    for rows in frames():
        line["rows"] += rows.height
        line["events"] += round(to_numbers(rows[plan.roles.event if plan.options.count else EVENT]).sum())
        line["person_time"] += rows[TIME_AT_RISK].sum()
    if name := plan.roles.id:
        whole = line["rows"] == cohort.counts.rows
        line["people"] = cohort.counts.people if whole else count_people(cohort, scratch, (f[name] for f in frames()))
    return line
