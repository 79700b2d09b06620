"""Residuals in input order. Each block writes its own, and they are then gathered a range of rows at a time."""

import math
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from coxpois.cohort.cells import count_weights
from coxpois.errors import InputError
from coxpois.inference.fitted_model import FittedModel
from coxpois.messages import progress, stage
from coxpois.risk.block_terms import FittedRows
from coxpois.risk.jobs import ScoresNetOfEffects
from coxpois.runtime.scratch import Scratch
from coxpois.runtime.threads import for_each
from coxpois.runtime.workers import Workers
from coxpois.tables.base import rebatch

_VECTORS = {"score": "score", "dfbeta": "score", "schoenfeld": "schoenfeld"}  # what each kind is made from
_FRAME_VALUES = 1_000_000
_EVENT, _MARTINGALE, _WEIGHT, _TIME = range(4)  # the columns of a block's "scalars"
Writer = Callable[[Iterator[pl.DataFrame], Path], None]


@dataclass(frozen=True)
class _Lines:
    """A block's residuals, a line for each row, in memory or in files. Range i has lines edges[i] to edges[i + 1]."""

    arrays: dict[str, Any]
    edges: np.ndarray

    def of_range(self, name: str, number: int) -> np.ndarray:
        array, (low, high) = self.arrays[name], self.edges[number : number + 2]
        if isinstance(array, np.ndarray):
            return array[low:high]
        path, dtype, shape, at = array
        line = math.prod(shape)
        return np.fromfile(path, dtype, (high - low) * line, offset=at + 8 * low * line).reshape(high - low, *shape)


@dataclass
class _Residuals(ScoresNetOfEffects):
    vectors: set[str]
    firsts: np.ndarray  # the first input row of each range, and then the end of the last
    scratch: Scratch | None

    def __post_init__(self) -> None:
        self.means = bool(self.vectors)

    def per_block(self, expected: FittedRows) -> Any:
        block, rows = expected.block, len(expected.block.row)
        scalars = np.column_stack([np.zeros(rows), expected.martingale(), block.weight, block.times[block.hi]])
        scalars[block.events, _EVENT] = 1
        found = {"row": block.row.astype(np.int64), "scalars": scalars}
        if "score" in self.vectors:
            found["score"] = expected.scores(np.arange(rows, dtype=np.int32), rows, np.ones(rows))
            if self.effect_response is not None:  # the row's own effect takes up part of its pull
                found["score"] -= scalars[:, [_MARTINGALE]] * self.effect_response[block.leaves[block.leaf]]
        if "schoenfeld" in self.vectors:
            out = np.zeros((rows, len(expected.rows.point.beta)))
            found["schoenfeld"] = expected.add_schoenfeld(out, block.events, np.ones(len(block.events)))
        if self.scratch is None:
            return _Lines(found, np.array([0, rows]))
        order, path, places = np.argsort(found["row"]), self.scratch.path(".residuals"), {}
        with self.scratch.writing(), path.open("wb") as file:
            for name, array in found.items():
                places[name] = path, array.dtype, array.shape[1:], file.tell()
                file.write(array.take(order, axis=0).data)
        return _Lines(places, np.searchsorted(found["row"][order], self.firsts))


def shared_sweeps(model: FittedModel, kinds: Sequence[str]) -> list[list[str]]:
    """The kinds that one sweep can serve together. Under random effects dfbeta has score residuals of its own."""
    apart = [kind for kind in kinds if kind == "dfbeta" and model.random is not None]
    return [group for group in ([kind for kind in kinds if kind not in apart], apart) if group]


