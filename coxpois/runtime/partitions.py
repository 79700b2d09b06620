"""Frames dealt into numbered buckets, in memory or in scratch files, to sort and join what is too large to hold."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from coxpois.runtime.factorize import sort_by
from coxpois.runtime.scratch import Scratch


class Buckets:
    """With no scratch folder the frames are simply kept."""

    def __init__(self, scratch: Scratch | None) -> None:
        self._scratch = scratch
        self._pieces: dict[int, list[pl.DataFrame | Path]] = defaultdict(list)

    @property
    def numbers(self) -> list[int]:
        return sorted(self._pieces)

    def append(self, frame: pl.DataFrame, bucket: int = 0) -> None:
        if self._scratch is None:
            self._pieces[bucket].append(frame)
            return
        path = self._scratch.path(".arrow")
        with self._scratch.writing(), path.open("wb") as file:
            frame.write_ipc(file, compression="uncompressed")
        self._pieces[bucket].append(path)

    def scatter(self, frame: pl.DataFrame, buckets: np.ndarray) -> None:
        """Append row i of the frame to bucket buckets[i]."""
        sizes = np.bincount(buckets) if buckets.any() else np.array([len(buckets)])
        if np.count_nonzero(sizes) > 1:
            frame = frame[sort_by([buckets])]
        for bucket, end in zip(np.flatnonzero(sizes), np.cumsum(sizes[sizes > 0]), strict=True):
            self.append(frame.slice(end - sizes[bucket], sizes[bucket]), int(bucket))

    def absorb(self, other: "Buckets", shift: int = 0) -> None:
        """Take over what a task appended to buckets of its own, with `shift` added to their numbers."""
        for bucket, pieces in other._pieces.items():
            self._pieces[bucket + shift] += pieces

    def only(self, *buckets: int) -> "Buckets":
        """These buckets as bucket 0 of a view, for a task to read."""
        view = Buckets(None)
        view._pieces[0] = [piece for bucket in buckets for piece in self._pieces.get(bucket, ())]
        return view

    def pieces(self, bucket: int = 0, columns: Sequence[str] | None = None) -> Iterator[pl.DataFrame]:
        """A bucket's frames, one at a time, in the order in which they were appended."""
        wanted = None if columns is None else list(columns)
        for piece in self._pieces.get(bucket, ()):
            frame = pl.read_ipc(piece, columns=wanted) if isinstance(piece, Path) else piece
            yield frame if wanted is None else frame[wanted]

    def take(self, bucket: int = 0, keep: bool = False) -> pl.DataFrame | None:
        """A whole bucket, which is then discarded unless `keep`."""
        frames = list(self.pieces(bucket))
        if not keep:
            self.discard(bucket)
        return pl.concat(frames) if frames else None

    def discard(self, bucket: int = 0) -> None:
        for piece in self._pieces.pop(bucket, ()):
            if isinstance(piece, Path):
                piece.unlink(missing_ok=True)

    def clear(self) -> None:
        for bucket in self.numbers:
            self.discard(bucket)


def pack(sizes: np.ndarray, most: int) -> Iterator[range]:
    """Runs of consecutive items whose sizes add up to at most `most`. A larger item stands alone."""
    ends, begin = np.cumsum(sizes), 0
    while begin < len(sizes):
        end = max(begin + 1, int(np.searchsorted(ends, ends[begin] - sizes[begin] + most, "right")))
        yield range(begin, end)
        begin = end


def hash_buckets(keys: pl.DataFrame, count: int) -> np.ndarray:
    """A bucket for each row, the same for equal keys."""
    if count == 1:
        return np.zeros(keys.height, np.int64)
    return (keys.hash_rows().to_numpy() % np.uint64(count)).astype(np.int64)
