"""In a condition such as zip <> '8003', spell each code as its column does: '08003' is the same code."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from coxpois.formula.expression import edited, refusing
from coxpois.messages import note
from coxpois.options.fit import FitOptions
from coxpois.tables.base import Table
from coxpois.tables.codes import unpadded
from coxpois.tables.names import Names, fold
from coxpois.tables.values import is_text


def with_codes_respelt(options: FitOptions, tables: Sequence[Table]) -> FitOptions:
    """The options, with --where and --derive in the tables' own spellings. Columns in --text are left alone."""
    columns = [*(name for table in tables for name in table.schema), *options.derive]

    def respelt(text: str, option: str) -> str:
        from coxpois.formula.sql_syntax import compared_codes, parse

        with refusing(option, text):
            tree = parse(text, Names(columns, option))
        edits: dict[tuple[int, int], str] = {}
        for name, codes in compared_codes(tree):
            table, column = next(((table, found) for table in tables if (found := table.find(name))), (None, ""))
            if table is None or not is_text(table.schema[column]) or fold(name) in map(fold, options.text):
                continue
            if spellings := _spellings(table, column, list(codes.values())):
                code, spelling = next(iter(spellings.items()))
                note(f"'{column}' has {spelling}, so {code} is taken for that code: leading zeros do not count.")
                edits |= {span: f"'{spellings.get(code, code)}'" for span, code in codes.items()}
        return edited(text, edits)

    derive = {name: respelt(text, f"--derive {name}") for name, text in options.derive.items()}
    where = options.where and respelt(options.where, "--where")
    return (
        options if (where, derive) == (options.where, options.derive) else replace(options, where=where, derive=derive)
    )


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
