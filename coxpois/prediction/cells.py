"""Predictions from a fit to counts: each new cell's rate, and its expected events.

The baseline hazard has one jump, at time 0, which is the stratum's rate. So a cell's rate is the cumulative hazard of
someone like it who is followed across that time.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from coxpois.cohort.derived import derive
from coxpois.errors import InputError
from coxpois.inference.record import Record
from coxpois.messages import count, note
from coxpois.options.fields import flag
from coxpois.options.postfit import PredictOptions
from coxpois.prediction.made_columns import derive_again
from coxpois.tables.base import Table
from coxpois.tables.open import open_table
from coxpois.tables.values import numbers

_SPELL = {"cell start": "-1", "cell stop": "0"}


def as_spells(record: Record, options: PredictOptions) -> tuple[Record, PredictOptions]:
    """The record and options under which a prediction follows each cell across time 0."""
    for name in ("times", "start", "stop", "period", "since_entry", "average"):
        if getattr(options, name, None):
            raise InputError(f"{flag(name)} has no meaning for a fit to counts, whose cells have rates but no times.")
    primary = derive([open_table(options.primary, options, "the primary table")], _SPELL).tables[0]
    start, stop = _SPELL
    return {**record, "roles": {**record["roles"], "start": start, "stop": stop}}, replace(options, primary=primary)


def cell_predictions(record: Record, options: PredictOptions, spells: pl.DataFrame) -> pl.DataFrame:
    """From the predictions under `as_spells`. Intervals are on the log scale, as those of R's predict.glm."""
    rate = spells["cumhaz"]
    factor = (spells["margin"] / rate).exp().fill_nan(None)
    time = _person_time(derive_again(record, replace(options, secondary=()), strict=False).tables[0], record)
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
    time = numbers(table, table.read([name]), name)
    if (negative := time < 0).any():
        raise InputError(
            f"The person-time '{name}' is negative, {time[negative][0]:g}, at {table.place(int(negative.argmax()))} "
            f"({count(negative.sum(), 'row')} in all). Person-time is 0 or more."
        )
    return time
