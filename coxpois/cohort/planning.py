"""From tables and a command's needs to a plan. What the columns' names and types already rule out is refused here."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import polars as pl

from coxpois.cohort.bands import BAND, band_table
from coxpois.cohort.cells import cell_roles, check_cell_links, check_cell_options
from coxpois.cohort.conditions import read_where
from coxpois.cohort.derived import Derivation
from coxpois.cohort.exposure.layout import without_false_keys
from coxpois.cohort.exposure.secondary import Secondary
from coxpois.cohort.exposure.windows import Window, parse_windows
from coxpois.cohort.plan import CohortPlan, FittedClock, Needs, Plan, distinct, match_name
from coxpois.cohort.roles import Roles, primary_roles, robust_columns
from coxpois.errors import InputError
from coxpois.formula import Formula, main_effects, parse
from coxpois.formula.scenario import named_columns
from coxpois.messages import listing, note
from coxpois.options.fields import flag
from coxpois.options.fit import FitOptions
from coxpois.tables.base import Table
from coxpois.tables.checks import is_mistyped, refuse_digits_of_dates
from coxpois.tables.names import Names, fold
from coxpois.tables.usual_names import MOST_DEFAULT_LEVELS, is_code

_FIXED_ROLES = ("start", "stop", "event", "origin", "id", "strata", "weight", "multiplier", "offset", "robust",
                "clusters", "count", "person_time")  # fmt: skip


@dataclass(frozen=True)
class Planner:
    """The tables, with their derived columns and their roles. A command asks it for the `plan` of what it needs."""

    options: FitOptions
    derivation: Derivation
    roles: Roles
    secondaries: tuple[Secondary, ...]  # all that were given, none of them linked yet
    robust_columns: tuple[str, ...] = ()  # those whose combinations are the robust groups, if there are several
    fitted_clock: FittedClock | None = None

    @classmethod
    def of(cls, derivation: Derivation, options: FitOptions) -> "Planner":
        """With the roles that the options give, or else the usual names."""
        primary, *tables = derivation.tables
        if cells := bool(options.count or options.person_time):
            check_cell_options(options)
        _check_fixed_roles(derivation, options)
        named = options
        if combined := robust_columns(primary, options):
            primary, named = derivation.primary_with([combined]), replace(options, robust="/".join(combined))
        roles = cell_roles(primary, named) if cells else primary_roles(primary, named)
        note(f"Roles in {primary.name}: {roles}.")
        secondaries = tuple(Secondary.of(table, primary, roles, options, len(tables) == 1) for table in tables)
        _check_links(tables, options)
        return cls(options, derivation, roles, secondaries, combined)

    @property
    def primary(self) -> Table:
        return self.derivation.primary_with([self.robust_columns])

    @cached_property
    def tables_with(self) -> dict[str, list[Table]]:
        """For each name that a command may use, the tables that have it. A key is the primary's; a period may be used.

        The primary stands in for the variables that are in no table.
        """
        tables_with: dict[str, list[Table]] = {name: [self.primary] for name in self.primary.schema}
        for secondary in self.secondaries:
            periods = set(secondary.roles.period) - {self.roles.start, self.roles.stop}
            for name in secondary.table.schema:
                if name in periods or name not in secondary.roles.columns:
                    tables_with.setdefault(name, []).append(secondary.table)
        made = distinct(
            (variable.name for variable in self.derivation.computed), [BAND] if self.options.split_at else []
        )
        return tables_with | {name: [self.primary] for name in made}

    def find(self, name: str, option: str) -> str:
        """The variable that an option names, as its table spells it."""
        return Names(list(self.tables_with), option).require(name)

    def formula(self, text: str | None) -> Formula:
        """With no text, the main effects of the columns that have no role and could be covariates."""
        return parse(text, list(self.tables_with)) if text else self._default_formula()

    def model(self, by: str | None = None) -> Plan:
        """The plan of the options' model. Its rows also carry the variable `by`, and those that scenarios read."""
        formula = self.formula(self.options.formula)
        needs = replace(Needs.of(formula), carried=tuple(distinct([by])))
        plan = self.plan(needs, by_default=not self.options.formula)
        read = named_columns(self.options.scenario, plan.primary.schema.keys() - plan.time_varying)
        plan = replace(plan, needs=plan.needs + Needs(carried=tuple(sorted(read))))
        model = Plan(**plan_fields(plan), formula=formula)
        _check_curves(model, self.derivation)
        return model

    def plan(self, needs: Needs, by_default: bool = False) -> CohortPlan:
        """`by_default` says that the user named no variables, and so means every numeric column that has no role."""
        options, derivation, names = self.options, self.derivation, list(self.tables_with)
        conditions = tuple(read_where(options.where, names, derivation.tables, options.text) if options.where else ())
        used = distinct(needs.variables, *(condition.variables for condition in conditions))
        computed = tuple(variable for variable in derivation.computed if variable.name in used)
        used = distinct(used, (name for variable in computed for name in variable.sources if name in names))
        self._check_unambiguous(used)
        self._check_known_while_at_risk(needs)
        linked = self._linked(used, by_default)
        plan = CohortPlan(options, self.primary, self.roles, linked, needs, conditions, computed, {}, self.fitted_clock)
        _check_clocks(plan)
        if options.count:
            check_cell_links(plan)
        primary = derivation.primary_with([self.robust_columns, *(key.columns for key in plan.possible_groups)])
        plan = replace(plan, primary=primary, windows=_windows(plan))
        _check_derived_sources(plan, derivation)
        if not options.split_at:
            return plan
        if BAND not in used:
            raise InputError(f"--split-at makes a factor '{BAND}', which the formula does not use. Add pm25:{BAND}.")
        bands = band_table(options.split_at, plan.dates, bool(self.roles.origin))
        return replace(plan, secondaries=(*plan.secondaries, bands))

    def _linked(self, used: Sequence[str], by_default: bool) -> tuple[Secondary, ...]:
        """The secondary tables that have any of these variables."""
        primary, meant, linked = self.primary, list(used), []
        if by_default:
            meant += [n for n, dtype in primary.schema.items() if dtype.is_numeric() and n not in self.roles.columns]
        sources = primary.sources([name for name in meant if name in primary.schema])
        for secondary in self.secondaries:
            table, roles = secondary.table, secondary.roles
            variables = [name for name in used if self.tables_with[name][0] is table]
            if variables or not set(sources).isdisjoint(roles.primary_keys):
                roles = without_false_keys(table, primary, roles, sources, secondary.keys_named, bool(variables))
            if variables:
                linked.append(replace(secondary, roles=roles).linked(variables, primary, self.roles))
            else:
                note(f"{table.name} is not linked, as the model uses none of its columns.")
        return tuple(linked)

    def _check_unambiguous(self, used: Sequence[str]) -> None:
        for name in used:
            alike = [n for n in self.tables_with if n == name or (fold(n) == fold(name) and n not in used)]
            holders = list({id(table): table for other in alike for table in self.tables_with[other]}.values())
            if len(holders) > 1:
                raise InputError(
                    f"Both {holders[0].name} and {holders[1].name} have a column '{name}', which the model uses. "
                    "Rename or remove one, so that it is plain which to fit."
                )
        if reserved := [name for name in (*used, *self.roles.columns) if name.startswith("__")]:
            raise InputError(f"Column names that begin with two underscores are reserved. Rename '{reserved[0]}'.")

    def _check_known_while_at_risk(self, needs: Needs) -> None:
        """To adjust for the outcome or the exit time, or to divide people by it, is to look into their future."""
        if not self.roles.event:
            return
        future = {self.roles.event: "outcome", self.roles.stop: "exit time"}
        for name in needs.variables:
            subject = f"The formula uses '{name}', which" if name in needs.required else f"'{name}'"
            if name in future:
                raise InputError(
                    f"{subject} is the {future[name]} and is not known while a person is at risk. "
                    "Take it out; a covariate that changes with time belongs in a secondary table."
                )
            for source in self.derivation.behind([name]) & set(future):
                if source == self.roles.event or not self.options.count:  # a cell's person-time is no exit
                    raise InputError(
                        f"{subject} is derived from '{source}'. That is the {future[source]}, and is not known "
                        "while a person is at risk. Take it out."
                    )

    def _default_formula(self) -> Formula:
        if self.robust_columns:
            raise InputError(
                f"Give --formula, or {' and '.join(self.robust_columns)} would be taken for covariates too."
            )
        keys = [key for secondary in self.secondaries for key in secondary.roles.primary_keys]
        tables = [(secondary.table, secondary.roles.columns) for secondary in self.secondaries]
        covariates, left_out = [], []
        for table, taken in [*tables, (self.primary, self.roles.columns + keys)]:
            for name in (name for name in table.schema if name not in taken):
                if reason := _why_no_covariate(table, name):
                    left_out.append(f"{name} ({reason})")
                else:
                    covariates.append(name)
        note(f"With no --formula, the covariates are: {listing(covariates, 60) or 'none'}.")
        if left_out:
            note(f"Left out: {', '.join(left_out)}.")
        return main_effects(covariates)


