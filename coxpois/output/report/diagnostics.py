"""The report's section on the fit's diagnostics and bootstrap."""

from collections.abc import Iterator

import polars as pl

from coxpois.formula import Encoding
from coxpois.inference.labels import Labels
from coxpois.inference.record import Record, Tables, exposures, terms_by_variable
from coxpois.output.formatting import number, test_text
from coxpois.output.plots.chart import Chart
from coxpois.output.report.disclosure import shown_clusters
from coxpois.output.report.html import Html, note, side_by_side, table, tag
from coxpois.output.summary_diagnostics import bootstrap_cells, bootstrap_title, check_sentences, shown_ph_tests

_MOST_PLOTS, _MOST_GROUPS = 6, 5


def checks(record: Record, tables: Tables, charts: dict[str, Chart]) -> Iterator[Html]:
    brief: Tables = {
        name: tables[name] for name in ("ph_test", "ph_variables", "concordance", "moran") if name in tables
    }
    if sentences := check_sentences(record, brief):
        yield tag("ul", *(tag("li", sentence) for sentence in sentences))
    if "ph_test" in tables:
        yield from _proportional(record, shown_ph_tests(tables), charts)
    if "influence" in tables and not record["influence_of_people"]:
        yield from _influence(record, tables)
    if run := record["bootstrap"]:
        yield tag("h3", bootstrap_title(record, run))
        yield table(*bootstrap_cells(record, run, tables["bootstrap"]))


def _of_exposures(record: Record) -> list[str]:
    """The names of the coefficients whose terms use an exposure."""
    chosen, terms = set(exposures(record)), Encoding.from_json(record["encoding"]).terms
    return [name for term in terms if chosen & set(term.variables) for name in term.names]


def _proportional(record: Record, tests: pl.DataFrame, charts: dict[str, Chart]) -> Iterator[Html]:
    kind, labels = "robust " if record["robust"] else "", Labels(record["labels"])
    doubtful = tests.head(-1).drop_nulls("p").sort("p", maintain_order=True)["term"]
    terms = terms_by_variable(Encoding.from_json(record["encoding"]))
    names: list[str] = []
    for variable in (*exposures(record), *doubtful):  # a spline has one figure, and any other term one a coefficient
        columns = [name for term in terms.get(variable, ()) for name in term.names]
        names += [variable] if f"ph:{variable}" in charts else columns
    if shown := [charts[f"ph:{name}"] for name in dict.fromkeys(names) if f"ph:{name}" in charts]:
        yield side_by_side(shown[:_MOST_PLOTS])
        chosen = " Exposures come first, then the variables with the smallest p." if len(shown) > _MOST_PLOTS else ""
        yield note(
            f"Smoothed scaled Schoenfeld residuals with {kind}95% bands. Under proportional hazards each follows the "
            f"orange line, the fitted value.{chosen}"
        )
    rows = [[labels.variable(row["term"]), "" if row["p"] is None else test_text(row)] for row in tests.to_dicts()]
    yield tag("details", tag("summary", f"The {kind}test for each variable"), table(["variable", "test"], rows, left=2))


def _influence(record: Record, tables: Tables) -> Iterator[Html]:
    column, influence = record["influence_column"], tables["influence"]
    chosen = influence.filter(pl.col("term").is_in(_of_exposures(record)))
    top = (chosen if chosen.height else influence).sort(pl.col("dfbetas").abs(), descending=True).head(_MOST_GROUPS)
    nameable = set(top["group"])
    if column and record["roles"]["clusters"][:1] == [column]:
        nameable = set(shown_clusters(record, tables["random_effects"], column)["cluster"])
    rows = [
        [
            row["term"],
            row["group"] if row["group"] in nameable else "a small one",
            number(-row["dfbeta"], 3),
            f"{-row['dfbetas']:+.2f}",
        ]
        for row in top.to_dicts()
    ]
    yield tag("h3", "The most influential groups")
    yield table(["term", f"without {column}", "the coefficient moves by about", "in standard errors"], rows, left=2)
