"""Getting at the tables: frames as they are, and files through a store."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from coxpois.cohort.bands import BAND_TABLE
from coxpois.cohort.code_literals import with_codes_respelt
from coxpois.cohort.lookups import LookedUp, with_lookups
from coxpois.cohort.plan import Plan
from coxpois.commands.derived_values import ntile_plans, settled
from coxpois.commands.plans import Planner
from coxpois.errors import InputError
from coxpois.message_parts import Message, Tally, unparted
from coxpois.messages import Warnings, note
from coxpois.options.fields import declared_with
from coxpois.options.fit import FitOptions, LoadOptions
from coxpois.options.groups.random_effects import GEOMETRY
from coxpois.random_effects.covariance.boundary_files import fingerprint as boundary_fingerprint
from coxpois.runtime.memory import Budget, row_bytes
from coxpois.runtime.scratch import Scratch
from coxpois.tables.base import BATCH_ROWS, Table
from coxpois.tables.checks import check_reading
from coxpois.tables.open import open_table


def open_sources(options: FitOptions | LoadOptions, warnings: Warnings) -> list[Table]:
    """The primary table, then the secondary ones."""
    labels = ["the primary table"] + [
        "the secondary table" if len(options.secondary) == 1 else f"secondary table {number + 1}"
        for number in range(len(options.secondary))
    ]
    sources = (options.primary, *options.secondary)
    with warnings.collecting():
        tables = [open_table(source, options, label) for source, label in zip(sources, labels, strict=True)]
        check_reading(tables, options)
    return tables


def write(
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


def load(options: LoadOptions) -> str:
    """Write a store of all the tables' columns, and describe it."""
    from coxpois.store.reading import open_store

    warnings = Warnings()
    write(options.store, open_sources(options, warnings), warnings, options.memory)
    with open_store(options.store) as store:
        return store.describe()


@contextmanager
def planned(models: Sequence[FitOptions], scratch: Scratch) -> Iterator[list[Plan]]:
    """A plan for each model, over one import of their common tables. They can be read until the block ends."""
    options = models[0]
    if options.primary is None and options.store is None:
        raise InputError("There is no cohort to read. Give --primary FILE, or --store FILE.")
    if options.primary is None and options.secondary:
        raise InputError("--secondary cannot be added to a --store. Give it to `coxpois load`, or give --primary too.")
    with ExitStack() as stack:
        warnings = Warnings()
        if options.primary is None:
            tables = _stored(options.store, stack, warnings, options.text)
            with warnings.collecting():
                check_reading(tables, options)
        else:
            tables = open_sources(options, warnings)
        kept = options.store if options.primary is not None else None
        as_they_came, tables = tables, with_lookups(tables, models)
        looked_up = isinstance(tables[0], LookedUp)
        planner = Planner(tables)
        plans = [planner.plan(with_codes_respelt(model, tables)) for model in models]
        ntiles = ntile_plans(planner, plans)
        if kept and looked_up:
            write(kept, as_they_came, warnings, options.memory)
            kept = None
        if kept or (not tables[0].in_memory and (looked_up or options.store is None)):
            path = kept or scratch.path(".h5")
            if not kept:
                stack.callback(path.unlink, missing_ok=True)
            needed = None if kept else planner.needed([*plans, *(ntile.plan for ntile in ntiles)])
            write(path, tables, warnings, options.memory, needed)
            stored = dict(zip(map(id, tables), _stored(path, stack, warnings), strict=True))
            if options.store and any(stored[id(table)].fingerprint() != table.fingerprint() for table in tables):
                raise InputError(f"Another run has just written other data to {path}. Give each its own --store.")
            plans = [planner.reading_from(plan, stored) for plan in plans]
            ntiles = [replace(ntile, plan=planner.reading_from(ntile.plan, stored)) for ntile in ntiles]
        for ntile in ntiles:
            ntile.find_cuts(scratch)
        yield [settled(plan, planner.derivation(plan.options), warnings) for plan in plans]


def _stored(path: Any, stack: ExitStack, warnings: Warnings, text: Sequence[str] = ()) -> list[Table]:
    """A store's tables, primary first. The warnings from its import are given again."""
    from coxpois.store.reading import open_store

    store = stack.enter_context(open_store(path))
    if "warning_parts" in store.settings:
        said = map(Message.from_json, store.settings["warning_parts"])
    else:  # words alone, of which any might be private
        said = map(unparted, store.settings.get("warnings", ()))
    for message in said:
        warnings.add(message)
    return store.tables(text)


def fingerprints(plan: Plan) -> list[dict[str, Any]]:
    """The role, name and checksum of every table that the fit depends on."""
    options = plan.options
    inputs = [{"role": "primary", **plan.primary.fingerprint()}]
    inputs += [{"role": "lookup", **known} for known in inputs[0].pop("lookups", ())]
    secondaries = [secondary.table for secondary in plan.secondaries if secondary.table.name != BAND_TABLE]
    inputs += [{"role": "secondary", **table.fingerprint()} for table in secondaries]
    for role in declared_with(FitOptions, kind=GEOMETRY):
        for level, source in getattr(options, role).items():
            known = boundary_fingerprint(source) if role == "boundaries" else _geometry_fingerprint(source, options)
            inputs.append({"role": f"{role} of {level}", **known})
    return inputs


def _geometry_fingerprint(source: Any, options: FitOptions) -> dict[str, Any]:
    if isinstance(source, str | Path) and Path(source).is_file():  # it may be a GAL file, which is no table
        with open(source, "rb") as file:
            return {"name": Path(source).name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
    return open_table(source, options).fingerprint()
