"""One preparation for several models, each of which still gives what it would give alone.

The rule: models that come one after another share a cohort if they read the rows alike. That is, they have the same
tables, table options and interactions with an exposure, and make the same use of each variable that turns out to cost
rows or person-time, or to draw a warning.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

from coxpois.cohort.plan import CohortPlan, Plan, distinct
from coxpois.cohort.prepare import PreparedCohort
from coxpois.errors import InputError
from coxpois.message_parts import Message
from coxpois.messages import count, note
from coxpois.options.fields import declared_with
from coxpois.options.fit import FitOptions

_TABLES = ("primary", "secondary", "store")
_RESOURCES = ("memory", "scratch", "workers", "scheduler")
Prepare = Callable[[CohortPlan], PreparedCohort]


class Sharers(NamedTuple):
    plans: list[Plan]
    cohort: PreparedCohort | None  # None where each model is to prepare its own


def sharers(plans: Sequence[Plan], prepare: Prepare) -> Iterator[Sharers]:
    """The models in order, in groups that share a cohort. `prepare` raises InputError if the data have problems."""
    for _, alike in groupby(plans, _reading):
        yield from _with_cohort(list(alike), prepare)


def _with_cohort(plans: list[Plan], prepare: Prepare) -> Iterator[Sharers]:
    try:
        cohort = prepare(_joint_plan(plans)) if len(plans) > 1 else None
    except InputError:  # each model must give its own refusal, if it has one
        cohort = None
    if cohort is None:
        yield Sharers(plans, None)
        return
    groups = [list(group) for _, group in groupby(plans, partial(_uses, _troubled_variables(cohort)))]
    try:
        if len(groups) == 1:
            note(f"One preparation serves {count(len(plans), 'model')}.")
            yield Sharers(plans, cohort)
            return
    finally:
        cohort.rows.release()
    del cohort  # and with it the secondary tables
    for group in groups:
        yield from _with_cohort(group, prepare)


def _reading(plan: Plan) -> list[object]:
    """All that decides a cohort, but for its variables."""
    names = [name for name in (*declared_with(FitOptions, affects="data"), *_RESOURCES) if name not in _TABLES]
    links = [(id(secondary.table), secondary.roles) for secondary in plan.secondaries]
    options = [getattr(plan.options, name) for name in names]
    return [id(plan.primary), plan.roles, links, options, set(plan.interacts_with_exposure)]


def _joint_plan(plans: Sequence[Plan]) -> CohortPlan:
    """A plan that needs all that these do."""
    first = plans[0]
    secondaries = tuple(
        replace(secondary, variables=tuple(distinct(*(plan.secondaries[t].variables for plan in plans))))
        for t, secondary in enumerate(first.secondaries)
    )
    computed = tuple({variable.name: variable for plan in plans for variable in plan.computed}.values())
    needs = sum((plan.needs for plan in plans[1:]), first.needs)
    return replace(first, needs=needs, secondaries=secondaries, computed=computed)


def _troubled_variables(cohort: PreparedCohort) -> list[str]:
    """Those that cost rows, may have cost person-time, or drew a warning."""
    warned = (Message.of(text).columns for text in cohort.warnings)
    return distinct(+cohort.cleaner.missing, cohort.plan.time_varying if cohort.coverage.has_gaps else (), *warned)


def _uses(variables: Sequence[str], plan: Plan) -> list[set[str]]:
    """Which of these a row must have, which are joined to it, and which are searched for codes."""
    return [set(variables).intersection(use) for use in (plan.covariates, plan.time_varying, plan.quantities)]
