"""The residuals of a fit to counts, put on the Poisson model's scale. cohort/cells.py says how cells are fitted."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from coxpois.cohort.cells import count_weights
from coxpois.errors import InputError
from coxpois.inference.fitted_model import FittedModel
from coxpois.tables.base import rebatch


def cell_residuals(model: FittedModel, kind: str, frames: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """The residuals of whole cells, from those of the weighted events that stand for them. Other fits' pass through."""
    plan = model.cohort.plan
    if not plan.options.count or kind == "dfbeta":  # which is weighted already
        yield from frames
        return
    if kind == "schoenfeld":
        raise InputError("Schoenfeld residuals have no meaning with --count: cells have no event times.")
    counts = _Taker(model.cohort.labels.pieces(0, [plan.roles.event]))
    for frame in frames:
        weight = count_weights(counts.take(frame.height))
        scale = pl.Series(np.sqrt(weight) if kind == "deviance" else weight)
        yield frame.with_columns(series * scale for series in frame[:, 1:])


class _Taker:
    """Hands out one column's values in order, any number at a time."""

    def __init__(self, frames: Iterator[pl.DataFrame]) -> None:
        self.frames = rebatch(frames, 100_000)
        self.held = next(self.frames).to_series()

    def take(self, size: int) -> pl.Series:
        while len(self.held) < size:
            self.held = pl.concat([self.held, next(self.frames).to_series()])
        taken, self.held = self.held[:size], self.held[size:]
        return taken
