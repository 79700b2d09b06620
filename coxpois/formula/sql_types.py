"""How SQL's values of different types meet. A value is a column, or a Python constant with None for null."""

import re
from collections.abc import Callable
from datetime import date, datetime, time
from typing import Any, NamedTuple

import polars as pl

from coxpois.formula.arguments import Unusable
from coxpois.tables.values import is_text

Value = Any

_DTYPES = {
    bool: pl.Boolean(), int: pl.Int64(), float: pl.Float64(), str: pl.String(),
    date: pl.Date(), datetime: pl.Datetime("us"), type(None): pl.Null(),
}  # fmt: skip
_CURES = {
    "dates": "Write entry >= '2005-01-01', year(entry) >= 2005 or exit > entry + interval '30 days'.",
    "numbers": "Only text goes in 'single quotes'. To convert, write cast(x as text) or try_cast(x as double).",
}
_MONTHS = {"y": 12, "year": 12, "q": 3, "quarter": 3, "mo": 1, "mon": 1, "month": 1}
_SECONDS = {
    "w": 604_800, "week": 604_800, "d": 86_400, "day": 86_400, "h": 3600, "hour": 3600,
    "m": 60, "min": 60, "minute": 60, "s": 1, "sec": 1, "second": 1,
}  # fmt: skip


class Interval(NamedTuple):
    months: int
    seconds: int

    @classmethod
    def parse(cls, text: str) -> "Interval":
        part = rf"\s*([-+]?\d+)\s*({'|'.join([*_MONTHS, *_SECONDS])})s?(?![a-z])[\s,]*"
        if not re.fullmatch(f"(?:{part})+", text := text.lower()) or "ms" in text:
            raise Unusable("Write an interval in whole units, as in interval '1 year 30 days' or interval '12 hours'.")
        parts = re.findall(part, text)
        return cls(*(sum(int(n) * sizes.get(unit, 0) for n, unit in parts) for sizes in (_MONTHS, _SECONDS)))


def dtype_of(value: Value) -> pl.DataType:
    if isinstance(value, Interval):
        raise Unusable("An interval can only be added to a date, or taken from one.")
    return value.dtype if isinstance(value, pl.Series) else _DTYPES[type(value)]


def kind_of(dtype: pl.DataType) -> str:
    """True and false count as the numbers 1 and 0."""
    return "text" if is_text(dtype) else "dates" if dtype.is_temporal() else "numbers"


def apply(function: Callable[..., pl.Expr], *values: Value) -> Value:
    """Have polars evaluate a function of these values. That of constants is a constant."""
    result = pl.select(function(*(pl.lit(value, dtype_of(value)) for value in values))).to_series()
    return result if any(isinstance(value, pl.Series) for value in values) else result.item()


def convert(value: Value, dtype: pl.DataType) -> Value:
    """To a wider type of its own kind."""
    if dtype_of(value) == dtype or value is None:
        return value
    if isinstance(value, pl.Series):
        return value.cast(dtype)
    if dtype.is_float():
        return float(value)
    if dtype.is_temporal():
        return datetime.combine(value, time())
    return value if is_text(dtype) else int(value)


def _to_date(text: str) -> date:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo:
        raise Unusable(f"'{text}' is not a date such as '2005-01-01' or '2005-01-01 12:00:00'.")
    return moment if ":" in text else moment.date()


def alike(*values: Value) -> list[Value]:
    """The values in one type, to be compared or chosen among."""
    if any(dtype_of(value).is_temporal() for value in values):
        values = tuple(_to_date(value) if isinstance(value, str) else value for value in values)
    dtypes = set(map(dtype_of, values)) - {pl.Null()}
    stored = list(dict.fromkeys(value.dtype for value in values if isinstance(value, pl.Series)))
    if len(kinds := sorted(set(map(kind_of, dtypes)))) > 1:
        raise Unusable(f"It mixes {kinds[0]} with {kinds[1]}. {_CURES[kinds[0]]}")
    if len(dtypes) <= 1:
        return list(values)
    common: pl.DataType
    if kinds == ["dates"]:
        common = pl.Datetime("us")
    elif kinds == ["numbers"]:
        common = pl.Float64() if any(dtype.is_float() for dtype in dtypes) else pl.Int64()
    elif len(stored) == 1 and isinstance(factor := stored[0], pl.Enum):  # new levels come after the factor's own
        common = pl.Enum(list(dict.fromkeys([*factor.categories, *(v for v in values if isinstance(v, str))])))
    else:
        common = pl.String()
    return [convert(value, common) for value in values]


def need(kind: str, value: Value) -> Value:
    """The value, if it is of this kind. Numbers come as Int64 or Float64, and a factor as plain text."""
    dtype = dtype_of(value)
    if kind == "dates" and isinstance(value, str):
        return _to_date(value)
    if dtype != pl.Null and kind_of(dtype) != kind:
        raise Unusable(f"It has {kind_of(dtype)} where {kind} should be. {_CURES[min(kind, kind_of(dtype))]}")
    if kind == "numbers":
        return convert(value, pl.Float64() if dtype.is_float() else pl.Int64())
    return convert(value, pl.String()) if kind == "text" else value


def flag(value: Value) -> Value:
    """True or false. A column of 0 and 1 will do, but no other number: cause = 1 or 2 is a slip."""
    if dtype_of(value) in (pl.Boolean, pl.Null):
        return value
    if isinstance(value, pl.Series) and value.dtype.is_numeric() and ((value == 0) | (value == 1)).all():
        return value == 1
    raise Unusable("It has a value that is not true or false. Write comparisons, as in age >= 65 or cause in (1, 2).")
