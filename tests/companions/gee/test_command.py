import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.special import expit

from coxpois.companions.gee.command import run
from coxpois.companions.gee.options import Options
from coxpois.errors import FitWarning, InputError
from coxpois.options.fields import resolve

COUNTS = {"population": pl.len(), "cases": pl.col("event").sum()}
DESIGNS = ["case-control", "stratified"]


def cohort():
    rng = np.random.default_rng(3)
    group = np.repeat(np.arange(40), rng.integers(60, 200, 40))
    age, sex, rural = rng.normal(50, 10, len(group)).round(), rng.binomial(1, 0.4, len(group)), (group % 3 == 0) * 1
    event = rng.binomial(1, expit(rng.normal(-3, 0.5, 40)[group] + 0.03 * age + 0.5 * sex + 0.4 * rural))
    people = pl.DataFrame({"group": group, "event": event, "age": age, "sex": sex, "rural": rural})
    return people[rng.permutation(len(group))]


PEOPLE = cohort()
TOTALS = PEOPLE.group_by("group", "rural").agg(**COUNTS).sort("group")
CELLS = PEOPLE.group_by("group", "age", "sex").agg(**COUNTS).sort(pl.all())
STRATA = {"case-control": ["event"], "stratified": ["group", "event"]}
SAMPLES = {
    # Group 7 has nobody in the case-control sample, yet its totals count.
    "case-control": PEOPLE.filter(pl.col("group") != 7).group_by("event", maintain_order=True).head(250),
    "stratified": PEOPLE.group_by("group", "event", maintain_order=True).head(6),
}


def fit(design="case-control", **changes):
    given = {
        "sample": SAMPLES.get(design, SAMPLES["case-control"]).drop("rural"),
        "totals": TOTALS,
        "formula": "age + sex + rural",
        "sandwich": "plain",  # as the peers have it
    }
    return run(resolve(Options, given | {"design": design} | changes))


def estimates(result):
    return result.coefficients["coef", "se"].to_numpy()


def arrays(design):
    """The design, outcomes and groups; and the size of each person's stratum in the cohort and in the sample."""
    sample = SAMPLES[design].join(PEOPLE.group_by(STRATA[design]).len(), STRATA[design], maintain_order="left")
    sample = sample.with_columns(drawn=pl.len().over(STRATA[design]))
    x = sm.add_constant(sample["age", "sex", "rural"].to_numpy())
    return x, *(sample[name].to_numpy().astype(float) for name in ("event", "group", "len", "drawn"))


def sandwich(bread, scores):
    return np.sqrt(np.diag(np.linalg.inv(bread) @ scores.T @ scores @ np.linalg.inv(bread).T))


@pytest.mark.parametrize("design", DESIGNS)
def test_independence_equals_statsmodels(design):
    x, y, group, size, drawn = arrays(design)
    truth = sm.GEE(y, x, group, family=sm.families.Binomial(), weights=size / drawn).fit(ctol=1e-10)
    result = fit(design)
    assert estimates(result) == pytest.approx(np.column_stack([truth.params, truth.bse]), abs=1e-8)
    assert result.weights["weight"].to_numpy() == pytest.approx(size / drawn)


@pytest.mark.parametrize("design", DESIGNS)
def test_exchangeable_equals_dense_matrices(design):
    if design == "stratified":
        with pytest.warns(FitWarning, match="exchangeable working correlation is biased"):
            result = fit(design, correlation="exchangeable")
    else:
        result = fit(design, correlation="exchangeable")
    x, y, group, size, drawn = arrays(design)
    mu, w = expit(x @ estimates(result)[:, 0]), size / drawn
    sd, together = np.sqrt(mu * (1 - mu)), (group[:, None] == group) & ~np.eye(len(y), dtype=bool)
    pairs = together * np.where(y[:, None] == y, w * (size - 1) / np.maximum(drawn - 1, 1), np.outer(w, w))
    rho = ((y - mu) / sd) @ pairs @ ((y - mu) / sd) / pairs.sum()
    d = x * sd[:, None] ** 2
    left = d.T @ np.linalg.inv(np.outer(sd, sd) * (np.eye(len(y)) + rho * together)) * w
    scores = np.array([left @ ((y - mu) * (group == k)) for k in range(40)])
    assert rho > 0.005 and result.details["rho"] == pytest.approx(rho)
    assert np.linalg.solve(left @ d, scores.sum(axis=0)) == pytest.approx(0, abs=1e-8)
    assert estimates(result)[:, 1] == pytest.approx(sandwich(left @ d, scores))


@pytest.mark.parametrize("design", DESIGNS)
def test_calibration_equals_dense_raking_on_every_stratum(design):
    def auxiliaries(frame):
        y, z = frame["event"].to_numpy(), frame.select(pl.col("age") / 50 - 1, "sex").to_numpy()
        stratum = y + 2 * frame["group"].to_numpy() * (design == "stratified")
        return np.column_stack([np.eye(stratum.max() + 1)[stratum], z * y[:, None], z * (1 - y[:, None])])

    x, y, group, size, drawn = arrays(design)
    a, known = auxiliaries(SAMPLES[design]), np.eye(40)[PEOPLE["group"]].T @ auxiliaries(PEOPLE)
    gap = lambda tilt: size / drawn * np.exp(a @ tilt) @ a - known.sum(axis=0)  # noqa: E731
    v = size / drawn * np.exp(a @ optimize.root(gap, np.zeros(a.shape[1]), tol=1e-13).x)
    beta = sm.GLM(y, x, sm.families.Binomial(), var_weights=v).fit(tol=1e-12).params
    mu = expit(x @ beta)
    u = x * (y - mu)[:, None]
    g = np.linalg.solve(a.T * v @ a, a.T * v @ u)
    scores = np.eye(40)[group.astype(int)].T * v @ (u - a @ g) + known @ g

    result = fit(design, cells=CELLS, calibrate="age + sex")
    assert result.weights["weight"].to_numpy() == pytest.approx(v, rel=1e-8)
    truth = np.column_stack([beta, sandwich(x.T * (v * mu * (1 - mu)) @ x, scores)])
    assert estimates(result) == pytest.approx(truth, abs=1e-8)


