"""Internal reference rates, and risk and trend by area."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import special, stats

from coxpois.companions.smr import trend
from coxpois.errors import InputError

OBSERVED = np.array(
    [
        6,
        5,
        10,
        8,
        74,
        60,
        67,
        56,
        14,
        24,
        31,
        30,
        13,
        21,
        12,
        15,
        10,
        6,
        10,
        14,
        6,
        8,
        11,
        14,
        9,
        6,
        9,
        8,
        11,
        12,
        15,
        11,
    ]
).reshape(8, 4)
EXPECTED = np.outer([8.8, 11.1, 19.5, 16.2, 8.9, 14.0, 14.7, 9.9], np.ones(4))
TIMES = np.arange(4) - 1.5


def panel(periods=(2001, 2002, 2003, 2004)):
    cells = {"area": np.repeat(np.arange(8), 4), "year": list(periods) * 8}
    return pl.DataFrame(cells | {"observed": OBSERVED.ravel(), "expected": EXPECTED.ravel()})


@pytest.fixture
def deaths():
    rng = np.random.default_rng(2)
    area, year, age = np.indices((30, 3, 4)).reshape(3, -1)
    population = rng.integers(500, 3000, len(area))
    rate = 0.002 * 2.0**age * np.exp(rng.normal(0, 0.3, 30)[area] + rng.normal(0, 0.2, 30)[area] * (year - 1))
    columns = {"area": area, "year": year, "age": age, "population": population}
    frame = pl.DataFrame(columns | {"deaths": rng.poisson(population * rate)})
    return frame.filter((pl.col("area") % 7 > 0) | (pl.col("age") > 0))  # some areas lack an age group


def test_internal_rates_equal_statsmodels_gee(smr, deaths):
    cells = deaths.group_by("area", "age").sum().sort("area", "age")
    area, age, population, observed = cells["area", "age", "population", "deaths"].to_numpy().T
    structure = sm.cov_struct.Exchangeable()
    peer = sm.GEE(observed, np.eye(4)[age], area, None, sm.families.Poisson(), structure, exposure=population)
    rates = np.exp(peer.fit(ctol=1e-10).params)
    result = smr(deaths, period="year")
    np.testing.assert_allclose(result.rates.sort("age")["rate"], rates, rtol=1e-8)
    np.testing.assert_allclose(
        result.areas["expected"], np.bincount(area, population * rates[age])[result.areas["area"].cast(int)]
    )
    assert f"correlation {structure.dep_params:.3f}" in result.summary
    assert result.periods["expected"].sum() == pytest.approx(result.areas["expected"].sum())


def test_pooled_rates_by_stratum_and_a_group_without_deaths(smr, deaths):
    women = deaths.with_columns(sex=pl.lit("f"), deaths=pl.col("deaths") * (pl.col("age") > 0))
    both = pl.concat([women, deaths.with_columns(sex=pl.lit("m"))])
    pooled = smr(both, strata="sex", correlation="independence")
    assert pooled.areas["expected"].sum() == pytest.approx(both["deaths"].sum())
    rates = smr(both, strata="sex").rates
    assert rates.height == 8 and rates.filter(rate=0)["age", "sex"].rows() == [(0, "f")]


def test_one_node_equals_glmer(smr):
    """lme4 1.1-31: glmer(o ~ t + offset(log(e)) + (1 | area) + (0 + t | area), family = poisson), tightly converged."""
    result = smr(panel(), period="year", nodes=1, known_prior=True)
    np.testing.assert_allclose(result.trend["estimate"], [0.13100964, 0.07189316, 0.67457184, 0.08640637], atol=1e-6)
    np.testing.assert_allclose(result.trend["se"][:2], [0.24398689, 0.05282023], rtol=1e-5)
    assert result.details["trend"] == {"middle_period": 2002.5, "loglik": pytest.approx(-99.2350841, abs=1e-7)}
    first = result.areas.row(0, named=True)
    for name, mode, sd in (("risk", -0.30667628, 0.17730711), ("trend", 0.01660843, 0.07651419)):
        found = np.log([first[name], first[f"{name}_low"], first[f"{name}_high"]])
        np.testing.assert_allclose(found, mode + 1.959964 * sd * np.array([0, -1, 1]), atol=1e-6)


def test_quadrature_equals_a_fine_grid():
    b0, b1, sd0, sd1 = parameters = np.array([0.1, -0.05, 0.6, 0.3])
    observed, expected = OBSERVED[:3] // 8, EXPECTED[:3] / 8 * [1, 2, 1, 3]
    z = np.linspace(-7, 7, 281)
    ratios = np.exp(b0 + sd0 * z[:, None, None] + (b1 + sd1 * z[:, None]) * TIMES)
    prior = np.add.outer(*[stats.norm.logpdf(z) + np.log(0.05)] * 2)
    heights = [stats.poisson.logpmf(o, e * ratios).sum(axis=2) + prior for o, e in zip(observed, expected, strict=True)]
    found = trend.Likelihood(observed, expected, TIMES, 21)(parameters)
    assert found == pytest.approx(sum(map(special.logsumexp, heights)), abs=1e-8)


def test_bands_of_years_rescale_the_trend_only(smr):
    yearly = smr(panel(), period="year").areas
    banded = smr(panel(["1990-1994", "1995-1999", "2000-2004", "2005-2009"]).reverse(), period="year").areas.reverse()
    np.testing.assert_allclose(banded["risk"], yearly["risk"], rtol=1e-6)
    np.testing.assert_allclose(banded["trend"] ** 5, yearly["trend"], rtol=1e-6)


def test_a_shared_trend_has_variance_zero(smr):
    counts = panel().with_columns(observed=(pl.col("area") + 1) * 2 ** (pl.col("year") - 2000), expected=10)
    result = smr(counts, period="year")
    assert result.converged and result.areas["trend"].to_list() == [1] * 8
    assert result.trend["estimate"][1] == pytest.approx(np.log(2), abs=1e-6)
    assert result.trend.row(3)[:4] == ("trend_sd", 0, None, 0) and result.trend["high"][3] > 0
    assert result.areas["trend_low"].max() < 1 < result.areas["trend_high"].min()


def test_a_pilot_fit_changes_nothing(monkeypatch):
    rng = np.random.default_rng(1)
    expected = np.full((400, 4), 30.0)
    observed = rng.poisson(expected * np.exp(rng.normal(0, 0.3, (400, 1)) + rng.normal(0, 0.1, (400, 1)) * TIMES))
    direct = trend.fit_trend(observed, expected, TIMES, 3)
    monkeypatch.setattr(trend, "PILOT", 50)
    piloted = trend.fit_trend(observed, expected, TIMES, 3)
    assert piloted.converged
    np.testing.assert_allclose(piloted.effects, direct.effects, atol=1e-7)
    np.testing.assert_allclose(direct.deviations, [0.3, 0.1], rtol=0.15)


def test_huge_counts_that_hardly_differ_converge():
    expected = np.full((50, 4), 5e5)
    observed = np.random.default_rng(4).poisson(expected * np.exp(np.linspace(-1e-3, 1e-3, 50))[:, None])
    fit = trend.fit_trend(observed, expected, TIMES, 3)
    assert fit.converged and fit.deviations[0] == pytest.approx(6e-4, rel=0.4)


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        (panel(["early", "mid", "late", "last"]), "'early'.*not a band"),
        (panel().filter(year=2001), "two or more periods"),
        (panel([2001, None, 2003, 2004]), "Area '0'.*no value in 'year'"),
        (panel().with_columns(pl.col("observed") * (pl.col("year") == 2004)), "Every case is in period 2004"),
    ],
)
def test_refusals(smr, counts, words):
    with pytest.raises(InputError, match=words):
        smr(counts, period="year")
