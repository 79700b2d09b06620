"""From the user's tables to a likelihood."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import polars as pl

from coxpois.companions.common.cells import (
    Cells,
    cell_design,
    person_variables,
    read_cells,
    rows_by_group,
    with_group_covariates,
)
from coxpois.companions.common.columns import plain
from coxpois.companions.common.groups import Groups, read_groups
from coxpois.companions.common.standardise import ScaledDesign, standardise
from coxpois.companions.common.totals import GroupTotals
from coxpois.companions.hybrid.likelihood import OVERLAP, Aggregate, Areas, Likelihood, PureEcological, overlap_range
from coxpois.companions.hybrid.options import Options
from coxpois.errors import InputError
from coxpois.message_parts import Message, Tally
from coxpois.messages import Warnings, count, listing, note
from coxpois.tables.base import Table
from coxpois.tables.values import to_labels, to_numbers


@dataclass(frozen=True)
class Study:
    labels: pl.Series  # of the groups that are used
    formula: str
    columns: ScaledDesign
    likelihood: Likelihood
    pair: str | None  # the two covariates whose association is estimated
    dropped: list[str]


def read_study(options: Options, warnings: Warnings) -> Study:
    if (options.cells is None) == (options.margins is None):
        raise InputError(
            "Give either --cells, the population of every covariate cell, or --margins, the totals of two 0/1 "
            "covariates" + ("." if options.cells is None else ", not both.")
        )
    groups = read_groups(options, warnings, unsampled_groups=True, group_covariates=False)
    totals, variables = groups.totals, groups.formula.variables
    assert totals is not None and groups.events is not None
    if not variables:
        raise InputError(f"The model has no covariate. Give --formula, over columns of {groups.table.name}.")
    if options.cells is not None:
        cells, pair = (
            read_cells(options.cells, groups, totals, variables, ["population"]),
            None,
        )
    else:
        cells, pair = _read_margins(options.margins, groups, totals)

    used = _informative(groups, totals, warnings)
    rows = used[cells.group]
    group, people = (np.cumsum(used) - 1)[cells.group[rows]], cells.counts["population"][rows]
    typical = people
    if pair:
        low, high = overlap_range(people.reshape(-1, 4))
        typical = people + np.outer(np.floor((low + high + 1) / 2), OVERLAP).ravel()
        if (low == high).all():
            note("The margins leave no doubt about any group's cells, so this is the aggregate design.")
            people, pair = typical, None
        else:  # a cell that some overlap fills must count in the search for aliased columns
            typical = np.maximum(typical, np.repeat(high > low, 4))
    labels = totals.rows.labels.filter(used)
    names, x = cell_design(groups.formula, cells.frame.filter(rows), typical, options.reference, labels.gather(group))
    columns = _estimable(standardise(names, x, typical, group, options.per), warnings)

    cases, controls = (np.bincount(cells.of_person, y, len(rows))[rows] for y in (groups.events, 1 - groups.events))
    parts = np.column_stack([np.ones(len(group)), columns.x]), people, cases, controls
    x, people, cases, controls = (_by_group(part, group) for part in parts)
    areas = Areas(x, people, cases, controls, totals.cases[used])
    likelihood = PureEcological(areas) if pair else Aggregate(areas)
    return Study(labels, groups.formula.text, columns, likelihood, pair, totals.rows.labels.filter(~used).to_list())


def _informative(groups: Groups, totals: GroupTotals, warnings: Warnings) -> np.ndarray:
    """(groups,) which groups have both cases and non-cases. The rest say nothing about odds ratios."""
    used = (totals.cases > 0) & (totals.cases < totals.population)
    if not groups.sizes[used].any():
        raise InputError(
            f"No group of {totals.rows.table.name} has cases, non-cases and somebody in {groups.table.name}, "
            "so there is nothing to estimate odds ratios from."
        )
    if not used.all():
        warnings.add(
            Message(
                f"Dropped {count((~used).sum(), 'group')} (",
                Tally(totals.population[~used].sum(), "person", "people"),
                f") where nobody or everybody is a case: {listing(totals.rows.labels.filter(~used).to_list(), 10)}.",
            )
        )
    if empty := (used & (groups.sizes == 0)).sum():
        note(f"Nobody was sampled in {count(empty, 'group')}; only the totals count there.")
    return used


def _estimable(columns: ScaledDesign, warnings: Warnings) -> ScaledDesign:
    aliased = listing([f"'{name}'" for name in columns.aliased])
    if not columns.names:
        raise InputError(f"No term varies within a group ({aliased}), and every group has its own intercept.")
    if columns.aliased:
        warnings.add(f"Left out {aliased}: the groups' own intercepts and the earlier terms leave nothing to estimate.")
    return columns


def _by_group(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Rows that are in order of group, as (groups, cells, ...) padded with 0."""
    cell = np.arange(len(group)) - np.searchsorted(group, group)
    padded = np.zeros((group[-1] + 1, cell.max() + 1, *values.shape[1:]))
    padded[group, cell] = values
    return padded


