"""--by: the same model in each subgroup, and a joint fit that tests whether they differ.

`plan_models` gives each --by column a plan that carries it. `subgroup_levels` finds the column's values before anything
is fitted. After the whole cohort's fit, `fit_subgroups` returns what the subgroups add to it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import polars as pl

from coxpois.cohort.columns import EVENT
from coxpois.cohort.plan import Plan
from coxpois.cohort.prepare import open_workspace, prepare_cohort
from coxpois.cohort.source import Source
from coxpois.commands.subgroup_plans import Division, joint_plan, literal, subgroup_plan, with_value
from coxpois.errors import InputError
from coxpois.inference.impact import impact_by
from coxpois.inference.labels import find_labels
from coxpois.inference.record import Part, Record, Results
from coxpois.inference.subgroups import SUBGROUPS, Tests, interaction_tests, subgroup_rows
from coxpois.message_parts import Message, Private, Tally
from coxpois.messages import Warnings, note, quietly, without_repeats
from coxpois.options.fit import FitOptions
from coxpois.output.hidden_counts import TooFewEvents, hidden_subgroups, without_subgroup_counts
from coxpois.output.model_folders import subgroup_folder
from coxpois.results.fit import Fit, results_of
from coxpois.runtime.scratch import Scratch
from coxpois.tables.names import fold
from coxpois.tables.values import to_labels

MOST_SUBGROUPS = 60
FitOne = Callable[[Plan], Fit]


class ModelPlans(NamedTuple):
    whole: Plan
    divisions: list[Division]  # one for each --by column


class Subgroups(NamedTuple):
    part: Part  # what they add to the whole cohort's record and tables
    fits: dict[str, Fit]  # by the name of each one's folder


def plan_models(source: Source, models: Sequence[FitOptions]) -> list[ModelPlans]:
    """Over one import of all that they need."""
    plans, columns = [], []
    with without_repeats():
        for options in models:
            if len(set(map(fold, options.by))) < len(options.by):
                raise InputError(f"--by names a column twice: {','.join(options.by)}. Name each once.")
            planner = source.planner(options)
            plans.append(planner.model())
            columns.append([planner.find(name, "--by") for name in options.by])
            plans += map(planner.model, columns[-1])
        imported = iter(source.imported(plans))
    return [ModelPlans(next(imported), [Division(name, next(imported)) for name in names]) for names in columns]


def subgroup_levels(division: Division) -> pl.Series:
    """The values of the --by column among the rows that the model uses. Refuses what gives no subgroups to fit."""
    name, events = division.column, _events_by_level(division)
    levels = events[name]
    kept = set(to_labels(levels))
    cure = 'Merge it with another by --derive, or leave it out with --where "{} != {}".'
    for value in (value for value in _values_in_tables(division, len(levels) > 1) if _text(value) not in kept):
        raise InputError(
            f"The subgroup {name} = {_text(value)} is empty: --where and missing values leave none of its rows. "
            + (cure.format(name, literal(value)) if len(levels) > 1 else "Leave out --by, or widen --where.")
        )
    if len(levels) < 2:
        only = "".join(f": every other subgroup than {name} = {level} is empty" for level in kept)
        raise InputError(
            f"--by {name} needs two subgroups or more, but the rows that are used have {len(levels)}{only}. "
            "Leave out --by, or divide the cohort in another way."
        )
    for value in _each(levels.filter(events[EVENT] == 0)):
        raise InputError(f"The subgroup {name} = {_text(value)} has no events. {cure.format(name, literal(value))}")
    return levels


def _events_by_level(division: Division) -> pl.DataFrame:
    name, plan = division.column, with_value(division)
    totals: list[pl.DataFrame] = []
    with quietly(), open_workspace(plan) as workspace:
        cohort = prepare_cohort(plan, workspace)
        workspace.problems.raise_any()
        for frame in cohort.rows.with_events([name]):
            totals = [pl.concat([*totals, frame.select(name, pl.col(EVENT).cast(pl.Float64))]).group_by(name).sum()]
            if totals[0].height > MOST_SUBGROUPS:
                raise InputError(
                    f"--by {name} makes more than {MOST_SUBGROUPS} subgroups. Group its values first, as in "
                    f"--derive 'quartile=ntile({name}, 4)' --by quartile."
                )
    return totals[0].sort(name)


def _values_in_tables(division: Division, as_chosen: bool) -> Iterator[pl.Series]:
    """The primary table's values of a column; with `as_chosen`, not those that --where leaves out by name."""
    name, plan = division
    if plan.varies([name]):
        return
    conditions = [condition for condition in plan.conditions if as_chosen and condition.variables == (name,)]
    for frame in plan.primary.batches([name]):
        values = frame.unique(maintain_order=True)
        for condition in conditions:
            values = values.filter(condition.holds(values))
        yield from (value for value in _each(values[name]) if _text(value) is not None)


def _each(values: pl.Series) -> Iterator[pl.Series]:
    return (values.slice(i, 1) for i in range(len(values)))


def _text(value: pl.Series) -> str:
    return to_labels(value)[0]


class _Subgroup(NamedTuple):
    level: str
    totals: Mapping[str, Any]  # its counts, as in a record
    fit: Fit | None  # None if --min-cell finds its events too few to fit
    warnings: list[str]


