"""What every companion method returns."""

import html
import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import polars as pl

from coxpois.errors import InputError, did_you_mean
from coxpois.options.fields import describe
from coxpois.output.atomic_folder import publish, write_csv
from coxpois.output.formatting import warning_list
from coxpois.output.not_converged import mark_not_converged, stamp
from coxpois.output.privacy import shareable
from coxpois.output.result_folders import inputs_of
from coxpois.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(kw_only=True, repr=False)
class Result:
    """What a companion method returns. Print it for a summary.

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

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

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

    def save(self, out: str | os.PathLike[str]) -> None:
        """Write NAME.csv for each table, NAME.png for each figure, and fit.json.

        Parameters
        ----------
        out : PathLike
            The folder, which appears whole or not at all.

        Examples
        --------
        >>> result.save("smr-results")
        """
        record = {"format_version": 1, "method": self.method, "converged": bool(self.converged), **self.details}
        record |= shareable({"warnings": self.warnings, "options": describe(self.options)})
        record |= {"versions": {"coxpois": __version__}}
        with publish(out, inputs_of(self.options)) as folder:
            for name, frame in self.tables.items():
                write_csv(frame, folder / f"{name}.csv")
            for name, draw in self.drawings.items():
                draw().savefig(folder / f"{name}.png")
            (folder / "fit.json").write_text(json.dumps(record, indent=1), encoding="utf-8")
            if not self.converged:
                mark_not_converged(folder)
