"""Marks every file that comes from a fit that did not converge, since files get copied and read one at a time.

The finished files are marked by their format, so a new table or figure needs no code of its own.
"""

import html
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMN = "fit_converged"  # the last column of each table
NOTICE = "NOT CONVERGED: do not report the results of a fit that did not converge."
_RED = "#b3261e"


def mark_not_converged(folder: Path) -> None:
    """Mark each file that has been written to the folder. A sub-folder holds another fit, and is left alone."""
    for path in [path for path in folder.iterdir() if path.is_file()]:
        _MARKERS[path.suffix](path)


def stamp(figure: "Figure") -> "Figure":
    """Write the notice across a figure, where cropping cannot remove it."""
    box = {"facecolor": "white", "edgecolor": _RED, "alpha": 0.6}
    figure.text(0.5, 0.5, "NOT CONVERGED", ha="center", va="center", size=22, color=_RED, alpha=0.7, bbox=box)
    return figure


def _with_column(table: pl.LazyFrame) -> pl.LazyFrame:
    """A table of several fits has the column already, and so have residuals that were saved before."""
    return table if COLUMN in table.collect_schema() else table.with_columns(pl.lit(False).alias(COLUMN))


def _csv(path: Path) -> None:
    _with_column(pl.read_csv(path.read_bytes(), infer_schema=False).lazy()).collect().write_csv(path)


def _parquet(path: Path) -> None:
    """Residuals may not fit in memory, so the file is streamed."""
    _with_column(pl.scan_parquet(path, glob=False)).sink_parquet(marked := path.with_suffix(".marked"))
    marked.replace(path)


def _png(path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.image import imread

    figure = Figure(dpi=200)
    figure.figimage(imread(path), resize=True)
    stamp(figure).savefig(path)


def _text(anchor: str, notice: str) -> Callable[[Path], None]:
    """A marker that writes the notice after the first `anchor`."""

    def mark(path: Path) -> None:
        path.write_text(path.read_text(encoding="utf-8").replace(anchor, anchor + notice, 1), encoding="utf-8")

    return mark


_MARKERS: dict[str, Callable[[Path], None]] = {
    ".csv": _csv,
    ".parquet": _parquet,
    ".png": _png,
    ".md": _text("", f"**{NOTICE}**\n\n"),
    ".tex": _text(r"\caption{", rf"\textbf{{{NOTICE}}} "),
    ".html": _text("<main>", f'<p class="alert"><b>{html.escape(NOTICE)}</b></p>'),
}
