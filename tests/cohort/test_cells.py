"""Counts and person-time, against statsmodels' Poisson regression and against the people whom the cells stand for."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

import coxpois
from coxpois import InputError
from tests.cohorts import assert_close, assert_same_estimates, assert_same_fit, budget, fit, numbers

CELLS = {"count": "deaths", "person_time": "years", "strata": "age", "formula": "pm + x"}


def cells(size=400, areas=40, seed=0):
    rng = np.random.default_rng(seed)
    area, age, x, years = (
        rng.integers(0, areas, size),
        rng.integers(0, 3, size),
        rng.normal(size=size),
        rng.gamma(2, 50, size),
    )
    pm, effect, o = rng.normal(10, 2, areas)[area], rng.gamma(10, 0.1, areas)[area], rng.normal(0, 0.2, size)
    deaths = rng.poisson(years * 0.005 * effect * np.exp(0.5 * age + 0.08 * pm + 0.3 * x + o))
    columns = {"area": area, "age": age, "x": x, "pm": pm, "o": o, "w": rng.integers(1, 4, size)}
    return pl.DataFrame(columns | {"years": years, "deaths": deaths})


def design(table):
    return np.c_[table["pm"], table["x"], np.eye(3)[table["age"]]]


def glm(table, offset=0.0, weights=None, **settings):
    offset = np.log(table["years"].to_numpy()) + offset
    model = sm.GLM(table["deaths"].to_numpy(), design(table), sm.families.Poisson(), offset, freq_weights=weights)
    return model.fit(tol=1e-13, **settings)


@pytest.mark.parametrize("weighted", [False, True])
def test_all_is_as_in_poisson_regression(weighted):
    table = cells()
    weight = table["w"].to_numpy() if weighted else np.ones(table.height)
    options = {"offset": "o", "robust": ""} | ({"weight": "w", "weight_kind": "counts"} if weighted else {})
    ours, theirs = fit(table, **CELLS, **options), glm(table, table["o"].to_numpy(), weight)
    assert_close(ours.coefficients["coef"], theirs.params[:2])
    assert_close(ours.vcov, theirs.cov_params()[:2, :2])
    assert_close(ours.loglik, theirs.llf)
    assert_close(ours.baseline["hazard"], np.exp(theirs.params[2:]))
    record = ours.record
    assert (record["rows"], record["events"]) == (table.height, table["deaths"].sum())
    assert_close(record["person_time"], table["years"].sum())
    assert_close(ours.residuals("martingale")["martingale"], theirs.resid_response)
    assert_close(ours.residuals("deviance")["deviance"], theirs.resid_deviance)
    dfbeta = (weight * theirs.resid_response)[:, None] * design(table) @ theirs.cov_params()[:, :2]
    assert_close(numbers(ours.residuals("dfbeta")), dfbeta)
    assert_close(weight[:, None] * numbers(ours.residuals("score")) @ ours.vcov, dfbeta)
    assert_close(
        record["null_loglik"],
        fit(table, **CELLS | {"formula": "1"}, **options).loglik,
    )


def test_intervals_allow_for_overdispersion_and_se_stays_poissons():
    table = cells(2000, 150).with_columns(pl.col("deaths") * 200)
    ours, poisson = fit(table, **CELLS), fit(table, **CELLS, robust="")
    assert not ours.warnings
    assert_close(ours.coefficients["se"], poisson.coefficients["se"])
    assert_close(poisson.vcov, glm(table).cov_params()[:2, :2], 1e-7)
    assert_close(fit(table, **CELLS, sandwich="plain").vcov, glm(table, cov_type="HC0").cov_params()[:2, :2], 1e-7)
    theirs = glm(table)
    design, leverage = theirs.model.exog, theirs.get_influence().hat_matrix_diag
    dfbeta = design @ theirs.cov_params() * (np.asarray(theirs.resid_response) / np.sqrt(1 - leverage))[:, None]
    assert_close(ours.vcov, (dfbeta.T @ dfbeta)[:2, :2], 1e-7)  # HC2


def test_weights_that_count_cells_give_the_intervals_of_repeated_cells():
    table = cells().with_columns(pl.col("w") - 1)  # some count for nothing
    counted = fit(table, **CELLS, weight="w", weight_kind="counts")
    repeated = fit(table[np.repeat(np.arange(table.height), table["w"].cast(int))], **CELLS)
    assert_close(counted.vcov, repeated.vcov, 1e-7)
    assert_close(counted.coefficients["df"], repeated.coefficients["df"], 1e-7)


def test_the_robust_variance_is_the_poisson_sandwich():
    table = cells(2000, 150)
    theirs = glm(table, cov_type="cluster", cov_kwds={"groups": table["area"].to_numpy(), "use_correction": False})
    assert_close(fit(table, **CELLS, robust="area", sandwich="plain").vcov, theirs.cov_params()[:2, :2])


@pytest.mark.parametrize("dispersion", ["reml", "moments", "gamma"])
def test_random_effects_are_those_of_the_people_in_the_cells(dispersion):
    """Everyone has one exit time. Those who die have almost no hazard, and one survivor has all the cell's."""
    table = cells(150, 15)
    survivors = table.with_columns(event=0, risk="years")
    dead = table[np.repeat(np.arange(table.height), table["deaths"])].with_columns(event=1, risk=1e-12)
    people = pl.concat([survivors, dead]).with_columns(stop=1.0)
    model = {"clusters": "area", "dispersion": dispersion, "robust": ""}
    ours, theirs = fit(table, **CELLS, **model), fit(people, formula="pm + x", strata="age", multiplier="risk", **model)
    assert ours.dispersion["estimate"][0] > 0.01
    assert_same_estimates(ours, theirs, 1e-6)
    assert_close(ours.dispersion["estimate"], theirs.dispersion["estimate"], 1e-6)
    assert_close(
        numbers(ours.random_effects, ["effect", "se", "events"]),
        numbers(theirs.random_effects, ["effect", "se", "events"]),
        1e-6,
    )


