"""What the data say nothing of: times when nobody was followed, and terms that are aliased or infinite."""

from dataclasses import replace

import numpy as np
import polars as pl

from coxpois.blocks.block import Block
from coxpois.blocks.groups import FIRST_INTERVAL, FIRST_ROW, LAST_INTERVAL
from coxpois.inference.fitted_model import FittedModel
from coxpois.runtime.linalg import invert
from coxpois.solver.newton import at_zero

NEGLIGIBLE = 1e-4  # of a change along the `undetermined` direction


def follow_up_table(model: FittedModel) -> pl.DataFrame:
    """The unbroken spans in which each stratum has anyone at risk. Strata without events are numbered last."""
    groups, sizes = model.sweep.stratum_groups, np.diff(model.data.event_times.bounds)
    tasks = [(number, group.strata.start) for group in groups for number in group.blocks]
    with model.data.block_cache.pool:
        spans = _merged(pl.concat(model.sweep.blocks.map(_followed, None, tasks)))
    number = np.argsort(np.argsort(sizes == 1, kind="stable"))
    return spans.with_columns(stratum=pl.Series(number, dtype=pl.UInt32).gather(spans["stratum"])).sort(pl.all())


def _followed(block: Block, _: None, first_stratum: int) -> pl.DataFrame:
    """Rows that meet the same event time first all overlap, so they are merged before anything is sorted."""
    start, stop = block.spans.T if block.live.all() else _live_spans(block)
    meets, others = (block.hi > block.lo) & (start <= stop), (block.hi == block.lo) & (start <= stop)
    earliest, latest = np.full(len(block.times), np.inf), np.full(len(block.times), -np.inf)
    np.minimum.at(earliest, block.lo, np.where(meets, start, np.inf))
    np.maximum.at(latest, block.lo, np.where(meets, stop, -np.inf))
    met = np.flatnonzero(latest > -np.inf)
    stratum = np.searchsorted(block.stratum_times, np.r_[met, block.lo[others]], side="right") - 1 + first_stratum
    spans = {"start": np.r_[earliest[met], start[others]], "stop": np.r_[latest[met], stop[others]]}
    return _merged(pl.DataFrame({"stratum": stratum, **spans}))


def _live_spans(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """The rows' entry and exit, less the intervals at either end that --where or a gap in the exposure leaves out."""
    group = np.repeat(np.arange(len(block.origin)), np.diff(block.groups[:, FIRST_ROW]))
    origin, lowest, highest = (
        block.origin[group],
        block.groups[group, FIRST_INTERVAL],
        block.groups[group, LAST_INTERVAL],
    )
    live, left_out = (np.r_[-1, np.flatnonzero(kind), len(kind)] for kind in (block.live, ~block.live))
    first, last = live[np.searchsorted(live, block.first)], live[np.searchsorted(live, block.last, side="right") - 1]
    before, after = left_out[np.searchsorted(left_out, first) - 1], left_out[np.searchsorted(left_out, last)]
    start = np.where(before >= lowest, np.maximum(block.spans[:, 0], block.ends[before] - origin), block.spans[:, 0])
    stop = np.where(after <= highest, np.minimum(block.spans[:, 1], block.ends[after - 1] - origin), block.spans[:, 1])
    return np.where(first <= last, start, np.inf), stop


def _merged(spans: pl.DataFrame) -> pl.DataFrame:
    reach = pl.col("stop").cum_max().shift().over("stratum")
    spans = spans.sort("stratum", "start").with_columns(span=(pl.col("start") > reach).fill_null(True).cum_sum())
    merged = spans.group_by("span", maintain_order=True).agg(pl.col("stratum", "start").first(), pl.col("stop").max())
    return merged.drop("span")


def undetermined(model: FittedModel) -> np.ndarray:
    """A direction over the design's columns in which the likelihood is flat; all 0 if there is none.

    An estimate that moves along it rests on an aliased or infinite term. One direction stands for all such terms,
    because they enter with weights that no design will cancel.
    """
    kept, diverging = model.plain.kept, model.plain.diverging
    direction, weights = np.zeros(len(kept)), unrelated_weights(len(kept))
    if kept.all() and not diverging.any():
        return direction
    with model.data.block_cache.pool:
        sums = at_zero(replace(model.sweep, columns=model.data.columns, penalty=None))[0]
    assert sums.information is not None and sums.squares is not None
    spread = np.sqrt(sums.squares / model.sweep.leaf_events.sum())
    weights /= np.where(spread > 1e-7, spread, 1.0)
    direction[~kept] = weights[~kept]
    if kept.any():
        aliases = invert(sums.information[np.ix_(kept, kept)]) @ sums.information[np.ix_(kept, ~kept)]
        flat = model.plain.vcov[:, diverging] / model.plain.vcov.diagonal()[diverging]
        direction[kept] = flat @ weights[kept][diverging] - aliases @ weights[~kept]
    return direction


def unrelated_weights(size: int) -> np.ndarray:
    """Numbers between 1 and 2 of which none is a simple combination of others."""
    return np.random.default_rng(0).uniform(1, 2, size)
