"""The traps of survival data: each is refused by name, or counted aloud, or gives the right fit."""

import datetime
import logging

import numpy as np
import polars as pl
import pytest

import coxpois
from tests.cohorts import air, assert_close, assert_same_estimates, budget, cohort, textbook_fit
from tests.dense import Dense, expand

PRIMARY, AIR = cohort(), air()
ROW = pl.int_range(pl.len())
MODEL = {"formula": "pm + x", "secondary": AIR}


def with_value(frame, column, row, value):
    return frame.with_columns(pl.when(row == ROW).then(pl.lit(value)).otherwise(pl.col(column)).alias(column))


def refusal(*arguments, **options):
    with pytest.raises(coxpois.InputError) as error:
        textbook_fit(*arguments, **options)
    return str(error.value)


def as_dates(frame):
    return frame.with_columns(
        (pl.col(name) + 10_957).cast(pl.Int32).cast(pl.Date) for name in ("start", "stop") if name in frame.columns
    )


WHERE = f"row 8 of the primary table (id {PRIMARY['id'][7]})"
REFUSALS = {
    "backwards": (with_value(PRIMARY, "stop", 7, -1.0), {}, ["before the start", WHERE, "1 row"]),
    "status 1/2": (PRIMARY.with_columns(pl.col("event") + 1), {}, ["--event-value", "1 (", "2 ("]),
    "absent event value": (PRIMARY, {"event_value": "dead"}, ["no events", "dead"]),
    "no events": (PRIMARY.with_columns(event=0), {}, ["no events"]),
    "infinite": (with_value(PRIMARY, "x", 7, np.inf), {}, ["'x'", "inf", "row 8"]),
    "typo": (with_value(PRIMARY.cast({"x": pl.String}), "x", 7, "6o.5"), {}, ["6o.5", WHERE]),
    "typo with no formula": (with_value(PRIMARY.cast({"x": pl.String}), "x", 7, "6o.5"), {"formula": None}, ["6o.5"]),
    "log of 0": (with_value(PRIMARY.with_columns(x=1 + ROW), "x", 7, 0), {"formula": "log(x)"}, ["log(x)", WHERE]),
    "log of 0 in the secondary": (
        PRIMARY,
        {"formula": "log(pm)", "secondary": with_value(AIR, "pm", 2, 0.0)},
        ["row 3 of the secondary table"],
    ),
    "negative weight": (with_value(PRIMARY.with_columns(w=1), "w", 7, -2), {"weight": "w"}, ["negative", "-2", WHERE]),
    "event with no hazard": (PRIMARY.with_columns(m=0), {"multiplier": "m"}, ["multiplier 'm' is 0"]),
    "missing": (with_value(PRIMARY, "x", 7, np.nan), {"missing": "error"}, ["'x'", WHERE, "--missing drop"]),
    "all missing": (PRIMARY.with_columns(x=np.nan), {}, ["No rows", "'x'"]),
    "negative time": (with_value(PRIMARY.drop("start"), "stop", 7, -3.0), {}, ["before time 0", WHERE]),
    "origin with no start": (PRIMARY.drop("start"), {"origin": "x"}, ["--origin", "--start"]),
    "dates with no start": (as_dates(PRIMARY.drop("start")), {}, ["dates", "--start"]),
    "two clocks": (as_dates(PRIMARY), {}, ["holds dates", "holds numbers"]),
    "two names for a role": (PRIMARY.with_columns(status=1), {}, ["'event'", "'status'", "--event"]),
    "misspelt role": (PRIMARY, {"strata": "stratom"}, ["stratom", "'stratum'"]),
    "outcome as covariate": (PRIMARY, {"formula": "x + event"}, ["outcome"]),
    "in both tables": (PRIMARY.with_columns(pm=1.0), {"key": "city"}, ["Both", "'pm'"]),
    "absent key": (PRIMARY, {"secondary": AIR.filter(pl.col("city") != 3)}, ["city 3", "--key"]),
    "gap": (PRIMARY, {"secondary": AIR.filter(ROW != 1)}, ["city 0", "--gaps drop", "--gaps carry"]),
    "blank exposure": (PRIMARY, {"secondary": with_value(AIR, "pm", 1, None)}, ["blank 'pm'", "row 2", "--gaps"]),
    "nothing to carry": (PRIMARY, {"secondary": AIR[1:], "gaps": "carry"}, ["no interval for city 0", "--gaps drop"]),
    "overlap": (
        PRIMARY,
        {"secondary": pl.concat([AIR, AIR[2]])},
        ["overlap", "city 0", "row 3", f"row {AIR.height + 1}"],
    ),
    "no shared key": (PRIMARY, {"secondary": AIR.rename({"city": "town"})}, ["overlap", "no key"]),
    "empty secondary": (PRIMARY, {"secondary": AIR.clear()}, ["no interval"]),
    "backward interval": (PRIMARY, {"secondary": with_value(AIR, "stop", 1, -5.0)}, ["row 2", "before its start"]),
    "per of a spline": (PRIMARY, {"formula": "ns(pm, df=2)", "per": {"pm": 10}}, ["--curve"]),
    "quartiles of true and false": (
        PRIMARY.with_columns(b=pl.col("x") > 0),
        {"formula": "b", "per": {"b": "iqr"}},
        ["--per"],
    ),
    "per of a stranger": (PRIMARY, {"per": {"pn": 10}}, ["pn", "not in the formula"]),
    "one robust group": (PRIMARY.with_columns(g=1), {"robust": "g"}, ["'g'", "one value"]),
    "robust within clusters": (PRIMARY, {"robust": "id", "clusters": "city"}, ["whole top-level clusters"]),
    "overflow": (PRIMARY.with_columns(pl.col("x") * 1e200), {}, ["overflow"]),
    "unknown option": (PRIMARY, {"cluster": "city"}, ["'cluster'", "'clusters'"]),
    "no rows": (PRIMARY.clear(), {}, ["no rows"]),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_refusals_name_the_cause(case):
    primary, options, words = REFUSALS[case]
    said = refusal(primary, **MODEL | options)
    assert [word for word in words if word not in said] == [], said


def test_a_refusal_counts_over_all_batches():
    bad = PRIMARY.with_columns(stop=pl.when(ROW % 10 == 7).then(-1.0).otherwise("stop"))
    with budget(100_000):
        assert refusal(bad, **MODEL) == refusal(bad, **MODEL, memory="1GB")
        assert f"({len(range(7, PRIMARY.height, 10))} rows in all)" in refusal(bad, **MODEL)


def test_check_reports_every_problem():
    bad = with_value(with_value(PRIMARY, "stop", 7, -1.0), "x", 9, np.inf).with_columns(twice=pl.col("smoker") * 2)
    with pytest.warns(coxpois.FitWarning):
        found = coxpois.check(bad, secondary=AIR.filter(ROW != 1), formula="pm + x + smoker + twice", per={"no": 2})
    assert len(found.problems) == 4
    for word in ("before the start", "infinite", "--gaps", "--per", "twice", "of the person-time"):
        assert word in str(found)


def test_check_refuses_a_curve_as_the_fit_does():
    options = {"formula": "x * smoker", "curve": {"x": 0}}
    assert coxpois.check(PRIMARY, **options).problems == [refusal(PRIMARY, **options)]


def test_check_of_a_sound_cohort_gives_its_counts():
    found = coxpois.check(PRIMARY, **MODEL)
    time = (PRIMARY["stop"] - PRIMARY["start"]).sum()
    assert not found.problems
    assert f"150 people, {PRIMARY.height} rows, {PRIMARY['event'].sum()} events" in str(found)
    assert f"{time:,.0f} units" in str(found) and "100.00%" in str(found)


def test_dropped_rows_are_counted_and_have_null_residuals():
    bad = with_value(with_value(with_value(PRIMARY, "x", 3, None), "x", 4, np.nan), "stop", 5, PRIMARY["start"][5])
    with pytest.warns(coxpois.FitWarning) as warned:
        result = coxpois.fit(bad, formula="x", ties="breslow", robust="")
    assert [str(warning.message) for warning in warned] == result.warnings
    assert "2 rows" in result.warnings[0] and "'x' in 2" in result.warnings[0]
    assert "1 row" in result.warnings[1] and "start equal to stop" in result.warnings[1]
    assert_same_estimates(result, textbook_fit(PRIMARY.filter(~ROW.is_in([3, 4, 5])), formula="x"))
    residuals = result.residuals("dfbeta")
    assert residuals["x"].is_null().arg_true().to_list() == [3, 4, 5] and residuals["id"].equals(PRIMARY["id"])


@pytest.mark.parametrize("holed", [AIR.filter(ROW % 4 != 1), AIR.with_columns(pl.when(ROW % 4 != 1).then("pm"))])
def test_gaps_dropped_are_exactly_accounted_for(holed):
    result, rows = (
        textbook_fit(PRIMARY, formula="pm + x", secondary=holed, gaps="drop"),
        expand(PRIMARY, holed.drop_nulls(), "city"),
    )
    dense = Dense(rows, ["pm", "x"]).fit()
    assert_close(result.coefficients["coef"], dense.beta)
    kept = np.unique(rows["row"])
    assert_close(result.residuals()["martingale"].drop_nulls(), dense.martingale[kept])
    time = (PRIMARY["stop"] - PRIMARY["start"]).sum() - (rows["stop"] - rows["start"]).sum()
    assert f"{time:.0f} units of person-time" in result.warnings[0]
    assert f"and {PRIMARY['event'].sum() - rows['event'].sum()} events" in result.warnings[0]


def test_gaps_carried():
    hole = (ROW % 3 == 1) & (pl.col("start") > 0)
    filled = AIR.with_columns(pl.when(~hole).then("pm").forward_fill())
    for holed in (AIR.filter(~hole), AIR.with_columns(pl.when(~hole).then("pm"))):
        result = textbook_fit(PRIMARY, formula="pm + x", secondary=holed, gaps="carry")
        assert_same_estimates(result, textbook_fit(PRIMARY, formula="pm + x", secondary=filled))
        assert "carried forward" in result.warnings[0]


def test_where_restricts_rows_and_person_time():
    rows = expand(PRIMARY, AIR, "city").filter(pl.col("smoker") == 1, (pl.col("pm") < 10.5) | (pl.col("x") > 1))
    result = textbook_fit(PRIMARY, **MODEL, where="smoker = 1 and (pm < 10.5 or x > 1)")
    assert_close(result.coefficients["coef"], Dense(rows, ["pm", "x"]).fit().beta)


def test_a_window_remembers_homes_in_rows_that_are_not_fitted():
    unit = pl.DataFrame({"city": np.repeat(np.arange(5), 30), "start": np.tile(np.arange(-6.0, 24), 5)})
    unit = unit.with_columns(stop=pl.col("start") + 1, pm=np.random.default_rng(0).normal(10, 2, 150))
    level = {(city, start): pm for city, start, _, pm in unit.iter_rows()}
    homes = PRIMARY.group_by("id").agg("start", "city").rows_by_key("id", unique=True)

    def mean(person, end):
        starts, cities = homes[person]
        return np.mean([level[cities[-1 if t >= starts[-1] else 0], t] for t in np.arange(end - 5, end - 1)])

    rows = expand(PRIMARY.filter(pl.col("start") >= 12), unit, "city")
    rows = rows.with_columns(pm=pl.Series([mean(*pair) for pair in rows.select("id", "stop").iter_rows()]))
    result = textbook_fit(
        PRIMARY, secondary=unit, formula="pm + x", window={"pm": 4}, lag={"pm": 1}, where="start >= 12"
    )
    assert_close(result.coefficients["coef"], Dense(rows, ["pm", "x"]).fit().beta)


def test_with_no_start_time_0_is_at_risk():
    primary = with_value(with_value(PRIMARY.drop("start"), "stop", 0, 0.0), "event", 0, 1)
    early = AIR.with_columns(pl.col("start").replace(0.0, -1.0))
    dense = Dense(expand(primary.with_columns(start=-1.0), early, "city"), ["pm", "x"]).fit()
    for secondary in (AIR, early):
        assert_close(textbook_fit(primary, formula="pm + x", secondary=secondary).coefficients["coef"], dense.beta)


def test_ties_by_rounding_do_not_chain():
    times = [1.0, 1 + 0.7e-10, 1 + 1.4e-10, 50, 100]  # the margin is 1e-10
    rows = pl.DataFrame({"stop": times, "event": [1, 1, 1, 1, 0], "x": [0.0, 1, 0, 1, 0.5]})
    result = textbook_fit(rows)
    assert result.baseline["time"].to_list() == [1.0, 1 + 1.4e-10, 50]
    assert_same_estimates(result, textbook_fit(rows.with_columns(stop=pl.Series([1, 1, 2, 3, 4]))))


def test_dates_count_in_days_and_an_open_end_ties_nothing():
    endless = as_dates(AIR).with_columns(pl.col("stop").replace(as_dates(AIR)["stop"].max(), datetime.date.max))
    want = textbook_fit(PRIMARY, **MODEL)
    assert_same_estimates(textbook_fit(as_dates(PRIMARY), formula="pm + x", secondary=endless), want)
    for end in (1e15, np.inf):
        assert_same_estimates(
            textbook_fit(PRIMARY, formula="pm + x", secondary=AIR.with_columns(pl.col("stop").replace(24.0, end))), want
        )


def test_an_integer_key_meets_padded_text():
    padded = AIR.with_columns(CITY=pl.col("city").cast(pl.String).str.zfill(5)).drop("city")
    assert_same_estimates(textbook_fit(PRIMARY, formula="pm + x", secondary=padded), textbook_fit(PRIMARY, **MODEL))


@pytest.mark.parametrize(
    ("labels", "value"), [(["No", "YES"], None), ([False, True], None), (["I21", "C34"], "c34"), ([1.0, 2.0], 2)]
)
def test_ways_to_code_the_outcome(labels, value):
    coded = PRIMARY.with_columns(event=pl.Series(labels)[PRIMARY["event"]])
    assert_same_estimates(textbook_fit(coded, formula="x", event_value=value), textbook_fit(PRIMARY, formula="x"))


def test_overlapping_rows_of_one_id_get_a_warning():
    assert not textbook_fit(PRIMARY, formula="x").warnings
    assert f"row {PRIMARY.height + 1}" in textbook_fit(pl.concat([PRIMARY, PRIMARY[4]]), formula="x").warnings[0]


def test_the_default_formula_says_what_it_leaves_out(caplog):
    wide = PRIMARY.with_columns(name="n" + ROW.cast(pl.String), seen=datetime.date(2000, 1, 1), county_fips=ROW % 7)
    with caplog.at_level(logging.INFO, "coxpois"):
        result = textbook_fit(wide, secondary=AIR)
    assert result.coefficients["term"].to_list() == ["pm", "x", "smoker"]
    assert all(f"{name} (" in caplog.text for name in ("zip", "name", "seen", "county_fips"))


def test_per_scales_the_ratio_and_not_the_coefficient():
    result = textbook_fit(PRIMARY, secondary=AIR, formula="pm + x", per={"pm": "iqr", "X": -2}).coefficients
    rows = expand(PRIMARY, AIR, "city")
    quartiles = np.quantile(rows["pm"], [0.25, 0.75], weights=rows["stop"] - rows["start"], method="inverted_cdf")
    assert_close(result["per"], [np.ptp(quartiles), -2])
    assert_close(result["coef"], textbook_fit(PRIMARY, **MODEL).coefficients["coef"])
    assert_close(
        result["hr_low"],
        np.exp(result["coef"] * result["per"] - 1.959963984540054 * result["se"] * result["per"].abs()),
    )


def test_awkward_column_names(tmp_path):
    names = {"x": "row", "smoker": "^s.*$", "stratum": "time"}
    result = textbook_fit(PRIMARY.rename(names).drop("city", "zip"), strata="time", out=tmp_path / "out")
    assert_same_estimates(result, textbook_fit(PRIMARY, formula="x + smoker"))
    assert result.residuals("score").columns[:3] == ["row", "id", "row_"]
    assert result.baseline.columns[:2] == ["time_stratum", "time"]
