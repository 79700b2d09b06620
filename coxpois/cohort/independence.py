"""What a model may take as independent, and what its weights mean: the defaults that only the rows can settle.

People who share a place's exposure are not independent, nor are one person's several events, nor one cell's; and a
sampling weight is not so many people. Each calls for the robust variance, unless --clusters models the likeness or
--robust "" declines.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import polars as pl

from coxpois.cohort.columns import key_column
from coxpois.cohort.plan import CohortPlan, Plan, SharedKey
from coxpois.cohort.prepare import PreparedCohort
from coxpois.errors import InputError
from coxpois.messages import Warnings, count, listing, note
from coxpois.tables.usual_names import is_code

P = TypeVar("P", bound=CohortPlan)
FEWEST_GROUPS = 5  # with fewer, a sandwich says next to nothing
MANY_PLACES = 200  # so many lie close enough together that spatial correlation must be expected
MOST_COUNTED_EVENTS = 500_000_000  # under Efron's ties each is a step of every sweep
_MOST_COUNTED_PLACES = 2_000_000  # more distinct keys than this are not held in memory


def with_design(cohort: PreparedCohort, plan: P, warnings: Warnings) -> P:
    """The plan with its robust groups (`roles.robust`), `--weight-kind` and `--ties` as they will be used."""
    ties = "breslow" if plan.options.count else plan.options.ties  # for cells that is the exact Poisson likelihood
    plan = replace(plan, options=replace(plan.options, weight_kind=_weight_kind(cohort, plan), ties=ties))
    robust = plan.roles.robust or _default_groups(cohort, plan, warnings)
    if not plan.roles.clusters and robust:
        _warn_of_near_places(cohort, plan, robust, warnings)
    return replace(plan, roles=replace(plan.roles, robust=robust))


def is_robust(plan: CohortPlan) -> bool:
    """Whether a plan from `with_design` has the sandwich variance."""
    overdispersed = bool(plan.options.count) and not plan.roles.clusters and plan.options.robust != ""
    return bool(plan.roles.robust) or plan.options.weight_kind == "sampling" or overdispersed


def spatial_advice(place: str) -> str:
    return f"--clusters {place} with --locations {place}=FILE or --boundaries {place}=FILE"


def _weight_kind(cohort: PreparedCohort, plan: CohortPlan) -> str | None:
    options, name = plan.options, plan.roles.weight
    if not name:
        return None
    if options.weight_kind:
        return options.weight_kind
    if options.robust or options.survey_strata or not cohort.weights.whole:
        return "sampling"
    raise InputError(
        f"Every weight in '{name}' is a whole number, which can mean two things with very different intervals. Give "
        "--weight-kind sampling if the rows were sampled and weighted up, as in a survey, or --weight-kind counts if "
        "each row stands for so many identical people who were all observed."
    )


def check_counted_events(cohort: PreparedCohort, plan: Plan) -> None:
    """For a plan from `with_design`."""
    if plan.counts_tie and cohort.weights.of_events > MOST_COUNTED_EVENTS:
        raise InputError(
            f"The weights in '{plan.roles.weight}' count {cohort.weights.of_events:,.0f} events, and Efron's ties take "
            f"at most {MOST_COUNTED_EVENTS:,}. Give --ties breslow, or --weight-kind sampling if they are not counts."
        )


def _default_groups(cohort: PreparedCohort, plan: CohortPlan, warnings: Warnings) -> str | None:
    if plan.options.robust == "":
        return None
    if plan.roles.clusters:
        return _groups_over_clusters(cohort, plan, warnings)
    if key := _main_key(cohort, plan, warnings):
        return _robust_by(key.column, f"all in one share the same {listing(key.variables, 3)}")
    if cohort.people_with_several_events:
        return _robust_by(str(plan.roles.id), "some have several events")
    return None


def _robust_by(column: str, reason: str) -> str:
    note(f"The variance is robust by '{column}', as {reason}.")
    return column


def _main_key(cohort: PreparedCohort, plan: CohortPlan, warnings: Warnings) -> SharedKey | None:
    """The key of the likeliest exposure, or else the coarsest key whose groups hold that one's whole."""
    if not (keys := plan.possible_groups):
        return None
    combinations, rows = _combinations(cohort, list(dict.fromkeys(key.column for key in keys)))
    values = {key: combinations[key.column].n_unique() for key in keys}
    shared = [key for key in keys if values[key] < min(rows, cohort.counts.people)]  # or else it names the people
    for key in (key for key in shared if 1 < values[key] < FEWEST_GROUPS):
        warnings.add(
            f"'{key.column}' has only {values[key]} values, too few to tell whether they differ in more than "
            f"{listing(key.variables, 3)}. The interval is right only if they do not."
        )
    if not (usable := [key for key in shared if values[key] >= FEWEST_GROUPS]):
        return None
    # An exposure changes with time, as a rule, and goes by place. Of two such, the one given first.
    main = max(usable, key=lambda key: (bool(plan.secondaries[key.table].roles.times), any(map(is_code, key.columns))))
    chosen = min((key for key in usable if _holds(combinations, key.column, main.column)), key=values.__getitem__)
    for key in (key for key in usable if not _holds(combinations, chosen.column, key.column)):
        warnings.add(_split(chosen.column, key.column, key.variables))
    if 0 < len(places := list(filter(is_code, chosen.columns))) < len(chosen.columns):  # as in a table by city and sex
        warnings.add(_split(chosen.column, "/".join(places), chosen.variables))
    return chosen


