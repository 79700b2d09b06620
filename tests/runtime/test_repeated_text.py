"""Working on a column's distinct values gives what working on its rows would."""

import numpy as np
import polars as pl
import pytest

from coxpois.runtime.factorize import factorize
from coxpois.runtime.repeated_text import by_value, distinct_values, repeated

RNG, ROWS = np.random.default_rng(0), 60_000
LONG = ["longer than twelve bytes, a", "longer than twelve bytes, b"]
SHORT = pl.Series("code", ["", " a", "a", "é", "123456789012", "123456789013"]).gather(RNG.integers(0, 6, ROWS))
MIXED = pl.Series("code", [None, "a", *LONG]).gather(RNG.integers(0, 4, ROWS))
COLUMNS = {
    "short": SHORT,
    "long and blank": MIXED,
    "a slice": pl.concat([MIXED, SHORT], rechunk=True)[12_345:100_001],
    "chunks whose long texts lie alike": pl.concat([pl.Series("code", [text]).gather([0] * ROWS) for text in LONG]),
    "blanks over texts": SHORT.set(pl.Series(RNG.random(ROWS) < 0.2), None),
    "all blank": pl.Series("code", [None] * ROWS, pl.String),
    "many values": pl.Series("code", RNG.integers(0, 20_000, ROWS)).cast(pl.String),
}


@pytest.mark.parametrize("text", COLUMNS.values(), ids=COLUMNS)
def test_the_values_and_codes_are_the_column(text):
    codes, rows, values = repeated(text)
    assert values.gather(codes).to_list() == text.to_list()
    assert codes[rows].tolist() == list(range(len(rows)))
    assert values.unique(maintain_order=True).to_list() == list(dict.fromkeys(text))
    assert distinct_values(text).sort().equals(text.unique().sort())
    ranks, labels = factorize(text.to_frame(), ["code"])
    assert labels["code"].equals(text.unique().sort()) and labels["code"].gather(ranks).equals(text)


@pytest.mark.parametrize("text", COLUMNS.values(), ids=COLUMNS)
def test_a_conversion_by_value(text):
    def convert(series):
        return series.str.strip_chars().replace("", None)

    assert by_value(convert, text).equals(convert(text), check_names=True)


@pytest.mark.parametrize("rows", [ROWS, 200_000])
def test_ids_are_left_as_they_are(rows):
    ids = pl.Series(np.arange(rows)).cast(pl.String)
    assert repeated(ids) is None
    assert by_value(lambda text: text + "x", ids)[-1] == f"{rows - 1}x"
