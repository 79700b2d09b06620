"""Intervals of predictions and of standardised survival, against the delta method done by brute force."""

import json
import logging
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import coxpois
from coxpois import InputError
from coxpois.cli.main import main
from coxpois.inference import baseline
from tests.against_r import cases
from tests.cohorts import textbook_fit

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
TABLES = cases.tables()
PEOPLE = TABLES["people"].rename({"entry": "start", "exit": "stop", "died": "event"})
AIR = TABLES["air"].rename({"from": "start", "to": "stop"})
PM = AIR["pm"].to_numpy().reshape(cases.CITIES, -1)
TIMES = [6, 11, 18]
# Person 1 moves from city 3 to city 7, and into the other stratum; person 2 enters late, but not in TOGETHER.
NEW = pl.DataFrame(
    {"id": [0, 1, 1, 2], "start": [0, 0, 9, 3], "stop": [24, 9, 24, 24], "city": [2, 3, 7, 5]}
    | {"sex": [0, 0, 1, 1], "x": [0.5, -1.0, -1.0, 2.0], "smoker": [1, 0, 1, 0]}
)
TOGETHER = NEW.with_columns(start=pl.Series([0, 0, 9, 0]))


def fitted(**options):
    return textbook_fit(PEOPLE, secondary=AIR, key="city", formula="x + smoker * pm", strata="sex", **options)


@pytest.fixture(scope="module")
def fit():
    return fitted()


