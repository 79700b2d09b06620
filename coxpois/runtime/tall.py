"""Arithmetic on tall matrices, such as leaves by a few dozen columns, with the rows shared among the threads."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from coxpois.runtime.threads import in_shares


def product_cost(height: int, width: int) -> int:
    """For `in_shares`: how many values take as long to pass over as one row takes to multiply by such a matrix."""
    return max(height + width, height * width // 16)


def cross(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left.T @ right, for two tall matrices."""
    first, *others = in_shares(
        lambda rows: left[rows].T @ right[rows], len(left), product_cost(left.shape[1], right.shape[1])
    )
    return sum(others, first)


def times(tall: np.ndarray, small: np.ndarray) -> np.ndarray:
    """tall @ small."""
    out = np.empty((len(tall), small.shape[1]))
    in_shares(lambda rows: np.matmul(tall[rows], small, out=out[rows]), len(tall), product_cost(*small.shape))
    return out


def scaled(scale: np.ndarray, tall: np.ndarray) -> np.ndarray:
    """Each row times its entry of `scale`."""
    out = np.empty(tall.shape)
    in_shares(lambda rows: np.multiply(scale[rows, None], tall[rows], out=out[rows]), *tall.shape)
    return out


def inner(weight: np.ndarray, left: np.ndarray, right: np.ndarray) -> float:
    """The sum of left * right, with each row weighted."""
    return float(sum(in_shares(lambda at: weight[at] @ np.einsum("ij,ij->i", left[at], right[at]), *left.shape)))


def scaled_hstack(parts: Sequence[np.ndarray], scale: np.ndarray) -> np.ndarray:
    """The parts side by side, each `scaled`."""
    edges = np.cumsum([0, *(part.shape[1] for part in parts)])
    out = np.empty((len(parts[0]), edges[-1]))

    def fill(rows: slice) -> None:
        for part, columns in zip(parts, pairwise(edges), strict=True):
            np.multiply(scale[rows, None], part[rows], out=out[rows, slice(*columns)])

    in_shares(fill, *out.shape)
    return out
