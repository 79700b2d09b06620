"""One pass over the linked cohort: its counts, its strata and leaves, and its event times."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl

from coxpois.cohort.columns import EVENT, ORIGIN, ROW, START, STOP, TIME_AT_RISK, WEIGHT
from coxpois.cohort.outcome import events_in
from coxpois.cohort.people import People, count_people
from coxpois.cohort.plan import CohortPlan
from coxpois.cohort.problems import label
from coxpois.cohort.ties import tie_anchors
from coxpois.errors import InputError
from coxpois.message_parts import Message, Tally
from coxpois.messages import Warnings, count, note
from coxpois.runtime.arrays import read_only
from coxpois.runtime.factorize import bounds, factorize, lookup
from coxpois.runtime.memory import Budget
from coxpois.runtime.partitions import Buckets, hash_buckets
from coxpois.runtime.scratch import Scratch
from coxpois.runtime.threads import side_by_side
from coxpois.runtime.workers import Workers

MOST_STRATA = 20_000_000
_STRATUM = "__stratum"  # a column that exists only within `_exits`
Codes = dict[tuple[str, ...], np.ndarray]  # each row's position among the strata and the leaves, by their columns
_SPELL_BYTES = 200  # a row's id and times, while they are sorted to find overlaps


@dataclass(frozen=True)
class Counts:
    """Of the rows that are used, but for `input_rows`. None is weighted."""

    input_rows: int
    rows: int
    people: int
    events: int
    person_time: float  # in days if `dates`
    strata: int
    event_times: int
    dates: bool


@dataclass(frozen=True)
class Weights:
    """Totals of the --weight column over the rows that are used."""

    whole: bool = True  # whether every weight is a whole number
    of_events: float = 0.0
    squares_of_events: float = 0.0

    @classmethod
    def of(cls, plan: CohortPlan, rows: pl.DataFrame) -> "Weights":
        if not plan.roles.weight:
            return cls()
        weight, events = rows[WEIGHT].to_numpy(), events_in(rows, rows[EVENT].to_numpy(), plan.count_column)
        return cls(bool((weight == np.round(weight)).all()), float(weight @ events), float(weight**2 @ events))

    def __add__(self, other: "Weights") -> "Weights":
        squares = self.squares_of_events + other.squares_of_events
        return Weights(self.whole and other.whole, self.of_events + other.of_events, squares)

    @property
    def effective_scale(self) -> float:
        """Sampling weights times this have the same sum as their squares, so that events vary as counts would."""
        return self.of_events / self.squares_of_events


@dataclass(frozen=True)
class EventTimes:
    """The strata and their event times, numbered by the time indices that blocks/block.py describes."""

    labels: pl.DataFrame  # a row for each stratum, in sorted order
    rows: np.ndarray  # (strata,) how many rows each has
    bounds: np.ndarray  # (strata + 1,) each stratum's base index, and then the number of time indices
    times: np.ndarray  # (times,) -inf at a base, and then the stratum's distinct event times, rising
    tolerance: float  # times this close are tied


def analysis_time(rows: pl.DataFrame, column: str) -> np.ndarray:
    """The rows' START or STOP less their origin, (rows,)."""
    time = rows[column].to_numpy()
    return time - rows[ORIGIN].to_numpy() if ORIGIN in rows.columns else time


@dataclass(frozen=True)
class _Distinct:
    """Distinct rows of some columns, in sorted order, with how often each was seen."""

    labels: pl.DataFrame = field(default_factory=pl.DataFrame)
    counts: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))

    @classmethod
    def of(cls, frame: pl.DataFrame, columns: Sequence[str]) -> tuple["_Distinct", np.ndarray]:
        """With each row's position among them."""
        if not columns:
            return cls(pl.DataFrame(height=1), np.array([frame.height])), np.zeros(frame.height, np.int64)
        codes, labels = factorize(frame, columns)
        return cls(labels, np.bincount(codes, minlength=labels.height)), codes

    def __add__(self, other: "_Distinct") -> "_Distinct":
        if not (len(self.counts) and len(other.counts)):
            return self if len(self.counts) else other
        if self.labels.equals(other.labels):
            return _Distinct(self.labels, self.counts + other.counts)
        codes, labels = factorize(pl.concat([self.labels, other.labels]), self.labels.columns)
        return _Distinct(labels, np.bincount(codes, np.concatenate([self.counts, other.counts])).astype(np.int64))


@dataclass(frozen=True)
class Summary:
    """What the cohort must know of one chunk."""

    rows: int
    events: int
    without_id: int
    person_time: float
    weights: Weights
    strata: _Distinct
    leaves: _Distinct
    event_times: _Distinct
    nesting: _Distinct  # of the top clusters in the --robust groups
    spells: Buckets  # the rows' ids and times, by a hash of the id, for the check of overlaps

    @classmethod
    def of(cls, plan: CohortPlan, rows: pl.DataFrame, scratch: Scratch | None, buckets: int) -> tuple["Summary", Codes]:
        """The rows have TIME_AT_RISK. Their spells go into this many buckets, in `scratch` if there is one."""
        roles = plan.roles
        (strata, stratum), (leaves, leaf), spells = side_by_side(
            partial(_Distinct.of, rows, roles.strata),
            partial(_Distinct.of, rows, roles.clusters),
            partial(_spells, rows, roles.id, scratch, buckets),
        )
        events = np.flatnonzero(rows[EVENT].to_numpy())
        summary = cls(
            rows=rows.height,
            events=len(events),
            without_id=rows[roles.id].null_count() if roles.id else rows.height,
            person_time=float(rows[TIME_AT_RISK].sum()),
            weights=Weights.of(plan, rows),
            strata=strata,
            leaves=leaves,
            event_times=_exits(strata.labels, stratum[events], analysis_time(rows, STOP)[events]),
            nesting=_Distinct.of(rows, names)[0] if (names := _nesting_columns(plan)) else _Distinct(),
            spells=spells,
        )
        return summary, {tuple(roles.strata): stratum, tuple(roles.clusters): leaf}


