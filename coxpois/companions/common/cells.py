"""The population of each group by covariate cell, checked against the totals and matched to the sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from coxpois.companions.common.columns import LabelledRows, plain, read_rows
from coxpois.companions.common.groups import Groups
from coxpois.companions.common.totals import GroupTotals, match_groups
from coxpois.errors import InputError
from coxpois.formula import BadValue, Formula, learn
from coxpois.messages import count
from coxpois.runtime.factorize import lookup
from coxpois.tables.base import Table
from coxpois.tables.values import key_for, to_labels


@dataclass(frozen=True)
class Cells:
    """Cells that hold somebody, in order of group. Rows that agree on the variables in use are merged."""

    group: np.ndarray
    frame: pl.DataFrame  # the variables, from the cells or else from the totals
    counts: dict[str, np.ndarray]  # 'population', and 'cases' if asked for
    of_person: np.ndarray  # each sampled person's cell


def read_cells(
    table: Table, groups: Groups, totals: GroupTotals, variables: Sequence[str], counts: Sequence[str]
) -> Cells:
    """Read --cells. `variables` are spelt as in the sample or the totals; `counts` names the columns to sum."""
    rows, group = rows_by_group(table, totals)
    amounts = {name: rows.amounts(table.require(name, "--cells"), whole=True) for name in counts}
    for name, values in amounts.items():
        _check_sums(table, totals, name, np.bincount(group, values, len(groups.labels)))
    if "cases" in amounts:
        rows.refuse(amounts["cases"] > amounts["population"], lambda _: "has more cases than people", "Correct it.")

    person_columns = person_variables(table, groups, totals, variables, "--cells")
    cell_keys, person_keys = {"group": pl.Series(group)}, {"group": pl.Series(groups.group)}
    for index, (name, column) in enumerate(person_columns.items()):
        of_cell, of_person = rows.covariate(column, "Fill it in."), _of_sample(groups, name)
        key = key_for(of_cell, of_person)
        cell_keys[f"x{index}"], person_keys[f"x{index}"] = key(of_cell), key(of_person)
    keys = pl.DataFrame(cell_keys)
    distinct = keys.with_row_index("row").filter(amounts["population"] > 0).unique(keys.columns, keep="first")
    distinct = distinct.sort("group", "row")
    first, distinct = distinct["row"].to_numpy(), distinct.drop("row")

    merged = lookup(keys, distinct) + 1  # 0 is for rows that hold nobody
    summed = {name: np.bincount(merged, values, len(first) + 1)[1:] for name, values in amounts.items()}
    frame = pl.DataFrame([rows.frame[column].gather(first).alias(name) for name, column in person_columns.items()])
    frame = with_group_covariates(frame, totals, variables, group[first])
    cells = Cells(group[first], frame, summed, lookup(pl.DataFrame(person_keys), distinct))
    _check_sample(table, groups, cells, list(person_columns))
    return cells


def rows_by_group(table: Table, totals: GroupTotals) -> tuple[LabelledRows, np.ndarray]:
    """The table's rows, and each one's group as a row number of the totals."""
    column = table.require(totals.column, "--clusters")
    rows = read_rows(table, "group", [column])
    return rows, match_groups(table, rows.frame[column], totals)


def person_variables(
    table: Table, groups: Groups, totals: GroupTotals, variables: Sequence[str], option: str
) -> dict[str, str]:
    """The variables that belong to people rather than groups, each with its column in `table`."""
    columns = {}
    for name in variables:
        if not totals.rows.table.find(name) or (groups.table.find(name) and table.find(name)):
            columns[name] = table.require(name, f"the model, so {option} needs it")
    return columns


def with_group_covariates(
    frame: pl.DataFrame, totals: GroupTotals, variables: Sequence[str], group: np.ndarray
) -> pl.DataFrame:
    """Add the variables that `frame` lacks, from the totals' row of each row's `group`."""
    others = [name for name in variables if name not in frame.columns]
    columns = {name: totals.rows.table.require(name, "") for name in others}
    added = [totals.rows.covariate(column, "Fill it in.").gather(group).alias(name) for name, column in columns.items()]
    return pl.DataFrame([*frame, *added])


def cell_design(
    formula: Formula, frame: pl.DataFrame, people: np.ndarray, reference: Mapping[str, str], labels: pl.Series
) -> tuple[list[str], np.ndarray]:
    """Column names and the design of cells, whose groups are `labels`. Means and knots are the population's."""
    try:
        encoding = learn(formula, lambda _: [(frame, people.astype(np.int64))], reference, frame.schema)
        return encoding.names, encoding.matrix(frame)
    except BadValue as bad:
        if bad.frame.height != frame.height:
            raise
        raise InputError(f"{bad} One is a cell of group '{labels[bad.position]}'.") from None


def _of_sample(groups: Groups, name: str) -> pl.Series:
    column = groups.table.require(name, "--cells")
    return groups.table.read([column])[column].gather(groups.rows)


def _check_sums(table: Table, totals: GroupTotals, name: str, sums: np.ndarray) -> None:
    stated = totals.population if name == "population" else totals.cases
    totals.rows.refuse(
        sums != stated,
        lambda k: f"has {plain(stated[k])} in '{name}', but its cells in {table.name} add up to {plain(sums[k])}",
        "The cells must count everyone in the group once, the sample included.",
    )


def _check_sample(table: Table, groups: Groups, cells: Cells, variables: Sequence[str]) -> None:
    def refuse(bad: np.ndarray, problem: str, cure: str) -> InputError:
        person = int(bad.argmax())
        cell = ", ".join(f"{name} = {to_labels(_of_sample(groups, name))[person] or 'blank'}" for name in variables)
        return InputError(
            f"Group '{groups.labels[groups.group[person]]}' {problem} {cell or 'any values'} in {table.name} "
            f"({groups.table.place(int(groups.rows[person]))}; {count(bad.sum(), 'sampled row')} in all). {cure}"
        )

    if (cells.of_person < 0).any():
        cure = "Code the covariates alike in both tables, and count the sample in the cells."
        raise refuse(cells.of_person < 0, "has a sampled person but no population with", cure)
    limits: dict[str, tuple[np.ndarray | None, np.ndarray]] = {"people": (None, cells.counts["population"])}
    if "cases" in cells.counts and groups.events is not None:
        cases = cells.counts["cases"]
        limits |= {
            "cases": (groups.events, cases),
            "non-cases": (1 - groups.events, cells.counts["population"] - cases),
        }
    for noun, (weights, limit) in limits.items():
        sampled = np.bincount(cells.of_person, weights, len(limit))
        if (over := (sampled > limit)[cells.of_person]).any():
            cell = cells.of_person[over.argmax()]
            problem = f"has more {noun} in its sample ({plain(sampled[cell])}) than the {plain(limit[cell])} with"
            raise refuse(over, problem, "The cells must include the sampled people.")
