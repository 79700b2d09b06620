"""The one way in to a cohort: its tables are opened, planned over, and imported.

with open_source([options]) as source:
    planner = source.planner(options)                # looked-up and derived columns, and roles
    (plan,) = source.imported([planner.plan(needs)])  # the columns that it reads go to a store
    with open_workspace(plan) as workspace:
        cohort = prepare_cohort(plan, workspace)     # checked, linked rows
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from coxpois.cohort.bands import check_within_follow_up
from coxpois.cohort.derived import Derivation, DerivedTable, derived_in, underlying, warn_of_hidden_missing
from coxpois.cohort.lookups import LookedUp, with_lookups
from coxpois.cohort.ntiles import bearing_on_cuts, find_cuts, ntile_plans
from coxpois.cohort.plan import CohortPlan, distinct
from coxpois.cohort.planning import Planner
from coxpois.cohort.prepare import scratch_for
from coxpois.errors import InputError
from coxpois.formula.scenario import named_columns
from coxpois.message_parts import Message, Tally, unparted
from coxpois.messages import Warnings, note
from coxpois.options.fit import FitOptions, LoadOptions
from coxpois.runtime.memory import Budget, row_bytes
from coxpois.tables.base import BATCH_ROWS, Table
from coxpois.tables.checks import check_reading
from coxpois.tables.open import open_table

P = TypeVar("P", bound=CohortPlan)


def open_tables(options: FitOptions | LoadOptions) -> list[Table]:
    """The primary table, then the secondary ones."""
    labels = ["the primary table"] + [
        "the secondary table" if len(options.secondary) == 1 else f"secondary table {number + 1}"
        for number in range(len(options.secondary))
    ]
    sources = (options.primary, *options.secondary)
    return [open_table(source, options, label) for source, label in zip(sources, labels, strict=True)]


def write_tables(
    path: Path, tables: Sequence[Table], warnings: Warnings, memory: int | None, columns: list[list[str]] | None = None
) -> None:
    """Write the tables to a store, in batches that fit the budget. `columns` lists those wanted of each table."""
    from coxpois.store.writing import write_store

    width = max(map(len, columns or [list(table.schema) for table in tables]))
    rows = min(BATCH_ROWS, Budget.of(memory).rows(row_bytes(width), 0.3, "even a small batch of these rows"))
    sizes = (Message(f"{table.name} (", Tally(table.height, "row"), ")") for table in tables)
    note(Message("Importing ", Message.joined(", ", sizes), "."))
    settings = {"warnings": warnings, "warning_parts": [Message.of(text).to_json() for text in warnings]}
    write_store(path, tables[0], tables[1:], rows=rows, columns=columns, settings=settings)


@contextmanager
def open_source(models: Sequence[FitOptions]) -> Iterator["Source"]:
    """The tables that these models have in common. Plans over them can be read until the block ends."""
    options = models[0]
    if options.primary is None and options.store is None:
        raise InputError("There is no cohort to read. Give --primary FILE, or --store FILE.")
    if options.primary is None and options.secondary:
        raise InputError("--secondary cannot be added to a --store. Give it to `coxpois load`, or give --primary too.")
    with ExitStack() as stack:
        yield Source(models, stack)


class Source:
    def __init__(self, models: Sequence[FitOptions], stack: ExitStack) -> None:
        self._options = options = models[0]
        self._stack, self._warnings = stack, Warnings()
        with self._warnings.collecting():
            stored = options.primary is None
            self._given = self._open_store(options.store, options.text) if stored else open_tables(options)
            check_reading(self._given, options)
        self._tables = with_lookups(self._given, models)
        self._derivations: dict[str, Derivation] = {}

    def planner(self, options: FitOptions) -> Planner:
        return Planner.of(self._derivation(options), options)

    def _derivation(self, options: FitOptions) -> Derivation:
        """Models that derive the same columns get the same table objects, by which sharing.py knows them."""
        names = [*(name for table in self._tables for name in table.schema), *options.derive]
        averaged = [*options.window, *options.lag]
        altered = named_columns(options.scenario, names) if options.derive else []
        key = repr((options.derive, averaged, altered, bearing_on_cuts(options)))
        if key not in self._derivations:
            self._derivations[key] = derivation = Derivation(self._tables, averaged, altered, options.text)
            for name, text in options.derive.items():
                derivation.add(name, text)
        return self._derivations[key]

    def imported(self, plans: Sequence[P]) -> list[P]:
        """The plans as they are run and saved: over a store unless the tables are in memory, and with ntile's cuts."""
        derivations = [self._derivation(plan.options) for plan in plans]
        ntiles = ntile_plans(plans, derivations)
        copies = self._import([*plans, *(ntile.plan for ntile in ntiles)])
        for ntile in ntiles:
            find_cuts(ntile.cut, _reading_from(ntile.plan, copies))
        plans = [_reading_from(plan, copies) for plan in plans]
        return [self._settled(plan, derivation) for plan, derivation in zip(plans, derivations, strict=True)]

    def _settled(self, plan: P, derivation: Derivation) -> P:
        warnings = Warnings(self._warnings)
        if plan.options.split_at:
            check_within_follow_up(plan)
        warn_of_hidden_missing(plan, warnings)
        texts = {name: column.expression.settled_text for name, column in derivation.columns.items()}
        return replace(plan, options=replace(plan.options, derive=texts), warnings=tuple(warnings))

    def _import(self, plans: Sequence[CohortPlan]) -> dict[int, Table]:
        """Write --store if files came with it, and a scratch store if need be. Returns the copies, by original's id."""
        options, tables, looked_up = self._options, self._tables, isinstance(self._tables[0], LookedUp)
        if options.store and options.primary is not None:
            write_tables(options.store, self._given, self._warnings, options.memory)
            if not looked_up:
                copies = self._open_store(options.store)
                if any(copy.fingerprint() != table.fingerprint() for copy, table in zip(copies, tables, strict=True)):
                    raise InputError(
                        f"Another run has just written other data to {options.store}. Give each its own --store."
                    )
                return dict(zip(map(id, tables), copies, strict=True))
        if tables[0].in_memory or (options.store and not looked_up):
            return {}
        path = self._stack.enter_context(closing(scratch_for(options))).path(".h5")
        write_tables(path, tables, self._warnings, options.memory, [_needed(table, plans) for table in tables])
        return dict(zip(map(id, tables), self._open_store(path), strict=True))

    def _open_store(self, path: Path | None, text: Sequence[str] = ()) -> list[Table]:
        """A store's tables, primary first. The warnings from its import are given again."""
        from coxpois.store.reading import open_store

        assert path is not None
        store = self._stack.enter_context(open_store(path))
        if "warning_parts" in store.settings:
            said = map(Message.from_json, store.settings["warning_parts"])
        else:  # words alone, of which any might be private
            said = map(unparted, store.settings.get("warnings", ()))
        for message in said:
            self._warnings.add(message)
        return store.tables(text)


def _needed(table: Table, plans: Sequence[CohortPlan]) -> list[str]:
    """The table's columns that any of the plans reads, or derives its own from."""
    read = (each.sources(columns) for plan in plans for each, columns in plan.tables if underlying(each) is table)
    return distinct(*read)


def _reading_from(plan: P, copies: dict[int, Table]) -> P:
    """The plan over copies of its tables. Those of derived tables join `copies`, so that plans still share them."""

    def copy_of(table: Table) -> Table:
        if isinstance(table, DerivedTable) and id(table.table) in copies and id(table) not in copies:
            copies[id(table)] = DerivedTable(copies[id(table.table)], derived_in(table))
        return copies.get(id(table), table)

    secondaries = tuple(replace(secondary, table=copy_of(secondary.table)) for secondary in plan.secondaries)
    return replace(plan, primary=copy_of(plan.primary), secondaries=secondaries)
