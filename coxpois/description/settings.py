"""What the curves need to know before they are made: the competing events, where they begin, and the marked times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from coxpois.cohort.bands import parse_time
from coxpois.cohort.columns import START, STOP
from coxpois.cohort.outcome import Outcome
from coxpois.cohort.prepare import PreparedCohort
from coxpois.cohort.problems import time_label
from coxpois.cohort.scan import analysis_time
from coxpois.description.design import Design
from coxpois.description.groups import Grouping
from coxpois.description.plan import DescribePlan
from coxpois.description.start import Begins, find_begins
from coxpois.errors import InputError
from coxpois.messages import Warnings, listing, note
from coxpois.output.plots.axes import round_step
from coxpois.prediction.times import parse_times
from coxpois.runtime.units import DAYS_PER_YEAR
from coxpois.tables.values import common_key, to_labels

_CENSORING = ("0", "false", "no", "alive", "censored")
_MOST_MARKS = 8


def on_calendar(plan: DescribePlan) -> bool:
    return plan.dates and not plan.roles.origin


@dataclass(frozen=True)
class CurveSettings:
    competing: Outcome | None
    first: float  # the analysis time of the first entry
    begins: Begins  # those at which the curves begin
    asked: bool  # whether --curves-from gave that
    times: np.ndarray  # of the numbers at risk
    slack: float  # entries this close to the beginning count as at it: a birthday is not a whole number of YEARs

    def events_after(self, begins: np.ndarray, tolerance: float) -> np.ndarray:
        """Events at the very time of --curves-from count, as in R. Those at a late beginning that was found do not."""
        return np.where((begins > self.first) & (not self.asked), begins + tolerance, begins - tolerance)


def curve_settings(
    cohort: PreparedCohort, plan: DescribePlan, groupings: Sequence[Grouping], design: Design, warnings: Warnings
) -> CurveSettings | None:
    options, calendar = plan.asked, on_calendar(plan)
    if plan.options.count:
        if options.competing or options.times or options.curves_from:
            raise InputError("Cells have no times, and so no curves. Leave out --competing, --times and --curves-from.")
        return None
    first, end, outcomes = np.inf, -np.inf, []
    for rows, _ in cohort.rows.parts():
        first, end = min(first, analysis_time(rows, START).min()), max(end, analysis_time(rows, STOP).max())
        outcomes.append(rows[plan.roles.event].unique())
    first = first if plan.roles.start else 0.0
    competing = _competing(cohort, plan, pl.concat(outcomes).unique().drop_nulls(), warnings)
    asked_times = parse_times(options.times, plan.dates, calendar) if options.times else None
    slack = 1.0 if plan.dates and plan.roles.origin else 0.0

    def all_at(time: float) -> Begins:
        return {grouping.column: np.full(len(grouping.names), time) for grouping in groupings}

    if options.curves_from is not None:
        begins = all_at(_asked_begin(plan, end, asked_times))
    elif plan.roles.start or plan.timed:
        begins = find_begins(cohort, groupings, competing, _possible_begins(plan, first, end, slack), design.sampled)
    else:  # everyone is at risk from the start
        begins = all_at(first)
    begin = begins[None][0]
    times = _round_times(plan, begin, end) if asked_times is None else asked_times
    has_room = len(times) > 1 and times[0] - begin > (times[1] - times[0]) / 3
    if asked_times is None and begin > first + slack and has_room:  # a late beginning is marked too
        times = np.append(begin, times)
    return CurveSettings(competing, first, begins, options.curves_from is not None, times, slack)


def _asked_begin(plan: DescribePlan, end: float, times: np.ndarray | None) -> float:
    text, calendar = str(plan.asked.curves_from), on_calendar(plan)
    begin = parse_time(text, "--curves-from", plan.dates, not calendar)
    if begin >= end:
        raise InputError(f"--curves-from {text} is after the last exit, {time_label(end, calendar)}.")
    if times is not None and times[0] < begin:
        raise InputError(f"--times begin before --curves-from {text}. Give later ones.")
    return begin


def _possible_begins(plan: DescribePlan, first: float, end: float, slack: float) -> np.ndarray:
    """The first entry, and then up to 100 round times in the readers' unit; on the calendar, firsts of the month."""
    if on_calendar(plan):
        months = np.arange(*np.array([first, end]).astype("datetime64[D]").astype("datetime64[M]") + [0, 1])
        times = months.astype("datetime64[D]").astype(float) if len(months) > 24 else np.arange(np.ceil(first), end)
    else:
        scale = DAYS_PER_YEAR if plan.dates else 1.0
        step = round_step((end - first) / scale / 100 or 1.0)
        times = scale * np.round(step * np.arange(np.ceil(first / scale / step), end / scale / step), 12)
    return np.append(first, times[times > first + slack])