def risks(rows, time, beta, policy=lambda pm: pm):
    """Each row's risk at a time; 0 if it is not at risk then."""
    pm, x, smoker = policy(PM[rows["city"], (time - 1) // cases.PERIOD]), rows["x"], rows["smoker"]
    at_risk = (rows["start"] < time) & (time <= rows["stop"])
    return np.exp(np.c_[x, smoker, pm, smoker * pm] @ beta) * at_risk


def brute_force(fit, statistic, people=NEW):
    """A statistic of the new people's cumulative hazards and its standard error, by complex-step derivatives.

    `statistic` is given a function from a policy to those hazards, (people, times).
    """
    steps = PEOPLE.filter(event=1).group_by("sex", "stop").len().sort("sex", "stop").rows()
    *strata, new = (rows.to_numpy(structured=True) for rows in (PEOPLE.filter(sex=0), PEOPLE.filter(sex=1), people))

    def value(point):
        beta, deaths = point[:4], point[4:]

        def cumhaz(policy=lambda pm: pm):
            total = np.zeros((3, len(TIMES)), point.dtype)
            for (sex, time, _), died in zip(steps, deaths, strict=True):
                hazard = died / risks(strata[sex], time, beta).sum()
                own = risks(new, time, beta, policy) * (new["sex"] == sex) * hazard
                total += np.outer(np.eye(3)[new["id"]].T @ own, time <= np.array(TIMES))
            return total

        return statistic(cumhaz).ravel()

    point = np.array([*fit.coefficients["coef"], *(deaths for *_, deaths in steps)])
    slopes = np.array([value(point + 1e-20j * step).imag / 1e-20 for step in np.eye(len(point))])
    variance = np.einsum("ik,ij,jk->k", slopes[:4], fit.vcov, slopes[:4]) + point[4:] @ slopes[4:] ** 2
    return value(point), np.sqrt(variance)


def test_changing_exposure_and_movers(fit):
    got = fit.predict(NEW, secondary=AIR, times=TIMES)
    cumhaz, se = brute_force(fit, lambda cumhaz: cumhaz())
    np.testing.assert_allclose(got["cumhaz"], cumhaz, rtol=1e-9)
    np.testing.assert_allclose(got["cumhaz_se"], se, rtol=1e-8)
    np.testing.assert_allclose(got["survival_low"], np.exp(-cumhaz - 1.959963984540054 * se), rtol=1e-8)


def test_standardised_curves_and_their_difference(fit):
    got = fit.predict(TOGETHER, secondary=AIR, times=TIMES, average=True, scenario="pm=least(pm, 0) - smoker * 0")
    given, capped = got.partition_by("scenario", maintain_order=True)

    def statistic(cumhaz):
        first, second = (np.exp(-hazards).mean(axis=0) for hazards in (cumhaz(), cumhaz(lambda pm: np.minimum(pm, 0))))
        return np.array([first, second, second - first])

    value, se = (array.reshape(3, -1) for array in brute_force(fit, statistic, TOGETHER))
    np.testing.assert_allclose([given["survival"], capped["survival"], capped["difference"]], value, rtol=1e-9)
    margin = (capped["difference_high"] - capped["difference"]) / 1.959963984540054
    np.testing.assert_allclose([given["survival_se"], capped["survival_se"], margin], se, rtol=1e-7)
    assert given["people"].to_list() == [3] * 3 and given["difference"].is_null().all()


@pytest.mark.parametrize("scenario", ["pm=least(pm, 0.2)", "X=x + smoker; pm=pm - x", "smoker=0"])
def test_derived_columns_follow_a_scenario(scenario):
    derive = {"square": "pm * pm", "half": "x / 2", "dose": "half * smoker", "mixed": "square * half"}
    ours = coxpois.fit(PEOPLE, secondary=AIR, key="city", derive=derive, formula="square + dose:pm + mixed")
    written = "I(pm**2) + I(x * smoker * pm / 2) + I(pm**2 * x / 2)"
    want = coxpois.fit(PEOPLE, secondary=AIR, key="city", formula=written)
    asked = {"secondary": AIR, "average": True, "times": TIMES, "scenario": scenario}
    got, expected = (each.predict(TOGETHER.rename({"x": "X"}), **asked).drop("scenario") for each in (ours, want))
    np.testing.assert_allclose(got, expected, rtol=1e-7)
    with pytest.raises(InputError, match="from which the fit derived 'dose', but that is taken as the new tables give"):
        ours.predict(TOGETHER.with_columns(dose=1.0), **asked | {"scenario": "smoker=0"})


def test_min_cell_leaves_no_small_step_in_an_average(fit):
    asked = {"secondary": AIR, "average": True, "times": "0:24:1", "scenario": "pm=0"}
    people = PEOPLE.with_columns(start=0)
    full, hidden = fit.predict(people, **asked), fit.predict(people, min_cell=11, **asked)
    shown = hidden["survival"].is_not_null()
    assert hidden.filter(shown).equals(full.filter(shown)) and not hidden.filter(~shown)["difference"].count()
    deaths = [PEOPLE.filter(pl.col("stop") <= time)["event"].sum() for time in hidden.filter(shown)["time"].unique()]
    assert 8 < len(deaths) < 25 and np.diff(np.unique([0, *deaths, PEOPLE["event"].sum()])).min() >= 11
    with pytest.raises(InputError, match="fewer than 11 people"):
        fitted(min_cell=11).predict(TOGETHER, **asked)


def test_two_exposures_are_compared_with_each_other(fit):
    people = PEOPLE.drop("start", "stop", "city").with_columns(pm=0.0)
    got = fit.predict(people, times="6:18:6", average=True, versus="pm=1", scenario={"pm": -1})
    for (text,), curve in got.partition_by("scenario", as_dict=True).items():
        each = fit.predict(people.with_columns(pm=float(text[3:])), times=[6, 12, 18])
        np.testing.assert_allclose(curve["survival"], each["survival"].to_numpy().reshape(-1, 3).mean(axis=0))
    np.testing.assert_allclose(got["difference"][3:], got["survival"][3:] - got["survival"][:3])


def test_the_budget_changes_nothing(fit):
    many = pl.concat([TOGETHER.with_columns(pl.col("id") + 3 * copy) for copy in range(3000)]).sort("start")
    for options in ({}, {"average": True, "scenario": "pm=pm / 2"}):
        whole, parts = (
            fit.predict(many, secondary=AIR, times=TIMES, memory=size, **options) for size in ("1GB", "2MB")
        )
        numbers = whole.select(pl.selectors.float()).columns
        np.testing.assert_allclose(parts[numbers].to_numpy(), whole[numbers].to_numpy(), rtol=1e-9)


def test_times_since_entry(fit):
    late = NEW.filter(id=2)
    since = fit.predict(late, secondary=AIR, times=[3, 8], since_entry=True)
    assert since.drop("time").equals(fit.predict(late, secondary=AIR, times=[6, 11]).drop("time"))


def test_weights_count_in_the_average_and_dropped_people_do_not():
    fit = fitted(weight="w")
    new = TOGETHER.with_columns(w=pl.Series([1.0, 2.0, 2.0, 5.0]), x=pl.Series([0.5, -1.0, None, 2.0]))
    with pytest.warns(coxpois.FitWarning, match="leaves out 1 person"):
        got = fit.predict(new, secondary=AIR, times=[2, 11], average=True)
    each = fit.predict(new, secondary=AIR, times=[2, 11])["survival"].to_numpy().reshape(3, 2)
    np.testing.assert_allclose(got["survival"], (each[0] + 5 * each[2]) / 6)


def test_means_kept_for_runs_of_event_times_hardly_move_an_interval(monkeypatch):
    people = coxpois.simulate(4000, covariates=3, strata=2, cities=5, zips=10).acs.lazy().collect()
    people = people.with_columns(pl.col("stop") + pl.col("id") * 1e-5)
    errors = []
    for most in (10**9, 400):
        monkeypatch.setattr(baseline, "MOST_MEANS", most)
        fit = coxpois.fit(people, formula="x1 + x2 + x3")
        errors.append(fit.predict(people.head(50))["cumhaz_se"])
    assert fit.tables["baseline_means"].height < 140 < fit.baseline.height / 4
    np.testing.assert_allclose(*errors, rtol=1e-3)


def test_a_fit_saved_without_variances_says_why_it_has_no_interval(fit, tmp_path, caplog):
    fit.save(tmp_path, residuals="none", report=False)
    record = json.loads((tmp_path / "fit.json").read_text())
    record["tables"] = {name: types for name, types in record["tables"].items() if name in ("coefficients", "baseline")}
    (tmp_path / "fit.json").write_text(json.dumps(record))
    with caplog.at_level(logging.INFO, "coxpois"):
        got = coxpois.predict(tmp_path, NEW, secondary=AIR, times=TIMES)
    assert "There are no intervals: this fit was saved without" in caplog.text
    assert got["survival_low"].is_null().all()
    assert got["survival"].equals(fit.predict(NEW, secondary=AIR, times=TIMES)["survival"])


def test_the_command_draws_the_curves(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fitted(clusters="city", out="fit", report=False)
    NEW.with_columns(start=0, pm=1.0).unique("id").write_csv("new.csv")
    assert main(["predict", "fit", "--primary", "new.csv", "--average", "--scenario", "pm=0", "--out", "curves"]) == 0
    assert "difference, points (95% interval)" in capsys.readouterr().out
    assert Path("curves/average.png").is_file() and pl.read_csv("curves/average.csv").height == 2 * 41


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": 6, "scenario": "pm=0"}, "give --average too"),
        ({"average": True, "versus": "pm=0"}, "Give a --scenario too"),
        ({"average": True, "scenario": "level=0"}, "'level', which is not in the model"),
        ({"average": True, "scenario": "x=pm"}, "'x', which is fixed in time"),
        ({"average": True}, "enter at 2 different times.*Give --since-entry with --times"),
        ({"min_cell": 11}, "--min-cell needs --average"),
        ({"since_entry": True}, "--since-entry needs --times"),
        ({"times": "10:2:1"}, "must run upwards"),
    ],
)
def test_refusals(fit, options, message):
    with pytest.raises(InputError, match=message):
        fit.predict(NEW, secondary=AIR, **options)
