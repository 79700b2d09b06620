"""Tables of hazard ratios for readers. Each is written for a journal, or drawn as a forest plot with numbers."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import polars as pl

from coxpois.inference.effects import Effect, effects, with_increment
from coxpois.inference.labels import Labels
from coxpois.inference.record import Record, Tables
from coxpois.messages import count
from coxpois.output.formatting import decimals, interval, p_value, ratio
from coxpois.output.journal import Cell, JournalTable, Row, cell_text
from coxpois.output.plots.chart import Chart, TextColumn
from coxpois.output.plots.forest import forest
from coxpois.output.small_cells import HIDDEN, SmallCells
from coxpois.output.wording import cohort_size, follow_up, measure, model_name, robust_variance

_WORDS = {"reference": "1 (reference)", "spline": "see curve", "unknown": "not estimable", "hidden": HIDDEN}
_RATIOS = dict.fromkeys(("hr", "hr_low", "hr_high"), pl.Float64)


@dataclass(frozen=True)
class RatioLine:
    """With only a name, and perhaps a p, it is a heading."""

    name: str
    ratio: str = ""
    estimate: Mapping[str, Any] = field(default_factory=dict)  # what is drawn: hr, hr_low and hr_high
    events: Cell | None = None
    p: float | None = None
    indent: int = 0


@dataclass(frozen=True)
class RatioTable:
    title: str
    lines: Sequence[RatioLine]
    measure: str = "hazard ratio"
    notes: Sequence[str] = ()
    first: str = ""  # the heading of the names
    p_heading: str = "p"
    fewest: int = 0  # a count of events below this, but for 0, is not shown

    def journal(self) -> JournalTable:
        """Without the columns that would be empty."""
        columns: dict[str, list[Cell]] = {
            "Events": [self._events(line.events) for line in self.lines],
            f"{self.measure.capitalize()} (95% CI)": [line.ratio for line in self.lines],
            self.p_heading: [p_value(line.p) for line in self.lines],
        }
        columns = {name: cells for name, cells in columns.items() if any(cell != "" for cell in cells)}
        rows = [
            Row([line.name, *cells], line.indent) for line, *cells in zip(self.lines, *columns.values(), strict=True)
        ]
        return JournalTable(self.title, [self.first, *columns], rows, self.notes)

    def _events(self, events: Cell | None) -> Cell:
        if isinstance(events, int) and 0 < events < self.fewest:
            return f"<{self.fewest}"
        return "" if events is None else events

    def chart(self) -> Chart:
        """A row for each line, with the table's text on both sides of the intervals."""
        table = self.journal()
        ratios = pl.DataFrame(
            [[line.estimate.get(key) for key in _RATIOS] for line in self.lines], _RATIOS, orient="row"
        )
        chart = forest([line.name for line in self.lines], ratios, self.title, measure=self.measure.capitalize())
        assert chart.y.ticks is not None
        names = ["\N{EM SPACE}" * line.indent + name for line, (_, name) in zip(self.lines, chart.y.ticks, strict=True)]
        columns = [TextColumn(self.first, names, "left", [not line.ratio for line in self.lines])]
        for i, heading in enumerate(table.header[1:], 1):
            texts = [cell_text(row.cells[i]) for row in table.rows]
            columns.append(TextColumn(heading, texts, "left" if heading == "Events" else "right"))
        return replace(chart, columns=columns)


def ratio_text(estimate: Mapping[str, Any], kind: str = "ratio") -> str:
    """'1.08 (1.05 to 1.12)', with more decimals if the interval needs them."""
    if kind in _WORDS:
        return _WORDS[kind]
    digits = decimals(estimate["hr_low"], estimate["hr_high"], least=2)
    return f"{ratio(estimate['hr'], digits)} ({interval(estimate['hr_low'], estimate['hr_high'], digits)})"


def effect_line(effect: Effect, name: str, indent: bool) -> RatioLine:
    drawn = {"hr": 1.0} if effect.kind == "reference" else {} if effect.kind in _WORDS else effect.estimate
    p = None if effect.kind == "unknown" else effect.estimate.get("p")
    return RatioLine(name, ratio_text(effect.estimate, effect.kind), drawn, effect.events, p, indent)


