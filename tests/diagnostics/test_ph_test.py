import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline

import coxpois
from tests import cohorts
from tests.cohorts import assert_close
from tests.dense import Dense
from tests.diagnostics.cases import case, every_case, schoenfeld


def transform(dense):
    """Event times, and 1 less the Kaplan-Meier curve just before each."""
    times, surviving, g = np.unique(dense.stop[dense.event]), 1.0, []
    for time in times:
        g.append(1 - surviving)
        surviving *= (
            1 - (dense.event & (dense.stop == time)).sum() / ((dense.start < time) & (time <= dense.stop)).sum()
        )
    return times, np.array(g)


@every_case
def test_the_test_is_the_score_test_for_covariates_times_g(name, layout):
    example = case(name, layout)
    dense, p, pieces = example.dense, len(example.beta), []
    for time, g in zip(*transform(dense), strict=True):
        frame = pl.DataFrame(np.c_[dense.x, dense.x * g]).with_columns(
            start=time - 1e-6, stop=time, event=dense.event & (dense.stop == time),
            stratum=dense.stratum, w=dense.w, o=dense.offset,
        )  # fmt: skip
        pieces.append(frame.filter((dense.start < time) & (time <= dense.stop)))
    wide = Dense(pl.concat(pieces), pieces[0].columns[: 2 * p], dense.efron).at(np.r_[example.beta, np.zeros(p)])
    models = [*([*range(p), p + j] for j in range(p)), list(range(2 * p))]
    chi2 = [
        wide.score[kept] @ np.linalg.solve(wide.information[np.ix_(kept, kept)], wide.score[kept]) for kept in models
    ]
    tests = example.fit.tables["ph_test"]
    assert tests["df"].to_list() == [1] * p + [p] and tests["term"][-1] == "global"
    if example.fit._record["robust"]:  # test_robust_ph_test.py holds those tests
        return
    assert_close(tests["chi2"], chi2, 1e-7)
    assert_close(tests["p"], stats.chi2.sf(chi2, tests["df"]), 1e-7)


@every_case
def test_curves_are_a_spline_through_the_scaled_residuals(name, layout):
    example = case(name, layout)
    dense, (times, g) = example.dense, transform(example.dense)
    at, weight = np.interp(dense.stop[dense.event], times, g), dense.w[dense.event]
    vcov = np.linalg.inv(dense.information)
    scaled = example.beta + weight.sum() * schoenfeld(dense, example.beta) @ vcov
    spline = CubicSpline(np.quantile(at, np.linspace(0, 1, 4), method="higher"), np.eye(4), bc_type="natural")
    inverse = np.linalg.inv(spline(at).T @ (weight[:, None] * spline(at)))
    for j, (_, curve) in enumerate(example.fit.tables["ph_curves"].group_by("term", maintain_order=True)):
        basis = spline(curve["transformed"])
        assert_close(curve["estimate"], basis @ inverse @ spline(at).T @ (weight * scaled[:, j]), 1e-7)
        assert_close(np.interp(curve["time"], times, g), curve["transformed"])
        if example.fit._record["robust"]:  # test_robust_ph_test.py holds those bands
            continue
        variance = weight.sum() * vcov[j, j] * np.diag(basis @ inverse @ basis.T)
        variance += example.fit.coefficients["se"][j] ** 2 - vcov[j, j]
        t = stats.t.ppf(0.975, example.fit.coefficients["df"][j] or np.inf)
        assert_close(curve["high"] - curve["low"], 2 * t * np.sqrt(variance), 1e-6)


def test_an_effect_that_fades_is_found_and_traced():
    rng = np.random.default_rng(3)
    x, steady = rng.integers(0, 2, 4000), rng.normal(size=4000)
    wait, early = rng.exponential(size=4000) / np.exp(0.3 * steady), np.exp(0.8 * x)
    time = np.where(wait < 0.4 * early, wait / early, 0.4 + wait - 0.4 * early)
    fit = coxpois.fit(pl.DataFrame({"time": time, "event": 1, "x": x, "steady": steady}), ph_test=True)
    p, curve = fit.tables["ph_test"]["p"], fit.tables["ph_curves"].filter(term="x")
    assert p[0] < 1e-10 and p[1] > 0.01
    early, late = (curve.filter(when)["estimate"].mean() for when in (pl.col("time") < 0.25, pl.col("time") > 0.8))
    assert early == pytest.approx(0.8, abs=0.15) and late == pytest.approx(0, abs=0.15)
    assert "of 2 terms: x (p < 0.0001)" in repr(fit)


def test_what_cannot_be_tested_has_no_p():
    rows = cohorts.cohort(people=200).drop("start", "id")
    with pytest.warns(coxpois.FitWarning, match="at least two event times"):
        once = coxpois.fit(rows.with_columns(stop=1), formula="x", ph_test=True)
    assert once.tables["ph_test"]["p"].to_list() == [None, None] and not once.tables["ph_curves"].height
    rows = rows.with_columns(
        brief=pl.col("smoker") * (pl.col("stop") == 1), spared=(pl.col("zip") == 0) & (pl.col("event") == 0)
    )
    tests = cohorts.fit(rows, formula="x + brief + spared", ph_test=True).tables["ph_test"]
    assert tests["df"].to_list() == [1, 0, 0, 1] and tests["p"].is_null().to_list() == [False, True, True, False]


def test_a_curve_that_falls_to_zero_is_pointed_out():
    rows = cohorts.cohort().drop("id")
    alone = rows.head(1).with_columns(start=-5.0, stop=-4.0, event=pl.lit(1, pl.Int64))
    with pytest.warns(coxpois.FitWarning, match="at time -4 fails"):
        coxpois.fit(pl.concat([alone, rows]), formula="x", ph_test=True)
