"""Where the data give no support there is no number."""

import json

import numpy as np
import polars as pl
import pytest

import coxpois
from tests.cohorts import budget

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
RNG = np.random.default_rng(0)
SIZE = 900
WAVE, SEX, X = RNG.integers(2, size=SIZE), RNG.integers(2, size=SIZE), RNG.normal(size=SIZE)
WAIT = RNG.exponential(15 / np.exp(0.5 * X))
START, END = 60.05 + 20 * WAVE, np.where(WAVE, 90 - 5 * SEX, 70)
# Followed from 60.05 to 70, and from 80.05 to 90; but in sex 1 only to 85.
PEOPLE = pl.DataFrame(
    {"start": START, "stop": np.minimum(START + WAIT, END), "event": START + WAIT < END, "sex": SEX, "x": X}
).with_columns(kind=pl.Series(RNG.choice(["a", "b", "c"], SIZE)))


@pytest.mark.parametrize("strata", [[], ["sex"]])
def test_times_at_which_nobody_was_followed(strata):
    with budget(block_rows=100):
        fit = coxpois.fit(PEOPLE, formula="x", strata=strata)
    spells = {(60, 70): True, (50, 65): False, (65, 70.1): False, (65, 82): False, (72, 75): False, (81, 85): True}
    spells |= {(81, 90): not strata, (81, 90.1): False}
    new = pl.DataFrame(list(spells), {"start": float, "stop": float}, orient="row").with_columns(x=0.0, sex=1)
    with pytest.warns(coxpois.FitWarning, match=f"predictions for {5 + len(strata)} rows.*nobody was at risk"):
        got = fit.predict(new)
    for name in ("cumhaz", "survival", "cumhaz_se", "survival_low", "survival_high"):
        assert got[name].is_not_null().to_list() == list(spells.values())
    assert not got["relative_hazard"].has_nulls()


def test_follow_up_that_a_condition_on_the_exposure_leaves_out():
    air = pl.DataFrame({"start": [0, 63, 67], "stop": [63, 67, 95], "pm": [30.0, 9.0, 30.0], "land": 1})
    fit = coxpois.fit(PEOPLE.with_columns(land=1), secondary=air, formula="x", where="pm < 20", strata="sex")
    assert fit.tables["follow_up"].rows() == [(0, 63, 67), (1, 63, 67)]


def test_a_history_may_skip_a_gap_and_an_average_ends_with_its_shortest_stratum():
    fit = coxpois.fit(PEOPLE, formula="x", strata="sex")
    history = pl.DataFrame({"id": 1, "start": [61, 81], "stop": [69, 82], "sex": 0, "x": 0.0})
    assert fit.predict(history, times=[75, 90, 91])["survival"].is_null().to_list() == [False, False, True]
    both = pl.DataFrame({"start": 81, "sex": [0, 1], "x": 0.0})
    got = fit.predict(both, times=[80, 85, 86], average=True, scenario="x=1")
    assert got["survival"].is_null().to_list() == got["survival_se"].is_null().to_list() == [True, False, True] * 2
    assert got["difference_low"][3:].is_null().to_list() == [True, False, True]


def test_the_cure_for_staggered_entry_works():
    fit = coxpois.fit(PEOPLE, formula="x")
    with pytest.raises(coxpois.InputError, match="--since-entry with --times"):
        fit.predict(PEOPLE, average=True)
    got = fit.predict(PEOPLE, average=True, since_entry=True, times=4)
    assert got["survival_low"][0] < np.exp(-4 / 15 * np.exp(0.5 * X)).mean() < got["survival_high"][0]


def blanks(fit, **columns):
    got = fit.predict(pl.DataFrame({"start": 61, "stop": 69, "x": 1.0} | columns))
    assert got["survival"].is_null().equals(got["relative_hazard"].is_null())
    return got["survival"].is_null().to_list()


def test_an_aliased_term_matters_only_where_new_rows_break_the_alias():
    people = PEOPLE.with_columns(copy=2 * pl.col("x") + 1, male=pl.col("sex"), none=0.0)
    fit = coxpois.fit(people, formula="x + copy + male + none", strata="sex")
    new = {"copy": [3, 3, 2, 3, 3], "sex": [0, 1, 0, 0, 0], "male": [0, 1, 0, 1, 0], "none": [0.0, 0, 0, 0, 0.5]}
    assert blanks(fit, **new) == [False, False, True, True, True]