def effect_lines(listed: Iterable[Effect]) -> Iterator[RatioLine]:
    for heading, run in groupby(listed, lambda effect: effect.heading):
        group = list(run)
        if heading:
            yield RatioLine(heading, p=group[0].heading_p)
        yield from (
            effect_line(effect, effect.level if heading else effect.full_label, bool(heading)) for effect in group
        )


def fit_table(record: Record, tables: Tables) -> RatioTable:
    """Every term of the model."""
    listed = [effect for effect in effects(record, tables) if effect.kind not in ("basis", "product")]
    notes = [_model_note(record)]
    if any(effect.kind == "spline" or effect.heading_p is not None for effect in listed):
        by_group = ", or, where ratios are given by group, that they are equal" if "contrasts" in tables else ""
        notes.append(f"A p value without a ratio tests that the variable has no effect{by_group}.")
    lines = list(effect_lines(listed))
    notes += _hidden_note(record, lines)
    return RatioTable(f"{measure(record).capitalize()}s", lines, measure(record), notes, "Variable")


def _hidden_note(record: Record, lines: Sequence[RatioLine]) -> list[str]:
    return [SmallCells.of(record["options"]).note] if any(HIDDEN in (line.ratio, line.events) for line in lines) else []


def contrast_lines(record: Record, tables: Tables) -> RatioTable | None:
    """The ratios by group alone, if the model has any."""
    listed = [effect for effect in effects(record, tables) if effect.by_group]
    title = f"{measure(record).capitalize()}s by group (the p beside a heading is for interaction)"
    return RatioTable(title, list(effect_lines(listed)), measure(record)) if listed else None


def _model_note(record: Record) -> str:
    labels = Labels(record["labels"])
    clusters = " and ".join(labels.variable(level["level"]) for level in record["levels"])
    parts = [f"{model_name(record)} for {clusters}" if clusters else model_name(record)]
    if strata := record["roles"]["strata"]:
        parts.append(f"stratified by {', '.join(map(labels.variable, strata))}")
    if record["robust"]:
        parts.append(f"with a {robust_variance(record, labels)}")
    size = f"{cohort_size(record)}, {count(record['events'], 'event')}, {follow_up(record)}"
    unsound = "" if record["converged"] else " THE FIT DID NOT CONVERGE."
    return f"{', '.join(parts)}; {size}. CI, confidence interval.{unsound}"


def subgroup_table(record: Record, tables: Tables) -> RatioTable | None:
    """For each term, the whole cohort's ratio, and then each subgroup's."""
    if "subgroups" not in tables:
        return None
    labels = Labels(record["labels"])
    terms: dict[str, list[dict[str, Any]]] = {}
    for row in tables["subgroups"].iter_rows(named=True):
        terms.setdefault(with_increment(row["label"], row), []).append(row)
    terms = {name: rows for name, rows in terms.items() if any(row["by"] for row in rows)}
    lines = []
    for name, rows in terms.items():
        if len(terms) > 1:
            lines.append(RatioLine(name))
        for by, run in groupby(rows, lambda row: row["by"]):
            group = list(run)
            if by:
                lines.append(RatioLine(labels.variable(by), p=group[0]["p_interaction"], indent=len(terms) > 1))
            lines += [_subgroup_line(row, labels, len(terms) > 1) for row in group]
    title = f"{measure(record).capitalize()}{f' for {next(iter(terms))},' if len(terms) == 1 else 's'} by subgroup"
    note = "Each subgroup is fitted alone. The p for interaction is a Wald test, from a joint fit of them all."
    if any(line.ratio == _WORDS["unknown"] for line in lines):
        note += " A ratio is not estimable if its fit did not converge, or its term is aliased or infinite there."
    notes = [note, *_hidden_note(record, lines)]
    return RatioTable(title, lines, measure(record), notes, "Subgroup", "p for interaction") if lines else None


def _subgroup_line(row: Mapping[str, Any], labels: Labels, nested: bool) -> RatioLine:
    curved = "(spline)" in row["label"] or "(polynomial)" in row["label"]
    kind = "spline" if curved else "unknown" if row["hr"] is None else "ratio"
    name = labels.level(row["by"], row["level"]) if row["by"] else "All"
    text, events = HIDDEN if row.get("hidden") else ratio_text(row, kind), row["events"]
    return RatioLine(name, text, row, HIDDEN if events is None else events, indent=nested + bool(row["by"]))