def _spells(rows: pl.DataFrame, name: str | None, scratch: Scratch | None, buckets: int) -> Buckets:
    """The times of the rows that have an id, in the column `name`."""
    spells = Buckets(scratch)
    if name and rows[name].count():
        named = rows[list(dict.fromkeys([name, START, STOP, EVENT, ROW]))]
        named = named.filter(named[name].is_not_null()) if named[name].has_nulls() else named
        spells.scatter(named, hash_buckets(named[[name]], buckets))
    return spells


def _exits(strata: pl.DataFrame, stratum: np.ndarray, time: np.ndarray) -> _Distinct:
    """The distinct strata and times of some events, whose `stratum` is a position among `strata`."""
    if not len(time):
        return _Distinct()
    found, _ = _Distinct.of(pl.DataFrame({_STRATUM: stratum, STOP: time}), [_STRATUM, STOP])
    at = found.labels[_STRATUM]
    return _Distinct(pl.DataFrame([*(column.gather(at) for column in strata), found.labels[STOP]]), found.counts)


def _nesting_columns(plan: CohortPlan) -> list[str]:
    """The top level of clusters and the --robust column, if the model has both and they differ."""
    roles = plan.roles
    return [roles.clusters[0], roles.robust] if roles.robust and roles.clusters[:1] not in ((), (roles.robust,)) else []


def check_nesting(pairs: pl.DataFrame) -> None:
    """Refuse --robust groups that split a top-level cluster, given the distinct values of `_nesting_columns`."""
    if pairs.width == 2 and (split := pairs.to_series().is_duplicated()).any():
        top, robust = pairs.columns
        raise InputError(
            f"--robust {robust} must hold whole top-level clusters, but {top} "
            f"{label(pairs, top, split.arg_true()[0])} lies in several. Use --robust {top}, or a coarser column."
        )


def spell_buckets(plan: CohortPlan, budget: Budget) -> int:
    """How many buckets the spells need, for two to be in hand at once."""
    return math.ceil(plan.primary.height * _SPELL_BYTES / budget.share(0.3))


class Scan:
    """Adds up the chunks' summaries."""

    def __init__(self, plan: CohortPlan, budget: Budget) -> None:
        self.plan, self.budget, self._spells = plan, budget, Buckets(None)
        self.rows = self.events = self._without_id = 0
        self.person_time = 0.0
        self.weights = Weights()
        self.strata = self.leaves = self.nesting = self._event_times = _Distinct()

    def add(self, chunk: Summary) -> None:
        self.rows += chunk.rows
        self.events += chunk.events
        self._without_id += chunk.without_id
        self.person_time += chunk.person_time
        self.weights += chunk.weights
        self.strata += chunk.strata
        self.leaves += chunk.leaves
        self.nesting += chunk.nesting
        self._event_times += chunk.event_times
        self._spells.absorb(chunk.spells)
        self._check_size()

    def _check_size(self) -> None:
        if self.strata.labels.height > MOST_STRATA:
            raise InputError(f"--strata makes more than {MOST_STRATA:,} strata, which is the most. Use coarser ones.")
        # While chunks are still to come, say what all of them will need at this rate.
        held = sum(part.labels.estimated_size() + part.counts.nbytes for part in (self.strata, self._event_times))
        if 3 * held > self.budget.share(0.3):
            expected = 3 * held * self.plan.primary.height / self.rows
            self.budget.require(expected, 0.3, "so many distinct event times (rounding the times makes fewer)")

    def people(self, tolerance: float, workers: Workers, warnings: Warnings) -> People:
        """To be called once, after the last chunk. A row with no id is a person."""
        named = count_people(self.plan, self._spells, tolerance, workers, warnings)
        return People(named.total + self._without_id, named.with_several_events)

    def counts(self, people: int) -> Counts:
        return Counts(
            self.plan.primary.height, self.rows, people, self.events, self.person_time, self.strata.labels.height,
            self._event_times.labels.height, self.plan.dates,
        )  # fmt: skip

    def event_times(self, tolerance: float, warnings: Warnings) -> EventTimes:
        """Merge the times that tie, and number the rest."""
        strata, exits = self.strata.labels, self._event_times.labels
        stratum, time = lookup(exits[strata.columns] if strata.width else exits, strata), exits[STOP].to_numpy()
        keep = np.empty(len(time), bool)
        tie_anchors(stratum, read_only(time), tolerance, keep)
        if not keep.all():
            merged = (
                f"{count((~keep).sum(), 'event time')} within {tolerance:.2g} of an earlier one count as tied with it"
            )
            if tolerance > 1e-4 * np.ptp(time):
                warnings.add(
                    f"{merged}. That margin is 1e-12 of the largest time: check for a code like 9e15 in the times."
                )
            else:
                note(f"{merged}.")
        sizes = np.bincount(stratum[keep], minlength=strata.height)
        if eventless := int((sizes == 0).sum()):
            rows, named = Tally(self.strata.counts[sizes == 0].sum(), "row"), count(eventless, "stratum", "strata")
            note(Message(f"No events in {named} (", rows, "), which add nothing to the fit."))
        stratum_times = bounds(sizes + 1)
        times = np.full(stratum_times[-1], -np.inf)
        times[np.arange(keep.sum()) + stratum[keep] + 1] = time[keep]
        return EventTimes(strata, self.strata.counts, stratum_times, times, tolerance)
