"""Check the settings of C, cut, the scalings and the curves before any data are read."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

from coxpois.formula.limits import MOST_DEGREE, MOST_LEVELS, MOST_SPLINE_COLUMNS


class Unusable(Exception):
    """Why a part of a formula, or SQL, is refused. The caller catches it, and adds the text of that part."""


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _whole(low: int, high: int) -> tuple[Callable[[Any], bool], str]:
    return lambda value: type(value) is int and low <= value <= high, f"a whole number from {low} to {high}"


def _list_of(test: Callable[[Any], bool], most: int) -> Callable[[Any], bool]:
    return lambda value: (
        isinstance(value, tuple) and len(value) <= most and all(map(test, value)) and len(set(value)) == len(value)
    )


def _is_level(value: Any) -> bool:
    return isinstance(value, str | bool) or _is_number(value)


_TEXTS = _list_of(lambda label: isinstance(label, str), MOST_LEVELS)
_FLAG = (lambda value: isinstance(value, bool), "True or False")
_NUMBER = (_is_number, "a number")
_FLAG_OR_NUMBER = (lambda value: isinstance(value, bool) or _is_number(value), "True, False or a number")
_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "contrasts": (_is_level, "Treatment(level)"),
    "levels": (_list_of(_is_level, MOST_LEVELS), f"a list of at most {MOST_LEVELS:,} different levels"),
    "labels": (lambda value: value is False or _TEXTS(value), "a list of different texts, or False"),
    "breaks": (_list_of(lambda x: type(x) in (int, float), MOST_LEVELS), "a list of different numbers"),
    "knots": (_list_of(_is_number, MOST_SPLINE_COLUMNS), f"a list of at most {MOST_SPLINE_COLUMNS} different numbers"),
    "right": _FLAG,
    "raw": _FLAG,
    "center": _FLAG_OR_NUMBER,
    "scale": _FLAG_OR_NUMBER,
    "rescale": _FLAG_OR_NUMBER,
    "ddof": _whole(0, 1),
    "degree": _whole(1, MOST_DEGREE),
    "df": _whole(1, MOST_SPLINE_COLUMNS),
    "k": _whole(4, MOST_SPLINE_COLUMNS),
    "lower_bound": _NUMBER,
    "upper_bound": _NUMBER,
    "include_intercept": (lambda value: value is False, "False: a Cox model has no intercept"),
    "constraints": (lambda value: value == "center", "'center': a Cox model has no intercept"),
    "extrapolation": (lambda value: value in ("raise", "clip", "extend"), "'raise', 'clip' or 'extend'"),
}


def checked(function: str, defaults: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The function's settings: its `defaults`, overridden by the `given` values once they pass their rules."""
    settings = dict(defaults)
    for name, value in given.items():
        if name not in defaults:
            raise Unusable(f"{function} has no setting '{name}'; it takes {', '.join(defaults) or 'none'}")
        if value is not None:
            test, wanted = _RULES[name]
            if not test(value):
                raise Unusable(f"{name} must be {wanted}")
            settings[name] = value
    if function == "cut":
        _check_cut(settings)
    if "df" in settings:
        _check_spline(function, settings)
    return settings


def _check_cut(settings: dict[str, Any]) -> None:
    breaks = settings["breaks"] = tuple(x for x in settings["breaks"] or () if math.isfinite(x))
    if not breaks or any(a > b for a, b in pairwise(breaks)):
        raise Unusable("cut needs a list of rising breaks, as in cut(age, [50, 65])")
    if settings["labels"] not in (None, False) and len(settings["labels"]) != len(breaks) + 1:
        raise Unusable(f"cut needs {len(breaks) + 1} labels: one for each interval, the two open ends included")


def _check_spline(function: str, settings: dict[str, Any]) -> None:
    given = (settings["df"] is not None) + (settings["knots"] is not None)
    if given == 2 or (given == 0 and function != "bs"):
        raise Unusable(f"give either df or knots, as in {function}(x, df=4)")
    if function == "bs" and settings["df"] is not None and settings["df"] < settings["degree"]:
        raise Unusable(f"df must be at least the degree, {settings['degree']}")
