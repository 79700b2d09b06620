"""A secondary table with its roles settled, for a fit or a prediction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from coxpois.cohort.exposure.layout import has_times_of_day, read_ends, without_false_keys
from coxpois.cohort.roles import Roles, SecondaryRoles, secondary_roles
from coxpois.messages import note
from coxpois.options.fit import FitOptions
from coxpois.options.groups.tables import OFF
from coxpois.tables.base import Table


@dataclass(frozen=True)
class Secondary:
    """A secondary table, with those of its variables that the formula or --where uses."""

    table: Table
    roles: SecondaryRoles
    variables: tuple[str, ...] = ()
    in_doubt: bool = False  # whether the way that its times are written seems to make gaps
    times_of_day: bool = False  # whether its whole days meet entries or exits that have a time of day

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.roles.columns, *self.variables]))

    def linked(self, variables: Sequence[str], primary: Table, roles: Roles) -> "Secondary":
        """The table as a model uses it. Its rows settle how its intervals are read, and a note says how."""
        inclusive, in_doubt = read_ends(self.table, self.roles)
        note(f"Roles in {self.table.name}: {self.roles}.")
        if inclusive:
            note(
                f"The intervals of {self.table.name} hold both their ends, the first day and the last, as each is "
                "laid out to begin the day after the one before it ends."
            )
        times_of_day = bool(inclusive or self.roles.period) and has_times_of_day(primary, roles)
        return Secondary(self.table, replace(self.roles, inclusive=inclusive), tuple(variables), in_doubt, times_of_day)


def as_in_fit(
    table: Table, variables: Sequence[str], primary: Table, roles: Roles, fitted: Mapping[str, Any], asked: FitOptions,
    alone: bool,
) -> Secondary:  # fmt: skip
    """A new table for a saved fit, whose record of its own table is `fitted`, or empty. It may be in another form.

    The fit's keys and time columns apply where the new tables have them, unless `asked` has a --key or a --period.
    """
    keys, period = tuple(fitted.get("keys", ())), tuple(fitted.get("period", ()))
    start, stop = (table.find(fitted[role]) if fitted.get(role) else None for role in ("start", "stop"))
    if not all(table.find(key) and primary.find(key) for key in keys):
        keys = ()
    if fitted and not (fitted["start"] or period) and not _repeats(table, keys):
        period = OFF  # a lookup's date, such as that of a blood test, is still no period
    elif not all(map(table.find, period)):
        period = ()
    if asked.period:
        start, stop, period = None, None, asked.period
    settings = FitOptions(key=asked.key or keys, period=period, secondary_start=start, secondary_stop=stop)
    linking = secondary_roles(table, primary, roles, settings, alone)
    if not settings.key:
        linking = without_false_keys(table, primary, linking, (), named=False)
    inclusive = bool(start and stop and fitted.get("inclusive"))
    return Secondary(table, replace(linking, inclusive=inclusive)).linked(variables, primary, roles)


def _repeats(table: Table, keys: Sequence[str]) -> bool:
    return bool(table.read(keys).is_duplicated().any()) if keys else table.height > 1
