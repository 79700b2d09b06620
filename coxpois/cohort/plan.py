"""What a fit will read: the columns' roles, the formula, and the table that each variable lives in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import polars as pl

from coxpois.cohort.computed import Computed
from coxpois.cohort.exposure.layout import without_false_keys
from coxpois.cohort.exposure.periods import is_calendar
from coxpois.cohort.exposure.secondary import Secondary as Secondary
from coxpois.cohort.exposure.windows import Window, parse_windows
from coxpois.cohort.roles import Roles, primary_roles, secondary_roles
from coxpois.errors import InputError, did_you_mean
from coxpois.formula import Formula, main_effects, parse
from coxpois.formula.scenario import named_columns
from coxpois.formula.where import Condition, parse_where
from coxpois.messages import listing, note
from coxpois.options.fields import declared_with, flag
from coxpois.options.fit import FitOptions
from coxpois.tables.base import Table
from coxpois.tables.checks import is_mistyped, refuse_digits_of_dates, refuse_spoilt_measurement
from coxpois.tables.names import fold
from coxpois.tables.single import common_precision
from coxpois.tables.usual_names import MOST_DEFAULT_LEVELS, is_code


@dataclass(frozen=True)
class SharedKey:
    """A secondary table's key, less its calendar columns, where that is not the person: a place, as a rule."""

    table: int  # among the plan's secondaries
    positions: tuple[int, ...]  # among that table's keys
    columns: tuple[str, ...]  # of the primary table
    variables: tuple[str, ...]  # those of the table on which the formula rests

    @property
    def column(self) -> str:
        """The column of its values. groups.py makes one for a key of several."""
        return "/".join(self.columns)


