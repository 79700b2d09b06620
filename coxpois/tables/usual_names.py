"""Find the column for a role such as start, stop or event: the one an option names, else one with a usual name."""

import re
from collections.abc import Sequence

from coxpois.errors import InputError
from coxpois.messages import listing
from coxpois.options.fields import flag
from coxpois.tables.base import Table

USUAL_NAMES = {
    "start": ("start", "tstart", "sttime"),
    "stop": ("stop", "tstop", "endtime", "time"),
    "event": ("event", "status"),
    "id": ("id",),
    "strata": ("stratum", "strata"),
}


MOST_DEFAULT_LEVELS = 50  # a text column with more levels is left out of the default formula


_CODES = re.compile(
    r"(zip|zipcode|zcta|postcode|postal|city|town|msa|cbsa|county|state|province|region|district|tract|block"
    r"|blockgroup|fips|geoid|area|site|center|centre|cluster|family|household|id|ssn|subject|patient|person)"
    r"[ _.]?(code|id|no|number|fips|\d+)?|.*[ _.](id|fips|zip)"
)


def is_code(name: str) -> bool:
    """Whether the name is that of an area code or an identifier, which the default formula leaves out."""
    return bool(_CODES.fullmatch(name.casefold()))


def find_role(
    table: Table, role: str, given: str | None, *, required: bool = False, usual: Sequence[str] = ()
) -> str | None:
    """The column that is given, else the one with a usual name: one of `usual`, or the role's in USUAL_NAMES.

    An empty name turns the role off.
    """
    if given:
        return table.require(given, flag(role))
    if given == "":
        if required:
            raise InputError(f'{table.name} needs a column for {flag(role)}, so "" cannot turn it off. Name one.')
        return None
    usual = usual or USUAL_NAMES.get(role.removeprefix("secondary_"), ())
    matches = [column for name in usual if (column := table.find(name))]
    # "time" is also a common name for other things, so it yields to a more exact name.
    matches = [column for column in matches if column.casefold() != "time"] or matches
    if len(matches) > 1:
        raise InputError(f"{table.name} has both '{matches[0]}' and '{matches[1]}'. Say which with {flag(role)}.")
    if required and not matches:
        raise InputError(
            f"{table.name} has no column named {' or '.join(usual)}. Name it with {flag(role)}. "
            f"The columns are {listing(list(table.schema))}."
        )
    return matches[0] if matches else None
