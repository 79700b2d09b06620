from datetime import date

import numpy as np
import polars as pl
import pytest

from coxpois.errors import FitWarning, InputError
from coxpois.tables.base import Table

RATES = pl.DataFrame({"age": [50, 50, 60, 60], "period": [2000, 2010, 2000, 2010], "rate": [0.01, 0.02, 0.03, 0.04]})
PERSON = {"start": [2005.0], "stop": [2015.0], "born": [1948.0], "event": [1]}  # turns 60 in 2008


def cohort(**changes):
    return pl.DataFrame(PERSON | {name: [value] for name, value in changes.items()})


def test_one_person_by_hand_on_either_clock(smr):
    by_hand = 3 * 0.01 + 2 * 0.03 + 5 * 0.04
    calendar = smr(primary=cohort(), rates=RATES, origin="born")
    assert calendar.areas.row(0)[:5] == ("all", 1, pytest.approx(by_hand), 10, pytest.approx(1 / by_hand))
    assert list(calendar.tables) == ["areas"]
    per_thousand = RATES.with_columns(pl.col("rate") * 1000, age=pl.Series(["50-59", "50-59", "60+", "60+"]))
    ages = smr(
        primary=cohort(start=57, stop=67, born=date(1948, 1, 1)), rates=per_thousand, birth="born", rate_per=1000
    )
    assert ages.areas["expected"][0] == pytest.approx(by_hand)


def test_dates_change_period_at_new_year(smr):
    person = cohort(start=date(2009, 12, 1), stop=date(2010, 1, 11), born=date(1940, 5, 5))
    areas = smr(primary=person, rates=RATES, origin="born", rate_per=0.01).areas
    assert areas["expected"][0] == pytest.approx((31 * 3 + 10 * 4) / 365.25)


def test_equals_the_overlap_with_every_cell_whatever_the_batches(smr, monkeypatch):
    rng, n = np.random.default_rng(1), 500
    start, sex, city = rng.uniform(1990, 2000, n), rng.integers(1, 3, n), rng.integers(0, 6, n)
    stop, born, event = start + rng.uniform(0, 14, n), start - rng.uniform(30, 70, n), rng.random(n) < 0.1 * (city + 1)
    s, a, p = np.indices((2, 12, 5)).reshape(3, -1)
    rate, age, period = rng.uniform(0.01, 0.05, len(s)), 30 + 5 * a, 1990 + 5 * p
    rates = pl.DataFrame({"SEX": [f"0{code + 1}" for code in s], "age": age, "year": period, "rate": rate})
    enter = np.maximum(np.maximum(start[:, None], born[:, None] + age), period)
    leave = np.minimum(np.minimum(stop[:, None], born[:, None] + age + 5), period + 5)
    expected = (np.maximum(leave - enter, 0) * (sex[:, None] == s + 1)) @ rate
    people = pl.DataFrame({"start": start, "stop": stop, "born": born, "sex": sex, "city": city, "event": event})
    monkeypatch.setattr(Table.batches, "__defaults__", (None, 64))
    areas = smr(primary=people, rates=rates.reverse(), origin="born", clusters="city").areas
    np.testing.assert_allclose(areas["expected"], np.bincount(city, expected), rtol=1e-12)
    np.testing.assert_allclose(areas["person_time"], np.bincount(city, stop - start), rtol=1e-12)
    assert areas["observed"].to_list() == np.bincount(city, event).tolist()


def test_entry_on_the_birthday_that_starts_the_rates_is_no_gap(smr):
    rates = pl.DataFrame({"age": [50.1], "rate": [0.1]})
    assert 2005.3 - 1955.2 < 50.1
    areas = smr(primary=cohort(start=2005.3, born=1955.2), rates=rates, origin="born").areas
    assert areas["expected"][0] == pytest.approx(0.97)


def test_follow_up_without_a_rate(smr):
    options = {"primary": cohort(), "rates": RATES[:3], "origin": "born"}
    with pytest.raises(InputError, match="no rate for 5 person-time and 1 event.*age 64.5, period 2012.5.*--gaps drop"):
        smr(**options)
    with pytest.warns(FitWarning, match="want of a rate: 5 person-time and 1 event"):
        assert smr(**options, gaps="drop").areas.row(0)[1:4] == (0, pytest.approx(0.09), 5)


def test_what_is_dropped_or_stretched_is_said(smr):
    people = pl.concat([cohort(stop=2030.0), cohort(stop=2005.0), cohort(born=np.nan)])
    with pytest.warns(FitWarning):
        result = smr(primary=people, rates=RATES, origin="born", rate_per=1000)
    assert result.areas["observed"].to_list() == [1]
    said = " ".join(result.warnings)
    assert "'born' in 1" in said and "1 row (1 event) of primary with start equal" in said and "runs to 2030" in said


def test_rates_in_another_unit_are_questioned(smr):
    with pytest.warns(FitWarning, match="check --rate-per"):
        smr(primary=cohort(), rates=RATES.with_columns(pl.col("rate") * 1e5), origin="born")


def test_age_as_a_fixed_label_must_be_asked_for(smr):
    options = {"primary": pl.DataFrame({"time": [4], "age": [60], "event": [1]}), "rates": RATES[1::2].drop("period")}
    with pytest.raises(InputError, match="--origin.*--birth.*--key"):
        smr(**options)
    assert smr(**options, key="age").areas["expected"][0] == pytest.approx(0.16)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"primary": cohort(stop=2001.0)}, "stop time is before the start time .* at row"),
        ({"primary": cohort(born=1960.0)}, "no rate for 5 person-time"),
        ({"primary": cohort(event=162)}, "--event-value"),
        ({"primary": cohort(born=date(1948, 1, 1))}, "only one holds dates"),
        ({"primary": cohort().drop("start")}, "no entry times"),
        ({"primary": cohort(sex="x"), "rates": RATES.with_columns(sex=pl.lit("f"))}, "sex 'x'"),
        ({"rates": RATES.with_columns(age=pl.Series(["50-59", "50-59", "60-64", "60-64"]))}, "no rate for 2 person"),
        ({"rates": RATES.with_columns(age=pl.Series(["0-99", "50-59", "60+", "60+"]))}, "overlaps the next"),
        ({"rates": pl.concat([RATES, RATES[0]])}, "second rate for the same age, period"),
        ({"rates": RATES.with_columns(rate=-1)}, "negative rate -1"),
        (
            {"rates": RATES.with_columns(rate=0), "primary": cohort(plant="P"), "clusters": "plant"},
            "'P' has an expected",
        ),
        ({"rates": None}, "needs --rates"),
        ({"origin": None}, "--origin"),
        ({"birth": "born"}, "not both"),
        ({"event_value": "2"}, "no row.*--event-value 2"),
        ({"nodes": 3}, "--nodes goes with --counts"),
    ],
)
def test_refusals(smr, changes, words):
    with pytest.raises(InputError, match=words):
        smr(**{"primary": cohort(), "rates": RATES, "origin": "born"} | changes)