@dataclass(frozen=True)
class Plan:
    """One model's options, resolved against the columns of its tables."""

    options: FitOptions
    primary: Table
    roles: Roles
    secondaries: tuple[Secondary, ...]
    formula: Formula
    conditions: tuple[Condition, ...]
    windows: dict[str, Window]
    warnings: tuple[str, ...] = field(default=(), kw_only=True)  # from reading the files
    computed: tuple[Computed, ...] = field(default=(), kw_only=True)  # those that the formula or --where uses

    @property
    def dates(self) -> bool:
        return self.primary.schema[self.roles.stop].is_temporal()

    @property
    def has_outcome(self) -> bool:
        """The rows of a prediction have none."""
        return self.roles.event != self.roles.stop

    @property
    def count_column(self) -> str | None:
        """The events in each row, if the rows are cells."""
        return self.roles.event if self.options.count else None

    @cached_property
    def clock(self) -> Callable[[np.ndarray], np.ndarray]:
        """Brings the times of linked tables to one precision, so that a time in single precision meets its interval."""
        linked = [(each.table, each.roles.start) for each in self.secondaries if each.roles.start]
        own = [(self.primary, name) for name in (self.roles.start, self.roles.stop) if name in self.primary.schema]
        return common_precision([*own, *linked] if any(each.roles.times for each in self.secondaries) else [])

    @cached_property
    def time_varying(self) -> frozenset[str]:
        """The variables that come from secondary tables, or are computed from those."""
        read = [name for secondary in self.secondaries for name in secondary.variables]
        return frozenset([*read, *(variable.name for variable in self.computed)])

    def varies(self, variables: Sequence[str]) -> bool:
        return not self.time_varying.isdisjoint(variables)

    @cached_property
    def interacts_with_exposure(self) -> list[str]:
        """Variables of the primary table that meet those of a secondary in one term or condition."""
        uses = [term.variables for term in self.formula.terms] + [test.variables for test in self.conditions]
        uses += [variable.sources for variable in self.computed]
        return list(
            dict.fromkeys(name for use in uses if self.varies(use) for name in use if name not in self.time_varying)
        )

    @cached_property
    def keys(self) -> list[str]:
        """The primary's columns that link it to any secondary table."""
        return list(dict.fromkeys(key for secondary in self.secondaries for key in secondary.roles.primary_keys))

    @cached_property
    def shared_keys(self) -> list[SharedKey]:
        sources = [name for made in self.computed if made.name in self.formula.variables for name in made.sources]
        used, shared = {*self.formula.variables, *sources}, []
        for number, secondary in enumerate(self.secondaries):
            keys, variables = secondary.roles.primary_keys, tuple(name for name in secondary.variables if name in used)
            positions = tuple(i for i, key in enumerate(keys) if not is_calendar(self.primary, key))
            if variables and positions and self.roles.id not in keys:
                shared.append(SharedKey(number, positions, tuple(keys[i] for i in positions), variables))
        return shared

    @property
    def possible_groups(self) -> list[SharedKey]:
        """The keys that may become the robust groups. independence.py chooses, once the rows are known."""
        return self.shared_keys if self.options.robust is None and not self.options.clusters else []

    @property
    def counts_tie(self) -> bool:
        """Whether an event of weight n is n tied events, which only Efron's method can tell from one."""
        return self.options.weight_kind == "counts" and self.options.ties == "efron"

    @cached_property
    def covariates(self) -> list[str]:
        """What the model needs of the primary table, roles aside."""
        return list(
            dict.fromkeys(
                [
                    *(name for name in self.formula.variables if name not in self.time_varying),
                    *self.interacts_with_exposure,
                ]
            )
        )

    @cached_property
    def columns(self) -> list[str]:
        """All that is read of the primary table."""
        tested = [
            name for condition in self.conditions for name in condition.variables if name not in self.time_varying
        ]
        read = named_columns(self.options.scenario, self.primary.schema.keys() - self.time_varying)
        groups = [key.column for key in self.possible_groups]
        return list(dict.fromkeys([*self.roles.columns, *self.keys, *groups, *self.covariates, *tested, *sorted(read)]))

    @property
    def schema(self) -> dict[str, pl.DataType]:
        """The variables' types, as the formula meets them."""
        varying = {name: secondary.table.schema[name] for secondary in self.secondaries for name in secondary.variables}
        varying |= {variable.name: variable.dtype for variable in self.computed}
        return self.primary.schema | varying | {name: pl.Float64() for name in self.windows}

    def reading_from(self, primary: Table, secondaries: Sequence[Table]) -> "Plan":
        """The same plan over copies of its tables, such as those in a store."""
        moved = tuple(replace(old, table=new) for old, new in zip(self.secondaries, secondaries, strict=True))
        return replace(self, primary=primary, secondaries=moved)

    def data_options_unlike(self, other: "Plan") -> list[str]:
        """The flags that change the data and that the two plans give differently, the tables themselves aside."""
        names = [n for n in declared_with(FitOptions, affects="data") if n not in ("primary", "secondary", "store")]
        return [flag(name) for name in names if getattr(self.options, name) != getattr(other.options, name)]

    def check_measurements(self) -> None:
        """A bare name of text is a category, unless it is a measurement that a word in some row has made text."""
        bare = [factor.expression.value for factor in self.formula.factors if factor.expression.op == "column"]
        for name in (name for name in bare if fold(name) not in map(fold, self.options.text)):
            holders = [each.table for each in self.secondaries if name in each.variables] or [self.primary]
            if name in holders[0].schema:
                refuse_spoilt_measurement(holders[0], name)

    def variable(self, name: str, option: str) -> str:
        """The model's variable of this name."""
        return _match(name, self.formula.variables, f"{option} names '{name}', which is not in the formula.")


