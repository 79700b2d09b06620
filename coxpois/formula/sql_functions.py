"""What each of SQL's operators and functions means. docs/sql.md says the same in words."""

import operator
import re
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import polars as pl

from coxpois.formula.arguments import Unusable
from coxpois.formula.sql_types import Interval, Value, alike, apply, convert, dtype_of, need
from coxpois.tables.values import is_text, to_labels, to_numbers

_DAY = 86_400  # seconds
_DATE_PARTS: dict[str, Callable[[pl.Expr], pl.Expr]] = {
    "year": lambda day: day.dt.year(),
    "quarter": lambda day: day.dt.quarter(),
    "month": lambda day: day.dt.month(),
    "week": lambda day: day.dt.week(),
    "day": lambda day: day.dt.day(),
    "doy": lambda day: day.dt.ordinal_day(),
    "dow": lambda day: day.dt.weekday() % 7,
    "isodow": lambda day: day.dt.weekday(),
    "hour": lambda day: day.cast(pl.Datetime).dt.hour(),
    "minute": lambda day: day.cast(pl.Datetime).dt.minute(),
    "second": lambda day: day.cast(pl.Datetime).dt.second(),
}


def in_doubles(function: Callable[..., Any], *values: Value) -> Value:
    """By numpy, as in formulas. polars divides by a constant through its reciprocal, so its 121 / 10 exceeds 12.1."""
    numbers = [need("numbers", value) for value in values]
    arrays = [np.asarray(x.to_numpy() if isinstance(x, pl.Series) else x, dtype=np.float64) for x in numbers]
    with np.errstate(all="ignore"):
        result = function(*arrays)
    return pl.Series(result, nan_to_null=True) if result.ndim else None if np.isnan(result) else float(result)


def arithmetic(function: Callable[..., Any], *values: Value) -> Value:
    """Whole numbers stay whole and exact, so that long ids and codes can be built and taken apart."""
    numbers = [need("numbers", value) for value in values]
    if any(dtype_of(number) != pl.Int64 for number in numbers):
        return in_doubles(function, *numbers)
    try:
        return apply(lambda *each: function(*(x.cast(pl.Int128) for x in each)).cast(pl.Int64), *numbers)
    except pl.exceptions.InvalidOperationError:
        raise Unusable("A whole number grows beyond 18 digits. Multiply by 1.0 first.") from None


def add(a: Value, b: Value) -> Value:
    if isinstance(a, Interval):
        a, b = b, a
    if isinstance(b, Interval):
        return _shifted(a, b)
    if is_text(dtype_of(a)) and is_text(dtype_of(b)):
        raise Unusable("It adds texts. Join them with ||, or make numbers of them with try_cast(x as double).")
    return arithmetic(operator.add, a, b)


def subtract(a: Value, b: Value) -> Value:
    if isinstance(b, Interval):
        return _shifted(a, Interval(-b.months, -b.seconds))
    if dtype_of(a).is_temporal() or dtype_of(b).is_temporal():
        days = (to_numbers(x) if isinstance(x, pl.Series) else to_numbers(pl.Series([x])).item() for x in alike(a, b))
        return in_doubles(operator.sub, *days)
    return arithmetic(operator.sub, a, b)


def _shifted(day: Value, by: Interval) -> Value:
    days, seconds = divmod(by.seconds, _DAY)
    day = apply(lambda x: x.dt.offset_by(f"{by.months}mo").dt.offset_by(f"{days}d"), need("dates", day))
    return apply(lambda x: x.cast(pl.Datetime("us")).dt.offset_by(f"{seconds}s"), day) if seconds else day


def compare(test: Callable[[Any, Any], Any], a: Value, b: Value) -> Value:
    # The time between two dates is in days, so an interval is too.
    a, b = (x.seconds / _DAY if isinstance(x, Interval) and not x.months else x for x in (a, b))
    if test not in (operator.eq, operator.ne):
        a, b = _in_order(a, b), _in_order(b, a)
    return apply(test, *alike(a, b))


