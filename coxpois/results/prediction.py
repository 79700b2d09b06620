"""What `coxpois predict` prints and saves."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from coxpois.inference.record import Record
from coxpois.messages import count
from coxpois.options.postfit import PredictOptions
from coxpois.output.atomic_folder import write_csv
from coxpois.output.formatting import fill, number, table, warning_list
from coxpois.output.plots.axes import axis
from coxpois.output.plots.coefficients import plotted_time, time_title
from coxpois.output.plots.survival import MOST_CURVES, SurvivalCurve, survival_figure
from coxpois.output.privacy import Shareable, personal_columns, shown_expression
from coxpois.output.saving import RecordFile, Savable, run_record
from coxpois.output.small_cells import HIDDEN, SmallCells
from coxpois.output.wording import is_poisson, time_unit
from coxpois.runtime.units import DAYS_PER_YEAR
from coxpois.tables.values import to_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 10


@dataclass(frozen=True, repr=False)
class Prediction(Savable):
    """What the command prints and saves. Python callers get only the table."""

    table: pl.DataFrame
    warnings: list[str]
    notes: list[str]
    options: PredictOptions
    record: Record

    def __repr__(self) -> str:
        body = self._average_text() if self.options.average else self._individual_text()
        return "\n\n".join(filter(None, [*body, *map(fill, self.notes), warning_list(self.warnings)]))

    def _individual_text(self) -> list[str]:
        head, cells = self.table.head(_SHOWN), is_poisson(self.record)
        shown = ("relative_rate", "expected", "rate") if cells else ("relative_hazard", "cumhaz", "survival")
        columns = {s.name: to_labels(s).fill_null("").to_list() for s in head[:, : head.columns.index(shown[0])]}
        columns |= {name: list(map(number, head[name])) for name in shown}
        if head[f"{shown[-1]}_low"].count():
            ends = head[f"{shown[-1]}_low", f"{shown[-1]}_high"].iter_rows()
            columns["95% interval"] = ["" if low is None else f"{number(low)} to {number(high)}" for low, high in ends]
        title = count(self.table.height, "prediction") + (f"; the first {_SHOWN}" if self.table.height > _SHOWN else "")
        return [title, table(list(columns), zip(*columns.values(), strict=True), left=0)]

    def _average_text(self) -> list[str]:
        """Each curve at a few of its times."""
        curves = self.table.partition_by("scenario", maintain_order=True)
        blank = HIDDEN if self._rule else ""
        parts = [f"Survival standardised over {count(self.table['people'][0], 'person', 'people')}"]
        for curve in curves:
            shown = curve.reverse().gather_every(-(-curve.height // _SHOWN)).reverse()
            header, columns = [self._time_title()], [[f"{time:.6g}" for time in self._plotted(shown).round(2)]]
            for name, title in (("survival", "survival, %"), ("difference", "difference, points")):
                if name == "survival" or shown[name].count():
                    header.append(f"{title} (95% interval)" if shown["survival_se"].count() else title)
                    rows = shown[name, f"{name}_low", f"{name}_high"].iter_rows()
                    columns.append([blank if row[0] is None else _percent(*row) for row in rows])
            against = f", against {curves[0]['scenario'][0]}" if curve is not curves[0] else ""
            title = fill(f"Exposure {curve['scenario'][0]}{against}") + "\n" if len(curves) > 1 else ""
            parts.append(title + table(header, zip(*columns, strict=True), left=0))
        return parts

    @property
    def _rule(self) -> SmallCells:
        """--min-cell is for averages alone, and then the fit's holds too."""
        return SmallCells.of(self.options, self.record["options"]) if self.options.average else SmallCells()

    def _time_title(self) -> str:
        unit = time_unit(self.record) or "time"
        return f"{unit.capitalize()} since entry" if self.options.since_entry else time_title(self.record)

    def _plotted(self, curve: pl.DataFrame) -> np.ndarray:
        time = curve["time"].to_numpy()
        if self.options.since_entry:
            return time / (DAYS_PER_YEAR if self.record["dates"] else 1)
        return plotted_time(self.record, time)

    def _figure(self, average: pl.DataFrame) -> "Figure":
        curves = [
            SurvivalCurve(
                part["scenario"][0], self._plotted(part), part["survival", "survival_low", "survival_high"].to_numpy()
            )
            for part in average.drop_nulls("survival").partition_by("scenario", maintain_order=True)[:MOST_CURVES]
        ]
        return survival_figure(
            curves, axis(self._time_title(), curves[0].time, margin=0.015), "Standardised survival (%)"
        )

    def _record_file(self) -> RecordFile:
        record = run_record(self.options, warnings=self.warnings, notes=self.notes)
        converged, people = self.record["converged"], personal_columns(self.record)
        return RecordFile("predictions.json", record, PredictOptions, converged, people, self._rule)

    def _write(self, folder: Path, shared: Shareable) -> None:
        self.table.write_parquet(folder / "predictions.parquet")
        if not self.options.average:
            return
        names = self.table["scenario"].unique(maintain_order=True)
        shown = {name: shown_expression(name, shared.people, number) for number, name in enumerate(names)}
        average = self.table.with_columns(pl.col("scenario").replace(shown))
        write_csv(average, folder / "average.csv")
        if average.drop_nulls("survival")["time"].n_unique() > 1:
            self._figure(average).savefig(folder / "average.png", dpi=200)


def _percent(estimate: float, low: float | None, high: float | None) -> str:
    return f"{100 * estimate:.2f}" + ("" if low is None or high is None else f" ({100 * low:.2f} to {100 * high:.2f})")
