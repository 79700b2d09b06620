"""Dates in the usual spellings."""

import polars as pl


def first_non_date(text: pl.Series) -> tuple[int, int] | None:
    return None
