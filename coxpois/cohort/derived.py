"""--derive: new columns, each made where its sources are.

One that needs a single table's rows is a column of that table, computed as it is read. One that needs several tables,
or an exposure after its window, is computed for each exposure interval after the join.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from coxpois.cohort.plan import Plan
from coxpois.errors import InputError
from coxpois.formula.expression import Expression
from coxpois.formula.scenario import Scenario, changed_columns, parse_scenario
from coxpois.tables.base import Provenance, Table
from coxpois.tables.names import fold, tidy_name


@dataclass(frozen=True, eq=False)
class Derived:
    name: str
    expression: Expression
    dtype: pl.DataType
    steps: tuple["Derived", ...]  # the derived columns that it names and that are made in the same place

    @property
    def sources(self) -> tuple[str, ...]:
        """The columns that `values` needs."""
        made = {step.name: step.sources for step in self.steps}
        return tuple(dict.fromkeys(source for name in self.expression.variables for source in made.get(name, [name])))

    def inputs(self, frame: pl.DataFrame) -> pl.DataFrame:
        return frame.with_columns(step.values(frame) for step in self.steps) if self.steps else frame

    def values(self, frame: pl.DataFrame) -> pl.Series:
        return self.expression.values(self.inputs(frame)).cast(self.dtype).alias(self.name)


class DerivedTable(Table):
    """A table with those of the derived columns whose sources it has."""

    def __init__(self, table: Table, derived: Sequence[Derived]) -> None:
        self.table, self.name, self.height, self.in_memory = table, table.name, table.height, table.in_memory
        self.derived = {column.name: column for column in derived if set(column.sources) <= set(table.schema)}
        self.schema = table.schema | {name: column.dtype for name, column in self.derived.items()}
        self.problems, self.partial = table.problems, table.partial
        self.labels, self.date_format = dict(table.labels), table.date_format

    def sources(self, columns: Sequence[str]) -> list[str]:
        """The columns of the table beneath that these need."""
        each = (self.derived[name].sources if name in self.derived else [name] for name in columns)
        return list(dict.fromkeys(source for sources in each for source in sources))

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        return (self.columns_of(frame, columns) for frame in self.table.batches(self.sources(columns), rows))

    def columns_of(self, frame: pl.DataFrame, columns: Sequence[str]) -> pl.DataFrame:
        """These columns, from a frame of their `sources`."""
        return pl.DataFrame([self.derived[n].values(frame) if n in self.derived else frame[n] for n in columns])

    def fingerprint(self) -> dict[str, Any]:
        return self.table.fingerprint()

    def is_blank(self, name: str) -> bool:
        return name not in self.derived and self.table.is_blank(name)

    def provenance(self) -> Provenance:
        return self.table.provenance()


class Derivation:
    """The tables, primary first, with their derived columns, and the variables that are `computed` after the join.

    `averaged` names the secondary columns that have a window or a lag, and `altered` those that a scenario changes.
    """

    def __init__(self, tables: Sequence[Table], averaged: Collection[str] = (), altered: Collection[str] = ()) -> None:
        self.tables, self.columns = list(tables), dict[str, Derived]()
        self.computed: list[Derived] = []
        self._averaged, self._altered = set(map(fold, averaged)), set(map(fold, altered))

    @property
    def schema(self) -> dict[str, pl.DataType]:
        """Where tables share a name, the primary's counts."""
        schema = {name: dtype for table in reversed(self.tables) for name, dtype in table.schema.items()}
        return schema | {variable.name: variable.dtype for variable in self.computed}

    def add(self, name: str, text: str) -> None:
        name, schema = tidy_name(name), self.schema
        if name.startswith("__"):
            raise InputError(f"--derive cannot make '{name}': names that begin with two underscores are reserved.")
        if fold(name) in map(fold, schema):
            raise InputError(f"--derive makes new columns, and there is a '{name}' already. Choose another name.")
        expression = Expression.parse(text, list(schema), f"--derive {name}", ntile=True)
        home = self._home(name, expression.variables)
        table = None if home is None else self.tables[home]
        beside = list(table.derived.values()) if isinstance(table, DerivedTable) else [] if table else self.computed
        if table is None:
            schema |= {source: pl.Float64() for source in expression.variables if fold(source) in self._averaged}
        dtype = expression.values(pl.DataFrame(schema=table.schema if table else schema)).dtype
        steps = tuple(column for column in beside if column.name in expression.variables)
        self.columns[name] = column = Derived(name, expression, dtype, steps)
        if home is None:
            self.computed.append(column)
        else:
            self.tables[home] = DerivedTable(underlying(self.tables[home]), [*beside, column])

    def _home(self, name: str, variables: Sequence[str]) -> int | None:
        """The table that gets the column, or None if it is computed after the join."""
        home = next((t for t, table in enumerate(self.tables) if set(variables) <= set(table.schema)), None)
        if fold(name) not in self._averaged:
            return home if home == 0 or (self._averaged | self._altered).isdisjoint(map(fold, variables)) else None
        if altered := sorted(source for source in self.behind(variables) if fold(source) in self._altered):
            raise InputError(
                f"A scenario cannot use '{altered[0]}': '{name}' is derived from it and then averaged over a window, "
                f"and could not follow. Write the scenario in terms of '{name}'."
            )
        if home is None:
            raise InputError(
                f"'{name}' cannot have a --window or --lag, as it is not derived from one secondary table alone. "
                "Give them to the columns that it is derived from."
            )
        return home

    def behind(self, names: Collection[str]) -> set[str]:
        """These names, and all from which they are derived, however indirectly."""
        found = set(names)
        for name, column in reversed(self.columns.items()):
            if name in found:
                found.update(column.expression.variables)
        return found


