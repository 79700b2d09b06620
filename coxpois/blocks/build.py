"""A part of the cohort, sorted by stratum and group and cut into blocks. None of this depends on the covariates."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from coxpois.blocks import layout
from coxpois.blocks.block import Block
from coxpois.blocks.event_index import find_cuts, find_groups, row_time_ranges, settle_intervals
from coxpois.blocks.layout import BlockSizes, Extent
from coxpois.cohort.columns import EVENT, ORIGIN, ROW, START, STOP, WEIGHT, codes_column
from coxpois.cohort.exposure.join import Linked
from coxpois.cohort.scan import EventTimes, analysis_time
from coxpois.errors import InputError
from coxpois.runtime.arrays import read_only
from coxpois.runtime.factorize import bounds, codes_in, distinct, factorize, inverse, renumber, sort_by
from coxpois.runtime.threads import side_by_side
from coxpois.tables.values import to_labels

_CACHED_TIMES = 1000  # a stratum with more has its rows sorted by exit too, so that their sums stay in the CPU's cache
_MOST_KEPT_CUTS = 40  # per row
_MOST_CUTS = (1 << 30) - 1  # in a block, which numbers them in 32 bits
IntervalIndex = np.ndarray | slice  # some of a part's exposure intervals


def robust_group_codes(labels: pl.Series, row: np.ndarray) -> np.ndarray:
    """A number for each row's robust group, (rows,), that needs no dictionary shared between parts.

    It is the label if that is a whole number, else a 64-bit hash of it. A row with no label is a group by itself.
    """
    if labels.dtype.is_integer():
        codes = labels.fill_null(0).to_numpy().astype(np.int64)
    else:
        codes = to_labels(labels).hash().to_numpy().view(np.int64)
    return np.where(labels.is_null().to_numpy(), row - (1 << 62), codes) if labels.null_count() else codes


def _codes(rows: pl.DataFrame, known: pl.DataFrame) -> np.ndarray:
    """Each row's position among the cohort's strata or leaves, which the rows may carry already."""
    name = codes_column(known.columns)
    return rows[name].to_numpy() if name in rows.columns else codes_in(rows, known)


@dataclass(frozen=True)
class BlockDivision:
    """How a part's rows are dealt into blocks."""

    extents: list[Extent]
    places: np.ndarray | None  # (profiles,) the block of each, if blocks are by place

    def same_as(self, other: "BlockDivision") -> bool:
        if self.places is None or other.places is None:
            return self.places is other.places and self.extents == other.extents
        return np.array_equal(self.places, other.places)


