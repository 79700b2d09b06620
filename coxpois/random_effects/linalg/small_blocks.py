"""Kernels for a stack of small symmetric blocks, (blocks, n, n), where a call to BLAS costs more than the work."""

import numpy as np

from coxpois.runtime.jit import kernel
from coxpois.runtime.lines import add_lines

Array = np.ndarray


@kernel(fast=True)
def add_products(members: Array, blocks: Array, columns: Array, scale: Array, out: Array) -> None:
    """Add diag(scale) block diag(1 / scale) columns to `out`, for each block's rows `members`, (blocks, n)."""
    size = members.shape[1]
    for b in range(len(members)):
        for i in range(size):
            row, j = members[b, i], 0
            while j + 4 <= size:
                lines = members[b, j], members[b, j + 1], members[b, j + 2], members[b, j + 3]
                scales = (
                    blocks[b, i, j] * scale[row] / scale[lines[0]],
                    blocks[b, i, j + 1] * scale[row] / scale[lines[1]],
                    blocks[b, i, j + 2] * scale[row] / scale[lines[2]],
                    blocks[b, i, j + 3] * scale[row] / scale[lines[3]],
                )
                add_lines(out, row, 0, columns, lines, scales)
                j += 4
            for k in range(j, size):
                line = members[b, k]
                add_lines(out, row, 0, columns, (line,), (blocks[b, i, k] * scale[row] / scale[line],))


@kernel(fast=True)
def invert(blocks: Array, pivots: Array, root: Array) -> bool:
    """Invert each block in place, and fill `pivots`, (blocks, n), with the diagonal of its Cholesky factor.

    `root`, (n, n), is scratch space for that factor's inverse. Returns whether all are positive definite.
    """
    size = len(root)
    for b in range(len(blocks)):
        block = blocks[b]
        for i in range(size):  # eliminate row by row; the same steps turn the identity into `root`
            for k in range(size):
                root[i, k] = 1.0 if k == i else 0.0
            for j in range(i):
                add_lines(root, i, 0, root, (j,), (-block[j, i],))
                add_lines(block, i, 0, block, (j,), (-block[j, i],))
            if not block[i, i] > 0:
                return False
            pivots[b, i] = pivot = np.sqrt(block[i, i])
            for k in range(size):
                block[i, k] /= pivot
                root[i, k] /= pivot
        for i in range(size):
            for k in range(size):
                block[i, k] = 0.0
            for j in range(i, size):
                add_lines(block, i, 0, root, (j,), (root[j, i],))
    return True
