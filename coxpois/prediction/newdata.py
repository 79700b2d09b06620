"""The plan for new people: their tables are read as the fit's were, so far as they have the same columns.

From the fit come the roles, lookups, derived columns with their cuts, windows, bands and the way that each exposure
table is linked. Its --where, --missing and --gaps chose the cohort, and do not choose the new people.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from coxpois.cohort.bands import BAND
from coxpois.cohort.derived import Derivation, planned_scenario, underlying, warn_of_hidden_missing
from coxpois.cohort.exposure.secondary import Secondary
from coxpois.cohort.exposure.windows import Window
from coxpois.cohort.lookups import with_lookups
from coxpois.cohort.plan import CohortPlan, FittedClock, Needs, distinct
from coxpois.cohort.planning import Planner
from coxpois.cohort.roles import Roles
from coxpois.cohort.source import open_tables
from coxpois.errors import InputError, did_you_mean
from coxpois.formula import Encoding
from coxpois.formula.categorical import Categorical
from coxpois.formula.scenario import Scenario, changed_columns, named_columns
from coxpois.inference.record import Record, SecondaryRecord, kind_of, time_varying
from coxpois.messages import Warnings, count, listing, note
from coxpois.options.fields import declared_with
from coxpois.options.fit import FitOptions
from coxpois.options.groups.tables import OFF
from coxpois.options.postfit import PredictOptions
from coxpois.tables.base import Table
from coxpois.tables.checks import check_reading
from coxpois.tables.names import fold
from coxpois.tables.usual_names import find_role
from coxpois.tables.values import numbers
from coxpois.tables.views import Respelt

# A fit to counts has one jump in its baseline hazard, at time 0. So a new cell is followed across that time.
_CELL_TIMES = {"cell start": "-1", "cell stop": "0"}
_OWN_OPTIONS = ("primary", "secondary", "key", "period", "missing", "gaps", "memory", "scratch")


class NewPlan(NamedTuple):
    plan: CohortPlan
    scenarios: list[Scenario | None]  # --versus, and then each --scenario. None is the exposure as it is given


def plan_prediction(record: Record, encoding: Encoding, asked: PredictOptions) -> NewPlan:
    options, warnings = _table_options(record, encoding, asked), Warnings()
    with warnings.collecting():
        opened = open_tables(options)
        check_reading(opened, asked)
    spellings = [*record["windows"], *record["kinds"], *(n for n in record["roles"].values() if isinstance(n, str))]
    given = [Respelt(table, spellings) for table in opened]
    derivation = _derive_again(record, encoding, with_lookups(given, [_lookup_options(record, options)]), options)
    primary, *tables = derivation.tables
    roles = _roles(record, primary, asked)
    secondaries = tuple(_as_in_fit(record, table, primary, roles, options) for table in tables)
    windows = {name: Window(**window) for name, window in record["windows"].items()}
    clock = FittedClock(record["dates"], record["tolerance"], windows)
    planner = Planner(options, derivation, roles, secondaries, fitted_clock=clock)
    _check_variables(record, encoding, planner)
    plan = planner.plan(_needs(encoding))
    linked = [underlying(secondary.table) for secondary in plan.secondaries]
    for table in map(underlying, tables):
        if table in given and table not in linked:  # a lookup is no longer the table that was given
            raise InputError(f"{table.name} has none of the model's variables. Leave it out, or check its columns.")
    versus = _scenario(record, plan, asked.versus[0]) if asked.versus else None
    scenarios = [versus, *(_scenario(record, plan, text) for text in asked.scenario)]
    plan = replace(plan, needs=plan.needs + _scenario_needs(plan, list(filter(None, scenarios))))
    warn_of_hidden_missing(plan, warnings)
    return NewPlan(replace(plan, warnings=tuple(warnings)), scenarios)


def _table_options(record: Record, encoding: Encoding, asked: PredictOptions) -> FitOptions:
    """What `asked` says of the tables, and from the fit what a column's name or a date's spelling means."""
    fitted, own = record["options"], (*_OWN_OPTIONS, *declared_with(FitOptions, group="Reading files"))
    return replace(
        FitOptions(**{name: getattr(asked, name) for name in own}),
        text=(*fitted["text"], *asked.text),
        date_format=asked.date_format or fitted["date_format"],
        derive=fitted["derive"] | (_CELL_TIMES if fitted["count"] else {}),
        split_at=tuple(fitted["split_at"]) if BAND in encoding.variables else (),  # it may have served only --where
        scenario=(*asked.scenario, *asked.versus),
        robust="",
        threads=1,
    )


def _lookup_options(record: Record, options: FitOptions) -> FitOptions:
    """Under these, `with_lookups` finds the roles that a prediction uses in the tables where the fit found them."""
    fitted: Any = record["options"]
    roles: Any = record["roles"]
    taken = {role: roles[role] for role in ("strata", "clusters", "weight", "multiplier", "offset")}
    taken |= {name: fitted[name] for name in ("start", "stop", "secondary_start", "secondary_stop", "count")}
    return replace(
        options, key=options.key or tuple(fitted["key"]), period=options.period or tuple(fitted["period"]), **taken
    )


def _derive_again(record: Record, encoding: Encoding, tables: Sequence[Table], options: FitOptions) -> Derivation:
    """Each derived column whose sources the new tables have. A table may hold the column itself instead."""
    averaged = [name for name in record["windows"] if name not in tables[0].schema]
    derivation, lacking = Derivation(tables, averaged, changed_columns(options.scenario), options.text), {}
    for name, text in options.derive.items():
        if fold(name) in map(fold, derivation.schema):
            note(f"'{name}' is taken as it is given. In the fit it was {text}.")
            continue
        try:
            derivation.add(name, text)
        except InputError as error:
            lacking[name] = str(error)
    needed = {*encoding.variables, *record["roles"]["strata"]}
    if absent := [name for name in lacking if name in needed]:
        raise InputError(
            f"The new tables must have {listing(absent)}, or what the fit derived that from. "
            + " ".join(error for name, error in lacking.items() if name == absent[0] or name not in needed)
        )
    return derivation


def _roles(record: Record, table: Table, options: PredictOptions) -> Roles:
    """The new primary table's roles. With --times it may lack the stop, which `read_spells` then supplies."""
    fitted: Any = record["roles"]  # looked up by a role's name

    def optional(role: str, given: str | None) -> str | None:
        if given == "" or (given is None and record["options"][role] == ""):
            return None
        if named := given or (fitted[role] and table.find(fitted[role])):
            return find_role(table, role, named)
        if (guess := find_role(table, role, None)) is None or guess in record["kinds"]:  # a covariate is not a role
            return None
        note(f"Roles in {table.name}: {role} = {guess}.")
        return guess

    def needed(role: str) -> Any:
        return fitted[role] and table.require(fitted[role], f"the fit's --{role}")

    asked_start, asked_stop = _CELL_TIMES if record["options"]["count"] else (options.start, options.stop)
    start, stop = optional("start", asked_start), optional("stop", asked_stop)
    if stop is None and not (options.times or options.average):
        raise InputError(f"{table.name} has no column '{fitted['stop']}'. Give --times, or name the ends with --stop.")
    if start is None and (fitted["origin"] or record["dates"]):
        raise InputError(f"{table.name} has no column '{fitted['start']}' to say when follow-up begins. Give --start.")
    if start is None and fitted["start"]:
        note(f"{table.name} has no '{fitted['start']}', so follow-up begins at time 0.")
    return Roles(
        start=start, stop=stop or fitted["stop"], event="", origin=needed("origin"), id=optional("id", None),
        multiplier=needed("multiplier"), offset=needed("offset"),
        strata=tuple(table.require(name, "the fit's --strata") for name in fitted["strata"]),
    )  # fmt: skip


