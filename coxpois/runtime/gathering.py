"""Many rows of a frame, by position."""

import numpy as np
import polars as pl

from coxpois.runtime.threads import for_each

_FEWEST_VALUES = 1 << 20


def gathered(frame: pl.DataFrame, rows: np.ndarray) -> pl.DataFrame:
    """frame[rows], with blanks where a position is negative.

    Most of a large copy's cost is in its fresh memory. Doubles go to one numpy array, which gets that in huge pages.
    """
    whole = [each for each in frame if each.dtype == pl.Float64 and not each.has_nulls()]
    if len(rows) * len(whole) < _FEWEST_VALUES or rows.min() < 0:
        return frame[pl.Series(rows).cast(pl.get_index_type(), strict=False)]
    table = np.empty((len(whole), len(rows)))
    for_each(lambda n: whole[n].to_numpy().take(rows, out=table[n], mode="clip"), range(len(whole)))  # clip: no copy
    doubles = {each.name: pl.Series(each.name, values) for each, values in zip(whole, table, strict=True)}
    return pl.DataFrame([doubles[each.name] if each.name in doubles else each.gather(rows) for each in frame])
