"""Which column of the daily table plays which part."""

from dataclasses import dataclass

from coxpois.companions.timeseries.options import Options
from coxpois.errors import InputError
from coxpois.formula import Formula, parse
from coxpois.messages import Warnings, listing, note
from coxpois.options.fields import flag
from coxpois.tables.base import Table
from coxpois.tables.usual_names import find_role, is_code

USUAL_NAMES = {
    "date": ("date",),
    "exposure": ("exposure", "pm25", "pm"),
    "clusters": ("site", "city", "county"),
    "age": ("age", "age_group"),
    "population": ("population", "at_risk"),
    "temperature": ("temperature", "temp"),
    "dew_point": ("dew_point", "dewpoint", "dew"),
}
REQUIRED = ("date", "exposure")
# Degrees of freedom of the splines of the day's value and of the three days before.
WEATHER_DF = {"temperature": 6, "dew_point": 3}
CALENDAR = {"year", "month", "day", "week", "weekday", "dow", "doy", "time", "season", "holiday"}


@dataclass(frozen=True)
class DailyRoles:
    date: str
    exposure: str
    site: str | None
    age: str | None
    population: str | None
    weather: dict[str, int]  # column: degrees of freedom
    formula: Formula | None
    outcomes: list[str]

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.formula.variables if self.formula else ()


def find_roles(table: Table, options: Options, warnings: Warnings) -> DailyRoles:
    columns = {
        role: column
        for role, usual in USUAL_NAMES.items()
        if (column := find_role(table, role, getattr(options, role), usual=usual, required=role in REQUIRED))
    }
    for role in [role for role in WEATHER_DF if role not in columns]:
        warnings.add(f"The fit is not adjusted for {role.replace('_', ' ')}. Name its column with {flag(role)}.")
    formula = parse(options.formula, list(table.schema)) if options.formula else None
    taken = [*columns.values(), *(formula.variables if formula else ())]
    outcomes = [table.require(name, "--outcomes") for name in options.outcomes] or _spare(table, taken)
    for column in [*columns.values(), *outcomes]:
        if [*columns.values(), *outcomes].count(column) > 1 or (column in outcomes and column in taken):
            raise InputError(f"Column '{column}' of {table.name} is given two roles. Name it once.")
    note(
        f"Roles: {', '.join(f'{role} = {column}' for role, column in columns.items())}. Outcomes: {listing(outcomes)}."
    )
    weather = {columns[role]: df for role, df in WEATHER_DF.items() if role in columns}
    site, age, population = (columns.get(role) for role in ("clusters", "age", "population"))
    return DailyRoles(columns["date"], columns["exposure"], site, age, population, weather, formula, outcomes)


def _spare(table: Table, taken: list[str]) -> list[str]:
    spare = [name for name in table.schema if name not in taken]
    outcomes = [
        name
        for name in spare
        if table.schema[name].is_numeric() and not is_code(name) and name.casefold() not in CALENDAR
    ]
    if not outcomes:
        raise InputError(f"{table.name} has no column of counts without another role. Name them with --outcomes.")
    if left_out := [name for name in spare if name not in outcomes]:
        note(f"Not taken as outcomes, being text, codes or parts of the calendar: {listing(left_out)}.")
    return outcomes
