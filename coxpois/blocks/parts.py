"""A cohort's parts as blocks. Each part is a task of its own, once the centres that they share are settled."""

import copy
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from coxpois.blocks.block import Block
from coxpois.blocks.build import IntervalIndex, SortedPart
from coxpois.blocks.cache import BlockFile, Shelf
from coxpois.blocks.design_matrix import Covariates
from coxpois.blocks.index import BlockNotes
from coxpois.blocks.layout import BlockSizes, Extent
from coxpois.cohort.cells import as_weighted_events
from coxpois.cohort.columns import OFFSET, WEIGHT
from coxpois.cohort.exposure.intervals import Exposure
from coxpois.cohort.linked_rows import StoredChunks
from coxpois.cohort.plan import CohortPlan
from coxpois.cohort.scan import EventTimes
from coxpois.errors import InputError
from coxpois.runtime.threads import for_each, side_by_side
from coxpois.runtime.workers import Workers

_SAMPLE_ROWS = 2000  # from which a centre is chosen
Built = list[tuple[Block | BlockFile, BlockNotes]]


@dataclass(frozen=True)
class PartBuilder:
    """What every part's task is given."""

    plan: CohortPlan  # the cohort's, which says how rows are linked
    exposures: Sequence[Exposure]
    event_times: EventTimes
    leaves: pl.DataFrame
    clusters_of_leaf: Sequence[np.ndarray]  # for each level, (leaves,)
    robust_column: str | None
    weight_factor: float
    covariates: Covariates
    sizes: BlockSizes
    shelf: Shelf
    sorts: dict[Hashable, SortedPart] | None  # if the cohort is one part: its latest sort, for the next model

    def build(
        self, parts: StoredChunks, spanning: Sequence[int], workers: Workers, at_once: int, release: bool
    ) -> Iterator[Built]:
        """Each part's blocks. `spanning` has the first part of each stratum that has several."""
        numbers = parts.rows.numbers
        if len(numbers) > 1:
            self._settle_centres(parts, spanning, workers, at_once)
        views = (parts.only(number) for number in numbers)
        built = workers.map("Building blocks", _blocks, self, views, len(numbers), at_once)
        for number, blocks in zip(numbers, built, strict=True):
            if release:
                parts.discard(number)
            yield blocks

    def _settle_centres(self, parts: StoredChunks, spanning: Sequence[int], workers: Workers, at_once: int) -> None:
        """All parts must take the same centre off z, and those of one stratum the same off x."""
        numbers, covariates = sorted({parts.rows.numbers[0], *spanning}), self.covariates
        views = [parts.only(number) for number in numbers]
        found = list(workers.map("Centring", _centres, self, views, len(views), at_once))
        for number, (stratum, centre, _) in zip(numbers, found, strict=True):
            if number in spanning:
                covariates.spanning[stratum] = centre
        covariates.z_centre = found[0][2]

    def read(self, stored: StoredChunks, most: int | None = None) -> tuple[pl.DataFrame, SortedPart]:
        """A part's rows, or a sample of about `most` of them."""
        rows, linked = stored.joined(self.plan, self.exposures, most)
        rows, key = as_weighted_events(self.plan, rows), (*self.leaves.columns, self.robust_column, self.weight_factor)
        if self.weight_factor != 1:
            rows = rows.with_columns(pl.col(WEIGHT) * self.weight_factor)
        sorts = {} if self.sorts is None else self.sorts
        if key not in sorts:
            sorts.clear()
            sorts[key] = SortedPart(rows, linked, self.event_times, self.leaves, self.robust_column)
        return rows, sorts[key]


class _Design:
    """One model's covariates for a part. Only x waits for the sort."""

    def __init__(self, covariates: Covariates, rows: pl.DataFrame, part: SortedPart) -> None:
        self.covariates = covariates = copy.copy(covariates)
        covariates.spanning, self.part = dict(covariates.spanning), part
        self.centre = covariates.centres(rows, part.stratum, np.diff(part.stratum_rows), part.first_stratum)
        self.z = np.zeros((1, 0)) if part.linked is None else covariates.z(part.linked)
        self.z_centre = np.zeros(0) if covariates.z_centre is None else covariates.z_centre
        self.offset = rows[OFFSET].to_numpy() if OFFSET in rows.columns else None

    def filled(self, bare: Block, extent: Extent, intervals: IntervalIndex, x: np.ndarray) -> Block:
        """The bare block of this extent, with its share of the part's x, z and offsets."""
        (strata, positions), offset = extent, np.zeros(len(bare.row))
        centre = self.centre[strata.start : strata.stop]
        if self.offset is not None:
            offset = self.offset[self.part.order[positions]] - np.repeat(centre[:, -1], np.diff(bare.stratum_rows))
        centre = np.column_stack([centre[:, :-1], np.tile(self.z_centre, (len(centre), 1)), centre[:, -1]])
        return replace(bare, x=x[positions], z=self.z[intervals], offset=offset, centre=centre)


def _centres(builder: PartBuilder, stored: StoredChunks) -> tuple[int, np.ndarray, np.ndarray]:
    """From a sample of a part: its first stratum, its centres of x and the offset, and the centre of z."""
    try:
        design = _Design(builder.covariates, *builder.read(stored, _SAMPLE_ROWS))
    except InputError:  # the whole part gives the refusal, with its count
        design = _Design(builder.covariates, *builder.read(stored))
    return design.part.first_stratum, design.centre, design.z_centre


def _blocks(builder: PartBuilder, stored: StoredChunks) -> Built:
    (rows, part), width = builder.read(stored), builder.covariates.x_width
    _, design = side_by_side(partial(part.sort, builder.sizes, width), partial(_Design, builder.covariates, rows, part))
    x = np.zeros((rows.height, width))
    design.covariates.fill_x(x, rows, part.position, part.stratum, design.centre)
    del rows

    def noted(number: int) -> tuple[Block, BlockNotes]:
        (bare, intervals), extent = part.bare_block(number), part.division.extents[number]
        block = design.filled(bare, extent, intervals, x)
        strata = range(extent[0].start + part.first_stratum, extent[0].stop + part.first_stratum)
        return block, BlockNotes.of(block, strata, builder.clusters_of_leaf)

    blocks, notes = zip(*for_each(noted, range(len(part.division.extents))), strict=True)
    return list(zip(builder.shelf.put(blocks), notes, strict=True))