def _round_times(plan: DescribePlan, begin: float, end: float) -> np.ndarray:
    """Round numbers in the readers' unit; on the calendar, New Year's Days."""
    scale, zero = DAYS_PER_YEAR if plan.dates else 1.0, 1970 if on_calendar(plan) else 0
    low, high = zero + begin / scale, zero + end / scale
    if high <= low or (on_calendar(plan) and high - low < 2):
        return np.unique(np.linspace(begin, end, 4).round() if plan.dates else [begin, end])
    step = max(round_step((high - low) / _MOST_MARKS), 1 if on_calendar(plan) else 0)
    if plan.unit == "months" and step >= 5:
        step = 6 if step == 5 else 12 * round_step((high - low) / 12 / _MOST_MARKS if step > 10 else 1)
    half = round(2 * low / step) * step / 2  # as for a cohort that enters at 65, with marks 10 years apart
    first = half if abs(half - low) < 0.002 * step and half % 1 == 0 else step * np.ceil(low / step - 0.002)
    marks = first + step * np.arange(np.floor((high - first) / step + 1e-9) + 1)
    if on_calendar(plan):
        return np.maximum((marks - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(float), begin)
    return np.maximum(marks * scale, begin)


def _competing(cohort: PreparedCohort, plan: DescribePlan, values: pl.Series, warnings: Warnings) -> Outcome | None:
    """`values` are those of the outcome column. Nothing is taken to compete unless it is asked for."""
    others, column = values.filter(~cohort.cleaner.outcome.holds(values)).sort(), plan.roles.event
    typed = to_labels(others).str.strip_chars().str.to_lowercase()
    spell = common_key([values.dtype, pl.String()])
    censoring, asked = typed.is_in(_CENSORING), [text.lower() for text in plan.asked.competing]
    if not asked:
        if (~censoring).sum() > (0 if censoring.any() else 1):  # with no usual code for censoring, one other is that
            unexplained = listing(to_labels(others.filter(~censoring)).to_list(), 8)
            warnings.add(
                f"The curves count '{column}' {unexplained} as censoring. "
                "If any of those rules the event out, as another cause of death does, the curves overstate the "
                "risk: name them with --competing."
            )
        return None
    held = listing(to_labels(others).to_list()) or "none"
    if asked == ["other"] and "other" not in typed:
        if not (censoring.any() or getattr(plan.options, "blank_event", None) == "censored") or censoring.all():
            raise InputError(
                f"--competing other takes the values of '{column}' that are neither the event nor censoring "
                f"({', '.join(_CENSORING)}), and needs both kinds. List those that compete, from: {held}."
            )
        chosen = ~censoring
    else:
        labels, wanted = spell(others).str.strip_chars().str.to_lowercase(), spell(pl.Series(asked))
        if absent := [text for text, key in zip(plan.asked.competing, wanted, strict=True) if key not in labels]:
            raise InputError(
                f"--competing lists {listing(absent)}, but the values of '{column}' that are not the event are: {held}."
            )
        chosen = labels.is_in(wanted.implode())
    note(f"Competing with the event: '{column}' {listing(to_labels(others.filter(chosen)).to_list())}.")
    return Outcome(others.filter(chosen))
