import numpy as np
import pytest

from coxpois.runtime.early_zeros import EarlyZeros, touched_zeros
from coxpois.runtime.threads import Pool


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("guess", [0, 10, 4_000_000, 4_200_000, 9_000_000])
def test_nothing_touches_the_zeros_once_they_are_taken(guess, threads):
    with Pool(threads):
        values = touched_zeros(1_000_000, 4, EarlyZeros(guess))
        assert values.shape == (1_000_000, 4) and not values[::1000].any()
        values[::-1] += 1
    assert np.all(values == 1)
