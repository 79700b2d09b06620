"""What only the rows can tell of derived columns: where ntile cuts, and where a missing value was passed over."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from coxpois.cohort.bands import BAND, check_within_follow_up
from coxpois.cohort.derived import Derivation, DerivedTable
from coxpois.cohort.plan import Plan
from coxpois.cohort.prepare import prepare_cohort
from coxpois.cohort.problems import Problems
from coxpois.commands.plans import Planner
from coxpois.errors import InputError
from coxpois.formula.cut import Cut
from coxpois.message_parts import Message, Tally
from coxpois.messages import Warnings, count, listing, note, quietly
from coxpois.options.fields import declared_with
from coxpois.options.fit import FitOptions
from coxpois.runtime.memory import Budget
from coxpois.runtime.scratch import Scratch
from coxpois.runtime.streaming_quantiles import Distribution
from coxpois.runtime.threads import Pool
from coxpois.tables.names import fold
from coxpois.tables.values import to_numbers

_ALWAYS = re.compile(r"(.+) is null or \1 is not null")  # how --by has its column read


@dataclass(frozen=True)
class Ntile:
    """A call of ntile, and the plan of a cohort that has only its column."""

    cut: Cut
    plan: Plan

    def find_cuts(self, scratch: Scratch) -> None:
        options, problems, cut = self.plan.options, Problems(), self.cut
        assert cut.groups is not None
        with quietly(), Pool(options.threads) as pool:
            cohort = prepare_cohort(self.plan, Budget.of(options.memory), scratch, pool, Warnings(), problems)
        if not cohort.counts.person_time > 0:
            problems.raise_any()
            raise InputError(f"{cut.name} cuts at quantiles of person-time, and there is none. Check the times.")

        def passes() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            return ((to_numbers(values).to_numpy(), time) for values, time in cohort.rows.by_person_time(cut.column))

        *points, largest = Distribution(passes).weighted_quantiles(np.linspace(0, 1, cut.groups + 1)[1:].tolist())
        if (distinct := len({*points, largest})) < cut.groups:
            raise InputError(
                f"{cut.name} would leave a group empty: so much person-time has the same '{cut.column}' that the "
                f"quantiles make only {count(distinct, 'group')}. Ask for fewer, or give the limits, as in "
                f"cut({cut.column}, [{points[0]:g}])."
            )
        cut.points[:] = map(float, points)
        note(f"{cut.name} cuts at {listing([f'{point:.6g}' for point in points])}, by person-time.")


def ntile_plans(planner: Planner, plans: Sequence[Plan]) -> list[Ntile]:
    """Each call of ntile once, in the order in which its cuts must be found."""
    ntiles: dict[int, Ntile] = {}
    for plan in plans:
        derivation = planner.derivation(plan.options)
        for cut in (cut for column in derivation.columns.values() for cut in column.expression.cuts):
            if cut.groups and id(cut) not in ntiles:
                with quietly():
                    ntiles[id(cut)] = Ntile(cut, planner.plan(_options_for(cut, plan, derivation), derivation))
    return list(ntiles.values())


def _options_for(cut: Cut, plan: Plan, derivation: Derivation) -> FitOptions:
    """The model's follow-up without its covariates, so that every adjustment set has the same cuts.

    A condition that picks among the groups, or among bands of time, does not move them.
    """
    options = plan.options
    grouped = {name for name, column in derivation.columns.items() if any(c.groups for c in column.expression.cuts)}
    grouped |= {BAND} if options.split_at else set()
    conditions = [condition for condition in plan.conditions if not derivation.behind(condition.variables) & grouped]
    conditions = [condition for condition in conditions if not _ALWAYS.fullmatch(condition.text)]
    used = {cut.column, *(name for condition in conditions for name in condition.variables)}
    used |= {source for variable in derivation.computed if variable.name in used for source in variable.sources}
    window, lag = (
        {name: length for name, length in lengths.items() if fold(name) in map(fold, used)}
        for lengths in (options.window, options.lag)
    )
    names = list(declared_with(FitOptions, affects="data", group="Tables"))
    names += ["memory", "threads", *declared_with(FitOptions, group="Reading files")]
    return replace(
        FitOptions(**{name: getattr(options, name) for name in names}),
        formula=f"`{cut.column}`",
        where=" and ".join(f"({condition.text})" for condition in conditions) or None,
        strata=(), split_at=(), window=window, lag=lag,
    )  # fmt: skip


def settled(plan: Plan, derivation: Derivation, reading: Sequence[str]) -> Plan:
    """The plan as it is fitted and saved: with the cuts in its options, and the warnings of `reading` and deriving."""
    warnings = Warnings([*reading, *plan.warnings])
    if plan.options.split_at:
        check_within_follow_up(plan)
    used = derivation.behind([*plan.columns, *plan.time_varying])
    for table in (plan.primary, *(secondary.table for secondary in plan.secondaries)):
        if isinstance(table, DerivedTable):
            _warn_of_hidden_missing(table, used, warnings)
    texts = {name: column.expression.settled_text for name, column in derivation.columns.items()}
    return replace(plan, options=replace(plan.options, derive=texts), warnings=tuple(warnings))


def _warn_of_hidden_missing(table: DerivedTable, used: set[str], warnings: Warnings) -> None:
    for name, column in table.derived.items():
        if name in used and column.expression.may_hide_missing:
            frames = map(column.inputs, table.table.batches(column.sources))
            if rows := sum(int(column.expression.hides_missing(frame).sum()) for frame in frames):
                variables = column.expression.variables
                warnings.add(
                    Message(
                        f"--derive {name} gives a value to ",
                        Tally(rows, "row"),
                        f" of {table.name} with a missing {' or '.join(variables)}, as SQL's case passes over a "
                        f"missing value. To leave it missing, write: case when {variables[0]} is null then null "
                        "... end.",
                    )
                )
