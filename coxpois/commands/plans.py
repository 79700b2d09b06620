"""A model's plan, over tables that have its derived columns, its bands of time, or cells for rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from coxpois.cohort.bands import BAND, BandName, band_table, with_bands
from coxpois.cohort.cells import cell_roles, check_cell_links, check_cell_options
from coxpois.cohort.computed import Computed
from coxpois.cohort.derived import Derivation, DerivedTable, derive, underlying
from coxpois.cohort.groups import group_columns, with_groups
from coxpois.cohort.plan import Plan, Secondary, make_plan
from coxpois.errors import InputError
from coxpois.formula.scenario import named_columns
from coxpois.options.fields import declared_with, flag
from coxpois.options.fit import FitOptions
from coxpois.tables.base import Table
from coxpois.tables.names import fold

_FIXED_ROLES = ("start", "stop", "event", "origin", "id", "strata", "weight", "multiplier", "offset", "robust",
                "clusters", "count", "person_time")  # fmt: skip
_NO_BEARING_ON_CUTS = ("primary", "secondary", "store", "strata", "clusters", "robust", "split_at")


class Planner:
    """Plans models over the same tables. Those that derive the same columns get the same table objects."""

    def __init__(self, tables: Sequence[Table]) -> None:
        self.tables = tables
        self._derivations: dict[str, Derivation] = {}
        self._bands: dict[tuple[object, ...], Secondary] = {}
        self._grouped: dict[tuple[int, tuple[str, ...]], Table] = {}
        self._moved: dict[int, Table] = {}

    def derivation(self, options: FitOptions) -> Derivation:
        names = [*(name for table in self.tables for name in table.schema), *options.derive]
        averaged = [*options.window, *options.lag]
        altered = named_columns(options.scenario, names) if options.derive else []
        key = repr((options.derive, averaged, altered))
        if any("ntile" in text.lower() for text in options.derive.values()):  # its cuts depend on the follow-up
            bearing = (name for name in declared_with(FitOptions, affects="data") if name not in _NO_BEARING_ON_CUTS)
            key += repr([getattr(options, name) for name in bearing])
        if key not in self._derivations:
            self._derivations[key] = derive(self.tables, options.derive, averaged, altered)
        return self._derivations[key]

    def plan(self, options: FitOptions, derivation: Derivation | None = None) -> Plan:
        derivation = derivation or self.derivation(options)
        primary, *secondaries = derivation.tables
        computed: list[Computed] = [*derivation.computed, *[BandName()] * bool(options.split_at)]
        if cells := bool(options.count or options.person_time):
            check_cell_options(options)
        _check_names(derivation, options)
        named = options
        if columns := group_columns(primary, options):
            primary = self._with_groups(primary, columns)
            named = replace(options, robust="/".join(columns))
        plan = make_plan(primary, secondaries, named, cell_roles(primary, named) if cells else None, computed)
        for columns in dict.fromkeys(key.columns for key in plan.possible_groups):
            primary = self._with_groups(primary, columns)
        plan = replace(plan, options=options, primary=primary)
        if cells:
            check_cell_links(plan)
        if derivation.columns:
            _check_sources(plan, derivation)
            _check_curves(plan, derivation)
        if not options.split_at:
            return plan
        if not any(isinstance(variable, BandName) for variable in plan.computed):
            raise InputError(f"--split-at makes a factor '{BAND}', which the formula does not use. Add pm25:{BAND}.")
        key = (options.split_at, plan.dates, bool(plan.roles.origin))
        return with_bands(plan, self._bands.setdefault(key, band_table(*key)))

    def _with_groups(self, primary: Table, columns: tuple[str, ...]) -> Table:
        return self._grouped.setdefault((id(primary), columns), with_groups(primary, columns))

    def needed(self, plans: Sequence[Plan]) -> list[list[str]]:
        """For each table, the columns that any of the plans reads, or derives its own from."""
        needed: dict[int, list[str]] = {id(table): [] for table in self.tables}
        for plan in plans:
            for table, columns in [(plan.primary, plan.columns), *((s.table, s.columns) for s in plan.secondaries)]:
                if id(underlying(table)) in needed:
                    sources = table.sources(columns) if isinstance(table, DerivedTable) else columns
                    needed[id(underlying(table))] += sources
        return [list(dict.fromkeys(needed[id(table)])) for table in self.tables]

    def reading_from(self, plan: Plan, copies: Mapping[int, Table]) -> Plan:
        """The plan over copies of the tables, which are given by the `id` of their originals."""

        def moved(table: Table) -> Table:
            if not isinstance(table, DerivedTable):
                return copies.get(id(table), table)
            copy = DerivedTable(copies[id(table.table)], list(table.derived.values()))
            return self._moved.setdefault(id(table), copy)

        return plan.reading_from(moved(plan.primary), [moved(secondary.table) for secondary in plan.secondaries])


def _check_names(derivation: Derivation, options: FitOptions) -> None:
    """Refuse a second `band`, and a role for a variable that changes with time."""
    varying = [name for name in derivation.columns if name not in derivation.tables[0].schema]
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


def _check_sources(plan: Plan, derivation: Derivation) -> None:
    """Refuse through a derived column what would be refused of the columns that it is made from."""
    roles = plan.roles
    unknown = {roles.event: "outcome"} | ({} if plan.options.count else {roles.stop: "exit time"})
    for name in (name for name in plan.formula.variables if name in derivation.columns):
        for source in derivation.behind([name]) & set(unknown):
            raise InputError(
                f"The formula uses '{name}', which is derived from '{source}'. That is the {unknown[source]}, and is "
                "not known while a person is at risk. Take it out."
            )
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
