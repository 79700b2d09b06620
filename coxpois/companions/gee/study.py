"""From the user's tables to a weighted sample, and to the totals that it is calibrated to."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from coxpois.companions.cells import Cells, cell_design, read_cells, with_group_covariates
from coxpois.companions.columns import Rows, plain
from coxpois.companions.gee.calibration import Auxiliaries
from coxpois.companions.gee.equations import Sample, summer
from coxpois.companions.gee.options import Options
from coxpois.companions.groups import Groups, read_groups
from coxpois.companions.scaling import Columns, standardise
from coxpois.companions.totals import Totals
from coxpois.design.formula import parse
from coxpois.errors import InputError
from coxpois.messages import Warnings, count, note
from coxpois.tables.roles import listing
from coxpois.tables.source import Table, open_table

OUTCOMES = ("non-case", "case")


@dataclass(frozen=True)
class Study:
    groups: Groups
    sample: Sample
    columns: Columns


def read_study(options: Options, warnings: Warnings) -> Study:
    table = open_table(options.totals, options, "totals")
    overall = table.height == 1 and not table.find(options.group or "group")
    if overall and (options.design == "stratified" or options.calibrate):
        needs = "--calibrate" if options.calibrate else "--design stratified"
        raise InputError(f"{needs} needs the totals of every group, but {table.name} has one row and no group column.")
    groups = read_groups(replace(options, totals=None if overall else table), warnings, unsampled_groups=True)
    assert groups.events is not None
    event = groups.events.astype(np.int64)
    population = _overall_counts(table) if groups.totals is None else outcome_counts(groups.totals)
    if options.design == "case-control":
        population = population.sum(axis=0, keepdims=True)
    sample = Sample(np.empty((len(event), 0)), event, groups.group, len(groups.labels), population)
    _check_strata(table, groups, sample, options.design)
    if groups.totals and (empty := groups.totals.rows.labels.filter(groups.totals.population == 0).to_list()):
        warnings.add(f"Dropped {count(len(empty), 'group')} with nobody in the cohort: {listing(empty, 10)}.")

    encoding, x = groups.design(options.reference)
    columns = standardise(encoding.names, x, sample.weights, np.zeros(len(event), dtype=int), options.per)
    if columns.aliased:
        aliased = listing([f"'{name}'" for name in columns.aliased])
        warnings.add(f"Left out {aliased}: the intercept and the earlier terms leave nothing to estimate.")
    _check_clusters(groups, columns, warnings)
    return Study(groups, replace(sample, x=np.column_stack([np.ones(len(event)), columns.x])), columns)


def outcome_counts(totals: Totals) -> np.ndarray:
    return np.column_stack([totals.population - totals.cases, totals.cases])


def _overall_counts(table: Table) -> np.ndarray:
    rows = Rows(table, table.read(), "group", pl.Series(["all"]))
    people, cases = (rows.amounts(table.require(name, "--totals"), whole=True) for name in ("population", "cases"))
    rows.refuse(cases > people, lambda _: "has more cases than people", "Correct the counts.")
    return np.column_stack([people - cases, cases])


def _check_strata(table: Table, groups: Groups, sample: Sample, design: str) -> None:
    def check(noun: str, drawn: np.ndarray, people: np.ndarray) -> None:
        if design == "stratified" and groups.totals:
            groups.totals.rows.refuse(
                (drawn == 0) & (people > 0),
                lambda k: f"has {count(people[k], noun)} but none in the sample",
                "Under --design stratified the sample must stand for all: draw one, or merge the group with another.",
            )
        if not drawn.any():
            raise InputError(f"{groups.table.name} has no {noun} with complete values. The fit needs both outcomes.")
        if drawn.sum() > people.sum():
            raise InputError(
                f"{groups.table.name} has {count(drawn.sum(), noun)}, more than the {plain(people.sum())} of "
                f"{table.name}. 'population' and 'cases' must include the sampled people."
            )

    for outcome, noun in enumerate(OUTCOMES):
        check(noun, sample.drawn[:, outcome], sample.population[:, outcome])


def _check_clusters(groups: Groups, columns: Columns, warnings: Warnings) -> None:
    """The sandwich sees only how the groups differ."""
    sampled = int((groups.sizes > 0).sum())
    if sampled <= len(columns.names) + 1:
        raise InputError(
            f"The sandwich variance needs more groups than coefficients, but {groups.table.name} has "
            f"{count(sampled, 'group')} for {count(len(columns.names) + 1, 'coefficient')}. Shorten --formula; if "
            "people are independent, give the person's identifier as --group."
        )
    if sampled < 30:
        warnings.add(f"The sample has only {sampled} groups, so the sandwich intervals tend to be too narrow.")
    for name, column in zip(columns.names, columns.x.T, strict=True):
        for usual in (column.min(), column.max()):
            others = groups.group[column != usual]
            if others[0] == others[-1]:  # people are in order of group
                warnings.add(
                    f"'{name}' has one value outside group '{groups.labels[others[0]]}'. A sandwich variance cannot "
                    "see the error of a term that one group decides, so its standard error is far too small."
                )


def read_auxiliaries(options: Options, groups: Groups) -> tuple[list[str], Auxiliaries]:
    """Each term of --calibrate among non-cases, and then each among cases."""
    totals, event = groups.totals, groups.events
    assert totals is not None and event is not None and options.calibrate is not None
    known = [*groups.table.schema, *(name for name in totals.rows.table.schema if not groups.table.find(name))]
    formula = parse(options.calibrate, known)
    if not formula.variables:
        raise InputError("--calibrate names no variable. The numbers of cases and non-cases are met without it.")
    if options.cells is None:
        cells = _whole_groups(groups, totals, formula.variables)
    else:
        table = open_table(options.cells, options, "cells")
        cells = read_cells(table, groups, totals, formula.variables, ["population", "cases"])
    people, cases = cells.counts["population"], cells.counts["cases"]
    names, z = cell_design(formula, cells.frame, people, {}, totals.rows.labels.gather(cells.group))
    if options.design == "stratified" and options.cells is None:
        note("The stratified weights already reproduce every total of a group covariate; --calibrate changes nothing.")
    by_group, own = summer(cells.group, len(groups.labels)), z[cells.of_person]
    auxiliaries = Auxiliaries(
        values=np.hstack([own * (1 - event[:, None]), own * event[:, None]]),
        totals=by_group @ np.hstack([z * (people - cases)[:, None], z * cases[:, None]]),
        counts=outcome_counts(totals),
    )
    return [f"'{name}' among {noun}s" for noun in OUTCOMES for name in names], auxiliaries


def _whole_groups(groups: Groups, totals: Totals, variables: tuple[str, ...]) -> Cells:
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