class _Joint(NamedTuple):
    """What the fit of all the subgroups together gives."""

    tests: Tests
    impact: pl.DataFrame | None = None
    failure: str | None = None


def fit_subgroups(
    whole: Results, divisions: Sequence[Division], levels: Sequence[pl.Series], fit_one: FitOne, scratch: Scratch | None
) -> Subgroups:
    """`levels` are each division's `subgroup_levels`. If the fits are to be saved, their files wait in `scratch`."""
    record, warnings, labels = whole.record, Warnings(whole.record["warnings"]), dict(whole.record["labels"])
    rows, fits, impacts = subgroup_rows(record, record, whole.tables, {}, {}), dict[str, Fit](), []
    for division, values in zip(divisions, levels, strict=True):
        name, plan = division
        labels |= find_labels([name], [table for table, _ in plan.tables], plan.options.label).texts
        joint = _fit_jointly(division, record, fit_one)
        subgroups = [_fit_subgroup(division, value, record, fit_one, scratch) for value in _each(values)]
        _pass_on_warnings(division, record, joint, subgroups, warnings)
        hidden = hidden_subgroups(record, whole.tables, name, {each.level: each.totals for each in subgroups})
        # The fit of a subgroup whose counts are hidden is not kept, as it would tell them.
        shown = [None if each.level in hidden else each.fit for each in subgroups]
        for subgroup, fit in zip(subgroups, shown, strict=True):
            rows += _table_rows(whole, name, subgroup, joint.tests, subgroup.level in hidden)
            if fit:
                fits[subgroup_folder(name, subgroup.level, fits)] = fit
        if "impact" in whole.tables:
            own = [results_of(fit).tables["impact"] if fit and fit.converged else None for fit in shown]
            impacts.append(impact_by(name, whole.tables["impact"], own, joint.impact))
    schema = SUBGROUPS | ({"hidden": pl.Boolean} if record["options"]["min_cell"] else {})
    tables = {"subgroups": pl.DataFrame(rows, schema)} | ({"impact": pl.concat(impacts)} if impacts else {})
    return Subgroups(Part({"warnings": warnings, "labels": labels, "subgroups": list(fits)}, tables), fits)


def _fit_jointly(division: Division, whole: Record, fit_one: FitOne) -> _Joint:
    """Its failure is no reason to lose the subgroups."""
    note(f"Fitting all the subgroups of {division.column} together, for the test of interaction.")
    try:
        with quietly():
            record, tables = results_of(fit_one(joint_plan(division, whole)))
    except InputError as error:
        return _Joint({}, failure=Message(Private(str(error), "It was refused.")))  # a refusal may quote a row
    if not record["converged"]:
        return _Joint({}, failure="It did not converge.")
    return _Joint(interaction_tests(record, tables, division.column), tables.get("impact"))


def _fit_subgroup(
    division: Division, value: pl.Series, whole: Record, fit_one: FitOne, scratch: Scratch | None
) -> _Subgroup:
    level = _text(value)
    note(f"Fitting the subgroup {division.column} = {level}.")
    try:
        with quietly():
            fit = fit_one(subgroup_plan(division, value, whole))
    except TooFewEvents as error:
        return _Subgroup(level, error.totals, None, [])
    except InputError as error:
        raise InputError(f"In the subgroup {division.column} = {level}: {error}") from None
    return _Subgroup(level, results_of(fit).record, _without_data(fit, scratch), fit.warnings)


def _without_data(fit: Fit, scratch: Scratch | None) -> Fit:
    """So that only one subgroup's data is held at a time."""
    if scratch is None:
        record: Any = fit.record
        return Fit(record | {"options": record["options"] | {"residuals": []}}, fit.tables, None)
    fit.save(folder := scratch.path(""), report=False)
    return Fit.load(folder)


def _table_rows(whole: Results, name: str, subgroup: _Subgroup, tests: Tests, hidden: bool) -> list[dict[str, Any]]:
    record, tables = results_of(subgroup.fit) if subgroup.fit else whole
    rows = subgroup_rows(whole.record, record, tables, {"by": name, "level": subgroup.level}, tests)
    return without_subgroup_counts(rows, subgroup.fit is not None) if hidden else rows


def _pass_on_warnings(
    division: Division, whole: Record, joint: _Joint, subgroups: Sequence[_Subgroup], warnings: Warnings
) -> None:
    """Add to the whole cohort's `warnings` those of one column's fits, but not those of a kind that it has itself."""
    name, plan = division
    if joint.failure:
        warnings.add(Message(f"There is no test of interaction with {name}, for want of a joint fit: ", joint.failure))
    if (lost := whole["rows"] - sum(each.totals["rows"] for each in subgroups)) and not plan.varies([name]):
        warnings.add(Message("--by: ", Tally(lost), f" of the rows have no value of '{name}', and are in no subgroup."))
    known = {Message.of(text).code for text in whole["warnings"]} - {"not-converged"} | {"where-unknown"}
    for subgroup in subgroups:
        for message in map(Message.of, subgroup.warnings):
            if message.code not in known:
                warnings.add(Message(f"In the subgroup {name} = {subgroup.level}: ", message))
