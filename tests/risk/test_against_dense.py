"""Every kind of linking, with both kinds of ties and both forms of the sums, against the literal calculation."""

from contextlib import nullcontext
from unittest import mock

import numpy as np
import polars as pl
import pytest

from coxpois.risk.cumulative_sums import RunningSums
from coxpois.risk.hazards import RiskSetSums
from tests.cohorts import air, assert_close, budget, cohort, labs, numbers, series, sweep_of, textbook_fit, with_extras
from tests.dense import Dense, expand

PM, LAB, X, SMOKER = map(pl.col, ("pm", "lab", "x", "smoker"))
CASES = {
    "fixed": ("x + smoker", [X, SMOKER], [], False),
    "by place": ("pm + x", [PM, X], ["city"], False),
    "by place, on the age scale": ("x + pm + log(pm)", [X, PM, PM.log()], ["city"], True),
    "by person": ("lab + smoker", [LAB, SMOKER], ["id"], False),
    "exposure alone": ("pm", [PM], ["city"], False),
    "interactions": (
        "pm + lab + x + I(pm * smoker) + x:lab + pm:lab",
        [PM, LAB, X, PM * SMOKER, X * LAB, PM * LAB],
        ["city", "id"],
        True,
    ),
}


def build(case, ties, seed=3):
    formula, columns, keys, aged = CASES[case]
    primary = with_extras(cohort(seed, people=90), seed).drop([] if aged else "born")
    tables = {"city": air(seed), "id": labs(primary, seed)}
    rows = primary
    for key in keys:
        rows = expand(rows, tables[key], [key])
    options = {"formula": formula, "ties": ties, "weight": "w", "offset": "o", "origin": "born" if aged else None}
    dense = Dense(rows, [column.alias(str(i)) for i, column in enumerate(columns)], ties == "efron")
    return primary, options | {"secondary": [tables[key] for key in keys]}, dense


def forms(form):
    if form == "without subtraction":
        return mock.patch.object(RiskSetSums, "lossy", lambda _: True)
    return budget(block_rows=3) if form == "strata over several blocks" else nullcontext()


@pytest.mark.parametrize("form", ["running sums", "without subtraction", "strata over several blocks"])
@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("case", CASES)
def test_whole_fit(case, ties, form):
    primary, options, dense = build(case, ties)
    dense.fit()
    with forms(form):
        result = textbook_fit(primary, **options)
        assert_close(result.coefficients["coef"], dense.beta)
        assert_close(result.coefficients["se"], np.sqrt(dense.vcov.diagonal()), 1e-7)
        assert_close(result.loglik, dense.loglik)
        assert_close(result.baseline["log_hazard"], dense.hazards)
        assert_close(result.residuals()["martingale"], dense.martingale)
        assert_close(numbers(result.residuals("score")), dense.scores)
        dfbeta = dense.weighted_scores @ dense.vcov
        assert_close(numbers(result.residuals("dfbeta")), dfbeta, 1e-7)
    by_person = np.array([np.bincount(primary["id"], column) for column in dfbeta.T])
    assert_close(result.vcov, by_person @ by_person.T, 1e-7)  # the weights are not whole, so it is robust


@pytest.mark.parametrize("case", CASES)
def test_sums_away_from_the_estimate(case):
    primary, options, dense = build(case, "efron")
    beta = np.random.default_rng(1).normal(0, 0.05, dense.x.shape[1])
    sums = sweep_of(primary, **options).evaluate(beta)
    dense.at(beta)
    for name in ("loglik", "score", "information"):
        assert_close(getattr(sums, name), getattr(dense, name), 1e-11)


def test_cuts_found_anew_in_each_sweep():
    primary, options, dense = build("by place, on the age scale", "breslow")
    with mock.patch("coxpois.blocks.build._MOST_KEPT_CUTS", 0):
        assert_close(textbook_fit(primary, **options).coefficients["coef"], dense.fit().beta)


def test_tables_on_the_calendar_and_on_analysis_time_at_once():
    primary, options, dense = build("interactions", "breslow")
    births = primary.select("id", "born").unique()
    # The person's own table says the same on a clock that starts 1000 later, as does its origin.
    shifted = options["secondary"][1].join(births, on="id").with_columns(pl.col("start", "stop", "born") + 1000)
    options["secondary"][1] = shifted
    assert_close(textbook_fit(primary, **options).coefficients["coef"], dense.fit().beta)


def test_a_series_for_everyone():
    primary, national = with_extras(cohort(1)).drop("w", "o"), series("all", [0], "pm").drop("all")
    dense = Dense(expand(primary, national, []), ["pm", "x"]).fit()
    assert_close(
        textbook_fit(primary, secondary=national, formula="pm + x", origin="born").coefficients["coef"], dense.beta
    )


def test_continuous_times_in_one_stratum():
    rng = np.random.default_rng(5)
    start = rng.random(1500) * (rng.random(1500) < 0.5)
    stop = start + 1e-6 + rng.exponential(size=1500) ** 3
    rows = pl.DataFrame({"start": start, "stop": stop, "event": rng.random(1500) < 0.8, "x": rng.normal(size=1500)})
    assert_close(textbook_fit(rows).coefficients["coef"], Dense(rows, ["x"]).fit().beta)


