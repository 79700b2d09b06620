"""Walk sqlglot's tree to its value in each row. What is not listed here is refused, so SQL can run nothing else."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import polars as pl
from sqlglot import exp

from coxpois.formula import sql_functions as functions
from coxpois.formula.arguments import Unusable, checked
from coxpois.formula.ast import SETTINGS
from coxpois.formula.cut import Cut
from coxpois.formula.sql_syntax import is_call, span
from coxpois.formula.sql_types import Interval, Value, apply, flag, need

MOST_GROUPS = 1000

_COMPARISONS = {
    exp.EQ: operator.eq, exp.NEQ: operator.ne,
    exp.LT: operator.lt, exp.LTE: operator.le, exp.GT: operator.gt, exp.GTE: operator.ge,
}  # fmt: skip
_OPERATORS: dict[type, Callable[[Value, Value], Value]] = {
    exp.Add: functions.add,
    exp.Sub: functions.subtract,
    exp.Mul: partial(functions.arithmetic, operator.mul),
    exp.Mod: partial(functions.arithmetic, operator.mod),
    exp.Div: partial(functions.in_doubles, operator.truediv),
    exp.DPipe: functions.of_text(operator.add, "text"),
    exp.NullSafeEQ: partial(functions.compare, pl.Expr.eq_missing),
    exp.NullSafeNEQ: partial(functions.compare, pl.Expr.ne_missing),
    **{kind: partial(functions.compare, test) for kind, test in _COMPARISONS.items()},
}
_TYPES: dict[Any, pl.DataType] = {
    **dict.fromkeys(exp.DataType.INTEGER_TYPES, pl.Int64()),
    **dict.fromkeys(exp.DataType.REAL_TYPES, pl.Float64()),
    **dict.fromkeys(exp.DataType.TEXT_TYPES, pl.String()),
    **dict.fromkeys([exp.DType.TIMESTAMP, exp.DType.DATETIME], pl.Datetime("us")),
    exp.DType.DATE: pl.Date(),
    exp.DType.BOOLEAN: pl.Boolean(),
}


@dataclass(frozen=True)
class Evaluator:
    columns: Mapping[str, pl.Series]  # by their names as typed
    cuts: Mapping[int, Cut]  # by where each call starts in the text
    doubt_stops_case: bool = False  # whether a WHEN that cannot be judged gives null, where SQL goes on to the next

    def value(self, node: exp.Expr) -> Value:
        first, second = node.this, node.expression
        match node:
            case exp.Column() if not node.table:
                return self.columns[node.name]
            case exp.Literal():
                return first if node.is_string else _number(first)
            case exp.Boolean():
                return first
            case exp.Null():
                return None
            case exp.Interval():
                return Interval.parse(f"{node.text('this')} {node.text('unit')}")
            case exp.Paren():
                return self.value(first)
            case exp.Neg():
                return -x if type(x := self.value(first)) in (int, float) else functions.arithmetic(operator.sub, 0, x)
            case exp.Not():
                return functions.negated(flag(self.value(first)))
            case exp.And() | exp.Or():
                join = pl.all_horizontal if isinstance(node, exp.And) else pl.any_horizontal
                return apply(join, *(flag(self.value(part)) for part in node.flatten()))
            case exp.Binary() if type(node) in _OPERATORS:
                return _OPERATORS[type(node)](self.value(first), self.value(second))
            case exp.Is() if isinstance(second, exp.Null):
                return functions.is_null(self.value(first))
            case exp.Is() if isinstance(second, exp.Boolean):
                return apply(pl.Expr.eq_missing, flag(self.value(first)), second.this)
            case exp.Between():
                value, low, high = (self.value(node.args[part]) for part in ("this", "low", "high"))
                return apply(operator.and_, *map(partial(functions.compare, operator.le), (low, value), (value, high)))
            case exp.In() if node.expressions:
                return functions.is_in(self.value(first), *map(self.value, node.expressions))
            case exp.Like() | exp.ILike():
                found = functions.like(self.value(first), self.value(second), "s" if type(node) is exp.Like else "si")
                return functions.negated(found) if node.args.get("negate") else found
            case exp.Case():
                return self._case(node)
            case exp.Cast() if node.to.this in _TYPES and not (node.to.expressions and node.to.is_type("decimal")):
                return functions.cast(self.value(first), _TYPES[node.to.this], not isinstance(node, exp.TryCast))
            case exp.Extract():
                return functions.date_part(first.name, self.value(second))
            case exp.Anonymous() if is_call(node, "cut", "ntile"):
                return self.cuts[span(node)[0]].values(need("numbers", self.value(node.expressions[0])))
            case exp.Anonymous():
                return functions.FUNCTIONS[node.name.removesuffix("()")][0](*map(self.value, node.expressions))
        raise Unusable(f"It cannot hold {node.sql()[:80]}.")

    def _case(self, node: exp.Case) -> Value:
        whens = node.args["ifs"]
        tests = [self.value(when.this) for when in whens]
        if node.this:  # as in: case stage when 1 then ...
            tests = list(map(partial(functions.compare, operator.eq, self.value(node.this)), tests))
        results = [self.value(when.args["true"]) for when in whens]
        otherwise = self.value(node.args.get("default") or exp.Null())
        if self.doubt_stops_case:
            results = [each for result in results for each in (None, result)]
            tests = [each for test in tests for each in (functions.is_null(test), test)]
        return functions.choose(list(map(flag, tests)), [*results, otherwise])


def _number(text: str) -> int | float:
    try:
        return int(text) if text.isdigit() and float(text) < 2**63 else float(text)
    except ValueError:
        raise Unusable(f"{text} is not a number.") from None


def check(tree: exp.Expr) -> None:
    """Refuse unknown functions, and what SQL allows but an analyst cannot mean."""
    for node in tree.walk():
        if type(node) in _COMPARISONS or isinstance(node, exp.In):
            sides = list(node.iter_expressions())
            if any(type(side) in _COMPARISONS for side in sides):
                raise Unusable("It chains comparisons. Write age between 60 and 80, or join two with 'and'.")
            if any(isinstance(side, exp.Null) for side in sides):
                raise Unusable("A comparison with null never holds. Write 'is null' or 'is not null'.")
        if isinstance(node, exp.Anonymous) and not is_call(node, "cut", "ntile"):
            if (name := node.name.removesuffix("()")) not in functions.FUNCTIONS:
                raise Unusable(
                    f"It cannot call {name}(). SQL here sees only one row at a time, and can call "
                    f"{', '.join(functions.FUNCTIONS)}, cut, cast, try_cast and extract."
                )
            _, fewest, most = functions.FUNCTIONS[name]
            if not fewest <= len(node.expressions) <= most:
                raise Unusable(f"{name}() cannot take {len(node.expressions)} values.")


def read_cut(call: exp.Expr, text: str, columns: Mapping[str, str]) -> Cut:
    """cut(x, [limits], labels, right) as in a formula, or ntile(column, groups)."""
    start, arguments = span(call)[0], call.expressions[1:]
    if is_call(call, "ntile"):
        groups = _setting(arguments[0]) if len(arguments) == 1 and arguments[0].is_int else 0
        if not (2 <= groups <= MOST_GROUPS and isinstance(call.expressions[0], exp.Column)):
            raise Unusable(
                f"ntile takes a column and from 2 to {MOST_GROUPS:,} groups, as in ntile(pm25, 4). "
                "To cut a calculation, derive it first."
            )
        name = text[start : text.index(")", span(arguments[0])[1]) + 1]
        return Cut([], False, groups=groups, name=name, column=columns[call.expressions[0].name])
    named = {part.this.name.lower(): _setting(part.expression) for part in arguments if isinstance(part, exp.EQ)}
    listed = [_setting(part) for part in arguments if not isinstance(part, exp.EQ)]
    if listed and not isinstance(listed[0], tuple):  # cut(x, 8, 12), as the saved fits of 1.1 hold an ntile
        listed = [tuple(listed), False]
    settings = checked("cut", SETTINGS["cut"], dict(zip(SETTINGS["cut"], listed, strict=False)) | named)
    return Cut(list(settings["breaks"]), settings["labels"], settings["right"])


def _setting(node: exp.Expr) -> Any:
    if node.find(exp.Column, exp.Anonymous):
        raise Unusable("The limits and labels of cut must be written out, as in cut(age, [50, 65]).")
    return tuple(map(_setting, node.expressions)) if isinstance(node, exp.Array) else Evaluator({}, {}).value(node)