class Residuals:
    """The residuals of one of `shared_sweeps`. A worker can be sent it, unless they are the residuals of cells."""

    def __init__(self, model: FittedModel, kinds: Sequence[str]) -> None:
        data, roles = model.data, model.data.plan.roles
        self.terms, self.width, self.columns = model.terms, model.sweep.width, model.sweep.columns
        self.vcov, self.labels, self.id = model.observed_vcov, data.labels, roles.id
        self._cells = model if data.plan.options.count else None
        vectors = {_VECTORS[kind] for kind in kinds if kind in _VECTORS and self.terms}
        height = data.counts.input_rows
        size, ranges = 8 * height * (5 + len(vectors) * self.width), 1
        if model.workers.remote or 2.5 * size > data.budget.share(0.5):
            in_hand = data.budget.share(0.25) * height // size
            ranges = math.ceil(height / model.workers.partition_rows(in_hand, height)[0])
        self.size = math.ceil(height / ranges)
        self.firsts = np.append(np.arange(0, height, self.size), height)
        scratch = data.block_cache.scratch if ranges > 1 or model.workers.remote else None
        job = _Residuals(model.effect_response if "dfbeta" in kinds else None, vectors, self.firsts, scratch)
        self._blocks: list[_Lines] = [lines for _, _, lines in model.run(job)]
        self._ordered: dict[tuple[str, int], np.ndarray] = {}  # with one range, the kinds share the work

    def close(self) -> None:
        for lines in self._blocks:
            if isinstance(place := lines.arrays["row"], tuple):
                place[0].unlink(missing_ok=True)
        self._blocks, self._ordered = [], {}

    def frames(self, kind: str) -> Iterator[pl.DataFrame]:
        """Small frames, since the Parquet writer holds several at once."""
        frames = self._frames(kind)
        return frames if self._cells is None else cell_residuals(self._cells, kind, frames)

    def _frames(self, kind: str) -> Iterator[pl.DataFrame]:
        ids = rebatch(self.labels.pieces(0, [self.id]), self.size) if self.id else repeat(None)
        step, vector = max(1000, _FRAME_VALUES // (self.width + 2)), _VECTORS.get(kind) if self.terms else None
        for number, (first, own_ids) in enumerate(zip(self.firsts[:-1].tolist(), ids, strict=False)):
            scalars = self._range("scalars", number, 4)
            values = self._range(vector, number, self.width) if vector else scalars[:, :0]
            for at in range(0, len(scalars), step):
                part = scalars[at : at + step]
                leading = [pl.Series("row", first + at + np.arange(len(part)))]
                leading += [] if own_ids is None else own_ids.slice(at, step).get_columns()
                columns = self._columns(kind, part, values[at : at + step])
                if kind != "schoenfeld" and len(dropped := np.flatnonzero(part[:, _WEIGHT] == 0)):
                    columns = [column.scatter(dropped, None) for column in columns]
                frame = _unique_names(leading, columns)
                yield frame.filter(part[:, _EVENT] > 0) if kind == "schoenfeld" else frame
            del scalars, values, part
            progress(f"Writing {kind} residuals", int(self.firsts[number + 1]), int(self.firsts[-1]))

    def _range(self, name: str, number: int, width: int) -> np.ndarray:
        """(rows of the range, width), in input order. A row that was not fitted has zeros, and so no weight."""
        if (name, number) in self._ordered:
            return self._ordered[name, number]
        first, end = self.firsts[number : number + 2]
        out = np.zeros((end - first, width))

        def place(lines: _Lines) -> None:
            out[lines.of_range("row", number) - first] = lines.of_range(name, number)

        for_each(place, (lines for lines in self._blocks if lines.edges[number] < lines.edges[number + 1]))
        if len(self.firsts) == 2:
            self._ordered = {key: kept for key, kept in self._ordered.items() if key[0] == "scalars"}
            self._ordered[name, number] = out
        return out

    def _columns(self, kind: str, scalars: np.ndarray, values: np.ndarray) -> list[pl.Series]:
        event, martingale, weight, time = scalars.T
        if kind == "martingale":
            return [pl.Series(kind, martingale)]
        if kind == "deviance":
            with np.errstate(divide="ignore"):
                squared = -2 * (martingale + np.log(np.where(event, 1 - martingale, 1.0)))
            return [pl.Series(kind, np.sign(martingale) * np.sqrt(np.maximum(squared, 0)))]
        if not self.terms:
            return []
        # One product picks the model's columns, applies the covariance, and turns rows into columns.
        turn = np.zeros((len(self.terms), self.width))
        turn[:, self.columns] = self.vcov if kind == "dfbeta" else np.eye(len(self.terms))
        lines = turn @ values.T
        if kind == "dfbeta":
            lines *= weight
        columns = [pl.Series(name, line) for name, line in zip(self.terms, lines, strict=True)]
        return [pl.Series("time", time), *columns] if kind == "schoenfeld" else columns


def write_residuals(model: FittedModel, kinds: Sequence[str], folder: Path, write: Writer) -> None:
    """Each kind's file is one task. Workers that cannot see `folder` write to the scratch folder instead."""
    cache = model.data.block_cache
    workers = Workers(cache.pool) if model.data.plan.options.count else model.workers
    for together in shared_sweeps(model, kinds):
        cache.passes.begin("Residuals")
        with stage("residuals"), cache.pool, closing(Residuals(model, together)) as residuals:
            paths = [folder.absolute() / f"{kind}.parquet" for kind in together]
            reachable = paths if workers.sees(folder.absolute()) else [cache.scratch.path(".parquet") for _ in paths]
            files = list(zip(together, reachable, strict=True))
            list(workers.map("Writing residuals", _write, (residuals, write), files, len(files), most=1))
            for (_, written), path in zip(files, paths, strict=True):
                if written != path:
                    shutil.copyfile(written, path)
                    written.unlink()


def _write(shared: tuple[Residuals, Writer], file: tuple[str, Path]) -> None:
    (residuals, write), (kind, path) = shared, file
    write(residuals.frames(kind), path)


def _unique_names(leading: list[pl.Series], columns: list[pl.Series]) -> pl.DataFrame:
    """An id or a term that is itself called `row`, say, gets an underscore."""
    named: dict[str, pl.Series] = {}
    for series in (*leading, *columns):
        name = series.name
        while name in named:
            name += "_"
        named[name] = series
    return pl.DataFrame(named)


def cell_residuals(model: FittedModel, kind: str, frames: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """The residuals of whole cells, from those of the weighted events that stand for them: see cohort/cells.py."""
    plan = model.data.plan
    if not plan.options.count or kind == "dfbeta":  # which is weighted already
        yield from frames
        return
    if kind == "schoenfeld":
        raise InputError("Schoenfeld residuals have no meaning with --count: cells have no event times.")
    counts = _Taker(model.data.labels.pieces(0, [plan.roles.event]))
    for frame in frames:
        weight = count_weights(counts.take(frame.height))
        scale = pl.Series(np.sqrt(weight) if kind == "deviance" else weight)
        yield frame.with_columns(series * scale for series in frame[:, 1:])


class _Taker:
    """Hands out one column's values in order, any number at a time."""

    def __init__(self, frames: Iterator[pl.DataFrame]) -> None:
        self.frames = rebatch(frames, 100_000)
        self.held = next(self.frames).to_series()

    def take(self, size: int) -> pl.Series:
        while len(self.held) < size:
            self.held = pl.concat([self.held, next(self.frames).to_series()])
        taken, self.held = self.held[:size], self.held[size:]
        return taken
