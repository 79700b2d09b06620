"""The sums of cumulative_sums.py without subtraction, for risks so unequal that running sums would lose them.

The time indices are the lowest nodes of a binary tree (a segment tree), so a range of them is the union of O(log times)
nodes. Node i has the children 2i and 2i + 1, and time index h is node size + h. For sums over risk sets, each row is
added to the nodes of its range, and each node then to its children. For sums over a row's times, each node is first
made the sum of its children, and the row adds up the nodes of its range.
"""

import numpy as np

from coxpois.blocks.groups import FIRST_CUT, FIRST_INTERVAL, FIRST_ROW
from coxpois.risk.cumulative_sums import Array, RunningSums
from coxpois.runtime.arrays import read_only
from coxpois.runtime.jit import kernel


@kernel
def _walk(
    groups: Array, cuts: Array, lo: Array, hi: Array, first: Array, last: Array,
    a: Array, factor: Array, index: Array, by_interval: bool, spread: bool, lines: Array, tree: Array,
) -> None:  # fmt: skip
    """Visit the nodes that cover row k's times in interval j, for every k and j, with the scale a[k] * factor[j].

    With `spread`, each node of `tree` (2 * size, columns) gains scale * lines[line]; without, lines[line] gains scale
    times each node. The line is j if `by_interval`, and otherwise index[k].
    """
    size = len(tree) // 2
    for g in range(len(groups) - 1):
        to_cut = groups[g, FIRST_CUT] - groups[g, FIRST_INTERVAL]
        for k in range(groups[g, FIRST_ROW], groups[g + 1, FIRST_ROW]):
            for j in range(first[k], last[k] + 1):
                left = size + 1 + (lo[k] if j == first[k] else cuts[to_cut + j - 1])
                right = size + 1 + (hi[k] if j == last[k] else cuts[to_cut + j])
                line, scale = j if by_interval else index[k], a[k] * factor[j]
                while left < right:  # the nodes [left, right), a level higher each time
                    for node, covers in ((left, left & 1), (right - 1, right & 1)):
                        for m in range(tree.shape[1] if covers else 0):
                            if spread:
                                tree[node, m] += scale * lines[line, m]
                            else:
                                lines[line, m] += scale * tree[node, m]
                    left, right = (left + 1) >> 1, right >> 1


class TreeSums(RunningSums):
    """The same methods, results and shapes as `RunningSums`."""

    def _by_piece(self, walks: int = 1) -> bool:
        return False  # those kernels subtract

    def running(self, values: Array, overwrite: bool = False) -> Array:
        return values

    def _tree(self, width: int) -> tuple[Array, int]:
        size = 1 << len(self.block.times).bit_length()
        return np.zeros((2 * size, width)), size

    def risk_sets(self, a: Array, factor: Array) -> tuple[Array, Array]:
        out = self._spread(a, factor, np.ones((1, 1)), np.zeros(len(a), np.int32))[:, 0]
        return out, out.copy()

    def risk_set_vectors(self, a: Array, factor: Array, x: Array, index: Array, z: Array) -> tuple[Array, Array, Array]:
        varying = (self.risk_sets(a, factor * column)[0] for column in z.T)
        return *self.risk_sets(a, factor), np.column_stack([self._spread(a, factor, x, index), *varying])

    def _spread(self, a: Array, factor: Array, x: Array, index: Array) -> Array:
        tree, size = self._tree(x.shape[1])
        _walk(*self.layout, a, factor, read_only(index), False, True, x.copy(), tree)
        for level in (1 << depth for depth in range(size.bit_length() - 1)):
            tree[2 * level : 4 * level] += np.repeat(tree[level : 2 * level], 2, axis=0)
        return tree[size : size + len(self.block.times)].copy()

    def _collect(self, a: Array, factor: Array, values: Array, index: Array, by_interval: bool, out: Array) -> None:
        tree, size = self._tree(values.shape[1])
        tree[size : size + len(values)] = values
        for level in (size >> depth for depth in range(1, size.bit_length())):
            tree[level : 2 * level] = tree[2 * level : 4 * level : 2] + tree[2 * level + 1 : 4 * level : 2]
        _walk(*self.layout, a, factor, read_only(index), by_interval, False, out, tree)

    def row_sums(self, factor: Array, values: Array) -> Array:
        rows = len(self.block.lo)
        out = np.zeros((rows, 1))
        self._collect(np.ones(rows), factor, values[:, None], np.arange(rows, dtype=np.int32), False, out)
        return out[:, 0]

    def row_and_interval_sums(self, a: Array, factor: Array, values: Array) -> tuple[Array, Array]:
        out = np.zeros((len(self.block.ends), 1))
        self._collect(a, np.ones(len(out)), values[:, None], self.block.leaf, True, out)
        return self.row_sums(factor, values), out[:, 0]

    def add_row_exposures(self, a: Array, factor: Array, values: Array, index: Array, out: Array) -> None:
        for m, column in enumerate(self.block.z.T, out.shape[1] - self.block.z.shape[1]):
            out[:, m] += np.bincount(index, a * self.row_sums(factor * column, values), len(out))

    def add_row_vector_sums(self, a: Array, factor: Array, cumulative: Array, index: Array, out: Array) -> None:
        self._collect(a, factor, cumulative, index, False, out)
