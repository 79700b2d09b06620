"""--by: the same model in each subgroup, and a joint fit that tests whether they differ."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from coxpois.cohort.columns import EVENT
from coxpois.cohort.plan import Plan
from coxpois.cohort.prepare import prepare_cohort
from coxpois.cohort.problems import Problems
from coxpois.commands.subgroup_plans import column_of, counting_plan, joint_plan, quoted, subgroup_plan
from coxpois.errors import BudgetError, InputError
from coxpois.inference.impact import impact_by
from coxpois.inference.labels import find_labels
from coxpois.inference.subgroups import SUBGROUPS, Tests, interaction_tests, subgroup_rows
from coxpois.message_parts import Message, Private, Tally
from coxpois.messages import Warnings, note, quietly
from coxpois.options.fields import describe
from coxpois.options.fit import FitOptions
from coxpois.output.hidden_counts import TooFewEvents, hidden_subgroups
from coxpois.output.model_folders import subgroup_folder, write_order
from coxpois.results.fit import Fit
from coxpois.runtime.memory import Budget
from coxpois.runtime.scratch import Scratch
from coxpois.runtime.threads import Pool
from coxpois.tables.names import fold
from coxpois.tables.values import to_labels

MOST_SUBGROUPS = 60
FitPlans = Callable[[Sequence[Plan]], Iterator[Fit]]
FitOne = Callable[[Plan], Fit]


def by_models(models: Sequence[FitOptions]) -> list[FitOptions]:
    """For each --by column of each model, the model with a last condition that reads it and always holds."""
    variants = []
    for options in models:
        if len(set(map(fold, options.by))) < len(options.by):
            raise InputError(f"--by names a column twice: {','.join(options.by)}. Name each once.")
        for name in map(quoted, options.by):
            shared = f"({options.where}) and " if options.where else ""
            variants.append(replace(options, where=f"{shared}({name} is null or {name} is not null)"))
    return variants


@contextmanager
def blaming_by(models: Sequence[FitOptions]) -> Iterator[None]:
    """While `by_models` are planned: a --by column that is not there is no fault of --where."""
    try:
        yield
    except InputError as error:
        if any(f"--where uses '{name}'" in str(error) for options in models for name in options.by):
            raise InputError(str(error).replace("--where uses", "--by names")) from None
        raise


def with_subgroups(plans: Sequence[Plan], by_plans: Sequence[Plan], fit_plans: FitPlans) -> Iterator[Fit]:
    """A fit for each of `plans`, in order. `by_plans` are those of their `by_models`."""
    waiting, folders = iter(by_plans), [plan.options.out for plan in plans if plan.options.out is not None]

    def listed(fit: Fit) -> Fit:
        write_order(folders)
        return fit

    for has_subgroups, run in groupby(plans, lambda plan: bool(plan.options.by)):
        if has_subgroups:
            halved = partial(_in_half_the_memory, fit_plans)
            yield from (listed(_fit_by(plan, [next(waiting) for _ in plan.options.by], halved)) for plan in run)
        else:
            yield from map(listed, fit_plans(list(run)))


def subgroup_levels(plan: Plan, asked: str) -> pl.Series:
    """The values of the --by column among the rows that the model uses. Refuses what gives no subgroups to fit."""
    name, events = column_of(plan), _events_by_level(plan, asked)
    levels = events[name]
    kept = set(to_labels(levels))
    cure = 'Merge it with another by --derive, or leave it out with --where "{} != {}".'
    for value in (value for value in _values_in_tables(plan, name, len(levels) > 1) if _text(value) not in kept):
        raise InputError(
            f"The subgroup {name} = {_text(value)} is empty: --where and missing values leave none of its rows. "
            + (cure.format(name, _example(value)) if len(levels) > 1 else "Leave out --by, or widen --where.")
        )
    if len(levels) < 2:
        only = "".join(f": every other subgroup than {name} = {level} is empty" for level in kept)
        raise InputError(
            f"--by {asked} needs two subgroups or more, but the rows that are used have {len(levels)}{only}. "
            "Leave out --by, or divide the cohort in another way."
        )
    for value in _each(levels.filter(events[EVENT] == 0)):
        raise InputError(f"The subgroup {name} = {_text(value)} has no events. {cure.format(name, _example(value))}")
    return levels


def _events_by_level(plan: Plan, asked: str) -> pl.DataFrame:
    name, options, problems = column_of(plan), plan.options, Problems()
    totals: list[pl.DataFrame] = []
    with closing(Scratch(options.scratch)) as scratch, Pool(options.threads) as pool, quietly():
        cohort = prepare_cohort(counting_plan(plan), Budget.of(options.memory), scratch, pool, Warnings(), problems)
        problems.raise_any()
        for frame in cohort.rows.with_events([name]):
            totals = [pl.concat([*totals, frame.select(name, pl.col(EVENT).cast(pl.Float64))]).group_by(name).sum()]
            if totals[0].height > MOST_SUBGROUPS:
                raise InputError(
                    f"--by {asked} makes more than {MOST_SUBGROUPS} subgroups. Group its values first, as in "
                    f"--derive 'quartile=ntile({name}, 4)' --by quartile."
                )
    return totals[0].sort(name)


def _values_in_tables(plan: Plan, name: str, as_chosen: bool) -> Iterator[pl.Series]:
    """The primary table's values of a column; with `as_chosen`, not those that --where leaves out by name."""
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


