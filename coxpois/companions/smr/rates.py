"""Read --rates into an array by key, age band and period band."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from coxpois.companions.common.columns import find_column, is_blank, plain
from coxpois.companions.smr.bands import band_limits
from coxpois.companions.smr.options import Options
from coxpois.errors import InputError
from coxpois.messages import count, listing
from coxpois.runtime.factorize import lookup
from coxpois.tables.base import Table
from coxpois.tables.names import fold
from coxpois.tables.values import common_key, numbers


@dataclass(frozen=True)
class Rates:
    name: str
    age: str | None  # the columns, where the rates differ by them
    period: str | None
    ages: np.ndarray  # where each band starts; the first at minus infinity
    periods: np.ndarray
    forms: dict[str, Callable[[pl.Series], pl.Series]]  # by key column of the primary: its comparable form
    keys: pl.DataFrame
    values: np.ndarray  # keys by ages by periods; NaN where there is no rate, as throughout one last key

    def key_of(self, frame: pl.DataFrame) -> np.ndarray:
        """Each row's index on the first axis of `values`, for a batch of the primary."""
        if not self.forms:
            return np.zeros(frame.height, np.int64)
        key = lookup(pl.DataFrame({name: form(frame[name]) for name, form in self.forms.items()}), self.keys)
        return np.where(key < 0, self.keys.height, key)


def read_rates(options: Options, primary: Table, roles: set[str | None]) -> Rates:
    """`roles` are the primary's times and outcome, which are no keys."""
    table = options.rates
    if not table.height:
        raise InputError(f"{table.name} has no rows.")
    rate = table.require(options.rate or "rate", "--rate")
    links = {table.require(name, "--key"): primary.require(name, "--key") for name in options.key if name}
    age, period = (
        None if column in links else column
        for column in (find_column(table, "age", options.age), find_column(table, "period", options.period, ["year"]))
    )
    if not options.key:
        shared = {name: primary.find(name) for name in table.schema if name not in (rate, age, period)}
        links = {name: column for name, column in shared.items() if column and column not in roles}
    frame = table.read([rate, *links, *filter(None, [age, period])])
    as_typed = set(map(fold, options.text))
    forms = {
        column: common_key([primary.schema[column], table.schema[name]], fold(name) in as_typed)
        for name, column in links.items()
    }
    for name in links:
        _refuse(table, is_blank(frame[name]), f"Column '{name}' is blank", "Fill it in, or remove the row.")
    keyed = pl.DataFrame({column: forms[column](frame[name]) for name, column in links.items()})
    keys = keyed.unique(maintain_order=True)
    key = lookup(keyed, keys) if links else np.zeros(table.height, np.int64)
    (ages, a), (periods, p) = _edges(table, frame, age), _edges(table, frame, period)
    values = np.full((key.max() + 2, len(ages), len(periods)), np.nan)
    cells = pl.Series(np.ravel_multi_index((key, a, p), values.shape))
    _refuse(
        table,
        ~cells.is_first_distinct().to_numpy(),
        f"There is a second rate for the same {listing([*filter(None, [age, period]), *links]) or 'people'}",
        "Keep one, or name the column that tells them apart with --age, --period or --key.",
    )
    given = numbers(table, frame, rate)
    negative = f"Column '{rate}' holds the negative rate {plain(given[np.argmax(given < 0)])}"
    _refuse(table, given < 0, negative, "Correct it, or leave it blank if it is not known.")
    values[key, a, p] = given / options.rate_per
    return Rates(table.name, age, period, ages, periods, forms, keys, values)


def _edges(table: Table, frame: pl.DataFrame, column: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The bands' lower edges and each row's band. A band lasts until the next, unless its label ends it sooner."""
    if column is None:
        return np.array([-np.inf]), np.zeros(frame.height, np.int64)
    first, last = band_limits(table, frame[column])
    starts = np.unique(first)
    following = np.append(starts, np.inf)[np.searchsorted(starts, first) + 1]
    _refuse(table, last > following, f"A band of '{column}' overlaps the next", "Remove rows that are subtotals.")
    # '40-44' ends at 45, but among labels such as '40-45' and '45-50' the last number is the end itself.
    ends = last if (last == following).any() else last + 1
    edges = np.unique(np.r_[-np.inf, starts, ends[ends < following]])
    return edges, np.searchsorted(edges, first)


def _refuse(table: Table, bad: np.ndarray, problem: str, cure: str) -> None:
    if bad.any():
        raise InputError(f"{problem} at {table.place(int(bad.argmax()))} ({count(int(bad.sum()), 'such row')}). {cure}")
