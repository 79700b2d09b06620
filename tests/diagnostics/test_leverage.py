"""A sandwich that has collapsed is never used as evidence."""

import numpy as np
import polars as pl
import pytest

from tests import cohorts
from tests.cohorts import assert_close
from tests.dense import Dense


def noise(people=600, cities=40, city_sd=0.0, seed=1):
    """No covariate has an effect. Person 0 fails early."""
    rng = np.random.default_rng(seed)
    city = np.arange(people) % cities
    time = rng.exponential(size=people) / np.exp(rng.normal(0, city_sd, cities))[city]
    time[0] = np.quantile(time, 0.1) + 1e-4
    columns = {"person": np.arange(people), "stop": np.minimum(time, 1), "event": time < 1, "city": city}
    return pl.DataFrame(columns | {"x": rng.normal(size=people), "level": rng.choice(["a", "b"], people)})


def with_level(rows, holders, name="c"):
    return rows.with_columns(level=pl.when(holders).then(pl.lit(name)).otherwise("level"))


def used_se(fit):
    return fit.coefficients["robust_se"].to_numpy()


def few_groups(fit):
    return [text for text in fit.warnings if "rests on one of" in text]


@pytest.mark.parametrize("name", ["c", "A"])  # the last level, and the reference
def test_an_infinite_coefficient_is_no_evidence(name):
    rows = with_level(noise(), ~pl.col("event") & (pl.col("person") < 12), name)
    robust, plain = (cohorts.fit(rows, formula="x + level", robust=by) for by in ("person", None))
    assert robust._record["infinite"] and not few_groups(robust)
    # The level without events drops out of every risk set, and adds nothing to a Wald statistic.
    rest = cohorts.fit(rows.filter(pl.col("level") != name), formula="x + level", robust="person")
    assert robust._record["wald"]["chi2"] == pytest.approx(rest._record["wald"]["chi2"], abs=0.01)
    assert robust.tables["joint_tests"]["chi2"][0] == pytest.approx(rest.coefficients["statistic"][1] ** 2, abs=0.01)
    assert_close(used_se(robust)[2], plain.coefficients["se"][2], 1e-4)
    assert_close(np.sqrt(robust.vcov.diagonal()), used_se(robust))


def test_a_curve_with_an_infinite_coefficient_is_not_found_to_bend():
    rows = noise().with_columns(
        dose=pl.when(~pl.col("event") & (pl.col("person") < 12)).then(2.0).otherwise(pl.col("person") % 2)
    )
    fit = cohorts.fit(rows, formula="poly(dose, 2)", robust="person", curve={"dose": 0})
    assert fit._record["infinite"] and fit._record["curves"][0]["nonlinearity"]["p"] > 0.9


@pytest.mark.parametrize("name", ["c", "A"])
def test_a_level_of_one_person_has_the_error_of_one_event(name):
    rows = with_level(noise(), pl.col("person") == 0, name)
    fit = cohorts.fit(rows, formula="x + level", robust="person")
    table, (warning,) = fit.coefficients, few_groups(fit)
    assert table["term"][2] in warning and " x " not in warning and "x," not in warning
    assert used_se(fit)[2] == pytest.approx(1, abs=0.15)
    plain = cohorts.fit(rows, formula="x + level")
    assert_close(fit.tables["joint_tests"]["chi2"], plain.tables["joint_tests"]["chi2"], 0.1)
    as_in_r = cohorts.fit(rows, formula="x + level", robust="person", sandwich="plain")
    assert as_in_r.coefficients["robust_se"][2] < 0.3 and "--sandwich plain" in few_groups(as_in_r)[0]
    assert_close(used_se(fit)[0], used_se(as_in_r)[0], 0.01)
    design = rows.select(
        "stop", "event", "x", *((pl.col("level") == level).alias(level) for level in sorted(set(rows["level"]))[1:])
    )
    dense = Dense(design, design.columns[2:], True).fit()
    assert_close(used_se(as_in_r), np.linalg.norm(dense.scores @ dense.vcov, axis=0), 1e-7)


