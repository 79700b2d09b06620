"""Text tables as people save them."""

import bz2
import datetime
import gzip
import logging

import polars as pl
import pytest

from coxpois.errors import FitWarning, InputError
from coxpois.options.control_file import resolve_models
from coxpois.options.fit import FitOptions
from coxpois.options.groups.reading import Reading
from coxpois.runtime import decoding
from coxpois.tables.open import open_table
from coxpois.tables.values import numbers

CLEAN = "id,zip,city,age\n1,00501,Montréal,57.5\n2,10001,New York,\n3,02134,Zürich,61\n"
ROWS = [(1, "00501", "Montréal", 57.5), (2, "10001", "New York", None), (3, "02134", "Zürich", 61.0)]
HEADER, BODY = CLEAN.split("\n", 1)
QUOTED = "".join(",".join(f'"{cell}"' for cell in line.split(",")) + "\n" for line in CLEAN.splitlines())


@pytest.fixture(params=[1 << 22, 64], ids=["one block", "many blocks"])
def table(request, tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", request.param)

    def opened(content, name="a.csv", **reading):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return open_table(tmp_path / name, Reading(**reading))

    return opened


def column(table, *cells, separator="\t", **reading):
    text = f"id{separator}x\n" + "".join(f"{at}{separator}{cell}\n" for at, cell in enumerate(cells))
    return table(text, **reading).read(["x"])["x"]


def many(rows, first=0):
    return "".join(f"{at},{at % 7},{at % 3}\n" for at in range(first, first + rows))


SAVED = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "no last line end": CLEAN.rstrip(),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "european": CLEAN.replace(",", ";").replace(".", ","),
    "bars": CLEAN.replace(",", "|"),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "spaces": CLEAN.replace(",", " , "),
    "quoted": QUOTED,
    "title": "Cohort, as of March\n\n" + CLEAN,
    "padded title": "Cohort,,,\nExported:,2024-01-31,,\n,,,\n" + CLEAN,
    "group names": "Person,,Place,\n" + CLEAN,
    "comments": "# made by hand\n" + CLEAN + "# end\n",
    "numpy header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n , ,,\n\n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "row numbers": "".join(f"{at - 1 if at else ''},{line}\n" for at, line in enumerate(CLEAN.splitlines())),
    "footer": CLEAN + "\nSource: registry, 2024\n(3 rows)\n",
    "NA": CLEAN.replace("York,", "York,NA"),
    "SAS missing": CLEAN.replace("York,", "York, .A"),
    "n/a": CLEAN.replace("York,", "York,n/a"),
}


@pytest.mark.parametrize("how", SAVED)
def test_every_way_of_saving_gives_the_same_rows(table, how):
    frame = table(SAVED[how]).read()
    assert frame.columns == ["id", "zip", "city", "age"]
    assert frame.rows() == ROWS


@pytest.mark.parametrize(
    ("last", "dtype", "value"),
    [("2.5", pl.Float64, 2.5), ("two", pl.String, "two"), ("007", pl.String, "007"), ("NaN", pl.Int64, None)],
)
def test_the_last_row_can_decide_a_type(table, last, dtype, value):
    opened = table("id,a,b\n" + many(400) + f"400,{last},0\n")
    assert {batch["a"].dtype for batch in opened.batches(rows=100)} == {dtype()}
    assert opened.read()["a"][-1] == value


def test_lines_are_found_past_titles_gaps_and_repeated_names(table, caplog):
    caplog.set_level(logging.INFO, "coxpois")
    opened = table("Title\n\nid,a,b\n" + many(100) + "\nID,A,B\n" + many(100, 100))
    assert opened.read()["id"].to_list() == list(range(200))
    assert [opened.place(row) for row in (0, 99, 100, 199)] == [f"line {n} of a.csv" for n in (4, 103, 106, 205)]
    assert "1 repeat of the column names, from line 105" in caplog.text


def test_quoted_fields_hold_separators_quotes_and_line_ends(table):
    notes = ['a,"b"', "one\ntwo", "plain"] * 40
    opened = table(pl.DataFrame({"id": range(120), "note": notes, "x": 1}).write_csv())
    assert opened.read()["note"].to_list() == notes
    assert opened.place(119) == "line 161 of a.csv"


