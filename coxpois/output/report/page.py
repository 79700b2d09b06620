"""report.html: one page that stands alone, and holds no one's record."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePath

import polars as pl

from coxpois.inference.labels import Labels
from coxpois.inference.record import Record, Tables, linked_tables, spline_columns
from coxpois.messages import count
from coxpois.output import summary
from coxpois.output.hidden_counts import sharing_advice
from coxpois.output.impact import impact_section
from coxpois.output.journal import cell_text
from coxpois.output.plots.catalogue import all_charts
from coxpois.output.plots.chart import Chart
from coxpois.output.plots.coefficients import shown_curves
from coxpois.output.ratio_table import RatioTable, fit_table, subgroup_table
from coxpois.output.report.diagnostics import checks
from coxpois.output.report.disclosure import FEWEST
from coxpois.output.report.html import (
    Html,
    alerts,
    document,
    facts,
    figure,
    forest_column,
    note,
    side_by_side,
    table,
    tag,
)
from coxpois.output.report.methods_paragraph import derivations, methods
from coxpois.output.wording import (
    cohort_size,
    follow_up,
    is_poisson,
    measure,
    model_name,
    robust_variance,
    rows_used,
    ties,
    weighting,
)

Charts = dict[str, Chart]


def report(record: Record, tables: Tables) -> str:
    """From a record that `privacy.shareable` has made safe to print, and the tables of `privacy.shared_results`."""
    charts = all_charts(record, tables)
    sections = {
        "Cohort and model": _model(record, tables),
        f"{measure(record).capitalize()}s": _ratios(record, tables),
        "Subgroups": _subgroups(record, tables),
        "Curves": _curves(record, tables, charts),
        "Attributable events": impact_section(record, tables),
        "Random effects": _effects(record, tables, charts),
        "Baseline hazard": iter(()) if is_poisson(record) else _baseline(charts),
        "Checks": checks(record, tables, charts),
        "Convergence": _convergence(record, charts),
        "Methods": iter(
            [
                tag("p", methods(record, tables)),
                note("--label and --time-unit put your own names and units in place of the columns'."),
            ]
        ),
    }
    filled = {name: parts for name, section in sections.items() if (parts := list(section))}
    links = [tag("a", name, href=f"#{name.split()[0].lower()}") for name in filled]
    body = [tag("section", tag("h2", name), *parts, id=name.split()[0].lower()) for name, parts in filled.items()]
    title, warnings = model_name(record), alerts(record["warnings"])
    return document(title, tag("h1", title), tag("nav", *links), _headline_tiles(record), *warnings, *body)


def _headline_tiles(record: Record) -> Html:
    tiles = [
        tuple(cohort_size(record).rsplit(" ", 1)),
        (f"{record['events']:,}", "events"),
        tuple(follow_up(record).split(" ", 1)),
        ("Converged" if record["converged"] else "NOT CONVERGED", f"after {count(record['iterations'], 'iteration')}"),
    ]
    return tag("div", *(tag("div", tag("b", value), name) for value, name in tiles), class_="tiles")


def _model(record: Record, tables: Tables) -> Iterator[Html]:
    roles, options = record["roles"], record["options"]
    files = [PurePath(file["name"]).name for file in record["inputs"] if {"sha256", "files"} & set(file)]
    series = [
        f"{', '.join(secondary['variables'])} by {', '.join(secondary['primary_keys']) or 'time alone'}"
        for secondary in linked_tables(record)
    ]
    windows = [f"{name} {kind} {length}" for kind in ("window", "lag") for name, length in options[kind].items()]
    span = f"from {roles['start'] or '0'} to {roles['stop']}" + (f", less {roles['origin']}" if roles["origin"] else "")
    strata = f"{record['strata']:,}, by {', '.join(roles['strata'])}" if roles["strata"] else None
    events = " or ".join(options["event_value"])
    yield facts(
        [
            ("Data", ", ".join(files)),
            ("Rows", rows_used(record)),
            ("Where", options["where"]),
            ("Outcome", f"{roles['event']} is {events}" if events else roles["event"]),
            ("Person-time", roles["stop"]) if is_poisson(record) else ("Time", f"{span}; {ties(record)}"),
            ("Strata", strata),
            ("Formula", record["formula"]),
            ("Left out as aliased", ", ".join(record["aliased"])),
            ("Derived", "; ".join(derivations(record))),
            ("Linked", "; ".join(series + windows)),
            ("Weight", weighting(record)),
            ("Multiplier", roles["multiplier"]),
            ("Offset", roles["offset"]),
            ("Random effects", " / ".join(f"{level['level']} ({level['clusters']:,})" for level in record["levels"])),
            ("Small counts", sharing_advice(record, tables)),
            ("Intervals", robust_variance(record) if record["robust"] else None),
        ]
    )


def _ratios(record: Record, tables: Tables) -> Iterator[Html]:
    if not record["terms"]:
        return
    yield from _forest_table(fit_table(record, tables))
    yield tag(
        "details",
        tag("summary", "Coefficients and standard errors"),
        table(*summary.coefficient_cells(record, tables["coefficients"])),
    )
    if spline_columns(record):
        yield note(
            "A spline's coefficients mean little one by one, and are not plotted: read its curve and joint test."
        )
    if tests := summary.test_lines(record, tables):
        yield tag("ul", *(tag("li", line) for line in tests))


def _forest_table(ratios: RatioTable | None) -> Iterator[Html]:
    """The forest plot is a column of the table, so that each interval stands beside its numbers."""
    if ratios is None:
        return
    journal = replace(ratios, fewest=FEWEST).journal()
    axis, *intervals = forest_column(ratios.chart())
    at, rows = 1 + ("Events" in journal.header), []
    for line, row, interval in zip(ratios.lines, journal.rows, intervals, strict=True):
        name, *cells = map(cell_text, row.cells)
        cells.insert(at - 1, interval)
        rows.append([tag("span" if line.ratio else "b", "\N{EM SPACE}" * line.indent + name), *cells])
    yield table([*journal.header[:at], axis, *journal.header[at:]], rows)
    yield from map(note, ratios.notes)
    yield tag("details", tag("summary", "The same table, to copy into a word processor"), journal.html())


def _subgroups(record: Record, tables: Tables) -> Iterator[Html]:
    if ratios := subgroup_table(record, tables):
        yield tag("h3", ratios.title)
        yield from _forest_table(ratios)


def _curves(record: Record, tables: Tables, charts: Charts) -> Iterator[Html]:
    for curve, _ in shown_curves(record, tables):
        yield figure(charts[f"curve:{curve.variable}"])
        name = Labels(record["labels"]).variable(curve.variable)
        yield table(*summary.curve_cells(curve, measure(record), name), left=0)


def _effects(record: Record, tables: Tables, charts: Charts) -> Iterator[Html]:
    if not record["levels"]:
        return
    yield table(*summary.dispersion_cells(record, tables["dispersion"]), left=4)
    yield from (tag("p", line) for line in summary.variance_test_lines(tables))
    splines = spline_columns(record)
    if between := [plain for plain in record["plain_cox"] if plain["term"] not in splines]:
        yield tag("h3", "Terms that vary mainly between clusters")
        yield table(*summary.plain_cox_cells(between, tables["coefficients"], labelled=True))
    yield from (figure(chart) for name, chart in charts.items() if name.startswith("map:"))
    yield side_by_side(chart for name, chart in charts.items() if name.startswith("effects:"))
    varying = tables["random_effects"].filter(pl.col("se") > 0)["level"].unique(maintain_order=True)
    if hidden := [level for level in varying if f"effects:{level}" not in charts]:
        yield note(f"The effects by {', '.join(hidden)} are not plotted: clusters so small could point to people.")


def _baseline(charts: Charts) -> Iterator[Html]:
    chart = charts.get("baseline")
    yield figure(chart) if chart else note("Not plotted: with so few events in each stratum it would show single ones.")


def _convergence(record: Record, charts: Charts) -> Iterator[Html]:
    state = "Converged in" if record["converged"] else "NOT CONVERGED after"
    given = ", given the effects," if record["levels"] else ""
    yield tag(
        "p",
        f"{state} {count(record['iterations'], 'iteration')}. "
        f"The partial log likelihood{given} is {record['loglik']:,.3f}.",
    )
    if "convergence" in charts:
        yield side_by_side([replace(charts["convergence"], title="Steps of the solver")])
