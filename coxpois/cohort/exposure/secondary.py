"""A secondary table with its roles settled, for a fit or a prediction."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from coxpois.cohort.exposure.layout import has_times_of_day, read_ends
from coxpois.cohort.roles import Roles, SecondaryRoles, secondary_roles
from coxpois.messages import note
from coxpois.options.fit import FitOptions
from coxpois.tables.base import Table


@dataclass(frozen=True)
class Secondary:
    """A secondary table, with those of its variables that a plan uses."""

    table: Table
    roles: SecondaryRoles
    variables: tuple[str, ...] = ()
    in_doubt: bool = False  # whether the way that its times are written seems to make gaps
    times_of_day: bool = False  # whether its whole days meet entries or exits that have a time of day
    keys_named: bool = False  # whether its keys were given, rather than taken to be the columns that both tables have

    @classmethod
    def of(cls, table: Table, primary: Table, roles: Roles, options: FitOptions, alone: bool) -> "Secondary":
        """With the roles that the options give it. If it is not `alone`, they may be meant for another table."""
        own = secondary_roles(table, primary, roles, options, alone)
        return cls(table, own, keys_named=any(map(table.find, options.key)))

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
