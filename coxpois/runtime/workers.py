"""Where the partitions of a cohort are worked on: here, by threads. risk/dask.py does the same on other machines."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from coxpois.messages import tracked
from coxpois.runtime.threads import Pool

T = TypeVar("T")
Task = Callable[[Any, Any], T]  # of what all partitions share, and one partition

_MOST_ROWS = 2_000_000  # a larger partition is no quicker by the row, and leaves room for fewer at once


class Workers:
    """A task changes nothing that it is given and removes no file, so it can be run anywhere, and again."""

    remote = False
    least_partitions = 1  # that keep every worker busy

    def __init__(self, pool: Pool) -> None:
        self.pool = pool

    def partition_rows(self, in_hand: int, rows: int) -> tuple[int, int]:
        """How many of `rows` make a partition, and how many partitions fit at once if `in_hand` rows do.

        The size does not depend on the threads, so nor does a fit.
        """
        size = even_size(rows, min(max(in_hand // 2, 1), _MOST_ROWS))
        return size, max(in_hand // size, 1)

    def readable(self, table: T, columns: Sequence[str]) -> T:
        """The table in a form whose columns the tasks can read."""
        return table

    def sees(self, path: Path) -> bool:
        """Whether the tasks can reach this file or folder."""
        return True

    def map(
        self, label: str, task: Task[T], shared: Any, partitions: Iterable[Any], count: int, most: int = 2
    ) -> Iterator[T]:
        """task(shared, partition) for each of the `count` partitions, in order, and `most` at once."""
        return tracked(label, self._results(task, shared, partitions, min(count, most)), count)

    def _results(self, task: Task[T], shared: Any, partitions: Iterable[Any], most: int) -> Iterator[T]:
        run = partial(task, shared)
        return map(run, partitions) if most <= 1 else self.pool.map(run, partitions, most)


def even_size(rows: int, most: int) -> int:
    """The size of equal shares of `rows` that have at most `most`."""
    return max(1, math.ceil(rows / max(1, math.ceil(rows / most))))