def _in_order(value: Value, other: Value) -> Value:
    """A factor is ranked by its levels, such as low, middle, high. If they are alphabetical, any text has a rank."""
    if not isinstance(dtype := dtype_of(value), pl.Enum):
        return value
    if dtype.categories.is_sorted():
        return value.cast(pl.String)
    if isinstance(other, str) and other not in dtype.categories:
        raise Unusable(f"'{other}' is no level of the factor, so has no rank. For alphabetical order, cast it as text.")
    return value


def is_in(value: Value, *choices: Value) -> Value:
    if any(isinstance(choice, pl.Series) for choice in choices):
        return apply(pl.any_horizontal, *(compare(operator.eq, value, choice) for choice in choices))
    value, *constants = alike(value, *choices)
    return apply(lambda x: x.is_in(pl.Series(constants).cast(dtype_of(value)).implode()), value)


def like(value: Value, pattern: Value, flags: str) -> Value:
    if not isinstance(pattern, str):
        raise Unusable("like takes a pattern in quotes, as in cause like 'I%'.")
    if "i" not in flags and re.fullmatch("[^%_]*%", pattern):  # the usual pattern, six times as fast
        return of_text(lambda x: x.str.starts_with(pattern[:-1]))(value)
    regex = pl.escape_regex(pattern).replace("%", ".*").replace("_", ".")
    return of_text(lambda x: x.str.contains(f"(?{flags})^{regex}$"))(value)


def choose(tests: list[Value], results: list[Value]) -> Value:
    """The result of the first test that holds, or else the last result."""
    *results, chosen = alike(*results)
    dtype = next((x.dtype for x in (*results, chosen) if isinstance(x, pl.Series)), None)  # so a factor stays one
    for test, result in zip(tests[::-1], results[::-1], strict=True):
        chosen = apply(lambda t, a, b: pl.when(t.cast(pl.Boolean)).then(a).otherwise(b), test, result, chosen)
    return chosen if dtype is None else convert(chosen, dtype)


def negated(test: Value) -> Value:
    return None if test is None else apply(operator.inv, test)


def is_null(value: Value) -> Value:
    return value.is_null() if isinstance(value, pl.Series) else value is None


def _coalesce(first: Value, *others: Value) -> Value:
    return choose([negated(is_null(value)) for value in (first, *others)[:-1]], [first, *others])


def _extreme(test: Callable[[Any, Any], Any], first: Value, *others: Value) -> Value:
    """Missing if any value is. But a missing date has not come yet, so it is not the earliest."""

    def of_two(a: Value, b: Value) -> Value:
        takes_a = compare(test, a, b)
        if test is operator.le and dtype_of(alike(a, b)[0]).is_temporal():
            return choose([is_null(b), takes_a], [a, a, b])
        return choose([is_null(a), takes_a], [a, a, b])

    return reduce(of_two, others, first)


def _round(value: Value, places: Value = 0) -> Value:
    """Halves go away from zero, as they are written: 2.675 gives 2.68, though its double lies just below."""
    if type(places) is not int or abs(places) > 15:
        raise Unusable("round takes a whole number of places, as in round(pm25, 1).")
    up, down = 10.0 ** max(places, 0), 10.0 ** max(-places, 0)

    def rounded(x: np.ndarray) -> np.ndarray:
        steps = np.floor(np.abs(x) * up / down)
        nearest = (steps + (np.abs(x) >= (steps + 0.5) * down / up)) * down / up
        return np.where(steps < 2**52, np.sign(x) * nearest + 0.0, x)

    if dtype_of(value := need("numbers", value)) != pl.Int64:
        return in_doubles(rounded, value)
    return value if places >= 0 else convert(in_doubles(rounded, value), pl.Int64())


def _power(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(base) | np.isnan(exponent), np.nan, base**exponent)  # numpy's NaN ** 0 is 1


def _substr(text: pl.Expr, start: pl.Expr, length: pl.Expr | None = None) -> pl.Expr:
    """Places count from 1."""
    skipped = (start - 1).clip(0)
    return text.str.slice(0, None if length is None else (start - 1 + length).clip(0)).str.slice(skipped)


