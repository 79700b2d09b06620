"""An expression as plain data, and the list of everything that one may call."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

# Row by row, from numbers to numbers: the function and how many arguments it takes.
ARITHMETIC: dict[str, tuple[Any, int]] = {
    "log": (np.log, 1),
    "log2": (np.log2, 1),
    "log10": (np.log10, 1),
    "log1p": (np.log1p, 1),
    "exp": (np.exp, 1),
    "sqrt": (np.sqrt, 1),
    "abs": (np.abs, 1),
    "floor": (np.floor, 1),
    "ceil": (np.ceil, 1),
    "sin": (np.sin, 1),
    "cos": (np.cos, 1),
    "minimum": (np.minimum, 2),
    "maximum": (np.maximum, 2),
    "clip": (np.clip, 3),
}

# Functions of one expression and some settings: the settings in positional order, with their defaults.
_BOUNDS = {"lower_bound": None, "upper_bound": None}
SETTINGS: dict[str, dict[str, Any]] = {
    "C": {"contrasts": None, "levels": None},
    "cut": {"breaks": None, "labels": None, "right": True},
    "center": {},
    "scale": {"center": True, "scale": True, "ddof": 1},
    "standardize": {"center": True, "rescale": True, "ddof": 0},
    "poly": {"degree": 1, "raw": False},
    "bs": {"df": None, "knots": None, "degree": 3, "include_intercept": False, **_BOUNDS, "extrapolation": "raise"},
    "cr": {"df": None, "knots": None, **_BOUNDS, "constraints": "center"},
    "ns": {"df": None, "knots": None, **_BOUNDS},
    "pspline": {"k": 10, **_BOUNDS},
}
SCALINGS = ("center", "scale", "standardize")
CURVES = ("poly", "bs", "cr", "ns", "pspline")
FUNCTIONS = ("I", "Q", *ARITHMETIC, "where", *SETTINGS)


class Node(NamedTuple):
    """One operation of an expression. `op` is 'column', 'constant', an operator or a function's name.

    `value` is the column's name, the constant, or the function's settings as (name, value) pairs.
    """

    op: str
    args: tuple["Node", ...] = ()
    value: Any = None

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.value)

    @property
    def variables(self) -> tuple[str, ...]:
        if self.op == "column":
            return (self.value,)
        return tuple(dict.fromkeys(node.value for node in self.walk() if node.op == "column"))

    def walk(self) -> Iterator["Node"]:
        yield self
        for arg in self.args:
            yield from arg.walk()

    def is_linear_in(self, variable: str) -> bool:
        """Whether this is a + b * variable, where a and b do not involve the variable."""
        if self.op == "column":
            return self.value == variable
        involved = [arg for arg in self.args if variable in arg.variables]
        allowed = (
            self.op in ("+", "-")
            or (self.op == "*" and len(involved) == 1)
            or (self.op == "/" and variable not in self.args[1].variables)
        )
        return allowed and bool(involved) and all(arg.is_linear_in(variable) for arg in involved)

    @classmethod
    def from_json(cls, data: Any) -> "Node":
        op, args, value = data
        return cls(op, tuple(cls.from_json(arg) for arg in args), as_tuples(value))


def column(name: str) -> Node:
    return Node("column", value=name)


def constant(value: float | str) -> Node:
    return Node("constant", value=value)


def as_tuples(value: Any) -> Any:
    """Lists as tuples, at every depth, so that what is read from JSON can be hashed."""
    return tuple(as_tuples(item) for item in value) if isinstance(value, list | tuple) else value
