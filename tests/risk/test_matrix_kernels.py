import numpy as np
import pytest

from coxpois.risk.matrix_kernels import gram, gram_and_products, products
from tests.cohorts import assert_close


@pytest.mark.parametrize("width", [1, 2, 7, 8, 9, 13, 24, 46, 100, 250, 251])
@pytest.mark.parametrize("rows", [1, 9, 24, 31, 1030])
@pytest.mark.parametrize("filled", [1, 0.1])
def test_gram(filled, rows, width):
    rng = np.random.default_rng(width)
    x, weight = rng.normal(size=(rows, width)) * (rng.random((rows, width)) < filled), rng.random(rows)
    assert_close(gram(x, weight), x.T @ np.diag(weight) @ x, 1e-13)
    others = rng.normal(size=(rows, 3))
    squares, crossed = gram_and_products(x, weight, others)
    assert np.array_equal(squares, gram(x, weight))
    assert_close(crossed, others.T @ x, 1e-12)
    assert_close(products(others, x), others.T @ x, 1e-12)
