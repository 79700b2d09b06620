"""Ways to hold a symmetric matrix over one level's clusters that is zero between clusters of different parents.

A matrix is a flat array with one entry per pair that the layout keeps, in both orders. So sums of
matrices, and traces of their products, are plain array arithmetic whatever the layout.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from coxpois.errors import InputError
from coxpois.random_effects.linalg import small_blocks
from coxpois.runtime import tall
from coxpois.runtime.arrays import read_only

_SMALL_BLOCK = 40  # below this size our own kernels beat a call to LAPACK or BLAS for each block
_LARGE_BLOCK = 100  # from here the arithmetic that dpotri saves outweighs mirroring its triangle


class NotDefinite(InputError):
    """A search steps back from this. It reaches the user only from a model that wrongly calls itself `definite`."""

    def __str__(self) -> str:
        return "A covariance shape is not positive semi-definite. Correct it, or narrow the bounds of its parameters."


class Inverse(Protocol):
    """The inverse of a matrix M."""

    @property
    def log_determinant(self) -> float:
        """log |M|."""

    @property
    def entries(self) -> np.ndarray:
        """The inverse at the layout's pairs."""

    def apply(self, columns: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """diag(scale) M^-1 diag(1 / scale) columns, for clusters by k."""


class MatrixStorage(ABC):
    diagonal: np.ndarray  # where each cluster's diagonal entry lies in the flat array
    size: int  # how many entries

    @abstractmethod
    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry."""

    @abstractmethod
    def outer(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The flat matrix of left[row] * right[column], from two vectors by cluster."""

    @abstractmethod
    def multiply(self, matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The flat matrix times `columns`, which is clusters by k."""

    @abstractmethod
    def invert(self, matrix: np.ndarray) -> Inverse:
        """May overwrite the matrix. Raises NotDefinite."""

    def inner(self, matrix: np.ndarray, left: np.ndarray, right: np.ndarray) -> float:
        """trace(left' matrix right), for both clusters by k."""
        return float(np.vdot(left, self.multiply(matrix, right)))

    def times(self, matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """The flat matrix times one vector."""
        return self.multiply(matrix, vector[:, None])[:, 0]


class Diagonal(MatrixStorage):
    """For independent clusters."""

    def __init__(self, clusters: int) -> None:
        self.diagonal, self.size = np.arange(clusters), clusters

    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        return self.diagonal, self.diagonal

    def outer(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return left * right

    def multiply(self, matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return tall.scaled(matrix, columns)

    def inner(self, matrix: np.ndarray, left: np.ndarray, right: np.ndarray) -> float:
        return tall.inner(matrix, left, right)

    def invert(self, matrix: np.ndarray) -> Inverse:
        if not matrix.min() > 0:
            raise NotDefinite
        return _DiagonalInverse(matrix)


class _DiagonalInverse:
    def __init__(self, matrix: np.ndarray) -> None:
        self.log_determinant, self.entries = float(np.log(matrix).sum()), 1 / matrix

    def apply(self, columns: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return tall.scaled(self.entries, columns)


class BlockDiagonal(MatrixStorage):
    """A dense block for each parent's children. Blocks of one size are stacked, so that numpy loops over them."""

    def __init__(self, parent: np.ndarray) -> None:
        _, starts, sizes = np.unique(parent, return_index=True, return_counts=True)
        self.stacks = [starts[sizes == size, None] + np.arange(size) for size in np.unique(sizes)]
        self.size = int((sizes**2).sum())
        self.diagonal = np.empty(len(parent), dtype=np.intp)
        at = 0
        for members in self.stacks:
            blocks, size = members.shape
            self.diagonal[members] = at + size * size * np.arange(blocks)[:, None] + (size + 1) * np.arange(size)
            at += blocks * size * size

    def views(self, matrix: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each size n: the clusters (blocks by n), and a view of the flat matrix (blocks by n by n)."""
        at = 0
        for members in self.stacks:
            blocks, size = members.shape
            yield members, matrix[at : at + blocks * size * size].reshape(blocks, size, size)
            at += blocks * size * size

    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        index = np.arange(len(self.diagonal), dtype=np.int32)
        return self.outer(index, np.ones_like(index)), self.outer(np.ones_like(index), index)

    def outer(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        matrix = np.empty(self.size, dtype=left.dtype)
        for members, blocks in self.views(matrix):
            np.multiply(left[members][:, :, None], right[members][:, None, :], out=blocks)
        return matrix

    def multiply(self, matrix: np.ndarray, columns: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
        """With `scale`, the matrix is taken as diag(scale) matrix diag(1 / scale)."""
        product, columns = np.zeros(columns.shape), read_only(columns, float)
        by = read_only(np.ones(len(columns)) if scale is None else scale)
        for members, blocks in self.views(read_only(matrix, float)):
            if members.shape[1] < _SMALL_BLOCK:
                small_blocks.add_products(members, blocks, columns, by, product)
            elif scale is None:
                product[members] = blocks @ columns[members]
            else:
                product[members] = blocks @ (columns[members] / scale[members, None]) * scale[members, None]
        return product

    def invert(self, matrix: np.ndarray) -> Inverse:
        return _BlockInverse(self, matrix)


class _BlockInverse:
    def __init__(self, layout: BlockDiagonal, matrix: np.ndarray) -> None:
        self.layout, self.entries = layout, matrix
        self.log_determinant = 2 * sum(float(np.log(_invert(blocks)).sum()) for _, blocks in layout.views(matrix))

    def apply(self, columns: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return self.layout.multiply(self.entries, columns, scale)


def _invert(blocks: np.ndarray) -> np.ndarray:
    """Invert a stack (blocks by n by n) in place, and return the diagonals of its Cholesky factors (blocks by n)."""
    size, pivots = blocks.shape[1], np.empty(blocks.shape[:2])
    if size < _SMALL_BLOCK:
        if not small_blocks.invert(blocks, pivots, np.empty((size, size))):
            raise NotDefinite
        return pivots
    for block, diagonal in zip(blocks, pivots, strict=True):
        factor, failed = lapack.dpotrf(block.T, lower=True, overwrite_a=True)
        if failed:
            raise NotDefinite
        diagonal[:] = factor.diagonal()
        if size < _LARGE_BLOCK:
            root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
            block[:] = root.T @ root
        else:
            half = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
            block[:] = half + np.tril(half, -1).T
    return pivots