def make_plan(
    primary: Table, tables: Sequence[Table], options: FitOptions, roles: Roles | None = None,
    computed: Sequence[Computed] = (),
) -> Plan:  # fmt: skip
    """Settle the roles and the formula, and refuse what the columns' names and types already rule out."""
    _check_role_tables(primary, tables, options)
    roles = roles or primary_roles(primary, options)
    note(f"Roles in {primary.name}: {roles}.")
    offered = [Secondary(table, secondary_roles(table, primary, roles, options, len(tables) == 1)) for table in tables]
    _check_links(offered, options)
    tables_with = _tables_with(primary, roles, offered)
    tables_with |= {variable.name: [primary] for variable in computed}  # so that no secondary table is asked for them
    formula = (
        parse(options.formula, list(tables_with)) if options.formula else _default_formula(primary, roles, offered)
    )
    conditions = tuple(parse_where(options.where, list(tables_with))) if options.where else ()
    used = list(dict.fromkeys([*formula.variables, *(name for test in conditions for name in test.variables)]))
    computed = tuple(variable for variable in computed if variable.name in used)
    used = list(dict.fromkeys([*used, *(name for made in computed for name in made.sources if name in tables_with)]))
    _check_variables(used, tables_with, formula, roles)

    # With no formula, every numeric column that has no role is meant for the model.
    numeric = [name for name, dtype in primary.schema.items() if dtype.is_numeric() and name not in roles.columns]
    meant, secondaries = used if options.formula else [*used, *numeric], []
    sources = primary.sources([name for name in meant if name in primary.schema])
    for table, linking in ((secondary.table, secondary.roles) for secondary in offered):
        variables = [name for name in used if tables_with[name][0] is table]
        if variables or not set(sources).isdisjoint(linking.primary_keys):
            named = any(map(table.find, options.key))
            linking = without_false_keys(table, primary, linking, sources, named, bool(variables))
        if variables:
            secondaries.append(Secondary(table, linking).linked(variables, primary, roles))
        else:
            note(f"{table.name} is not linked, as the model uses none of its columns.")
    plan = Plan(options, primary, roles, tuple(secondaries), formula, conditions, {}, computed=computed)
    _check_clocks(plan)
    return replace(plan, windows=_windows(plan))


def _match(name: str, choices: Sequence[str], refusal: str) -> str:
    matches = [name] if name in choices else [choice for choice in choices if fold(choice) == fold(name)]
    if len(matches) != 1:
        raise InputError(refusal + did_you_mean(name, choices))
    return matches[0]


def _check_role_tables(primary: Table, tables: Sequence[Table], options: FitOptions) -> None:
    for role in ("strata", "clusters"):
        for name in (name for name in getattr(options, role) or () if not primary.find(name)):
            if table := next((table for table in tables if table.find(name)), None):
                raise InputError(
                    f"{flag(role)} needs one value for each row of {primary.name}, and '{name}' is in {table.name}. "
                    "Add the column to the primary table, or give it in a table that has a key and no times."
                )


def _check_links(secondaries: Sequence[Secondary], options: FitOptions) -> None:
    """--key and --period must each suit some table."""
    for role in ("key", "period"):
        for name in filter(None, getattr(options, role)):
            if not secondaries:
                raise InputError(
                    f"{flag(role)} links a secondary table to the primary, and there is none. Give --secondary."
                )
            if not any(secondary.table.find(name) for secondary in secondaries):
                secondaries[0].table.require(name, flag(role))


def _tables_with(primary: Table, roles: Roles, secondaries: Sequence[Secondary]) -> dict[str, list[Table]]:
    """For each name that a model may use, the tables that have it. A key is the primary's; a period may be used."""
    tables_with: dict[str, list[Table]] = {name: [primary] for name in primary.schema}
    for secondary in secondaries:
        periods = set(secondary.roles.period) - {roles.start, roles.stop}
        for name in secondary.table.schema:
            if name in periods or name not in secondary.roles.columns:
                tables_with.setdefault(name, []).append(secondary.table)
    return tables_with


