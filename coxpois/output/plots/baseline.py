"""The chart of the baseline cumulative hazard."""

import math

import numpy as np

from coxpois.cohort.problems import label
from coxpois.formula import Encoding
from coxpois.inference.baseline import stratum_bounds
from coxpois.inference.labels import Labels
from coxpois.inference.record import Record, Tables, all_coefficients
from coxpois.messages import count, listing
from coxpois.output.plots.axes import axis, round_step
from coxpois.output.plots.chart import MID_BLUE, SERIES, Chart, Key, Line
from coxpois.output.plots.coefficients import plotted_time, time_title
from coxpois.output.report.disclosure import FEWEST, is_personal
from coxpois.output.small_cells import SmallCells
from coxpois.output.wording import is_poisson

_FEWEST_ROWS, _MOST_STEPS = 20, 100


def baseline_chart(record: Record, tables: Tables) -> Chart | None:
    """Read off at round times, with several events between each, so that no one's own event time is drawn."""
    baseline, strata = tables["baseline"], record["roles"]["strata"]
    chosen = [stratum for stratum, rows in record["largest_strata"] if rows >= _FEWEST_ROWS]
    if not chosen or is_poisson(record) or any(is_personal(record, name, record["strata"]) for name in strata):
        return None
    labels, bounds = stratum_bounds(record, baseline)
    times, log_hazard = baseline["time"].to_numpy(), baseline["log_hazard"].to_numpy()
    person, log_ratio = _typical_person(record, tables)
    log_hazard = log_hazard + log_ratio
    # Covariates far from 0 can take the baseline out of a float's range. It is then drawn divided by exp(shift).
    shift = max(log_hazard[bounds[s] : bounds[s + 1]].max() for s in chosen)
    shift = round(shift) if abs(shift) > 30 else 0
    # Each event time has an event or more, so a step of --min-cell event times is never small.
    fewest = max(math.ceil(FEWEST * record["event_times"] / record["events"]), SmallCells.of(record["options"]).fewest)
    # No curve begins before the first event, as one with few events, and so long steps, otherwise would.
    earliest, latest = plotted_time(record, np.array([times.min(), times.max()]))
    step = round_step((latest - earliest or 1) / _MOST_STEPS)
    begin, curves = step * (math.ceil(earliest / step) - 1), {}
    for s in chosen:
        rows = slice(bounds[s], bounds[s + 1])
        grid, passed = _round_times(plotted_time(record, times[rows]), fewest)
        if len(grid) > 1:
            curves[s] = np.maximum(grid, begin), np.append(0, np.cumsum(np.exp(log_hazard[rows] - shift)))[passed]
    if not curves:
        return None
    few = len(curves) <= len(SERIES)
    marks = [
        Line(*curve, SERIES[i] if few else MID_BLUE, 1.8 if few else 0.9) for i, curve in enumerate(curves.values())
    ]
    words = Labels(record["labels"])
    names = [
        ", ".join(
            f"{words.variable(name)}: {words.level(name, label(labels, column, s))}"
            for name, column in zip(strata, labels.columns, strict=True)
        )
        for s in curves
    ]
    x = axis(time_title(record), *(mark.x for mark in marks), margin=0.01)
    y = axis("Cumulative hazard" + (f" / exp({shift})" if shift else ""), *(mark.y for mark in marks), margin=0.02)
    if record["levels"]:
        person += " in an average cluster"
    caption = f"For {person}, read off at round times."
    if len(curves) < record["strata"]:
        caption += f" Shown: {len(curves)} of the largest among {count(record['strata'], 'stratum', 'strata')}."
    legend = list(map(Key, SERIES, names)) if few and strata else []
    title = "Baseline cumulative hazard, for a typical person" if log_ratio else "Baseline cumulative hazard"
    return Chart(title, x, y, marks, caption, legend)


def _typical_person(record: Record, tables: Tables) -> tuple[str, float]:
    """Who they are, and their log hazard ratio against covariates 0. Where the fit knows of nobody, it is that."""
    typical, labels = record["typical"], Labels(record["labels"])
    if not typical or not record["terms"]:
        return "covariates 0", 0.0
    values = [f"{labels.variable(name)}: {labels.level(name, value)}" for name, value in typical["values"].items()]
    beta, _ = all_coefficients(record, tables, Encoding.from_json(record["encoding"]))
    return f"a typical person ({listing(values, 12)})", float(beta @ typical["design"])


def _round_times(times: np.ndarray, fewest: int) -> tuple[np.ndarray, np.ndarray]:
    """Round times with at least `fewest` event times between neighbours, and how many event times each has passed."""
    step = round_step((np.ptp(times) or abs(times[0]) or 1) / min(_MOST_STEPS, max(len(times) / fewest, 1)))
    grid = step * np.arange(math.ceil(times[0] / step) - 1, math.floor(times[-1] / step) + 1)
    passed, kept = np.searchsorted(times, grid, side="right"), [0]
    for i in range(1, len(grid)):
        if passed[i] - passed[kept[-1]] >= fewest:
            kept.append(i)
    return grid[kept], passed[kept]
