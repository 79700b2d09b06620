"""--where, from its text to conditions on the tables' columns.

`Planner.plan` calls `read_where`. The plan then hands each condition to what applies it:

- its `row_conditions` drop rows, in `RowChecks._apply_where` (validate_rows.py);
- its `time_conditions` leave out person-time, in `_excluded_by_where` (exposure/join.py).
"""

from collections.abc import Sequence

import polars as pl

from coxpois.formula.expression import edited, refusing
from coxpois.formula.where import Condition, parse_where
from coxpois.messages import note
from coxpois.tables.base import Table
from coxpois.tables.codes import unpadded
from coxpois.tables.names import Names, fold
from coxpois.tables.values import is_text


def read_where(text: str, names: Sequence[str], tables: Sequence[Table], as_typed: Sequence[str]) -> list[Condition]:
    """The conditions that must all hold, which may use these `names`. `as_typed` is the option --text."""
    return parse_where(with_codes_respelt(text, "--where", names, tables, as_typed), names)


def with_codes_respelt(
    text: str, option: str, names: Sequence[str], tables: Sequence[Table], as_typed: Sequence[str]
) -> str:
    """In SQL such as zip <> '8003', spell each code as its column does: '08003' is the same code.

    Derived columns, and those in --text, are left alone.
    """
    from coxpois.formula.sql_syntax import compared_codes, parse

    with refusing(option, text):
        tree = parse(text, Names(names, option))
    edits: dict[tuple[int, int], str] = {}
    for name, codes in compared_codes(tree):
        table, column = next(((table, found) for table in tables if (found := table.find(name))), (None, ""))
        if table is None or table.sources([column]) != [column]:
            continue
        if not is_text(table.schema[column]) or fold(name) in map(fold, as_typed):
            continue
        if spellings := _spellings(table, column, list(codes.values())):
            code, spelling = next(iter(spellings.items()))
            note(f"'{column}' has {spelling}, so {code} is taken for that code: leading zeros do not count.")
            edits |= {span: f"'{spellings.get(code, code)}'" for span, code in codes.items()}
    return edited(text, edits)


def _spellings(table: Table, column: str, typed: list[str]) -> dict[str, str]:
    """For each typed code that the column lacks, the one value that differs from it only in leading zeros."""
    bare, held = unpadded(pl.Series(typed)), set[str]()
    for frame in table.batches([column]):
        values = frame[column].unique().drop_nulls().cast(pl.String)
        held.update(values.filter(unpadded(values).is_in(bare.implode())))
        if held.issuperset(typed):
            return {}
    alike: dict[int, list[str]] = {}
    for value in held:
        alike.setdefault(int(value), []).append(value)
    return {code: alike[int(code)][0] for code in typed if code not in held and len(alike.get(int(code), ())) == 1}