def test_an_exposure_that_everyone_shares_is_aliased_with_time():
    air = pl.DataFrame({"start": [60, 65], "stop": [65, 95], "pm": [12.0, 9.0], "land": 1})
    fit = coxpois.fit(PEOPLE.with_columns(land=1), secondary=air, formula="x + pm")
    new = pl.DataFrame({"start": [61], "x": 0.0, "land": 1})
    got = fit.predict(new, secondary=air, times=[64, 69], average=True, scenario="pm=greatest(pm, 10)")
    assert got["survival"].is_null().to_list() == [False, False, False, True]


@pytest.mark.parametrize("spared", ["a", "c"])
def test_a_level_without_events_is_blank_even_if_it_is_the_reference(spared):
    people = PEOPLE.with_columns(event=pl.col("event") & (pl.col("kind") != spared))
    fit = coxpois.fit(people, formula="x + kind", scenario=[f"kind='{spared}'", "kind='b'", "x=0"])
    assert blanks(fit, kind=["a", "b", "c"]) == [kind == spared for kind in "abc"]
    assert fit.tables["impact"]["attributable"].is_null().to_list() == [True, False, False]


def test_an_impact_that_breaks_an_alias_is_blank():
    scenarios = ["x=0", "copy=0", "x=0; copy=0"]
    fit = coxpois.fit(PEOPLE.with_columns(copy=2 * pl.col("x")), formula="x + copy", scenario=scenarios)
    impact, alone = fit.tables["impact"], coxpois.fit(PEOPLE, formula="x", scenario="x=0").tables["impact"]
    assert impact[:2].null_count().row(0) == (0, 0, 2, 2, 2, 2) and "is not estimable" in " ".join(str(fit).split())
    np.testing.assert_allclose(impact[2:].drop("scenario"), alone.drop("scenario"))


@pytest.mark.parametrize("options", [{"robust": "kind"}, {"clusters": "kind"}])
def test_a_fit_saved_without_what_is_needed_gives_no_wrong_number(options, tmp_path):
    fit = coxpois.fit(PEOPLE.with_columns(none=0.0), formula="x + none", out=tmp_path, report=False, **options)
    record = json.loads((tmp_path / "fit.json").read_text())
    lacking = ("effect_", "group_", "follow_up", "undetermined")
    record["tables"] = {name: types for name, types in record["tables"].items() if not name.startswith(lacking)}
    (tmp_path / "fit.json").write_text(json.dumps(record))
    new = pl.DataFrame({"start": 81, "stop": [85, 85, 120], "x": 0.0, "none": [0, 1, 0]})
    got = coxpois.predict(tmp_path, new)
    assert got["survival"].equals(fit.predict(new)["survival"]) and got["survival"].count() == 1
    assert not got["survival_low"].count()


def test_attributable_events_by_subgroup_are_under_each_ones_own_ratio():
    rng = np.random.default_rng(1)
    group, exposed = rng.integers(2, size=(2, 4000))
    time = rng.exponential(3 / np.where(group, 4.0, 0.8) ** exposed)
    people = pl.DataFrame({"stop": np.minimum(time, 1), "event": time < 1, "g": group, "e": exposed})
    fit = coxpois.fit(people, formula="e", by="g", scenario="e=0")
    counts = people.filter("event").group_by("g").agg(pl.col("e").sum()).sort("g")["e"].to_numpy()
    coef, se = np.array([own.coefficients["coef", "se"].row(0) for own in fit.subgroups.values()]).T
    avoided, error = counts @ (1 - np.exp(-coef)), np.linalg.norm(counts * np.exp(-coef) * se)
    left = people["event"].sum() - avoided
    limits = avoided - left * np.expm1(np.array([1, -1]) * 1.959963984540054 * error / left)
    np.testing.assert_allclose(
        fit.tables["impact"]["attributable", "low", "high"].row(0), [avoided, *limits], rtol=1e-6
    )
    assert "each subgroup of g under its own" in " ".join(str(fit).split())
