"""Small dense operations on a block's rows."""

import numpy as np

from coxpois.runtime.arrays import read_only
from coxpois.runtime.jit import kernel
from coxpois.runtime.lines import PATCH, add_lines, add_triangle, aligned_zeros, fetch_ahead, set_line

Array = np.ndarray
_TILE_ROWS = 24  # so few that this tile and the next stay in the nearest cache
_BLAS_ROWS = 512
_NARROW = 250  # up to this many columns, BLAS spends more on packing than our own loop loses to it
_SPARSE_FROM, _SPARSE_SHARE = 60, 0.25  # factor levels stay mostly 0, since columns are centred on a median


@kernel(fast=True)
def _add_rows(out: Array, to: Array, scale: Array, x: Array, rows: Array, column: int) -> None:
    for k in range(len(to)):
        add_lines(out, to[k], column, x, (rows[k],), (scale[k],))


def add_rows(
    out: Array, to: Array, scale: Array | float, x: Array, rows: Array | None = None, column: int = 0
) -> Array:
    """out[to[k]] += scale[k] * x[rows[k]] for each k, and return `out`. `to` may repeat; `rows` defaults to all.

    x is (any, columns), and `out` is (any, columns or more), of which the columns from `column` on are filled.
    """
    rows = np.arange(len(to), dtype=np.int32) if rows is None else rows
    scale = read_only(np.broadcast_to(scale, len(to)), float)
    _add_rows(out, read_only(to, np.int32), scale, read_only(x, float), read_only(rows, np.int32), column)
    return out


@kernel(fast=True)
def _add_products(others: Array, x: Array, begin: int, end: int, out: Array) -> None:
    """out += others' x, over these rows. Four are taken at a time, as each addition to `out` waits for the last."""
    fours = end - (end - begin) % 4
    for k in range(begin, fours, 4):
        for n in range(4):
            fetch_ahead(x, k + n)
        for i in range(others.shape[1]):
            scales = others[k, i], others[k + 1, i], others[k + 2, i], others[k + 3, i]
            add_lines(out, i, 0, x, (k, k + 1, k + 2, k + 3), scales)
    for k in range(fours, end):
        for i in range(others.shape[1]):
            add_lines(out, i, 0, x, (k,), (others[k, i],))


@kernel(fast=True)
def _narrow_gram(x: Array, weight: Array, others: Array, tile: Array, out: Array) -> None:
    """Add the lower triangle of `gram` to `out`, and others' x beneath it, in one reading of x.

    `tile` holds some rows of [weight * x, others]. It and `out` are padded, as `add_triangle` asks.
    """
    (rows, width), lines = x.shape, x.shape[1] + others.shape[1]
    for begin in range(0, rows, len(tile)):
        size = min(len(tile), rows - begin)
        for k in range(size):
            set_line(tile, k, x, begin + k, max(weight[begin + k], 0.0))
            for i in range(others.shape[1]):
                tile[k, width + i] = others[begin + k, i]
        inner = min(size, max(rows - begin - PATCH, 0))  # whole vectors of the last rows would run off the end of x
        add_triangle(out, lines, tile, x, begin, inner)
        for k in range(inner, size):
            for i in range(lines):
                add_lines(out, i, 0, x, (begin + k,), (tile[k, i],))


@kernel(fast=True)
def _sparse_gram(x: Array, weight: Array, columns: Array, values: Array, out: Array) -> None:
    """Add the lower triangle of `gram` to `out`, from each row's nonzero entries, gathered in `columns`, `values`."""
    for k in range(len(x)):
        nonzero = 0
        for m in range(x.shape[1]):
            columns[nonzero], values[nonzero] = m, x[k, m]
            nonzero += x[k, m] != 0
        for i in range(nonzero):
            line, scale = out[columns[i]], max(weight[k], 0.0) * values[i]
            for j in range(i + 1):
                line[columns[j]] += scale * values[j]


def products(others: Array, x: Array) -> Array:
    """others' x, (m, columns), for `others` of (rows, m) and x of (rows, columns)."""
    out = np.zeros((others.shape[1], x.shape[1]))
    _add_products(read_only(others), read_only(x), 0, len(x), out)
    return out


def gram(x: Array, weight: Array) -> Array:
    """x' diag(weight) x, (columns, columns), for x of (rows, columns) and weights, (rows,), that are not negative."""
    return gram_and_products(x, weight, np.empty((len(x), 0)))[0]


def gram_and_products(x: Array, weight: Array, others: Array) -> tuple[Array, Array]:
    """`gram` and `products`."""
    x, weight, width = read_only(x), read_only(weight), x.shape[1]
    sample, lines = x[:: len(x) // 32 + 1], width + others.shape[1]
    if width >= _SPARSE_FROM and np.count_nonzero(sample) < _SPARSE_SHARE * sample.size:
        lower, crossed = np.zeros((width, width)), products(others, x)
        _sparse_gram(x, weight, np.empty(width + 1, np.uint32), np.empty(width + 1), lower)
    elif width <= _NARROW:
        out = aligned_zeros(lines + -lines % PATCH, width + -width % PATCH)
        _narrow_gram(x, weight, read_only(others), aligned_zeros(_TILE_ROWS, len(out)), out)
        lower, crossed = out[:width, :width], out[width:lines, :width]
    else:
        return _wide_gram(x, weight), products(others, x)
    return np.where(np.tri(width, dtype=bool), lower, lower.T), crossed


def _wide_gram(x: Array, weight: Array) -> Array:
    out, roots = np.zeros((x.shape[1],) * 2), np.sqrt(np.maximum(weight, 0.0))[:, None]
    for begin in range(0, len(x), _BLAS_ROWS):
        tile = x[begin : begin + _BLAS_ROWS] * roots[begin : begin + _BLAS_ROWS]
        out += tile.T @ tile
    return out
