"""Which column plays which part: as the options say, else by its usual name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from coxpois.errors import InputError
from coxpois.options.declare import flag
from coxpois.options.vocabulary import FitOptions
from coxpois.tables.source import Table

USUAL_NAMES = {
    "start": ("start", "tstart", "sttime"),
    "stop": ("stop", "tstop", "endtime", "time"),
    "event": ("event", "status"),
    "id": ("id",),
    "strata": ("stratum", "strata"),
}
MOST_DEFAULT_LEVELS = 50  # text with more is no covariate unless a formula says so
_CODES = re.compile(
    r"(zip|zipcode|zcta|postcode|postal|city|town|msa|cbsa|county|state|province|region|district|tract|block"
    r"|blockgroup|fips|geoid|area|site|center|centre|cluster|family|household|id|ssn|subject|patient|person)"
    r"[ _.]?(code|id|no|number|fips|\d+)?|.*[ _.](id|fips|zip)"
)


def is_code(name: str) -> bool:
    """Whether the name is that of a place or identifier code, which is no covariate unless a formula says so."""
    return bool(_CODES.fullmatch(name.casefold()))


def find_role(
    table: Table, role: str, given: str | None, *, required: bool = False, usual: Sequence[str] = ()
) -> str | None:
    """The column that is given, else the one with a usual name: one of `usual`, or the role's in USUAL_NAMES."""
    if given:
        return table.require(given, flag(role))
    usual = usual or USUAL_NAMES.get(role.removeprefix("secondary_"), ())
    found = [column for name in usual if (column := table.find(name))]
    # "time" is also a common name for other things, so it yields to a more exact name.
    found = [column for column in found if column.casefold() != "time"] or found
    if len(found) > 1:
        raise InputError(f"{table.name} has both '{found[0]}' and '{found[1]}'. Say which with {flag(role)}.")
    if required and not found:
        raise InputError(
            f"{table.name} has no column named {' or '.join(usual)}. Name it with {flag(role)}. "
            f"The columns are {listing(list(table.schema))}."
        )
    return found[0] if found else None


def listing(names: Sequence[str], most: int = 20) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


@dataclass(frozen=True)
class Roles:
    """Columns of the primary table."""

    start: str | None
    stop: str
    event: str
    origin: str | None
    id: str | None
    weight: str | None
    multiplier: str | None
    offset: str | None
    robust: str | None
    strata: tuple[str, ...]
    clusters: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        single = [value for value in vars(self).values() if isinstance(value, str)]
        return list(dict.fromkeys([*single, *self.strata, *self.clusters]))

    def __str__(self) -> str:
        named = {role: ",".join(value) if isinstance(value, tuple) else value for role, value in vars(self).items()}
        return ", ".join(f"{role} = {column}" for role, column in named.items() if column)


@dataclass(frozen=True)
class SecondaryRoles:
    """Columns of one secondary table. `primary_keys` spells the keys as the primary does."""

    start: str
    stop: str
    origin: str | None
    keys: tuple[str, ...]
    primary_keys: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([self.start, self.stop, *filter(None, [self.origin]), *self.keys]))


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


def secondary_roles(
    table: Table, primary: Table, roles: Roles, options: FitOptions, alone: bool = True
) -> SecondaryRoles:
    """Among several secondary tables, the names that the options give need not suit every one."""

    def time(role: str, given: str | None, as_primary: str | None) -> str:
        named = next((name for name in (given, as_primary) if name and table.find(name)), None)
        if given and alone:
            named = given
        return str(find_role(table, role, named, required=True))

    start = time("secondary_start", options.secondary_start, roles.start)
    stop = time("secondary_stop", options.secondary_stop, roles.stop)
    origin = table.find(roles.origin) if roles.origin else None
    if origin == start:  # gap time: the secondary's own start column is no origin
        origin = None
    keys = [column for name in options.key if (column := table.require(name, "--key") if alone else table.find(name))]
    if not keys:
        times = {start, stop, origin, *(table.find(name) for name in (roles.start, roles.stop) if name)}
        keys = [column for column in table.schema if column not in times and primary.find(column)]
    return SecondaryRoles(start, stop, origin, tuple(keys), tuple(primary.require(key, "--key") for key in keys))
