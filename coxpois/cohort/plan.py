"""How tables become checked, linked rows. Every command on a cohort has planning.py make one of these plans."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from coxpois.cohort.conditions import Condition
from coxpois.cohort.derived import Derived
from coxpois.cohort.exposure.periods import is_calendar
from coxpois.cohort.exposure.secondary import Secondary
from coxpois.cohort.exposure.windows import Window
from coxpois.cohort.roles import Roles
from coxpois.cohort.sentinels import quantities
from coxpois.errors import InputError, did_you_mean
from coxpois.formula import Formula
from coxpois.options.fit import FitOptions
from coxpois.tables.base import Table
from coxpois.tables.names import fold
from coxpois.tables.single import common_precision
from coxpois.tables.usual_names import is_code


def distinct(*groups: Iterable[str | None]) -> list[str]:
    """The names in these groups, each once and in order, less any that is None or empty."""
    return list(dict.fromkeys(name for group in groups for name in group if name))


@dataclass(frozen=True)
class Needs:
    """What a command asks of the tables, besides the columns that have roles."""

    terms: tuple[tuple[str, ...], ...] = ()  # the variables of each term of a model. A row must have them all
    carried: tuple[str, ...] = ()  # other variables, which a row of the primary table may lack
    quantities: frozenset[str] = frozenset()  # those used as amounts, in which a value such as -999 gets a warning
    bare: tuple[str, ...] = ()  # those used as they stand, so that a stray word would make a measurement a category

    @classmethod
    def of(cls, formula: Formula) -> "Needs":
        return cls(
            terms=tuple(term.variables for term in formula.terms),
            quantities=frozenset(quantities(formula)),
            bare=tuple(factor.expression.value for factor in formula.factors if factor.expression.op == "column"),
        )

    def __add__(self, other: "Needs") -> "Needs":
        amounts = self.quantities | other.quantities
        return Needs(self.terms + other.terms, self.carried + other.carried, amounts, self.bare + other.bare)

    @property
    def required(self) -> list[str]:
        return distinct(*self.terms)

    @property
    def variables(self) -> list[str]:
        return distinct(*self.terms, self.carried)


@dataclass(frozen=True)
class FittedClock:
    """What a saved fit has settled about time, and new people must follow."""

    dates: bool
    tolerance: float  # times this close are tied
    windows: dict[str, Window]


@dataclass(frozen=True)
class SharedKey:
    """A secondary table's key, less its calendar columns, where that is not the person: a place, as a rule."""

    table: int  # among the plan's secondaries
    positions: tuple[int, ...]  # among that table's keys
    columns: tuple[str, ...]  # of the primary table
    variables: tuple[str, ...]  # those of the table on which the plan's needs rest

    @property
    def column(self) -> str:
        """The column of its values. `Derivation.primary_with` makes one for a key of several."""
        return "/".join(self.columns)


