import pickle
import random
from datetime import date, datetime

import polars as pl
import pytest

from coxpois.cohort.conditions import parse_where
from coxpois.errors import InputError

FRAME = pl.DataFrame(
    {
        "Age": pl.Series([50, 70, 100], dtype=pl.Int8),
        "pm25": [5.0, float("nan"), 15.0],
        "sex": ["m", "f and m", None],
        "ph.ecog": [0, 1, 2],
        "pack years": [0, 10, 20],
        "entry": [date(1999, 6, 1), date(2000, 1, 1), date(2005, 1, 1)],
        "seen": [datetime(2000, 1, 1, 12)] * 3,
        "year": [1, 2, 3],
        "case": [True, False, True],
        "end": [1, 2, 3],
    }
)


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("age >= 65 AND pm25 < 12", ["age >= 65", "pm25 < 12"]),
        ("age between 1 and 2 and sex = 'f and m'", ["age between 1 and 2", "sex = 'f and m'"]),
        ("age > 1 and pm25 > 2 or year = 1", ["age > 1 and pm25 > 2 or year = 1"]),
        ("((age > 1 and case) and (pm25 > 2 or end = 1))", ["age > 1", "case", "pm25 > 2 or end = 1"]),
        ("not (age > 1 and pm25 > 2)", ["not (age > 1 and pm25 > 2)"]),
        (
            "case when case and age > 1 then end end > 1 and case",
            ["case when case and age > 1 then end end > 1", "case"],
        ),
    ],
)
def test_conditions_are_split_at_outermost_ands(text, parts):
    assert [condition.text for condition in parse_where(text, FRAME.columns)] == parts


@pytest.mark.parametrize(
    ("text", "variables", "expected"),
    [
        ("AGE * 2 > 150", ["Age"], [False, False, True]),
        ("pm25 > 12", ["pm25"], [False, None, True]),
        ("pm25 is null or sex in ('m')", ["pm25", "sex"], [True, True, None]),
        ('ph.ecog + "Pack Years" = `pack years`', ["ph.ecog", "pack years"], [True, False, False]),
        ("year / 2 = 0.5", ["year"], [True, False, False]),
        ("entry >= '2000-01-01' or age = 1", ["entry", "Age"], [False, True, True]),
        ("entry between '1999-01-01' and date '2000-01-01'", ["entry"], [True, True, False]),
        ("entry in ('2000-01-01', '2001-01-01')", ["entry"], [False, True, False]),
        ("seen > entry + interval '30 days'", ["seen", "entry"], [True, False, False]),
        ("seen > '2000-01-01'", ["seen"], [True, True, True]),
        ("year(entry) - year = 1998", ["entry", "year"], [True, True, False]),
        ("extract(year from entry) = 2005", ["entry"], [False, False, True]),
        ("cast(age as text) like '1%'", ["Age"], [False, False, True]),
        ("seen - entry > 30", ["seen", "entry"], [True, False, False]),
        ("not case", ["case"], [False, True, False]),
    ],
)
def test_values(text, variables, expected):
    (condition,) = pickle.loads(pickle.dumps(parse_where(text, FRAME.columns)))
    assert list(condition.variables) == variables
    assert condition.holds(FRAME.select(variables)).to_list() == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("age > avg(age)", "one row at a time"),
        ("row_number() over (order by age) < 5", "one row at a time"),
        ("age in (select age from read_csv('a.csv'))", "one row at a time"),
        ("agee > 1", "Did you mean 'Age'"),
        ('sex = "m"', "single quotes"),
        ("sex = 1", "sex holds text"),
        ("age > 1 pm25", "pm25"),
        ("age > 1 & pm25 < 2", "and, or, not"),
        ("age > 1 and", "lacks a condition"),
        ("age > 1) or (age < 1", "brackets"),
        ("60 < age < 80", "between"),
        ("sex = 'm", "quotation"),
        ("pm25 = null", "is null"),
        ("entry > 2000", "dates with numbers"),
        ("age + 1", "not true or false"),
        ("'age' > '1'", "no column"),
        ("age" + " + 1" * 5000 + " > 0", "nests too deeply"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals(text, words):
    with pytest.raises(InputError, match=words) as caught:
        for condition in parse_where(text, FRAME.columns):
            condition.holds(FRAME)
    assert "--where" in str(caught.value)


def test_long_conditions_work():
    for text in (f"age in ({', '.join(map(str, range(60, 5000)))})", "age" + " + 0" * 100 + " > 60"):
        assert parse_where(text, FRAME.columns)[0].holds(FRAME).to_list() == [False, True, True]


def test_random_text_is_refused_or_decided_row_by_row():
    rng = random.Random(0)
    values = "age pm25 sex entry case end 1 2.5 'm' '2000-01-01' null * abs(age) year(entry) (age (1,2) age) least(*)"
    signs = "= < > = < > and or + - / between in is like , :: as not when then"
    decided = 0
    for _ in range(3000):
        words = [rng.choice((signs if i % 2 else values).split()) for i in range(rng.choice([1, 3, 3, 5, 7]))]
        try:
            answers = [(c, c.holds(FRAME)) for c in parse_where(" ".join(words), FRAME.columns)]
        except InputError:
            continue
        decided += 1
        for condition, answer in answers:
            assert answer.to_list() == [condition.holds(FRAME[i]).item() for i in range(3)], condition.text
    assert decided > 100
