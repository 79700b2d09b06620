"""The plain tables as a journal prints them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from coxpois.description import flow
from coxpois.description.coarse_curves import rounding_step
from coxpois.description.curves import COMPETING, EVENT, MEAN_EVENTS, SURVIVAL
from coxpois.description.design import Design
from coxpois.description.follow_up import Span
from coxpois.description.groups import OVERALL, GroupKey
from coxpois.description.variables import PEOPLE, decimals_for, summary_decimals
from coxpois.inference.labels import Labels
from coxpois.inference.record import Tables
from coxpois.messages import listing
from coxpois.output.journal import Cell, JournalTable, Row
from coxpois.output.small_cells import HIDDEN, SmallCells
from coxpois.runtime.units import DAYS_PER_YEAR

Line = dict[str, Any]
CURVE_NAMES = {
    SURVIVAL: "Survival",
    EVENT: "Cumulative incidence",
    MEAN_EVENTS: "Mean number of events per person",
    COMPETING: "Cumulative incidence of competing events",
}


@dataclass(frozen=True)
class Wording:
    """What the tables' titles and notes need to know of the cohort."""

    labels: Labels
    units: str  # what `people` counts: People or Cells
    time_unit: str | None
    time_title: str
    dates: bool
    origin: str | None
    weight: str | None
    design: Design
    where: str | None  # None too if it could name people
    varying: frozenset[str]
    quartiles: frozenset[str]  # the --by columns that were cut
    spans: dict[GroupKey, Span]  # of the curves
    rule: SmallCells

    def cell(self, value: Cell | None) -> Cell:
        """For a figure that is absent only if --min-cell hides it, or if there is no one for it to describe."""
        return value if value not in (None, "") else HIDDEN if self.rule else ""

    def notes(self, rows: Sequence[Row]) -> list[str]:
        return [self.rule.note] if self.rule and any(HIDDEN in row.cells[1:] for row in rows) else []

    @property
    def person_time(self) -> str:
        return f"Person-{self.time_unit or 'time'}"

    def plotted(self, time: Any) -> np.ndarray:
        """Days become years from the origin, or calendar years."""
        if not self.dates:
            return np.asarray(time, float)
        return np.asarray(time, float) / DAYS_PER_YEAR + (0 if self.origin else 1970)

    def time_text(self, time: float) -> str:
        if self.dates and not self.origin:
            return str(np.datetime64(math.floor(time), "D")).removesuffix("-01-01")
        return f"{round(float(self.plotted(time)), 2) if self.dates else time:,.6g}"

    def by_text(self, by: str) -> str:
        return f"quartile of {self.labels.variable(by)}" if by in self.quartiles else self.labels.variable(by)

    def curve_title(self, curve: str) -> str:
        """As in 'Survival from 65'."""
        span = self.spans[None, OVERALL]
        return f"{CURVE_NAMES[curve]} from {self.time_text(span.begin)}" if span.late else CURVE_NAMES[curve]

    def curve_label(self, by: str | None, group: str) -> str:
        """A group's name, with where its curve begins if that is later than the others'."""
        begin = self.spans[by, group].begin
        return f"{group} (from {self.time_text(begin)})" if begin > self.spans[None, OVERALL].begin else group

    def independence(self, by: str | None) -> str:
        """The sentence on what robust intervals take as independent."""

        def units(design: Design) -> str:
            return f"the groups of {design.levels[0]}" if design.levels else self.units.lower()

        if self.design.survey:
            return f"Intervals follow the survey's design, with {units(self.design)} as its sampling units."
        text = f"Intervals take {units(self.design)} as independent"
        if by in self.design.levels:
            text += f", and within one {by}, {units(self.design.by(by))}"
        return f"{text}, with a correction for leverage and Student's t." if self.design.corrected else f"{text}."


def _fixed(value: float | None, decimals: int) -> str:
    return "" if value is None else f"{round(value, decimals) + 0.0:,.{decimals}f}".removeprefix("+")


def _amount(value: float | None) -> str:
    return _fixed(value, decimals_for(value, 3) if value else 0)


def _with_interval(values: Sequence[float | None], scale: float, decimals: int) -> str:
    estimate, low, high = (_fixed(None if value is None else scale * value, decimals) for value in values)
    return f"{estimate} ({low} to {high})" if low and high else estimate


def _count_and_percent(count: int | None, percent: float | None, basis: str) -> str:
    share = "" if percent is None else "<0.1" if 0 < percent < 0.05 else f"{percent:.1f}"
    if basis != PEOPLE:
        return share and f"{share}%"
    return "" if count is None else f"{count:,} ({share}%)" if share else f"{count:,}"


def rows_for(frame: pl.DataFrame, by: str | None) -> pl.DataFrame:
    """Those of the whole cohort, and those of this column's groups."""
    return frame.filter(pl.col("by").is_null() | pl.col("by").eq_missing(by))


