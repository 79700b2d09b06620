"""The interpreter: an expression's value in each row of a frame."""

import operator
from functools import reduce
from typing import Any

import numpy as np
import polars as pl

from coxpois.errors import InputError, did_you_mean
from coxpois.formula.ast import ARITHMETIC, Node
from coxpois.formula.cut import Cut
from coxpois.formula.limits import BadValue, first_and_count, shorten
from coxpois.tables.single import restored
from coxpois.tables.values import is_text, to_numbers

Value = np.ndarray | pl.Series | str  # numbers or flags (perhaps one for all rows), a column as stored, quoted text

_NUMERIC = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide},
    **{"//": np.floor_divide, "%": np.mod, "**": np.power},
    **{name: function for name, (function, _) in ARITHMETIC.items()},
}
_COMPARISONS = {
    **{"==": operator.eq, "!=": operator.ne, "<": operator.lt},
    **{"<=": operator.le, ">": operator.gt, ">=": operator.ge},
}
_LOGIC = {"&": operator.and_, "|": operator.or_}


def _holds_text(value: Value) -> bool:
    return isinstance(value, str) or (isinstance(value, pl.Series) and is_text(value.dtype))


class FactorEvaluator:
    """Evaluates the parts of the factor called `name` on one frame."""

    def __init__(self, name: str, frame: pl.DataFrame) -> None:
        self.name, self.frame = shorten(name), frame

    def numbers(self, node: Node) -> np.ndarray:
        """(rows,) finite numbers or booleans. A plain numeric column is neither copied nor checked."""
        value = self._value(node)
        if isinstance(value, pl.Series) and (value.dtype.is_integer() or value.dtype in (pl.Float32, pl.Float64)):
            return value.to_numpy()
        return self.finite(node, self._array(value))

    def floats(self, node: Node) -> np.ndarray:
        """(rows,) finite float64."""
        return self.finite(node, self._float(self._value(node)))

    def series(self, node: Node) -> pl.Series:
        """The values in their stored type, for use as the levels of a categorical factor."""
        value = self._value(node)
        if not isinstance(value, pl.Series):
            return pl.Series(self.finite(node, self._array(value)))
        if value.dtype.is_float():
            self.finite(node, value.to_numpy())
        return value

    def finite(self, node: Node, values: np.ndarray) -> np.ndarray:
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            cure = "Change the formula, or leave such rows out with --where."
            raise self.refusal(node, ~np.isfinite(values), "is not a finite number", cure)
        return values

    def refusal(self, node: Node, bad: np.ndarray, what: str, cure: str) -> BadValue:
        """The error for the rows marked `bad`, quoting the variables' values in the first."""
        position, count = first_and_count(np.broadcast_to(bad, self.frame.height))
        values = " and ".join(f"{name} is {self.frame[name][position]!r}" for name in node.variables[:5])
        problem = f"The formula's {self.name} {what}{' where ' if values else ''}{values}. {cure}"
        return BadValue(problem, self.frame, position, count, node.variables)

    def _value(self, node: Node) -> Value:
        if node.op == "column":
            return self._column(node.value)
        if node.op == "constant":
            return node.value if isinstance(node.value, str) else np.asarray(node.value, dtype=np.float64)
        args = [self._value(arg) for arg in node.args]
        if node.op in _NUMERIC:
            with np.errstate(all="ignore"):
                return np.asarray(_NUMERIC[node.op](*map(self._float, args)))
        if node.op in _COMPARISONS:
            return self._compare(node, node.op, *args)
        if node.op == "in":
            return reduce(operator.or_, (self._compare(node, "==", args[0], choice) for choice in args[1:]))
        if node.op in ("&", "|", "~"):
            flags = [self._booleans(node, arg) for arg in args]
            return np.asarray(~flags[0] if node.op == "~" else reduce(_LOGIC[node.op], flags))
        if node.op == "where":
            return self._where(self._booleans(node, args[0]), args[1], args[2])
        if node.op == "cut":
            return self._cut(node, args[0], **node.settings)
        raise InputError(f"The saved formula holds the unknown operation '{node.op}'.")

    def _column(self, name: str) -> pl.Series:
        series = self.frame.get_column(name, default=None)
        if series is None:
            raise InputError(f"The formula needs a column '{name}'.{did_you_mean(name, self.frame.columns)}")
        if series.null_count():
            problem = f"Column '{name}', which the formula uses, has a missing value."
            raise BadValue(problem, self.frame, *first_and_count(series.is_null().to_numpy()), [name])
        return series

    def _array(self, value: Value) -> np.ndarray:
        if isinstance(value, str):
            raise InputError(f"The formula's {self.name} uses the text {shorten(value)!r} as a number.")
        if not isinstance(value, pl.Series):
            return value
        if value.dtype == pl.Boolean:
            return value.to_numpy()
        numbers = to_numbers(value)
        if is_text(value.dtype) and numbers.null_count():
            position, count = first_and_count(numbers.is_null().to_numpy())
            problem = (
                f"The formula's {self.name} needs numbers, but '{value.name or self.name}' holds "
                f"'{shorten(value[position])}'. Mend the value, or use C() for categories."
            )
            raise BadValue(problem, self.frame, position, count, [value.name])
        return numbers.to_numpy()

    def _float(self, value: Value) -> np.ndarray:
        return self._array(value).astype(np.float64, copy=False)

    def _without_nan(self, node: Node, value: Value) -> np.ndarray:
        """Numbers to compare. Every comparison with NaN is false, which would hide it."""
        numbers = self._float(value)
        if np.isnan(numbers).any():
            raise self.refusal(node, np.isnan(numbers), "is undefined", "Change the formula.")
        return numbers

    def _booleans(self, node: Node, value: Value) -> np.ndarray:
        values = self._array(value)
        if values.dtype != bool and (bad := (values != 0) & (values != 1)).any():
            raise self.refusal(node, bad, "needs true or false", "Write a comparison, as in (x > 0).")
        return values.astype(bool, copy=False)

    def _compare(self, node: Node, op: str, left: Value, right: Value) -> np.ndarray:
        if _holds_text(left) and _holds_text(right) and op in ("==", "!="):
            sides = [side if isinstance(side, str) else pl.Series(side).cast(pl.String) for side in (left, right)]
            same = _COMPARISONS[op](*sides)
            return same.to_numpy() if isinstance(same, pl.Series) else np.asarray(same)
        a, b = self._comparable(left, right), self._comparable(right, left)
        return np.asarray(_COMPARISONS[op](self._without_nan(node, a), self._without_nan(node, b)))

    def _comparable(self, value: Value, other: Value) -> Value:
        """A constant as the column that it is compared with would store it."""
        if not isinstance(other, pl.Series) or isinstance(value, pl.Series):
            return value
        if isinstance(value, str):
            text = pl.Series([value])
            parsed = text.str.to_date("%Y-%m-%d", strict=False) if other.dtype.is_temporal() else text
            number = to_numbers(parsed)[0]
            return value if number is None else np.asarray(number)
        if value.ndim == 0 and other.dtype == pl.Float32:  # else a stored 0.1 would exceed the constant 0.1
            with np.errstate(over="ignore"):
                return value.astype(np.float32).astype(np.float64)
        return value

    def _where(self, flags: np.ndarray, yes: Value, no: Value) -> Value:
        if not (_holds_text(yes) and _holds_text(no)):
            return np.where(flags, self._float(yes), self._float(no))
        a, b = (pl.lit(side).cast(pl.String) for side in (yes, no))
        return pl.select(pl.when(pl.Series(np.broadcast_to(flags, self.frame.height))).then(a).otherwise(b)).to_series()

    def _cut(self, node: Node, value: Value, breaks: Any, labels: Any, right: bool) -> pl.Series:
        if isinstance(value, pl.Series) and value.dtype == pl.Float32:
            value = restored(value)
        numbers = np.broadcast_to(self._without_nan(node, value), self.frame.height)
        return Cut(list(breaks), labels, right).values(pl.Series(numbers))
