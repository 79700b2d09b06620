"""Partitions and blocks on Dask workers, which read and write a folder that they share with the driver.

Every task can be run again from the files, so a lost worker costs only time.
"""

import functools
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

from coxpois.blocks.block import Block
from coxpois.blocks.cache import BlockCache, BlockFile
from coxpois.cohort.chunks import store_of
from coxpois.errors import InputError
from coxpois.messages import count, note
from coxpois.options.fit import FitOptions
from coxpois.risk import dask_client
from coxpois.runtime.memory import Budget, row_bytes
from coxpois.runtime.scratch import Scratch
from coxpois.runtime.threads import Pool
from coxpois.runtime.workers import Task, Workers, even_size
from coxpois.tables.base import BATCH_ROWS

T = TypeVar("T")


class _Opaque:
    """Keeps Dask from searching a value for futures and rebuilding it."""

    def __init__(self, value: Any) -> None:
        self.value = value


@functools.cache
def _one_thread() -> Pool:
    return Pool(1).__enter__()  # BLAS stays at one thread: the worker has threads of its own


def _partition(task: _Opaque) -> Any:
    from coxpois.risk.dask_parcels import read_parcel

    parcel, partition = task.value
    function, shared = read_parcel(parcel)
    _one_thread()
    return _Opaque(function(shared, partition))


def _load(file: _Opaque) -> Block:
    return file.value.load(copy=True)


def _hold(value: _Opaque) -> _Opaque:
    return value


def _run(block: Block | _Opaque, common: _Opaque, argument: _Opaque) -> Any:
    function, shared = common.value
    _one_thread()
    return function(block if isinstance(block, Block) else block.value.load(), shared, argument.value)


@contextmanager
def connect(options: FitOptions, scratch: Scratch) -> Iterator["DaskWorkers"]:
    with dask_client.client_of(options, scratch) as client, ExitStack() as stack:
        yield DaskWorkers(dask_client.Connection(client), scratch, Budget.of(options.memory), stack)


class DaskWorkers(Workers):
    """`stack` closes the stores that are made for the workers."""

    remote = True

    def __init__(self, connection: dask_client.Connection, scratch: Scratch, budget: Budget, stack: ExitStack) -> None:
        from coxpois.risk.dask_parcels import Parcels

        super().__init__(Pool(1))
        self.connection, self.scratch, self.budget, self._stack = connection, scratch, budget, stack
        self.parcels = Parcels(scratch)
        workers = connection.wait_for_workers(
            dask_client.FIRST_WAIT, "has no workers", "Start some with `dask worker`."
        )
        connection.check_installs()
        if blind := connection.blind_to(marker := self.parcels.write(None)):
            raise InputError(
                f"The worker at {blind[0]} cannot read {marker.parent}. Give --scratch a folder that every machine "
                "shares, and run the workers as yourself."
            )
        marker.unlink()
        self.threads = sum(worker["nthreads"] for worker in workers.values())
        self.least_partitions = 2 * self.threads
        # The share of the budget that one task may take: half of a worker's memory, divided among its threads.
        rooms = [w["memory_limit"] / w["nthreads"] / 2 for w in workers.values() if w["memory_limit"]]
        self._share = min(1.0, min(rooms, default=budget.total / self.threads) / budget.total)
        note(f"Working on {count(len(workers), 'Dask worker')} with {count(self.threads, 'thread')}.")

    def partition_rows(self, in_hand: int, rows: int) -> tuple[int, int]:
        most = min(super().partition_rows(in_hand, rows)[0], in_hand * self._share, rows / self.least_partitions + 1)
        return even_size(rows, max(1, int(most))), self.least_partitions

    def readable(self, table: Any, columns: Sequence[str]) -> Any:
        """A store that the workers can see stays as it is. Of any other table, these columns are copied to one."""
        from coxpois.store.reading import open_store
        from coxpois.store.writing import write_store

        if (store := store_of(table)) and self.sees(store.absolute()):
            return table
        _, copy = self.parcels.stand_ins.get(id(table), (table, None))
        if copy is None or not set(columns) <= set(copy.schema):
            names = list(dict.fromkeys([*(copy.schema if copy else ()), *columns]))
            rows = min(BATCH_ROWS, self.budget.rows(row_bytes(len(names)), 0.3, "even a small batch of these rows"))
            write_store(path := self.scratch.path(".h5"), table, [], rows=rows, columns=[names])
            copy = self._stack.enter_context(open_store(path)).primary
            self.parcels.stand_ins[id(table)] = table, copy
        return copy

    def holding(self, block_cache: BlockCache) -> "DaskBlocks":
        """Deal a model's blocks to the workers. Its preparation is over."""
        self.parcels.clear()
        return DaskBlocks(self, block_cache)

    def sees(self, path: Path) -> bool:
        return not self.connection.blind_to(path)

    def _results(self, task: Task[T], shared: Any, partitions: Iterable[Any], most: int) -> Iterator[T]:
        parcel = self.parcels.write((task, shared))
        try:
            futures = (self.submit(_partition, _Opaque((parcel, partition))) for partition in partitions)
            yield from (result.value for result in self.in_order(futures))
        finally:
            parcel.unlink(missing_ok=True)

    def submit(self, function: Callable[..., Any], *arguments: Any, **placement: Any) -> Any:
        key, client = f"coxpois{function.__name__}-{uuid.uuid4().hex}", self.connection.client
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # scattered data could not be recovered
            return self.connection.ask(lambda: client.submit(function, *arguments, key=key, **placement))

    def in_order(self, futures: Iterable[Any]) -> Iterator[Any]:
        """The results of futures that are submitted as they are asked for, only a few ahead of the workers."""
        waiting: deque[Any] = deque()
        for future in futures:
            waiting.append(future)
            if len(waiting) >= 2 + 3 * self.threads:
                yield self.connection.result(waiting.popleft())
        while waiting:
            yield self.connection.result(waiting.popleft())


class DaskBlocks:
    """A `BlockSource` on a cluster. Workers keep their blocks between sweeps, as far as half their memory allows."""

    def __init__(self, workers: DaskWorkers, block_cache: BlockCache) -> None:
        self.workers, self.passes = workers, block_cache.passes
        files = [entry for entry in block_cache.entries if isinstance(entry, BlockFile)]
        present = workers.connection.wait_for_workers(dask_client.LATER_WAIT, "has no workers left", "Start some.")
        room = sum(worker["memory_limit"] or 0 for worker in present.values()) // 2 or workers.budget.share(0.6)
        self.placements: list[dict[str, Any]] = []
        self.blocks: list[Any] = []
        for number, file in enumerate(files):
            self.placements.append({"workers": [sorted(present)[number % len(present)]], "allow_other_workers": True})
            room -= file.path.stat().st_size
            self.blocks.append(
                workers.submit(_load, _Opaque(file), **self.placements[-1]) if room >= 0 else _Opaque(file)
            )

    def map(self, function: Callable[..., Any], shared: Any, tasks: Sequence[tuple[int, Any]]) -> Iterator[Any]:
        submit = self.workers.submit
        common = submit(_hold, _Opaque((function, shared))) if tasks else None
        futures = (
            submit(_run, self.blocks[number], common, _Opaque(argument), **self.placements[number])
            for number, argument in tasks
        )
        return self.passes.tracked(self.workers.in_order(futures), len(tasks))
