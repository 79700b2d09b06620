"""The result of `describe`: its tables, its figures, its page and its files."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from coxpois.description.curves import COMPETING, MEAN_EVENTS, SURVIVAL
from coxpois.description.presentation import (
    Wording,
    at_times_table,
    cohort_table,
    flow_table,
)
from coxpois.errors import InputError
from coxpois.messages import listing
from coxpois.options.describe import DescribeOptions
from coxpois.output.atomic_folder import write_csv
from coxpois.output.formatting import warning_list
from coxpois.output.journal import JournalTable, cell_text
from coxpois.output.plots.axes import Axis
from coxpois.output.plots.survival import MOST_CURVES, SurvivalCurve, inline_svg, survival_figure
from coxpois.output.privacy import Shareable
from coxpois.output.report.html import alerts, document, note, tag
from coxpois.output.saving import RecordFile, Savable, run_record
from coxpois.tables.names import Names

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Description(Savable):
    """A cohort before any model, as `coxpois.describe` returns it. Print it for the flow and Table 1.

    `save` writes the tables as CSV, Markdown and LaTeX, the figures, and description.html.

    Attributes
    ----------
    tables : dict of str to polars.DataFrame
        By the name of each one's file: `flow`, `rates`, `cohort`, `curves` and `at_risk`. Cells have no curves.
    warnings : list of str
        What to know before reading them.

    Examples
    --------
    >>> description = coxpois.describe("acs.parquet", secondary="pm.parquet", variables=["x1"], by="pm25")
    >>> description.tables["rates"].height
    5
    >>> description.save("cohort-description")
    """

    tables: dict[str, pl.DataFrame]
    warnings: list[str]
    _words: Wording
    _options: DescribeOptions

    @property
    def _splits(self) -> list[str | None]:
        """The --by columns, or None alone."""
        return self.tables["rates"]["by"].drop_nulls().unique(maintain_order=True).to_list() or [None]

    def _journal(self) -> dict[str, list[JournalTable]]:
        makers = {"table1": cohort_table} | ({"survival": at_times_table} if "curves" in self.tables else {})
        made = {name: [make(self.tables, by, self._words) for by in self._splits] for name, make in makers.items()}
        return {"flow": [flow_table(self.tables, self._words)], **made}

    def __repr__(self) -> str:
        journal = self._journal()
        texts = [table.text() for table in (*journal["flow"], *journal["table1"])]
        return "\n\n".join(filter(None, [*texts, warning_list(self.warnings)]))

    def _repr_html_(self) -> str:
        journal = self._journal()
        return "".join(table.html() for table in (*journal["flow"], *journal["table1"]))

    def plot(self, by: str | None = None, *, competing: bool = False) -> Figure:
        """Draw the curves, with their intervals and the numbers at risk.

        Parameters
        ----------
        by : str
            One of the `by` columns, or "" for the whole cohort. Default: the first.
        competing : bool
            Draw the incidence of the competing events, in place of the event's.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure. With more than eight groups it has the whole cohort's curve.

        Examples
        --------
        >>> description.plot().savefig("survival.pdf")
        """
        if "curves" not in self.tables:
            raise InputError("Cells have no times, and so no curves.")
        columns, words = [name for name in self._splits if name], self._words
        advice = f" The description is by: {listing(columns) or 'nothing'}."
        by = self._splits[0] if by is None else Names(columns, "plot").require(by, advice) if by else None
        by = by if self._drawn(by) else None
        curve = COMPETING if competing else self.tables["at_risk"]["curve"][0]
        if competing and not self._options.competing:
            raise InputError("There are no competing events to draw. Name them with `competing` in describe.")
        steps, marks = (
            self.tables[name].filter(pl.col("by").eq_missing(by), curve=curve) for name in ("curves", "at_risk")
        )
        curves = [
            drawn
            for (group,), at in marks.partition_by("group", as_dict=True).items()
            if (drawn := self._curve(by, group, curve, steps.filter(group=group), at))
        ]
        if not curves:
            raise InputError(f"With --min-cell {words.rule.fewest} there are too few events to draw these curves.")
        x = self._time_axis(marks["time"].unique(maintain_order=True), curves)
        percent = curve != MEAN_EVENTS
        title = f"{words.curve_title(curve)} (%)" if percent else words.curve_title(curve)
        return survival_figure(curves, x, title, by and words.labels.variable(by), percent=percent)

    def _curve(
        self, by: str | None, group: str, curve: str, steps: pl.DataFrame, marks: pl.DataFrame
    ) -> SurvivalCurve | None:
        """One group's, from its lines of `curves` and `at_risk`. None if --min-cell hides it."""
        words, span, steps = self._words, self._words.spans[by, group], steps.drop_nulls("estimate")
        values, at_risk = steps["estimate", "low", "high"].to_numpy(), marks["at_risk"]
        counts = [cell_text(words.cell(number)) for number in at_risk]
        drawn = SurvivalCurve(words.curve_label(by, group), words.plotted(steps["time"]), values, counts)
        if words.rule:
            return drawn if steps.height else None
        begin, end = words.plotted([span.begin, span.end])
        return drawn.as_steps(begin, curve == SURVIVAL, end)

    def _time_axis(self, marks: pl.Series, curves: list[SurvivalCurve]) -> Axis:
        """It has every marked time, and ends at the last if --times gave them."""
        words = self._words
        ticks = [(float(words.plotted(time)), words.time_text(time)) for time in marks]
        begin, end = min(ticks[0][0], *(curve.time[0] for curve in curves)), ticks[-1][0]
        if not self._options.times or end <= begin:
            end = max(end, *(curve.time[-1] for curve in curves))
        pad = 0.015 * (end - begin) or 1.0
        return Axis(words.time_title, begin - pad, end + pad, ticks)

    def _drawn(self, by: str | None) -> int:
        """How many of these groups have a curve to draw; 0 if they are too many."""
        rates, steps = (self.tables[name].filter(pl.col("by").eq_missing(by)) for name in ("rates", "curves"))
        groups = steps["group"].n_unique() if self._words.rule else rates.height
        return groups if groups <= MOST_CURVES else 0

    def _page(self, journal: dict[str, list[JournalTable]], figures: list[Figure], warnings: list[str]) -> str:
        parts = [tag("h1", "The cohort"), *alerts(warnings)]
        parts += [tag("h2", "Who is included"), journal["flow"][0].html(), tag("h2", "Table 1")]
        parts += [table.html() for table in journal["table1"]]
        for by, figure, table in zip(self._splits, figures, journal.get("survival", ()), strict=False):
            caption = table.notes[0]
            if not self._drawn(by):
                reason = "too many or too small" if self._words.rule else "too many"
                caption += f" The groups are {reason} to draw, so this is the whole cohort."
            elif by in self._words.varying:
                caption += " People change group as their value does, so a curve is for someone who stayed in one."
            parts += [tag("h2", table.title), tag("figure", inline_svg(figure), note(caption))]
            parts.append(replace(table, title="", notes=table.notes[1:]).html())
        return document("The cohort", *parts)

    def _record_file(self) -> RecordFile:
        return RecordFile("description.json", run_record(self._options, warnings=self.warnings), DescribeOptions)

    def _write(self, folder: Path, shared: Shareable) -> None:
        drawn = "curves" in self.tables and self._drawn(None)
        journal, figures = self._journal(), [self.plot(by) for by in self._splits if drawn]
        for name, frame in self.tables.items():
            write_csv(frame, folder / f"{name}.csv")
        for name, tables in journal.items():
            for number, table in enumerate(tables, 1):
                table.write(folder, _numbered(name, number))
        for number, figure in enumerate(figures, 1):
            figure.savefig(folder / f"{_numbered('curves', number)}.png", dpi=200)
            figure.savefig(folder / f"{_numbered('curves', number)}.pdf", metadata={"CreationDate": None})
        page = self._page(journal, figures, shared.record["warnings"])
        (folder / "description.html").write_text(page, encoding="utf-8", errors="replace")


def _numbered(name: str, number: int) -> str:
    """The files of a second --by column end in -2."""
    return name if number == 1 else f"{name}-{number}"