def plan_fields(plan: CohortPlan) -> dict[str, Any]:
    """The keywords from which a subclass is made."""
    return {field.name: getattr(plan, field.name) for field in fields(CohortPlan)}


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


def _check_fixed_roles(derivation: Derivation, options: FitOptions) -> None:
    """Refuse a second `band`, and a role for a variable that is not the primary table's."""
    primary, *tables = derivation.tables
    varying = [name for name in derivation.columns if name not in primary.schema]
    if options.split_at:
        if BAND in map(fold, derivation.schema):
            raise InputError(f"--split-at makes a factor '{BAND}', and there is such a column already. Rename it.")
        varying.append(BAND)
    for role in _FIXED_ROLES:
        given = getattr(options, role) or ()
        for name in [given] if isinstance(given, str) else given:
            if fold(name) in map(fold, varying):
                raise InputError(
                    f"{flag(role)} needs one value for each primary row, but '{name}' "
                    f"{'changes with time' if fold(name) == BAND else 'is derived from a secondary table'}. "
                    "It can go in the formula or in --where."
                )
            elsewhere = role in ("strata", "clusters") and not primary.find(name)
            if elsewhere and (holders := [table for table in tables if table.find(name)]):
                raise InputError(
                    f"{flag(role)} needs one value for each row of {primary.name}, and '{name}' is in "
                    f"{holders[0].name}. Add the column to the primary table, or give it in a table that has a key "
                    "and no times."
                )


