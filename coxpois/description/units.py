"""Spells gathered by independent unit (a person, or a --robust group), for variances that treat each as one."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from coxpois.cohort.columns import ROW
from coxpois.cohort.prepare import PreparedCohort
from coxpois.description.people import buckets_for
from coxpois.description.spells import Spells
from coxpois.runtime.partitions import hash_buckets
from coxpois.runtime.scratch import Scratch

_KEYS = ("group", "unit", "index")
_SPELL_BYTES = 500  # its two records, while they are sorted


def is_robust(cohort: PreparedCohort) -> bool:
    """As in a fit: whole weights are repeat counts, unless --robust is given."""
    return bool(cohort.plan.roles.robust) or not cohort.weights.whole


class Units:
    """Each spell leaves a record at the time index of its entry, and one at that of its exit."""

    def __init__(self, cohort: PreparedCohort, scratch: Scratch, spells: int) -> None:
        roles, counts = cohort.plan.roles, cohort.counts
        self.column = roles.robust or (roles.id if counts.people < counts.rows else None)
        self.robust, self.large = is_robust(cohort), bool(roles.robust) and roles.robust != roles.id
        self.buckets, self.count = buckets_for(cohort, scratch, spells * _SPELL_BYTES)

    def add(self, spells: Spells, lo: np.ndarray, hi: np.ndarray) -> None:
        # w people alike add w times one's square, where one who is sampled with weight w adds w^2 times it.
        weight, unit = spells.weight if self.robust else np.sqrt(spells.weight), spells.column(ROW).cast(pl.UInt64)
        if self.column:
            labels = spells.column(self.column)
            unit = labels.hash().zip_with(labels.is_not_null(), unit)  # with 64 bits, two units hardly ever collide
        zero, counted = np.zeros(len(lo)), weight * (hi > lo)
        at_entry_and_exit = {
            "index": (lo, hi),
            "entering": (counted, -counted),
            "event": (zero, counted * spells.events),
            "competing": (zero, counted * spells.competing),
            "all_events": (zero, weight * spells.events),  # those before the curves begin too
            "time": (zero, weight * spells.time),
        }
        records = pl.DataFrame({name: np.concatenate(pair) for name, pair in at_entry_and_exit.items()})
        records = records.with_columns(unit=pl.concat([unit, unit]), group=spells.group)
        records = self._merged(records) if self.large else records
        self.buckets.scatter(records, hash_buckets(records[["unit"]], self.count))

    @staticmethod
    def _merged(records: pl.DataFrame) -> pl.DataFrame:
        return records.group_by(_KEYS, maintain_order=True).sum()

    def __iter__(self) -> Iterator[tuple[int, pl.DataFrame]]:
        """A group, and all the records of some of its units, sorted by unit and index."""
        for number in self.buckets.numbers:
            held: list[pl.DataFrame] = []
            for piece in self.buckets.pieces(number):
                held.append(piece)
                if self.large and sum(map(len, held)) > 2 * len(held[0]):
                    held = [self._merged(pl.concat(held))]
            self.buckets.discard(number)
            for (group,), records in pl.concat(held).partition_by("group", as_dict=True).items():
                yield group, records.sort("unit", "index", maintain_order=True)
