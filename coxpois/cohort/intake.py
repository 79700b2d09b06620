"""The pass that checks and links a cohort. Each partition is a task, whose results are added up in input order."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import polars as pl

from coxpois.cohort.checks import Checks, Findings
from coxpois.cohort.chunks import Chunking, UnreadBatch, batches, interval_bytes, make_chunk
from coxpois.cohort.columns import PIECES, START, STOP, TIME_AT_RISK, codes_column
from coxpois.cohort.exposure.join import Chunk, link
from coxpois.cohort.linked_rows import KeptChunk, LinkedRows, intervals_met
from coxpois.cohort.scan import Scan, Summary, spell_buckets
from coxpois.runtime.partitions import Buckets
from coxpois.runtime.scratch import Scratch
from coxpois.runtime.threads import side_by_side
from coxpois.runtime.workers import Task, Workers


@dataclass(frozen=True)
class _Job:
    """What every task is given."""

    checks: Checks
    chunking: Chunking
    naming: Sequence[str]  # the columns that name each input row in the results
    scratch: Scratch | None
    spell_buckets: int


@dataclass
class _Result:
    labels: Buckets
    split: Buckets  # cleaned rows that wait to meet the others of their key
    chunks: list[tuple[Summary, KeptChunk]] = field(default_factory=list)


class Intake:
    """After `run`, `checks` has what was found, `scan` the counts, `rows` the rows and `labels` their names."""

    def __init__(
        self, checks: Checks, chunking: Chunking, naming: Sequence[str], scratch: Scratch, workers: Workers
    ) -> None:
        plan, budget = chunking.plan, chunking.budget
        self.checks, self.chunking, self.workers = checks, chunking, workers
        folder = None if chunking.in_memory else scratch
        spells = 1 if folder is None else max(spell_buckets(plan, budget), workers.least_partitions)
        self._job = _Job(checks, chunking, naming, folder, spells)
        self.scan, self.rows = Scan(plan, budget), LinkedRows(plan, checks.exposures, scratch, chunking.in_memory)
        self.labels = Buckets(folder)

    def run(self) -> None:
        chunking, plan = self.chunking, self.chunking.plan
        primary = self.workers.readable(plan.primary, plan.columns)
        tables = [self.workers.readable(secondary.table, secondary.columns) for secondary in plan.secondaries]
        rows, count = batches(primary, plan.columns, chunking.rows), math.ceil(primary.height / chunking.rows)
        people = self._stage("Checking rows", _check_rows, rows, count)
        if not people.numbers:
            return
        intervals = {}
        for t in chunking.partitioned:
            table = tables[t]
            in_hand = chunking.budget.rows(interval_bytes(plan), 0.4, f"a batch of {table.name}")
            size, at_once = self.workers.partition_rows(in_hand, table.height)
            lines = ((t, batch) for batch in batches(table, plan.secondaries[t].columns, size))
            count = math.ceil(table.height / size)
            intervals[t] = self._stage(f"Checking {table.name}", _check_intervals, lines, count, at_once)
        numbers = range(chunking.buckets)
        buckets = [(people.only(n), {t: table.only(n) for t, table in intervals.items()}) for n in numbers]
        for number, _ in zip(numbers, self._merged("Linking", _link_bucket, buckets, len(numbers)), strict=True):
            for waiting in (people, *intervals.values()):
                waiting.discard(number)

    def _stage(self, label: str, task: Task[Any], partitions: Any, count: int, at_once: int = 0) -> Buckets:
        """Run the tasks, and return what they split by key."""
        split = Buckets(None)
        for result in self._merged(label, task, partitions, count, at_once):
            split.absorb(result.split)
        return split

    def _merged(self, label: str, task: Task[Any], partitions: Any, count: int, at_once: int = 0) -> Iterator[_Result]:
        job = replace(self._job, checks=self.checks.fork())  # which stands still while the findings are merged
        results = self.workers.map(label, _run, (task, job), partitions, count, at_once or self.chunking.at_once)
        for findings, result in results:
            self.checks.merge(findings)
            self.labels.absorb(result.labels)
            for summary, kept in result.chunks:
                self.scan.add(summary)
                self.rows.add(kept)
            yield result


def _run(shared: tuple[Task[_Result], _Job], partition: Any) -> tuple[Findings, _Result]:
    task, job = shared
    job = replace(job, checks=job.checks.fork())
    result = task(job, partition)
    return job.checks.findings(), result


def _check_rows(job: _Job, batch: UnreadBatch) -> _Result:
    """Check a batch of the primary table. It is linked at once, unless it must first be split by key."""
    (first, read), result = batch, _Result(Buckets(job.scratch), Buckets(job.scratch))
    rows = read()
    if job.naming:
        result.labels.append(rows[list(job.naming)])
    rows = job.checks.cleaner.clean(rows, first)
    if job.chunking.shuffle_key and not job.chunking.in_memory:
        result.split.scatter(rows, job.chunking.bucket_of(rows))
    else:
        result.chunks += _take_in(job, make_chunk(job.checks.exposures, rows, {}))
    return result


def _check_intervals(job: _Job, batch: tuple[int, UnreadBatch]) -> _Result:
    """Check a batch of a partitioned table, and split it by key."""
    (t, (first, read)), result = batch, _Result(Buckets(None), Buckets(job.scratch))
    cleaned = job.checks.exposures[t].clean(read(), first)
    result.split.scatter(cleaned, job.chunking.bucket_of(cleaned, job.checks.exposures[t]))
    return result


def _link_bucket(job: _Job, bucket: tuple[Buckets, dict[int, Buckets]]) -> _Result:
    (people, tables), exposures, result = bucket, job.checks.exposures, _Result(Buckets(None), Buckets(None))
    taken = {t: table.take(keep=True) for t, table in tables.items()}
    raw = {t: exposures[t].sorted(frame) for t, frame in taken.items() if frame is not None}
    for rows in job.chunking.runs(people.pieces()):
        result.chunks += _take_in(job, make_chunk(exposures, rows, raw))
    return result


def _take_in(job: _Job, chunk: Chunk) -> list[tuple[Summary, KeptChunk]]:
    """Join a chunk to the secondary tables, then count it and keep it.

    Returns its summary and what is kept, as one item, or nothing if no row is left.
    """
    plan, rows, linked = job.chunking.plan, chunk.rows, None
    if not rows.height:
        return []
    if job.checks.exposures:
        rows, linked = job.checks.coverage.settle(rows, link(plan, job.checks.exposures, chunk))
        added = {TIME_AT_RISK: linked.time_in(linked.live), PIECES: linked.pieces_in(linked.live)}
    else:
        start = rows[START].to_numpy() if plan.roles.start else 0.0
        added = {TIME_AT_RISK: rows[STOP].to_numpy() - start}
    if not rows.height:
        return []
    rows = rows.hstack([pl.Series(name, values) for name, values in added.items()])
    (summary, codes), met = side_by_side(
        partial(Summary.of, plan, rows, job.scratch, job.spell_buckets), partial(intervals_met, plan, rows, linked)
    )
    if job.chunking.in_memory:  # the chunk's strata and leaves are the cohort's
        rows = rows.hstack([pl.Series(codes_column(names), each) for names, each in codes.items() if names])
    return [(summary, KeptChunk.of(Chunk(rows, chunk.partitioned), linked, met, job.scratch))]
