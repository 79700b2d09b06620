"""Roles, blank outcomes, columns that both tables have, the margin for ties, time 0 and sentinels."""

import datetime
from collections import Counter

import numpy as np
import polars as pl
import pytest

from coxpois.cohort import validate_rows
from coxpois.cohort.conditions import parse_where
from coxpois.cohort.sentinels import warn_of_sentinels, watch
from coxpois.messages import Warnings
from tests.cohort.test_input import ROW, as_dates, refusal, with_value
from tests.cohorts import air, assert_close, assert_same_estimates, budget, cohort, series, textbook_fit
from tests.dense import Dense, expand

PRIMARY, AIR = cohort(), air()
DIED = pl.col("event") == 1


def test_an_empty_name_turns_each_default_off():
    assert_same_estimates(
        textbook_fit(PRIMARY, formula="x", start=""), textbook_fit(PRIMARY.drop("start"), formula="x")
    )
    assert textbook_fit(PRIMARY, formula="x", id="").record["people"] == PRIMARY.height
    national = AIR.filter(city=0)
    want = Dense(expand(PRIMARY, national.drop("city"), None), ["x"]).fit().beta
    assert_close(
        textbook_fit(PRIMARY, secondary=national, formula="x", where="pm > 0", key="").coefficients["coef"], want
    )
    first = AIR.filter(start=0)
    looked_up = textbook_fit(PRIMARY, secondary=first, formula="pm", secondary_start="")
    assert_same_estimates(looked_up, textbook_fit(PRIMARY.join(first["city", "pm"], "city"), formula="pm"))
    assert "--stop" in refusal(PRIMARY, stop="")


def test_a_fit_with_no_start_predicts_with_none():
    result, rows = textbook_fit(PRIMARY, formula="x", start=""), PRIMARY.filter(pl.col("stop") < 10)
    assert_close(result.predict(rows)["cumhaz"], result.predict(rows.drop("start"))["cumhaz"])


CAUSES = {
    "text": (pl.when(DIED).then(pl.when(ROW % 2 == 0).then(pl.lit("C34")).otherwise(pl.lit("I21"))), "C34"),
    "numbers": (pl.when(DIED).then(2.0 + ROW % 2).otherwise(np.nan), 2),
    "one or blank": (pl.when(DIED & (ROW % 2 == 0)).then(1), None),
}


@pytest.mark.parametrize("coding", CAUSES)
def test_a_cause_that_is_blank_for_the_living(coding):
    cause, value = CAUSES[coding]
    people, options = PRIMARY.with_columns(event=cause), {"formula": "x", "event_value": value}
    assert "--blank-event censored" in refusal(people, **options)
    rows = PRIMARY.with_columns(event=DIED & (ROW % 2 == 0))
    result = textbook_fit(people, blank_event="censored", missing="error", **options)
    assert_close(result.coefficients["coef"], Dense(rows, ["x"]).fit().beta)
    assert textbook_fit(people, blank_event="missing", **options).record["rows"] == (
        rows["event"].sum() if value is None else PRIMARY["event"].sum()
    )


def test_blanks_beside_censoring_or_few_are_missing_and_the_warning_names_the_option():
    unknown = PRIMARY.with_columns(pl.when(ROW % 5 > 0).then("event"))
    few = PRIMARY.with_columns(pl.when(ROW > 3).then(pl.col("event") + 1))
    for people, value in ((unknown, 1), (few, 2)):
        result = textbook_fit(people, formula="x", event_value=value)
        assert "--blank-event censored" in result.warnings[0]
        assert_same_estimates(result, textbook_fit(people.drop_nulls(), formula="x", event_value=value))


AT_BASELINE = PRIMARY.join(AIR.filter(start=0)["city", "pm"], "city")
WHOLE = pl.col("pm").round().cast(pl.Int64)


