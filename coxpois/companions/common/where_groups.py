"""--where for a sample with totals. Whole groups can leave every table; people cannot be taken out of a total."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from coxpois.cohort.conditions import Condition, all_hold
from coxpois.companions.common.options import SampleOptions
from coxpois.companions.common.where import KeptRows, kept_rows, read_conditions, variables_of
from coxpois.errors import InputError
from coxpois.runtime.factorize import lookup
from coxpois.tables.base import Table
from coxpois.tables.values import key_for


class Subpopulation(KeptRows):
    """Some people of a sample, whose totals still count everyone in `sampled`."""

    def __init__(self, kept: KeptRows, sampled: np.ndarray) -> None:
        super().__init__(kept.source, kept.keep)
        self.sampled = KeptRows(kept.source, sampled)


def select_groups(options: SampleOptions, tables: dict[str, Table]) -> dict[str, KeptRows]:
    """For a method that needs totals of just the people whom it fits."""
    selected = select_people(options, tables)
    if isinstance(selected["sample"], Subpopulation) and "totals" in tables:
        raise InputError(
            f"--where picks people within groups, but {tables['totals'].name} counts everyone, so the fit would be "
            "biased. Give a sample and totals of just those people. To pick whole groups, test columns of the totals."
        )
    return selected


def select_people(options: SampleOptions, tables: dict[str, Table]) -> dict[str, KeptRows]:
    """Conditions on the totals' columns take groups out of every table. Any others make a `Subpopulation`."""
    sample, totals, column = tables["sample"], tables.get("totals"), options.group_column
    if totals is None or not totals.find(column):
        conditions = read_conditions(options, [sample])
        kept = kept_rows(sample, all_hold(conditions, sample.read(variables_of(conditions))))
        return {"sample": Subpopulation(kept, np.ones(sample.height, bool))}
    conditions, labels = read_conditions(options, [sample, totals]), _column(totals, column)
    group = _rows_among(_column(sample, column), labels)
    of_groups = [test for test in conditions if _is_of_groups(test, sample, totals, group, column)]
    of_people = [test for test in conditions if test not in of_groups]
    selected, in_groups = {}, pl.repeat(True, sample.height, eager=True)
    if of_groups:
        selected["totals"] = kept = kept_rows(totals, all_hold(of_groups, _read(totals, variables_of(of_groups))))
        for name in [name for name in tables if name not in ("sample", "totals")]:
            selected[name] = kept_rows(tables[name], _in_groups(tables[name], column, kept, of_groups))
        in_groups = _in_groups(sample, column, kept, of_groups)
    if not of_people:
        return {"sample": kept_rows(sample, in_groups)} | selected
    of_totals = [name for name in variables_of(of_people) if not sample.find(name)]
    frame = _read(sample, [name for name in variables_of(of_people) if name not in of_totals])
    frame = frame.hstack([_column(totals, name).gather(group) for name in of_totals])
    people = kept_rows(sample, in_groups & all_hold(of_people, frame))
    return {"sample": Subpopulation(people, in_groups.fill_null(False).to_numpy())} | selected


def _is_of_groups(test: Condition, sample: Table, totals: Table, group: pl.Series, column: str) -> bool:
    """The totals have its columns. If the sample has one too, it must hold the group's value, not a person's own."""

    def is_the_groups(name: str) -> bool:
        if name == sample.find(column) or not sample.find(name):
            return True
        own, theirs = _column(sample, name), _column(totals, name).gather(group)
        key = key_for(own, theirs)
        return bool((key(own) == key(theirs)).all())

    return all(totals.find(name) and is_the_groups(name) for name in test.variables)


def _in_groups(table: Table, column: str, totals: KeptRows, conditions: Sequence[Condition]) -> pl.Series:
    """Which rows stay. One whose group the totals never had stays to be refused, unless its own label rules it out."""
    labels = _column(table, column)
    stays = _rows_among(labels, _column(totals, column)).is_not_null()
    unlisted = _rows_among(labels, _column(totals.source, column)).is_null()
    if unlisted.any():
        own = [test for test in conditions if all(map(table.find, test.variables))]
        stays |= unlisted & (all_hold(own, _read(table, variables_of(own))) if own else True)
    return stays


def _rows_among(labels: pl.Series, known: pl.Series) -> pl.Series:
    """The first row of `known` that has each label; null where none has."""
    key = key_for(labels, known)
    first = np.flatnonzero(key(known).is_first_distinct() & key(known).is_not_null())
    found = lookup(key(labels).to_frame("group"), key(known).gather(first).to_frame("group"))
    return pl.Series(np.append(first, -1)[found]).replace(-1, None)


def _column(table: Table, name: str) -> pl.Series:
    """Under `name`, in whatever case the table spells it. Only the group's column can be absent."""
    return table.read([table.require(name, "--clusters")]).to_series().alias(name)


def _read(table: Table, names: Sequence[str]) -> pl.DataFrame:
    return pl.DataFrame([_column(table, name) for name in names])
