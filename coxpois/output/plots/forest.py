"""The forest plot, for any kind of ratio."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from coxpois.output.plots.axes import ratio_axis, row_axis
from coxpois.output.plots.chart import GREY, Chart, Dots, Line, Mark, segments


def term_label(row: dict[str, Any]) -> str:
    return row["term"] + ("" if row["per"] == 1 else f" per {row['per']:.4g}")


def forest(
    labels: Sequence[str],
    rows: pl.DataFrame,
    title: str = "",
    *,
    column: str = "hr",
    measure: str = "Hazard ratio",
) -> Chart:
    """`rows` has the ratios in `column`, and their intervals in COLUMN_low and COLUMN_high. The first is at the top."""
    ratio, low, high = (rows[column + end].to_numpy() for end in ("", "_low", "_high"))
    x, y, row = ratio_axis(f"{measure} (95% CI)", ratio, low, high), row_axis(labels), np.arange(len(labels))
    marks: list[Mark] = [
        Line([1, 1], [y.low, y.high], GREY, 0.8),
        Line(segments(low, high), segments(row, row), width=1.6),
        Dots(ratio, row),
    ]
    return Chart(title, x, y, marks, aspect=0.04 * max(len(labels), 3))