def derive(
    tables: Sequence[Table], texts: Mapping[str, str], averaged: Collection[str] = (), altered: Collection[str] = ()
) -> Derivation:
    derivation = Derivation(tables, averaged, altered)
    for name, text in texts.items():
        derivation.add(name, text)
    return derivation


def underlying(table: Table) -> Table:
    return table.table if isinstance(table, DerivedTable) else table


def planned_scenario(text: str, plan: Plan, primary: Table, sources: Sequence[str] = ()) -> Scenario:
    """It may set a variable of the formula, a column from which one is derived, or one of `sources`.

    `primary` is the table that has the primary's derived columns.
    """
    columns, varying = list(plan.primary.schema), sorted(plan.time_varying)
    changed = set(map(fold, changed_columns([text])))
    behind = [name for name in (*columns, *varying) if fold(name) in changed and _dependents(plan, primary, [name])]
    variables = list(dict.fromkeys([*plan.formula.variables, *behind, *sources]))
    scenario = parse_scenario(text, variables, columns, varying, plan.roles.strata)
    return replace(scenario, following=tuple(_dependents(plan, primary, scenario.changes)))


def _dependents(plan: Plan, primary: Table, changed: Collection[str]) -> list[Derived]:
    """The plan's derived variables that must be computed again, in this order, when these columns change."""
    of_primary = primary.derived.values() if isinstance(primary, DerivedTable) else ()
    moved, found = set(changed), []
    for column in (*of_primary, *plan.computed):
        assert isinstance(column, Derived)
        if column.name not in changed and (touched := _through(column) & moved):
            if stuck := (touched - set(column.sources)) & set(changed):
                raise InputError(
                    f"'{column.name}' is derived from '{min(stuck)}', which is itself derived, and cannot follow a "
                    "change in it. Change the column that both are derived from."
                )
            if column.name in plan.roles.strata:
                raise InputError(
                    f"--scenario changes '{min(touched)}', from which '{column.name}' in --strata is derived, and the "
                    "effect of a change of stratum is not estimated. Take it out of the strata, or the scenario."
                )
            moved.add(column.name)
            found.append(column)
    needed = {*plan.formula.variables, *(source for variable in plan.computed for source in variable.sources)}
    return [column for column in found if column.name in needed]


def _through(column: Derived) -> set[str]:
    return set(column.expression.variables).union(*map(_through, column.steps))
