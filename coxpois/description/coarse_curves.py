"""--min-cell: curves that are read off only at times with enough events between them, and rounded numbers at risk.

The steps of a curve and the numbers at risk would each give away the events between two times. So a time is shown only
if every count of events between it and its neighbors is 0 or not small: `_Series` lists those counts.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from coxpois.description.curves import COMPETING, SURVIVAL, CurveEstimate
from coxpois.description.follow_up import Span
from coxpois.description.groups import OVERALL, GroupKey
from coxpois.description.small_counts import hidden_groups
from coxpois.inference.record import Tables
from coxpois.output.small_cells import SmallCells, blanked
from coxpois.prediction.times import spaced_times

_PARTS = 6  # into which the time between two marks is cut


class _Series(NamedTuple):
    """The counts of events that a reader could find for one --by column: up to each time, and then in all."""

    shown: list[np.ndarray]  # (times + 1,) for each curve that is shown
    remainder: np.ndarray  # (kinds, times + 1) the whole cohort's less those: of hidden groups, or before a late curve


def coarse_curves(
    tables: Tables, shown_rates: pl.DataFrame, spans: dict[GroupKey, Span], rule: SmallCells, beyond_marks: bool
) -> Tables:
    """`curves` and `at_risk`. A group whose events are hidden in `shown_rates` has no curve.

    The groups of one column share their times, which are among the whole cohort's.
    """
    marks = tables["at_risk"]["time"].unique().sort().to_numpy()
    times = _finer(marks, beyond_marks)
    is_mark = np.isin(times, marks)
    candidates = np.argsort(~is_mark, kind="stable")  # the marks have first choice
    hidden = hidden_groups(shown_rates, "events")
    steps, marked = tables["curves"], tables["at_risk"].partition_by("by", "group", "curve", as_dict=True)
    read = {
        (by, group, curve): _read_off(
            steps.filter(pl.col("by").eq_missing(by), group=group, curve=curve), lines, times, spans[by, group]
        )
        for (by, group, curve), lines in marked.items()
    }
    curves, at_risk, begin = [], [], spans[None, OVERALL].begin
    for column in tables["rates"]["by"].unique(maintain_order=True):  # the whole cohort comes first
        series = _series(read, tables["rates"], column, hidden)
        if rule.small(series.remainder[:, -2]).any():  # a few events come before some groups' curves, at every time
            hidden |= {key for key, span in spans.items() if key[0] == column and span.begin > begin}
            series = _series(read, tables["rates"], column, hidden)
        chosen = spaced_times(np.vstack([*series.shown, *series.remainder]), candidates, rule.fewest)
        if column is None:
            candidates = candidates[chosen[candidates]]
        for (by, group, curve), frame in read.items():
            if by == column:
                shown = chosen & ((by, group) not in hidden)
                curves.append(frame.filter(shown).drop_nulls("estimate").with_columns(events=pl.lit(None, pl.Int64)))
                lines = blanked(marked[by, group, curve], ~shown[is_mark], ["events", *CurveEstimate._fields])
                at_risk.append(_rounded(lines, rule))
    return {"curves": pl.concat(curves), "at_risk": pl.concat(at_risk)}


def rounding_step(rule: SmallCells) -> int:
    """--min-cell, rounded up to tens."""
    return -(-rule.fewest // 10) * 10


def _series(read: dict[tuple, pl.DataFrame], rates: pl.DataFrame, column: str | None, hidden: set[GroupKey]) -> _Series:
    totals = {(line["by"], line["group"]): line for line in rates.iter_rows(named=True)}
    shown, remainder = [], {}
    for (by, group, curve), frame in read.items():
        counts = np.append(frame["events"], totals[by, group]["competing" if curve == COMPETING else "events"])
        if by is None:
            remainder[curve] = counts.copy()
        if by == column and (by, group) not in hidden:
            shown.append(counts)
            remainder[curve] -= counts
    return _Series(shown, np.array(list(remainder.values())))


def _finer(marks: np.ndarray, beyond: bool) -> np.ndarray:
    edges = np.append(marks, 2 * marks[-1] - marks[-2]) if beyond and len(marks) > 1 else marks
    return np.interp(np.arange((len(edges) - 1) * _PARTS + 1) / _PARTS, np.arange(len(edges)), edges)


def _read_off(steps: pl.DataFrame, marked: pl.DataFrame, times: np.ndarray, span: Span) -> pl.DataFrame:
    """One curve at these times, with the events up to each. It is null outside its span."""
    first = 1.0 if marked["curve"][0] == SURVIVAL else 0.0
    margin = 1e-9 * np.abs(times)
    index = np.searchsorted(steps["time"].to_numpy(), times + margin, "right")
    known = (times + margin >= span.begin) & (times <= span.end)
    columns = {"time": times, "events": np.append(0, steps["events"].to_numpy().cumsum())[index]}
    for name in CurveEstimate._fields:
        values = np.append(0.0 if name == "se" else first, steps[name].to_numpy())
        columns[name] = np.where(known, values[index], np.nan)
    labels = marked["by", "group", "curve", "curve_from"].head(1)
    frame = pl.DataFrame(columns, nan_to_null=True).join(labels, how="cross")
    return frame.with_columns(at_risk=pl.lit(None, pl.Int64)).select(steps.columns)


def _rounded(marked: pl.DataFrame, rule: SmallCells) -> pl.DataFrame:
    """Rounded counts have no small differences, from one time or group to another."""
    step = rounding_step(rule)
    for name in ("at_risk", "events"):
        counts = marked[name].cast(float).to_numpy()
        rounded = np.where(rule.small(counts), np.nan, step * np.round(counts / step))
        marked = marked.with_columns(pl.Series(name, rounded, nan_to_null=True).cast(pl.Int64))
    return marked
