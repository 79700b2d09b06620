"""One preparation for several models: which may share it, and the plan that serves them all.

A model may use a cohort only if preparing it alone would give the same rows, person-time and warnings.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

from coxpois.cohort.plan import Plan
from coxpois.formula import Formula
from coxpois.messages import listing

T = TypeVar("T")
_GROUPING = ("--clusters", "--robust")  # which choose no rows, unless their columns have blanks


def why_apart(plan: Plan, other: Plan) -> str | None:
    """None if the two models read the same rows, times and strata, so far as their plans can tell."""
    tables, linked = ([id(p.primary), *(id(s.table) for s in p.secondaries)] for p in (plan, other))
    if tables != linked or [s.roles for s in plan.secondaries] != [s.roles for s in other.secondaries]:
        return "the model links other tables"  # each table cuts the series, and may have gaps
    if differing := [name for name in plan.data_options_unlike(other) if name not in _GROUPING]:
        return f"the model differs in {listing(differing)}"
    roles, others = (vars(p.roles) | {"clusters": (), "robust": None} for p in (plan, other))
    return None if (roles, plan.conditions) == (others, other.conditions) else "the model takes other rows or strata"


def joint_plan(plans: Sequence[Plan]) -> Plan:
    """A plan that carries all that these need, none of which is `why_apart` from the first. It is never fitted.

    If their clusters or --robust differ, its clusters are all their `grouping_columns`, in no hierarchy.
    """
    first = plans[0]
    terms = _distinct(term for plan in plans for term in plan.formula.terms)
    secondaries = tuple(
        replace(secondary, variables=_distinct(name for plan in plans for name in plan.secondaries[t].variables))
        for t, secondary in enumerate(first.secondaries)
    )
    computed = tuple({variable.name: variable for plan in plans for variable in plan.computed}.values())
    roles = first.roles
    if any((plan.roles.clusters, plan.roles.robust) != (roles.clusters, roles.robust) for plan in plans):
        columns = _distinct(name for plan in plans for name in grouping_columns(plan))
        roles = replace(roles, clusters=columns, robust=None)
    formula = Formula(" + ".join(term.name for term in terms), terms)
    return replace(first, formula=formula, secondaries=secondaries, computed=computed, roles=roles)


def grouping_columns(plan: Plan) -> list[str]:
    """The columns whose distinct values a model needs: its clusters, and --robust unless that is only the people."""
    roles = plan.roles
    robust = roles.robust if roles.clusters or roles.robust != roles.id else None
    return list(_distinct(filter(None, [*roles.clusters, robust])))


def naming_columns(plan: Plan) -> list[str]:
    """The columns that name an input row in the model's results. The residuals of cells need their counts too."""
    roles, count = plan.roles, plan.roles.event if plan.options.count else None
    groups = [roles.robust, *(key.column for key in plan.possible_groups)]
    return list(_distinct(filter(None, [roles.id, *groups, *roles.clusters[:1], count])))


def variables_of(plan: Plan) -> set[str]:
    """All that a model reads of its tables, or computes from them."""
    return {*plan.columns, *plan.time_varying}


def required_of(plan: Plan) -> set[str]:
    """The variables and labels without which a row is dropped."""
    return {*plan.covariates, *plan.roles.clusters[:1], *filter(None, [plan.roles.robust])}


def _distinct(items: Iterable[T]) -> tuple[T, ...]:
    return tuple(dict.fromkeys(items))
