"""Weighted percentiles of many values, by sorting only the few that lie near one."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from coxpois.runtime.arrays import read_only
from coxpois.runtime.jit import kernel
from coxpois.runtime.streaming_quantiles import Batch, Distribution, Passes

_BINS = 1 << 15


def weighted_percentiles(passes: Passes, probabilities: Sequence[float]) -> np.ndarray:
    """`Distribution(passes).weighted_quantiles(probabilities)`, and faster where there is one large batch."""
    batches = list(islice(passes(), 2))
    if len(batches) != 1:
        return Distribution(passes).weighted_quantiles(probabilities)
    values, weights = batches[0]
    if weights is not None and len(values) > _BINS:
        batches = [_thinned(read_only(values, float), read_only(weights, float), np.array(probabilities))]
    return Distribution(lambda: batches).weighted_quantiles(probabilities)


def _thinned(values: np.ndarray, weights: np.ndarray, probabilities: np.ndarray) -> Batch:
    """Fewer values with the same percentiles: the weight of bins that hold none goes to the last value before them."""
    low = values.min()
    with np.errstate(all="ignore"):
        scale = (_BINS - 1) / (values.max() - low)
    if not 0 < scale < np.inf:
        return values, weights
    weight = np.zeros(_BINS)
    _weigh_bins(values, weights, low, scale, weight)
    running, held = np.cumsum(weight), np.zeros(_BINS, bool)
    shares = np.minimum(np.outer(probabilities, [1 - 1e-9, 1 + 1e-9]), 1.0)  # rounding could put one in another bin
    for first, last in np.searchsorted(running, shares * running[-1]).tolist():
        held[first : last + 1] = True
    held &= weight > 0
    held[np.argmax(weight > 0)] = True  # the smallest value
    kept = _in_bins(values, low, scale, held)
    values, weights, bins = values[kept], weights[kept], np.flatnonzero(held)
    largest = np.full(_BINS, -np.inf)
    np.maximum.at(largest, ((values - low) * scale).astype(np.intp), values)
    return np.append(values, largest[bins]), np.append(weights, np.add.reduceat(weight * ~held, bins))


@kernel
def _weigh_bins(values: np.ndarray, weights: np.ndarray, low: float, scale: float, weight: np.ndarray) -> None:
    for k in range(len(values)):
        weight[np.uint16(np.int32((values[k] - low) * scale))] += weights[k]


@kernel
def _in_bins(values: np.ndarray, low: float, scale: float, held: np.ndarray) -> np.ndarray:
    """The positions of the values in the bins that are marked."""
    kept, count = np.empty(len(values), np.int64), 0
    for k in range(len(values)):
        kept[np.uint64(count)] = k
        count += held[np.uint16(np.int32((values[k] - low) * scale))]
    return kept[:count]
