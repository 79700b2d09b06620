"""The SQL of --where, --derive and --scenario: a value for each row.

`sql_syntax` parses the text, `sql_evaluate` walks the tree, and `sql_functions` and `sql_types` say what each step
means. The first two import sqlglot, so they are imported only once there is SQL to read.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING, Self

import polars as pl

from coxpois.errors import InputError
from coxpois.formula.arguments import Unusable
from coxpois.formula.cut import Cut
from coxpois.formula.limits import shorten
from coxpois.formula.sql_types import dtype_of, kind_of
from coxpois.tables.names import Names
from coxpois.tables.single import restored

if TYPE_CHECKING:
    from sqlglot import exp


@dataclass(frozen=True)
class Expression:
    text: str
    option: str  # what to call it in messages
    tree: "exp.Expr" = field(compare=False)
    columns: dict[str, str]  # each name as it was typed, and as its table spells it
    cut_at: dict[int, Cut]  # by where each call of cut or ntile starts in the text

    @classmethod
    def parse(cls, text: str, columns: Sequence[str], option: str, *, ntile: bool = False) -> Self:
        """Only a caller that will find the cuts may allow `ntile`."""
        from coxpois.formula.sql_evaluate import check, read_cut
        from coxpois.formula.sql_syntax import columns_in, is_call, parse, span

        names = Names(columns, option)
        with refusing(option, text):
            check(tree := parse(text, names))
            found = {each.name: names.require(each.name, " Text goes in 'single quotes'.") for each in columns_in(tree)}
            calls = [node for node in tree.dfs() if is_call(node, "cut", "ntile")]
            cuts = {span(call)[0]: read_cut(call, text, found) for call in calls}
            if not ntile and any(cut.groups for cut in cuts.values()):
                raise Unusable("Only --derive can call ntile(). Derive the groups, or give limits: cut(pm25, [8, 12]).")
        return cls(text, option, tree, found, cuts)

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.columns.values()))

    @property
    def cuts(self) -> tuple[Cut, ...]:
        return tuple(self.cut_at.values())

    @property
    def settled_text(self) -> str:
        """The text as it means the same in new tables: each ntile as its cut, and names like 24006-0.0 in quotes."""
        from coxpois.formula.sql_syntax import columns_in, span

        edits = {span(name): _quoted(name.name) for name in columns_in(self.tree) if name.name[0].isdigit()}
        for start, cut in self.cut_at.items():
            if cut.groups:
                edits[start, start + len(cut.name)] = f"cut({_quoted(cut.column)}, {cut.points}, labels=false)"
        return edited(self.text, edits)

    def values(self, frame: pl.DataFrame, doubt_stops_case: bool = False) -> pl.Series:
        """Numbers, flags, dates, text or a factor, with null where there is no value."""
        from coxpois.formula.sql_evaluate import Evaluator

        columns = {typed: _plain(frame[name]) for typed, name in self.columns.items()}
        with refusing(self.option, self.text, columns):
            result = Evaluator(columns, self.cut_at, doubt_stops_case).value(self.tree)
            if not isinstance(result, pl.Series):
                result = pl.repeat(result, frame.height, dtype=dtype_of(result), eager=True)
            if result.dtype == pl.Null:
                return result.cast(pl.Float64)
            return result.cast(pl.Int64) if result.dtype.is_integer() else result

    @property
    def may_hide_missing(self) -> bool:
        """In SQL a WHEN of a missing value is false. To name null or coalesce shows that this was thought of."""
        from sqlglot import exp

        calls = [call.name for call in self.tree.find_all(exp.Anonymous)]
        return bool(self.tree.find(exp.Case)) and not self.tree.find(exp.Null) and "coalesce()" not in calls

    def hides_missing(self, frame: pl.DataFrame) -> pl.Series:
        """Whether each row has a value only because a WHEN that could not be judged was passed over."""
        return self.values(frame, doubt_stops_case=True).is_null() & self.values(frame).is_not_null()


@contextmanager
def refusing(option: str, text: str, columns: Mapping[str, pl.Series] | None = None) -> Iterator[None]:
    """Turn a reason why SQL cannot be used into an error that quotes it, and says what its columns hold."""
    try:
        yield
    except (Unusable, pl.exceptions.PolarsError, RecursionError, OverflowError) as error:
        reason = "It nests too deeply." if isinstance(error, RecursionError) else str(error).partition("\n")[0]
        held = ", ".join(f"{name} holds {kind_of(column.dtype)}" for name, column in (columns or {}).items())
        here = f" Here {held}." if held else ""
        raise InputError(f'Cannot use {option} "{shorten(text, 200)}". {reason.rstrip(".")}.{here}') from None


@lru_cache(maxsize=64)
def names_in(text: str) -> tuple[str, ...]:
    """The columns that SQL names, where no table is at hand. If it cannot be read, any of its words may be one."""
    from coxpois.formula.sql_syntax import BIOBANK_NAME, TokenType, tokenize

    words = [*re.findall(r"\w+", text), *BIOBANK_NAME.findall(text)]
    try:
        tokens = tokenize(text, Names(words, "SQL"))
    except Unusable:
        return (text, *words)
    return tuple(token.text for token in tokens if token.token_type == TokenType.IDENTIFIER)


def edited(text: str, edits: Mapping[tuple[int, int], str]) -> str:
    """The text with these spans replaced. A span within another goes with it."""
    pieces, done = [], 0
    for (start, end), new in sorted(edits.items()):
        if start >= done:
            pieces += [text[done:start], new]
            done = end
    return "".join([*pieces, text[done:]])


def _quoted(name: str) -> str:
    return name if name.isidentifier() else '"{}"'.format(name.replace('"', '""'))


def _plain(column: pl.Series) -> pl.Series:
    """Doubles, with null for NaN, which to polars is the largest number."""
    if column.dtype == pl.Float32:
        column = restored(column)
    return column.fill_nan(None) if column.dtype.is_float() else column
