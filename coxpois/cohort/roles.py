"""Which column plays which part: as the options say, else by its usual name."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from coxpois.cohort.exposure.periods import PARTS, in_order, leading, usual_period
from coxpois.errors import InputError
from coxpois.options.fields import flag
from coxpois.options.fit import FitOptions
from coxpois.options.groups.tables import OFF
from coxpois.tables.base import Table
from coxpois.tables.names import fold
from coxpois.tables.usual_names import find_role
from coxpois.tables.values import to_numbers

_CALENDAR_YEARS = (1800, 2200)


@dataclass(frozen=True, kw_only=True)
class Roles:
    """Columns of a table of people."""

    start: str | None = None
    stop: str  # "" in a sample that has no follow-up
    event: str  # "" where there is no outcome, as for the new people of a prediction
    origin: str | None = None
    id: str | None = None
    weight: str | None = None
    multiplier: str | None = None
    offset: str | None = None
    robust: str | None = None
    strata: tuple[str, ...] = ()
    clusters: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        single = [value for value in vars(self).values() if value and isinstance(value, str)]
        return list(dict.fromkeys([*single, *self.strata, *self.clusters]))

    def __str__(self) -> str:
        named = {role: ",".join(value) if isinstance(value, tuple) else value for role, value in vars(self).items()}
        return ", ".join(f"{role} = {column}" for role, column in named.items() if column)


@dataclass(frozen=True)
class SecondaryRoles:
    """Columns of one secondary table. `primary_keys` spells the keys as the primary does.

    Its times are a start and a stop, or a period. With neither, it is a lookup by its key.
    """

    start: str | None
    stop: str | None
    origin: str | None
    keys: tuple[str, ...]
    primary_keys: tuple[str, ...]
    period: tuple[str, ...] = ()
    inclusive: bool = False  # whether dated intervals hold their first day as well as their last

    @property
    def times(self) -> list[str]:
        return list(filter(None, [self.start, self.stop, *self.period]))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.times, *filter(None, [self.origin]), *self.keys]))

    def __str__(self) -> str:
        key = f"key = {','.join(self.keys) or 'none'}"
        if not self.times:
            return f"{key}, and no times: each value holds throughout"
        times = f"period = {','.join(self.period)}" if self.period else f"start = {self.start}, stop = {self.stop}"
        return f"{key}, {times}, on " + ("analysis time" if self.origin else "the primary's clock")


def primary_roles(table: Table, options: FitOptions) -> Roles:
    def several(role: str, names: Sequence[str]) -> tuple[str, ...]:
        columns = tuple(table.require(name, flag(role)) for name in names)
        if len(set(columns)) < len(columns):
            raise InputError(f"{flag(role)} names a column twice: {','.join(names)}. Name each once.")
        return columns

    optional = ("start", "origin", "id", "weight", "multiplier", "offset", "robust")
    strata = options.strata if options.strata is not None else list(filter(None, [find_role(table, "strata", None)]))
    roles = Roles(
        stop=str(find_role(table, "stop", options.stop, required=True)),
        event=str(find_role(table, "event", options.event, required=True)),
        strata=several("strata", strata),
        clusters=several("clusters", options.clusters),
        **{role: find_role(table, role, getattr(options, role)) for role in optional},
    )
    if roles.start is None and (roles.origin or table.schema[roles.stop].is_temporal()):
        cause = "--origin needs" if roles.origin else f"The dates in '{roles.stop}' need"
        raise InputError(
            f"{cause} a start time, and {table.name} has none: people would count as at risk before they were "
            "observed. Name the column of entry times with --start."
        )
    return roles


def robust_columns(primary: Table, options: FitOptions) -> tuple[str, ...]:
    """The columns to combine into robust groups, design strata first; none where --robust is one as it stands."""
    if options.survey_strata and not options.robust:
        raise InputError("--survey-strata needs --robust: the column of primary sampling units, or else of people.")
    if options.survey_strata and options.bootstrap:
        raise InputError("--bootstrap does not resample within --survey-strata. Leave out one of the two.")
    if not options.robust:
        return ()
    names = [options.robust] if primary.find(options.robust) else options.robust.split(",")
    columns = [primary.require(name.strip(), "--robust") for name in names]
    if options.survey_strata:
        columns.insert(0, primary.require(options.survey_strata, "--survey-strata"))
    return tuple(dict.fromkeys(columns)) if len(columns) > 1 else ()


def secondary_roles(
    table: Table, primary: Table, roles: Roles, options: FitOptions, alone: bool = True
) -> SecondaryRoles:
    """Among several secondary tables, the names that the options give need not suit every one."""
    keys = _named(table, "key", options.key, alone)
    start, stop, period = _times(table, primary, roles, options, keys, alone)
    origin = table.find(roles.origin) if roles.origin and (start or period) else None
    if origin in (start, *period):  # gap time: the secondary's own start column is no origin
        origin = None
    if not keys and options.key != OFF:
        times = {start, stop, origin, *period, *(table.find(name) for name in (roles.start, roles.stop) if name)}
        times |= {table.find(name) for name in PARTS if period}
        keys = tuple(column for column in table.schema if column not in times and primary.find(column))
    return SecondaryRoles(start, stop, origin, keys, tuple(primary.require(key, "--key") for key in keys), period)


def _named(table: Table, role: str, names: Sequence[str], alone: bool) -> tuple[str, ...]:
    columns = (table.require(name, flag(role)) if alone else table.find(name) for name in names if name)
    return tuple(dict.fromkeys(filter(None, columns)))


def _times(
    table: Table, primary: Table, roles: Roles, options: FitOptions, keys: Sequence[str], alone: bool
) -> tuple[str | None, str | None, tuple[str, ...]]:
    """The secondary's start and stop, or its period, or neither."""

    def time(role: str, as_primary: str | None, required: bool = False) -> str | None:
        given = getattr(options, role)
        named = next((name for name in (given, as_primary) if name and table.find(name)), None)
        return find_role(table, role, given if given == "" or (given and alone) else named, required=required)

    asked = options.period if options.period != OFF else ()
    if len(asked) > len(PARTS):
        raise InputError(f"--period names {len(asked)} columns. Name a year, a year and a month, or a date.")
    if asked and alone:
        if options.secondary_start or options.secondary_stop:
            raise InputError("--period stands in place of --secondary-start and --secondary-stop. Give one or other.")
        return None, None, in_order(table, _named(table, "period", asked, alone))
    if "" in (options.secondary_start, options.secondary_stop):
        start = stop = None
    else:
        start, stop = time("secondary_start", roles.start), time("secondary_stop", roles.stop)
    if start and stop:
        return start, stop, ()
    if options.count:  # cells have no times, so a year is a key like any other
        return None, None, ()
    usual = usual_period(table) if options.period != OFF else ()
    given = in_order(table, leading(table, asked))
    period = usual if usual[: len(given)] == given else given
    if (lone := start or stop) and lone not in period:
        has, lacks = ("start", "stop") if start else ("stop", "start")
        raise InputError(
            f"{table.name} has the {has} time '{lone}' but no {lacks}. Name that with --secondary-{lacks}. If "
            f"'{lone}' is a year or a day, give --period {lone}; if the table has no times, --secondary-{has} \"\"."
        )
    if set(period) & set(keys) or (not given and not keys and _period_is_key(table, primary, roles, period)):
        period = ()
    return None, None, period