def _sources(record: Record, columns: Sequence[str]) -> dict[str, set[str]]:
    """For each column that the fit derived, all among those and these `columns` that it is made from."""
    derived, sources = record["options"]["derive"], dict[str, set[str]]()
    for name, text in derived.items():
        direct = named_columns([text], [*derived, *columns])
        sources[name] = set(direct).union(*(sources.get(source, ()) for source in direct))
    return sources


def _fitted_table(record: Record, table: Table) -> SecondaryRecord | None:
    """The fit's table that had most of this one's variables, whether as they are or as the sources of derived ones."""
    read = time_varying(record)
    sources = _sources(record, [*table.schema, *read])

    def in_common(fitted: SecondaryRecord) -> int:
        names = set(fitted["variables"]).union(*(sources.get(name, ()) for name in fitted["variables"]))
        names |= {name for name, made_from in sources.items() if made_from & names}
        return len(names.difference(fitted["keys"]).intersection(table.schema))

    return max(filter(in_common, record["secondary"]), key=in_common, default=None)


def _as_in_fit(record: Record, table: Table, primary: Table, roles: Roles, options: FitOptions) -> Secondary:
    """The fit's keys and time columns apply where the new tables have them, unless --key or --period is given."""
    alone = len(options.secondary) == 1
    if (fitted := _fitted_table(record, table)) is None:
        return Secondary.of(table, primary, roles, options, alone)
    keys, period = tuple(fitted["keys"]), tuple(fitted["period"])
    start, stop = (table.find(name) if name else None for name in (fitted["start"], fitted["stop"]))
    if not all(table.find(key) and primary.find(key) for key in keys):
        keys = ()
    if not (fitted["start"] or period) and not _repeats(table, keys):
        period = OFF  # a lookup's date, such as that of a blood test, is still no period
    elif not all(map(table.find, period)):
        period = ()
    if options.period:
        start, stop, period = None, None, options.period
    linking = replace(options, key=options.key or keys, period=period, secondary_start=start, secondary_stop=stop)
    secondary = Secondary.of(table, primary, roles, linking, alone)
    return replace(secondary, roles=replace(secondary.roles, inclusive=bool(start and stop and fitted["inclusive"])))