def test_inch_marks_do_not_swallow_rows(table):
    assert table("id,size,x\n" + '1,5" pipe,2\n' * 80).read()["size"].to_list() == ['5" pipe'] * 80


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,a,b\n" + many(50) + "1,2\n" + many(50), "Line 52 of a.csv has 2 fields"),
        ("id,a,b\n" + many(50) + "1,2\n1,2,3,4\n" + many(50), "Line 52 of a.csv has 2 fields"),
        ("id,a,b\n" + many(50) + "1,2,3,4\n" + many(50), "Line 52 of a.csv has 4 fields"),
        ("id,a,b\n" + many(50) + "51", "Line 52 .* cut short"),
        ("city,a,b\nBoston,1,2\nNew Yo", "Line 3 .* cut short"),
        ("id,a,b\n" + many(50) + '1,"2,3\n' + many(50), "Line 52 of a.csv opens a quote"),
        ("id,a,b\n" + '1,",3\n2,x,3\n3,",3\n' + many(5), "Line 2 of a.csv opens a quote"),
        (many(5), "no column names"),
        ("id,a,b\n", "no rows"),
        ("", "empty"),
        ("\n \n", "empty"),
        (gzip.compress(("id,a,b\n" + many(500)).encode())[:-30], "cut short"),
        (CLEAN.encode() + BODY.encode("cp1252"), "not utf-8 text"),
        (CLEAN.encode() + bytes(8), "zero bytes"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_broken_files_are_refused(table, content, message):
    with pytest.raises(InputError, match=message):
        table(content)


def test_a_row_of_totals_is_left_out_aloud(table):
    with pytest.warns(FitWarning, match="Line 5 of a.csv starts with 'Total'"):
        assert table(CLEAN + "Total,,,118.5\n").read().rows() == ROWS
    assert table("cause,deaths\nTotal,3\nheart,1\nTotal,4\n").height == 3


def test_a_last_row_with_missing_values_is_not_a_footer(table):
    assert table("city,pm\nBoston,3\nNew York,\n").read().rows() == [("Boston", 3), ("New York", None)]


def test_a_row_of_units_is_skipped_but_a_row_of_missing_values_is_not(table):
    assert table("id,age,pm\n,years,ug/m3\n" + many(3)).read()["age"].to_list() == [0, 1, 2]
    assert table("id,age,pm\nA,NA,n/a\n" + many(3)).read()["age"].to_list() == [None, 0, 1, 2]


def test_a_table_of_words_keeps_its_first_row(table):
    assert table("Neighbours\nfrom,to\nAlpha,Beta\nBeta,Gamma\n").read().rows() == [
        ("Alpha", "Beta"),
        ("Beta", "Gamma"),
    ]


def test_na_among_country_codes_is_pointed_out(table):
    with pytest.warns(FitWarning, match="NA among two-letter codes"):
        assert column(table, "ZA", "NA", "BW").to_list() == ["ZA", None, "BW"]
    assert column(table, "None", "n/a", "some").to_list() == ["None", "n/a", "some"]


def test_long_integers_stay_distinct(table):
    assert column(table, 2**53 + 1, 2**53).to_list() == [2**53 + 1, 2**53]
    assert column(table, 1, 2**64 + 1).to_list() == ["1", str(2**64 + 1)]


@pytest.mark.parametrize(
    ("cells", "reading", "values"),
    [
        (["1,234.5", "12"], {}, [1234.5, 12]),
        (["1.234,5", "1.000"], {}, [1234.5, 1000]),
        (["1\u00a0234,5", "\u22123"], {}, [1234.5, -3]),
        (["1'234", "1,234,567"], {}, [1234, 1234567]),
        (["1,234", "0,5"], {}, [1.234, 0.5]),
        (["1.234", "2.500"], {}, [1.234, 2.5]),
        (["1,234", "987"], {"decimal": "."}, [1234, 987]),
        (["1,234", "987"], {"decimal": ","}, [1.234, 987]),
        (["1.5e3", "+.5"], {}, [1500, 0.5]),
        (["TRUE", "false", "NA"], {}, [True, False, None]),
    ],
)
def test_numbers(table, cells, reading, values):
    assert column(table, *cells, **reading).to_list() == values


@pytest.mark.parametrize(
    ("cells", "separator"), [(["9", "1,234"], "\t"), (["9", "1.234"], "\t"), (["9", "1.234"], ";")]
)
def test_a_mark_that_could_be_either_is_refused(table, cells, separator):
    with pytest.raises(InputError, match=f"'{cells[1]}' at line 3 of a.csv.*--decimal"):
        column(table, *cells, separator=separator)


def test_other_columns_settle_the_mark_and_a_plain_csv_keeps_its_points(table):
    assert table("a;b\n1.234;0,5\n").read().row(0) == (1234, 0.5)
    assert table("a,b\n1.234,5\n", decimal=",").read().row(0) == (1.234, 5)


def test_a_typo_among_decimal_commas_is_the_value_named(table):
    opened = table("id;age\n1;57,5\n2;61,2\n3;6o,5\n4;70,1\n")
    with pytest.raises(InputError, match="'6o,5' at line 4"):
        numbers(opened, opened.read(), "age")


@pytest.mark.parametrize(
    "spelt",
    ["2001-04-18", "2001/4/18", "18/04/2001", "4/18/2001", "18.04.2001", "18APR2001", "18-Apr-2001", "18 April 2001"]
    + ["April 18, 2001", "20010418", "2001-04-18 00:00:00", "18APR2001:00:00:00", "4/18/2001 12:00 AM"],
)
def test_dates(table, spelt):
    assert column(table, spelt, "").to_list() == [datetime.date(2001, 4, 18), None]


def test_times_of_day_and_offsets(table):
    read = column(table, "2001-04-18T06:30:00+02:00", "2001-04-18 4:30", "2001-04-17 11:30:00.0 PM -0500")
    assert read.to_list() == [datetime.datetime(2001, 4, 18, 4, 30)] * 3


def test_an_ambiguous_date_refuses_only_when_asked_for(table):
    text = "id,born\n1,01/01/2001\n2,01/02/2001\n"
    opened = table(text)
    assert opened.read(["id"]).height == 2
    with pytest.raises(InputError, match="'01/02/2001' at line 3 of a.csv.*--date-format"):
        opened.batches(["born"])
    assert table(text, date_format="%d/%m/%Y").read()["born"][1] == datetime.date(2001, 2, 1)
    assert table(text, date_format="%m/%d/%Y").read()["born"][1] == datetime.date(2001, 1, 2)
    assert table("a,b\n01/02/2001,13/02/2001\n").read()["a"][0] == datetime.date(2001, 2, 1)


def test_a_date_format_is_not_overruled_but_spares_iso_dates(table):
    assert column(table, "04/18/2001", date_format="%d/%m/%Y").dtype == pl.String
    assert column(table, "2001-04-18", date_format="%d/%m/%Y").dtype == pl.Date


def test_two_digit_years(table):
    with pytest.raises(InputError, match="two-digit year"):
        column(table, "18/04/01")
    assert column(table, "18/04/01", date_format="%d/%m/%y")[0] == datetime.date(2001, 4, 18)
    with pytest.raises(InputError, match="'18/04/68' .* future"):
        column(table, "18/04/01", "18/04/68", date_format="%d/%m/%y")


@pytest.mark.parametrize("rows", [2, 100])
def test_a_typo_among_dates_is_named_whichever_batch_is_looked_at(table, rows):
    opened = table("id,stop\n1,2001-04-18\n2,2001-05-19\n3,2001-02-30\n4,2001-06-01\n")
    with pytest.raises(InputError, match="'2001-02-30' at line 4 of a.csv"):
        numbers(opened, next(opened.batches(rows=rows)), "stop")


def test_names_used_twice(table):
    opened = table("x,x,t,T\n1,2,3,4\n")
    assert opened.read(["t", "T"]).row(0) == (3, 4)
    with pytest.raises(InputError, match="Columns 1 and 2 of a.csv are both named 'x'"):
        opened.read(["x"])
    with pytest.raises(InputError, match="could mean either"):
        table("Age,AGE\n1,2\n").find("age")


@pytest.mark.parametrize("types", ["", "1 2 2\n", "1 2 2 # types\n"])
def test_tables_of_the_original_program(table, types):
    text = f"# exposure\nZIP  START\tNO2 # names\n{types}  501   0.0  19.1 # next\n\n 2134 250.0 NA\n"
    assert table(text, "a.dat").read().rows() == [(501, 0.0, 19.1), (2134, 250.0, None)]


def test_a_first_row_of_ones_and_twos_is_not_taken_for_types_silently(table):
    with pytest.raises(InputError, match="'# types' or with '# data'"):
        table("from to\n1 2\n1 3\n2 3\n", "a.dat")
    assert table("from to\n1 2 # data\n1 3\n2 3\n", "a.dat").height == 3


def test_a_file_that_changes_is_refused(table, tmp_path):
    opened = table(CLEAN)
    (tmp_path / "a.csv").write_text(CLEAN + "4,1,x,2\n", "utf-8")
    with pytest.raises(InputError, match="changed"):
        opened.read()


@pytest.mark.parametrize("encoding", ["cp1252", "mac-roman", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_another_encoding_is_refused_until_it_is_given(table, encoding):
    saved = CLEAN.replace("\n", "\r\n").encode(encoding)
    with pytest.raises(InputError, match="not utf-8 text.*--encoding"):
        table(saved)
    assert table(saved, encoding=encoding).read().rows() == ROWS


@pytest.mark.parametrize("saved_as", ["utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("given", [None, "cp1252", "latin-1"])
def test_plain_letters_in_utf16_are_not_misread(table, saved_as, given):
    with pytest.raises(InputError, match="--encoding.*utf-16"):
        table(("id,a,b\n" + many(5)).encode(saved_as), encoding=given)


def test_an_accent_far_down_the_file_is_refused(table):
    with pytest.raises(InputError, match="not utf-8 text"):
        table(("id,a,b\n" + many(3000) + "1,é,2\n").encode("cp1252"))


def test_a_file_that_is_marked_as_utf8_can_join_others(table):
    assert table(CLEAN.encode("utf-8-sig"), encoding="cp1252").read().rows() == ROWS


def test_what_is_no_encoding_is_refused(table):
    with pytest.raises(InputError, match="not an encoding"):
        table(CLEAN, encoding="base64")


def test_a_control_file_must_be_utf8(tmp_path):
    (tmp_path / "model.toml").write_text('formula = "x"', "utf-16")
    with pytest.raises(InputError, match="Save a control file as UTF-8"):
        resolve_models(FitOptions, {"encoding": "utf-16"}, tmp_path / "model.toml", None)
