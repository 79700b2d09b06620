import numpy as np
import pytest

from coxpois.risk.dense import gram
from tests.cohorts import assert_close


@pytest.mark.parametrize("width", [1, 2, 3, 44, 46, 100, 101])
@pytest.mark.parametrize("rows", [1, 255, 1030])
def test_gram(rows, width):
    rng = np.random.default_rng(width)
    x, weight = rng.normal(size=(rows, width)), rng.random(rows)
    assert_close(gram(x, weight), x.T @ np.diag(weight) @ x, 1e-13)
