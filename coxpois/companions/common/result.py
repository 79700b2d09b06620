"""What every companion method returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from coxpois.errors import InputError, did_you_mean
from coxpois.output.atomic_folder import write_csv
from coxpois.output.formatting import warning_list
from coxpois.output.not_converged import stamp
from coxpois.output.privacy import Shareable
from coxpois.output.saving import RecordFile, Savable, run_record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(Savable):
    """What a companion method returns. Print it for a summary.

    `save` writes NAME.csv for each table, NAME.png for each figure, and fit.json.

    Attributes
    ----------
    tables : dict[str, pl.DataFrame]
        The tables, by the names of their files. Each is an attribute too, as in `result.coefficients`.
    details : dict[str, Any]
        The method's other numbers, as fit.json holds them.
    warnings : list[str]
        What a reader of the result should know.
    converged : bool
        If False, do not report the estimates.

    Examples
    --------
    >>> result = coxpois.smr({"area": ["a", "b", "c"], "observed": [5, 20, 45], "expected": [10.0, 20.0, 30.0]})
    >>> result.areas.height
    3
    >>> result.save("smr-results")
    """

    method: str
    options: Any
    summary: str
    tables: dict[str, pl.DataFrame]
    drawings: dict[str, Callable[[], Any]] = field(default_factory=dict)  # figures, made on demand
    details: dict[str, Any] = field(default_factory=dict)  # JSON values, for fit.json
    warnings: list[str] = field(default_factory=list)
    converged: bool = True

    def __getattr__(self, name: str) -> pl.DataFrame:
        tables = self.__dict__.get("tables", {})
        if name not in tables:
            raise AttributeError(f"This result has no '{name}'. Its tables are {', '.join(tables)}.")
        return tables[name]

    def __repr__(self) -> str:
        return "\n\n".join(filter(None, [self.summary, warning_list(self.warnings)]))

    @property
    def figures(self) -> list[str]:
        """The names that `plot` takes."""
        return list(self.drawings)

    def plot(self, name: str | None = None) -> "Figure":
        """Draw one of the figures.

        Parameters
        ----------
        name : str
            One of `figures`. Default: the first.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that `save` writes as NAME.png.

        Examples
        --------
        >>> result.plot("funnel").savefig("funnel.png")
        """
        name = name or next(iter(self.figures), "")
        if name not in self.figures:
            offered = ", ".join(self.figures) or "none"
            raise InputError(f"There is no figure '{name}'; there are: {offered}.{did_you_mean(name, self.figures)}")
        figure = self.drawings[name]()
        return figure if self.converged else stamp(figure)

    def _record_file(self) -> RecordFile:
        entries = {"method": self.method, "converged": bool(self.converged), **self.details, "warnings": self.warnings}
        return RecordFile("fit.json", run_record(self.options, **entries), type(self.options), self.converged)

    def _write(self, folder: Path, shared: Shareable) -> None:
        for name, frame in self.tables.items():
            write_csv(frame, folder / f"{name}.csv")
        for name, draw in self.drawings.items():
            draw().savefig(folder / f"{name}.png")
