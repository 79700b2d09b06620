"""`describe`, against sums over a table with a row for each person and month. tests/against_r has its curves."""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import coxpois
from coxpois import FitWarning, InputError
from coxpois.cli.main import main
from tests.against_r import cases

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
TABLES = cases.tables()
PEOPLE = TABLES["people"].rename({"entry": "start", "exit": "stop", "died": "event"})
PEOPLE = PEOPLE.with_columns(bmi=pl.when(pl.col("id") % 10 > 0).then(25 + 3 * pl.col("shift")))
AIR = TABLES["air"].rename({"from": "start", "to": "stop"})
# Those followed past month 10 move then, and stop smoking.
MOVERS = pl.concat(
    [
        PEOPLE.with_columns(pl.col("stop").clip(upper_bound=10), pl.col("event") * (pl.col("stop") <= 10)),
        PEOPLE.filter(pl.col("stop") > 10).with_columns(start=10, city=(pl.col("city") + 1) % cases.CITIES, smoker=0),
    ],
    how="vertical_relaxed",
).reverse()
MONTHS = (
    MOVERS.with_columns(month=pl.int_ranges("start", "stop"))
    .explode("month")
    .with_columns(period=pl.col("month") // 4 * 4, event=pl.col("event") * (pl.col("month") + 1 == pl.col("stop")))
    .join(AIR.select("city", "pm", period="start"), on=["city", "period"])
)


def describe(people=MOVERS, **options):
    return coxpois.describe(people, secondary=AIR, key="city", **options).tables


def line(table, **keys):
    (found,) = table.filter(pl.col(key).eq_missing(value) for key, value in keys.items()).rows(named=True)
    return found


def test_people_are_summarised_once_as_they_enter():
    cohort = describe(variables="bmi,smoker,pm", by="sex")["cohort"]
    women, bmi = PEOPLE.filter(sex=1), line(cohort, group="1", variable="bmi")
    values = women["bmi"].drop_nulls().to_numpy()
    expected = [values.mean(), values.std(ddof=1), *np.quantile(values, [0.25, 0.5, 0.75])]
    np.testing.assert_allclose([bmi[key] for key in ("mean", "sd", "q1", "median", "q3")], expected)
    assert (bmi["people"], bmi["missing"]) == (len(values), women["bmi"].null_count())
    smokers = line(cohort, group="1", variable="smoker", level="1")
    assert (smokers["people"], smokers["percent"]) == (
        women["smoker"].sum(),
        pytest.approx(100 * women["smoker"].mean()),
    )
    pm = line(cohort, group="1", variable="pm")
    assert (pm["basis"], pm["mean"]) == ("person-time", pytest.approx(MONTHS.filter(sex=1)["pm"].mean()))


def test_quartiles_of_a_changing_exposure_share_out_the_person_time():
    tables = describe(variables="x,smoker", by="pm", weight="w", origin="born", robust="id", sandwich="plain")
    cuts = np.quantile(MONTHS["pm"], [0.25, 0.5, 0.75], weights=MONTHS["w"], method="inverted_cdf")
    months = MONTHS.with_columns(group=np.searchsorted(cuts, MONTHS["pm"])).sort("group")
    for part, rates in zip(months.partition_by("group"), tables["rates"][1:].rows(named=True), strict=True):
        assert [rates["people"], rates["events"]] == [part["id"].n_unique(), part["event"].sum()]
        rate = np.average(part["event"], weights=part["w"])
        np.testing.assert_allclose([rates["person_time"], rates["rate"]], [part.height, rate])
        residuals = part.group_by("id").agg(((pl.col("event") - rate) * pl.col("w")).sum())["event"].to_numpy()
        se = np.linalg.norm(residuals) / (part["event"] @ part["w"])
        assert rates["rate_high"] == pytest.approx(rate * np.exp(stats.norm.ppf(0.975) * se))
        for name, values in {"x": part["x"], "Age during follow-up": part["month"] + 0.5 - part["born"]}.items():
            mean = line(tables["cohort"], group=rates["group"], variable=name)["mean"]
            assert mean == pytest.approx(np.average(values, weights=part["w"]))


def test_groups_from_a_lookup_table_count_people_as_a_joined_column_does():
    regions = pl.DataFrame({"city": range(cases.CITIES)}).with_columns(region=pl.col("city") % 3)
    asked = {"by": "region", "variables": "smoker,bmi", "robust": ""}
    looked_up = coxpois.describe(MOVERS, secondary=regions, key="city", **asked).tables
    for name, table in coxpois.describe(MOVERS.join(regions, on="city"), **asked).tables.items():
        assert_frame_equal(looked_up[name], table)


def test_derived_groups_equal_the_quartiles():
    derived = describe(variables="x", by="q", derive={"q": "ntile(pm, 4)"})["rates"]
    assert_frame_equal(derived.drop("by", "group"), describe(variables="x", by="pm")["rates"].drop("by", "group"))


def test_a_rate_has_the_exact_poisson_interval():
    rates = describe(variables="x")["rates"].row(0, named=True)
    means = [rates[end] * MONTHS.height for end in ("rate_low", "rate_high")]
    tails = stats.poisson.sf(rates["events"] - 1, means[0]), stats.poisson.cdf(rates["events"], means[1])
    np.testing.assert_allclose(tails, 0.025)


def test_whole_weights_are_copies():
    causes = (
        PEOPLE.drop("id")
        .with_row_index()
        .with_columns(pl.col("event") * (1 + pl.col("index") % 2), n=pl.col("index") % 3 + 1)
    )
    options = {"variables": "x", "by": "sex", "event_value": 1, "competing": "other"}
    weighted = describe(causes, weight="n", weight_kind="counts", **options)
    copied = describe(causes[np.repeat(np.arange(causes.height), causes["n"])], **options)
    compared = {"curves": ["estimate", "se"], "rates": ["rate", "rate_low"], "cohort": ["mean", "sd", "q1", "q3"]}
    for name, columns in compared.items():
        assert_frame_equal(weighted[name][columns], copied[name][columns], rel_tol=1e-9)


def test_the_flow_adds_up_and_ends_at_the_fit():
    people = MOVERS.with_columns(w=pl.when(pl.col("id") % 50 == 1).then(None).otherwise(pl.col("id") % 40))
    options = {"formula": "pm + bmi", "where": "x < 1.5 and pm < 1", "weight": "w", "weight_kind": "counts"}
    flow = describe(people, **options)["flow"]
    read, described, model = (line(flow, kind=kind) for kind in ("read", "described", "model"))
    assert [read[key] for key in ("rows", "people", "events")] == [MOVERS.height, PEOPLE.height, PEOPLE["event"].sum()]
    assert read["rows"] - flow.filter(kind="excluded")["rows"].sum() == described["rows"] > model["rows"]
    record = coxpois.fit(people, secondary=AIR, key="city", **options).record
    complete = line(describe(people, complete_cases=True, **options)["flow"], kind="described")
    for key in ("rows", "people", "events", "person_time"):
        assert model[key] == complete[key] == pytest.approx(record[key])


def test_time_that_is_left_out_is_not_at_risk():
    tables = describe(variables="x", where="pm < 0.5", times=[7, 15])
    kept = MONTHS.filter(pl.col("pm") < 0.5)
    assert tables["at_risk"]["at_risk"].to_list() == [kept.filter(month=month).height for month in (6, 14)]
    hazards = kept.group_by("month").agg(pl.col("event").mean()).filter(pl.col("month") < 15)["event"]
    assert tables["at_risk"]["estimate"][1] == pytest.approx((1 - hazards).product())


@pytest.mark.parametrize("options", [{"by": "pm,smoker", "weight": "w"}, {"by": "sex", "robust": "level"}])
def test_the_budget_changes_nothing(options):
    many = pl.concat([MOVERS.with_columns(pl.col("id") + 400 * copy) for copy in range(15)])
    whole, parts = (describe(many, formula="bmi + smoker + pm", memory=size, **options) for size in ("1GB", "3MB"))
    for name, table in whole.items():
        assert_frame_equal(parts[name], table, rel_tol=1e-8)


def test_dates_give_years():
    born = dt.date(1940, 1, 1)
    people = {"born": [born] * 2, "start": [dt.date(2000, 1, 1)] * 2, "event": [1, 0], "x": [1.5, 2.5]}
    people["stop"] = [dt.date(2004, 1, 1), dt.date(2008, 1, 1)]
    tables = coxpois.describe(people, origin="born", times=["60y", "66y"]).tables
    assert tables["rates"]["person_time"].to_list() == [12.0]
    assert line(tables["cohort"], variable="Age at entry, years")["mean"] == 60.0
    assert tables["at_risk"]["at_risk", "estimate"].rows() == [(2, 1.0), (1, 0.5)]


def test_cells_have_rates_and_no_curves():
    cells = {"deaths": [30, 10, 0], "years": [1000.0, 3000.0, 1000.0], "sex": ["m", "f", "f"], "x": [0.5, 1.5, 2.5]}
    tables = coxpois.describe(cells, count="deaths", person_time="years", by="sex").tables
    np.testing.assert_allclose(tables["rates"]["rate"], [40 / 5000, 10 / 4000, 30 / 1000])
    assert line(tables["cohort"], group="f", variable="x")["mean"] == pytest.approx(1.75) and "curves" not in tables


def test_cells_in_clusters_have_the_interval_of_their_people():
    cells = PEOPLE.group_by("city", "sex").agg(pl.col("event").sum(), years=(pl.col("stop") - pl.col("start")).sum())
    of_cells = coxpois.describe(cells, count="event", person_time="years", variables="sex", clusters="city")
    of_people = coxpois.describe(PEOPLE, variables="sex", clusters="city")
    assert_frame_equal(of_cells.tables["rates"].drop("people"), of_people.tables["rates"].drop("people"))


def test_the_command_reads_the_fits_control_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    MOVERS.with_columns(kind=pl.format("=<b>$_{}$", "smoker")).write_csv("people.csv")
    AIR.write_csv("air.csv")
    Path("study.toml").write_text(
        'primary = "people.csv"\nsecondary = "air.csv"\nclusters = "city"\nties = "efron"\nout = "fits"\n'
        'label = { bmi = "Body mass" }\n[describe]\nby = ["kind", "pm"]\n'
        '[models.crude]\nformula = "pm"\n[models.full]\nformula = "pm + bmi"\n'
        '[models.women]\nformula = "pm + x"\nwhere = "sex = 1"\n'
    )
    assert main(["describe", "study.toml"]) == 0
    printed, out = capsys.readouterr().out, Path("coxpois-description")
    assert "Complete for model full" in printed and "Body mass" in printed and not Path("fits").exists()
    assert max(map(len, printed.splitlines())) <= 80
    written = {"table1.md", "table1-2.tex", "flow.md", "survival.tex", "curves.png", "curves-2.pdf", "at_risk.csv"}
    assert written <= {path.name for path in out.iterdir()}
    page = (out / "description.html").read_text(encoding="utf-8")
    assert (
        "=&lt;b&gt;$_1$" in page and "<b>$" not in page and "'=<b>" in (out / "rates.csv").read_text(encoding="utf-8")
    )
    women = coxpois.describe("study.toml", model="women", by=[]).tables["rates"]
    assert women["people"].to_list() == [PEOPLE["sex"].sum()]


def test_other_outcomes_are_warned_of():
    with pytest.warns(FitWarning, match="count 'event' 2 as censoring"):
        describe(PEOPLE.with_columns(pl.col("event") * (1 + pl.col("sex"))), variables="x", event_value=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "id"}, "--by id would make more than 60 groups"),
        ({"by": "nothing"}, "nothing"),
        ({"competing": 3}, "--competing lists 3"),
        ({"competing": "other"}, "needs both kinds"),
        ({"curves_from": 99}, "after the last exit"),
        ({"model": "crude"}, "there is none"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        describe(variables="x", **options)