def _read_margins(table: Table, groups: Groups, totals: GroupTotals) -> tuple[Cells, str | None]:
    """Two covariates give the cells 00, 01, 10, 11 with an overlap of 0. One gives its two cells exactly."""
    person_columns = person_variables(table, groups, totals, groups.formula.variables, "--margins")
    if not 1 <= len(person_columns) <= 2:
        raise InputError(
            f"--margins suits one or two 0/1 covariates of people, but the model has {len(person_columns)}: "
            f"{listing(list(person_columns)) or 'none'}. Change --formula, or give --cells."
        )
    rows, group = rows_by_group(table, totals)
    rows.refuse(
        ~pl.Series(group).is_first_distinct().to_numpy(), lambda _: "is listed again", "Give one row per group."
    )
    absent = np.bincount(group, minlength=len(groups.labels)) == 0
    totals.rows.refuse(absent, lambda _: f"is not in {table.name}", "Add its margins, or remove it from the totals.")

    margins, of_person = [], groups.group
    for name, column in person_columns.items():
        margin, has = rows.amounts(column, whole=True)[np.argsort(group)], _binary(groups, name)
        _check_margin(table, groups, totals, name, margin, has)
        margins.append(margin)
        of_person = 2 * of_person + has
    people = [totals.population - sum(margins), *reversed(margins), np.zeros(len(group))][: 2 ** len(person_columns)]
    levels = np.tile(list(product([0, 1], repeat=len(person_columns))), (len(group), 1))
    frame = pl.DataFrame(
        [pl.Series(name, levels[:, j]).cast(groups.frame[name].dtype) for j, name in enumerate(person_columns)]
    )
    of_cell = np.repeat(np.arange(len(group)), len(people))
    frame = with_group_covariates(frame, totals, groups.formula.variables, of_cell)
    cells = Cells(of_cell, frame, {"population": np.column_stack(people).ravel()}, of_person)
    return cells, " and ".join(person_columns) if len(person_columns) == 2 else None


def _binary(groups: Groups, name: str) -> np.ndarray:
    column = groups.frame[name]
    values = to_numbers(column).to_numpy()
    if (bad := ~np.isin(values, (0, 1)) | (not column.dtype.is_numeric() and column.dtype != pl.Boolean)).any():
        person = int(bad.argmax())
        raise InputError(
            f"Column '{name}' holds '{to_labels(column)[person]}' at {groups.table.place(int(groups.rows[person]))} "
            f"({count(bad.sum(), 'such value')}), but --margins needs the numbers 0 and 1, or true and false. "
            "Recode it, or give --cells."
        )
    return values.astype(np.int64)


def _check_margin(
    table: Table, groups: Groups, totals: GroupTotals, name: str, margin: np.ndarray, has: np.ndarray
) -> None:
    totals.rows.refuse(
        margin > totals.population,
        lambda k: f"has {plain(totals.population[k])} people, but {plain(margin[k])} with '{name}' in {table.name}",
        "Correct the counts.",
    )
    with_it = np.bincount(groups.group, has, len(margin))

    def at_most(value: int, sampled: np.ndarray, total: np.ndarray) -> None:
        totals.rows.refuse(
            sampled > total,
            lambda k: f"has {plain(sampled[k])} sampled people with {name} = {value}, but {plain(total[k])} in all",
            f"The margins in {table.name} count the people with a 1, and must include the sample.",
        )

    at_most(1, with_it, margin)
    at_most(0, groups.sizes - with_it, totals.population - margin)
