"""--derive, against the same columns made beforehand, on rows that are expanded by exposure interval."""

import datetime
import pickle

import numpy as np
import polars as pl
import pytest

import coxpois
from coxpois import InputError
from coxpois.cohort.derived import Derivation
from coxpois.formula.expression import Expression
from coxpois.tables.open import open_table
from tests.cohorts import air, assert_close, assert_same_estimates, assert_same_fit, budget, cohort, fit

PEOPLE, AIR = cohort(people=300), air()
pm, x = pl.col("pm"), pl.col("x")


def expanded(people=PEOPLE, series=AIR):
    rows = people.join(series, on="city").filter(
        pl.col("start") < pl.col("stop_right"), pl.col("start_right") < pl.col("stop")
    )
    return rows.with_columns(
        start=pl.max_horizontal("start", "start_right"),
        stop=pl.min_horizontal("stop", "stop_right"),
        event=pl.col("event") * (pl.col("stop") <= pl.col("stop_right")),
    ).drop("start_right", "stop_right")


@pytest.mark.parametrize(
    ("text", "want"),
    [
        ("n * 0.001 * 0.7", [7 * 0.001 * 0.7, None, 70 * 0.001 * 0.7]),
        ("least(n, 8.125)", [7, None, 8.125]),
        ("case when n < 10 then 'few' when n >= 10 then 'many' end", ["few", None, "many"]),
        ("cut(N, -1, 7, 50) * 10", [20, None, 40]),
        ("(day - born) / 2", [183, 183.5, None]),
        ("day - date '2000-12-31'", [1, 2, None]),
        ("year(day) > 2000 and n > 7", [False, None, None]),
        ("sqrt(n - 70)", [None, None, 0]),
        ("5", [5, 5, 5]),
    ],
)
def test_values(text, want):
    days = [datetime.date(2001, 1, 1), datetime.date(2001, 1, 2), None]
    frame = pl.DataFrame({"n": [7, None, 70], "day": days, "born": datetime.date(2000, 1, 1)})
    assert Expression.parse(text, frame.columns, "--derive y").values(frame).to_list() == want


@pytest.mark.parametrize(
    ("text", "hidden"),
    [
        ("case when ever = 0 then 'never' when quit = 1 then 'former' else 'current' end", [False, True, True, False]),
        ("case ever when 0 then 0 else case when quit = 1 then 1 else 2 end end", [False, True, True, False]),
        ("case when ever = 0 then 0 when quit = 1 then 1 when quit = 0 then 2 end", [False, False, True, False]),
    ],
)
def test_a_missing_value_that_sql_passes_over_is_found(text, hidden):
    frame = pl.DataFrame({"ever": [0, 1, None, 1], "quit": [None, None, 0, 1]})
    assert Expression.parse(text, frame.columns, "--derive y").hides_missing(frame).to_list() == hidden


def test_and_is_counted_aloud():
    people = PEOPLE.with_columns(x=pl.when(pl.int_range(pl.len()) >= 7).then(x))
    (warning,) = fit(people, derive="high=case when x > 0 then 1 else 0 end", formula="high").warnings
    assert "--derive high gives a value to 7 rows" in warning


def test_a_derived_column_serves_in_every_role(tmp_path):
    texts = {
        "twice": "2 * x",
        "old": "twice > 1",
        "died": "event = 1 and zip < 2",
        "area": "10 * city + zip",
        "exit": "stop + 0.5",
    }
    made = PEOPLE.with_columns(
        twice=2 * x,
        old=x > 0.5,
        died=(pl.col("event") == 1) & (pl.col("zip") < 2),
        area=10 * pl.col("city") + pl.col("zip"),
        exit=pl.col("stop") + 0.5,
    )
    model = {
        "formula": "twice + smoker",
        "strata": "old",
        "event": "died",
        "clusters": "area",
        "stop": "exit",
        "where": "twice < 3",
    }
    want = fit(made, **model)
    PEOPLE.write_parquet(tmp_path / "people.parquet")
    coxpois.load(tmp_path / "people.parquet", store=tmp_path / "people.h5")
    assert_same_fit(fit(PEOPLE, derive=texts, **model), want)
    assert_same_fit(fit(store=tmp_path / "people.h5", derive=texts, **model), want)
    with budget(150_000, 64):
        assert_same_fit(fit(tmp_path / "people.parquet", derive=texts, **model), want, 1e-7)


def test_columns_of_a_secondary_table_and_of_both():
    texts = {
        "capped": "least(pm, 10)",
        "limit": "9 + smoker",
        "excess": "greatest(pm - limit, 0)",
        "big": "excess > 1.5",
    }
    made = expanded().with_columns(capped=pm.clip(None, 10), excess=(pm - 9 - pl.col("smoker")).clip(0))
    model = {"formula": "capped + excess + x", "clusters": "city"}
    want = fit(made.filter(pl.col("excess") <= 1.5), **model)
    ours = fit(PEOPLE, secondary=AIR, derive=texts, where="not big", **model)
    assert_same_estimates(ours, want, 1e-7)