def _check_links(tables: Sequence[Table], options: FitOptions) -> None:
    """--key and --period must each suit some secondary table."""
    for role in ("key", "period"):
        for name in filter(None, getattr(options, role)):
            if not tables:
                raise InputError(
                    f"{flag(role)} links a secondary table to the primary, and there is none. Give --secondary."
                )
            if not any(table.find(name) for table in tables):
                tables[0].require(name, flag(role))


def _check_clocks(plan: CohortPlan) -> None:
    """The times of all the tables must be dates, or all numbers; and in a prediction, as the fit's were."""
    times = [(plan.primary, name) for name in (plan.roles.stop, plan.roles.start, plan.roles.origin)]
    for secondary in plan.secondaries:
        roles = secondary.roles
        times += [(secondary.table, name) for name in (roles.start, roles.stop, roles.origin)]
    named = [(table, name) for table, name in times if name and name in table.schema]
    kinds = {
        table.schema[name].is_temporal(): f"'{name}' of {table.name}"
        for table, name in reversed(named)
        if table.schema[name] != pl.String and not table.is_blank(name)  # text is refused later, by its value
    }
    if plan.fitted_clock and (column := kinds.get(not plan.dates)):
        fitted, given = ("dates", "number") if plan.dates else ("numbers", "date")
        raise InputError(f"The fit's times were {fitted}, but {column} holds a {given}. Use its clock.")
    if len(kinds) > 1 or plan.roles.origin or plan.options.window or plan.options.lag:
        for table, name in named:
            refuse_digits_of_dates(table, name)
    if len(kinds) > 1:
        raise InputError(f"Column {kinds[True]} holds dates, but {kinds[False]} holds numbers. Put both on one clock.")


def _windows(plan: CohortPlan) -> dict[str, Window]:
    if plan.fitted_clock:  # an exposure that new people have in their primary table is taken as it stands
        return {name: window for name, window in plan.fitted_clock.windows.items() if name in plan.time_varying}

    def by_column(lengths: dict[str, str], option: str) -> dict[str, str]:
        refusal = option + " names '{}', which is not a secondary table's column that the model uses."
        varying = sorted(plan.time_varying)
        return {match_name(name, varying, refusal.format(name)): text for name, text in lengths.items()}

    window, lag = by_column(plan.options.window, "--window"), by_column(plan.options.lag, "--lag")
    for secondary in (secondary for secondary in plan.secondaries if not secondary.roles.times):
        if fixed := [name for name in secondary.variables if name in window | lag]:
            raise InputError(
                f"--window and --lag need times, and {secondary.table.name} has none for '{fixed[0]}'. "
                "Name them with --period, or with --secondary-start and --secondary-stop."
            )
    return parse_windows(window, lag, plan.dates) if window or lag else {}


def _check_derived_sources(plan: CohortPlan, derivation: Derivation) -> None:
    """Refuse a derived column whose sources cannot be read together, or could be either table's."""
    for variable in plan.computed:
        for source in set(variable.sources) - plan.time_varying - set(plan.primary.schema):
            raise InputError(
                f"--derive {variable.name} uses '{source}', which links a secondary table, with columns of another "
                f"table. Copy it first, as in --derive '{source}_copy={source}', and use the copy."
            )
    sources = derivation.behind([name for name in plan.columns if name in derivation.columns])
    for secondary in plan.secondaries:
        for source in sources & set(secondary.table.schema) - set(secondary.roles.columns):
            raise InputError(
                f"--derive uses '{source}', which both {plan.primary.name} and {secondary.table.name} have. "
                "Rename one, or list it in --key."
            )


def _check_curves(plan: Plan, derivation: Derivation) -> None:
    for name in (plan.variable(name, "--curve") for name in plan.options.curve):
        for other in (other for other in plan.formula.variables if other != name):
            if name in derivation.behind([other]) or other in derivation.behind([name]):
                raise InputError(
                    f"--curve {name} would hold '{other}' still, though one is derived from the other. "
                    f"Write the calculation in the formula, as in I({name}**2)."
                )
