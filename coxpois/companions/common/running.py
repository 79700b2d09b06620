"""What every companion does around its own work: open the tables, apply --where, keep warnings."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import wraps
from typing import Any, TypeVar

from coxpois.companions.common.options import CompanionOptions
from coxpois.companions.common.result import Result
from coxpois.companions.common.where import KeptRows, select_rows
from coxpois.message_parts import Audience, Message, Tally
from coxpois.messages import Warnings
from coxpois.options.fields import TABLE
from coxpois.output.formatting import printable
from coxpois.output.small_cells import SmallCells
from coxpois.tables.base import Table
from coxpois.tables.checks import check_reading
from coxpois.tables.names import fold
from coxpois.tables.open import open_table

T = TypeVar("T", bound=CompanionOptions)
Select = Callable[[Any, dict[str, Table]], dict[str, KeptRows]]


def companion(select: Select = select_rows) -> Callable[[Callable[[T, Warnings], Result]], Callable[[T], Result]]:
    """Make a command's `run`. Its work gets options whose tables are open, and narrowed by `select`."""

    def decorate(work: Callable[[T, Warnings], Result]) -> Callable[[T], Result]:
        @wraps(work, assigned=("__module__", "__doc__"))
        def run(options: T) -> Result:
            warnings = Warnings()
            with warnings.collecting():
                tables = _open_tables(options)
                kept = select(options, tables) if options.where and tables else {}
                opened: dict[str, Any] = {**tables, **kept}
                result = work(replace(options, **opened), warnings)
            result = replace(result, options=options, warnings=list(warnings))
            return _with_left_out(result, kept, SmallCells.of(options)) if kept else result

        return run

    return decorate


def _open_tables(options: CompanionOptions) -> dict[str, Table]:
    sources = {field.name: getattr(options, field.name) for field in fields(options) if field.metadata["kind"] is TABLE}
    tables = {name: open_table(source, options, name) for name, source in sources.items() if source is not None}
    of_map = set(map(fold, getattr(options, "boundary_id", {}).values()))  # a column of no table
    if tables:
        text = tuple(name for name in options.text if fold(name) not in of_map)
        check_reading(list(tables.values()), replace(options, text=text))
    return tables


def _with_left_out(result: Result, kept: dict[str, KeptRows], rule: SmallCells) -> Result:
    left_out = {name: None if rule else table.left_out for name, table in kept.items()}
    parts = (Message(Tally(table.left_out, "row"), f" of {printable(table.name)}") for table in kept.values())
    said = f"Left out by --where: {Message.joined('; ', parts).shown_to(Audience(rule.fewest))}."
    return replace(result, details=result.details | {"left_out": left_out}, summary=f"{result.summary}\n\n{said}")
