"""What each robust group does to the baseline hazard and to the coefficients, for the intervals of predictions.

A group moves the log of a period's hazard by its events there less those expected, over all the period's events. Many
groups are merged at random into *replicates*, which are as independent as the groups are.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from coxpois.blocks.block import Block
from coxpois.inference.fitted_model import FittedModel
from coxpois.inference.periods import MOST_PERIODS, Periods, numbered
from coxpois.inference.record import Tables
from coxpois.risk.block_terms import FittedRows, tally
from coxpois.risk.jobs import Job

_FEWEST, _MOST = 128, 1024  # replicates, where the groups are more
_VALUES = 130_000  # periods times replicates, unless that would leave too few of those
_ALONE = 0.99  # a replicate with this share of a period cannot be compared with the others


@dataclass
class _ReplicateSums(Job):
    """By period and replicate, the events and the expected events. By replicate, the score."""

    codes: np.ndarray | None  # of all the groups, sorted, if each is a replicate
    replicates: int
    most_periods: int
    means = True

    def _replicate(self, codes: np.ndarray) -> np.ndarray:
        if self.codes is not None:
            return np.searchsorted(self.codes, codes)
        mixed = codes.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        return (mixed >> np.uint64(32)) % np.uint64(self.replicates)

    def per_block(self, expected: FittedRows) -> Any:
        block, rows, hazards, events = expected.block, expected.rows, expected.hazards, expected.block.events
        periods, replicate = Periods(block.stratum_times, self.most_periods), self._replicate(block.robust_groups)
        replicate = replicate.astype(np.int32)[block.robust_group]
        strata, stratum = np.unique(periods.stratum, return_inverse=True)  # those with events
        slot = np.searchsorted(strata, np.arange(len(block.stratum_rows) - 1)).clip(max=max(len(strata) - 1, 0))
        line = (np.repeat(slot, np.diff(block.stratum_rows)) * self.replicates + replicate).astype(np.int32)
        fitted, risk = np.zeros((max(len(strata), 1) * self.replicates, periods.most)), expected.risk * rows.weight
        by_period = hazards.hazard[:, None] * (periods.place[:, None] == np.arange(periods.most))
        rows.sums.add_row_vector_sums(risk, rows.factor, rows.sums.running(by_period, overwrite=True), line, fitted)
        cell = line[events] * np.int64(periods.most) + periods.place[rows.event_time_index]
        if hazards.efron_correction is not None:
            missed = risk[events] * rows.factor[rows.event_intervals] * hazards.efron_correction[rows.event_time_index]
            fitted -= tally(cell, missed, fitted.size).reshape(fitted.shape)
        both = np.array([tally(cell, rows.weight[events], fitted.size), fitted.ravel()])
        both = both.reshape(2, -1, self.replicates, periods.most)[:, stratum, :, periods.place[periods.begins]]
        return both, expected.scores(replicate, self.replicates, rows.weight)


def _group_codes(block: Block, most: int, _: None) -> np.ndarray:
    return block.robust_groups[: most + 1].copy()


def _few_codes(model: FittedModel, most: int) -> np.ndarray | None:
    """All the groups' codes, unless they are more than `most`."""
    tasks = [(number, None) for group in model.sweep.stratum_groups for number in group.blocks]
    with model.data.block_cache.pool:
        codes = np.unique(np.concatenate(list(model.sweep.blocks.map(_group_codes, most, tasks))))
    return codes if len(codes) <= most else None


def group_error_tables(model: FittedModel) -> Tables:
    """Nothing where the strata are too many for the budget, as matched sets can be."""
    bounds = model.data.event_times.bounds
    strata = int((np.diff(bounds) > 1).sum())
    most = min(max(_VALUES // (strata * MOST_PERIODS), _FEWEST), _MOST)
    codes = _few_codes(model, most)
    replicates = most if codes is None else len(codes)
    periods = Periods.of(bounds, replicates)
    if 8 * 8 * len(periods.begins) * replicates > model.data.budget.share(0.5):
        return {}
    sums, scores = np.zeros((len(periods.begins), 2, replicates)), np.zeros((replicates, model.sweep.width))
    for group, _, (own_sums, own_scores) in model.run(_ReplicateSums(codes, replicates, periods.most)):
        sums[periods.within(group.strata)] += own_sums
        scores += own_scores
    events, fitted = sums[:, 0], np.maximum(sums[:, 1], 0)
    total = events.sum(axis=1, keepdims=True)
    compared = (fitted < _ALONE * total).all(axis=1, keepdims=True)
    # A residual is too small by the replicate's leverage, which is its share of the period.
    shifts = compared * (events - fitted) / total / np.sqrt(np.maximum(1 - fitted / total, 1 - _ALONE))
    dfbeta = scores[:, model.sweep.columns] @ model.observed_vcov
    columns = [
        periods.first_rows(),
        pl.Series("model_variance", (compared / total)[:, 0] / model.data.effective_scale),
        pl.Series("df", _stratum_df(fitted, periods)),
    ]
    tables = {"group_periods": pl.DataFrame([*columns, *numbered("shift", shifts)])}
    return tables | {
        "group_dfbeta": pl.DataFrame([pl.Series("replicate", range(replicates), pl.UInt32), *numbered("term", dfbeta)])
    }


def _stratum_df(fitted: np.ndarray, periods: Periods) -> np.ndarray:
    """(periods,) the effective number of replicates in each one's stratum, less 1. Infinite where it has only one."""
    _, firsts, stratum = np.unique(periods.stratum, return_index=True, return_inverse=True)
    shares = np.add.reduceat(fitted, firsts)
    shares /= shares.sum(axis=1, keepdims=True)
    return np.where(shares.max(axis=1) < _ALONE, np.maximum(1 / (shares**2).sum(axis=1) - 1, 1), np.inf)[stratum]
