"""Gives new tables the roles and names of the fit's, so that the code which checks and links a cohort can read them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import polars as pl

from coxpois.cohort.derived import planned_scenario
from coxpois.cohort.exposure.secondary import as_in_fit
from coxpois.cohort.exposure.windows import Window
from coxpois.cohort.plan import Plan, Secondary
from coxpois.cohort.roles import Roles
from coxpois.errors import InputError, did_you_mean
from coxpois.formula import Encoding, Formula
from coxpois.formula.scenario import Scenario, named_columns
from coxpois.inference.record import Record, kind_of, time_varying
from coxpois.messages import note
from coxpois.options.fit import FitOptions
from coxpois.options.postfit import PredictOptions
from coxpois.tables.base import Provenance, Table
from coxpois.tables.open import open_table
from coxpois.tables.usual_names import find_role


class RenamedTable(Table):
    """A table whose columns are spelt as the fit spelt them, and in which one column can be added or replaced."""

    def __init__(self, table: Table, spellings: Sequence[str]) -> None:
        self.table, self.name, self.height, self.in_memory = table, table.name, table.height, table.in_memory
        renamed = {source: name for name in spellings if (source := table.find(name))}
        self._source_names = {name if name in spellings else renamed.get(name, name): name for name in table.schema}
        self.schema = {name: table.schema[source] for name, source in self._source_names.items()}
        self.problems = {
            name: table.problems[source] for name, source in self._source_names.items() if source in table.problems
        }
        self._extra: pl.Series | None = None

    def set_column(self, series: pl.Series) -> None:
        self._extra, self.schema[series.name] = series, series.dtype

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        extra = [] if self._extra is None or self._extra.name not in columns else [self._extra]
        read, first = [name for name in columns if not extra or name != extra[0].name], 0
        for frame in self.table.batches([self._source_names[name] for name in read], rows):
            parts = [series.rename(name) for name, series in zip(read, frame, strict=True)]
            yield pl.DataFrame(parts + [series.slice(first, frame.height) for series in extra])[list(columns)]
            first += frame.height

    def is_blank(self, name: str) -> bool:
        return name in self._source_names and self.table.is_blank(self._source_names[name])

    def fingerprint(self) -> dict[str, Any]:
        return self.table.fingerprint()

    def provenance(self) -> Provenance:
        return self.table.provenance()


@dataclass(frozen=True, kw_only=True)
class PredictionPlan(Plan):
    on_dates: bool
    scenarios: tuple[Scenario, ...] = ()
    versus: Scenario | None = None

    @cached_property
    def _all_scenarios(self) -> list[Scenario]:
        return [*self.scenarios, *filter(None, [self.versus])]

    @cached_property
    def interacts_with_exposure(self) -> list[str]:
        """With the primary's columns that a scenario reads to change a time-varying term."""
        names = super().interacts_with_exposure
        varying = [*self.time_varying, *names]
        read = [name for scenario in self._all_scenarios for name in scenario.sources(varying)]
        return list(dict.fromkeys([*names, *(name for name in read if name not in self.time_varying)]))

    @cached_property
    def covariates(self) -> list[str]:
        read = [name for scenario in self._all_scenarios for name in scenario.sources(self.formula.variables)]
        return list(dict.fromkeys([*super().covariates, *(name for name in read if name not in self.time_varying)]))

    @property
    def dates(self) -> bool:
        return self.on_dates  # not read off the stop column, which `read_spells` may replace with numbers


def fitted_spellings(record: Record) -> list[str]:
    return [*record["kinds"], *(name for name in record["roles"].values() if isinstance(name, str))]


def plan_prediction(record: Record, encoding: Encoding, options: PredictOptions) -> PredictionPlan:
    spellings = fitted_spellings(record)
    primary = RenamedTable(open_table(options.primary, options, "the primary table"), spellings)
    if not primary.height:
        raise InputError(f"{primary.name} has no rows.")
    tables = [
        RenamedTable(open_table(source, options, "the secondary table"), spellings) for source in options.secondary
    ]
    roles = _roles(record, primary, options)
    holders = {name: _table_with(name, record, [primary, *tables]) for name in encoding.variables}
    secondaries = []
    for table in tables:
        if variables := tuple(name for name, holder in holders.items() if holder is table):
            secondaries.append(_secondary(record, table, variables, primary, roles, options))
        else:
            raise InputError(f"{table.name} has none of the model's variables. Leave it out, or check its columns.")
    _check_clock(record, primary, (roles.start, roles.stop, roles.origin))
    windows = {
        name: Window(**window)
        for name, window in record["windows"].items()
        if holders.get(name, primary) is not primary
    }
    settings = FitOptions(missing=options.missing, gaps=options.gaps)
    # A plan asks of its formula only the terms and their variables, which an encoding has too.
    return PredictionPlan(
        settings, primary, roles, tuple(secondaries), cast(Formula, encoding), (), windows, on_dates=record["dates"]
    )


