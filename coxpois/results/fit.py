"""The result of a fit."""

from __future__ import annotations

import copy
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from coxpois.errors import InputError, did_you_mean
from coxpois.inference.baseline import baseline, baseline_tables
from coxpois.inference.exposure_response import Curve
from coxpois.inference.fitted_model import FittedModel
from coxpois.inference.record import Fingerprint, Record, Results
from coxpois.inference.residuals import Residuals, write_residuals
from coxpois.messages import listing, stage
from coxpois.options.fields import NUMBER, choice, convert, resolve
from coxpois.options.fit import FitOptions
from coxpois.options.groups.results import RESIDUALS, Residual
from coxpois.options.postfit import PredictOptions
from coxpois.options.signatures import takes_options
from coxpois.options.types import PathLike, TableLike
from coxpois.output.atomic_folder import write_parquet
from coxpois.output.fit_files import read_fit, read_table, write_fit
from coxpois.output.not_converged import stamp
from coxpois.output.privacy import Shareable, personal_columns
from coxpois.output.record import versions
from coxpois.output.saving import RecordFile, Savable
from coxpois.output.summary import notebook_summary, summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from coxpois.options.keywords import PredictKeywords


class Fit(Savable):
    """A fitted Cox model. Print it for a summary; its tables are polars frames, as in the result files.

    A new fit holds on to its data so that it can give residuals. A loaded one gives those that were saved.

    Examples
    --------
    >>> fit = coxpois.fit("acs.parquet", secondary="pm.parquet", formula="pm25 + x1", clusters=["city"])
    >>> fit.coefficients.select("term", "hr", "hr_low", "hr_high").shape
    (2, 4)
    """

    def __init__(
        self,
        record: Record,
        tables: dict[str, pl.DataFrame],
        source: FittedModel | Path | None,
        inputs: Callable[[], list[Fingerprint]] | None = None,
        subgroups: Mapping[str, Fit] | None = None,
    ) -> None:
        # `source` is a new fit's model with its data, a saved one's folder, or None for one that let its data go.
        # The baseline's tables, the fingerprints of the inputs, and saved subgroups are fetched when first needed.
        self._record, self._tables, self._source, self._inputs = record, tables, source, inputs
        self._subgroups = dict(subgroups or {})

    @property
    def coefficients(self) -> pl.DataFrame:
        """A row for each coefficient, with its standard error, test, hazard ratio and 95% interval."""
        return self._tables["coefficients"]

    @property
    def dispersion(self) -> pl.DataFrame | None:
        """The variances and other parameters of the random effects. None without clusters."""
        return self._tables.get("dispersion")

    @property
    def random_effects(self) -> pl.DataFrame | None:
        """Each cluster's predicted effect. None without clusters."""
        return self._tables.get("random_effects")

    @property
    def baseline(self) -> pl.DataFrame:
        """Each stratum's baseline hazard and cumulative hazard, at its event times."""
        if "baseline" not in self._tables and isinstance(self._source, FittedModel):
            self._tables["baseline"] = baseline(self._source)
        return self._tables["baseline"]

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        """Every table but the residuals, by the name of its file."""
        if "baseline_variance" not in self._tables and isinstance(self._source, FittedModel):
            self._tables |= baseline_tables(self._source)
        return dict(self._tables)

    @property
    def subgroups(self) -> dict[str, Fit]:
        """With `by`, each subgroup's fit, under a name such as 'sex=f'. `tables["subgroups"]` compares them."""
        if not self._subgroups and isinstance(self._source, Path):
            self._subgroups = {name: Fit.load(self._source / name) for name in self._record["subgroups"]}
        return dict(self._subgroups)

    @property
    def vcov(self) -> np.ndarray:
        """The covariance of the coefficients that tests and intervals use: the robust one, where there is one."""
        size = self.coefficients.height
        return np.array(self._record["covariance"], float).reshape(size, size)

    @property
    def loglik(self) -> float:
        """The partial log-likelihood, given the random effects."""
        return self._record["loglik"]

    @property
    def converged(self) -> bool:
        """If False, do not report the estimates."""
        return self._record["converged"]

    @property
    def warnings(self) -> list[str]:
        """What a reader of the fit should know."""
        return list(self._record["warnings"])

    @property
    def record(self) -> dict[str, Any]:
        """What fit.json holds, but with any ids that saving takes out."""
        return copy.deepcopy(self._whole_record())

    def _whole_record(self) -> dict[str, Any]:
        provenance = {"versions": versions(), "inputs": self._inputs()} if self._inputs else {}
        return {**self._record, **provenance}

    def curve(
        self,
        variable: str,
        reference: float,
        *,
        values: ArrayLike | None = None,
        at: Mapping[str, str | float] | None = None,
    ) -> pl.DataFrame:
        """The hazard ratio along a variable, against a reference value.

        Parameters
        ----------
        variable : str
            A numeric variable of the model.
        reference : float
            Where the hazard ratio is 1.
        values : ArrayLike
            Where to give the ratio. Default: over the cohort's range.
        at : Mapping[str, str | float]
            Where to hold the variables that interact with it, as in {"sex": "f"}.

        Returns
        -------
        pl.DataFrame
            A row for each value, with the hazard ratio and its 95% interval.

        Examples
        --------
        >>> fit.curve("pm25", 10, values=[10, 20])["hr"][0]
        1.0
        """
        try:
            reference = NUMBER.convert(reference)
            points = None if values is None else [NUMBER.convert(value) for value in np.ravel(values)]
        except ValueError:
            raise InputError("A curve's reference and values must be finite numbers.") from None
        return Curve(self._record, self._tables, variable, reference, at).table(points)

    @takes_options(PredictOptions, without=("fit", "out"), variadic=True)
    def predict(self, primary: TableLike, **options: Unpack[PredictKeywords]) -> pl.DataFrame:
        """Predict hazards and survival for new people, with the keywords of `coxpois.predict` except `out`.

        Parameters
        ----------
        primary : TableLike
            The people to predict for, with the model's columns.

        Returns
        -------
        pl.DataFrame
            The table of hazards and survival that `coxpois.predict` returns.

        Examples
        --------
        >>> person = {"city": [0], "stratum": [0], "x1": [1.5]}
        >>> fit.predict(person, secondary="pm.parquet", times=[60, 120])["time"].to_list()
        [60.0, 120.0]
        """
        from coxpois.prediction.predict import predict

        if "out" in options:
            raise InputError("Fit.predict writes nothing. Write the frame that it returns, or use coxpois.predict.")
        return predict(self._record, self.tables, resolve(PredictOptions, {"primary": primary, **options}))[0]

    @property
    def figures(self) -> list[str]:
        """The names that `plot` takes."""
        return list(self._charts())

    def plot(self, name: str = "forest") -> Figure:
        """Draw one of the report's figures.

        Parameters
        ----------
        name : str
            One of `figures`.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, to show or save.

        Examples
        --------
        >>> fit.plot("forest").savefig("forest.png")
        """
        from coxpois.output.plots.matplotlib_backend import draw

        if name not in (charts := self._charts()):
            offered = listing(list(charts)) or "none"
            raise InputError(f"This fit has no figure '{name}'; it has: {offered}.{did_you_mean(name, charts)}")
        figure = draw(charts[name])
        return figure if self.converged else stamp(figure)

    def _charts(self) -> dict[str, Any]:
        from coxpois.output.plots.catalogue import all_charts

        return all_charts(self._record, self.tables)

    def residuals(self, kind: Residual = "martingale") -> pl.DataFrame:
        """Compute residuals, or read those that were saved with a loaded fit.

        Parameters
        ----------
        kind : Literal['martingale', 'score', 'dfbeta', 'deviance', 'schoenfeld']
            Which residuals.

        Returns
        -------
        pl.DataFrame
            A row for each primary row, in input order. Schoenfeld residuals have a row for each event.

        Examples
        --------
        >>> fit.residuals("dfbeta").columns
        ['row', 'id', 'pm25', 'x1']
        """
        try:
            kind = choice(*RESIDUALS).convert(kind)
        except ValueError as wanted:
            raise InputError(f"The kind of residual is {wanted}, not {kind!r}.") from None
        if not isinstance(self._source, FittedModel):
            return read_table(self._saved_residuals(kind))
        residuals = Residuals(self._source, [kind])
        try:
            return pl.concat(residuals.frames(kind))
        finally:
            residuals.close()

    def _saved_residuals(self, kind: str) -> Path:
        if not isinstance(self._source, Path):
            raise InputError(
                "A subgroup's fit keeps no data. For its residuals give `out`, or fit it alone with `where`."
            )
        if not (path := self._source / f"{kind}.parquet").is_file():
            raise InputError(
                f"The fit in {self._source} was saved without {kind} residuals. Fit again with --residuals {kind}."
            )
        return path

    def save(
        self,
        out: PathLike,
        *,
        residuals: Literal[Residual, "none"] | Sequence[Residual] | None = None,
        report: bool | None = None,
    ) -> None:
        """Write the result files.

        Parameters
        ----------
        out : PathLike
            The folder, which appears whole or not at all.
        residuals : str | Sequence[str]
            The kinds of residual to write, or "none". Default: as the fit was asked.
        report : bool
            Write report.html. Default: as the fit was asked.

        Examples
        --------
        >>> fit.save("results", residuals="none", report=False)
        """
        file = self._record_file()
        options = file.record["options"] | convert(FitOptions, {"residuals": residuals, "report": report})
        self._publish(out, file._replace(record={**file.record, "options": options}))

    def _record_file(self) -> RecordFile:
        return RecordFile("fit.json", self._whole_record(), FitOptions, self.converged, personal_columns(self._record))

    def _write(self, folder: Path, shared: Shareable) -> dict[str, Any]:
        options = shared.record["options"]
        for name, subgroup in self.subgroups.items():
            subgroup.save(folder / name, residuals=None if options["residuals"] else "none", report=options["report"])
        with ThreadPoolExecutor(1) as idle:
            if options["report"]:  # matplotlib is slow to load, and writing leaves Python idle
                idle.submit(_load_matplotlib)
            self._write_residuals(folder, options["residuals"])
        with stage("baseline"):
            tables = self.tables
        return {"tables": write_fit(folder, shared, tables)}

    def _write_residuals(self, folder: Path, kinds: Sequence[str]) -> None:
        if not isinstance(self._source, FittedModel):
            for kind in kinds:
                shutil.copyfile(self._saved_residuals(kind), folder / f"{kind}.parquet")
            return
        # Doubles do not compress in their last digits, and trying takes longer than writing them.
        write_residuals(self._source, kinds, folder, partial(write_parquet, compression="uncompressed"))

    @classmethod
    def load(cls, folder: PathLike) -> Fit:
        """Open a fit that `save` or the command line wrote.

        Parameters
        ----------
        folder : PathLike
            The folder with its fit.json.

        Returns
        -------
        Fit
            All of the fit but its data.

        Examples
        --------
        >>> coxpois.Fit.load("results").loglik == fit.loglik
        True
        """
        return cls(*read_fit(Path(folder)), Path(folder).absolute())

    def __repr__(self) -> str:
        return summary(self._record, self._tables)

    def _repr_html_(self) -> str:
        return notebook_summary(self._record, self._tables)


def results_of(fit: Fit) -> Results:
    """A fit's record and tables as they stand, without working out its baseline or its inputs' fingerprints."""
    return Results(fit._record, dict(fit._tables))


def as_fit(given: Any) -> Fit:
    """A fit, or the one that is saved in a folder."""
    if isinstance(given, str | os.PathLike):
        return Fit.load(Path(given).expanduser())
    if not isinstance(given, Fit):
        raise InputError(f"A Fit or the folder of a saved one is needed, not a {type(given).__name__}.")
    return given


def _load_matplotlib() -> None:
    import coxpois.output.plots.matplotlib_backend  # noqa: F401
