"""Where the curves of `describe` begin under delayed entry."""

import datetime as dt
import logging

import numpy as np
import polars as pl
import pytest

import coxpois

HAZARD = 0.05


def entering(first, last, size, sex=None, seed=1):
    """People who enter between two ages, and are followed for 15 years."""
    rng = np.random.default_rng(seed)
    start, life = rng.uniform(first, last, size), rng.exponential(1 / HAZARD, size)
    columns = {"start": start, "stop": start + np.minimum(life, 15), "event": life < 15}
    return pl.DataFrame(columns).with_columns(sex=pl.int_range(size) % 2 if sex is None else pl.lit(sex, pl.Int64))


def lone(start, stop, event=True, sex=0):
    return pl.DataFrame({"start": [float(start)], "stop": [float(stop)], "event": [event], "sex": [sex]})


def describe(*parts, **options):
    return coxpois.describe(pl.concat(parts), **{"variables": "sex"} | options)


@pytest.mark.parametrize("size", [30, 2000])
@pytest.mark.parametrize("early", [lone(30, 32), lone(30, 50), lone(30, 60, event=False), entering(10, 10, 12)])
def test_early_entrants_do_not_set_the_beginning(early, size, caplog):
    with caplog.at_level(logging.INFO, "coxpois"):
        description = describe(early, entering(50, 50, size), times=[40, 60])
    before, after = description.tables["at_risk"].rows(named=True)
    assert before["estimate"] is None and after["curve_from"] == 50
    at_50 = pl.concat([early, entering(50, 50, size)]).filter(pl.col("stop") > 50)
    assert after["estimate"] == pytest.approx((at_50["stop"] >= 60).mean())
    assert "The curves begin at 50 (time)" in caplog.text and not description.warnings
    assert description.plot().axes[0].get_ylabel() == "Survival from 50 (%)"


def test_groups_begin_together_unless_that_loses_many_events(tmp_path):
    parts = [entering(40, 40, 50, 0), entering(41, 41, 3000, 1), entering(55, 55, 1000, 2), lone(20, 21, sex=2)]
    description = describe(*parts, by="sex", times=[50, 60], out=tmp_path)
    curves = description.tables["at_risk"].filter(time=50)
    assert curves["curve_from"].to_list() == [41, 41, 41, 55]
    assert curves["estimate"].is_null().to_list() == [False, False, False, True]
    assert "2 (from 55)" in (tmp_path / "survival.md").read_text(encoding="utf-8")


def test_a_steady_stream_of_entrants_is_described_from_the_first():
    assert describe(entering(0, 5, 20_000)).tables["curves"]["curve_from"].count() == 0


def test_a_curve_ends_rather_than_fall_to_0_before_others_enter():
    description = describe(lone(30, 32), entering(50, 50, 100), curves_from=30, times=[31, 60])
    assert description.tables["at_risk"]["estimate"].to_list() == [1.0, None]
    assert description.tables["curves"]["estimate"].count() == 0 and description.plot()


def test_dates_begin_at_a_round_age_or_the_first_of_a_month():
    born = dt.date(1940, 1, 1)
    days = (pl.col("start", "stop") * 365.25).cast(pl.Int32) + (born - dt.date(1970, 1, 1)).days
    people = pl.concat([lone(10, 12), entering(50.3, 60, 3000)]).with_columns(days.cast(pl.Date), born=born)
    assert describe(people, origin="born").tables["curves"]["curve_from"][0] == 50 * 365.25
    begin = np.datetime64(int(describe(people).tables["curves"]["curve_from"][0]), "D")
    assert str(begin) == "1990-05-01"


def test_min_cell_does_not_show_the_few_events_before_a_late_curve():
    """They would be the whole cohort's less the groups'."""
    parts = [entering(40, 40, 3000, 0), entering(50, 50, 1000, 1), lone(41, 42, sex=1)]
    curves = describe(*parts, by="sex", min_cell=11).tables["curves"]
    assert set(curves["group"]) == {"Overall", "0"} and curves.filter(group="0").height > 5
