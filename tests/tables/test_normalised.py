"""One spelling for each code and number, and the options that say how to read them."""

import bz2
import csv
import datetime
import logging
import pickle

import numpy as np
import polars as pl
import pytest

import coxpois
from coxpois.errors import FitWarning, InputError
from coxpois.options.groups.reading import Reading
from coxpois.store.reading import open_store
from coxpois.store.writing import write_store
from coxpois.tables import single
from coxpois.tables.open import open_table
from tests.cohorts import air, cohort, fit

PRIMARY = cohort().with_columns(pl.col("x").round(2))


@pytest.fixture
def typed(tmp_path):
    def read(*cells, **reading):
        (tmp_path / "a.csv").write_text("id,x\n" + "".join(f"{at},{cell}\n" for at, cell in enumerate(cells)))
        return open_table(tmp_path / "a.csv", Reading(**reading)).read()["x"].to_list()

    return read


def coefficients(primary, **options):
    return fit(primary, **{"formula": "x", **options}).coefficients["coef"].to_list()


@pytest.mark.parametrize(
    ("cells", "read"),
    [
        (["8003", "08003", "008003", "501", "V10"], ["008003"] * 3 + ["501", "V10"]),
        (["0", "00", "0A", "A", "038.9", "38.9"], ["00", "00", "0A", "A", "038.9", "038.9"]),
        (["01", "NULL", "\\N", "n/a", ".a", "10"], ["01", None, None, None, None, "10"]),
        (["F", "NULL", "\\N"], ["F", "NULL", None]),
        (["0389", "389", "410.1", "410.10"], ["0389", "389", "410.1", "410.10"]),
    ],
)
def test_codes(typed, cells, read):
    assert typed(*cells) == read
    assert typed(*cells, text=("X",)) == cells


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum(["8003", "NULL", "08003"])])
def test_codes_are_normalised_in_frames_and_in_stores_of_any_block_size(tmp_path, caplog, dtype):
    caplog.set_level(logging.INFO, "coxpois")
    table = open_table(pl.DataFrame({"x": pl.Series(["8003", "NULL", "08003"], dtype=dtype)}))
    write_store(tmp_path / "a.h5", table, [], rows=1)
    with open_store(tmp_path / "a.h5") as store:
        sent = pickle.loads(pickle.dumps(store.tables()[0]))
        for frame in (table.read(), store.tables()[0].read(), sent.between(["x"], 0, 3)):
            assert frame["x"].to_list() == ["08003", None, "08003"]
        assert store.tables(["x"])[0].read()["x"].to_list() == ["8003", "NULL", "08003"]
    assert "8003 and 08003" in caplog.text


def test_codes_meet_between_tables_unless_they_are_text(caplog):
    caplog.set_level(logging.INFO, "coxpois")
    city, truth = pl.col("city").cast(pl.String), coefficients(PRIMARY, secondary=air(), formula="pm")
    primary, options = PRIMARY.with_columns(city.str.zfill(3)), {"secondary": air().with_columns(city), "formula": "pm"}
    assert coefficients(primary, **options) == pytest.approx(truth, rel=1e-9)
    assert "leading zeros" in caplog.text
    with pytest.raises(InputError, match="city 00"):
        coefficients(primary, text="city", **options)


def test_trailing_zeros_are_pointed_out_and_text_keeps_them(typed):
    with pytest.warns(FitWarning, match="both 410.1 and 410.10.*--text x"):
        assert typed("410.10", "0", "410.1") == [410.1, 0, 410.1]
    assert typed("1.10", "1.20", "2") == [1.1, 1.2, 2]
    assert typed("410.10", "NA", "", "20010418", text=("x",)) == ["410.10", "NA", None, "20010418"]


def test_text_in_typed_tables_and_stores(tmp_path):
    frame = pl.DataFrame({"a": [1.0, 2.5], "b": ["2001-04-18", None], "c": [0.5, 1.5]})
    write_store(tmp_path / "a.h5", open_table(frame, Reading(text=("a", "b"))), [], rows=2)
    with open_store(tmp_path / "a.h5") as store:
        assert store.tables(["a"])[0].read().rows() == [("1", "2001-04-18", 0.5), ("2.5", None, 1.5)]
        with pytest.raises(InputError, match="load --text c"):
            store.tables(["c"])


