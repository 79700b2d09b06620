"""The cohort as chunks that fit the budget, each of which can be joined to the secondary tables by itself.

A secondary table is *broadcast* if it is small enough to hold whole beside every chunk. Otherwise it is *partitioned*:
it and the primary are split by a hash of their key, so that each chunk comes with the intervals that it needs.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
import polars as pl

from coxpois.cohort.columns import KEEP
from coxpois.cohort.derived import DerivedTable, underlying
from coxpois.cohort.exposure.intervals import Exposure
from coxpois.cohort.exposure.join import Chunk
from coxpois.cohort.plan import CohortPlan
from coxpois.runtime.memory import Budget, row_bytes
from coxpois.runtime.partitions import hash_buckets
from coxpois.runtime.workers import Workers
from coxpois.tables.base import Table
from coxpois.tables.values import common_key

_BROADCAST_SHARE = 0.15  # of the budget, for secondary tables that are held whole
_SAMPLE_ROWS = 50_000


@runtime_checkable
class Stored(Protocol):
    """A table in a store, of which any process can read any rows."""

    path: Path

    def between(self, columns: Sequence[str], first: int, end: int) -> pl.DataFrame: ...


UnreadBatch = tuple[int, Callable[[], pl.DataFrame]]  # the position of its first row, and what reads it


def batches(table: Table, columns: Sequence[str], size: int) -> Iterator[UnreadBatch]:
    """A store's batches are read by the tasks that need them, and any other table's here, in turn."""
    firsts = range(0, table.height, size)
    if store_of(table):
        return ((first, partial(_between, table, columns, first, min(first + size, table.height))) for first in firsts)
    return zip(firsts, (frame.clone for frame in table.batches(columns, size)), strict=True)


def store_of(table: Table) -> Path | None:
    """The store that has this table, or all that its derived columns are made from."""
    return source.path if isinstance(source := underlying(table), Stored) else None


def _between(table: Any, columns: Sequence[str], first: int, end: int) -> pl.DataFrame:
    if isinstance(table, DerivedTable):
        return table.columns_of(_between(table.table, table.sources(columns), first, end), columns)
    return table.between(columns, first, end)


def interval_bytes(plan: CohortPlan) -> int:
    """Memory for one exposure interval: as read, as merged, and as encoded."""
    return 32 * (len(plan.time_varying) + len(plan.interacts_with_exposure) + len(plan.keys)) + 160


def rows_in_hand(budget: Budget, bytes_per_row: float) -> int:
    """How many rows may be in memory at once, when not all of them can."""
    return budget.rows(bytes_per_row, 0.55, "even a small batch of these rows")


class Chunking:
    """How a cohort is divided: `at_once` chunks of `rows` may be in hand. With `in_memory` there is one chunk."""

    def __init__(self, plan: CohortPlan, exposures: Sequence[Exposure], budget: Budget, workers: Workers) -> None:
        self.plan, self.exposures, self.budget, height = plan, exposures, budget, plan.primary.height
        self.partitioned = self._choose_partitioned()
        self.row_bytes = row_bytes(len(plan.columns)) + self._intervals_per_row() * interval_bytes(plan)
        self.in_memory = not (self.partitioned or workers.remote) and height * self.row_bytes <= budget.share(0.8)
        self.rows, self.at_once = (
            (height, 1) if self.in_memory else workers.partition_rows(rows_in_hand(budget, self.row_bytes), height)
        )
        self.buckets = math.ceil(1.1 * height / self.rows)  # into which `shuffle_key` splits the rows

    def _choose_partitioned(self) -> list[int]:
        """Load the smallest tables while they fit, and return the numbers of the rest.

        Sets `shuffle_key`: the columns by which rows are split, so that they meet those tables and a mover's stay
        together.
        """
        partitioned, needed = [], 0
        for t in sorted(range(len(self.exposures)), key=lambda t: self.exposures[t].table.height):
            needed += self.exposures[t].table.height * 24 * (len(self.exposures[t].secondary.columns) + 2)
            if needed <= self.budget.share(_BROADCAST_SHARE):
                self.exposures[t].load_broadcast()
            else:
                partitioned.append(t)
        shared = [{self.plan.roles.id} for exposure in self.exposures if exposure.follows_movers]
        shared += [set(self.exposures[t].roles.primary_keys) for t in partitioned]
        self.shuffle_key = [name for name in self.plan.columns if shared and all(name in keys for keys in shared)]
        if partitioned and not self.shuffle_key:
            self.budget.require(needed, _BROADCAST_SHARE, "secondary tables that cannot be split by one shared key")
        return partitioned

    def _intervals_per_row(self) -> float:
        """About how many merged intervals there are for each primary row."""
        plan, height = self.plan, max(self.plan.primary.height, 1)
        table_rows = sum(exposure.table.height for exposure in self.exposures) / height
        if (
            len(self.exposures) <= 1
            and not plan.interacts_with_exposure
            and not any(exposure.follows_movers for exposure in self.exposures)
        ):
            return table_rows if self.partitioned or any(exposure.personal for exposure in self.exposures) else 0.0
        columns = [*plan.keys, *plan.interacts_with_exposure]
        if len({exposure.roles.origin is None for exposure in self.exposures}) > 1:
            columns.append(str(plan.roles.origin))
        sample = next(plan.primary.batches(columns, _SAMPLE_ROWS)) if columns else None
        distinct = 0.0 if sample is None else sample.n_unique() / sample.height
        per_key = sum(
            e.table.height / (max(e.broadcast.keys.height, 1) if e.broadcast else height) for e in self.exposures
        )
        return max(
            per_key * (1.0 if any(e.follows_movers for e in self.exposures) else distinct),
            table_rows if self.partitioned else 0.0,
        )

    def bucket_of(self, frame: pl.DataFrame, exposure: Exposure | None = None) -> np.ndarray:
        """The bucket of each primary row, or of each cleaned row of `exposure`: (rows,).

        Keys are first put in one type, so that 7 and "7" meet.
        """
        alike, owners = {}, [self.exposures[t] for t in self.partitioned]
        for name in self.shuffle_key:
            series = frame[exposure.keys[exposure.roles.primary_keys.index(name)] if exposure else name]
            dtypes = [e.table.schema[e.roles.keys[e.roles.primary_keys.index(name)]] for e in owners]
            alike[name] = common_key([self.plan.primary.schema[name], *dtypes])(series)
        return hash_buckets(pl.DataFrame(alike), self.buckets)

    def runs(self, pieces: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """A crowded bucket comes in several runs, unless a person's rows must stay together."""
        held: list[pl.DataFrame] = []
        together = any(exposure.follows_movers for exposure in self.exposures)
        for piece in pieces:
            if held and not together and sum(map(len, held)) + piece.height > self.rows:
                yield pl.concat(held)
                held = []
            held.append(piece)
        if held:
            yield pl.concat(held)


def make_chunk(exposures: Sequence[Exposure], rows: pl.DataFrame, raw: dict[int, pl.DataFrame]) -> Chunk:
    """Apply the windows to the partitioned tables' `raw` intervals, add movers' series, and drop unused rows."""
    partitioned = {t: exposures[t].averaged(frame) for t, frame in raw.items()}
    for t, exposure in enumerate(exposures):
        if exposure.follows_movers:
            mover, private = exposure.of_movers(rows, raw.get(t, exposure.raw))
            rows = rows.hstack([mover])
            partitioned[t] = (
                pl.concat([partitioned[t], private], how="diagonal_relaxed") if t in partitioned else private
            )
    return Chunk(rows if rows[KEEP].all() else rows.filter(rows[KEEP]), partitioned)