def cohort_table(tables: Tables, by: str | None, words: Wording) -> JournalTable:
    rates = rows_for(tables["rates"], by).rows(named=True)
    lines = tables["cohort"].filter(by=by) if by in words.varying else rows_for(tables["cohort"], by)
    lines = lines if by in words.quartiles else lines.filter(pl.col("variable").ne_missing(by))
    summaries = lines.partition_by("variable", maintain_order=True)
    rows = [*_rate_rows(rates, words), *(row for frame in summaries for row in _variable_rows(frame, words))]
    rows = _marked(rows, words)
    title = "Characteristics of the cohort" + (f", by {words.by_text(by)}" if by else "")
    by_time = [words.labels.variable(frame["variable"][0]) for frame in summaries if frame["basis"][0] != PEOPLE]
    notes = [" ".join(_cohort_notes(rates, by, words, by_time, len(by_time) == len(summaries)))]
    return JournalTable(title, ["", *(line["group"] for line in rates)], rows, [*notes, *words.notes(rows)])


def _marked(rows: list[Row], words: Wording) -> list[Row]:
    return [replace(row, cells=[row.cells[0], *map(words.cell, row.cells[1:])]) for row in rows]


def _rate_rows(rates: list[Line], words: Wording) -> Iterator[Row]:
    yield Row([words.units, *(line["people"] for line in rates)])
    yield Row([words.person_time, *(_amount(line["person_time"]) for line in rates)])
    yield Row(["Events", *(line["events"] for line in rates)])
    if "competing" in rates[0]:
        yield Row(["Competing events", *(line["competing"] for line in rates)])
    if words.weight:
        yield Row([f"Weighted {words.person_time.lower()}", *(_amount(line["weighted_person_time"]) for line in rates)])
        yield Row(["Weighted events", *(_amount(line["weighted_events"]) for line in rates)])
    overall = rates[0]["rate"] or 1.0
    scale = 100_000 if overall < 1e-3 else 1000
    decimals, per = decimals_for(scale * overall, 3), words.person_time.lower() if words.time_unit else "units of time"
    yield Row(
        [f"Rate per {scale:,} {per}", *(_fixed(line["rate"] and scale * line["rate"], decimals) for line in rates)]
    )
    ends = [[_fixed(line[end] and scale * line[end], decimals) for end in ("rate_low", "rate_high")] for line in rates]
    yield Row(["95% CI", *(" to ".join(pair) if all(pair) else "" for pair in ends)], indent=True)


def _variable_rows(frame: pl.DataFrame, words: Wording) -> Iterator[Row]:
    """`frame` has one variable's lines, for the whole cohort and then for each group."""
    name, heads = frame["variable"][0], frame.filter(pl.col("level").is_null()).rows(named=True)
    yield Row([words.labels.variable(name)])
    if heads[0]["mean"] is not None:
        decimals = summary_decimals(heads[0]["mean"], heads[0]["sd"])
        whole = all(line[key] is None or line[key] % 1 == 0 for line in heads for key in ("q1", "median", "q3"))
        means = [[_fixed(line[key], decimals) for key in ("mean", "sd")] for line in heads]
        yield Row(["Mean (SD)", *(f"{mean} ({sd})" if sd else mean for mean, sd in means)], indent=True)
        if heads[0]["median"] is not None:
            quartiles = ([line[key] for key in ("median", "q1", "q3")] for line in heads)
            medians = (_with_interval(values, 1, 0 if whole else decimals) for values in quartiles)
            yield Row(["Median (quartiles)", *medians], indent=True)
    elif frame["level"].null_count() == frame.height and heads[0]["missing_percent"] != 100:
        few = heads[0]["basis"] == PEOPLE and heads[0]["people"] is None
        yield Row(["Summary", *[""] * len(heads)] if few else ["Too many levels to list"], indent=True)
    for lines in frame.drop_nulls("level").partition_by("level", maintain_order=True):
        cells = (_count_and_percent(*line) for line in lines["people", "percent", "basis"].iter_rows())
        yield Row([words.labels.level(name, lines["level"][0]), *cells], indent=True)
    hidden = bool(words.rule) and heads[0]["missing_percent"] is None
    if hidden or any(line["missing"] or line["missing_percent"] for line in heads):
        cells = (_count_and_percent(line["missing"], line["missing_percent"], line["basis"]) for line in heads)
        yield Row(["Missing", *cells], indent=True)


def _cohort_notes(
    rates: list[Line], by: str | None, words: Wording, by_time: list[str], all_by_time: bool
) -> Iterator[str]:
    if by_time and all_by_time:
        yield "Means, quartiles and percentages are over person-time."
    else:
        changing = f", but over person-time for {' and '.join(by_time)}" if by_time else ""
        yield f"Values are at entry{changing}. A level's percentage is of those with a value."
    if by and sum(line["people"] or 0 for line in rates[1:]) > (rates[0]["people"] or 0):
        yield "People pass from group to group, and are counted in each that they were ever in."
    if by in words.quartiles:
        yield "The groups are cut at the quartiles of person-time."
    if words.weight:
        yield f"Counts are unweighted. Rates, means, quartiles and percentages are weighted by {words.weight}."
    if words.design.recurrent:
        yield "Every event of a person counts."
    yield words.independence(by) if words.design.robust else "The rate's interval is the exact Poisson one."