def with_scenarios(plan: PredictionPlan, record: Record, options: PredictOptions) -> PredictionPlan:
    derived = record["options"].get("derive", {})
    known = [*derived, *plan.primary.schema, *(name for each in plan.secondaries for name in each.table.schema)]
    behind: dict[str, set[str]] = {}  # for each derived column, all that it is made from
    for name, text in derived.items():
        behind[name] = {each for source in named_columns([text], known) for each in (source, *behind.get(source, ()))}
    behind = {name: sources for name, sources in behind.items() if name in plan.formula.variables}

    def parse(text: str) -> Scenario:
        primary = cast(RenamedTable, plan.primary).table
        scenario = planned_scenario(text, plan, primary, sorted(set().union(*behind.values())))
        for name, sources in behind.items():
            if name not in scenario.moved and (changed := sources & set(scenario.changes)):
                raise InputError(
                    f"--scenario changes '{min(changed)}', from which the fit derived '{name}', but that is taken as "
                    f"the new tables give it. Set '{name}' too, or leave it out of the tables."
                )
        return scenario

    return replace(plan, scenarios=tuple(map(parse, options.scenario)), versus=next(map(parse, options.versus), None))


def _roles(record: Record, table: Table, options: PredictOptions) -> Roles:
    """The new primary table's roles. It has no outcome, so `event` merely repeats `stop`."""
    fitted: Any = record["roles"]  # looked up by a role's name

    def optional(role: str, given: str | None) -> str | None:
        if given == "" or (given is None and record["options"].get(role) == ""):
            return None
        if named := given or (fitted[role] and table.find(fitted[role])):
            return find_role(table, role, named)
        if (guess := find_role(table, role, None)) is None or guess in record["kinds"]:  # a covariate is not a role
            return None
        note(f"Roles in {table.name}: {role} = {guess}.")
        return guess

    def needed(role: str) -> Any:
        return fitted[role] and table.require(fitted[role], f"the fit's --{role}")

    start, stop = optional("start", options.start), optional("stop", options.stop)
    if stop is None and not (options.times or options.average):
        raise InputError(f"{table.name} has no column '{fitted['stop']}'. Give --times, or name the ends with --stop.")
    if start is None and (fitted["origin"] or record["dates"]):
        raise InputError(f"{table.name} has no column '{fitted['start']}' to say when follow-up begins. Give --start.")
    if start is None and fitted["start"]:
        note(f"{table.name} has no '{fitted['start']}', so follow-up begins at time 0.")
    stop = stop or fitted["stop"]
    return Roles(
        start=start, stop=stop, event=stop, origin=needed("origin"), id=optional("id", None), weight=None,
        multiplier=needed("multiplier"), offset=needed("offset"), robust=None, clusters=(),
        strata=tuple(table.require(name, "the fit's --strata") for name in fitted["strata"]),
    )  # fmt: skip


def _table_with(name: str, record: Record, tables: Sequence[Table]) -> Table:
    """The one table that holds a variable. A key may be in several, and then belongs to the primary."""
    holders = [table for table in tables if name in table.schema]
    if not holders:
        varying = name in time_varying(record)
        cure = " Give its series with --secondary, or one value for each row in the primary table." if varying else ""
        hint = did_you_mean(name, [column for table in tables for column in table.schema])
        raise InputError(f"The model needs '{name}', which {tables[0].name} does not have.{cure or hint}")
    if len(holders) > 1 and not any(name in secondary["primary_keys"] for secondary in record["secondary"]):
        raise InputError(f"Both {holders[0].name} and {holders[1].name} have a column '{name}'. Remove one.")
    kinds = record["kinds"][name], kind_of(holders[0].schema[name])
    if kinds.count("date") == 1:
        raise InputError(f"'{name}' held a {kinds[0]} in the fit, but holds a {kinds[1]} in {holders[0].name}.")
    return holders[0]


def _secondary(
    record: Record, table: Table, variables: tuple[str, ...], primary: Table, roles: Roles, options: PredictOptions
) -> Secondary:
    """A new exposure table, linked by the fit's keys if both new tables have them."""
    fitted = next((known for known in record["secondary"] if set(known["variables"]) & set(variables)), None)
    asked = FitOptions(key=options.key, period=options.period)
    secondary = as_in_fit(table, variables, primary, roles, fitted or {}, asked, len(options.secondary) == 1)
    _check_clock(record, table, (secondary.roles.start, secondary.roles.stop, secondary.roles.origin))
    return secondary


def _check_clock(record: Record, table: Table, columns: Sequence[str | None]) -> None:
    """Refuse dates where the fit's times were numbers, and the reverse."""
    for name in (name for name in columns if name is not None and name in table.schema and not table.is_blank(name)):
        if (kind := kind_of(table.schema[name])) != "text" and (kind == "date") != record["dates"]:
            fitted = "dates" if record["dates"] else "numbers"
            raise InputError(
                f"The fit's times were {fitted}, but '{name}' of {table.name} holds a {kind}. Use its clock."
            )
