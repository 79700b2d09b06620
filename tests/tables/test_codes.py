import polars as pl

from coxpois.tables.codes import unpadded


def test_only_numbers_lose_their_leading_zeros():
    bare = {"08003": "8003", "0010": "10", "000": "0", "00.50": "0.50", "01.5": "1.5"}
    kept = ["0", "0.5", "01A", "01 ", "01\n", "0-1", "01.", "100", "", None]
    text = pl.Series([*kept, *bare])
    assert unpadded(text).to_list() == [*kept, *bare.values()]
    assert text.to_list() == [*kept, *bare]