def flow_table(tables: Tables, words: Wording) -> JournalTable:
    frame = tables["flow"]
    columns = {"rows": "Cells" if words.units == "Cells" else "Rows", "people": "People", "events": "Events"}
    if frame["people"].is_null().all() or (frame["people"] == frame["rows"]).all():
        columns = {"rows": words.units, "events": "Events"}
    rows = []
    for line in frame.iter_rows(named=True):
        step = {
            flow.EXCLUDED: f"Less: {line['step'][:1].lower()}{line['step'][1:]}",
            flow.PART: f"lacking {line['step']}",
        }
        cells = [*("" if line[name] is None else line[name] for name in columns), _amount(line["person_time"])]
        if line["kind"] in (flow.DESCRIBED, flow.MODEL):
            cells = list(map(words.cell, cells))
        elif all(cell == "" for cell in cells):
            cells[0] = words.cell(None)
        rows.append(Row([step.get(line["kind"], line["step"]), *cells], line["kind"] in (flow.PART, flow.MODEL)))
    notes = [f"The condition is: {words.where}."] if words.where else []
    if (frame["kind"] == flow.PART).sum() > 1:
        notes.append("A row may lack several values. Otherwise it is counted at the first step that leaves it out.")
    notes += words.notes(rows)
    return JournalTable("Flow of exclusions", ["", *columns.values(), words.person_time], rows, notes)


def spans_text(by: str | None, words: Wording) -> str:
    """Where the curves begin and end, if that is not where follow-up does."""
    if not words.spans:
        return ""
    whole, sentences = words.spans[None, OVERALL], []
    spans = {key: span for key, span in words.spans.items() if key[0] in (None, by)}
    if whole.late:
        begin = words.time_text(whole.begin)
        sentences.append(f"The curves begin at {begin} ({words.time_title.lower()}), and are for those who reach it.")
    if later := [words.curve_label(*key) for key, span in spans.items() if span.begin > whole.begin]:
        sentences.append(f"Some begin later, when enough are at risk: {listing(later, 8)}.")
    if (short := [group for (_, group), span in spans.items() if span.cut_short]) and not words.rule:
        sentences.append(f"Some end early, where no one was left at risk until others entered: {listing(short, 8)}.")
    return " ".join(sentences)


def curve_method(curve: str, by: str | None, competing: bool, words: Wording) -> str:
    design = words.design
    method = {SURVIVAL: "Kaplan-Meier", EVENT: "Aalen-Johansen", MEAN_EVENTS: "Nelson-Aalen"}[curve]
    if curve == MEAN_EVENTS and competing:
        method = "Ghosh-Lin"
    weighted = f", weighted by {words.weight}" if words.weight else ""
    source = "the infinitesimal jackknife" if design.robust or competing else "Greenwood's formula"
    sentences = [f"{method} estimates{weighted}, with 95% intervals on the log scale from {source}."]
    if design.robust:
        sentences.append(words.independence(by))
    sentences.append(spans_text(by, words))
    if words.rule:
        sentences.append(
            f"Curves are read off only at times with no events or at least {words.rule.fewest:,} between them, and the "
            f"numbers at risk are rounded to the nearest {rounding_step(words.rule):,}."
        )
    return " ".join(filter(None, sentences))


def at_times_table(tables: Tables, by: str | None, words: Wording) -> JournalTable:
    frame = rows_for(tables["at_risk"], by)
    groups = [words.curve_label(*key) for key in frame["by", "group"].unique(maintain_order=True).iter_rows()]
    curves = frame.partition_by("curve", maintain_order=True)
    rows = [row for lines in curves for row in _curve_rows(lines, words)]
    rows.append(Row(["At risk"]))
    for at in curves[0].partition_by("time", maintain_order=True):
        rows.append(Row([words.time_text(at["time"][0]), *map(words.cell, at["at_risk"])], indent=True))
    curve = frame["curve"][0]
    title = words.curve_title(curve) + (f", by {words.by_text(by)}" if by else "")
    notes = [curve_method(curve, by, len(curves) > 1, words), *words.notes(rows)]
    return JournalTable(title, [words.time_title, *groups], rows, notes)


def _curve_rows(lines: pl.DataFrame, words: Wording) -> Iterator[Row]:
    """One kind of curve, at each marked time after it begins."""
    curve = lines["curve"][0]
    if curve == MEAN_EVENTS:
        scale, decimals = 1, decimals_for(max(lines["estimate"].drop_nulls(), default=1.0), 3)
        yield Row([CURVE_NAMES[curve]])
    else:
        scale, decimals = 100, 1
        yield Row([f"{CURVE_NAMES[curve]}, %"])
    for at in lines.partition_by("time", maintain_order=True):
        if at["time"][0] <= words.spans[None, OVERALL].begin and not at["events"].sum():
            continue
        cells = (
            _with_interval(values, scale, decimals) if events is not None else HIDDEN
            for events, *values in at["events", "estimate", "low", "high"].iter_rows()
        )
        yield Row([words.time_text(at["time"][0]), *cells], indent=True)