@pytest.mark.filterwarnings("ignore:Dropped for want of exposure")
def test_an_exposure_is_averaged_before_anything_is_derived_from_it():
    model = {"secondary": AIR, "window": "pm=3", "gaps": "drop"}
    ours = fit(PEOPLE, derive="square=pm * pm", formula="square + x", **model)
    want = fit(PEOPLE, formula="I(pm**2) + x", **model)
    assert_same_estimates(ours, want)
    with pytest.warns(coxpois.FitWarning):  # of the gaps, and of follow-up past the last event
        assert_close(*(each.predict(PEOPLE, secondary=AIR, gaps="drop")["cumhaz"] for each in (ours, want)))


def test_a_derived_exposure_can_have_a_window_of_its_own():
    model = {"window": "high=3", "gaps": "drop", "formula": "high + x"}
    want = fit(PEOPLE, secondary=AIR.with_columns(high=(pm > 10).cast(int)), **model)
    assert_same_estimates(fit(PEOPLE, secondary=AIR, derive="high=case when pm > 10 then 1 else 0 end", **model), want)


@pytest.mark.parametrize("column", ["pm", "x"])
def test_ntile_cuts_the_person_time_that_is_followed_and_a_saved_fit_keeps_the_cuts(column, tmp_path):
    people = PEOPLE.with_columns(w=1 + pl.col("zip"))
    rows = expanded(people).filter(pl.col("smoker") == 1)
    time = (rows["stop"] - rows["start"]) * rows["w"]
    cuts = np.quantile(rows[column], [0.25, 0.5, 0.75], weights=time, method="inverted_cdf").tolist()

    def grouped(frame):
        return frame.with_columns(q=1 + sum(pl.col(column) > cut for cut in cuts))

    people.write_parquet(tmp_path / "people.parquet")
    model = {"formula": "C(q) + pm + zip", "weight": "w", "weight_kind": "counts", "robust": "city"}
    with budget(300_000, 64):
        fit(
            tmp_path / "people.parquet",
            secondary=AIR,
            derive=f"q=ntile({column}, 4)",
            where="smoker = 1 and q != 2",
            out=tmp_path / "fit",
            report=False,
            **model,
        )
    ours, want = coxpois.Fit.load(tmp_path / "fit"), fit(grouped(rows), where="q != 2", **model)
    assert ours.record["options"]["derive"] == {"q": f"cut({column}, {cuts}, labels=false)"}
    assert_same_estimates(ours, want)
    new = pl.DataFrame(
        {"stratum": 0, "zip": 1, "stop": 6.0, "pm": 10.0, "x": 0.0, column: [cuts[0], cuts[2], cuts[2] + 1e-9]}
    )
    assert grouped(new)["q"].to_list() == [1, 3, 4]
    for given in (new, grouped(new)):
        assert_close(ours.predict(given)["cumhaz"], want.predict(grouped(new))["cumhaz"])


def test_a_prediction_names_the_source_that_it_lacks():
    with pytest.raises(InputError, match="must have y, or what.*uses 'x'"):
        fit(PEOPLE, derive="y=2 * x", formula="y").predict(PEOPLE.drop("x"))


def test_a_control_file_derives_for_each_model(tmp_path):
    PEOPLE.write_csv(tmp_path / "people.csv")
    (tmp_path / "study.toml").write_text(
        'primary = "people.csv"\nreport = false\nderive = {y = "2 * x", half = "ntile(y, 2)"}\n'
        '[models.a]\nformula = "y + half"\n[models.b]\nformula = "y + half"\nderive = {y = "4 * x"}\n'
    )
    a, b = (
        each.coefficients["coef"] for each in coxpois.fit_many(tmp_path / "study.toml", out=tmp_path / "out").values()
    )
    assert_close(a, b * pl.Series([2, 1]))


def test_a_table_with_derived_columns_can_go_to_a_worker():
    derivation = Derivation([open_table(PEOPLE)], (), (), ())
    derivation.add("y", "cut(x, [0], labels=false)")
    derivation.add("z", "y + 1")
    table = derivation.tables[0]
    assert pickle.loads(pickle.dumps(table)).read(["z"])["z"].to_list() == (2 + (PEOPLE["x"] > 0).cast(int)).to_list()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"derive": "X=1"}, "there is a 'X' already"),
        ({"derive": ["y=z", "z=1"]}, "--derive y uses 'z', but there is no such column"),
        ({"derive": "y=avg(x)"}, r"--derive y .* cannot call avg\(\)"),
        ({"derive": "y=x + 'a'"}, "Cannot use --derive y"),
        ({"derive": "y=cut(x, [2, 1])"}, "rising breaks"),
        ({"derive": "y=cut()"}, "rising breaks"),
        ({"derive": "y=ntile(x + 1, 4)"}, "derive it first"),
        ({"derive": "y=ntile(smoker, 4)"}, "would leave a group empty"),
        ({"derive": "y=stop - start"}, "derived from 'stop'. That is the exit time"),
        ({"derive": "y=pm > 10", "strata": "y"}, "--strata needs one value for each primary row"),
        ({"derive": "y=pm * x", "window": "y=2"}, "cannot have a --window"),
        ({"derive": "y=pm * pm", "formula": "pm + y", "curve": "pm=10"}, "would hold 'y' still"),
        ({"derive": "y=case when pm > 10 + x then 1 end"}, "y"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        fit(PEOPLE, secondary=AIR, **{"formula": "y"} | options)
