"""Hard random-effects fits from end to end, held to the equations that define them."""

import runpy
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import coxpois
from coxpois import FitWarning, InputError
from tools.validation.scenarios import simulate


def cohort(variance, cities=40, size=150, seed=0):
    rng = np.random.default_rng(seed)
    city = np.repeat(np.arange(cities), size)
    effect = rng.gamma(1 / variance, variance, cities) if variance else np.ones(cities)
    pm, smoker = rng.normal(size=cities)[city], rng.random(len(city)) < 0.4
    death = rng.exponential(8 / (effect[city] * np.exp(0.1 * pm + 0.5 * smoker)))
    columns = {"start": 0.0, "stop": np.ceil(np.minimum(death, 10)), "event": death <= 10}
    return pl.DataFrame({"city": city, "pm": pm, "smoker": 1 * smoker} | columns)


def check(fit, people, strata=0):
    """From the rows alone: the score is 0, and each effect is (1 + variance m) / (1 + variance Q)."""
    assert fit.converged
    variance, effects = fit.dispersion["estimate"][0], fit.random_effects["effect"].to_numpy()
    city, start, stop, event = (people[name].to_numpy() for name in ("city", "start", "stop", "event"))
    X, stratum = people["pm", "smoker"].to_numpy(), np.broadcast_to(strata, len(city))
    risk, fitted = np.exp(X @ fit.coefficients["coef"].to_numpy()[:2]) * effects[city], np.zeros(len(city))
    for group, time in set(zip(stratum[event], stop[event], strict=True)):
        at_risk = risk * ((stratum == group) & (start < time) & (time <= stop))
        fitted += at_risk / at_risk.sum() * (event & (stratum == group) & (stop == time)).sum()
    assert_allclose((event - fitted) @ X, 0, atol=1e-6)
    m, Q = np.bincount(city, event), np.bincount(city, fitted) / effects
    assert_allclose(effects, (1 + variance * m) / (1 + variance * Q), rtol=1e-8)


def fit(people, **options):
    usual = {"formula": "pm + smoker", "clusters": ["city"], "max_iterations": 40, "ties": "breslow"}
    return coxpois.fit(people, **usual | options)


@pytest.mark.parametrize("dispersion", ["reml", "moments", "gamma"])
@pytest.mark.parametrize("variance", [0.3, 2.0])
def test_strata_that_follow_regions(variance, dispersion):
    people = cohort(variance).with_columns(region=pl.col("city") // 3)
    check(fit(people, strata=["region"], dispersion=dispersion), people, people["region"].to_numpy())


@pytest.mark.parametrize("dispersion", ["reml", "gamma"])
def test_pairs_give_the_true_variance_and_coefficient(dispersion):
    """Nine in ten fail. Unweighted, REML gives half the variance, and a coefficient of 0.44."""
    rng, pair = np.random.default_rng(0), np.repeat(np.arange(10_000), 2)
    x = rng.normal(size=len(pair))
    fails = rng.exponential(size=len(pair)) / (rng.gamma(1, 1, 10_000)[pair] * np.exp(0.5 * x))
    people = pl.DataFrame({"city": pair, "x": x, "stop": np.minimum(fails, 10), "event": fails < 10})
    result = fit(people, formula="x", dispersion=dispersion, max_iterations=100)
    assert result.converged
    assert_allclose([result.dispersion["estimate"][0], result.coefficients["coef"][0]], [1, 0.5], rtol=0.05)


def test_clusters_with_no_events_and_with_no_time_at_risk():
    people = cohort(0.1).with_columns(
        event=pl.col("event") & (pl.col("city") > 1), stop=pl.when(city=0).then(0.5).otherwise("stop")
    )
    result = fit(people)
    check(result, people)
    unseen, spared = result.random_effects.head(2).rows(named=True)
    assert_allclose([unseen["effect"], unseen["se"] ** 2], [1, result.dispersion["estimate"][0]])
    assert unseen["expected"] == 0 and spared["effect"] < 0.2


def test_no_variance_gives_the_plain_fit():
    people = cohort(0, seed=1)
    with pytest.warns(FitWarning, match="variance of 'city' is estimated as 0"):
        result = fit(people)
    plain = fit(people, clusters=[])
    assert_allclose(result.coefficients["coef", "se"], plain.coefficients["coef", "se"], rtol=1e-8)


@pytest.mark.parametrize("replicate", [52, 183])
def test_moments_settle_on_the_nested_fit_when_the_range_vanishes(replicate):
    """The range's equation changes sign where no correlation is left, and the search once cycled there."""
    people, random = simulate("decay", replicate)
    options = {"formula": "exposure + x", "dispersion": "moments"}
    with pytest.warns(FitWarning, match="range of 'city' is at its lower bound"):
        result = fit(people, **options, **random)
    assert result.converged
    assert_allclose(result.vcov, fit(people, **options).vcov, rtol=1e-8)


def test_an_infinite_coefficient_is_as_if_its_rows_were_absent():
    people = cohort(0.1).with_columns(immune=1 * (~pl.col("event") & (pl.int_range(pl.len()) % 9 == 0)))
    with pytest.warns(FitWarning, match="immune.*may be infinite"):
        result = fit(people, formula="pm + smoker + immune")
    assert result.converged
    truth = fit(people.filter(immune=0))
    assert_allclose(result.coefficients["coef", "se"][:2], truth.coefficients["coef", "se"], rtol=1e-5)


def test_a_factor_for_the_clusters_is_refused():
    with pytest.raises(InputError, match="covariates absorb the clusters of 'city'"):
        fit(cohort(0.1, cities=6), formula="smoker + C(city)")


def test_the_example_of_a_users_covariance():
    """At a range far below the distances, any kernel gives the nested fit."""
    matern = runpy.run_path(Path(__file__).parents[2] / "examples" / "custom_covariance.py")["Matern"]()
    people, places = cohort(0.1), pl.DataFrame({"city": np.arange(40), "x": np.arange(40), "y": 0})
    own = fit(people, locations={"city": places}, covariance=matern, fix={"city.range": 0.05}, dispersion="moments")
    assert_allclose(own.vcov, fit(people, dispersion="moments").vcov, rtol=1e-9)
