"""From the user's tables to a weighted sample, and to the totals that --calibrate makes its weights reproduce."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from coxpois.companions.common.cells import Cells, cell_design, read_cells, with_group_covariates
from coxpois.companions.common.groups import Groups
from coxpois.companions.common.sandwich import summing_matrix
from coxpois.companions.common.standardise import ScaledDesign, standardise
from coxpois.companions.common.totals import GroupTotals
from coxpois.companions.gee.calibration import Auxiliaries
from coxpois.companions.gee.equations import Sample
from coxpois.companions.gee.options import Options
from coxpois.companions.gee.sampling import OUTCOMES, outcome_counts, read_sample
from coxpois.errors import InputError
from coxpois.formula import parse
from coxpois.messages import Warnings, count, listing, note


@dataclass(frozen=True)
class Study:
    groups: Groups
    sample: Sample
    columns: ScaledDesign


def read_study(options: Options, warnings: Warnings) -> Study:
    groups, sample = read_sample(options, warnings)
    event = sample.event
    encoding, x = groups.design(options.reference)
    columns = standardise(encoding.names, x, sample.weights, np.zeros(len(event), dtype=int), options.per)
    if columns.aliased:
        aliased = listing([f"'{name}'" for name in columns.aliased])
        warnings.add(f"Left out {aliased}: the intercept and the earlier terms leave nothing to estimate.")
    _check_clusters(groups, columns)
    return Study(groups, replace(sample, x=np.column_stack([np.ones(len(event)), columns.x])), columns)


def _check_clusters(groups: Groups, columns: ScaledDesign) -> None:
    """The sandwich variance rests on differences between groups, so it needs enough groups for every term."""
    sampled = int((groups.sizes > 0).sum())
    if sampled <= len(columns.names) + 1:
        raise InputError(
            f"The sandwich variance needs more groups than coefficients, but {groups.table.name} has "
            f"{count(sampled, 'group')} for {count(len(columns.names) + 1, 'coefficient')}. Shorten --formula; if "
            "people are independent, give the person's identifier as --clusters."
        )


def read_auxiliaries(options: Options, groups: Groups) -> tuple[list[str], Auxiliaries]:
    """The auxiliaries and their names: each term of --calibrate among non-cases, and then each among cases."""
    totals, event = groups.totals, groups.events
    assert totals is not None and event is not None and options.calibrate is not None
    known = [*groups.table.schema, *(name for name in totals.rows.table.schema if not groups.table.find(name))]
    formula = parse(options.calibrate, known)
    if not formula.variables:
        raise InputError("--calibrate names no variable. The numbers of cases and non-cases are met without it.")
    if options.cells is None:
        cells = _whole_groups(groups, totals, formula.variables)
    else:
        table = options.cells
        cells = read_cells(table, groups, totals, formula.variables, ["population", "cases"])
    people, cases = cells.counts["population"], cells.counts["cases"]
    names, z = cell_design(formula, cells.frame, people, {}, totals.rows.labels.gather(cells.group))
    if options.design == "stratified" and options.cells is None:
        note("The stratified weights already reproduce every total of a group covariate; --calibrate changes nothing.")
    by_group, z_of_person = summing_matrix(cells.group, len(groups.labels)), z[cells.of_person]
    auxiliaries = Auxiliaries(
        values=np.hstack([z_of_person * (1 - event[:, None]), z_of_person * event[:, None]]),
        totals=by_group @ np.hstack([z * (people - cases)[:, None], z * cases[:, None]]),
        counts=outcome_counts(totals),
    )
    return [f"'{name}' among {noun}s" for noun in OUTCOMES for name in names], auxiliaries


def _whole_groups(groups: Groups, totals: GroupTotals, variables: tuple[str, ...]) -> Cells:
    """One cell for each group, for when --calibrate uses group covariates alone."""
    for name in variables:
        if not totals.rows.table.find(name):
            raise InputError(
                f"--calibrate uses '{name}', which is no group covariate of {totals.rows.table.name}. "
                f"Give its totals with --cells: group, {name}, population, cases."
            )
    group = np.flatnonzero(totals.population)
    frame = with_group_covariates(pl.DataFrame(), totals, variables, group)
    counts = {"population": totals.population[group], "cases": totals.cases[group]}
    return Cells(group, frame, counts, np.searchsorted(group, groups.group))
