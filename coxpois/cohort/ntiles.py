"""Where ntile cuts: at quantiles of person-time, which take a pass over the linked rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coxpois.cohort.bands import BAND
from coxpois.cohort.derived import Derivation
from coxpois.cohort.plan import CohortPlan, Needs
from coxpois.cohort.planning import Planner
from coxpois.cohort.prepare import open_workspace, prepare_cohort
from coxpois.errors import InputError
from coxpois.formula.cut import Cut
from coxpois.messages import count, listing, note, quietly
from coxpois.options.fields import declared_with
from coxpois.options.fit import FitOptions
from coxpois.runtime.streaming_quantiles import Distribution
from coxpois.tables.names import fold
from coxpois.tables.values import to_numbers

_NO_BEARING_ON_CUTS = ("primary", "secondary", "store", "strata", "clusters", "robust", "split_at")


class Ntile(NamedTuple):
    cut: Cut
    plan: CohortPlan  # of a cohort that has only its column


def bearing_on_cuts(options: FitOptions) -> list[object]:
    """The options that choose the follow-up, if ntile may be called. Models that differ in them have their own cuts."""
    if not any("ntile" in text.lower() for text in options.derive.values()):
        return []
    names = declared_with(FitOptions, affects="data")
    return [getattr(options, name) for name in names if name not in _NO_BEARING_ON_CUTS]


def ntile_plans(plans: Sequence[CohortPlan], derivations: Sequence[Derivation]) -> list[Ntile]:
    """Each call of ntile once, in the order in which its cuts must be found."""
    ntiles: dict[int, Ntile] = {}
    for plan, derivation in zip(plans, derivations, strict=True):
        for cut in (cut for column in derivation.columns.values() for cut in column.expression.cuts):
            if cut.groups and id(cut) not in ntiles:
                with quietly():
                    planner = Planner.of(derivation, _options_for(cut, plan, derivation))
                    ntiles[id(cut)] = Ntile(cut, planner.plan(Needs(terms=((cut.column,),))))
    return list(ntiles.values())


def _options_for(cut: Cut, plan: CohortPlan, derivation: Derivation) -> FitOptions:
    """The model's follow-up without its covariates, so that every adjustment set has the same cuts.

    A condition that picks among the groups, or among bands of time, does not move them.
    """
    options = plan.options
    grouped = {name for name, column in derivation.columns.items() if any(c.groups for c in column.expression.cuts)}
    grouped |= {BAND} if options.split_at else set()
    conditions = [condition for condition in plan.conditions if not derivation.behind(condition.variables) & grouped]
    used = {cut.column, *(name for condition in conditions for name in condition.variables)}
    used |= {source for variable in derivation.computed if variable.name in used for source in variable.sources}
    window, lag = (
        {name: length for name, length in lengths.items() if fold(name) in map(fold, used)}
        for lengths in (options.window, options.lag)
    )
    names = list(declared_with(FitOptions, affects="data", group="Tables"))
    names += ["memory", "threads", "scratch", *declared_with(FitOptions, group="Reading files")]
    return replace(
        FitOptions(**{name: getattr(options, name) for name in names}),
        where=" and ".join(f"({condition.text})" for condition in conditions) or None,
        strata=(), split_at=(), window=window, lag=lag,
    )  # fmt: skip


def find_cuts(cut: Cut, plan: CohortPlan) -> None:
    """Set the cut's points, from which its derived column is then made."""
    assert cut.groups is not None
    with quietly(), open_workspace(plan) as workspace:
        cohort = prepare_cohort(plan, workspace)
        if not cohort.counts.person_time > 0:
            workspace.problems.raise_any()
            raise InputError(f"{cut.name} cuts at quantiles of person-time, and there is none. Check the times.")

        def passes() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            return ((to_numbers(values).to_numpy(), time) for values, time in cohort.rows.by_person_time(cut.column))

        *points, largest = Distribution(passes).weighted_quantiles(np.linspace(0, 1, cut.groups + 1)[1:].tolist())
    if (groups := len({*points, largest})) < cut.groups:
        raise InputError(
            f"{cut.name} would leave a group empty: so much person-time has the same '{cut.column}' that the "
            f"quantiles make only {count(groups, 'group')}. Ask for fewer, or give the limits, as in "
            f"cut({cut.column}, [{points[0]:g}])."
        )
    cut.points[:] = map(float, points)
    note(f"{cut.name} cuts at {listing([f'{point:.6g}' for point in points])}, by person-time.")
