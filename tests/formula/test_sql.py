"""What the SQL means, against SQLite, exact arithmetic and values worked by hand."""

import math
import pickle
import random
import sqlite3
import subprocess
import sys
from datetime import date, datetime
from decimal import ROUND_HALF_UP, Decimal

import numpy as np
import polars as pl
import pytest

import coxpois
from coxpois.errors import InputError
from coxpois.formula import design_matrix
from coxpois.formula.expression import Expression
from coxpois.formula.scenario import named_columns
from tests.cohorts import assert_same_estimates, cohort, fit

FRAME = pl.DataFrame(
    {
        "n": pl.Series([100, -7, None], dtype=pl.Int8),
        "count": pl.Series([0, 3, 200], dtype=pl.UInt8),
        "dose": pl.Series([12.1, 0.3, None], dtype=pl.Float32),
        "double": [12.1, 0.3, math.nan],
        "cause": pl.Series(["I21", "C34", None], dtype=pl.Enum(["C34", "I21"])),
        "level": pl.Series(["low", "high", None], dtype=pl.Enum(["low", "middle", "high"])),
        "kind": pl.Series(["ab", "b.", None], dtype=pl.Categorical),
        "smoker": [1, 0, None],
        "died": [date(2004, 1, 31), date(2012, 1, 1), None],
        "24006-0.0": [9.0, 11.0, None],
        "case": [1, 0, 1],
        "1st": [1, 2, 3],
        "show": [1, 2, 3],
        "date": ["2004-01-31", "2005-01-01T12:00:00", "never"],
    }
)


def values(text, frame=FRAME):
    expression = pickle.loads(pickle.dumps(Expression.parse(text, frame.columns, "--derive y")))
    result = expression.values(frame.select(expression.variables or frame.columns))
    assert expression.values(frame.clear()).dtype == result.dtype  # a derived column's type is found from no rows
    return result


