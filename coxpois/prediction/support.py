"""Where a fit supports no prediction: beyond its follow-up, and along its aliased or infinite terms."""

import numpy as np
import polars as pl

from coxpois.formula import Encoding
from coxpois.inference.record import Record, Tables
from coxpois.inference.support import unrelated_weights
from coxpois.prediction.cumhaz_kernels import running_sums
from coxpois.prediction.lookup import BaselineLookup

# A gap of this share of a stratum's follow-up is bridged, so that a curve may begin at 65 though nobody did.
_BRIDGED = 0.01


class FollowUp:
    """The unbroken spans in which each of the fit's strata had anyone at risk."""

    def __init__(self, tables: Tables, baseline: BaselineLookup) -> None:
        spans = tables["follow_up"] if "follow_up" in tables else _from_event_times(baseline)
        length = pl.col("stop").max() - pl.col("start").filter(pl.col("start").is_finite()).min()
        spans = spans.with_columns(pl.col("start") - _BRIDGED * length.over("stratum").fill_null(0))
        begins = (pl.col("start") > pl.col("stop").shift().over("stratum")).fill_null(True)
        self.spans = spans.with_columns(pl.col("stratum").cast(pl.Int64), pl.col("stop").max().over(begins.cum_sum()))

    def ends(self, stratum: np.ndarray, start: np.ndarray) -> np.ndarray:
        """How far rows that begin at `start` can be followed: no further than that, if nobody was at risk then."""
        rows = pl.DataFrame({"stratum": stratum, "start": start}).with_row_index().sort("start")
        found = rows.join_asof(self.spans, on="start", by="stratum", check_sortedness=False).sort("index")
        return np.fmax(found["stop"].to_numpy(), start)


def _from_event_times(baseline: BaselineLookup) -> pl.DataFrame:
    """For a fit saved without its follow-up: as far beyond a stratum's events as the longest wait between two."""
    stratum, time = np.repeat(np.arange(len(baseline.shift)), np.diff(baseline.bounds)), pl.col("time")
    events = pl.DataFrame({"stratum": stratum, "time": baseline.times}).group_by("stratum", maintain_order=True)
    wait = time.diff().max().fill_null(0)
    start = time.min() - wait
    return events.agg(start=pl.when(start <= wait).then(-np.inf).otherwise(start), stop=time.max() + wait)


class FlatDirection:
    """inference/support.py's `undetermined` direction, and the hazard times the risk sets' means along it.

    A fit that was saved without it cannot tell which rows are safe, so any with a value in such a term is not.
    """

    def __init__(self, record: Record, tables: Tables, encoding: Encoding, baseline: BaselineLookup) -> None:
        self.terms = [*record["aliased"], *record["infinite"]]
        if "undetermined" in tables:
            self.weights = tables["undetermined"]["weight"].to_numpy()
            means = tables["baseline_variance"]["undetermined"].to_numpy()
        else:
            self.weights = unrelated_weights(len(encoding.names)) * np.isin(encoding.names, self.terms)
            means = np.zeros(len(baseline.hazard))
        self.floor = means.min()
        self.sums = running_sums(baseline.hazard * (means - self.floor), baseline.bounds)
