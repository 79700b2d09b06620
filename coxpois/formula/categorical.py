"""Categorical factors: finding their levels, and coding rows by them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from coxpois.errors import InputError, did_you_mean
from coxpois.formula.ast import Node
from coxpois.formula.evaluate import FactorEvaluator
from coxpois.formula.limits import MOST_LEVELS, BadValue, first_and_count, shorten
from coxpois.tables.values import is_text, to_labels, to_numbers

Frames = Iterable[tuple[pl.DataFrame, np.ndarray | None]]


@dataclass(frozen=True)
class Categorical:
    """Indicators of levels. With `reduced`, the reference level has no column."""

    name: str
    expression: Node
    levels: tuple[str, ...]
    reference: str

    def names(self, reduced: bool) -> list[str]:
        mark = "T." if reduced and len(self.levels) > 1 else ""
        return [f"{self.name}[{mark}{self.levels[code]}]" for code in self._kept(reduced)]

    def columns(self, frame: pl.DataFrame, reduced: bool) -> list[np.ndarray]:
        series = FactorEvaluator(self.name, frame).series(self.expression)
        codes = _codes(series, self.levels)
        if len(codes) and codes.min() < 0:
            position, count = first_and_count(codes < 0)
            problem = (
                f"{self.name} has the level '{shorten(_labels(series.slice(position, 1))[0])}', which the model "
                f"has not seen. Its levels are {_listed(self.levels)}."
            )
            raise BadValue(problem, frame, position, count, self.expression.variables)
        return [codes == code for code in self._kept(reduced)]

    def _kept(self, reduced: bool) -> list[int]:
        # A lone level keeps its constant column, so that the solver can say by name that it was dropped.
        drop = self.reference if reduced and len(self.levels) > 1 else None
        return [code for code, level in enumerate(self.levels) if level != drop]

    def find(self, wanted: Any, asker: str) -> str:
        """The level that a user means, be it typed 2 or 2.0, true or True."""
        text = str(wanted)
        for matches in (
            [level for level in self.levels if level == text],
            [level for level in self.levels if level.casefold() == text.strip().casefold()],
            [level for level in self.levels if _number(level) == _number(text)],
        ):
            if len(matches) == 1:
                return matches[0]
        raise InputError(
            f"{asker} asks for the level '{shorten(text)}', but no row in the fit has it. The levels of {self.name} "
            f"are {_listed(self.levels)}.{did_you_mean(text, self.levels)}"
        )


def learn_levels(name: str, node: Node, frames: Frames, declared: Sequence[Any] | None, bare: bool) -> Categorical:
    """The levels that occur. `bare` says that the user did not ask for categories with C()."""
    seen: pl.Series | None = None
    typos = _Typos(name)
    for frame, counts in frames:
        series = FactorEvaluator(name, frame).series(node)
        distinct = series.unique()
        if bare and node.op == "column" and series.dtype == pl.String:
            typos.add(frame, series, distinct, counts)
        if declared is not None:
            _refuse_undeclared(name, frame, series, declared)
        if seen is None or len(seen) <= MOST_LEVELS:
            seen = distinct if seen is None else pl.concat([seen, distinct]).unique()
        if len(seen) > MOST_LEVELS and not typos.mostly_numbers:  # else read on: a typo is the likelier cause
            break
    typos.refuse()
    if seen is None:
        raise InputError(f"No rows are left from which to learn the levels of {name}.")
    if len(seen) > MOST_LEVELS:
        raise InputError(
            f"The formula's {name} has more than {MOST_LEVELS:,} levels, the most that a factor can have. "
            "Use --strata or --clusters for such a column"
            + (f", or I(1 * {name}) if its values are quantities." if typos.mostly_numbers else ".")
        )
    seen = (seen.cast(pl.String) if isinstance(seen.dtype, pl.Categorical) else seen).sort()
    if declared is not None:
        seen = seen.gather(np.argsort(_codes(seen, _declared_labels(declared))))
    levels = tuple(dict.fromkeys(_labels(seen)))
    return Categorical(name, node, levels, levels[0])


class _Typos:
    """Spots a numeric column that a typo turned into text: its values are mostly numbers, but not all."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.excess_of_numbers = 0.0  # rows that hold a number, minus rows that do not
        self.rows = 0
        self.first: tuple[pl.DataFrame, int, str] | None = None

    @property
    def mostly_numbers(self) -> bool:
        return self.excess_of_numbers > 0

    def add(self, frame: pl.DataFrame, series: pl.Series, distinct: pl.Series, counts: np.ndarray | None) -> None:
        words = distinct.filter(to_numbers(distinct).is_null())
        text = np.ones(len(series), bool) if len(words) == len(distinct) else series.is_in(words.implode()).to_numpy()
        position, rows = first_and_count(text)
        self.excess_of_numbers += (
            len(text) - 2 * rows if counts is None else float(counts.sum()) - 2 * float(counts[text].sum())
        )
        self.rows += rows
        if rows and self.first is None:
            self.first = frame, position, series[position]

    def refuse(self) -> None:
        if self.first is not None and self.mostly_numbers:
            frame, position, value = self.first
            problem = (
                f"Column '{self.name}' is mostly numbers but holds the text '{shorten(value)}'. "
                f"Mend the value, or write C({self.name}) in the formula if these are categories."
            )
            raise BadValue(problem, frame, position, self.rows, [self.name])


