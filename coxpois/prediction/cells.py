"""Predictions from a fit to counts: each new cell's rate, and its expected events.

The baseline hazard has one jump, at time 0, which is the stratum's rate. So a cell's rate is the cumulative hazard of
someone like it who is followed across that time.
"""

import numpy as np
import polars as pl

from coxpois.errors import InputError
from coxpois.inference.record import Record
from coxpois.messages import note
from coxpois.options.fields import flag
from coxpois.options.postfit import PredictOptions
from coxpois.prediction.newdata import amounts
from coxpois.tables.base import Table


def refuse_times(options: PredictOptions) -> None:
    for name in ("times", "start", "stop", "period", "since_entry", "average"):
        if getattr(options, name):
            raise InputError(f"{flag(name)} has no meaning for a fit to counts, whose cells have rates but no times.")


def cell_predictions(record: Record, cells: Table, spells: pl.DataFrame) -> pl.DataFrame:
    """From the predictions across time 0. Intervals are on the log scale, as those of R's predict.glm."""
    rate = spells["cumhaz"]
    factor = (spells["margin"] / rate).exp().fill_nan(None)
    time = _person_time(cells, record)
    return spells[:, : spells.columns.index("time")].with_columns(
        relative_rate=spells["relative_hazard"],
        rate=rate,
        rate_low=rate / factor,
        rate_high=rate * factor,
        expected=rate * pl.Series(time, nan_to_null=True),
    )


def _person_time(table: Table, record: Record) -> np.ndarray:
    fitted = record["roles"]["stop"]
    if not (name := table.find(fitted)):
        note(f"{table.name} has no column '{fitted}', so there are rates but no expected events.")
        return np.full(table.height, np.nan)
    return amounts(table, name, "person-time")
