"""The Kaplan-Meier curve of the whole cohort: all strata together, and unweighted."""

from dataclasses import dataclass, replace

import numpy as np

from coxpois.blocks.block import Block
from coxpois.blocks.event_index import settle_intervals
from coxpois.blocks.groups import FIRST_CUT, FIRST_INTERVAL, FIRST_ROW, LAST_INTERVAL, STRATUM
from coxpois.cohort.ties import tie_anchors
from coxpois.inference.fitted_model import FittedModel
from coxpois.risk.cumulative_sums import RunningSums
from coxpois.risk.matrix_kernels import Array
from coxpois.runtime.arrays import read_only
from coxpois.runtime.factorize import renumber


@dataclass(frozen=True)
class KaplanMeier:
    """Each array goes by the event times of all strata together, after a leading entry at minus infinity."""

    times: Array
    events: Array
    before: Array  # survival just before each time


def time_indices(times: Array, values: Array) -> Array:
    """The index of the last of the sorted times at or before each value."""
    return np.searchsorted(times, values, "right") - 1


def kaplan_meier(model: FittedModel) -> KaplanMeier:
    """The curve at every event time. Times of different strata that are within the tolerance count as one."""
    event_times = model.data.event_times
    times = np.unique(event_times.times)
    keep = np.empty(len(times), bool)
    tie_anchors(np.zeros(len(times), np.int64), read_only(times), event_times.tolerance, keep)
    times = times[keep]
    changes, events = np.zeros(len(times) + 1), np.zeros(len(times))
    with model.data.block_cache.pool:
        tasks = [(block, None) for strata in model.sweep.stratum_groups for block in strata.blocks]
        for indices, at_risk, failing in model.sweep.blocks.map(_counts, times, tasks):
            changes[indices + 1] += np.diff(at_risk, append=0.0)
            events[indices] += failing
    surviving = np.cumprod(1 - events / np.maximum(np.cumsum(changes[:-1]), 1))
    return KaplanMeier(times, events, np.r_[1.0, surviving[:-1]])


def _counts(block: Block, times: Array, _: None) -> tuple[Array, Array, Array]:
    """Three arrays of one length, for the pooled `times` at which the block's number at risk may change.

    They hold each one's index, the number at risk since the one before, and the block's events there.
    """
    tolerance, groups, events = block.tolerance[0], block.groups.copy(), block.events
    start, stop = block.spans.T if len(block.spans) else (block.times[block.lo], block.times[block.hi])
    lo, hi = time_indices(times, start + tolerance), time_indices(times, stop + tolerance)
    hi[events] = time_indices(times, block.times[block.hi[events]])
    lo[events] = np.minimum(lo[events], hi[events] - 1)

    # Where each exposure interval ends, since nobody is at risk during those that are left out of follow-up.
    sizes = np.diff(groups[:, FIRST_CUT])
    interval = np.arange(sizes.sum()) + np.repeat(groups[:-1, FIRST_INTERVAL] - groups[:-1, FIRST_CUT], sizes)
    cuts = time_indices(times, block.ends[interval] - np.repeat(block.origin, sizes) + tolerance)

    # Renumber the block against the pooled times that it touches, and count its risk sets as one stratum.
    indices, local = renumber(np.concatenate([[0], lo, hi, cuts]), len(times))
    lo, hi, cuts = np.split(local[1:].astype(np.int32), [len(lo), 2 * len(lo)])
    first, last = (
        np.repeat(groups[:-1, side], np.diff(groups[:, FIRST_ROW])).astype(np.int32)
        for side in (FIRST_INTERVAL, LAST_INTERVAL)
    )
    groups[:, STRATUM] = 0
    settle_intervals(groups, cuts, lo, hi, first, last)
    pooled = replace(
        block, groups=groups, lo=lo, hi=hi, first=first, last=last, kept_cuts=cuts, times=times[indices],
        stratum_times=np.array([0, len(indices)]),
    )  # fmt: skip
    at_risk = RunningSums(pooled).risk_sets(np.ones(len(lo)), block.live.astype(float))[0]
    return indices, at_risk, np.bincount(hi[events], minlength=len(indices))
