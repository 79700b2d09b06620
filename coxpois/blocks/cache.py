"""Where blocks wait between sweeps: in memory while they fit, else in scratch files."""

import mmap
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from coxpois.blocks.block import Block
from coxpois.messages import tracked
from coxpois.runtime.scratch import Scratch
from coxpois.runtime.threads import Pool, for_each


@dataclass(frozen=True)
class BlockFile:
    """A block's arrays, end to end."""

    path: Path
    layout: dict[str, tuple[str, tuple[int, ...], int]]  # each array's dtype, shape and position in the file

    @classmethod
    def write(cls, block: Block, path: Path) -> "BlockFile":
        layout = {}
        with path.open("wb") as file:
            for name, array in block.arrays().items():
                file.write(bytes(-file.tell() % 64))
                layout[name] = (array.dtype.str, array.shape, file.tell())
                file.write(array.reshape(-1).data)
        return cls(path, layout)

    def prefetch(self) -> None:
        """Have the system start reading, while the blocks before this one are computed."""
        if hasattr(os, "posix_fadvise"):
            with self.path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)

    def load(self, copy: bool = False) -> Block:
        """Mapped, so that nothing is copied and the memory goes back the moment the block is let go."""
        if copy or not hasattr(mmap, "MAP_POPULATE"):
            data: Any = np.fromfile(self.path, np.uint8)
        else:
            with self.path.open("rb") as file:
                data = mmap.mmap(file.fileno(), 0, mmap.MAP_SHARED | mmap.MAP_POPULATE, mmap.PROT_READ)
        return Block(**{name: np.ndarray(shape, kind, data, at) for name, (kind, shape, at) in self.layout.items()})


class Shelf:
    """Takes blocks as they are built, on any thread. They stay in memory while `room` lasts, and then go to files."""

    def __init__(self, scratch: Scratch, room: int) -> None:
        self.scratch, self._room, self._lock = scratch, room, threading.Lock()

    def put(self, blocks: Sequence[Block]) -> Sequence[Block | BlockFile]:
        """Blocks that share their arrays are kept or written together."""
        with self._lock:
            if (size := sum(block.nbytes for block in blocks)) <= self._room:
                self._room -= size
                return blocks
        with self.scratch.writing():
            return for_each(lambda block: BlockFile.write(block, self.scratch.path(".block")), blocks)


class PassCounter:
    """Numbers the passes over a model's blocks, to show their progress under the name of the `work` that they do."""

    def __init__(self) -> None:
        self.begin("Fitting")

    def begin(self, work: str) -> None:
        self.work, self.count = work, 0

    def tracked(self, results: Iterable[Any], blocks: int) -> Iterator[Any]:
        self.count += bool(blocks)
        return tracked(f"{self.work}, pass {self.count} over the blocks", results, blocks)


class BlockCache:
    """The blocks of one model, by number."""

    def __init__(self, scratch: Scratch, pool: Pool, working_room: int) -> None:
        """`working_room` is for the blocks that threads are computing."""
        self.scratch, self.pool, self.working_room = scratch, pool, working_room
        self.largest, self.passes = 1, PassCounter()
        self.entries: list[Block | BlockFile] = []

    def add(self, entry: Block | BlockFile, nbytes: int) -> int:
        """Returns the block's number."""
        self.largest = max(self.largest, nbytes)
        self.entries.append(entry)
        return len(self.entries) - 1

    def map(self, function: Callable[..., Any], shared: Any, tasks: Sequence[tuple[int, Any]]) -> Iterator[Any]:
        """function(block, shared, argument) for each (block number, argument), on the pool and in that order."""

        def fetched() -> Iterator[tuple[Block | BlockFile, Any]]:
            for number, argument in tasks:
                if isinstance(entry := self.entries[number], BlockFile):
                    entry.prefetch()
                yield entry, argument

        def run(task: tuple[Block | BlockFile, Any]) -> Any:
            return function(task[0].load() if isinstance(task[0], BlockFile) else task[0], shared, task[1])

        most = max(2, self.working_room // (2 * self.largest))  # a block's results can be as large as it is
        results = self.pool.map(run, fetched(), most) if len(tasks) > 1 else map(run, fetched())
        return self.passes.tracked(results, len(tasks))
