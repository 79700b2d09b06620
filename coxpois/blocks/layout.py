"""Which rows go in which block. That depends on the data and the budget but never on the threads, so nor does a fit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from coxpois.cohort.exposure.join import Linked
from coxpois.runtime.factorize import bounds
from coxpois.runtime.memory import Budget
from coxpois.runtime.partitions import pack

Extent = tuple[range, slice]  # a block's strata, numbered within the part, and its positions among the sorted rows


@dataclass(frozen=True)
class BlockSizes:
    """In rows."""

    usual: int
    most: int  # that the budget allows
    cohort: int  # the rows of all the blocks together

    @classmethod
    def within(cls, budget: Budget, rows: int, width: int) -> "BlockSizes":
        most = max(1, budget.share(1 / 16) // (16 * (width + 20)))
        return cls(min(budget.block_rows, max(rows // 4, 2048), most), most, rows)

    def blocks_for(self, rows: int, time_count: int, most: int) -> int:
        """How many blocks a stratum makes. Each returns sums by time index, so it should have more rows than times."""
        blocks = math.ceil(rows / min(most, max(2 * self.usual, 2 * time_count)))
        # One stratum that holds much of the cohort is split, into an even number, so that threads can share it.
        dominant = rows > max(self.cohort / 4, 2 * self.usual)
        return blocks + blocks % 2 if blocks > 1 or dominant else 1


def by_stratum(stratum_rows: np.ndarray, stratum_times: np.ndarray, sizes: BlockSizes, most: int) -> Iterator[Extent]:
    """Small strata share a block, and a large one is split. The rows are in order of stratum."""
    for strata in pack(np.diff(stratum_rows), min(sizes.usual, most)):
        begin, end = stratum_rows[strata.start], stratum_rows[strata.stop]
        time_count = stratum_times[strata.stop] - stratum_times[strata.start]
        blocks = min(sizes.blocks_for(end - begin, time_count, most), end - begin) if len(strata) == 1 else 1
        for low, high in pairwise(np.linspace(begin, end, blocks + 1).round().astype(int)):
            yield strata, slice(low, high)


def by_place(linked: Linked, extents: list[Extent], time_count: int, sizes: BlockSizes, most: int) -> np.ndarray | None:
    """Each profile's block, (profiles,), if each block had better hold some places' rows of all the strata.

    Blocks by stratum, `extents`, each copy the series that they meet. Blocks by place share one copy, but each returns
    sums for all the strata's `time_count` time indices. None if that is the greater cost, or is beyond the budget.
    """
    rows, lengths = linked.profile_rows, np.diff(linked.bounds)
    stratum_rows: dict[range, int] = {}
    for strata, positions in extents:
        stratum_rows[strata] = stratum_rows.get(strata, 0) + positions.stop - positions.start
    if len(stratum_rows) == 1 or 2 * time_count > most:
        return None
    # Were places independent of strata, a share s of the rows would meet a place of n rows with chance 1 - (1 - s)^n.
    intervals, total = np.bincount(rows, lengths), len(linked.profile)
    counts = np.flatnonzero(intervals)
    copied = sum(intervals[counts] @ (1 - (1 - size / total) ** counts) for size in stratum_rows.values())
    blocks = sizes.blocks_for(total, 3 * time_count // 2, most)  # larger blocks, as these sums are the cost
    if copied - lengths.sum() < 2 * blocks * time_count + total / 4 or total / blocks + rows.max() > 2 * most:
        return None
    return bounds(rows)[:-1] * blocks // total
