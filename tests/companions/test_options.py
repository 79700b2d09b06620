"""--clusters, --where and --text mean the same in every companion."""

import json
import logging

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import coxpois
from tests.companions.timeseries.test_command import COUNTS as DAYS

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")

RNG, SIZE = np.random.default_rng(0), 2400
PEOPLE = pl.DataFrame({"town": np.arange(SIZE) % 12, "x": RNG.integers(2, size=SIZE), "stop": RNG.uniform(1, 9, SIZE)})
PEOPLE = PEOPLE.with_columns(event=(RNG.random(SIZE) < 0.2).astype(int), north=pl.col("town") % 3 > 0)
SAMPLE = PEOPLE.head(600).drop("north")
TOTALS = PEOPLE.group_by("town", "north").agg(population=pl.len(), cases=pl.col("event").sum()).sort("town")
CELLS = PEOPLE.group_by("town", "x").len("population").sort("town", "x")
STUDY = {"sample": SAMPLE, "totals": TOTALS, "formula": "x"}
CAUSES = PEOPLE.head(600).with_columns(pl.col("event") * RNG.integers(1, 3, 600))
RUNS = {
    "aggregate": (coxpois.aggregate, STUDY),
    "hybrid": (coxpois.hybrid, STUDY | {"cells": CELLS}),
    "margins": (coxpois.hybrid, STUDY | {"margins": PEOPLE.group_by("town").agg(pl.col("x").sum())}),
    "gee": (coxpois.gee, STUDY | {"design": "stratified"}),
    "counts": (coxpois.smr, {"counts": TOTALS}),
    "cohort": (coxpois.smr, {"primary": PEOPLE, "rates": pl.DataFrame({"rate": [0.04]})}),
    "incidence": (coxpois.incidence, {"primary": CAUSES, "horizon": 8, "structure": "risk", "nodes": 1}),
    "timeseries": (
        coxpois.timeseries,
        {"counts": DAYS.with_columns(town=pl.col("site").str.slice(1).cast(int)).drop("site"), "bootstrap": 0},
    ),
}


def run(name, keep=None, **changes):
    """`keep` filters every table that has towns."""
    function, given = RUNS[name]
    given = given | {"clusters": "town"} | changes
    towns = [key for key, value in given.items() if isinstance(value, pl.DataFrame) and "town" in value.columns]
    return function(**given | ({} if keep is None else {key: given[key].filter(keep) for key in towns}))


def assert_alike(got, want):
    for name, table in want.tables.items():
        assert_frame_equal(got.tables[name].drop("row", strict=False), table.drop("row", strict=False))


@pytest.mark.parametrize("name", ["aggregate", "hybrid", "gee", "timeseries", "counts"])
def test_clusters_may_be_a_list_of_one_in_any_case(name):
    assert_alike(run(name, clusters=["TOWN"]), run(name))


def test_one_level_only():
    with pytest.raises(coxpois.InputError, match="--clusters takes one column here"):
        run("gee", clusters="town,x")


def test_a_control_file(tmp_path):
    SAMPLE.write_csv(tmp_path / "s.csv")
    (tmp_path / "c.toml").write_text(
        'sample = "s.csv"\nclusters = ["town"]\nwhere = "town > 0"\ndesign = "random"\nformula = "x"'
    )
    assert_alike(coxpois.gee(tmp_path / "c.toml"), run("gee", pl.col("town") > 0, design="random", totals=None))


@pytest.mark.parametrize("name", RUNS)
def test_where_equals_filtering_the_tables(name, caplog, tmp_path):
    with caplog.at_level(logging.INFO, "coxpois"):
        got = run(name, where="town <> 1 and town < 10")
    keep = (pl.col("town") != 1) & (pl.col("town") < 10)
    assert_alike(got, run(name, keep))
    tables = {key: value for key, value in RUNS[name][1].items() if isinstance(value, pl.DataFrame) and key != "rates"}
    lost = {key: table.remove(keep).height for key, table in tables.items()}
    assert all(f"--where leaves out {rows:,} rows of {key}." in caplog.text for key, rows in lost.items())
    got.drawings.clear()
    got.save(tmp_path / "out")
    assert json.loads((tmp_path / "out" / "fit.json").read_text())["left_out"] == lost


@pytest.mark.parametrize("name", ["aggregate", "hybrid", "gee"])
def test_a_column_of_the_totals_picks_groups(name):
    want = run(name, pl.col("town") % 3 > 0)
    assert_alike(run(name, where="north"), want)
    assert_alike(run(name, where="north", sample=PEOPLE.head(600)), want)


@pytest.mark.parametrize("name", ["aggregate", "hybrid"])
def test_people_cannot_be_taken_out_of_totals(name):
    for totals in (TOTALS, TOTALS.with_columns(stop=pl.col("town") + 1.0)):  # a group's mean is not a person's value
        with pytest.raises(coxpois.InputError, match="--where picks people within groups"):
            run(name, where="stop > 2", totals=totals)


def test_without_totals_people_can_be_picked():
    alone = {"totals": None, "method": "individual"}
    assert_alike(run("aggregate", where="stop > 2", **alone), run("aggregate", pl.col("stop") > 2, **alone))


def test_a_group_that_the_totals_lack():
    totals = TOTALS.remove(town=4)
    assert_alike(run("gee", where="town <> 4", totals=totals), run("gee", pl.col("town") != 4))
    with pytest.raises(coxpois.InputError, match=r"Group '4' \(row 5 of .* is not in totals"):
        run("gee", where="town > 2 and north", totals=totals)


def test_rows_keep_their_numbers():
    rows = run("gee", where="town > 5").weights["row"]
    assert rows.to_list() == np.flatnonzero(SAMPLE["town"] > 5).tolist()


def test_a_missing_value_fails_the_condition_aloud():
    people = PEOPLE.with_columns(x=pl.when(pl.int_range(SIZE) >= 7).then("x"))
    got = run("cohort", primary=people, where="x <> 1")
    assert_alike(got, run("cohort", pl.col("x") == 0, primary=people))
    assert any("--where dropped 7 rows of primary in which a value" in text for text in got.warnings)


def test_codes_match_without_their_zeros():
    counts = TOTALS.with_columns(pl.col("town").cast(str).str.zfill(3))
    assert "007" not in run("counts", counts=counts, where="town <> '7'").areas["area"]


def test_small_numbers_left_out_are_hidden():
    got = run("cohort", where="stop < 8.99", min_cell=11)
    assert 0 < (PEOPLE["stop"] >= 8.99).sum() < 11
    assert got.details["left_out"] == {"primary": None} and "--where: fewer than 11 rows" in got.summary


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"text": "twon"}, "--text names 'twon', which is no column.*'town'"),
        ({"where": "twon > 1"}, "--where uses 'twon'"),
        ({"where": "town > 99"}, "No row of .* meets --where"),
    ],
)
def test_refusals(name, changes, message):
    with pytest.raises(coxpois.InputError, match=message):
        run(name, **changes)


def test_lags_reach_the_days_left_out():
    days, lags = RUNS["timeseries"][1]["counts"], {"lags": [0, 1], "outcomes": "heart"}
    for where, keep in {
        "day(date) % 2 = 0": pl.col("date").dt.day() % 2 == 0,
        "pm25 < 20": pl.col("pm25") < 20,
    }.items():
        got = run("timeseries", where=where, **lags)
        assert_alike(got, run("timeseries", counts=days.with_columns(heart=pl.when(keep).then("heart")), **lags))
        assert any("use values of pm25 from days that" in text for text in got.warnings) == ("pm25" in where)
