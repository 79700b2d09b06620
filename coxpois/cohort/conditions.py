"""--where, from its text to conditions on the tables' columns.

`Planner.plan` calls `read_where`. The plan then hands each condition to what applies it:

- its `row_conditions` mark rows in `RowChecks._apply_where` (validate_rows.py), which `make_chunk` then removes;
- its `time_conditions` mark intervals as not `live`, in `_excluded_by_where` (exposure/join.py). `Coverage.settle`
  (exposure/gaps.py) then removes the events in them and the rows that are left empty, and the kernels skip them.
"""

from collections.abc import Sequence

import polars as pl

from coxpois.formula.arguments import Unusable
from coxpois.formula.expression import Expression, edited, refusing
from coxpois.formula.sql_types import flag
from coxpois.messages import note
from coxpois.tables.base import Table
from coxpois.tables.codes import unpadded
from coxpois.tables.names import Names, fold
from coxpois.tables.values import is_text


class Condition(Expression):
    @property
    def compares_by_size(self) -> bool:
        from sqlglot import exp

        return bool(self.tree.find(exp.LT, exp.LTE, exp.GT, exp.GTE, exp.Between))

    def holds(self, frame: pl.DataFrame) -> pl.Series:
        """True or false for each row; null where a missing value leaves it unknown."""
        with refusing(self.option, self.text):
            return flag(self.values(frame)).alias("where")


def all_hold(conditions: Sequence[Condition], frame: pl.DataFrame) -> pl.Series:
    """True or false for each row; null where a missing value leaves it unknown."""
    holds = pl.repeat(True, frame.height, eager=True)
    for condition in conditions:
        holds &= condition.holds(frame)
    return holds


def read_where(text: str, names: Sequence[str], tables: Sequence[Table], as_typed: Sequence[str]) -> list[Condition]:
    """The conditions that must all hold, which may use these `names`. `as_typed` is the option --text."""
    return parse_where(with_codes_respelt(text, "--where", names, tables, as_typed), names)


def parse_where(text: str, columns: Sequence[str]) -> list[Condition]:
    """The conditions that must all hold: the text, split at its outermost ANDs so that each can go to its own table."""
    from coxpois.formula.sql_syntax import conjuncts, tokenize

    conditions = []
    with refusing("--where", text):
        for part in conjuncts(tokenize(text, Names(columns, "--where"))):
            if not part:
                raise Unusable("It lacks a condition. Write one such as: age >= 65 and pm25 < 12.")
            conditions.append(condition := Condition.parse(text[part[0].start : part[-1].end + 1], columns, "--where"))
            if not condition.variables:
                raise Unusable(f"{condition.text} uses no column. Names go bare; 'single quotes' make text.")
    return conditions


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
