"""--derive: new columns, each made where its sources are.

One that needs a single table's rows is a column of that table, computed as it is read. One that needs several tables,
or an exposure after its window, is computed for each exposure interval after the join.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import polars as pl

from coxpois.cohort.conditions import with_codes_respelt
from coxpois.errors import InputError
from coxpois.formula.expression import Expression
from coxpois.formula.scenario import Scenario, changed_columns, parse_scenario
from coxpois.message_parts import Message, Tally
from coxpois.messages import Warnings
from coxpois.tables.base import Table
from coxpois.tables.names import fold, tidy_name
from coxpois.tables.values import to_labels
from coxpois.tables.views import View

if TYPE_CHECKING:
    from coxpois.cohort.plan import CohortPlan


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


@dataclass(frozen=True)
class _Combination:
    """The columns' labels joined by '/', and null where any is. It serves as a derived column's expression."""

    variables: tuple[str, ...]
    may_hide_missing = False

    def values(self, frame: pl.DataFrame) -> pl.Series:
        labels = pl.DataFrame([to_labels(frame[name]) for name in self.variables])
        escaped = pl.all().str.replace_all(r"[\\/]", r"\$0")  # so that a/b with c is not a with b/c
        return labels.select(pl.concat_str(escaped, separator="/")).to_series()


class DerivedTable(View):
    """A table with those of the derived columns whose sources it has."""

    def __init__(self, table: Table, derived: Sequence[Derived]) -> None:
        self.derived = {column.name: column for column in derived if set(column.sources) <= set(table.schema)}
        super().__init__(table, table.schema | {name: column.dtype for name, column in self.derived.items()})

    def sources(self, columns: Sequence[str]) -> list[str]:
        """The columns of the table beneath that these need."""
        each = (self.derived[name].sources if name in self.derived else [name] for name in columns)
        return list(dict.fromkeys(source for sources in each for source in sources))

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        return (self.columns_of(frame, columns) for frame in self.table.batches(self.sources(columns), rows))

    def columns_of(self, frame: pl.DataFrame, columns: Sequence[str]) -> pl.DataFrame:
        """These columns, from a frame of their `sources`."""
        return pl.DataFrame([self.derived[n].values(frame) if n in self.derived else frame[n] for n in columns])


class Derivation:
    """The tables, primary first, with their derived columns, and the variables that are `computed` after the join.

    `averaged` names the secondary columns that have a window or a lag, and `altered` those that a scenario changes.
    `as_typed` is the option --text.
    """

    def __init__(
        self, tables: Sequence[Table], averaged: Collection[str], altered: Collection[str], as_typed: Sequence[str]
    ) -> None:
        self.tables, self.columns = list(tables), dict[str, Derived]()
        self.computed: list[Derived] = []
        self._averaged, self._altered, self._as_typed = set(map(fold, averaged)), set(map(fold, altered)), as_typed
        self._primaries: dict[frozenset[tuple[str, ...]], Table] = {}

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
        text = with_codes_respelt(text, f"--derive {name}", list(schema), self.tables, self._as_typed)
        expression = Expression.parse(text, list(schema), f"--derive {name}", ntile=True)
        home = self._home(name, expression.variables)
        table = None if home is None else self.tables[home]
        earlier = self.computed if table is None else derived_in(table)
        if table is None:
            schema |= {source: pl.Float64() for source in expression.variables if fold(source) in self._averaged}
        dtype = expression.values(pl.DataFrame(schema=table.schema if table else schema)).dtype
        steps = tuple(column for column in earlier if column.name in expression.variables)
        self.columns[name] = column = Derived(name, expression, dtype, steps)
        if home is None:
            self.computed.append(column)
        else:
            self.tables[home] = DerivedTable(underlying(self.tables[home]), [*earlier, column])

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

    def primary_with(self, combinations: Iterable[tuple[str, ...]]) -> Table:
        """The primary table with a column of robust groups for each combination of several, named as in region/psu."""
        primary, wanted = self.tables[0], frozenset(columns for columns in combinations if len(columns) > 1)
        if wanted and wanted not in self._primaries:
            groups = [_combined(primary, columns) for columns in sorted(wanted)]
            self._primaries[wanted] = DerivedTable(underlying(primary), [*derived_in(primary), *groups])
        return self._primaries.get(wanted, primary)


def _combined(primary: Table, columns: tuple[str, ...]) -> Derived:
    if (name := "/".join(columns)) in primary.schema:
        raise InputError(f"The robust groups would be a column '{name}', and {primary.name} has one. Rename it.")
    expression: Any = _Combination(columns)
    return Derived(name, expression, pl.String(), tuple(step for step in derived_in(primary) if step.name in columns))


def underlying(table: Table) -> Table:
    return table.table if isinstance(table, DerivedTable) else table


def derived_in(table: Table) -> list[Derived]:
    return list(table.derived.values()) if isinstance(table, DerivedTable) else []


def warn_of_hidden_missing(plan: "CohortPlan", warnings: Warnings) -> None:
    """Count the rows in which a derived column that the plan reads has passed over a missing value."""
    for table, read in plan.tables:
        used = set(read).union(*(_through(column) for column in derived_in(table) if column.name in read))
        for column in derived_in(table):
            if column.name not in used or not column.expression.may_hide_missing:
                continue
            frames, variables = (
                map(column.inputs, underlying(table).batches(column.sources)),
                column.expression.variables,
            )
            if rows := sum(int(column.expression.hides_missing(frame).sum()) for frame in frames):
                variables = column.expression.variables
                cause = (
                    f" of {table.name} with a missing {' or '.join(variables)}, as SQL's case passes over a missing "
                    f"value. To leave it missing, write: case when {variables[0]} is null then null ... end."
                )
                warnings.add(Message(f"--derive {column.name} gives a value to ", Tally(rows, "row"), cause))


def planned_scenario(text: str, plan: "CohortPlan", sources: Sequence[str] = ()) -> Scenario:
    """It may set a variable of the formula, a column from which one is derived, or one of `sources`."""
    columns, varying = list(plan.primary.schema), sorted(plan.time_varying)
    changed = set(map(fold, changed_columns([text])))
    behind = [name for name in (*columns, *varying) if fold(name) in changed and _dependents(plan, [name])]
    variables = list(dict.fromkeys([*plan.needs.required, *behind, *sources]))
    scenario = parse_scenario(text, variables, columns, varying, plan.roles.strata)
    return replace(scenario, following=tuple(_dependents(plan, scenario.changes)))


def _dependents(plan: "CohortPlan", changed: Collection[str]) -> list[Derived]:
    """The plan's derived variables that must be computed again, in this order, when these columns change."""
    moved, found = set(changed), []
    for column in (*derived_in(plan.primary), *plan.computed):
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
    needed = {*plan.needs.required, *(source for variable in plan.computed for source in variable.sources)}
    return [column for column in found if column.name in needed]


def _through(column: Derived) -> set[str]:
    return set(column.expression.variables).union(*map(_through, column.steps))
