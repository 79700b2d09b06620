"""Columns and tables in Frictionless form, and the columns that several tables share."""

from collections.abc import Sequence
from functools import partial
from typing import Any

Json = dict[str, Any]


def column(kind: str, name: str, description: str, **more: Any) -> Json:
    """A name in angle brackets stands for any number of columns that the user's data or model name."""
    return {"name": name, "type": kind, "description": description, **more}


number, integer, text, boolean, anything = (
    partial(column, kind) for kind in ("number", "integer", "string", "boolean", "any")
)


def optional(*columns: Json) -> list[Json]:
    """Columns that a table may lack."""
    return [field | {"optional": True} for field in columns]


def role(kind: str, names: Sequence[str], option: str, description: str) -> Json:
    """An input column that is found by any of these names, or named by an option."""
    return column(kind, names[0], description, option=option, **({"aliases": list(names[1:])} if names[1:] else {}))


def reads(option: str, description: str, *columns: Json) -> Json:
    """An input table, under the option that names it."""
    return {"name": option, "description": description, "schema": {"fields": list(columns)}}


def writes(path: str, description: str, *columns: Json) -> Json:
    """An output table, under its file's name."""
    name, _, suffix = path.partition(".")
    where = {"name": name, "path": path, "format": suffix}
    return where | {"description": description, "schema": {"fields": list(columns)}}


def bounds(prefix: str = "", interval: str = "95% interval") -> list[Json]:
    return [
        number(f"{prefix}low", f"Lower end of the {interval}."),
        number(f"{prefix}high", f"Upper end of the {interval}."),
    ]


def with_interval(name: str, description: str, interval: str = "95% interval") -> list[Json]:
    return [number(name, description), *bounds(f"{name}_", interval)]


TERM = text("term", "The coefficient's name, as the formula spells it.")
COEF = number("coef", "The estimate, for one unit of the term, on the log scale.")
SE = number("se", "The estimate's standard error.")
STATISTIC = number("statistic", "The estimate over the standard error that its interval uses.")
P = number("p", "Two-sided p value.")
TEST = [
    number("chi2", "The test's quadratic form. It is a chi-square only where there is no f."),
    number("f", "The F statistic, where the covariance has degrees of freedom of its own."),
    integer("df", "How many coefficients are tested."),
    number("denominator_df", "That of the F test."),
    number("p", "The p value: from f if there is one, and otherwise from chi2."),
]
SCORE_TEST = [optional(field)[0] if field["name"] in ("f", "denominator_df") else field for field in TEST]
PER = number("per", "The increment that the ratio is given for.")
ESTIMATE = number("estimate", "The parameter's estimate.")
ROW = integer("row", "The row of the input table, from 0.")
COVARIATES = anything("<covariates>", "Whatever the formula uses: numbers, or categories.")
COORDINATES = [
    number("x", "Projected easting, or longitude in degrees under an alias.", aliases=["lon", "longitude"]),
    number("y", "Projected northing, or latitude in degrees under an alias.", aliases=["lat", "latitude"]),
]
