"""A block of rows as plain arrays, which is all that the kernels see. docs/architecture.md works one by hand.

Times are replaced by *time indices*. Each stratum has a *base* index, for the time before its first event, and then one
index for each distinct event time. Row k is at risk at the indices h with lo[k] < h <= hi[k], and its event, if it has
one, is at hi[k].

Time-varying covariates are constant within an exposure *interval*, and a run of intervals is a *series*. Rows that
share a stratum, a series and an origin form a *group*, since their exposure changes at the same time indices. These are
the group's *cuts*: for each interval but its last, the last time index that lies in it. Without a secondary table each
stratum is one group, with one interval and no cuts.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from coxpois.blocks.event_index import find_cuts
from coxpois.blocks.groups import FIRST_CUT
from coxpois.runtime.arrays import read_only


@dataclass(eq=False)
class Block:
    # (rows,), in order of stratum and group.
    row: np.ndarray  # position in the primary table
    x: np.ndarray  # (rows, x columns): covariates of the primary table, less the stratum's centre
    weight: np.ndarray
    offset: np.ndarray  # with the log multiplier, less the stratum's centre
    lo: np.ndarray  # the last time index at or before entry
    hi: np.ndarray  # the last time index at or before exit
    first: np.ndarray  # the interval that holds the row's first time index, lo + 1
    last: np.ndarray  # the interval that holds its last, hi
    leaf: np.ndarray  # index into `leaves`
    robust_group: np.ndarray  # index into `robust_groups`; empty if the fit needs no such groups

    events: np.ndarray  # (events,) the block's rows that end in the event
    leaves: np.ndarray  # the cohort's numbers for the leaves that the block meets
    robust_groups: np.ndarray  # codes of the independent groups of the robust variance and the bootstrap

    stratum_rows: np.ndarray  # (strata + 1,) where each stratum's rows begin, and the last one's end
    stratum_times: np.ndarray  # (strata + 1,) each stratum's base index, and then the number of time indices
    centre: np.ndarray  # (strata, x columns + z columns + 1): what was taken off x, z and the offset
    times: np.ndarray  # (times,) the analysis time of each time index; -inf at a base
    tolerance: np.ndarray  # (1,) times this close are tied

    groups: np.ndarray  # (groups + 1, 5), with the columns that groups.py names
    origin: np.ndarray  # (groups,) subtracted from `ends` to give the group's analysis time

    ends: np.ndarray  # (intervals,) the time at which each ends
    z: np.ndarray  # (intervals, z columns): time-varying covariates, centred
    live: np.ndarray  # (intervals,) false where the time is left out, as a gap or by --where
    kept_cuts: np.ndarray  # the cuts; empty if they would outweigh the rows, and `cuts` then computes them each time

    # (rows, 2): entry and exit, for the pooled Kaplan-Meier curve and for the spans that predictions may cover.
    spans: np.ndarray

    def __post_init__(self) -> None:
        for name, array in self.arrays().items():
            setattr(self, name, read_only(array))

    def __reduce__(self) -> tuple[Any, ...]:
        return Block, tuple(self.arrays().values())

    def __sizeof__(self) -> int:
        return self.nbytes  # tells Dask that tasks should come to the block

    def arrays(self) -> dict[str, np.ndarray]:
        return {member.name: getattr(self, member.name) for member in fields(self)}

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays().values())

    def cuts(self) -> np.ndarray:
        """All the groups' cuts, end to end, as time indices."""
        if len(self.kept_cuts) == self.groups[-1, FIRST_CUT]:
            return self.kept_cuts
        return read_only(
            find_cuts(self.groups, self.origin, self.ends, self.times, self.stratum_times, self.tolerance[0])
        )


@dataclass(frozen=True)
class StratumGroup:
    """Whole strata, with the blocks that hold their rows: several strata in one block, or one in several.

    Or several in several, where each block has some places' rows of them all; it may then have none of a stratum.
    """

    strata: range
    blocks: tuple[int, ...]  # their numbers in the block cache
    time_count: int  # of time indices, in all its strata
