"""People, where each may have several rows. Rows are dealt by id into buckets that fit the budget."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from coxpois.cohort.columns import EVENT, ROW, START, STOP
from coxpois.cohort.prepare import PreparedCohort
from coxpois.cohort.scan import analysis_time
from coxpois.description.groups import Grouping
from coxpois.description.spells import spells_of
from coxpois.runtime.partitions import Buckets, hash_buckets
from coxpois.runtime.scratch import Scratch

_ID, _GROUP = "id", "group"
_RECORD_BYTES = 150


def buckets_for(cohort: PreparedCohort, scratch: Scratch, size: float) -> tuple[Buckets, int]:
    """For this many bytes, and how many of them to use."""
    count = max(math.ceil(size / cohort.budget.share(0.2)), 1)
    return Buckets(scratch if count > 1 else None), count


def _by_id(
    cohort: PreparedCohort, scratch: Scratch, frames: Iterable[pl.DataFrame], most: int
) -> Iterator[pl.DataFrame]:
    """The frames' rows again, with those of one id together. They are at most `most` in all."""
    buckets, count = buckets_for(cohort, scratch, most * _RECORD_BYTES)
    for frame in (frame for frame in frames if frame.height):
        buckets.scatter(frame, hash_buckets(frame[[_ID]], count))
    return (whole for number in buckets.numbers if (whole := buckets.take(number)) is not None)


def count_people(cohort: PreparedCohort, scratch: Scratch, ids: Iterable[pl.Series]) -> int:
    """A row with a blank id is a person."""
    frames = _by_id(cohort, scratch, (series.to_frame(_ID) for series in ids), cohort.counts.input_rows)
    return sum(frame[_ID].drop_nulls().n_unique() + frame[_ID].null_count() for frame in frames)


def has_recurrent_events(cohort: PreparedCohort, scratch: Scratch) -> bool:
    """Whether someone has several events one after another, in rows that do not overlap in analysis time.

    Rows that overlap, as for paired organs or the gaps between events, each have a time to one event.
    """
    if not cohort.people_with_several_events:
        return False
    frames = (
        rows.select(pl.col(str(cohort.plan.roles.id)).alias(_ID), EVENT)
        .with_columns(pl.Series(time, analysis_time(rows, time)) for time in (START, STOP))
        .drop_nulls(_ID)
        for rows, _ in cohort.rows.parts()
    )
    overlaps = (pl.col(START) < pl.col(STOP).shift() - cohort.cleaner.tolerance).any()
    recurrent = (pl.col(EVENT).sum() > 1) & ~overlaps
    return any(
        frame.sort(START).group_by(_ID).agg(recurrent)[EVENT].any()
        for frame in _by_id(cohort, scratch, frames, cohort.counts.rows)
    )


def entries(cohort: PreparedCohort, scratch: Scratch, grouping: Grouping) -> tuple[np.ndarray, np.ndarray | None]:
    """The people who are ever in each group (groups,), and a mask over the input rows of those in which one enters.

    The mask is None where each person has one row. It means little if a row can pass through several groups.
    """
    people, name = np.zeros(len(grouping.names), np.int64), cohort.plan.roles.id
    if name is None or cohort.counts.people == cohort.counts.rows:
        for spells in spells_of(cohort, grouping):
            people[spells.group] += spells.opens.sum()
        return people, None
    frames = (
        pl.DataFrame({_ID: spells.column(name), ROW: spells.column(ROW), START: spells.start})
        .with_columns(pl.lit(spells.group).alias(_GROUP))
        .filter(spells.opens)
        for spells in spells_of(cohort, grouping)
    )
    entering = np.zeros(cohort.counts.input_rows, bool)
    for frame in _by_id(cohort, scratch, frames, cohort.counts.rows * (len(people) if grouping.varies else 1)):
        first = frame.sort(START, ROW).filter(pl.struct(_ID, _GROUP).is_first_distinct() | pl.col(_ID).is_null())
        people += np.bincount(first[_GROUP].to_numpy(), minlength=len(people))
        entering[first[ROW].to_numpy()] = True
    return people, entering