def _repeats(table: Table, keys: Sequence[str]) -> bool:
    return bool(table.read(keys).is_duplicated().any()) if keys else table.height > 1


def _check_variables(record: Record, encoding: Encoding, planner: Planner) -> None:
    """Each of the model's variables must be there, and hold dates only if it did."""
    for name in encoding.variables:
        if name not in planner.tables_with:
            hint = did_you_mean(name, planner.tables_with)
            if name in time_varying(record):
                hint = " Give its series with --secondary, or one value for each row in the primary table."
            raise InputError(f"The model needs '{name}', which {planner.primary.name} does not have.{hint}")
        if name in (table := planner.tables_with[name][0]).schema:
            kinds = record["kinds"][name], kind_of(table.schema[name])
            if kinds.count("date") == 1:
                raise InputError(f"'{name}' held a {kinds[0]} in the fit, but holds a {kinds[1]} in {table.name}.")


def _needs(encoding: Encoding) -> Needs:
    amounts = (factor for term in encoding.terms for factor in term.factors if not isinstance(factor, Categorical))
    quantities = frozenset(name for factor in amounts for name in factor.expression.variables)
    return Needs(terms=tuple(term.variables for term in encoding.terms), quantities=quantities)


def _scenario(record: Record, plan: CohortPlan, text: str) -> Scenario:
    sources = _sources(record, [name for table, _ in plan.tables for name in table.schema])
    sources = {name: made_from for name, made_from in sources.items() if name in plan.needs.required}
    scenario = planned_scenario(text, plan, sorted(set().union(*sources.values())))
    for name, made_from in sources.items():
        if name not in scenario.moved and (changed := made_from & set(scenario.changes)):
            raise InputError(
                f"--scenario changes '{min(changed)}', from which the fit derived '{name}', but that is taken as "
                f"the new tables give it. Set '{name}' too, or leave it out of the tables."
            )
    return scenario


def _scenario_needs(plan: CohortPlan, scenarios: Sequence[Scenario]) -> Needs:
    """Rows must have what the scenarios read. What one reads to change a time-varying term interacts with exposure."""
    varying = sorted(plan.time_varying)
    read = distinct(*(scenario.sources(plan.needs.required) for scenario in scenarios))
    interacting = distinct(*(scenario.sources([*varying, *plan.interacts_with_exposure]) for scenario in scenarios))
    return Needs(terms=(*((name,) for name in read), *((name, *varying) for name in interacting)))


def amounts(table: Table, name: str, what: str) -> np.ndarray:
    """A column that only weighs or scales the predictions, so that a blank in it, NaN here, drops no row."""
    values = numbers(table, table.read([name]), name)
    if (negative := values < 0).any():
        raise InputError(
            f"The {what} '{name}' is negative, {values[negative][0]:g}, at {table.place(int(negative.argmax()))} "
            f"({count(negative.sum(), 'row')} in all). A {what} must be 0 or more."
        )
    return values