@pytest.mark.parametrize("form", ["running sums", "strata over several blocks"])
@pytest.mark.parametrize("lift", [25, 80, -80, 300])
def test_late_entrants_who_dwarf_everyone(lift, form):
    """A running sum that has held e^80 keeps nothing of the risks of 1 that are left when those rows are gone."""
    primary = cohort(2).with_columns(o=(pl.col("start") >= 12) * float(lift))
    dense = Dense(expand(primary, air(), ["city"]), ["x", "pm"]).fit()
    with forms(form):
        result = textbook_fit(primary, secondary=air(), formula="x + pm", offset="o")
    assert_close(result.coefficients["coef"], dense.beta)
    assert_close(result.residuals()["martingale"], dense.martingale)


@pytest.mark.parametrize("expected", [False, True])
@pytest.mark.parametrize("form", ["running sums", "without subtraction", "strata over several blocks"])
def test_leaf_sums_under_given_effects(form, expected):
    primary, options, _ = build("by place", "breslow")
    rows = expand(primary, options["secondary"][0], ["city"])
    rng, dense = np.random.default_rng(0), Dense(rows, ["pm", "x"])
    beta, effects, vectors = np.array([0.1, 0.4]), rng.uniform(0.5, 2, 5), rng.normal(size=(5, 3))
    times = np.unique(np.c_[dense.stratum, dense.stop][dense.event], axis=0).T
    at_risk = (
        (dense.stratum[:, None] == times[0]) & (dense.start[:, None] < times[1]) & (dense.stop[:, None] >= times[1])
    )
    fails = at_risk & dense.event[:, None] & (dense.stop[:, None] == times[1])
    leaf = np.eye(5)[rows["city"].to_numpy()]
    risk = at_risk * np.exp(dense.x @ beta + dense.offset)[:, None]
    mu = risk * (dense.w @ fails) / ((dense.w * (leaf @ effects)) @ risk)
    fitted = mu * (dense.w * (1 if expected else leaf @ effects))[:, None]
    deviation = dense.x[:, None] - fitted.T @ dense.x / fitted.sum(0)[:, None]
    by_time = fitted.T @ leaf
    with forms(form):
        sweep = sweep_of(primary, **options, clusters="city")
        sums = sweep.evaluate(beta, effects, leaf_slopes=True, expected=expected)
        product, means = sweep.leaf_product(beta, effects, vectors, expected), sweep.pair_means(beta, effects)
    assert_close(sweep.leaf_events, (dense.w * dense.event) @ leaf)
    assert_close(sums.leaf_risk, (dense.w * mu.sum(1)) @ leaf)
    assert_close(sums.information, np.einsum("kh,khp,khq->pq", fitted, deviation, deviation))
    assert_close(sums.leaf_slopes, np.einsum("kr,kh,khp->rp", leaf, fitted, deviation))
    assert_close(product, by_time.T @ (by_time @ vectors / fitted.sum(0)[:, None]))
    assert_close(means, (fails / np.where(at_risk, mu, 1)).sum(1) @ leaf / (at_risk.sum(1) @ leaf) - 1)


@pytest.mark.parametrize("walk", ["by group", "by piece"])
@pytest.mark.parametrize(
    ("x_width", "z_width"), [(0, 9), (1, 15), (7, 2), (8, 1), (20, 13), (44, 1), (47, 3), (48, 1), (60, 0), (3, 55)]
)
def test_sums_wherever_the_columns_fall_among_the_lanes(x_width, z_width, walk):
    rng, primary, table = np.random.default_rng(x_width), with_extras(cohort(3, people=90), 3).drop("born"), air(3)
    x, z = ([f"{letter}{n}" for n in range(width)] for letter, width in (("x", x_width), ("z", z_width)))
    primary = primary.with_columns(pl.Series(name, rng.normal(size=primary.height)) for name in x)
    table = table.with_columns(pl.Series(name, rng.normal(size=table.height)) for name in z)
    dense = Dense(expand(primary, table, ["city"]), [pl.col(name) for name in x + z], True)
    beta = rng.normal(0, 0.05, x_width + z_width)
    dense.at(beta)
    options = {"formula": "+".join(x + z), "ties": "efron", "weight": "w", "offset": "o"}
    sweep = sweep_of(primary, **options | ({"secondary": [table]} if z else {}))
    with mock.patch.object(RunningSums, "_by_piece", lambda *_: walk == "by piece" and z_width > 0):
        sums = sweep.evaluate(beta, np.ones(1), leaf_slopes=True)
    for name in ("loglik", "score", "information"):
        assert_close(getattr(sums, name), getattr(dense, name), 1e-11)
    # Over all the rows, the expected events' covariates have the risk sets' means.
    np.testing.assert_allclose(sums.leaf_slopes, 0, atol=1e-10)