def _period_is_key(table: Table, primary: Table, roles: Roles, period: Sequence[str]) -> bool:
    """Whether the usual period is a key, as when the primary has a row for each person and year. In doubt, ask."""
    shared = [name for name in period if primary.find(name) not in (None, roles.start, roles.stop)]
    if not shared:
        return False
    clock = [name for name in (roles.start, roles.stop) if name and name in primary.schema]
    if period[0] in shared and not any(primary.schema[name].is_temporal() for name in clock):
        year = primary.require(period[0], "")
        first = next(primary.batches([year, *clock], 50_000), None)
        if first is None or not _outlast_their_year(first[year], [first[name] for name in clock]):
            return True
    keys = ",".join(name for name in table.schema if primary.find(name) and fold(name) not in map(fold, clock))
    raise InputError(
        f"Both {primary.name} and {table.name} have a column '{shared[0]}'. For values that change during follow-up, "
        f"give --period {','.join(period)}. To give each row the value of its own '{shared[0]}' throughout, "
        f"give --key {keys}."
    )


def _outlast_their_year(year: pl.Series, times: Sequence[pl.Series]) -> bool:
    """Whether the times are calendar years, and reach beyond the year that their row names."""
    years = [to_numbers(series).median() for series in times]
    if not all(isinstance(value, float) and _CALENDAR_YEARS[0] < value < _CALENDAR_YEARS[1] for value in years):
        return False
    return any((~(to_numbers(series) - to_numbers(year)).is_between(0, 1)).any() for series in times)
