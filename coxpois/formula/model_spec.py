"""A formula with its levels, means and knots fixed, which makes the same design columns for any rows."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from functools import cached_property, reduce
from itertools import product
from math import prod
from typing import Any, TypeVar

import numpy as np
import polars as pl

from coxpois.errors import InputError
from coxpois.formula.ast import Node, as_tuples
from coxpois.formula.categorical import Categorical
from coxpois.formula.evaluate import FactorEvaluator
from coxpois.formula.expand_terms import Part
from coxpois.formula.splines import Numeric, PenalisedSpline, Polynomial, Spline

FORMAT_VERSION = 1

# A factor once its coding is fixed. Each has `names(reduced)` and `columns(frame, reduced)`, one (rows,) array a name;
# `reduced` drops a categorical factor's reference level. Saved fits hold these class and field names: keep them.
Coded = Numeric | Categorical | Polynomial | Spline
_KINDS = {kind.__name__: kind for kind in (Numeric, Categorical, Polynomial, Spline, PenalisedSpline)}
T = TypeVar("T")


@dataclass(frozen=True)
class EncodedTerm:
    """A term and its `columns` in the design.

    Each of `parts` is one product of columns, as pairs of an index into `factors` and whether that factor is reduced.
    An interaction without its main effects may need several parts to be of full rank.
    """

    factors: tuple[Coded, ...]
    parts: tuple[Part, ...]
    columns: range

    @cached_property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors)

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.expression.variables))

    @property
    def names(self) -> list[str]:
        return [
            ":".join(names)
            for part in self.parts
            for names in _combinations([self.factors[i].names(reduced) for i, reduced in part])
        ]

    @property
    def penalised(self) -> list[int]:
        """Those of `columns` that involve the bending columns of a pspline."""

        def bends(factor: Coded, reduced: bool) -> list[bool]:
            return [at > 0 and isinstance(factor, PenalisedSpline) for at in range(len(factor.names(reduced)))]

        flags = (flags for part in self.parts for flags in _combinations([bends(self.factors[i], r) for i, r in part]))
        return [column for column, each in zip(self.columns, flags, strict=True) if any(each)]

    @property
    def is_plain(self) -> bool:
        """Whether the term is one numeric column just as it stands."""
        return (
            len(self.factors) == 1
            and isinstance(self.factors[0], Numeric)
            and self.factors[0].expression.op == "column"
        )

    def is_linear_in(self, variable: str) -> bool:
        """Whether the columns are straight lines in the variable, as for x, center(x), I(x / 10) and x:sex."""
        using = self._using(variable)
        return len(using) == 1 and isinstance(using[0], Numeric) and using[0].expression.is_linear_in(variable)

    def is_spline_of(self, variable: str) -> bool:
        """Whether the variable enters through a spline or poly."""
        return any(isinstance(factor, Spline | Polynomial) for factor in self._using(variable))

    def _using(self, variable: str) -> list[Coded]:
        return [factor for factor in self.factors if variable in factor.expression.variables]


@dataclass(frozen=True)
class Encoding:
    """The terms of a formula, each with its coding and its columns in the design."""

    text: str
    terms: tuple[EncodedTerm, ...]

    @cached_property
    def names(self) -> list[str]:
        """The design's columns. There is no intercept."""
        return [name for term in self.terms for name in term.names]

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for term in self.terms for name in term.variables))

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """The levels of each variable that is used as categories."""
        factors = [factor for term in self.terms for factor in term.factors if isinstance(factor, Categorical)]
        return {factor.expression.value: factor.levels for factor in factors if factor.expression.op == "column"}

    def encode(self, frame: pl.DataFrame, terms: Iterable[EncodedTerm] | None = None) -> list[np.ndarray]:
        """One array for each column of these terms (all by default); the frame needs only their variables.

        Indicators are bool. A plain numeric column is the frame's own memory, in its own dtype. Do not write to them.
        """
        known: dict[tuple[str, Node, bool], list[np.ndarray]] = {}

        def columns_of(factor: Coded, reduced: bool) -> list[np.ndarray]:
            key = factor.name, factor.expression, reduced
            if key not in known:
                known[key] = factor.columns(frame, reduced)
            return known[key]

        columns = []
        for term in self.terms if terms is None else terms:
            for part in term.parts:
                for arrays in _combinations([columns_of(term.factors[i], reduced) for i, reduced in part]):
                    columns.append(arrays[0] if len(arrays) == 1 else _product(term, frame, arrays))
        return columns

    def matrix(self, frame: pl.DataFrame) -> np.ndarray:
        """The design: (rows, columns) float64."""
        matrix = np.empty((frame.height, len(self.names)), order="F")
        for at, column in enumerate(self.encode(frame)):
            matrix[:, at] = column
        return matrix

    def to_json(self) -> dict[str, Any]:
        """Plain data for `json.dump`."""
        terms = [{"factors": [_dump(f) for f in term.factors], "parts": term.parts} for term in self.terms]
        return json.loads(json.dumps({"format_version": FORMAT_VERSION, "text": self.text, "terms": terms}))

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Encoding":
        try:
            if data["format_version"] != FORMAT_VERSION:
                raise InputError("The saved formula is from another version of coxpois. Fit the model again.")
            terms = [(tuple(map(_load, term["factors"])), as_tuples(term["parts"])) for term in data["terms"]]
            return cls.of(data["text"], terms)
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, RecursionError):
            raise InputError("The saved formula is damaged. Fit the model again.") from None

    @classmethod
    def of(cls, text: str, terms: Iterable[tuple[tuple[Coded, ...], tuple[Part, ...]]]) -> "Encoding":
        """From each term's factors and parts, giving the terms consecutive columns."""
        encoded, start = [], 0
        for factors, parts in terms:
            width = sum(prod(len(factors[i].names(reduced)) for i, reduced in part) for part in parts)
            encoded.append(EncodedTerm(factors, parts, range(start, start + width)))
            start += width
        return cls(text, tuple(encoded))


def _combinations(lists: list[list[T]]) -> Iterator[tuple[T, ...]]:
    """One item from each list, the first list varying fastest, as in formulaic and R."""
    return (combination[::-1] for combination in product(*reversed(lists)))


def _product(term: EncodedTerm, frame: pl.DataFrame, arrays: tuple[np.ndarray, ...]) -> np.ndarray:
    """One column of an interaction: the product of its factors' (rows,) arrays, checked to be finite."""
    if all(array.dtype == bool for array in arrays):
        return reduce(np.logical_and, arrays)
    with np.errstate(all="ignore"):
        values = reduce(lambda a, b: np.multiply(a, b, dtype=np.float64), arrays)
    return FactorEvaluator(term.name, frame).finite(Node("*", tuple(f.expression for f in term.factors)), values)


def _dump(factor: Coded) -> dict[str, Any]:
    return {"kind": type(factor).__name__, **{field.name: getattr(factor, field.name) for field in fields(factor)}}


def _load(data: Mapping[str, Any]) -> Coded:
    values = {key: as_tuples(value) for key, value in data.items() if key != "kind"}
    return _KINDS[data["kind"]](**{**values, "expression": Node.from_json(data["expression"])})