def test_the_widened_error_ignores_the_scale_of_the_weights():
    rows = with_level(noise(), pl.col("person") == 0).with_columns(w=1.5 + pl.col("person") % 3)
    small, large = (
        cohorts.fit(rows.with_columns(pl.col("w") * by), formula="x + level", weight="w") for by in (1, 1e4 + 0.1)
    )
    assert_close(large.vcov, small.vcov, 1e-6)
    assert 1 <= used_se(large)[2] < 1.5  # that of one event, or more since the others weigh more


def test_a_level_of_one_city_is_as_uncertain_as_cities_are_unlike():
    rows = with_level(noise(20_000, city_sd=0.5), pl.col("city") == 3)
    fit = cohorts.fit(rows, formula="x + level", robust="city")
    assert few_groups(fit) and fit.coefficients["se"][2] < 0.1
    assert used_se(fit)[2] == pytest.approx(0.5, rel=0.3)


def test_a_collapse_that_no_single_coefficient_shows_is_kept_out_of_the_wald_test():
    rows = noise(2000).with_columns(lone=(pl.col("person") == 0) * 1000.0)
    rows = rows.with_columns(u=pl.col("lone") + pl.col("x") / 100, v=pl.col("lone") - pl.col("x") / 100)
    mixed, apart = (cohorts.fit(rows, formula=formula, robust="person") for formula in ("u + v", "lone + x"))
    assert mixed._record["wald"]["chi2"] == pytest.approx(apart._record["wald"]["chi2"], rel=0.1)


def test_a_level_with_one_event_among_many_people_keeps_its_sandwich():
    rows = with_level(noise(), (pl.col("person") == 0) | (~pl.col("event") & (pl.col("person") < 100)))
    fit = cohorts.fit(rows, formula="x + level", robust="person")
    assert not few_groups(fit)
    assert_close(used_se(fit), used_se(cohorts.fit(rows, formula="x + level", robust="person", sandwich="plain")), 0.02)


@pytest.mark.parametrize("sandwich", [{}, {"survey_strata": "half"}])
@pytest.mark.parametrize("formula", ["far", "poly(far, 2)", "ns(far, df=3)", "far + I(far**2)"])
def test_one_outlier_among_the_people_of_a_city_keeps_the_models_error(formula, sandwich):
    rows = noise(3000).with_columns(far=pl.when(pl.col("person") == 0).then(300.0).otherwise("x"))
    rows = rows.with_columns(half=pl.col("city") % 2)
    robust, plain = (cohorts.fit(rows, formula=formula, **how) for how in ({"robust": "city"} | sandwich, {}))
    widths = [
        np.log(curve["hr_high"] / curve["hr_low"])
        for curve in (fit.curve("far", 0, values=[300]) for fit in (robust, plain))
    ]
    assert 0.9 < widths[0][0] / widths[1][0] < 1.5 and few_groups(robust)


def test_a_slope_for_each_city_keeps_the_models_error():
    fit = cohorts.fit(noise(3000, cities=6), formula="x * C(city)", robust="city")
    assert (used_se(fit) > 0.99 * fit.coefficients["se"].to_numpy()).all()


def test_an_exposure_of_one_city_at_one_time_keeps_the_models_error():
    spans = [
        (city, start / 4, (start + 1) / 4, 1.0 * (city == 3 and start == 1)) for city in range(40) for start in range(4)
    ]
    smoke = pl.DataFrame(spans, ["city", "start", "stop", "smoke"], orient="row")
    fit = cohorts.fit(noise(4000), secondary=smoke, formula="smoke + x")
    assert few_groups(fit) and 0.99 < used_se(fit)[0] / fit.coefficients["se"][0] < 1.2


def test_dask_gives_the_same_guard_and_robust_test():
    rows = with_level(noise(), pl.col("city") == 3)
    here, there = (
        cohorts.fit(rows, formula="x + level", robust="city", ph_test=True, **how) for how in ({}, {"workers": 1})
    )
    assert few_groups(there) == few_groups(here) != []
    assert_close(there.vcov, here.vcov)
    for name in ("ph_test", "ph_curves"):
        assert_close(cohorts.numbers(there.tables[name]), cohorts.numbers(here.tables[name]))