def test_an_option_that_goes_unused_is_never_silent(tmp_path):
    with pytest.raises(InputError, match="--text names 'cty'.*Did you mean 'city'"):
        coefficients(PRIMARY, text="cty")
    coxpois.load(PRIMARY, store=tmp_path / "a.h5")
    for tables in ({"primary": PRIMARY}, {"store": tmp_path / "a.h5"}):
        with pytest.warns(FitWarning, match="--date-format %d%m%Y was not used"):
            coxpois.fit(formula="x", date_format="%d%m%Y", **tables)


def test_dates_of_digits_in_text(typed):
    days = [datetime.date(1899, 12, 1), datetime.date(2001, 2, 13)]
    assert typed("18991201", "20010213") == typed("18991201.0", "20010213.0") == days
    assert (
        typed("01121899", "13022001", date_format="%d%m%Y")
        == typed("12011899", "2132001", date_format="%m%d%Y")
        == days
    )
    assert typed("189912", "200102", date_format="%Y%m") == [day.replace(day=1) for day in days]
    with pytest.raises(InputError, match="'99999999' at line 4"):
        typed("01121899", "13022001", "99999999", date_format="%d%m%Y")
    with pytest.warns(FitWarning, match="not read as dates"):
        typed(*["20010213", "20020304"] * 5, "0")


@pytest.mark.parametrize("level", range(1, 10))
def test_bzip2_of_any_level(tmp_path, level):
    (tmp_path / "a.csv.bz2").write_bytes(bz2.compress(b"a,b\n1,2\n", level))
    assert open_table(tmp_path / "a.csv.bz2").read().rows() == [(1, 2)]


@pytest.mark.parametrize("before", [0, 300])
@pytest.mark.parametrize("long", ["ab " * 70_000 + "c", '"' + "ab, " * 50_000 + 'c"'], ids=["bare", "quoted"])
def test_a_very_long_field(typed, before, long):
    limit = csv.field_size_limit()
    assert typed(*["a"] * before, long, "b")[-2:] == [long.strip('"'), "b"]
    assert csv.field_size_limit() == limit


def test_a_single_becomes_the_simplest_number_that_rounds_to_it():
    rng = np.random.default_rng(0)
    decimals = [float(f"{value:.6g}") for value in rng.normal(size=2000) * 10.0 ** rng.integers(-9, 6, 2000)]
    meant = pl.Series("x", [*decimals, *(np.arange(1900 * 24, 2030 * 24) / 24), 2.0**30, np.inf, None])
    for dtype in (pl.Float32, pl.Float64):
        assert open_table(meant.cast(pl.Float32).cast(dtype).to_frame()).read()["x"].equals(meant)
    singles = pl.Series(rng.normal(size=5000) * 10.0 ** rng.integers(-15, 9, 5000), dtype=pl.Float32)
    assert single.restored(singles).cast(pl.Float32).equals(singles)


def test_doubles_are_left_as_they_are():
    frame = pl.DataFrame({"x": np.random.default_rng(0).normal(size=50), "y": np.arange(50) / 1024 + 5})
    assert open_table(frame).read().equals(frame)
    assert not any(map(single.lost_digits, [*frame.select(pl.col("x"), pl.col("x").round(6).alias("six"))]))


def test_between_keeps_its_boundary_rows():
    frame = PRIMARY.with_columns(dose=pl.Series([11.8, 11.9, 12.1, 12.2])[PRIMARY["id"] % 4].cast(pl.Float32))
    fitted = fit(frame, formula="x", where="dose between 11.9 and 12.1")
    assert fitted.record["events"] == PRIMARY.filter((pl.col("id") % 4).is_in([1, 2]))["event"].sum()


@pytest.mark.parametrize("per_year", [10, 12, 365.25])
def test_single_times_meet_their_intervals_and_tie_across_files(tmp_path, per_year):
    years, as_single = pl.col("start", "stop") / per_year + 2001, dict.fromkeys(["start", "stop"], pl.Float32)
    primary, secondary = PRIMARY.with_columns(years), air().with_columns(years)
    truth = coefficients(PRIMARY, secondary=air(), formula="pm + x")
    primary[::2].cast(as_single).write_parquet(tmp_path / "1.parquet")
    primary[1::2].write_parquet(tmp_path / "2.parquet")
    for people, series in (
        (primary.cast(as_single), secondary),
        (primary, secondary.cast(as_single)),
        (tmp_path, secondary),
    ):
        assert coefficients(people, secondary=series, formula="pm + x") == pytest.approx(truth, rel=1e-9)
