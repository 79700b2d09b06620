"""Exposure tables in the forms in which they are published. The truth is a dense fit of the expanded rows."""

import datetime
import logging
from contextlib import nullcontext
from functools import cache

import numpy as np
import polars as pl
import pytest

import coxpois
from coxpois.cohort.exposure import layout
from tests.cohorts import assert_close, assert_same_estimates, budget, textbook_fit
from tests.dense import Dense, expand

START, STOP, CITIES = pl.col("start"), pl.col("stop"), 4
MODEL = {"formula": "pm + x", "origin": "born"}
DAY = pl.duration(days=1)


def movers(people=70):
    """Two spells each in 2003-2005, often in two cities. Many exits are on the first or last day of a year or month."""
    rng = np.random.default_rng(5)
    edges = np.array(["2003-12-31", "2004-01-01", "2004-02-29", "2004-03-01", "2004-12-31", "2005-01-01"], "M8[D]")
    entry = np.datetime64("2002-12-31") + rng.integers(0, 3, people) * 40
    move, leave = entry + rng.integers(1, 250, people), rng.choice(edges, people) + (rng.random(people) < 0.3) * 200
    columns = {
        "id": np.tile(np.arange(people), 2),
        "start": np.r_[entry, move],
        "stop": np.r_[move, leave],
        "event": np.r_[np.zeros(people, int), rng.random(people) < 0.7],
        "born": np.tile(np.datetime64("1940-01-01") + rng.integers(0, 400, people), 2),
        "city": rng.integers(0, CITIES, 2 * people),
        "x": np.tile(rng.normal(size=people), 2),
    }
    return pl.DataFrame(columns)


PEOPLE = movers()


@cache
def series(every):
    """Half-open intervals of a year, a month or a day, from 2000 to 2005. `first` is the first day of each."""
    firsts = pl.date_range(datetime.date(2000, 1, 1), datetime.date(2005, 12, 31), every, eager=True).alias("first")
    frame = pl.DataFrame({"city": range(CITIES)}).join(firsts.to_frame(), how="cross")
    first = pl.col("first")
    pm = np.random.default_rng(1).normal(10, 2, frame.height)
    return frame.with_columns(start=first - DAY, stop=first.dt.offset_by(every) - DAY, pm=pm)


def plain(every):
    return series(every).drop("first")


def in_days(frame):
    return frame.with_columns(pl.col(pl.Date).cast(pl.Int32))


@cache
def truth(every):
    return Dense(expand(in_days(PEOPLE), in_days(plain(every)), "city"), ["pm", "x"]).fit().beta


def by(every, **columns):
    return series(every).select("city", "pm", **columns)


def refusal(*arguments, **options):
    with pytest.raises(coxpois.InputError) as error:
        textbook_fit(*arguments, **options)
    return str(error.value)


