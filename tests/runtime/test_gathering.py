import numpy as np
import polars as pl
import pytest

from coxpois.runtime.gathering import gathered


@pytest.mark.parametrize("least", [-1, 0])
@pytest.mark.parametrize("rows", [0, 10, 600_000])
def test_gathered(rows, least):
    frame = pl.DataFrame({"a": [0.5, 1.5, 2.5], "text": ["x", None, "z"], "b": [1.0, 2, 3], "blank": [None, 1.0, 2.0]})
    positions = np.random.default_rng(0).integers(least, 3, rows)
    expected = pl.concat([frame, frame.clear(1)])[positions]  # position -1 is the row of blanks
    assert gathered(frame, positions).equals(expected)
