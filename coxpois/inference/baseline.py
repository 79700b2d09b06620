"""The baseline hazard: for covariates 0, offset 0 and effect 1."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from coxpois.blocks.block import Block
from coxpois.inference.fitted_model import FittedModel
from coxpois.inference.group_errors import group_error_tables
from coxpois.inference.record import Record, Tables
from coxpois.inference.support import follow_up_table, undetermined
from coxpois.risk.hazards import Hazards
from coxpois.risk.jobs import Job

COLUMNS = ("time", "hazard", "cumhaz", "log_hazard")
MOST_MEANS = 500_000  # numbers in `baseline_means`, but for one more row in each stratum


@dataclass
class _BaselineTerms(Job):
    """What each event time adds to the baseline hazard, with the sweep's centring and scaling undone.

    With a `stride`, also the variance of that step over its square, and the risk sets' means of the covariates,
    averaged with the hazard as weight over runs of that many event times.
    """

    beta: np.ndarray
    stride: int | None

    def __post_init__(self) -> None:
        self.means = self.stride is not None

    def per_stratum_group(self, block: Block, hazards: Hazards) -> Any:
        sizes = np.diff(block.stratum_times)
        log_hazard = np.log(hazards.hazard) - hazards.shift - np.repeat(block.centre @ np.append(self.beta, 1.0), sizes)
        efron = hazards.risk is not None
        variance = hazards.weight / (hazards.hazard * hazards.risk) ** 2 if efron else 1 / hazards.deaths
        if self.stride is None or hazards.means is None:
            return log_hazard, variance, None
        begins, stratum = _runs(block.stratum_times, self.stride)
        if not len(begins):
            return log_hazard, variance, None
        real = np.isfinite(block.times)
        products = np.add.reduceat(np.where(real[:, None], hazards.hazard_times_mean(), 0.0), begins)
        means = products / np.add.reduceat(np.where(real, hazards.hazard, 0.0), begins)[:, None]
        return log_hazard, variance, means + block.centre[stratum, :-1]


@dataclass
class _MeansAlong(Job):
    """The risk sets' means of one combination of the blocks' columns, at each time index."""

    weights: np.ndarray
    means = True

    def per_stratum_group(self, block: Block, hazards: Hazards) -> np.ndarray:
        centres = np.repeat(block.centre[:, :-1] @ self.weights, np.diff(block.stratum_times))
        return hazards.hazard_times_mean() @ self.weights / hazards.hazard + centres


def _runs(stratum_times: np.ndarray, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """The first time index of each run of up to `stride` event times within a stratum, and its stratum."""
    sizes = np.diff(stratum_times)
    stratum = np.repeat(np.arange(len(sizes)), sizes)
    position = np.arange(stratum_times[-1]) - stratum_times[stratum] - 1  # -1 at a base
    begins = np.flatnonzero((position >= 0) & (position % stride == 0))
    return begins, stratum[begins]


def stratum_column(name: str) -> str:
    """The baseline table's name for a stratum column, which must not clash with its other columns."""
    return f"{name}_stratum" if name in COLUMNS else name


def baseline(model: FittedModel) -> pl.DataFrame:
    """A row for each stratum and event time. `log_hazard` stays exact even where `hazard` is beyond a float's range."""
    return _tables(model, None)["baseline"]


def baseline_tables(model: FittedModel) -> Tables:
    """The baseline, with what predictions need: its errors, and where the data support them."""
    tables = _tables(model, _stride(model)) | {"follow_up": follow_up_table(model)}
    if model.data.robust and model.random is None and model.data.plan.options.sandwich != "plain":
        tables |= group_error_tables(model)
    if (direction := undetermined(model)).any():
        columns = pl.Series(range(len(direction)), dtype=pl.UInt32)
        tables["undetermined"] = pl.DataFrame({"column": columns, "weight": direction})
        tables["baseline_variance"] = tables["baseline_variance"].with_columns(
            undetermined=_means_along(model, direction)
        )
    return tables


def _stride(model: FittedModel) -> int | None:
    """Means are kept for each event time while there are few, and else for runs of them, so that a fit stays small.

    Where the strata alone are too many for the budget, as matched sets can be, there are none.
    """
    event_times, width = model.data.event_times, len(model.terms)
    with_events = int((np.diff(event_times.bounds) > 1).sum())
    if not width or 8 * 3 * width * with_events > model.data.budget.share(0.5):
        return None
    return math.ceil((len(event_times.times) - len(event_times.rows)) * width / MOST_MEANS)


def _means_along(model: FittedModel, direction: np.ndarray) -> np.ndarray:
    """By the baseline's rows."""
    event_times, weights = model.data.event_times, np.zeros(model.sweep.width)
    weights[model.data.columns], means = direction, np.empty(len(event_times.times))
    for group, values, _ in model.run(_MeansAlong(weights)):
        if values is not None:
            means[slice(*event_times.bounds[[group.strata.start, group.strata.stop]])] = values
    return means[np.isfinite(event_times.times)]


def _tables(model: FittedModel, stride: int | None) -> Tables:
    event_times = model.data.event_times
    log_hazard, variance = np.empty((2, len(event_times.times)))
    begins = np.zeros(0, np.int64) if stride is None else _runs(event_times.bounds, stride)[0]
    means = np.empty((len(begins), len(model.terms)), order="F")
    for group, values, _ in model.run(_BaselineTerms(model.sweep.point(model.beta).beta, stride)):
        if values is not None:
            first, end = event_times.bounds[[group.strata.start, group.strata.stop]]
            log_hazard[first:end], variance[first:end], run_means = values
            if run_means is not None:
                means[slice(*np.searchsorted(begins, [first, end]))] = run_means[:, model.sweep.columns]
    real = np.isfinite(event_times.times)  # each stratum has one more entry than it has event times
    stratum = np.repeat(np.arange(len(event_times.rows)), np.diff(event_times.bounds))[real]
    frame = pl.DataFrame({"stratum": stratum, "time": event_times.times[real], "log_hazard": log_hazard[real]})
    hazard = pl.col("log_hazard").exp()
    frame = frame.with_columns(hazard=hazard, cumhaz=hazard.cum_sum().over("stratum")).select(COLUMNS)
    labels = (label[stratum].rename(stratum_column(label.name)) for label in event_times.labels)
    tables = {
        "baseline": pl.DataFrame([*labels, *frame]),
        "baseline_variance": pl.DataFrame({"relative_variance": variance[real] / model.data.effective_scale}),
    }
    if stride is not None:
        columns = {f"mean{j + 1}": column for j, column in enumerate(means.T)}
        tables["baseline_means"] = pl.DataFrame({"first_row": np.cumsum(real)[begins] - 1, **columns})
    return tables


def stratum_bounds(record: Record, baseline: pl.DataFrame) -> tuple[pl.DataFrame, np.ndarray]:
    """The labels of the baseline's S strata, and bounds (S + 1,): stratum s has the rows bounds[s]:bounds[s + 1]."""
    if not (names := record["roles"]["strata"]):
        return pl.DataFrame(height=1), np.array([0, baseline.height])
    labels = baseline[[stratum_column(name) for name in names]]
    changes = np.logical_or.reduce([series.ne_missing(series.shift()).to_numpy() for series in labels])
    return labels[np.flatnonzero(changes)], np.append(np.flatnonzero(changes), baseline.height)