class SortedPart:
    """Some whole strata, or a share of one. Arrays by row are in input order.

    After `sort`, `order` sorts the rows by block, stratum and group, and `position` is its inverse. Models with the
    same `BlockDivision` share them, and the bare blocks.
    """

    def __init__(
        self, rows: pl.DataFrame, linked: Linked | None, event_times: EventTimes, leaves: pl.DataFrame,
        robust_column: str | None,
    ) -> None:  # fmt: skip
        self.event_times, self.linked, self.leaf_count = event_times, linked, leaves.height
        self.row, self.event = rows[ROW].to_numpy(), rows[EVENT].to_numpy()
        self.weight = rows[WEIGHT].to_numpy() if WEIGHT in rows.columns else None
        self.origin = rows[ORIGIN] if ORIGIN in rows.columns and linked is not None and linked.calendar else None
        stratum, self.leaf, self.robust_group, self.start, self.stop = side_by_side(
            lambda: _codes(rows, event_times.labels),
            lambda: _codes(rows, leaves),
            lambda: robust_group_codes(rows[robust_column], self.row) if robust_column else None,
            lambda: analysis_time(rows, START),
            lambda: analysis_time(rows, STOP),
        )
        self.first_stratum = int(stratum.min())
        self.stratum = stratum - self.first_stratum if self.first_stratum else stratum
        self.stratum_rows = bounds(np.bincount(self.stratum))
        self.stratum_times = event_times.bounds[self.first_stratum : self.first_stratum + len(self.stratum_rows)]
        self.division = BlockDivision([], None)
        self.order = self.position = np.zeros(0, np.int64)
        self._bare: dict[int, tuple[Block, IntervalIndex]] = {}

    @property
    def nbytes(self) -> int:
        return 7 * self.order.nbytes + sum(block.nbytes for block, _ in self._bare.values())

    def sort(self, sizes: BlockSizes, x_width: int) -> None:
        """Divide the rows among blocks, and put them in order."""
        if (division := self._divide(sizes, self._most_rows(sizes, x_width))).same_as(self.division):
            return
        keys = [self.stratum]
        if self.linked is not None:
            places = [] if division.places is None else [division.places[self.linked.profile]]
            keys = [*places, self.stratum, self.linked.profile]
        self.division, self.order, self._bare = division, sort_by([*keys, *self._last_key()]), {}
        self.position = inverse(self.order)

    def _divide(self, sizes: BlockSizes, most: int) -> BlockDivision:
        linked, extents = self.linked, list(layout.by_stratum(self.stratum_rows, self.stratum_times, sizes, most))
        time_count = self.stratum_times[-1] - self.stratum_times[0]
        if linked is None or (places := layout.by_place(linked, extents, time_count, sizes, most)) is None:
            return BlockDivision(extents, None)
        edges = np.unique(bounds(np.bincount(places, linked.profile_rows))).tolist()
        return BlockDivision([(range(len(self.stratum_rows) - 1), slice(*ends)) for ends in pairwise(edges)], places)

    def _last_key(self) -> list[np.ndarray]:
        """The origin, which makes groups; or else, where there are many event times, the exit time in 2,048 bins."""
        if self.origin is not None:
            return [factorize(self.origin.to_frame(), [ORIGIN])[0]]
        if np.diff(self.stratum_times).max() <= _CACHED_TIMES:
            return []
        return [((self.stop - self.stop.min()) * (2047 / np.ptp(self.stop))).astype(np.int64)]

    def _most_rows(self, sizes: BlockSizes, x_width: int) -> int:
        """How many rows the budget allows a block that must also hold its groups' cuts."""
        if self.linked is None:
            return sizes.most
        lengths, rows = np.diff(self.linked.bounds), len(self.row)
        groups = min(rows, (len(self.stratum_rows) - 1) * len(lengths)) if self.origin is None else rows
        cuts = lengths.mean() * groups / rows
        return max(1, int(min(sizes.most / (1 + cuts / (2 * x_width + 40)), _MOST_CUTS / lengths.max())))

    def bare_block(self, number: int) -> tuple[Block, IntervalIndex]:
        """After `sort`: a block with no covariates, offset or centres yet, and the intervals that it holds."""
        if number not in self._bare:
            self._bare[number] = self._block(self.division.extents[number])
        return self._bare[number]

    def _block(self, extent: Extent) -> tuple[Block, IntervalIndex]:
        strata, positions = extent
        rows, size = self.order[positions], positions.stop - positions.start
        stratum = self.stratum[rows] - strata.start
        stratum_rows = np.searchsorted(stratum, np.arange(len(strata) + 1))
        stratum_times = self.stratum_times[strata.start : strata.stop + 1]
        times = read_only(self.event_times.times[stratum_times[0] : stratum_times[-1]])
        stratum_times = read_only(stratum_times - stratum_times[0])
        event, tolerance = self.event[rows], self.event_times.tolerance
        start, stop = self.start[rows], self.stop[rows]
        lo, hi = row_time_ranges(start, stop, event, stratum_rows, times, stratum_times, tolerance)
        leaves, leaf = renumber(self.leaf[rows] if self.leaf_count > 1 else np.zeros(size, np.int64), self.leaf_count)
        robust_groups, robust_group = distinct(self.robust_group[rows] if self.robust_group is not None else rows[:0])

        series, intervals = self._series(rows, stratum)
        groups, origin, ends = (read_only(series[name]) for name in ("groups", "origin", "ends"))
        cuts = find_cuts(groups, origin, ends, times, stratum_times, tolerance)
        events, nothing = np.flatnonzero(event), np.zeros((0, 0))
        if self.linked is not None:
            settle_intervals(series["groups"], cuts, lo, hi, series["first"], series["last"])
            if not series["live"][series["last"][events]].all():
                raise InputError("An event is within rounding of the edge of an exposure gap. Round the times.")
        block = Block(
            row=self.row[rows],
            weight=np.ones(size) if self.weight is None else self.weight[rows],
            lo=lo,
            hi=hi,
            leaf=leaf.astype(np.int32),
            robust_group=robust_group.astype(np.int32),
            events=events.astype(np.int32),
            leaves=leaves,
            robust_groups=robust_groups,
            stratum_rows=stratum_rows,
            stratum_times=stratum_times,
            times=times,
            tolerance=np.array([tolerance]),
            kept_cuts=cuts if len(cuts) <= _MOST_KEPT_CUTS * size else np.zeros(0, np.int32),
            spans=np.column_stack([start, stop]),
            **series,
            **dict.fromkeys(("x", "z", "offset", "centre"), nothing),
        )
        return block, intervals

    def _series(self, rows: np.ndarray, stratum: np.ndarray) -> tuple[dict[str, np.ndarray], IntervalIndex]:
        """The `Block` fields that describe the groups, and the intervals that they use.

        `rows` are the block's rows in this part, and `stratum` their strata in the block; both are (rows,).
        """
        linked, origin = self.linked, np.zeros(len(rows)) if self.origin is None else self.origin.to_numpy()[rows]
        taken: IntervalIndex = slice(0, 1)
        if linked is None:
            profile, (first, last) = stratum, np.zeros((2, len(rows)), np.int32)
            ends, live = np.array([np.inf]), np.ones(1, bool)
        else:
            taken, moved = _intervals_of(profile := linked.profile[rows], linked.bounds)
            first, last = ((interval[rows] + moved).astype(np.int32) for interval in (linked.first, linked.last))
            ends, live = linked.ends[taken], linked.uses[taken] > 0
        groups, origin = find_groups(stratum, profile, origin, first, last)
        return {"groups": groups, "origin": origin, "first": first, "last": last, "ends": ends, "live": live}, taken


def _intervals_of(profile: np.ndarray, series: np.ndarray) -> tuple[IntervalIndex, np.ndarray]:
    """The intervals of these rows' profiles, and what to add to a row's interval to find it among them.

    `series` is where each profile's intervals begin. Profiles that lie together give a slice, so nothing is copied.
    """
    profiles, local = renumber(profile, len(series) - 1)
    sizes, begin, end = series[profiles + 1] - series[profiles], series[profiles[0]], series[profiles[-1] + 1]
    if sizes.sum() > 0.9 * (end - begin):
        return slice(begin, end), -begin
    shift = bounds(sizes)[:-1] - series[profiles]
    return np.arange(sizes.sum()) - np.repeat(shift, sizes), shift[local]
