"""--split-at, against rows that are split beforehand, as R's survSplit does it."""

import datetime

import numpy as np
import polars as pl
import pytest

import coxpois
from coxpois import InputError
from tests.cohort.test_derived import expanded
from tests.cohorts import air, assert_close, assert_same_estimates, budget, cohort, fit, with_extras

PEOPLE, AIR = with_extras(cohort(people=300)), air()
LABELS = ["up to 6", "6 to 15", "after 15"]


def split(rows, origin):
    """Times are whole numbers, so many events and entries fall on a cut."""
    born, parts = pl.col(origin) if origin else 0.0, []
    for label, low, high in zip(LABELS, [-np.inf, 6, 15], [6, 15, np.inf], strict=True):
        part = rows.with_columns(
            start=pl.max_horizontal("start", born + low),
            stop=pl.min_horizontal("stop", born + high),
            event=pl.col("event") * (pl.col("stop") <= born + high),
            band=pl.lit(label, pl.Enum(LABELS)),
        )
        parts.append(part.filter(pl.col("start") < pl.col("stop")))
    return pl.concat(parts)


@pytest.mark.parametrize("origin", [None, "born"])
@pytest.mark.parametrize("formula", ["x:band + smoker", "pm:band + x"])
def test_the_fit_and_its_predictions_are_those_of_split_rows(origin, formula, tmp_path):
    model = {"formula": formula, "origin": origin, "clusters": "city"}
    series = {"secondary": AIR} if "pm" in formula else {}
    rows = split(expanded(PEOPLE.with_row_index()), origin)
    want = fit(rows, **model)
    with budget(400_000, 64):
        fit(PEOPLE, split_at="15,6", out=tmp_path / "fit", report=False, **series, **model)
    ours = coxpois.Fit.load(tmp_path / "fit")
    assert ours.coefficients["term"].equals(want.coefficients["term"])
    assert_same_estimates(ours, want, 1e-7)
    assert ours.record["rows"] == PEOPLE.height
    assert_close(
        ours.predict(PEOPLE, **series)["cumhaz"], np.bincount(rows["index"], want.predict(rows)["cumhaz"]), 1e-7
    )


def test_with_no_start_an_event_at_time_0_is_in_the_first_band():
    people = PEOPLE.select("event", "x", stop=pl.col("stop") - 1)
    want = fit(split(people.with_columns(start=-1.0), None), formula="x:band")
    assert_same_estimates(fit(people, formula="x:band", split_at=[6, 15]), want)


def test_dates_are_cut_at_ages_or_at_dates():
    day = datetime.date(2000, 1, 1)
    people = PEOPLE.with_columns(
        (pl.lit(day) + pl.duration(days=pl.col(name) * 1461 // 4)).alias(name) for name in ("start", "stop", "born")
    )
    days = people.with_columns((pl.col("start", "stop", "born") - day).dt.total_days())
    for origin, cut, number in (("born", "8y", 2922), (None, "2008-01-01", 2922)):
        model = {"formula": "x:band", "origin": origin}
        assert_same_estimates(fit(people, split_at=cut, **model), fit(days, split_at=number, **model))
    with pytest.raises(InputError, match="not within follow-up.*write 70y"):
        fit(people, formula="x:band", origin="born", split_at=-1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"split_at": 99}, "99 is not within follow-up, which runs from 0 to 24"),
        ({"split_at": "5,5.0"}, "names a time twice"),
        ({"split_at": "soon"}, "takes numbers"),
        ({"formula": "x"}, "which the formula does not use"),
        ({"derive": "band=1"}, "there is such a column already"),
        ({"strata": "band"}, "changes with time"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        fit(PEOPLE, **{"formula": "x:band", "split_at": 6} | options)