def _split(robust: str, column: str, variables: Sequence[str]) -> str:
    return (
        f"The variance is robust by '{robust}', whose groups split those of '{column}'. If people in one '{column}' "
        f"are alike, the interval of {listing(variables, 3)} is too narrow: read it from a fit with --robust "
        f"{column.replace('/', ',')}."
    )


def _groups_over_clusters(cohort: PreparedCohort, plan: CohortPlan, warnings: Warnings) -> str | None:
    """Groups of whole top-level clusters, for what independent effects leave out: a key that is no level, or cells."""
    roles, top = plan.roles, plan.roles.clusters[0]
    enough = not plan.has_geometry and cohort.leaves[top].n_unique() >= FEWEST_GROUPS
    for key in plan.possible_groups:
        found, rows = _combinations(cohort, [key.column, *roles.clusters])
        values = found[key.column].n_unique()
        renamed = any(_holds(found, key.column, name) and _holds(found, name, key.column) for name in roles.clusters)
        if renamed or not 1 < values < min(rows, cohort.counts.people):
            continue
        reason = f"all in one '{key.column}' share the same {listing(key.variables, 3)}, and it is not among --clusters"
        if values >= FEWEST_GROUPS and _holds(found, key.column, top):
            return _robust_by(key.column, reason)
        if enough and _holds(found, top, key.column):
            return _robust_by(top, reason)
        warnings.add(f"If people in one '{key.column}' are alike, the interval is too narrow, as {reason}. Add it.")
    if enough and plan.options.count and cohort.counts.rows > cohort.leaves.height:
        return _robust_by(top, "cells within a cluster may vary more than Poisson counts do")
    if cohort.people_with_several_events and roles.id not in roles.clusters and not is_robust(plan):
        warnings.add(
            f"Some values of '{roles.id}' have several events. If people differ in ways that the model lacks, give "
            f"--clusters {','.join([*roles.clusters, str(roles.id)])}, or --robust {top}."
        )
    return None


def _holds(combinations: pl.DataFrame, coarse: str, fine: str) -> bool:
    """Whether each value of `fine` lies within one of `coarse`."""
    return coarse == fine or combinations.n_unique([coarse, fine]) == combinations[fine].n_unique()


def _combinations(cohort: PreparedCohort, columns: list[str]) -> tuple[pl.DataFrame, int]:
    """The distinct values of these columns in the rows that are used, and how many rows were looked at."""
    found: list[pl.DataFrame] = []
    rows = 0
    for frame, _ in cohort.rows.samples(columns):
        found = [pl.concat([*found, frame[columns].unique()]).unique()]
        rows += frame.height
        if found[0].height > _MOST_COUNTED_PLACES:
            break
    return found[0], rows


def _warn_of_near_places(cohort: PreparedCohort, plan: CohortPlan, robust: str, warnings: Warnings) -> None:
    """Robust groups allow for a shared place, unless each is one person, but not for the likeness of near places."""
    for key in plan.shared_keys:
        table = cohort.exposures[key.table].broadcast
        places = 0 if table is None else table.keys.n_unique([key_column(i) for i in key.positions])
        if not 0 < places <= cohort.counts.people / 2:
            continue
        if robust == plan.roles.id and plan.roles.robust:
            warnings.add(
                f"Everyone in one '{key.column}' shares the same {listing(key.variables)}, and --robust {robust} takes "
                f"them as independent. If they are not, the interval is too narrow: leave out --robust."
            )
        elif places >= MANY_PLACES:
            warnings.add(
                f"The robust interval of {listing(key.variables, 3)} assumes no spatial correlation between the groups "
                f"of '{robust}'. If near ones among the {count(places, 'place')} are alike, it is too narrow. To allow "
                f"for that, give {spatial_advice(key.columns[0])}."
            )