def date_part(part: Value, day: Value) -> Value:
    if not isinstance(part, str) or part.lower() not in _DATE_PARTS:
        raise Unusable(f"The parts of a date are {', '.join(_DATE_PARTS)}.")
    return apply(_DATE_PARTS[part.lower()], need("dates", day))


def cast(value: Value, dtype: pl.DataType, strict: bool) -> Value:
    if not isinstance(value, pl.Series):
        return cast(pl.Series([value], dtype=dtype_of(value)), dtype, strict).item()
    if dtype == pl.String:
        return to_labels(value)
    if not is_text(value.dtype):
        result = value.cast(dtype, strict=False)
    elif dtype.is_temporal():
        text = (value.cast(pl.String).str.strip_chars().str.replace("T", " ") + " 00:00:00").str.head(19)
        result = text.str.to_datetime("%Y-%m-%d %H:%M:%S", strict=False).cast(dtype)
    else:
        text = value.cast(pl.String).str.strip_chars()  # long ids are read exactly, and '65.0' by way of a double
        result = text.cast(dtype, strict=False).fill_null(to_numbers(text).cast(dtype, strict=False))
    if strict and result.null_count() > value.null_count():
        bad = value.filter(result.is_null()).drop_nulls()[0]
        raise Unusable(f"It cannot cast '{bad}'. try_cast makes such a value missing.")
    return result.fill_nan(None) if dtype.is_float() else result


def _whole_or(function: Callable[..., Any]) -> Callable[[Value], Value]:
    return lambda x: x if dtype_of(x).is_integer() else in_doubles(function, x)


def of_text(function: Callable[..., pl.Expr], *kinds: str) -> Callable[..., Value]:
    """A function of a text, and then of values of these kinds."""

    def call(*values: Value) -> Value:
        return None if any(x is None for x in values) else apply(function, *map(need, ("text", *kinds), values))

    return call


# Each function, with the fewest and the most values that it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Value], int, float]] = {
    "abs": (partial(arithmetic, abs), 1, 1),
    "sign": (lambda x: apply(pl.Expr.sign, need("numbers", x)), 1, 1),
    "ceil": (_whole_or(np.ceil), 1, 1),
    "floor": (_whole_or(np.floor), 1, 1),
    "round": (_round, 1, 2),
    "sqrt": (partial(in_doubles, np.sqrt), 1, 1),
    "exp": (partial(in_doubles, np.exp), 1, 1),
    "ln": (partial(in_doubles, np.log), 1, 1),
    "log2": (partial(in_doubles, np.log2), 1, 1),
    "log10": (partial(in_doubles, np.log10), 1, 1),
    "log1p": (partial(in_doubles, np.log1p), 1, 1),
    "pow": (partial(in_doubles, _power), 2, 2),
    "power": (partial(in_doubles, _power), 2, 2),
    "mod": (partial(arithmetic, operator.mod), 2, 2),
    "least": (partial(_extreme, operator.le), 1, np.inf),
    "greatest": (partial(_extreme, operator.ge), 1, np.inf),
    "coalesce": (_coalesce, 1, np.inf),
    "nullif": (lambda a, b: choose([compare(operator.eq, a, b)], [None, a]), 2, 2),
    "lower": (of_text(lambda x: x.str.to_lowercase()), 1, 1),
    "upper": (of_text(lambda x: x.str.to_uppercase()), 1, 1),
    "trim": (of_text(lambda x: x.str.strip_chars()), 1, 1),
    "length": (of_text(lambda x: x.str.len_chars()), 1, 1),
    "left": (of_text(lambda x, n: x.str.head(n), "numbers"), 2, 2),
    "right": (of_text(lambda x, n: x.str.tail(n), "numbers"), 2, 2),
    "substr": (of_text(_substr, "numbers", "numbers"), 2, 3),
    "starts_with": (of_text(lambda x, start: x.str.starts_with(start), "text"), 2, 2),
    "ends_with": (of_text(lambda x, end: x.str.ends_with(end), "text"), 2, 2),
    "date_part": (date_part, 2, 2),
    **{part: (partial(date_part, part), 1, 1) for part in ("year", "quarter", "month", "day")},
}