def _example(value: pl.Series) -> str:
    return _text(value) if value.dtype.is_numeric() or value.dtype == pl.Boolean else f"'{_text(value)}'"


class _Estimates(Fit):
    """A subgroup's fit that was never saved, and has let go of its data."""

    def _saved_residuals(self, kind: str) -> Path:
        raise InputError("A subgroup's fit keeps no data. For its residuals give `out`, or fit it alone with `where`.")


def _in_half_the_memory(fit_plans: FitPlans, plan: Plan) -> Fit:
    """The whole cohort's fit keeps its data in one half, and each other fit in turn has the rest."""
    options = replace(plan.options, out=None, resume=False, memory=Budget.of(plan.options.memory).total // 2)
    try:
        (fit,) = fit_plans([replace(plan, options=options)])
    except BudgetError as error:
        raise BudgetError(f"{error} With --by each fit has half of --memory, so give twice that.") from None
    return fit


def _fit_by(plan: Plan, by_plans: Sequence[Plan], fit_one: FitOne) -> Fit:
    """The whole cohort's fit, which has the subgroups' fits and their table."""
    options = plan.options
    levels = [subgroup_levels(by_plan, asked) for by_plan, asked in zip(by_plans, options.by, strict=True)]
    if options.resume:
        note("A model with --by keeps no checkpoint, so it starts from the beginning.")
    whole = fit_one(plan)
    whole._record["options"] |= {key: describe(options)[key] for key in ("out", "resume", "memory")}
    rows = subgroup_rows(whole._record, whole._record, whole._tables, {}, {})
    with closing(Scratch(options.scratch)) as scratch:
        divisions = [
            _add_subgroups(whole, by_plan, values, fit_one, scratch if options.out else None)
            for by_plan, values in zip(by_plans, levels, strict=True)
        ]
        rows += [row for division in divisions for row in division.rows]
        if impacts := [division.impact for division in divisions if division.impact is not None]:
            whole._tables["impact"] = pl.concat(impacts)
        whole._tables["subgroups"] = pl.DataFrame(
            rows, SUBGROUPS | ({"hidden": pl.Boolean} if options.min_cell else {})
        )
        whole._record["subgroups"] = list(whole._subgroups)
        if options.out is not None:
            whole.save(options.out)
            whole._subgroups = {name: Fit.load(options.out / name) for name in whole._subgroups}
    return whole


class _Division(NamedTuple):
    """What one --by column adds to the whole cohort's tables."""

    rows: list[dict[str, Any]]
    impact: pl.DataFrame | None


def _add_subgroups(whole: Fit, plan: Plan, values: pl.Series, fit_one: FitOne, scratch: Scratch | None) -> _Division:
    """Fit the subgroups of one column. Their files wait in `scratch`, if any."""
    name, record = values.name, whole._record
    tables = [plan.primary, *(secondary.table for secondary in plan.secondaries)]
    record["labels"] = {**record.get("labels", {}), **find_labels([name], tables, plan.options.label).texts}
    tests, joint_impact = _joint_results(whole, plan, fit_one)
    fits: dict[str, Fit] = {}
    warned: dict[str, list[str]] = {}
    totals: dict[str, Mapping[str, Any]] = {}
    for value in _each(values):
        where = f"{name} = {(level := _text(value))}"
        note(f"Fitting the subgroup {where}.")
        try:
            with quietly():
                fit = fit_one(subgroup_plan(plan, value, record))
        except TooFewEvents as error:
            totals[level] = error.totals
            continue
        except InputError as error:
            raise InputError(f"In the subgroup {where}: {error}") from None
        warned[level] = fit.warnings
        fit = fits[level] = _without_data(fit, scratch)
        totals[level] = fit._record
    if (lost := record["rows"] - sum(own["rows"] for own in totals.values())) and not plan.varies([name]):
        _pass_on(
            [Message(Tally(lost), f" of the rows have no value of '{name}', and are in no subgroup.")], "--by", whole
        )
    hidden = hidden_subgroups(record, whole._tables, name, totals)
    for level, texts in warned.items():
        _pass_on(texts, f"In the subgroup {name} = {level}", whole)
    rows = [row for level in totals for row in _keep(whole, name, level, fits.get(level), level in hidden, tests)]
    if "impact" not in whole._tables:
        return _Division(rows, None)
    own = [None if level in hidden or level not in fits else fits[level] for level in totals]
    impacts = [fit._tables["impact"] if fit and fit.converged else None for fit in own]
    return _Division(rows, impact_by(name, whole._tables["impact"], impacts, joint_impact))


def _keep(whole: Fit, name: str, level: str, fit: Fit | None, hidden: bool, tests: Tests) -> list[dict[str, Any]]:
    """A subgroup's rows of the table. If --min-cell hides its counts, its fit is not kept, as that would tell them."""
    source = fit or whole
    rows = subgroup_rows(whole._record, source._record, source._tables, {"by": name, "level": level}, tests)
    if fit is None:
        rows = [row | dict.fromkeys(("hr", "hr_low", "hr_high", "p")) | {"hidden": True} for row in rows]
    elif not hidden:
        whole._subgroups[subgroup_folder(name, level, whole._subgroups)] = fit
    return [row | dict.fromkeys(("people", "events", "person_time") if hidden else ()) for row in rows]


def _joint_results(whole: Fit, plan: Plan, fit_one: FitOne) -> tuple[Tests, pl.DataFrame | None]:
    """The joint fit's tests of interaction, and its impact. Its failure is no reason to lose the subgroups."""
    name = column_of(plan)
    note(f"Fitting all the subgroups of {name} together, for the test of interaction.")
    try:
        with quietly():
            joint = fit_one(joint_plan(plan, whole._record))
        if joint.converged:
            return interaction_tests(joint._record, joint._tables, name), joint._tables.get("impact")
        reason = "It did not converge."
    except InputError as error:
        reason = Message(Private(str(error), "It was refused."))  # a refusal may quote a row
    _pass_on([reason], f"There is no test of interaction with {name}, for want of a joint fit", whole)
    return {}, None


def _without_data(fit: Fit, scratch: Scratch | None) -> Fit:
    if scratch is None:
        record: Any = fit.record
        record["options"]["residuals"] = []
        return _Estimates(record, fit.tables, Path())
    fit.save(folder := scratch.path(""), report=False)
    return Fit.load(folder)


def _pass_on(texts: Sequence[str], source: str, whole: Fit) -> None:
    """Add warnings to the whole cohort's, but not those of a kind that it has already."""
    known = {Message.of(text).code for text in whole.warnings} - {"not-converged"} | {"where-unknown"}
    said = Warnings(whole.warnings)
    for message in map(Message.of, texts):
        if message.code not in known:
            said.add(Message(f"{source}: ", message))
    whole._record["warnings"] = said