@pytest.mark.parametrize(
    ("text", "want"),
    [
        ("n * n * n", [1_000_000, -343, None]),
        ("-count - 1", [-1, -4, -201]),
        ("n < 1000 and count not in (-1, 3.0, 1000)", [True, False, None]),
        ("pow(count, 5)", [0, 243, 200**5]),
        ("pow(n, 0) / pow(2, -1)", [2, 2, None]),
        ("n / 2", [50, -3.5, None]),
        ("count / count", [None, 1, 1]),
        ("1 / count > 1", [True, False, False]),
        ("1 + count % 2 * 5", [1, 6, 1]),
        ("mod(n, 3)", [1, 2, None]),
        ("count--1 + .5", [1.5, 4.5, 201.5]),
        ("9007199254740993 + count", [9007199254740993, 9007199254740996, 9007199254741193]),
        ("round(count * 25, -2)", [0, 100, 5000]),
        ("cast(double as int) + cast(n as double precision)", [112, -7, None]),
        ("dose between 0.3 and 12.1 and dose in (12.1, 0.3) and dose = double", [True, True, None]),
        ("dose * 10", [121, 3, None]),
        ("least(dose, 20) <= 12.1", [True, True, None]),
        ("greatest(n, 0, double)", [100, 0.3, None]),
        ("least(8, n)", [8, -7, None]),
        ("least(died, '2010-12-31')", [date(2004, 1, 31), date(2010, 12, 31), date(2010, 12, 31)]),
        ("greatest(died, '2010-12-31')", [date(2010, 12, 31), date(2012, 1, 1), None]),
        ("coalesce(died, '2010-12-31') - '2010-12-30'", [-2525, 367, 1]),
        ("died + interval '1 month 1 day'", [date(2004, 3, 1), date(2012, 2, 2), None]),
        ("died - interval '1' hour", [datetime(2004, 1, 30, 23), datetime(2011, 12, 31, 23), None]),
        ("died - date '2004-01-01' <= interval '30 days'", [True, False, None]),
        ("try_cast(date as date)", [date(2004, 1, 31), date(2005, 1, 1), None]),
        ("date_part('dow', died) + extract(doy from died)", [37, 1, None]),
        ("left(cause, 1) = 'I'", [True, False, None]),
        ("cause ilike 'i_1' or kind like '%.'", [True, True, None]),
        ("cause like 'I%' and cause not like 'i%' and cause not like 'I2'", [True, False, None]),
        ("cause between 'I00' and 'I99'", [True, False, None]),
        ("cause in ('I21', 'J44') and cause <> 'J44' and cause <> level", [True, False, None]),
        ("level >= 'middle'", [False, True, None]),
        ("greatest(level, 'middle')", ["middle", "high", None]),
        ("coalesce(level, kind, 'unknown')", ["low", "high", "unknown"]),
        ("substr(cause, 2)", ["21", "34", None]),
        ("cast(double * 10 as text)", ["121", "3", None]),
        ("cause || '/' || cast(n as varchar(5))", ["I21/100", "C34/-7", None]),
        ("cast(cast(count as text) || '.0' as int)", [0, 3, 200]),
        ("smoker or case", [True, False, True]),
        ("not smoker", [False, True, None]),
        ("(n > 0) + (count > 0) + true", [2, 2, None]),
        ("smoker is not true and n is distinct from 100", [False, True, True]),
        ("least(24006-0.0, 10)-1", [8, 9, None]),
        ("case case when 1 then 1st else show * case end", [1, 0, 3]),
        ("case when case = 1 then case else -1 end", [1, -1, 1]),
        ("case + 1", [2, 1, 2]),
        ("cut(dose, [0.3, 12.1], labels=false)", [2, 1, None]),
        ("cut(n + 7, [0], ['under', 'over'], right=false)", ["over", "over", None]),
    ],
)
def test_values(text, want):
    assert values(text).to_list() == want


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1 or 2", "not true or false"),
        ("count = 3 or 1", r"cause in \(1, 2\)"),
        ("smoker = 1 or count", "not true or false"),
        ("case when count then 1 end", "not true or false"),
        ("cause = 'I21' or 'C34'", "not true or false"),
        ("n in (1, null)", "is null"),
        ("count * 1000000000000 * 1000000000000", "beyond 18 digits"),
        ("cause + kind", "Join them with"),
        ("else", "not valid SQL"),
        ("left(n, 1)", "numbers where text"),
        ("level > 'medium'", "no level"),
        ("cast(date as date)", "cannot cast 'never'"),
        ("died > '31/12/2010'", "not a date"),
        ("died + interval '1.5 years'", "whole units"),
        ("24006-1.0 + 1", "no column '24006-1.0'"),
        ("n // 2", "not valid SQL at: / 2"),
        ("round(n, 1, 2)", "cannot take 3"),
        ("cut(n, [count])", "written out"),
        ("ntile(n, 4)", "Only --derive"),
        ("(select 1)", "one row at a time"),
        ("n in (from read_csv('a.csv'))", "not valid SQL|cannot call"),
        ("n; n", "cannot hold ;"),
        ("(" * 500 + "n" + ")" * 500, "nests too deeply|not valid SQL"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals(text, words):
    with pytest.raises(InputError, match=words):
        values(text)


def test_a_factor_keeps_its_order_and_so_its_reference_level():
    assert values("coalesce(level, 'unknown')").dtype == pl.Enum(["low", "middle", "high", "unknown"])
    assert values("case when n > 0 then 'none' else level end").dtype.categories[0] == "low"


@pytest.mark.parametrize("dtype", [pl.Int16, pl.Float32, pl.Float64])
def test_division_and_rounding_are_those_of_the_decimals(dtype):
    whole = range(-3000, 3000)
    frame = pl.DataFrame({"k": pl.Series(whole).cast(dtype), "x": [float(Decimal(k) / 1000) for k in whole]})
    assert values("k / 1000", frame).equals(frame["x"])
    assert np.array_equal(design_matrix("I(k / 1000)", frame)[1].ravel(), frame["x"])
    want = [float((Decimal(k) / 1000).quantize(Decimal("0.01"), ROUND_HALF_UP)) for k in whole]
    assert values("round(x, 2)", frame.cast({"x": dtype}) if dtype.is_float() else frame).to_list() == want


@pytest.mark.parametrize("call", ["cut(x / 10, [0.3, 12.1])", "cut(x, [3, 121], labels=False, right=False)"])
def test_cut_is_the_same_in_a_formula_and_in_sql(call):
    frame = pl.DataFrame({"x": [2, 3, 4, 121, 122]})
    derived = design_matrix("y", values(call, frame).to_frame("y"))[1]
    assert np.array_equal(design_matrix(call, frame)[1], derived)
    assert derived.T.tolist() == ([[1, 2, 2, 3, 3]] if "False" in call else [[0, 0, 1, 1, 0], [0, 0, 0, 0, 1]])


def test_the_columns_that_a_scenario_names_are_found_before_it_is_parsed():
    assert named_columns(["dose=least(24006-0.0, CASE); n='count'"], FRAME.columns) == [
        "n",
        "dose",
        "24006-0.0",
        "case",
    ]


def test_a_saved_fit_never_takes_a_biobank_name_for_a_number(tmp_path):
    people = cohort(people=200).rename({"x": "24006-0.0"})
    ours = fit(people, derive="y=24006-0.0 * 2", formula="y", out=tmp_path, report=False)
    assert_same_estimates(ours, fit(people.with_columns(y=2 * pl.col("24006-0.0")), formula="y"))
    with pytest.raises(InputError, match="uses '24006-0.0'"):
        coxpois.Fit.load(tmp_path).predict(people.drop("24006-0.0"))


def test_an_id_with_a_biobank_name_stays_private(tmp_path):
    people = cohort(people=200).with_columns(pl.col("id") + 7_654_000).rename({"id": "20-0.0"})
    options = {"derive": "person=20-0.0 + 1", "id": "person", "where": "20-0.0 <> 7654021", "formula": "x"}
    fit(people, out=tmp_path, report=False, **options)
    assert "7654021" not in (tmp_path / "fit.json").read_text()


def test_sqlglot_is_not_imported_without_sql():
    code = "import sys, coxpois.commands.fit, coxpois.companions.common.where; assert 'sqlglot' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


# Each form as we write it, and as SQLite does if that differs. N is a number, T a text and B a condition.
FORMS = {
    "N": [
        *("N + N", "N - N", "N * N", "(N)", "- N", "abs(N)", "coalesce(N, N)", "nullif(N, N)", "length(T)", "(B)"),
        *("case when B then N else N end", "case when B then N when B then N end", "case N when N then N else N end"),
        *("N + abs(i) % 3 * N", ("N / 10", "N / 10.0"), ("least(N, N)", "min(N, N)")),
        *(("greatest(N, N, N)", "max(N, N, N)"), "round(N)", "cast(N as int)"),
    ],
    "T": ["upper(T)", "T || T", "coalesce(T, T)", "nullif(T, T)", "substr(T, 2, 1)", ("left(T, 1)", "substr(T, 1, 1)")],
    "B": [
        *("N < N", "N >= N", "N = N", "N <> N", "T = T", "T < T", "B and B", "B or B", "not B", "(B)", "N is null"),
        *("N between N and N", "N not between N and N", "N in (1, 2.5, -3)", "N not in (N, N)", "T in ('ab', 'z')"),
        *(("T ilike 'a%'", "T like 'a%'"), ("T not ilike '_b'", "T not like '_b'"), "T is not null"),
    ],
}
LEAVES = {"N": ["i", "j", "x", "f", "2", "0.1", "100"], "T": ["s", "e", "'ab'", "'z'"], "B": ["b", "i > 0"]}


def random_sql(rng, kind, depth):
    if depth == 0:
        return [rng.choice(LEAVES[kind])] * 2
    form = rng.choice(FORMS[kind])
    forms = [form, form] if isinstance(form, str) else list(form)
    for letter in [letter for letter in forms[0] if letter in FORMS]:
        parts = random_sql(rng, letter, rng.randrange(depth))
        forms = [each.replace(letter, part, 1) for each, part in zip(forms, parts, strict=True)]
    return forms


def test_random_expressions_agree_with_sqlite():
    rng = random.Random(1)
    choices = {
        "i": [-100, -3, 0, 1, 2, 100], "j": [0, 1, 2, 121, 250], "x": [-2.5, 0.1, 0.5, 2.5, 12.1],
        "f": [0.1, 2.5, 12.1], "s": ["ab", "Ab", "b", ""], "e": ["ab", "bb", "c"], "b": [True, False],
    }  # fmt: skip
    rows = [[rng.choice([*each, None]) for each in choices.values()] for _ in range(40)]
    types = {"i": pl.Int8, "j": pl.UInt8, "f": pl.Float32, "e": pl.Enum(choices["e"])}
    frame = pl.DataFrame(rows, list(choices), orient="row").cast(types)
    peer = sqlite3.connect(":memory:")
    peer.execute(f"create table t ({', '.join(choices)})")
    peer.executemany("insert into t values (?, ?, ?, ?, ?, ?, ?)", rows)
    for _ in range(600):
        ours, theirs = random_sql(rng, rng.choice("NNBBT"), 4)
        got = values(ours, frame)
        assert got.to_list() == [value for (value,) in peer.execute(f"select {theirs} from t")], ours
    peer.close()
