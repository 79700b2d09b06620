"""The people behind the rows: how many there are, and whether one has several events or is at risk twice at once."""

from typing import NamedTuple

import numpy as np
import polars as pl

from coxpois.cohort.columns import EVENT, ROW, START, STOP
from coxpois.cohort.plan import CohortPlan
from coxpois.cohort.problems import label
from coxpois.message_parts import Message, Private, Tally
from coxpois.messages import Warnings
from coxpois.runtime.factorize import continues
from coxpois.runtime.partitions import Buckets
from coxpois.runtime.workers import Workers


class People(NamedTuple):
    total: int
    with_several_events: int


class _Bucket(NamedTuple):
    people: People
    overlapping: int  # people whose rows overlap
    first_overlap: pl.DataFrame  # the earliest row that overlaps another, if any does


def count_people(plan: CohortPlan, spells: Buckets, tolerance: float, workers: Workers, warnings: Warnings) -> People:
    """Count the ids in `spells`, which has each person's rows in one bucket and is left empty. Warn of overlaps."""
    name, numbers = str(plan.roles.id), spells.numbers
    people, recurrent, overlaps, earliest = 0, 0, 0, []
    buckets = [spells.only(number) for number in numbers]
    counted = workers.map("Counting people", _count_bucket, (name, tolerance), buckets, len(buckets))
    for number, bucket in zip(numbers, counted, strict=True):
        spells.discard(number)
        people += bucket.people.total
        recurrent += bucket.people.with_several_events
        overlaps += bucket.overlapping
        earliest.append(bucket.first_overlap)
    if overlaps and plan.roles.event:  # in a prediction each row may stand alone
        first = pl.concat(earliest).sort(ROW)
        example = Private(f", first id {label(first, name, 0)} at {plan.primary.place(first[ROW][0])}")
        warnings.add(
            Message(
                f"Rows of one '{name}' overlap in time for ", Tally(overlaps, "person", "people"), example,
                ". Each row counts as at risk: right for paired organs (with --robust or --clusters), wrong for "
                "duplicates.",
            )
        )  # fmt: skip
    return People(people, recurrent)


def _count_bucket(shared: tuple[str, float], bucket: Buckets) -> _Bucket:
    (name, tolerance), spells = shared, bucket.take(keep=True)
    assert spells is not None
    in_order = spells[name].is_sorted()
    if not in_order and spells[name].n_unique() == spells.height:
        return _Bucket(People(spells.height, 0), 0, spells.clear())
    later, start = np.flatnonzero(continues(spells, [name])), spells[START].to_numpy()
    if not in_order or (start[later] <= start[later - 1]).any():
        spells = spells.sort(name, START, ROW)
        later, start = np.flatnonzero(continues(spells, [name])), spells[START].to_numpy()
    bad = spells[later[start[later] < spells[STOP].to_numpy()[later - 1] - tolerance]]
    failing = spells[[name]].filter(spells[EVENT] if len(later) else False)
    recurrent = failing.filter(continues(failing, [name])).n_unique() if failing.height else 0
    return _Bucket(People(spells.height - len(later), recurrent), bad[name].n_unique(), bad.sort(ROW).head(1))
