"""The table of each group's population and cases, and the matching of other tables' rows to it."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import polars as pl

from coxpois.companions.common.columns import LabelledRows, is_blank, read_rows
from coxpois.companions.common.options import SampleOptions
from coxpois.errors import InputError
from coxpois.messages import count
from coxpois.runtime.factorize import lookup
from coxpois.tables.base import Table
from coxpois.tables.values import key_for, to_labels

COUNTS = ("population", "cases")


@dataclass(frozen=True)
class GroupTotals:
    """One row per group. Population and cases include the sample; NaN if not needed and not given."""

    rows: LabelledRows
    column: str  # that holds the group
    population: np.ndarray
    cases: np.ndarray


def read_totals(table: Table, options: SampleOptions, needed: Collection[str] = COUNTS) -> GroupTotals:
    column = table.require(options.group_column, "--clusters")
    rows = read_rows(table, "group", [column])
    rows.refuse(~rows.labels.is_first_distinct().to_numpy(), lambda _: "is listed again", "Give one row per group.")
    return GroupTotals(rows, column, *population_and_cases(rows, needed))


def population_and_cases(rows: LabelledRows, needed: Collection[str] = COUNTS) -> tuple[np.ndarray, np.ndarray]:
    def read(name: str) -> np.ndarray:
        column = rows.table.require(name, "--totals") if name in needed else rows.table.find(name)
        return rows.amounts(column, whole=True) if column else np.full(rows.table.height, np.nan)

    people, cases = map(read, COUNTS)
    rows.refuse_excess(cases, people)
    return people, cases


def match_groups(table: Table, labels: pl.Series, totals: GroupTotals) -> np.ndarray:
    """The totals' row for each label, which is a whole column of `table`; -1 for a blank. Others must be there."""
    known = totals.rows.frame[totals.column]
    key = key_for(labels, known)
    totals.rows.refuse(
        ~key(known).is_first_distinct().to_numpy(),
        lambda _: f"cannot be told from an earlier group by the numbers in {table.name}",
        "Spell the groups alike in both tables.",
    )
    group = lookup(key(labels).to_frame("group"), key(known).to_frame("group"))
    if (unmatched := np.flatnonzero((group < 0) & ~is_blank(labels))).size:
        names = to_labels(labels.gather(unmatched))
        raise InputError(
            f"Group '{names[0]}' ({table.place(int(unmatched[0]))}) is not in {totals.rows.table.name} "
            f"({count(names.n_unique(), 'such group')}, {count(len(names), 'row')}). "
            "Add its totals, or spell the groups alike in both tables."
        )
    return group