def _refuse_undeclared(name: str, frame: pl.DataFrame, series: pl.Series, declared: Sequence[Any]) -> None:
    if (bad := _codes(series, _declared_labels(declared)) < 0).any():
        position, count = first_and_count(bad)
        level = shorten(_labels(series.slice(position, 1))[0])
        raise BadValue(
            f"The formula's {name} does not list the level '{level}'. Add it.", frame, position, count, [series.name]
        )


def _declared_labels(declared: Sequence[Any]) -> list[str]:
    labels = (_labels(pl.Series([level]))[0] if isinstance(level, float) else str(level) for level in declared)
    return list(dict.fromkeys(labels))


def _labels(series: pl.Series) -> list[str]:
    if series.dtype == pl.Boolean:
        return [str(flag) for flag in series]
    if is_text(series.dtype):
        return series.cast(pl.String).to_list()
    return to_labels(series).to_list()


def _number(text: str) -> float:
    """The number that a level spells, or NaN, which equals nothing."""
    try:
        return float({"true": "1", "false": "0"}.get(text.lower(), text))
    except ValueError:
        return float("nan")


def _codes(series: pl.Series, levels: Sequence[str]) -> np.ndarray:
    """Each row's index in `levels`, or -1: (rows,) int16."""
    if series.dtype == pl.String:
        return series.cast(pl.Enum(levels), strict=False).to_physical().cast(pl.Int16).fill_null(-1).to_numpy()
    if isinstance(series.dtype, pl.Enum):
        table = _codes_of_labels(series.dtype.categories.to_list(), levels, by_value=False)
        return table.take(series.to_physical().to_numpy())
    distinct = series.unique()
    table = _codes_of_labels(_labels(distinct), levels, by_value=not is_text(series.dtype))
    if series.dtype.is_integer() and len(series):
        values = distinct.to_numpy()
        if values.min() >= 0 and values.max() < 1 << 20:  # small codes index a table directly
            direct = np.empty(int(values.max()) + 1, dtype=np.int16)
            direct[values] = table
            return direct.take(series.to_numpy())
    return series.replace_strict(distinct, pl.Series(table), return_dtype=pl.Int16).to_numpy()


def _codes_of_labels(labels: list[str], levels: Sequence[str], by_value: bool) -> np.ndarray:
    """Each label's index in `levels`, or -1. With `by_value`, labels that spell the same number match too."""
    code_of = {level: code for code, level in enumerate(levels)}
    if by_value and any(label not in code_of for label in labels):  # the number 501 meets the level 00501
        values: dict[float, int] = {}
        for code, level in enumerate(levels):
            if abs(number := _number(level)) < 2**53:
                values[number] = -1 if number in values else code
        return np.array([code_of.get(label, values.get(_number(label), -1)) for label in labels], dtype=np.int16)
    return np.array([code_of.get(label, -1) for label in labels], dtype=np.int16)


def _listed(levels: Sequence[str]) -> str:
    return ", ".join(shorten(level, 30) for level in levels[:12]) + (", ..." if len(levels) > 12 else "")
