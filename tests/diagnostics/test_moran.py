import numpy as np
import polars as pl
import pytest

from tests import cohorts
from tests.cohorts import assert_close

CITIES = 30
RNG = np.random.default_rng(5)
X, Y = RNG.uniform(-70, 70, (2, CITIES))
LON, LAT = np.radians([X, Y])
APART = {
    "plane": np.hypot(X[:, None] - X, Y[:, None] - Y),
    "sphere": -np.sin(LAT)[:, None] * np.sin(LAT) - np.cos(LAT)[:, None] * np.cos(LAT) * np.cos(LON[:, None] - LON),
}
FIRST, SECOND = np.triu_indices(CITIES, 1)
PAIRS = pl.DataFrame({"from": FIRST, "to": SECOND, "distance": APART["plane"][FIRST, SECOND]})
GEOMETRY = {
    "plane": {"locations": {"city": pl.DataFrame({"city": range(CITIES), "x": X, "y": Y})}},
    "sphere": {"locations": {"city": pl.DataFrame({"city": range(CITIES), "lon": X, "lat": Y})}},
    "distances": {"distances": {"city": PAIRS}},
    "neighbors": {"neighbors": {"city": PAIRS.filter(pl.col("distance") < 45).drop("distance")}},
}


@pytest.mark.parametrize("regions", [1, 3])
@pytest.mark.parametrize("kind", GEOMETRY)
def test_against_dense_algebra(kind, regions):
    rows = cohorts.cohort(people=1500, cities=CITIES).with_columns(region=pl.col("city") * regions // CITIES)
    clusters = ["region", "city"] if regions > 1 else ["city"]
    fix = {"city.variance": 0.1, "city.rho" if kind == "neighbors" else "city.range": 0.2}
    fit = cohorts.fit(rows, formula="x", clusters=clusters, fix=fix, **GEOMETRY[kind])
    region = np.arange(CITIES) * regions // CITIES
    siblings = region[:, None] == region
    apart = np.where(siblings & ~np.eye(CITIES, dtype=bool), APART.get(kind, APART["plane"]), np.inf)
    w = apart < 45 if kind == "neighbors" else apart <= np.sort(apart)[:, [3]]
    w = w / np.maximum(w.sum(axis=1, keepdims=True), 1)
    m = np.eye(CITIES) - siblings / siblings.sum(axis=1)
    z, scale, free = (
        m @ fit.random_effects.filter(level="city")["effect"].to_numpy(),
        CITIES / w.sum(),
        CITIES - regions,
    )
    statistic, mean = scale * z @ w @ z / (z @ z), scale * np.trace(m @ w) / free
    square = np.trace(m @ w @ m @ w.T) + np.trace(m @ w @ m @ w) + np.trace(m @ w) ** 2
    se = np.sqrt(scale**2 * square / (free * (free + 2)) - mean**2)
    level, *numbers, smoothed = fit.tables["moran"].row(0)
    assert_close(numbers[:3], [statistic, mean, se])
    assert numbers[3] is None
    assert level == "city" and smoothed and "the spatial model itself raises it" in " ".join(repr(fit).split())

    noise = np.random.default_rng(0).normal(size=(20_000, CITIES)) @ m
    chance = scale * ((noise @ w) * noise).sum(axis=1) / (noise**2).sum(axis=1)
    assert chance.mean() == pytest.approx(mean, abs=0.03 * se) and chance.std() == pytest.approx(se, rel=0.03)
    if kind in APART:
        assert_close(fit.tables["places"].select("x", "y"), np.c_[X, Y])
        assert fit.tables["places"]["spherical"].all() == (kind == "sphere")
    else:
        assert "places" not in fit.tables


def test_independent_effects_are_tested_and_equal_ones_are_not():
    rows, options = (
        cohorts.cohort(people=1500, cities=CITIES),
        {"formula": "x", "clusters": "city", **GEOMETRY["plane"]},
    )
    trend = rows.with_columns(o=pl.Series(X[rows["city"]] / 70))
    fit = cohorts.fit(trend, offset="o", covariance="nested", **options)
    assert fit.tables["moran"]["p"][0] < 1e-4 and "by chance), p < 0.0001" in repr(fit)
    flat = cohorts.fit(rows, fix={"city.variance": 0}, nugget=False, **options)
    assert flat.tables["moran"]["moran_i"][0] is None and "Moran" not in repr(flat)
