"""Influence under random effects, held to refits. Efron's ties, held to dense algebra."""

from contextlib import contextmanager

import numpy as np
import polars as pl
import pytest

from tests import cohorts
from tests.cohorts import assert_close, numbers
from tests.dense import Dense, expand

CITIES = 30
ROWS = cohorts.with_extras(cohorts.cohort(people=900, cities=CITIES)).drop("id", "o")
ROWS = ROWS.with_columns(level=(pl.col("city") * 7 % 11) / 5, region=pl.col("city") % 4)
EVENT_WEIGHTS = ROWS.filter(event=1)["w"]
ROWS = ROWS.with_columns(pl.col("w") * EVENT_WEIGHTS.sum() / (EVENT_WEIGHTS**2).sum())  # sampling weights' own scale
SHAPES = {
    "strata": {"strata": "region", "formula": "level + x"},
    "age": {"origin": "born", "formula": "level + x"},
    "secondary": {"secondary": cohorts.air(cities=CITIES), "formula": "pm + x"},
}
EFFECTS = {"clusters": "city", "fix": {"city.variance": 0.2}, "weight": "w", "weight_kind": "counts", "robust": "city"}


@pytest.fixture(scope="module")
def client():
    from distributed import Client

    settings = {"dashboard_address": None, "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", **settings) as client:
        yield client


@pytest.fixture(params=["memory", "disk", "dask"])
def fit_there(request):
    @contextmanager
    def place():
        with cohorts.budget(*{"memory": (), "disk": (400_000, 100), "dask": (1 << 30, 150)}[request.param]):
            yield {"scheduler": request.getfixturevalue("client")} if request.param == "dask" else {}

    def fit(**options):
        with place() as where:
            return cohorts.textbook_fit(ROWS, **EFFECTS | options, **where)

    return fit


def coefficients(rows, shape):
    return cohorts.textbook_fit(rows, **EFFECTS, **SHAPES[shape]).coefficients["coef"].to_numpy()


@pytest.mark.parametrize("shape", SHAPES)
def test_dfbeta_is_the_slope_in_a_weight_and_a_clusters_influence_is_near_a_refit(shape, fit_there):
    fit = fit_there(diagnostics=True, **SHAPES[shape])
    dfbeta, beta = numbers(fit.residuals("dfbeta")), fit.coefficients["coef"].to_numpy()
    for row in (int(np.abs(dfbeta[:, 0]).argmax()), 7):
        up, down = (ROWS.with_columns(pl.col("w") * (1 + by * (pl.int_range(pl.len()) == row))) for by in (1e-3, -1e-3))
        assert_close(dfbeta[row], (coefficients(up, shape) - coefficients(down, shape)) / 2e-3, 1e-5)
    top = fit.tables["influence"].head(4)
    refits = [(beta - coefficients(ROWS.filter(pl.col("city") != int(city)), shape))[0] for city in top["group"]]
    np.testing.assert_allclose(top["dfbeta"], refits, rtol=0.3)  # a first-order guess, with a 30th of the data gone


@pytest.mark.parametrize("shape", ["strata", "age"])
def test_the_robust_error_is_near_the_jackknife_whichever_information_is_reported(shape):
    options = EFFECTS | SHAPES[shape] | {"ties": "breslow"}
    observed, expected = (cohorts.fit(ROWS, **options, information=i) for i in ("observed", "expected"))
    refits = np.array([coefficients(ROWS.filter(pl.col("city") != city), shape) for city in range(CITIES)])
    ratio = observed.coefficients["robust_se"].to_numpy() / np.sqrt((CITIES - 1) * refits.var(axis=0))
    assert ((ratio > 0.88) & (ratio < 1.05)).all()
    assert_close(expected.coefficients["robust_se"], observed.coefficients["robust_se"])


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_a_fit_is_the_maximum_of_the_penalised_likelihood(ties, fit_there):
    """With log U as further coefficients, under the penalty sum(U - log U) / variance."""
    fit = fit_there(ties=ties, weight_kind="sampling", **SHAPES["secondary"])
    effects, cities = fit.random_effects["effect"].to_numpy(), fit.random_effects["cluster"].cast(int)
    rows = expand(ROWS.drop("born"), SHAPES["secondary"]["secondary"], ["city"])
    rows = rows.with_columns(**{f"in{city}": pl.col("city") == city for city in cities})
    dense = Dense(rows, ["pm", "x", *(f"in{city}" for city in cities)], ties == "efron")
    dense.at(np.r_[fit.coefficients["coef"], np.log(effects)])
    np.testing.assert_allclose(dense.score, np.r_[0, 0, effects - 1] / 0.2, atol=1e-7)
    covariance = np.linalg.inv(dense.information + np.diag(np.r_[0, 0, effects] / 0.2))
    assert_close(fit.coefficients["se"], np.sqrt(covariance.diagonal()[:2]), 1e-8)
    assert_close(numbers(fit.residuals("dfbeta")), (dense.weighted_scores @ covariance)[:, :2], 1e-5)


def test_the_expected_information_under_efron_is_breslows_where_nothing_ties():
    rows = ROWS.with_columns(pl.col("stop") + pl.int_range(pl.len()) / 1e4)
    options = EFFECTS | SHAPES["strata"] | {"information": "expected", "weight_kind": "sampling"}
    fits = (cohorts.fit(rows, **options, ties=t) for t in ("efron", "breslow"))
    cohorts.assert_same_estimates(*fits)