def test_files_a_small_budget_and_a_lookup_by_area_and_year_change_nothing(tmp_path):
    table = cells().with_columns(year=2000 + pl.int_range(pl.len()) % 2)
    table = table.with_columns(pm=pl.col("pm") + pl.col("year") % 2 * pl.col("area") / 20)
    table.drop("pm").write_csv(tmp_path / "cells.csv")
    table["area", "year", "pm"].unique().write_csv(tmp_path / "air.csv")
    model = CELLS | {"clusters": "area", "per": {"pm": "iqr"}}
    whole = fit(table, **model)
    with budget(150_000, 32):
        parts = fit(tmp_path / "cells.csv", secondary=tmp_path / "air.csv", **model)
        assert_same_fit(parts, whole, 1e-7)
    assert parts.record["events"] == whole.record["events"]
    assert_close(parts.coefficients["per"], whole.coefficients["per"])


def test_cells_that_are_left_out_are_counted_with_their_events():
    table = cells().with_row_index()
    lost = table["deaths"][:10].sum()
    table = table.with_columns(
        x=pl.when(pl.col("index") >= 10).then("x"),
        years=pl.when(pl.col("index") == 10).then(0.0).otherwise("years"),
        deaths=pl.when(pl.col("index") == 10).then(0).when(pl.col("index") == 11).then(-9).otherwise("deaths"),
    )
    ours = fit(table, **CELLS, where="deaths >= 0")
    assert_close(ours.loglik, glm(table[12:]).llf)
    assert ours.residuals()["martingale"].null_count() == 12
    assert f"10 rows ({lost} events)" in ours.warnings[0] and "1 row (0 events)" in ours.warnings[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"deaths": -1}, "count 'deaths' is negative, -1, at row 4"),
        ({"deaths": 0.5}, "count 'deaths' is not a whole number, 0.5,"),
        ({"years": -2}, "person-time 'years' is negative, -2,"),
        ({"years": 0, "deaths": 3}, r"events with no person-time \('deaths' is 3\) at row 4"),
    ],
)
def test_impossible_cells_are_refused(change, message):
    third = pl.int_range(pl.len()) == 3
    table = cells().with_columns(
        pl.when(third).then(value).otherwise(name).alias(name) for name, value in change.items()
    )
    with pytest.raises(InputError, match=message):
        fit(table, **CELLS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ph_test": True}, "--ph-test has no meaning"),
        ({"origin": "x"}, "--origin has no meaning"),
        ({"split_at": 3}, "--split-at has no meaning"),
        ({"residuals": "schoenfeld"}, "schoenfeld has no meaning"),
        ({"person_time": None}, "--count needs --person-time"),
        ({"count": None}, "--person-time needs --count"),
        ({"formula": "deaths"}, "which is the outcome"),
        ({"secondary": {"area": [0], "start": [0], "stop": [1], "no2": [1]}, "formula": "no2"}, "the cells have none"),
    ],
)
def test_what_cells_cannot_have_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit(cells(), **CELLS | options)


def test_predictions_are_rates_and_expected_events(tmp_path):
    table = cells()
    fit(table, **CELLS, robust="", out=tmp_path / "fit", report=False)
    ours, theirs = coxpois.Fit.load(tmp_path / "fit").predict(table.drop("deaths")), glm(table)
    assert_close(ours["expected"], theirs.fittedvalues)
    rates = theirs.get_prediction(design(table), offset=np.zeros(table.height))
    assert_close(numbers(ours, ["rate", "rate_low", "rate_high"]), np.c_[rates.predicted_mean, rates.conf_int()], 1e-7)
    with pytest.raises(InputError, match="--times has no meaning"):
        coxpois.Fit.load(tmp_path / "fit").predict(table, times=[1])
