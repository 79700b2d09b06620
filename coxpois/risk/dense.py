"""Small dense operations on a block's rows."""

import numpy as np

from coxpois.compiled import kernel
from coxpois.design.block import frozen

Array = np.ndarray
_TILE_BYTES = 200_000  # a scaled tile stays in a core's own cache until BLAS has read it


@kernel(fast=True)
def _add_rows(out: Array, to: Array, scale: Array, x: Array, rows: Array) -> None:
    for k in range(len(to)):
        i, j, factor = to[k], rows[k], scale[k]
        for m in range(x.shape[1]):
            out[i, m] += factor * x[j, m]


def add_rows(out: Array, to: Array, scale: Array | float, x: Array, rows: Array | None = None) -> Array:
    """out[to] += scale * x[rows], where `to` may repeat. It fills the leading columns of `out`."""
    rows = np.arange(len(to), dtype=np.int32) if rows is None else rows
    scale = frozen(np.broadcast_to(scale, len(to)), float)
    _add_rows(out, frozen(to, np.int32), scale, frozen(x), frozen(rows, np.int32))
    return out


@kernel(fast=True)
def _scale_rows(x: Array, weight: Array, out: Array) -> None:
    for k in range(len(out)):
        root = np.sqrt(max(weight[k], 0.0))
        for m in range(x.shape[1]):
            out[k, m] = root * x[k, m]


def gram(x: Array, weight: Array) -> Array:
    """X' diag(weight) X, for weights that are not negative."""
    x, weight, width = frozen(x), frozen(weight), x.shape[1]
    step = max(256, _TILE_BYTES // (8 * max(width, 1)))
    out, buffer = np.zeros((width, width)), np.empty((min(step, len(x)), width))
    for begin in range(0, len(x) if width else 0, step):
        tile = buffer[: len(x) - begin]
        _scale_rows(x[begin : begin + step], weight[begin : begin + step], tile)
        out += tile.T @ tile
    return out
