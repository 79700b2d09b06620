"""A cohort's checked and linked rows, kept for the models: in memory if they fit, else in scratch files.

A model reads them in input order to learn its levels, knots and percentiles, and then by stratum to build its blocks.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from coxpois.cohort.cells import count_weights
from coxpois.cohort.columns import EVENT, PART, PIECES, ROW, TIME_AT_RISK, WEIGHT, line_column
from coxpois.cohort.exposure.intervals import Exposure
from coxpois.cohort.exposure.join import Chunk, Linked, link
from coxpois.cohort.plan import CohortPlan
from coxpois.cohort.scan import EventTimes
from coxpois.runtime.factorize import codes_in, factorize
from coxpois.runtime.partitions import Buckets, hash_buckets, pack
from coxpois.runtime.scratch import Scratch
from coxpois.runtime.threads import side_by_side
from coxpois.runtime.workers import Workers

Part = tuple[pl.DataFrame, Linked | None]
_TOTALS = (PIECES, TIME_AT_RISK, EVENT)  # of an interval, over the rows that meet it
_POOLED = 8  # chunks whose intervals one task adds up


@dataclass
class StoredChunks:
    """Numbered chunks: their rows, and the intervals of each partitioned secondary table that those rows need."""

    rows: Buckets = field(default_factory=lambda: Buckets(None))
    tables: dict[int, Buckets] = field(default_factory=dict)
    linked: Linked | None = None  # the join of a cohort that is one chunk in memory

    def absorb(self, other: "StoredChunks", shift: int = 0) -> None:
        self.rows.absorb(other.rows, shift)
        for t, buckets in other.tables.items():
            self.tables.setdefault(t, Buckets(None)).absorb(buckets, shift)

    def only(self, number: int) -> "StoredChunks":
        """A view of one chunk, which `read` reads."""
        return StoredChunks(self.rows.only(number), {t: b.only(number) for t, b in self.tables.items()}, self.linked)

    def read(self) -> Chunk:
        rows, frames = self.rows.take(keep=True), {t: b.take(keep=True) for t, b in self.tables.items()}
        assert rows is not None
        return Chunk(rows, {t: frame for t, frame in frames.items() if frame is not None})

    def joined(self, plan: CohortPlan, exposures: Sequence[Exposure], most: int | None = None) -> Part:
        """The rows of a view, or a sample of about `most` of them, with their join to the secondary tables."""
        if most is None:
            chunk = self.read()
        else:
            rows = next(self.rows.pieces())
            first = {t: frame for t, b in self.tables.items() if (frame := next(b.pieces(), None)) is not None}
            chunk = Chunk(rows.gather_every(rows.height // most + 1), first)
        return chunk.rows, self.linked or (link(plan, exposures, chunk) if exposures else None)

    def discard(self, number: int) -> None:
        for buckets in (self.rows, *self.tables.values()):
            buckets.discard(number)
        self.linked = None

    def clear(self) -> None:
        for buckets in (self.rows, *self.tables.values()):
            buckets.clear()
        self.linked = None


@dataclass(frozen=True)
class KeptChunk:
    stored: StoredChunks
    intervals: Buckets  # the exposure intervals that the rows meet, with their _TOTALS

    @classmethod
    def of(cls, chunk: Chunk, linked: Linked | None, met: pl.DataFrame | None, scratch: Scratch | None) -> "KeptChunk":
        """`met` is from `intervals_met`."""
        stored = StoredChunks(Buckets(scratch), {t: Buckets(scratch) for t in chunk.partitioned})
        stored.rows.append(chunk.rows)
        for t, frame in chunk.partitioned.items():
            stored.tables[t].append(frame)
        stored.linked, intervals = None if scratch else linked, Buckets(scratch)
        if met is not None:
            intervals.append(met)
        return cls(stored, intervals)


def intervals_met(plan: CohortPlan, rows: pl.DataFrame, linked: Linked | None) -> pl.DataFrame | None:
    """The exposure intervals that the rows meet, with their _TOTALS."""
    if linked is None:
        return None
    weight, event = rows[WEIGHT].to_numpy() if plan.roles.weight else None, np.flatnonzero(rows[EVENT].to_numpy())
    size = count_weights(rows[plan.roles.event])[event] if plan.options.count else None
    used = slice(None) if linked.uses.all() else np.flatnonzero(linked.uses)
    values, time, events = side_by_side(
        lambda: linked.used_values,
        lambda: linked.person_time(weight)[used],
        lambda: np.bincount(linked.last[event], size, len(linked.ends))[used].astype(np.int64),
    )
    return values.with_columns(**dict(zip(_TOTALS, (linked.uses[used], time, events), strict=True)))


class LinkedRows:
    """With `in_memory` there is one chunk, and its join to the secondary tables is kept as well."""

    def __init__(self, plan: CohortPlan, exposures: Sequence[Exposure], scratch: Scratch, in_memory: bool) -> None:
        self.plan, self.exposures, self.scratch, self.in_memory = plan, exposures, scratch, in_memory
        self.sorts: dict[Any, Any] = {}  # what blocks/parts.py keeps from one model for the next
        self._unsorted, self._sorted, self._intervals = StoredChunks(), StoredChunks(), Buckets(None)
        self._part_bounds = np.zeros((0, 2), np.int64)  # the division into parts that `_sorted` holds

    def add(self, kept: KeptChunk) -> None:
        number = len(self._unsorted.rows.numbers)
        self._unsorted.absorb(kept.stored, number)
        self._unsorted.linked = kept.stored.linked
        self._intervals.absorb(kept.intervals, number)

    def pool_intervals(self, workers: Workers) -> None:
        """Add up the intervals that many chunks meet, as places' are, so that later passes read each of them once."""
        plan = self.plan
        if plan.interacts_with_exposure or len(self.exposures) != 1:  # their combinations might not fit in memory
            return
        if (exposure := self.exposures[0]).broadcast is None or exposure.follows_movers:
            return
        shared = [line_column(0), *exposure.windows], self.scratch  # a window may split a line of the table
        while len(numbers := self._intervals.numbers) > 1:
            groups = [self._intervals.only(*numbers[at : at + _POOLED]) for at in range(0, len(numbers), _POOLED)]
            pooled = list(workers.map("Pooling exposure", _pool, shared, groups, len(groups)))
            self._intervals.clear()
            for number, intervals in enumerate(pooled):
                self._intervals.absorb(intervals, number)

    def _frames(self, variables: Sequence[str], extra: list[str]) -> Iterator[pl.DataFrame]:
        """These columns, with those that locate a bad value: of the intervals if any varies in time, else the rows."""
        if self.plan.varies(variables):
            buckets, naming = self._intervals, [line_column(t) for t in range(len(self.exposures))]
        else:
            buckets, naming = self._unsorted.rows, [ROW, *filter(None, [self.plan.roles.id])]
        for number in buckets.numbers:
            yield from buckets.pieces(number, list(dict.fromkeys([*variables, *naming, *extra])))

    def samples(self, variables: Sequence[str]) -> Iterator[tuple[pl.DataFrame, np.ndarray | None]]:
        """Batches of values, and how often each would appear if the secondary tables were expanded into rows."""
        for frame in self._frames(variables, [PIECES] if self.exposures else []):
            yield frame, frame[PIECES].to_numpy() if self.exposures else None

    def by_person_time(self, variable: str) -> Iterator[tuple[pl.Series, np.ndarray]]:
        """Batches of a variable's values, and the weighted time at risk that each has."""
        weighted = self.plan.roles.weight and not self.plan.varies([variable])
        for frame in self._frames([variable], [TIME_AT_RISK, WEIGHT] if weighted else [TIME_AT_RISK]):
            yield frame[variable], (frame[TIME_AT_RISK] * frame[WEIGHT] if weighted else frame[TIME_AT_RISK]).to_numpy()

    def with_events(self, variables: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Batches of these variables with EVENT and TIME_AT_RISK; of the rows, with any WEIGHT, unless one varies."""
        weighted = self.plan.roles.weight and not self.plan.varies(variables)
        return self._frames(variables, [EVENT, TIME_AT_RISK, WEIGHT] if weighted else [EVENT, TIME_AT_RISK])

    def parts(self) -> Iterator[Part]:
        """The chunks as they were taken in, each with its join. Nothing is released."""
        for number in self._unsorted.rows.numbers:
            yield self._unsorted.only(number).joined(self.plan, self.exposures)

    def by_stratum(
        self, event_times: EventTimes, most_rows: int, workers: Workers, at_once: int, release: bool
    ) -> tuple[StoredChunks, list[int]]:
        """Parts of at most about `most_rows`, in order of stratum, and the first part of each stratum that has several.

        A part is some whole strata, or a share of one. With `release` the parts are all that is left, and are the
        caller's to discard. Without, the sort is kept for the next model whose parts are the same.
        """
        if release:
            self._intervals.clear()
        if self.in_memory and event_times.rows.sum() <= most_rows:
            self._sorted.clear()
            self._part_bounds = self._part_bounds[:0]
            return self._unsorted, []
        part_bounds, numbers = _parts_of_strata(event_times.rows, most_rows), self._unsorted.rows.numbers
        if not np.array_equal(part_bounds, self._part_bounds):
            self._sorted.clear()
            self._part_bounds = part_bounds[:0]  # until the sort is complete
            shared = self.exposures, event_times.labels, part_bounds, self.scratch
            chunks = (self._unsorted.only(number) for number in numbers)
            dealt = workers.map("Sorting", _deal, shared, chunks, len(numbers), at_once)
            for number, parts in zip(numbers, dealt, strict=True):
                self._sorted.absorb(parts)
                if release:
                    self._unsorted.discard(number)
            self._part_bounds = part_bounds
        if release:
            self._unsorted.clear()
        filled = set(self._sorted.rows.numbers)
        spans = part_bounds[np.diff(part_bounds)[:, 0] > 1]
        return self._sorted, [min(filled.intersection(range(*span))) for span in spans]

    def release(self) -> None:
        """Give up the memory and the files. Nothing can be read again."""
        self.sorts.clear()
        for held in (self._unsorted, self._sorted, self._intervals):
            held.clear()


def _pool(shared: tuple[list[str], Scratch], intervals: Buckets) -> Buckets:
    """One frame with each distinct interval once. They are read in turn, so that only two are in hand."""
    (keys, scratch), frames = shared, intervals.pieces()
    pooled, total = Buckets(scratch), next(frames)
    for frame in frames:
        both = pl.concat([total, frame])
        codes, distinct = factorize(both, keys)
        example = np.empty(distinct.height, np.int64)
        example[codes] = np.arange(both.height)
        sums = (pl.Series(name, np.bincount(codes, both[name].to_numpy())).cast(both.schema[name]) for name in _TOTALS)
        known = distinct.height == total.height and np.array_equal(codes[: total.height], np.arange(total.height))
        total = (total if known else both[example]).with_columns(sums)
    pooled.append(total)
    return pooled


def _deal(shared: tuple[Sequence[Exposure], pl.DataFrame, np.ndarray, Scratch], stored: StoredChunks) -> StoredChunks:
    """Deal a chunk's rows into the parts of their strata, and each interval to every part that has its key.

    A stratum of several parts is split at random, by a hash.
    """
    (exposures, strata, part_bounds, scratch), chunk = shared, stored.read()
    (first, end), stratum = part_bounds.T, codes_in(chunk.rows, strata)
    part = first[stratum] + hash_buckets(chunk.rows[[ROW]], 1 << 30) % (end - first)[stratum]
    parts = StoredChunks(Buckets(scratch), {t: Buckets(scratch) for t in chunk.partitioned})
    parts.rows.scatter(chunk.rows, part)
    for t, frame in chunk.partitioned.items():
        keys = exposures[t].link_keys(chunk.rows)
        needed = frame.join(keys.with_columns(**{PART: part}).unique(), on=keys.columns, maintain_order="left")
        parts.tables[t].scatter(needed.drop(PART), needed[PART].to_numpy())
    return parts


def _parts_of_strata(rows: np.ndarray, most_rows: int) -> np.ndarray:
    """From the rows in each stratum (strata,), the range [first, end) of the parts that hold it (strata, 2)."""
    part_bounds, first = np.empty((len(rows), 2), np.int64), 0
    for strata in pack(rows, most_rows):
        end = first + math.ceil(rows[strata.start] / most_rows)
        part_bounds[strata.start : strata.stop], first = (first, end), end
    return part_bounds
