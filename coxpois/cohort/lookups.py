"""Strata, clusters and weights from a table with no times, such as the county of each zip code."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from coxpois.cohort.exposure.periods import usual_period
from coxpois.cohort.problems import label
from coxpois.errors import InputError
from coxpois.messages import count, listing, note
from coxpois.options.fit import FitOptions
from coxpois.options.groups.tables import OFF
from coxpois.tables.base import Table
from coxpois.tables.names import fold
from coxpois.tables.usual_names import USUAL_NAMES
from coxpois.tables.values import common_key
from coxpois.tables.views import View

_ROLES = ("strata", "clusters", "robust", "survey_strata", "weight", "multiplier", "offset")
_MOST_ROWS = 2_000_000  # a lookup is held in memory, and joined to every batch


@dataclass(frozen=True)
class _Link:
    """A lookup's keys as it spells them, and as the primary does. `exact` holds the folded names in --text."""

    keys: list[str]
    primary_keys: list[str]
    exact: set[str]


class LookedUp(View):
    """The primary table with some columns of a lookup. They are blank where the lookup lacks the key."""

    def __init__(self, primary: Table, lookup: Table, columns: Sequence[str], link: _Link) -> None:
        super().__init__(primary, primary.schema | {name: lookup.schema[name] for name in columns})
        self.labels = {**self.labels, **{name: lookup.labels[name] for name in columns if name in lookup.labels}}
        self._lookup, self._link, self._columns = lookup, link, list(columns)
        self._converters = [
            common_key([lookup.schema[key], primary.schema[own]], fold(key) in link.exact)
            for key, own in zip(link.keys, link.primary_keys, strict=True)
        ]
        rows = lookup.read([*link.keys, *columns]).drop_nulls(link.keys)
        keys = self._keys(rows, link.keys)
        first = keys.hstack(rows[self._columns]).select(pl.struct(pl.all()).is_first_distinct()).to_series()
        rows, keys = rows.filter(first), keys.filter(first)
        if len(twice := keys.is_duplicated().arg_true()):
            key = ", ".join(f"{name} {label(rows, name, twice[0])}" for name in link.keys)
            raise InputError(
                f"{lookup.name} has more than one {listing(self._columns)} for {key} ({count(len(twice), 'row')} in "
                "all). Strata, clusters and weights need one value for each key: keep one row."
            )
        self._values = keys.hstack(rows[self._columns])

    def _keys(self, frame: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
        parts = zip(self._link.keys, self._converters, names, strict=True)
        return pl.DataFrame({key: convert(frame[name]) for key, convert, name in parts})

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        own, link = [name for name in columns if name not in self._columns], self._link
        if len(own) == len(columns):
            yield from self.table.batches(own, rows)
            return
        for frame in self.table.batches([*own, *link.primary_keys], rows):
            keys = self._keys(frame, link.primary_keys)
            found = keys.join(self._values, on=link.keys, how="left", maintain_order="left")
            yield pl.DataFrame([(frame if name in own else found)[name] for name in columns])

    def fingerprint(self) -> dict[str, Any]:
        known = self.table.fingerprint()
        return {**known, "lookups": [*known.get("lookups", []), self._lookup.fingerprint()]}


def with_lookups(tables: Sequence[Table], models: Sequence[FitOptions]) -> list[Table]:
    """The tables, primary first, after the columns that these models' roles name have moved from lookups to it."""
    primary, *secondaries = tables
    options = models[0]
    named = [name for model in models for role in _ROLES for name in _names(getattr(model, role))]
    for at, table in enumerate(secondaries):
        wanted = (table.find(name) for name in named if not primary.find(name))
        if not (columns := list(dict.fromkeys(filter(None, wanted)))) or _has_times(table, options):
            continue
        if table.height > _MOST_ROWS:
            raise InputError(
                f"{table.name} has {table.height:,} rows, too many to look up strata, clusters or weights in. "
                f"Add {listing(columns)} to {primary.name}."
            )
        asked = [key for name in options.key if name and (key := table.find(name))]
        if keys := asked or [name for name in table.schema if primary.find(name)]:
            link = _Link(keys, [primary.require(key, "--key") for key in keys], set(map(fold, options.text)))
            note(f"Looked up {listing(columns)} in {table.name}, by {listing(keys)}.")
            primary = LookedUp(primary, table, columns, link)
            secondaries[at] = View(table, {name: each for name, each in table.schema.items() if name not in columns})
    return [primary, *secondaries]


def _names(given: str | Sequence[str] | None) -> list[str]:
    """--robust holds its columns in one text."""
    return list(filter(None, [given, *given.split(",")] if isinstance(given, str) else given or ()))


def _has_times(table: Table, options: FitOptions) -> bool:
    ends = [options.start, options.stop, options.secondary_start, options.secondary_stop, *USUAL_NAMES["start"]]
    if options.period != OFF and not options.count:
        ends += [*options.period, *usual_period(table)]
    return any(name and table.find(name) for name in ends)