def _check_variables(used: Sequence[str], tables_with: dict[str, list[Table]], formula: Formula, roles: Roles) -> None:
    for name in used:
        alike = [other for other in tables_with if other == name or (fold(other) == fold(name) and other not in used)]
        holders = list({id(table): table for other in alike for table in tables_with[other]}.values())
        if len(holders) > 1:
            raise InputError(
                f"Both {holders[0].name} and {holders[1].name} have a column '{name}', which the model uses. "
                "Rename or remove one, so that it is plain which to fit."
            )
    for role, name in (("outcome", roles.event), ("exit time", roles.stop)):
        if name in formula.variables:
            raise InputError(
                f"The formula uses '{name}', which is the {role} and is not known while a person is at risk. "
                "Take it out; a covariate that changes with time belongs in a secondary table."
            )
    if reserved := [name for name in (*used, *roles.columns) if name.startswith("__")]:
        raise InputError(f"Column names that begin with two underscores are reserved. Rename '{reserved[0]}'.")


def _check_clocks(plan: Plan) -> None:
    """The times of all the tables must be dates, or all numbers."""
    times = [(plan.primary, name) for name in (plan.roles.stop, plan.roles.start, plan.roles.origin)]
    for secondary in plan.secondaries:
        roles = secondary.roles
        times += [(secondary.table, name) for name in (roles.start, roles.stop, roles.origin)]
    kinds = {
        table.schema[name].is_temporal(): f"'{name}' of {table.name}"
        for table, name in reversed(times)
        if name and table.schema[name] != pl.String and not table.is_blank(name)  # text is refused later, by its value
    }
    if len(kinds) > 1 or plan.roles.origin or plan.options.window or plan.options.lag:
        for table, name in times:
            refuse_digits_of_dates(table, name)
    if len(kinds) > 1:
        raise InputError(f"Column {kinds[True]} holds dates, but {kinds[False]} holds numbers. Put both on one clock.")


def _windows(plan: Plan) -> dict[str, Window]:
    def by_column(lengths: dict[str, str], option: str) -> dict[str, str]:
        refusal = option + " names '{}', which is not a secondary table's column that the model uses."
        return {_match(name, sorted(plan.time_varying), refusal.format(name)): text for name, text in lengths.items()}

    window, lag = by_column(plan.options.window, "--window"), by_column(plan.options.lag, "--lag")
    for secondary in (secondary for secondary in plan.secondaries if not secondary.roles.times):
        if fixed := [name for name in secondary.variables if name in window | lag]:
            raise InputError(
                f"--window and --lag need times, and {secondary.table.name} has none for '{fixed[0]}'. "
                "Name them with --period, or with --secondary-start and --secondary-stop."
            )
    return parse_windows(window, lag, plan.dates) if window or lag else {}


def _default_formula(primary: Table, roles: Roles, secondaries: Sequence[Secondary]) -> Formula:
    """Main effects of the columns that have no role and could be covariates."""
    keys = [key for secondary in secondaries for key in secondary.roles.primary_keys]
    tables = [
        *((secondary.table, secondary.roles.columns) for secondary in secondaries),
        (primary, roles.columns + keys),
    ]
    covariates, left_out = [], []
    for table, taken in tables:
        for name in (name for name in table.schema if name not in taken):
            if reason := _why_no_covariate(table, name):
                left_out.append(f"{name} ({reason})")
            else:
                covariates.append(name)
    note(f"With no --formula, the covariates are: {listing(covariates, 60) or 'none'}.")
    if left_out:
        note(f"Left out: {', '.join(left_out)}.")
    return main_effects(covariates)


def _why_no_covariate(table: Table, name: str) -> str | None:
    dtype = table.schema[name]
    if is_code(name):
        return "a place or identifier code"
    if table.is_partial(name):
        return "not in every file"
    if dtype.is_temporal():
        return "dates"
    if dtype.is_numeric() or dtype == pl.Boolean:
        return None
    levels: set[str] = set()
    for frame in table.batches([name]):
        levels.update(frame[name].unique().drop_nulls().head(MOST_DEFAULT_LEVELS + 1))
        if len(levels) > MOST_DEFAULT_LEVELS:
            return None if is_mistyped(table, name) else f"text of over {MOST_DEFAULT_LEVELS} levels"
    return None
