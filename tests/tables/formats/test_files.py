"""Parquet, Arrow, SAS, Stata, SPSS and Excel files, written by other libraries than those that read them."""

import datetime
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlsxwriter

from coxpois.errors import InputError
from coxpois.options.groups.reading import Reading
from coxpois.tables.open import open_table
from coxpois.tables.values import to_labels, to_numbers

HEIGHT = 3000
COHORT = pd.DataFrame(
    {
        "id": np.arange(HEIGHT, dtype=float),
        "age": np.resize([57.25, np.nan, 0.0], HEIGHT),
        "zip": np.resize(["00501", "", " Zürich "], HEIGHT),
        "born": [datetime.date(1950, 1, 1) + datetime.timedelta(at) for at in range(HEIGHT)],
    }
)


def write_stream(frame, path):
    table = pa.table(frame)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table)


WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path, row_group_size=700),
    "feather": pd.DataFrame.to_feather,
    "arrows": write_stream,
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="xlsxwriter"),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_values_and_order_survive(tmp_path, suffix):
    path = tmp_path / f"a[1].{suffix}"
    WRITERS[suffix](COHORT, str(path))
    table = open_table(path)
    frame = pl.concat(table.batches(["born", "zip", "age", "id"], rows=999))
    assert dict(frame.schema) == table.schema
    assert frame["id"].to_list() == list(range(HEIGHT))
    assert frame["age"].to_list()[:3] == [57.25, None, 0.0]
    assert frame["zip"].to_list()[:3] == ["00501", None, "Zürich"]
    assert to_labels(frame["born"]).to_list() == [str(day) for day in COHORT["born"]]


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_cut_short_is_refused(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    WRITERS[suffix](COHORT, str(path))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 160 * 80])
    with pytest.raises(InputError, match=f"a.{suffix}.*cut short"):
        open_table(path).read()


@pytest.mark.parametrize("suffix", ["parquet", "feather"])
def test_an_ordered_category_keeps_its_order_and_an_index_is_left_out(tmp_path, suffix):
    frame = pd.DataFrame({"dose": pd.Categorical(["high", "low"], ["low", "mid", "high"], ordered=True)}, [7, 3])
    WRITERS[suffix](frame, tmp_path / f"a.{suffix}")
    table = open_table(tmp_path / f"a.{suffix}")
    assert table.schema == {"dose": pl.Enum(["low", "mid", "high"])}
    assert table.read()["dose"].to_list() == ["high", "low"]


def test_special_and_user_missing_values_are_null_and_labels_keep_their_codes(tmp_path):
    labels = {"variable_value_labels": {"x": {1: "yes"}}}
    stata, spss, sas = (str(tmp_path / name) for name in ("a.dta", "a.sav", "a.xpt"))
    pyreadstat.write_dta(pd.DataFrame({"x": [1, "a"]}), stata, missing_user_values={"x": ["a"]}, **labels)
    pyreadstat.write_sav(pd.DataFrame({"x": [1, 98]}), spss, missing_ranges={"x": [{"lo": 97, "hi": 99}]}, **labels)
    pyreadstat.write_xport(pd.DataFrame({"x": [1, np.nan]}), sas)
    (tmp_path / "a.xpt").write_bytes((tmp_path / "a.xpt").read_bytes().replace(b"." + bytes(7), b"A" + bytes(7)))
    for path in (stata, spss, sas):
        assert open_table(path).read()["x"].to_list() == [1, None]


def test_stata_months_are_not_days_and_half_days_are_kept(tmp_path):
    frame = pd.DataFrame({"month": [500.0], "year": [2001.0], "day": [3653.5]})
    pyreadstat.write_dta(frame, str(tmp_path / "a.dta"), variable_format={"month": "%tm", "year": "%ty", "day": "%td"})
    assert open_table(tmp_path / "a.dta").read().row(0) == (500, 2001, datetime.datetime(1970, 1, 1, 12))


def test_accents_in_an_old_stata_file_do_not_shorten_the_text(tmp_path):
    pd.DataFrame({"city": ["Évry1", "Évry2"]}).to_stata(tmp_path / "a.dta", version=114, write_index=False)
    with pytest.raises(InputError, match="a.dta holds text that is not utf-8.*--encoding"):
        open_table(tmp_path / "a.dta")
    assert open_table(tmp_path / "a.dta", Reading(encoding="cp1252")).read()["city"].to_list() == ["Évry1", "Évry2"]


@pytest.mark.parametrize("spelling", ["DATE9.", "YYMMDD10.", "E8601DA."])
def test_sas_dates_count_from_1960(tmp_path, spelling):
    pyreadstat.write_xport(pd.DataFrame({"day": [3654.0]}), str(tmp_path / "a.xpt"), variable_format={"day": spelling})
    assert to_numbers(open_table(tmp_path / "a.xpt").read()["day"]).to_list() == [1.0]


def workbook(path, **sheets):
    with xlsxwriter.Workbook(path) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for at, row in enumerate(rows):
                sheet.write_row(at, 1, row)
    return path


def test_a_sheet_with_a_title_and_mixed_cells_keeps_every_digit(tmp_path):
    rows = [[], ["Cohort"], [], ["x", "y", "z"], [0.1234567890123456, 1.234, "0,5"], [-1e-12, "7", "1,5"], ["NA", 2, 3]]
    table = open_table(workbook(tmp_path / "a.xlsx", data=rows))
    assert table.read().rows() == [(0.1234567890123456, 1.234, 0.5), (-1e-12, 7, 1.5), (None, 2, 3)]
    assert table.place(0) == "row 5 of a.xlsx"


def test_choosing_a_sheet(tmp_path):
    people, air = [["id", "x"], [1, 2]], [["zip", "pm"], [3, 4]]
    assert open_table(workbook(tmp_path / "a.xlsx", notes=[["Read me"]], people=people)).read().row(0) == (1, 2)
    path = workbook(tmp_path / "b.xlsx", people=people, air=air)
    assert open_table(path, Reading(sheet="AIR")).read().row(0) == (3, 4)
    assert open_table(f"{path}#people", Reading(sheet="air")).read().row(0) == (1, 2)
    with pytest.raises(InputError, match="several sheets: people, air.*--sheet"):
        open_table(path)
    with pytest.raises(InputError, match="Did you mean 'people'"):
        open_table(path, Reading(sheet="peple"))


@pytest.mark.parametrize(
    ("suffix", "module", "extra"), [("dta", "polars_readstat", "readstat"), ("xlsx", "fastexcel", "excel")]
)
def test_a_missing_extra_says_how_to_install_it(tmp_path, monkeypatch, suffix, module, extra):
    WRITERS[suffix](COHORT.head(), str(tmp_path / f"a.{suffix}"))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]"'):
        open_table(tmp_path / f"a.{suffix}")
