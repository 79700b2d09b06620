import numpy as np
import polars as pl
from hypothesis import given, settings
from hypothesis import strategies as st

from coxpois.cohort.sentinels import finite_ranges


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=40), st.data())
def test_a_range_is_pythons_and_only_for_finite_values(values, data):
    odd, at = data.draw(st.sampled_from([None, np.nan, -np.nan, np.inf, -np.inf])), data.draw(st.integers(0, 40))
    sound, spoilt = (pl.Series("x", each, pl.Float64) for each in (values, [*values[:at], odd, *values[at:]]))
    assert finite_ranges(sound.to_frame()) == ({"x": (min(values), max(values))} if values else {})
    assert finite_ranges(spoilt.to_frame()) == {}