FIRST = pl.col("first")
YEAR, MONTH = FIRST.dt.year(), FIRST.dt.month()
OPEN = pl.when(STOP.max() > STOP).then(STOP)
LAST_SECOND = STOP.cast(pl.Datetime) + pl.duration(seconds=86_399)
FORMS = {
    "year": ("1y", {"Year": YEAR}, {}),
    "year by another name": ("1y", {"yr": YEAR.cast(pl.Float32)}, {"period": "yr"}),
    "year as a date": ("1y", {"year": STOP}, {}),
    "year and month": ("1mo", {"year": YEAR, "month": MONTH}, {}),
    "names of months": ("1mo", {"y": YEAR, "m": FIRST.dt.strftime("%b")}, {"period": "y,m"}),
    "year-month": ("1mo", {"when": FIRST.dt.strftime("%Y-%m")}, {"period": "when"}),
    "month before year": ("1mo", {"year": YEAR, "month": MONTH}, {"period": "month,year"}),
    "Sept": ("1mo", {"year": YEAR, "month": FIRST.dt.strftime("%b.").replace("Sep.", "Sept")}, {}),
    "07/2001": ("1mo", {"when": FIRST.dt.strftime("%m/%Y")}, {"period": "when"}),
    "Mar2001": ("1mo", {"when": FIRST.dt.strftime("%b%Y")}, {"period": "when"}),
    "2001.0": ("1y", {"year": YEAR.cast(float).cast(str)}, {}),
    "a date that marks its month": ("1mo", {"year": YEAR, "month": MONTH, "date": FIRST}, {}),
    "a date of release": ("1y", {"year": YEAR, "date": pl.date(2020, 3, 3)}, {}),
    "yyyymm": ("1mo", {"when": 100 * YEAR + MONTH}, {"period": "when"}),
    "date": ("1d", {"date": FIRST, "year": YEAR}, {}),
    "year, month and day": ("1d", {"year": YEAR, "month": MONTH, "day": FIRST.dt.day()}, {}),
    "both ends": ("1y", {"start": FIRST, "stop": STOP}, {}),
    "both ends of one day": ("1d", {"start": FIRST, "stop": FIRST}, {}),
    "to the last second": ("1mo", {"start": FIRST.cast(pl.Datetime), "stop": LAST_SECOND}, {}),
    "open": ("1y", {"start": START, "stop": OPEN}, {}),
    "both ends and open": ("1mo", {"start": FIRST, "stop": OPEN}, {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_fit_of_the_expanded_rows(form):
    every, columns, options = FORMS[form]
    table = by(every, **columns).sample(fraction=1, shuffle=True, seed=0)
    assert_close(textbook_fit(PEOPLE, secondary=table, **MODEL, **options).coefficients["coef"], truth(every))


@pytest.mark.parametrize("form", ["year and month", "both ends and open"])
def test_from_files_and_a_store_under_a_small_budget(form, tmp_path):
    PEOPLE.write_csv(tmp_path / "people.csv")
    by("1mo", **FORMS[form][1]).write_csv(tmp_path / "pm.csv")
    coxpois.load(tmp_path / "people.csv", secondary=tmp_path / "pm.csv", store=tmp_path / "all.h5")
    with budget(150_000):
        assert_close(textbook_fit(store=tmp_path / "all.h5", **MODEL).coefficients["coef"], truth("1mo"))
        assert not coxpois.check(store=tmp_path / "all.h5", robust="city", **MODEL).problems


@pytest.mark.parametrize("form", ["year", "both ends"])
def test_windows_of_movers_are_the_same_in_each_form(form):
    options = {**MODEL, "window": {"pm": "2y"}, "lag": {"pm": "1y"}}
    want = textbook_fit(PEOPLE, secondary=plain("1y"), **options)
    assert_same_estimates(textbook_fit(PEOPLE, secondary=by("1y", **FORMS[form][1]), **options), want)


@pytest.mark.parametrize("form", ["year and month", "names of months", "both ends and open"])
def test_a_saved_fit_predicts_from_any_form(form, tmp_path):
    table = by("1mo", **FORMS[form][1])
    textbook_fit(PEOPLE, secondary=table, **MODEL, **FORMS[form][2], out=tmp_path / "fit")
    saved, residuals = (
        coxpois.Fit.load(tmp_path / "fit"),
        textbook_fit(PEOPLE, secondary=plain("1mo"), **MODEL).residuals(),
    )
    for new in (table, plain("1mo"), by("1mo", start=FIRST, stop=STOP)):
        assert_close(saved.predict(PEOPLE, secondary=new)["cumhaz"], PEOPLE["event"] - residuals["martingale"])


def test_both_ends_are_noted_and_seen_in_a_long_table_sorted_by_time(caplog, monkeypatch):
    monkeypatch.setattr(layout, "_SAMPLE_ROWS", CITIES)
    table = by("1y", start=FIRST + 10 * DAY, stop=STOP + 10 * DAY).sort("start")
    with caplog.at_level(logging.INFO, "coxpois"):
        result = textbook_fit(PEOPLE, secondary=table, **MODEL)
    assert "hold both their ends" in caplog.text
    assert_same_estimates(result, textbook_fit(PEOPLE, secondary=table.with_columns(START - DAY), **MODEL))


@pytest.mark.parametrize("hours", [0, 15])
def test_a_period_holds_every_hour_of_its_days(hours):
    later = pl.duration(hours=hours * (pl.col("id") % 2) + (pl.col("id") == 0))
    people = PEOPLE.with_columns(pl.col("start", "stop").cast(pl.Datetime) + later)
    people = people.filter(START.dt.year() > 2002)
    in_hours = people.with_columns(pl.col("start", "stop", "born").cast(pl.Datetime).dt.epoch("s") / 3600)
    years = in_days(plain("1y")).with_columns((pl.col("start", "stop") + 1) * 24 - 1e-3)
    want = Dense(expand(in_hours, years, "city"), ["pm", "x"]).fit().beta
    for table in (by("1y", year=YEAR), by("1y", start=FIRST, stop=STOP)):
        assert_close(textbook_fit(people, secondary=table, **MODEL).coefficients["coef"], want)


IN_YEARS = in_days(PEOPLE).with_columns((pl.col("start", "stop", "born") / 365.25 * 24).ceil() / 24 + 1970)
IN_YEARS = IN_YEARS.filter(START < STOP)


@pytest.mark.parametrize("months", [1, 12])
def test_under_numeric_times_a_year_is_the_unit_after_it(months):
    table = by("1y", year=YEAR) if months == 12 else by("1mo", year=YEAR, month=MONTH)
    begins = 12 * pl.col("year") + (pl.col("month") - 1 if months == 1 else 0)
    twelfths = table.select("city", "pm", start=begins, stop=begins + months)
    rows = expand(IN_YEARS.with_columns((pl.col("start", "stop", "born") * 24).round() / 2), twelfths, "city")
    assert_close(
        textbook_fit(IN_YEARS, secondary=table, **MODEL).coefficients["coef"], Dense(rows, ["pm", "x"]).fit().beta
    )


def test_times_in_single_precision_meet_their_months():
    table, single = by("1mo", year=YEAR, month=MONTH), IN_YEARS.cast({"start": pl.Float32, "stop": pl.Float32})
    assert_same_estimates(
        textbook_fit(single, secondary=table, formula="pm"), textbook_fit(IN_YEARS, secondary=table, formula="pm")
    )


def test_the_year_can_choose_the_person_time():
    rows = expand(in_days(PEOPLE), in_days(by("1y", start=START, stop=STOP, year=YEAR)), "city")
    result = textbook_fit(PEOPLE, secondary=by("1y", year=YEAR), where="year >= 2004", **MODEL)
    assert_close(result.coefficients["coef"], Dense(rows.filter(pl.col("year") >= 2004), ["pm", "x"]).fit().beta)


def test_a_year_that_both_tables_have():
    table, enrolled = by("1y", year=YEAR), PEOPLE.with_columns(year=2001 + pl.col("id") % 3)
    said = refusal(enrolled, secondary=table, **MODEL)
    assert "--period year" in said and "--key city,year" in said
    assert "--period year" in refusal(IN_YEARS.with_columns(year=2003), secondary=table, **MODEL)
    assert_close(textbook_fit(enrolled, secondary=table, period="year", **MODEL).coefficients["coef"], truth("1y"))
    at_baseline = textbook_fit(enrolled.join(table, on=["city", "year"]), **MODEL)
    assert_same_estimates(textbook_fit(enrolled, secondary=table, key="city,year", **MODEL), at_baseline)
    assert_same_estimates(textbook_fit(in_days(enrolled), secondary=table, **MODEL), at_baseline)


AREAS = pl.DataFrame({"city": range(CITIES), "income": [31.5, 58, 44, 40]})
TESTS = pl.DataFrame({"id": range(70), "date": datetime.date(2004, 1, 1), "lab": np.sin(range(70))})


@pytest.mark.parametrize("small", [False, True])
def test_tables_with_no_times_are_lookups(small):
    joined = in_days(PEOPLE.join(AREAS, on="city").join(TESTS.drop("date"), on="id"))
    want = Dense(expand(joined, in_days(plain("1y")), "city"), ["pm", "income", "lab"]).fit().beta
    with budget(200_000) if small else nullcontext():
        tables = [by("1y", year=YEAR), AREAS, TESTS.drop("date")]
        result = textbook_fit(PEOPLE, secondary=tables, formula="pm + income + lab", origin="born")
    assert_close(result.coefficients["coef"], want)


def test_a_date_that_is_no_period_in_the_fit_and_its_predictions():
    assert '--period ""' in refusal(PEOPLE, secondary=TESTS, formula="lab")
    result, want = (
        textbook_fit(PEOPLE, secondary=TESTS, formula="lab", period=""),
        textbook_fit(PEOPLE.join(TESTS, "id"), formula="lab"),
    )
    assert_same_estimates(result, want)
    first = PEOPLE.head(9)
    assert_close(result.predict(first, secondary=TESTS)["cumhaz"], want.predict(first.join(TESTS, "id"))["cumhaz"])


def local(day, zone):
    return day.cast(pl.Datetime).dt.replace_time_zone(zone)


ROW = pl.int_range(pl.len())
BOTH_ENDS = by("1y", start=FIRST, stop=STOP)
REFUSALS = {
    "a year twice": (by("1mo", year=YEAR), {}, ["overlap", "finer --period"]),
    "month 13": (by("1mo", year=YEAR, month=MONTH + 1), {}, ["month 13", "row 12", "24 rows"]),
    "30 February": (by("1y", year=YEAR, month=2, day=30), {}, ["day 30", "not in the calendar"]),
    "blank year": (by("1y", year=pl.when(ROW != 4).then(YEAR)), {}, ["year blank", "row 5"]),
    "two digits": (by("1y", year=YEAR - 1999), {}, ["year 1", "such as 2001"]),
    "unknown times": (by("1y", yr=YEAR), {}, ["no times", "city 0", "--period", "--secondary-start"]),
    "only a start": (by("1y", start=START), {}, ["--secondary-stop"]),
    "open too soon": (by("1y", start=START, stop=pl.when(ROW != 1).then(STOP)), {}, ["last interval", "row 2"]),
    "one meets": (BOTH_ENDS.with_columns(START - DAY * (ROW == 2).cast(int)), {}, ["both their ends", "row 3"]),
    "a lookup lacks a key": (AREAS[1:].rename({"income": "pm"}), {}, ["no row for city 0", "--gaps drop"]),
    "window of a lookup": (AREAS.rename({"income": "pm"}), {"window": {"pm": "1y"}}, ["need times"]),
    "quarters": (by("1y", year=YEAR, quarter=1), {"period": "year,quarter"}, ["'quarter'", "first and last day"]),
    "midnights in Berlin": (by("1d", date=local(FIRST, "Europe/Berlin")), {}, ["23:00", "plain dates"]),
    "both ends in Berlin": (by("1y", start=local(FIRST, "CET"), stop=local(STOP, "CET")), {}, ["plain dates"]),
    "months by their last day": (by("1mo", date=STOP), {}, ["one day", "--period"]),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_refusals_name_the_cause(case):
    table, options, words = REFUSALS[case]
    said = refusal(PEOPLE, secondary=table, **MODEL, **options)
    assert [word for word in words if word not in said] == [], said


def test_carrying_is_advised_only_where_it_is_right():
    assert "carry" in refusal(PEOPLE, secondary=by("1y", year=YEAR).filter(pl.col("year") != 2003), **MODEL)
    late = by("1y", year=YEAR).filter(pl.col("year") > 2003)
    assert "carry" not in refusal(PEOPLE, secondary=late, **MODEL)
    assert "carry" not in refusal(PEOPLE, secondary=by("1y", year=YEAR), window={"pm": "9y"}, **MODEL)
    assert "carry" not in refusal(PEOPLE, secondary=by("1mo", date=STOP), **MODEL)
    alive = PEOPLE.with_columns(pl.when(ROW == 100).then(datetime.date.max).otherwise(STOP).alias("stop"))
    assert "carry" not in refusal(alive, secondary=plain("1y"), **MODEL)
    mixed = plain("1y").with_columns(START + DAY * (pl.col("city") == 1).cast(int))
    for people, table, cure in ((PEOPLE, mixed, "all one way"), (in_days(PEOPLE), in_days(BOTH_ENDS), "take 1 from")):
        said = refusal(people, secondary=table, **MODEL)
        assert cure in said and "carry" not in said
        assert any(cure in text for text in textbook_fit(people, secondary=table, gaps="carry", **MODEL).warnings)


@pytest.mark.parametrize("small", [False, True])
def test_a_window_is_carried_for_someone_who_moves_into_a_gap(small):
    """City 0 lacks 2003, the year of every move. So whoever is there then keeps their own mean of 2001 and 2002."""
    years = in_days(by("1y", start=START, stop=STOP, year=YEAR)).with_columns(o3=pl.col("pm").sin())
    hole = (pl.col("city") == 0) & (pl.col("year") == 2003)
    filled = years.with_columns(pl.when(~hole).then(pl.col("pm", "o3")).forward_fill())
    level, people = {(row["city"], row["year"]): row["pm"] for row in filled.to_dicts()}, in_days(PEOPLE)
    ends = dict(years.select("year", "stop").iter_rows())

    def mean(row):
        earlier, later = people.filter(id=row["id"]).to_dicts()
        end = ends[row["year"] - (row["city"] == 0 and row["year"] == 2003)]
        days = np.arange(end - 729, end + 1)
        city = np.where((days > later["start"]) & (row["start"] >= later["start"]), later["city"], earlier["city"])
        return np.mean(
            [level[pair] for pair in zip(city, days.astype("M8[D]").astype("M8[Y]").astype(int) + 1970, strict=True)]
        )

    rows = expand(people, filled, "city")
    rows = rows.with_columns(pm=pl.Series([mean(row) for row in rows.to_dicts()]))
    table = by("1y", year=YEAR, o3=pl.col("pm").sin()).filter(~hole)
    with budget(100_000) if small else nullcontext():
        result = textbook_fit(
            PEOPLE, secondary=table, formula="pm + o3", origin="born", window={"pm": "730d"}, gaps="carry"
        )
    assert_close(result.coefficients["coef"], Dense(rows, ["pm", "o3"]).fit().beta)