@dataclass(frozen=True)
class CohortPlan:
    """A command's needs and its table options, resolved against the columns of the tables."""

    options: FitOptions
    primary: Table  # with its looked-up and derived columns
    roles: Roles
    secondaries: tuple[Secondary, ...]  # those that are linked, and then the bands of --split-at
    needs: Needs
    conditions: tuple[Condition, ...]  # of --where
    computed: tuple[Derived, ...]  # the derived variables that are made for each interval, after the join
    windows: dict[str, Window]
    fitted_clock: FittedClock | None  # only for the new people of a prediction
    warnings: tuple[str, ...] = field(default=(), kw_only=True)  # from reading the files

    @property
    def dates(self) -> bool:
        return self.fitted_clock.dates if self.fitted_clock else self.primary.schema[self.roles.stop].is_temporal()

    @property
    def count_column(self) -> str | None:
        """The events in each row, if the rows are cells."""
        return self.roles.event if self.options.count else None

    @cached_property
    def clock(self) -> Callable[[np.ndarray], np.ndarray]:
        """Brings the times of linked tables to one precision, so that a time in single precision meets its interval."""
        linked = [(each.table, each.roles.start) for each in self.secondaries if each.roles.start]
        own = [(self.primary, name) for name in (self.roles.start, self.roles.stop) if name in self.primary.schema]
        return common_precision([*own, *linked] if any(each.roles.times for each in self.secondaries) else [])

    @cached_property
    def time_varying(self) -> frozenset[str]:
        """The variables that come from secondary tables, or are computed from those."""
        read = [name for secondary in self.secondaries for name in secondary.variables]
        return frozenset([*read, *(variable.name for variable in self.computed)])

    def varies(self, variables: Sequence[str]) -> bool:
        return not self.time_varying.isdisjoint(variables)

    def _of_primary(self, *groups: Iterable[str]) -> list[str]:
        return [name for name in distinct(*groups) if name not in self.time_varying]

    @property
    def row_conditions(self) -> list[Condition]:
        """The parts of --where that test only the primary table. `RowChecks` drops the rows that fail them."""
        return [condition for condition in self.conditions if not self.varies(condition.variables)]

    @property
    def time_conditions(self) -> list[Condition]:
        """The parts of --where that test an exposure. `join.link` leaves out the person-time that fails them."""
        return [condition for condition in self.conditions if self.varies(condition.variables)]

    @cached_property
    def interacts_with_exposure(self) -> list[str]:
        """Variables of the primary table that meet those of a secondary in one term or condition."""
        uses = [*self.needs.terms, *(test.variables for test in self.conditions), *(c.sources for c in self.computed)]
        return self._of_primary(*filter(self.varies, uses))

    @cached_property
    def keys(self) -> list[str]:
        """The primary's columns that link it to any secondary table."""
        return distinct(*(secondary.roles.primary_keys for secondary in self.secondaries))

    @cached_property
    def shared_keys(self) -> list[SharedKey]:
        sources = [name for made in self.computed if made.name in self.needs.variables for name in made.sources]
        used, shared = {*self.needs.variables, *sources}, []
        for number, secondary in enumerate(self.secondaries):
            keys, variables = secondary.roles.primary_keys, tuple(name for name in secondary.variables if name in used)
            positions = tuple(i for i, key in enumerate(keys) if not is_calendar(self.primary, key))
            if variables and positions and self.roles.id not in keys:
                shared.append(SharedKey(number, positions, tuple(keys[i] for i in positions), variables))
        return shared

    @property
    def possible_groups(self) -> list[SharedKey]:
        """The keys that may become the robust groups. independence.py chooses, once the rows are known."""
        if self.options.robust is not None or self.has_geometry:
            return []
        return [key for key in self.shared_keys if key.column not in self.roles.clusters and not self._recodes(key)]

    def _recodes(self, key: SharedKey) -> bool:
        """Whether its table only gives labels to the codes of something that is no place, such as schooling."""
        secondary = self.secondaries[key.table]
        numbers = any(secondary.table.schema[name].is_numeric() for name in key.variables)
        return not (secondary.roles.times or numbers or any(map(is_code, key.columns)))

    @property
    def has_geometry(self) -> bool:
        """Whether the clusters' effects are correlated, and so stand for all that near places share."""
        options = self.options
        given = options.locations or options.distances or options.neighbors or options.boundaries or options.covariance
        return bool(given) and options.covariance != "nested"

    @cached_property
    def covariates(self) -> list[str]:
        """The variables of the primary table that a row must have."""
        return self._of_primary(self.needs.required, self.interacts_with_exposure)

    @cached_property
    def quantities(self) -> frozenset[str]:
        """The variables in which to look for codes such as -999."""
        bounded = [name for test in self.conditions if test.compares_by_size for name in test.variables]
        others = distinct(bounded, *(made.sources for made in self.computed))
        return self.needs.quantities.union(name for name in others if not is_code(name))

    @cached_property
    def columns(self) -> list[str]:
        """All that is read of the primary table."""
        others = self._of_primary(*(condition.variables for condition in self.conditions), self.needs.carried)
        groups = [key.column for key in self.possible_groups]
        return distinct(self.roles.columns, self.keys, groups, self.covariates, others)

    @property
    def tables(self) -> list[tuple[Table, list[str]]]:
        """Each table, primary first, with all that is read of it."""
        return [(self.primary, self.columns), *((each.table, each.columns) for each in self.secondaries)]

    @property
    def schema(self) -> dict[str, pl.DataType]:
        """The variables' types, as a formula meets them."""
        varying = {name: secondary.table.schema[name] for secondary in self.secondaries for name in secondary.variables}
        varying |= {variable.name: variable.dtype for variable in self.computed}
        return self.primary.schema | varying | {name: pl.Float64() for name in self.windows}


@dataclass(frozen=True)
class Plan(CohortPlan):
    """The plan of a model, whose `needs` are those of its formula."""

    formula: Formula

    def with_formula(self, formula: Formula) -> Self:
        """Another model of the same variables, or of those that this plan carries."""
        needs = replace(Needs.of(formula), carried=self.needs.carried)
        return replace(self, formula=formula, needs=needs, options=replace(self.options, formula=formula.text))

    @property
    def counts_tie(self) -> bool:
        """Whether an event of weight n is n tied events, which only Efron's method can tell from one."""
        return self.options.weight_kind == "counts" and self.options.ties == "efron"

    def variable(self, name: str, option: str) -> str:
        """The model's variable of this name."""
        return match_name(name, self.formula.variables, f"{option} names '{name}', which is not in the formula.")


def match_name(name: str, choices: Sequence[str], refusal: str) -> str:
    matches = [name] if name in choices else [choice for choice in choices if fold(choice) == fold(name)]
    if len(matches) != 1:
        raise InputError(refusal + did_you_mean(name, choices))
    return matches[0]
