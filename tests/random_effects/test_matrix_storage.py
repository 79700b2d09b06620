import numpy as np
import pytest

from coxpois.random_effects.linalg.matrix_storage import BlockDiagonal, NotDefinite
from tests.cohorts import assert_close

PARENT = np.repeat(np.arange(9), [1, 4, 7, 7, 39, 40, 2, 101, 17])  # sizes on both sides of each change of method
LAYOUT = BlockDiagonal(PARENT)


def definite(rng):
    root = rng.normal(size=(len(PARENT), len(PARENT)))
    return (root @ root.T) * (PARENT[:, None] == PARENT)


@pytest.mark.parametrize("width", [1, 19])
def test_blocks_of_every_size_against_dense_algebra(width):
    dense = definite(rng := np.random.default_rng(width))
    columns, scale = rng.normal(size=(len(dense), width)), rng.random(len(dense)) + 0.1
    assert_close(LAYOUT.multiply(dense[LAYOUT.indices()], columns), dense @ columns, 1e-12)
    inverse = LAYOUT.invert(dense[LAYOUT.indices()])
    assert_close(inverse.entries, np.linalg.inv(dense)[LAYOUT.indices()], 1e-11)
    assert_close(inverse.log_determinant, np.linalg.slogdet(dense)[1], 1e-12)
    assert_close(
        inverse.apply(columns, scale), scale[:, None] * np.linalg.solve(dense, columns / scale[:, None]), 1e-11
    )


@pytest.mark.parametrize("parent", range(9))
def test_an_indefinite_block_of_any_size_is_noticed(parent):
    dense, last = definite(np.random.default_rng(0)), np.flatnonzero(parent == PARENT)[-1]
    dense[last, last] -= 1.001 / np.linalg.inv(dense)[last, last]
    with pytest.raises(NotDefinite):
        LAYOUT.invert(dense[LAYOUT.indices()])