def test_calibrating_to_the_whole_model_recovers_the_cohort_fit():
    x = sm.add_constant(PEOPLE["rural"].to_numpy())
    truth = sm.GEE(PEOPLE["event"].to_numpy(), x, PEOPLE["group"].to_numpy(), family=sm.families.Binomial()).fit()
    found = estimates(fit(formula="rural", calibrate="rural"))
    assert found == pytest.approx(np.column_stack([truth.params, truth.bse]), abs=1e-7)


def test_stratified_weights_are_already_calibrated_to_group_covariates():
    assert estimates(fit("stratified", calibrate="rural")) == pytest.approx(estimates(fit("stratified")))


@pytest.mark.parametrize("correlation", ["independence", "exchangeable"])
def test_by_default_equal_groups_in_two_arms_get_welchs_interval(correlation):
    cases, arm = np.array([9, 14, 20, 25, 18, 33, 29]), np.repeat([0, 1], [3, 4])
    sample = pl.DataFrame({"group": np.repeat(range(7), 100), "event": (np.arange(100) < cases[:, None]).ravel()})
    given = {"sample": sample.with_columns(arm=np.repeat(arm, 100)), "design": "random", "correlation": correlation}
    row = run(resolve(Options, given)).coefficients.row(1, named=True)
    risks, counts = [cases[arm == k] / 100 for k in (0, 1)], np.array([3, 4])
    binomial = np.array([risk.mean() * (1 - risk.mean()) for risk in risks])
    se = np.sqrt(np.sum([risk.var(ddof=1) for risk in risks] / binomial**2 / counts))
    shares = 1 / (binomial * counts)
    df = shares.sum() ** 2 / np.sum(shares**2 / (counts - 1))
    assert (row["se"], row["df"]) == pytest.approx((se, df))
    assert np.log([row["or_low"], row["or_high"]]) == pytest.approx(stats.t.interval(0.95, df, row["coef"], se))


def test_a_term_that_one_group_decides_is_saved_without_an_interval(tmp_path):
    with pytest.warns(FitWarning, match="One group decides"):
        result = fit(formula="age + I(group == 3)", sandwich="corrected")
    result.save(tmp_path / "out")
    assert result.coefficients["or_low"].is_null().to_list() == [False, False, True]
    assert "NaN" not in (tmp_path / "out/fit.json").read_text()


def test_case_control_needs_only_the_overall_counts():
    result = fit(sample=SAMPLES["case-control"], totals=PEOPLE.select(**COUNTS))
    assert estimates(result) == pytest.approx(estimates(fit()))


def test_weights_follow_the_rows_that_are_complete():
    sample = SAMPLES["case-control"].with_columns(age=pl.when(pl.int_range(pl.len()) >= 20).then("age"))
    with pytest.warns(FitWarning, match="20 rows .* with a missing value"):
        result = fit(sample=sample)
    assert result.weights["weight"].sum() == pytest.approx(PEOPLE.height)
    assert estimates(result) == pytest.approx(estimates(fit(sample=sample[20:])))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + I(2 * age)", r"Left out 'I\(2 \* age\)'"),
        ("age + I(group == 3)", r"One group decides the coefficient of 'I\(group == 3\)', so"),
        ("age + I(event * (age > 60))", "may be infinite"),
    ],
)
def test_warnings(formula, message):
    with pytest.warns(FitWarning, match=message):
        fit(formula=formula)


STRATIFIED, PLAIN = SAMPLES["stratified"], SAMPLES["case-control"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"design": "stratified", "sample": STRATIFIED.remove(group=5, event=1)}, "Group '5'.* cases but none in"),
        ({"design": "stratified", "sample": STRATIFIED.remove(group=9)}, "Group '9'.*non-cases but none in"),
        ({"design": "stratified", "totals": PEOPLE.select(**COUNTS)}, "needs the totals of every group"),
        ({"sample": PLAIN.filter(event=1)}, "has no non-case"),
        ({"totals": TOTALS.remove(group=4)}, "Group '4'.*not in"),
        ({"totals": TOTALS.with_columns(cases=1)}, "Group '0'.*more cases in its sample"),
        ({"sample": PLAIN, "totals": pl.DataFrame({"population": [900], "cases": [10]})}, "more than the 10"),
        ({"sample": PLAIN.filter(pl.col("group") < 4)}, "more groups than coefficients"),
        ({"calibrate": "sex"}, "Give its totals with --cells"),
        ({"cells": CELLS}, "Say what to calibrate to"),
        ({"calibrate": "rural", "correlation": "exchangeable"}, "only under independence"),
        ({"calibrate": "sex", "cells": CELLS[1:]}, "Group '0'.*add up to"),
        ({"calibrate": "I(group == 7)"}, r"total of 'I\(group == 7\)' among"),
        ({"formula": "age + I(event * (age > 60))", "correlation": "exchangeable"}, "no exchangeable fit exists"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        fit(**changes)


def test_files(tmp_path):
    fit(per={"age": 10}).save(tmp_path / "out")
    table = pl.read_csv(tmp_path / "out" / "coefficients.csv")
    assert table["term"].to_list() == ["Intercept", "age", "sex", "rural"]
    assert table["or"].to_numpy() == pytest.approx(np.exp(table["coef"].to_numpy() * [1, 10, 1, 1]))
