"""A value means the same whatever format shows it, and whichever library wrote it."""

import datetime
import decimal
import importlib.util
import uuid

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest
import xlsxwriter

from coxpois.errors import FitWarning, InputError
from coxpois.options.groups.reading import Reading
from coxpois.store.reading import open_store
from coxpois.store.writing import write_store
from coxpois.tables.open import open_table
from coxpois.tables.values import to_labels

DAYS = [datetime.date(1899, 12, 1), datetime.date(2001, 2, 3)]


def values(source, **reading):
    return open_table(source, Reading(**reading)).read(["x"])["x"].to_list()


@pytest.mark.parametrize("spelling", ["YEARGRP.", "DAYSF.", "MONTHF8.", "TIMEFMT.", "DATETIMEF.", "JULIANF.", "TIME8."])
def test_a_sas_format_that_is_no_date_leaves_the_numbers(tmp_path, spelling):
    frame = pd.DataFrame({"x": [38.4, None, 90_000.5, -1.0], "city": "Évry"})
    pyreadstat.write_xport(frame, str(tmp_path / "a.xpt"), variable_format={"x": spelling})
    assert values(tmp_path / "a.xpt") == [38.4, None, 90_000.5, -1.0]


@pytest.mark.parametrize(
    ("spelling", "unit"),
    [("YEAR4.", 1), ("MONYY7.", 1), ("MMDDYYS10.", 1), ("WORDDATX.", 1), ("NLDATE20.", 1), ("EURDFDD8.", 1)]
    + [("DATETIME20.", 86_400), ("DATEAMPM.", 86_400), ("DTDATE9.", 86_400), ("E8601DT19.", 86_400)],
)
def test_sas_formats_of_its_own_give_dates(tmp_path, spelling, unit):
    frame = pd.DataFrame({"x": [3654.0 * unit]})
    pyreadstat.write_xport(frame, str(tmp_path / "a.xpt"), variable_format={"x": spelling})
    assert to_labels(open_table(tmp_path / "a.xpt").read()["x"]).to_list() == ["1970-01-02"]


@pytest.mark.parametrize("spelling", ["TIME8", "DTIME12"])
def test_spss_times_are_days_however_long(tmp_path, spelling):
    frame = pd.DataFrame({"x": [21_600.0, 129_600.0, None]})
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), variable_format={"x": spelling})
    assert values(tmp_path / "a.sav") == [0.25, 1.5, None]


@pytest.mark.parametrize("spelling", ["MOYR8", "QYR8", "WKYR10", "ADATE10"])
def test_spss_months_are_dates(tmp_path, spelling):
    seconds = (datetime.date(2001, 4, 1) - datetime.date(1582, 10, 14)).total_seconds()
    pyreadstat.write_sav(pd.DataFrame({"x": [seconds]}), str(tmp_path / "a.sav"), variable_format={"x": spelling})
    assert to_labels(open_table(tmp_path / "a.sav").read()["x"]).to_list() == ["2001-04-01"]


@pytest.mark.parametrize("version", [117, 118])
def test_accents_in_stata_s_long_strings(tmp_path, version):
    frame = pd.DataFrame({"x": ["Évry", "Łódź" * 600]})
    frame.to_stata(tmp_path / "a.dta", version=version, convert_strl=["x"], write_index=False)
    assert open_table(tmp_path / "a.dta").read()["x"].to_list() == ["Évry", "Łódź" * 600]


@pytest.mark.parametrize("version", [117, 118])  # the later one is UTF-8, whatever --encoding is
def test_accents_in_stata_s_labels(tmp_path, version):
    frame = pd.DataFrame({"city": "Zürich", "town": pd.Categorical(["Sète", "Évry"])})
    labels = {"city": "Ville préférée"}
    frame.to_stata(tmp_path / "a.dta", version=version, variable_labels=labels, write_index=False)
    table = open_table(tmp_path / "a.dta", Reading(encoding="cp1252"))
    assert table.read().rows() == [("Zürich", 0), ("Zürich", 1)]
    assert (table.variable_label("city"), table.value_labels("town")) == (labels["city"], {"0": "Sète", "1": "Évry"})


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt"])
def test_labels_come_through_several_files_and_a_store(tmp_path, suffix):
    write = getattr(pyreadstat, f"write_{suffix.replace('xpt', 'xport')}")
    coded = {} if suffix == "xpt" else {"variable_value_labels": {"x": {1: "yes"}}}
    for year in (2001, 2002):
        write(
            pd.DataFrame({"x": [1], "y": [2]}),
            str(tmp_path / f"{year}.{suffix}"),
            column_labels={"x": "Smoker"},
            **coded,
        )
    write_store(tmp_path / "a.h5", open_table(tmp_path / "200?.*"), [], rows=1)
    with open_store(tmp_path / "a.h5") as store:
        (table,) = store.tables()
        assert [table.variable_label(name) for name in ("x", "y")] == ["Smoker", None]
        assert table.value_labels("x") == ({"1": "yes"} if coded else {})


def test_value_labels_that_disagree(tmp_path):
    def opened(second):
        for year, labels in ((2001, {1: "school", 2: "college"}), (2002, second)):
            frame = pd.DataFrame({"id": [year], "x": [1]})
            pyreadstat.write_dta(frame, str(tmp_path / f"{year}.dta"), variable_value_labels={"x": labels})
        return open_table(tmp_path)

    table = opened({1: "College", 2: "School"})
    assert table.read(["id"]).height == 2
    with pytest.raises(InputError, match="'x' disagree.*'college' is 2 in 2001.dta but 1 in 2002.dta"):
        table.read(["x"])
    with pytest.warns(FitWarning, match="2 is 'college' in 2001.dta but 'degree' in 2002.dta"):
        opened({2: "degree"})
    assert opened({2: "College", 3: "more"}).value_labels("x") == {"1": "school", "2": "college", "3": "more"}