@pytest.mark.parametrize(
    ("people", "table", "options"),
    [
        (AT_BASELINE, AIR, {}),
        (AT_BASELINE, AIR, {"formula": None}),
        (AT_BASELINE, AIR, {"key": "city,pm"}),
        (AT_BASELINE, AIR, {"formula": "x", "where": "pm < 11"}),
        (AT_BASELINE.rename({"pm": "PM"}), AIR, {"formula": "PM", "key": "city"}),
        (AT_BASELINE.with_columns(WHOLE), AIR.with_columns(WHOLE), {}),
        (AT_BASELINE, AIR.filter(start=0)["city", "pm"], {}),
    ],
)
def test_an_exposure_in_both_tables_is_refused(people, table, options):
    said = refusal(people, secondary=table, **{"formula": "pm + x"} | options)
    assert "Both the primary table and the secondary table" in said and "'pm'" in said.lower()


def test_a_true_key_may_be_in_the_model_and_an_unused_measurement_is_no_key():
    table = pl.concat([series("city", range(5), "pm", seed).with_columns(smoker=seed) for seed in (0, 1)])
    want = Dense(expand(PRIMARY, table, ["city", "smoker"]), ["pm", "smoker", "city"]).fit().beta
    assert_close(textbook_fit(PRIMARY, secondary=table, formula="pm + smoker + city").coefficients["coef"], want)
    result = textbook_fit(AT_BASELINE, secondary=AIR.with_columns(o3="pm"), formula="o3", gaps="carry")
    assert_close(result.coefficients["coef"], Dense(expand(PRIMARY, AIR, "city"), ["pm"]).fit().beta)


@pytest.mark.parametrize(
    ("change", "options"),
    [
        ({"smoker": 2}, {"where": "smoker < 2"}),
        ({"x": None}, {}),
        ({"w": 0}, {"weight": "w", "weight_kind": "counts"}),
        ({"start": 8.7e13}, {}),
    ],
)
def test_a_huge_time_in_a_dropped_row_ties_nothing(change, options, monkeypatch):
    monkeypatch.setattr(validate_rows, "_TRIAL_ROWS", 50)
    people = with_value(PRIMARY.with_columns(w=1), "stop", 120, 8.7e13)
    for column, value in change.items():
        people = with_value(people, column, 120, value)
    result = textbook_fit(people, formula="x", **options)
    assert_close(result.coefficients["coef"], Dense(PRIMARY.filter(ROW != 120), ["x"]).fit().beta)
    assert result.record["tolerance"] == 1e-12 * PRIMARY["stop"].max()
    assert not any("code" in text for text in result.warnings)


def test_a_coded_exit_whose_follow_up_is_dropped_as_a_gap_ties_nothing():
    people = with_value(PRIMARY, "stop", PRIMARY["event"].arg_min(), 9e15)
    result = textbook_fit(people, secondary=AIR, formula="pm + x", gaps="drop")
    assert_close(result.coefficients["coef"], Dense(expand(people, AIR, "city"), ["pm", "x"]).fit().beta)


FROM_ZERO = with_value(
    with_value(PRIMARY.unique("id", keep="first").sort("id").drop("start"), "stop", 0, 0.0), "event", 0, 1
)
HISTORY = pl.DataFrame({"city": range(5), "start": -6.0, "stop": 0.0, "pm": [30.0, 35, 40, 45, 50]})


