import datetime
import json
import warnings

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtri

from coxpois.companions.incidence import estimation
from coxpois.companions.incidence.command import run
from coxpois.companions.incidence.options import Options
from coxpois.companions.incidence.simulation import DEFAULT_COVARIANCE, simulate_incidence
from coxpois.errors import FitWarning, InputError
from coxpois.options.fields import resolve

COMMON = {"risk": (-0.8, -0.5), "sex_risk": (0.5, 0.0), "sex_time": (0.0, 0.4)}


def fit(primary, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the tests read them from the result
        defaults = {"primary": primary, "clusters": "family", "horizon": 80, "structure": "risk", "threads": 1}
        return run(resolve(Options, defaults | keywords))


def said(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.fixture(scope="module")
def families():
    return simulate_incidence(125, 8, structure="risk", **COMMON)


@pytest.fixture(scope="module")
def fitted(families):
    return fit(families, formula="sex")


@pytest.mark.parametrize("structure", ["risk", "time", "block", "complete"])
def test_recovers_the_truth_under_delayed_entry(structure):
    data = simulate_incidence(500, 5, structure=structure, entry=40, **COMMON)
    result = fit(data, formula="sex", structure=structure, nodes=3 if structure in ("block", "complete") else 5)
    assert result.converged
    truth = [-0.8, 0.5, -0.5, 0, 1, 0, 1.5, 0.4, 3, 4]
    assert ((result.coefficients["coef"] - pl.Series(truth, dtype=float)) / result.coefficients["se"]).abs().max() < 3.5
    names, deviations = ["risk 1", "risk 2", "time 1", "time 2"], np.sqrt(np.diag(DEFAULT_COVARIANCE))
    assert result.dispersion.height == {"block": 6, "complete": 10}.get(structure, 3)
    for row in result.dispersion.iter_rows(named=True):
        i, j = names.index(row["effect"]), names.index(row["other"] or row["effect"])
        true = DEFAULT_COVARIANCE[i, j] / (1 if i == j else deviations[i] * deviations[j])
        assert abs(row["estimate"] - true) < 3.5 * row["se"]
        assert row["low"] < row["estimate"] < row["high"]


def test_three_causes():
    data = simulate_incidence(400, 5, risk=(-1, -0.5, 0), time=(0, 1, 2), slope=2, covariance=0.5 * np.eye(6))
    result = fit(data, structure="block", nodes=2)
    assert result.converged
    truth = pl.Series([-1, -0.5, 0, 0, 1, 2, 2, 2, 2], dtype=float)
    assert ((result.coefficients["coef"] - truth) / result.coefficients["se"]).abs().max() < 3.5


def test_without_censoring_or_risk_effects_the_odds_have_a_closed_form():
    """The likelihood then factors, and the risk part is a saturated multinomial logit."""
    data = simulate_incidence(300, 3, structure="time", censoring=None, **COMMON)
    result = fit(data, formula="sex", structure="time", by="sex", large_sample=True)
    n = np.array([np.bincount(data.filter(sex=sex)["event"]) for sex in (0, 1)])
    odds, variance = np.log(n[:, 1:] / n[:, :1]), 1 / n[:, 1:] + 1 / n[:, :1]
    risk = result.coefficients.filter(part="risk")
    np.testing.assert_allclose(risk["coef"], np.column_stack([odds[0], odds[1] - odds[0]]).ravel(), atol=1e-4)
    np.testing.assert_allclose(risk["se"] ** 2, np.column_stack([variance[0], variance.sum(axis=0)]).ravel(), rtol=1e-3)
    np.testing.assert_allclose(risk["high"] - risk["coef"], ndtri(0.975) * risk["se"])
    last, total = result.incidence.filter(time=80), n.sum(axis=1, keepdims=True)
    share = n[:, 1:] / total
    np.testing.assert_allclose(last["incidence"], share.ravel(), atol=1e-5)
    np.testing.assert_allclose(last["aalen_johansen"], share.ravel())
    np.testing.assert_allclose(last["se"], np.sqrt(share * (1 - share) / total).ravel(), rtol=1e-3)


def test_units_order_and_labels_change_nothing(families, fitted):
    changed = families.sample(fraction=1, shuffle=True, seed=1).with_columns(
        pl.col("stop") * 365, pl.col("sex") * 1000 + 5e6, family=pl.format("f{}", -pl.col("family"))
    )
    other = fit(changed, formula="sex", horizon=80 * 365)
    of_sex = pl.col("term") == "sex"
    for column in ("coef", "se"):
        np.testing.assert_allclose(
            other.coefficients.filter(of_sex)[column] * 1000, fitted.coefficients.filter(of_sex)[column], atol=1e-4
        )
    np.testing.assert_allclose(other.dispersion["estimate"], fitted.dispersion["estimate"], atol=1e-4)
    assert other.details["loglik"] == pytest.approx(
        fitted.details["loglik"] - sum(other.details["events"]) * np.log(365)
    )


def test_dates_count_in_days_from_the_origin(families):
    days = families.with_columns((pl.col("stop") * 100).ceil(), start=0, born=pl.col("family") - 9000)
    dated = days.with_columns((pl.col("start", "stop") + pl.col("born")).cast(pl.Int32).cast(pl.Date))
    dated = dated.with_columns(pl.col("born").cast(pl.Int32).cast(pl.Date))
    assert dated["born"][0] < datetime.date(1950, 1, 1)
    assert fit(dated, origin="born", horizon=8000).coefficients.equals(fit(days, horizon=8000).coefficients)
    with pytest.raises(InputError, match="dates.*--origin"):
        fit(dated)


def test_events_from_the_horizon_on_are_censored_there(families):
    cut = families.with_columns(event=pl.col("event") * (pl.col("stop") < 60), stop=pl.col("stop").clip(0, 60))
    rounded = families.with_columns(pl.col("stop").clip(0, 60 - 1e-13))
    expected = fit(cut, horizon=60).coefficients
    assert fit(families, horizon=60).coefficients.equals(expected)
    assert fit(rounded, horizon=60).coefficients.equals(expected)


def test_saves_tables_a_figure_and_a_record(families, tmp_path):
    result = fit(families.with_columns(site=pl.format("$\\x{}$", "sex")), formula="site", by="site")
    result.save(tmp_path / "out")
    names = {"coefficients.csv", "dispersion.csv", "incidence.csv", "concordance.csv", "incidence.png", "fit.json"}
    assert names <= {path.name for path in (tmp_path / "out").iterdir()}
    record = json.loads((tmp_path / "out/fit.json").read_text())
    assert (record["rows"], record["check"]["nodes"], record["converged"]) == (1000, 7, True)
    np.testing.assert_allclose(np.sqrt(np.diag(record["covariance"])), result.coefficients["se"])
    assert (result.concordance["concordance"] >= result.concordance["independent"]).all()
    assert "Aalen-Johansen" in str(result)


def test_a_sound_fit_has_no_warning(fitted):
    assert fitted.warnings == []


def test_laplace_is_caught_by_the_finer_grid():
    result = fit(simulate_incidence(1500, structure="risk", covariance=3 * np.eye(4)), nodes=1)
    assert said(result, "Refit with --nodes 5")


def test_unlike_members_give_variances_of_zero():
    """Each pair has two different outcomes, which no shared effect explains."""
    data = simulate_incidence(300, structure="risk", censoring=None).with_columns(event=pl.int_range(600) % 3)
    data = data.with_columns(stop=pl.when(event=0).then(80).otherwise(20 + pl.int_range(600) % 41))
    result = fit(data)
    assert result.converged
    assert said(result, "near singular")
    assert not said(result, "coarse")
    assert result.dispersion["estimate"].to_list() == [0, 0, None]
    assert result.dispersion["se"].is_null().all()
    assert result.dispersion["near_singular"].all()


def test_doubtful_terms_are_named(families):
    data = families.with_columns(twice=2 * pl.col("sex"), spared=(pl.col("event") != 1) & (pl.col("family") < 30))
    result = fit(data, formula="sex + twice + I(1 * spared)")
    assert said(result, "twice is constant, or a combination")
    (infinite,) = [warning for warning in result.warnings if "infinite" in warning]
    assert "spared) (risk 1)" in infinite
    assert "sex" not in infinite


def test_dropped_rows_are_counted(families):
    row = pl.int_range(pl.len())
    data = families.with_columns(
        sex=pl.when(row < 3).then(np.nan).otherwise("sex"),
        start=pl.when(row == 9).then("stop").otherwise(0),
        id=row // 2,
    )
    result = fit(data, formula="sex")
    assert result.details["rows"] == 996
    assert all(said(result, words) for words in ("'sex' in 3", "Dropped 1 row (", "'id' repeats"))
    with pytest.raises(InputError, match="'sex' has a missing value .*3 rows in all"):
        fit(data, formula="sex", missing="error")


def test_an_unfinished_search_is_marked(families, monkeypatch):
    monkeypatch.setattr(estimation, "MAX_ITERATIONS", 2)
    result = fit(families)
    assert not result.converged
    assert said(result, "did not converge")
    assert "NOT CONVERGED" in result.summary


def _at_row_5(column, value):
    return pl.when(pl.int_range(pl.len()) == 5).then(pl.lit(value)).otherwise(column).alias(column)


@pytest.mark.parametrize(
    ("change", "keywords", "words"),
    [
        (pl.col("event").replace(2, 3), {}, "Cause 2 has no events in 'event' of a.csv"),
        (pl.col("event").replace(2, 0), {}, "Cause 2 has no events"),
        (_at_row_5("event", 3), {}, "cause 3 .* only at time"),
        (pl.col("event"), {"horizon": 1}, "Cause 1 has no events before the horizon 1"),
        (pl.col("event"), {"horizon": 81}, "--horizon 81 is beyond follow-up: the last time .* is 80"),
        (pl.col("event"), {"horizon": 0}, "--horizon must be"),
        (pl.int_range(pl.len()).alias("family"), {}, "No cluster in 'family' of a.csv has two or more"),
        (pl.lit(1).alias("family"), {}, "Everyone has the same 'family'"),
        (_at_row_5("event", "died"), {}, "'died' at line 7 of a.csv.*1 such row"),
        (_at_row_5("event", -1), {}, "'-1' at line 7"),
        (_at_row_5("event", 1.5), {}, "'1.5' at line 7"),
        (_at_row_5("start", 99), {}, "before the start time .* at line 7 of a.csv"),
        (_at_row_5("start", -1), {}, "line 7 of a.csv, which is before time 0"),
        (_at_row_5("sex", -2), {"formula": "log(sex + 1)"}, "line 7 of a.csv"),
        (pl.col("event"), {"formula": "stop"}, "'stop' is the outcome"),
        (pl.col("event"), {"clusters": "famly"}, "Did you mean 'family'"),
        (pl.col("event"), {"clusters": "family,sex"}, "one column"),
        (pl.col("event"), {"by": "family"}, "--by allows 12 groups"),
        (
            (pl.int_range(pl.len()) % 5).alias("event"),
            {"structure": "complete"},
            "390,625 points.*use --nodes 4, or use --structure risk or time",
        ),
    ],
)
def test_refusals(families, tmp_path, change, keywords, words):
    families.with_columns(change).write_csv(tmp_path / "a.csv")
    with pytest.raises(InputError, match=words):
        fit(tmp_path / "a.csv", **keywords)
