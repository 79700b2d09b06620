"""Predictions against the martingale residuals, and against a sum over every event time."""

import datetime

import numpy as np
import polars as pl
import pytest

import coxpois
from coxpois.cli.main import main
from tests.cohorts import END, air, cohort, series, textbook_fit

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
PEOPLE = cohort(5, people=300).with_columns(
    born=-(pl.col("id") % 7) * 1.5, w=1 + pl.col("id") % 3, m=1 + pl.col("zip") / 2, o=pl.col("smoker") * 0.3
)
NEW = pl.DataFrame({"id": ["a", "b"], "stratum": [0, 2], "x": [0.5, -1.0], "city": [1, 3], "zip": [2, 0]})


@pytest.fixture(scope="module")
def fit():
    fix = {"city.variance": 0.2, "zip.variance": 0.1}
    return coxpois.fit(PEOPLE, secondary=air(), formula="pm + x", clusters="city,zip", fix=fix)


def expected_events(fit, people):
    return people["event"].to_numpy() - fit.residuals()["martingale"].to_numpy()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"strata": []},
        {"origin": "born", "weight": "w", "weight_kind": "counts", "multiplier": "m", "offset": "o"},
        {"formula": "ns(pm, df=3) * smoker + C(zip) + I(x + 2000) + I(2 * x)"},
        {"clusters": "city,zip", "fix": {"city.variance": 0.2, "zip.variance": 0.1}},
        {"window": {"pm": 3}, "lag": {"pm": 1}, "origin": "born"},
        {"formula": "pm + x + own", "strata": "stratum,smoker"},
    ],
)
def test_fitted_rows_get_their_expected_events(options):
    history = pl.concat([air().filter(start=0).with_columns(start=-9.0, stop=0.0), air()])
    tables = [history, series("id", range(300), "own")] if "own" in options.get("formula", "") else [history]
    people = PEOPLE.with_columns(zip=pl.when(pl.col("id") % 9 > 0).then("zip")) if "clusters" in options else PEOPLE
    fit = textbook_fit(people, secondary=tables, **{"formula": "pm + x"} | options)
    found = fit.predict(people.drop("event", "w"), secondary=tables)
    np.testing.assert_allclose(found["cumhaz"], expected_events(fit, people), atol=1e-9)
    np.testing.assert_allclose(found["survival"], np.exp(-found["cumhaz"].to_numpy()))


def test_batches_change_nothing(fit):
    many = pl.concat([PEOPLE] * 40).with_columns(id=pl.int_range(pl.len()))
    whole, small = (fit.predict(many, secondary=air(), times=[15, 20], memory=size) for size in (None, "2MB"))
    assert small.equals(whole)


def test_time_zero_is_at_risk_where_there_is_no_start():
    people = PEOPLE.drop("start", "id").with_columns(stop=pl.col("stop") - 1)
    fit = textbook_fit(people, secondary=air(), formula="pm + x")
    assert fit.baseline["time"].min() == 0
    np.testing.assert_allclose(fit.predict(people, secondary=air())["cumhaz"], expected_events(fit, people), atol=1e-9)


def by_hand(fit, person, after, until, effect=1.0):
    """The relative hazard at `until`, and the hazard summed over (after, until]."""
    pm, x = fit.coefficients["coef"]

    def risk(time):
        held = air(7).filter(pl.col("start") < time, pl.col("stop") >= time, city=person["city"])["pm"].item()
        return effect * np.exp(pm * held + x * person["x"])

    own = fit.baseline.filter(pl.col("time") > after, pl.col("time") <= until, stratum=person["stratum"])
    return risk(until), sum(hazard * risk(time) for time, hazard in own.select("time", "hazard").iter_rows())


@pytest.mark.parametrize(("effect", "paths"), [(None, ["1/2", "3/0"]), ("city", ["1", "3"]), ("average", [])])
def test_new_people_under_a_new_series(fit, effect, paths):
    found = fit.predict(NEW, secondary=air(7), times=[18, 3, 7.5], effect=effect)
    effects = [fit.random_effects.filter(cluster=path)["effect"].item() for path in paths] or [1, 1]
    truth = [by_hand(fit, who, 0, t, u) for who, u in zip(NEW.to_dicts(), effects, strict=True) for t in (3, 7.5, 18)]
    assert found["id"].to_list() == ["a"] * 3 + ["b"] * 3
    np.testing.assert_allclose(found.select("relative_hazard", "cumhaz"), truth, rtol=1e-11)


