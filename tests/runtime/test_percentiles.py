"""Percentiles from thinned values, against numpy's from all of them."""

import numpy as np
import pytest

from coxpois.runtime.percentiles import weighted_percentiles

RNG, SIZE, SHARES = np.random.default_rng(0), 40_000, np.arange(129) / 128
VALUES = {
    "smooth": RNG.normal(size=SIZE),
    "tied": RNG.integers(0, 7, SIZE).astype(float),
    "an outlier": np.r_[RNG.normal(size=SIZE - 1), 1e12],
    "constant": np.full(SIZE, 2.5),
    "a span that overflows": np.r_[-1.7e308, RNG.normal(size=SIZE - 2), 1.7e308],
}


@pytest.mark.parametrize("batches", [1, 3])
@pytest.mark.parametrize("name", VALUES)
def test_against_numpy(name, batches):
    values, weights = VALUES[name], np.random.default_rng(1).integers(0, 3, SIZE).astype(float)
    weights[values.argmin()] = 0.0
    parts = list(zip(np.array_split(values, batches), np.array_split(weights, batches), strict=True))
    want = np.quantile(np.repeat(values, weights.astype(int)), SHARES, method="inverted_cdf")
    assert weighted_percentiles(lambda: parts, SHARES.tolist()).tolist() == want.tolist()


def test_a_percentile_among_values_of_almost_no_weight():
    values, weights = np.r_[np.linspace(0, 1, 40_000), 2, 3, 4], np.r_[np.ones(40_000), 1e-6, 1e-6, 1e-9]
    assert weighted_percentiles(lambda: [(values, weights)], [1.0]).tolist() == [3.0]  # 4 is within the slack
