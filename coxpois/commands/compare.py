"""`coxpois compare`."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import polars as pl

from coxpois.errors import InputError
from coxpois.inference.compare import comparison_table, shown_effects
from coxpois.inference.record import Record, Results
from coxpois.messages import listing
from coxpois.options.postfit import CompareOptions
from coxpois.output import not_converged
from coxpois.output.atomic_folder import write_csv
from coxpois.output.formatting import bullets, table, test_text
from coxpois.output.hidden_counts import hidden_models, without_small_counts
from coxpois.output.model_folders import model_folders
from coxpois.output.privacy import Shareable
from coxpois.output.report.html import document, note
from coxpois.output.saving import RecordFile, Savable, run_record
from coxpois.output.side_by_side import SideBySide
from coxpois.output.small_cells import SmallCells, blanked
from coxpois.results.fit import Fit, as_fit, results_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Comparison(Savable):
    """Several fits side by side, as `coxpois.compare` returns them. Print it for a summary.

    `save` writes comparison.csv, forest.png, comparison.json, and the models side by side as .md, .tex and .html.

    Attributes
    ----------
    table : polars.DataFrame
        A row for each model and term: the hazard ratio with its interval, the model's totals, and its test against
        the largest model nested in it: by the likelihood ratio where that is valid, and otherwise Wald's.
    cautions : list of str
        What to know before reading the table, such as that a model did not converge.

    Examples
    --------
    >>> crude = coxpois.fit("acs.parquet", secondary="pm.parquet", formula="pm25")
    >>> adjusted = coxpois.fit("acs.parquet", secondary="pm.parquet", formula="pm25 + x1")
    >>> comparison = coxpois.compare({"crude": crude, "adjusted": adjusted})
    >>> comparison.table.select("model", "term", "wald_against").rows()
    [('crude', 'pm25', None), ('adjusted', 'pm25', 'crude')]
    >>> comparison.save("sensitivity")
    """

    table: pl.DataFrame
    cautions: list[str]
    _models: SideBySide
    _options: CompareOptions

    def __repr__(self) -> str:
        models = self.table.unique("model", keep="first", maintain_order=True).iter_rows(named=True)
        tests = [[row["model"], _test_cell(row), f"{row['loglik']:,.2f}"] for row in models]
        parts = [
            self._models.journal().text(),
            table(["model", "test against a nested model", "log likelihood"], tests, left=2),
            bullets("Cautions", self.cautions),
        ]
        return "\n\n".join(filter(None, parts))

    def plot(self) -> "Figure":
        """Draw the hazard ratios as a forest plot, with their numbers. A spline's coefficients are left out.

        Returns
        -------
        matplotlib.figure.Figure
            A row for each model and term, with each term's models together.

        Examples
        --------
        >>> comparison.plot().savefig("sensitivity.pdf")
        """
        from coxpois.output.plots.matplotlib_backend import draw

        figure = draw(self._models.chart())
        return figure if self._converged else not_converged.stamp(figure)

    @property
    def _converged(self) -> bool:
        return all(record["converged"] for record in self._models.records.values())

    def _record_file(self) -> RecordFile:
        record = run_record(self._options, cautions=self.cautions)
        return RecordFile("comparison.json", record, CompareOptions, self._converged)

    def _write(self, folder: Path, shared: Shareable) -> None:
        from coxpois.output.plots.matplotlib_backend import draw

        write_csv(self.table, folder / "comparison.csv")
        journal = self._models.journal()
        journal.write(folder, "comparison")
        page = document(journal.title, journal.html(), *map(note, shared.record["cautions"]))
        (folder / "comparison.html").write_text(page, encoding="utf-8", errors="replace")
        draw(self._models.chart()).savefig(folder / "forest.png")


def _test_cell(row: Mapping[str, Any]) -> str:
    for prefix, name in (("lr_", "likelihood ratio"), ("wald_", "Wald")):
        test = {key.removeprefix(prefix): value for key, value in row.items() if key.startswith(prefix)}
        if test["against"] is not None:
            return f"against {test['against']}: {name}, {test_text(test)}"
    return f"none: {row['lr_reason']}"


def _named_fits(given: Any, number: int) -> Iterator[tuple[list[str], Any]]:
    """Each fit in a dict, list or folder, with a short name and, for a folder, its path in case two names clash."""
    if isinstance(given, Mapping):
        yield from (([str(name)], fit) for name, fit in given.items())
    elif isinstance(given, list | tuple):
        for offset, item in enumerate(given):
            yield from _named_fits(item, number + offset)
    elif isinstance(given, str | os.PathLike):
        folder = Path(given)
        models = [] if (folder / "fit.json").exists() else model_folders(folder)
        yield from (([path.resolve().name, str(path)], path) for path in models or [folder])
    else:
        yield [f"model {number}"], given


def run(options: CompareOptions) -> Comparison:
    named = list(_named_fits(options.fits, 1))
    short = [names[0] for names, _ in named]
    fits: dict[str, Fit] = {names[-1 if short.count(names[0]) > 1 else 0]: as_fit(fit) for names, fit in named}
    if len(fits) < len(named):
        raise InputError("A fit is given twice, or two have one name. Give each once, under its own name.")
    if len(fits) == 1:  # a fit with --by stands for its subgroups
        fits = next(iter(fits.values())).subgroups or fits
    if len(fits) < 2:
        raise InputError("A comparison needs two fits or more. Name their folders, or the folder that holds them.")
    rule = SmallCells.of(options, *(results_of(fit).record["options"] for fit in fits.values()))
    results = {name: _held_to(rule, name, fit) for name, fit in fits.items()}
    records = {name: each.record for name, each in results.items()}
    tables = {name: each.tables for name, each in results.items()}
    hidden = hidden_models(records, rule)
    shown = shown_effects(records, tables, options.terms)
    cautions = [f"{name} did not converge." for name, record in records.items() if not record["converged"]]
    for model, listed in shown.items():
        infinite = [name for name in records[model]["infinite"] if any(name in effect.spellings for effect in listed)]
        cautions += [f"In {model}, the coefficient of {term} may be infinite." for term in infinite]
        if varying := list(dict.fromkeys(effect.name for effect in listed if effect.where and effect.kind == "ratio")):
            cautions.append(f"In {model}, an interaction leaves no overall ratio for {listing(varying, 5)}.")
    if any(effect.kind == "basis" for listed in shown.values() for effect in listed):
        cautions.append("A spline's coefficients mean little one by one, and are not plotted. See that model's curve.")
    if hidden:
        cautions.append(
            f"The counts of {listing(hidden)} are hidden, since a difference among them is small. Those fits' own "
            "reports give it away if they are shared together."
        )
    frame = comparison_table(records, tables, shown)
    if failed := [name for name, record in records.items() if not record["converged"]]:
        frame = frame.with_columns((~pl.col("model").is_in(failed)).alias(not_converged.COLUMN))
    frame = blanked(frame, frame["model"].is_in(hidden), ["rows", "events"])
    hides = hidden or any(effect.kind == "hidden" for listed in shown.values() for effect in listed)
    return Comparison(frame, cautions, SideBySide(records, shown, hidden, [rule.note] if hides else []), options)


def _held_to(rule: SmallCells, name: str, fit: Fit) -> Results:
    """A fit under the strictest --min-cell of the comparison, with its inputs' fingerprints."""
    results = Results(cast(Record, fit.record), results_of(fit).tables)
    if rule.small(results.record["events"]):
        raise InputError(f"{name} has fewer than {rule.fewest:,} events, which --min-cell forbids. Leave it out.")
    return results if SmallCells.of(results.record["options"]) == rule else without_small_counts(results, rule)