def test_the_rows_of_one_id_are_one_history(fit):
    spells = NEW.with_columns(id=pl.lit("a"), start=pl.Series([9, 2]), stop=pl.Series([10, 7]))
    later, earlier = spells.to_dicts()
    found = fit.predict(spells, secondary=air(7), times=[1, 5, 8, 15], effect="average")
    first, last = by_hand(fit, earlier, 2, 7)[1], by_hand(fit, later, 9, 15)
    truth = [(np.nan, np.nan), by_hand(fit, earlier, 2, 5), (np.nan, first), (last[0], first + last[1])]
    np.testing.assert_allclose(found.select("relative_hazard", "cumhaz"), truth, rtol=1e-11)


def test_a_constant_exposure_other_spellings_and_a_missing_value(fit):
    flat = pl.DataFrame({"start": [0], "stop": [END], "pm": [11.0]})
    people = NEW.with_columns(pl.col("city", "stratum").cast(pl.String).str.zfill(3), PM=11.0).rename({"x": "X"})
    assert fit.predict(people, times=9)["cumhaz"].to_list() == pytest.approx(
        fit.predict(NEW, secondary=flat, times=9)["cumhaz"].to_list()
    )
    with pytest.warns(coxpois.FitWarning, match="Dropped 1 row of .* missing value"):
        found = fit.predict(people.with_columns(X=pl.Series([None, 1.0])), times=9)
    assert found["survival"].is_null().to_list() == [True, False]


@pytest.mark.parametrize(("origin", "times", "days"), [(None, "1970-01-16", 15), ("born", "0.04y", 0.04 * 365.25)])
def test_dates_count_in_days(origin, times, days):
    def dated(frame):
        return frame.with_columns(pl.col("^(start|stop|born)$").cast(pl.Int32).cast(pl.Date))

    people = PEOPLE.with_columns(pl.col("born").floor())
    plain = coxpois.fit(people, secondary=air(), formula="pm + x", origin=origin)
    fit = coxpois.fit(dated(people), secondary=dated(air()), formula="pm + x", origin=origin)
    found = fit.predict(dated(people), secondary=dated(air()), times=times)
    np.testing.assert_allclose(found, plain.predict(people, secondary=air(), times=days), rtol=1e-9)
    with pytest.raises(coxpois.InputError, match="times were numbers"):
        plain.predict(people.with_columns(start=datetime.date(1970, 1, 1)), secondary=air())


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"stratum": 9}, "stratum '9', at row 1"),
        ({"zip": 7}, "city '1', zip '7'.*--effect city or average"),
        ({"id": pl.lit("a")}, "overlap in time"),
        ({"pm": 1.0}, "Both .* 'pm'"),
        ({"city": 77}, "no interval for city 77"),
    ],
)
def test_refusals(fit, changes, words):
    with pytest.raises(coxpois.InputError, match=words):
        fit.predict(NEW.with_columns(**changes), secondary=air(), times=5)


def test_an_unseen_level_is_refused_by_name():
    with pytest.raises(coxpois.InputError, match="level '8'.*id a"):
        coxpois.fit(PEOPLE, formula="C(zip)").predict(NEW.with_columns(zip=8), times=5)


def test_a_stratum_without_events_has_no_hazard_and_no_interval(tmp_path):
    people = PEOPLE.with_columns(event=pl.col("event") * (pl.col("stratum") != 0))
    coxpois.fit(people, formula="x", out=tmp_path)
    with pytest.warns(coxpois.FitWarning, match="no events"):
        found = coxpois.predict(tmp_path, NEW, times=[10, 99])
    assert found["cumhaz"][0] == 0 < found["cumhaz"][2]
    assert found["cumhaz"].is_null().to_list() == [False, True, False, True]
    assert found["survival_low"].is_null().to_list() == [True, True, False, True]


def test_command_line(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit.save("fit")
    NEW.write_csv("new.csv")
    air(7).write_parquet("air.parquet")
    command = ["predict", "fit", "--primary", "new.csv", "--secondary", "air.parquet", "--times", "3,9"]
    assert main(command) == 0
    assert "4 predictions" in capsys.readouterr().out
    saved = pl.read_parquet("coxpois-predictions/predictions.parquet")
    assert saved.equals(fit.predict(NEW, secondary=air(7), times=[3, 9]))
    assert main([*command, "--out", "fit"]) == 2
    assert coxpois.Fit.load("fit").loglik == fit.loglik