@pytest.mark.parametrize("formula", ["scale(pm)", "ns(pm, df=3)", "band"])
def test_with_no_start_history_feeds_no_knots_means_or_levels(formula):
    band = (pl.col("pm") // 10).replace_strict({0: "low", 1: "high"}, default="early").alias("band")
    with_history = textbook_fit(FROM_ZERO, secondary=pl.concat([HISTORY, AIR]).with_columns(band), formula=formula)
    assert_same_estimates(with_history, textbook_fit(FROM_ZERO, secondary=AIR.with_columns(band), formula=formula))


def test_with_no_start_a_window_needs_only_its_own_history():
    unit = pl.DataFrame({"city": np.repeat(np.arange(5), 26), "start": np.tile(np.arange(-2.0, 24), 5)})
    unit = unit.with_columns(stop=pl.col("start") + 1, pm=np.random.default_rng(0).normal(10, 2, 130))
    means = unit.with_columns(pl.col("pm").rolling_mean(3).over("city"), pl.col("start").replace(0.0, -1.0))
    rows = expand(FROM_ZERO.with_columns(start=-1.0), means.drop_nulls(), "city")
    result = textbook_fit(FROM_ZERO, secondary=unit, formula="pm", window={"pm": 3})
    assert_close(result.coefficients["coef"], Dense(rows, ["pm"]).fit().beta)


@pytest.mark.parametrize(
    "text",
    [
        "seen > entry + interval '12 hours'",
        "seen - interval '720 minutes' > entry",
        "seen > date '2005-01-01' + interval '12 hours'",
        "seen > cast(seen as date) + interval '12h'",
        "seen > seen::date + interval '0 days 12 hours'",
        "entry + interval '12 hours' > entry and hour = 18",
    ],
)
def test_hours_are_added_to_a_date(text):
    frame = pl.DataFrame({"entry": datetime.date(2005, 1, 1), "hour": [6, 18]})
    frame = frame.with_columns(seen=pl.datetime(2005, 1, 1, "hour"))
    tests = [condition.holds(frame) for condition in parse_where(text, frame.columns)]
    assert np.logical_and.reduce(tests).tolist() == [False, True]


def suspected(values, size):
    extremes, warnings, column = Counter(), Warnings(), pl.Series("v", values)
    warnings.add = warnings.append
    for first in range(0, len(column), size):
        watch(extremes, column[first : first + size].to_frame())
    warn_of_sentinels(extremes, "t", {"v": column.dtype}, str, warnings)
    return [text.partition(" holds ")[2].partition(", which")[0] for text in warnings]


PM, DAYS = [4.2, 31.0, 12.5, None, 9.0], [datetime.date(year, 6, 1) for year in (2001, 2003, 2009)]


@pytest.mark.parametrize("size", [1, 2, 100])
@pytest.mark.parametrize(
    ("values", "found"),
    [
        ([*PM, -999, -999, -9999], "-9999 in 1 row and -999 in 2 rows"),
        ([*PM, 999.9], "999.9 in 1 row"),
        ([*PM, -9], "-9 in 1 row"),
        ([*PM, 9.969e36], "9.969e+36 in 1 row"),
        ([0, 1, 1, 9], "9 in 1 row"),
        ([15, 60, 99, 99], "99 in 2 rows"),
        ([*DAYS, datetime.date.max], "9999-12-31 in 1 row"),
        ([*DAYS, datetime.date(1900, 1, 1)], "1900-01-01 in 1 row"),
        (list(range(65, 100)), None),
        (list(range(5, 10)), None),
        ([-1, 1, 1], None),
        ([-1, 0, 1], None),
        ([-9.0, -3.5, 22.0], None),
        ([*PM, 640.0], None),
        ([datetime.date(year, 1, 1) for year in (1900, 1904, 1935)], None),
    ],
)
def test_what_looks_like_a_sentinel_whatever_the_batches(values, found, size):
    assert suspected(values, size) == ([found] if found else [])


def test_a_fit_warns_of_sentinels_until_they_are_left_out():
    def warned(*arguments, **options):
        return [text for text in textbook_fit(*arguments, **options).warnings if "like a code" in text]

    coded = with_value(AIR, "pm", 3, -999.0)
    (text,) = warned(PRIMARY, secondary=coded, formula="pm")
    assert "'pm' of the secondary table holds -999 in 1 row" in text
    assert not warned(PRIMARY, secondary=coded, formula="pm", where="pm > 0")
    alive = as_dates(PRIMARY).drop("id").with_columns(pl.when(DIED).then("stop").otherwise(datetime.date.max))
    with budget(100_000):
        (text,) = warned(alive, formula="x")
    assert f"9999-12-31 in {(PRIMARY['event'] == 0).sum()} rows" in text
    assert warned(PRIMARY, secondary=coded, formula="x", where="pm < 12")
    refused = with_value(PRIMARY, "smoker", 2, 99)
    assert warned(refused, formula="smoker") and not warned(refused, formula="C(smoker)")