@pytest.mark.parametrize(
    ("shown", "cells", "read"),
    [
        ("[h]:mm:ss", [400.25, 1.5, 3000], [400.25, 1.5, 3000]),
        ("[mm]:ss", [100, 59, 61], [100, 59, 61]),
        ("hh:mm", [0.25, 0.5, 1.5], [0.25, 0.5, 1.5]),
        (
            "yyyy-mm-dd",
            [100, 366, 367],
            [datetime.date(1900, 4, 9), datetime.date(1900, 12, 31), datetime.date(1901, 1, 1)],
        ),
    ],
)
def test_a_workbook_s_durations_are_days_and_its_early_dates_are_dates(tmp_path, shown, cells, read):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(2, 1, ["id", "x"])
        sheet.write_column(3, 1, [1, 2, 3])
        sheet.write_column(3, 2, cells, book.add_format({"num_format": shown}))
    assert values(tmp_path / "a.xlsx") == read


def saved(frame, folder):
    """A pandas frame in each form that keeps its types."""
    frame.to_parquet(folder / "a.parquet", row_group_size=1)
    frame.to_feather(folder / "a.feather")
    return [frame, pa.Table.from_pandas(frame), folder / "a.parquet", folder / "a.feather"]


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize(
    ("levels", "spelt"),
    [(["never", "former", "current"], None), ([1, 2, 10], ["1", "2", "10"]), ([0.5, 2.0], ["0.5", "2"])]
    + [([False, True], ["false", "true"])],
)
def test_a_pandas_category_means_the_same_in_its_files(tmp_path, levels, spelt, ordered):
    frame = pd.DataFrame({"x": pd.Categorical([*levels[::-1], None], levels, ordered)})
    for source in saved(frame, tmp_path):
        assert open_table(source).schema["x"] == pl.Enum(spelt or levels)
        assert values(source) == [*(spelt or levels)[::-1], None]


def test_a_category_of_numbers_needs_no_pyarrow(tmp_path, monkeypatch):
    pd.DataFrame({"x": pd.Categorical([10, 2])}).to_parquet(tmp_path / "a.parquet")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert open_table(tmp_path / "a.parquet").schema["x"] == pl.Enum(["2", "10"])


@pytest.mark.parametrize("days", [DAYS, pd.to_datetime(DAYS), list(map(str, DAYS)), ["01DEC1899", "03FEB2001"]])
def test_categorical_dates_are_dates(tmp_path, days):
    for source in saved(pd.DataFrame({"x": pd.Categorical(days, ordered=True)}), tmp_path):
        column = open_table(source).read()["x"]
        assert column.dtype.is_temporal() and column.cast(pl.Date).to_list() == DAYS


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum(list(map(str, DAYS)))])
def test_dates_in_text_are_found_below_many_blanks(dtype):
    assert values(pl.DataFrame({"x": pl.Series([None] * 1500 + list(map(str, DAYS)), dtype=dtype)}))[-2:] == DAYS


@pytest.mark.parametrize("dtype", ["timedelta64[s]", object, "category", "duration[ms][pyarrow]"])
def test_durations_are_days(tmp_path, dtype):
    for source in saved(pd.DataFrame({"x": pd.to_timedelta([36, None], "h").astype(dtype)}), tmp_path):
        assert values(source) == [1.5, None]


def test_uuids_get_their_usual_spelling(tmp_path):
    ids = [uuid.UUID(int=7), None, uuid.UUID("ccfd005f-0d42-400d-9bf0-1294e27a69e5")]
    arrow = pa.table({"x": pa.array([each and each.bytes for each in ids], pa.uuid())})
    pyarrow.parquet.write_table(arrow, tmp_path / "a.parquet")
    sources = [pd.DataFrame({"x": ids}), pl.DataFrame({"x": ids}), arrow, tmp_path / "a.parquet"]
    for source in [*sources, arrow.to_pandas(), pd.DataFrame({"x": pd.Categorical(ids)})]:
        assert values(source) == [each and str(each) for each in ids]
    assert values(pl.DataFrame({"x": [b"sixteen letters."]})) == ["sixteen letters."]


@pytest.mark.parametrize("dtype", [pl.UInt32, pl.UInt64, pl.Float64, pl.Decimal(8, 0), pl.Decimal(12, 2), pl.String])
@pytest.mark.parametrize(("spelling", "numbers"), [("%Y%m%d", [18991201, 20010203]), ("%d%m%Y", [1121899, 3022001])])
def test_dates_in_any_column_of_digits(dtype, spelling, numbers):
    assert values(pl.DataFrame({"x": pl.Series(numbers).cast(dtype)}), date_format=spelling) == DAYS


def test_digits_that_cannot_all_be_dates_are_not_left_as_numbers_in_silence():
    numbers = pl.DataFrame({"x": [20010203, 20010304, 20010431]})
    with pytest.raises(InputError, match="'20010431' at row 3 .* does not fit --date-format %Y%m%d"):
        values(numbers, date_format="%Y%m%d")
    with pytest.raises(InputError, match="single-precision"):
        values(numbers[:2].cast(pl.Float32), date_format="%Y%m%d")
    with pytest.warns(FitWarning, match="such as 20010203.*--date-format %Y%m%d"):
        values(numbers[:2])
    assert values(pl.DataFrame({"x": range(20010101, 20010121)}))[0] == 20010101


def test_a_decimal_is_the_double_that_its_text_gives():
    cells = [f"{tenths / 10:.1f}" for tenths in range(1, 500)]
    assert values(pl.DataFrame({"x": [decimal.Decimal(cell + "0" * 17) for cell in cells]})) == list(map(float, cells))
