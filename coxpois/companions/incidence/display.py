"""The summary and the figure."""

import textwrap
from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
import polars as pl

from coxpois.companions.incidence.data import People
from coxpois.messages import count
from coxpois.output.formatting import number, p_value, printable, ratio, table
from coxpois.output.plots.axes import axis
from coxpois.output.plots.chart import GREY, SERIES, Area, Chart, Key, Line, Mark


def summary(people: People, tables: dict[str, pl.DataFrame], details: dict[str, Any], converged: bool) -> str:
    sample, check = people.sample, details["check"]
    events = ", ".join(f"{events:,} of cause {k}" for k, events in enumerate(details["events"], 1))
    heading = [
        f"Cumulative incidence by time {sample.horizon:g}, structure {details['structure']}",
        f"{count(len(sample.time), 'person', 'people')} in {count(sample.clusters, 'cluster')} "
        f"({printable(people.level)}); events: {events}",
        f"Log likelihood {details['loglik']:,.3f} with {count(details['nodes'], 'node')}"
        + (f" ({check['loglik']:,.3f} with {check['nodes']})" if check["loglik"] is not None else "")
        + f"; {'converged' if converged else 'NOT CONVERGED'} after {count(details['iterations'], 'iteration')}",
    ]
    parts = [
        "\n".join(heading),
        _coefficients(tables["coefficients"]),
        "risk: log odds of the cause against staying event-free, within a cluster. time: positive is later.",
        _dispersion(tables["dispersion"]),
        _at_horizon(tables["incidence"], tables["concordance"], sample.horizon),
    ]
    return "\n\n".join(parts)


def _span(row: dict[str, Any], style: Any = ratio) -> str:
    return "" if row["low"] is None else f"{style(row['low'])} to {style(row['high'])}"


def _fixed(value: float | None) -> str:
    """Three decimals, unless they would hide the value."""
    return "" if value is None else f"{value:.3f}" if 0.005 <= abs(value) < 1e5 else f"{value:.2g}"


def _coefficients(frame: pl.DataFrame) -> str:
    def cells(row: dict[str, Any]) -> list[str]:
        odds = row["part"] == "risk" and row["term"] != "Intercept" and abs(row["coef"]) < 700
        keys = [row["part"], str(row["cause"]), row["term"]]
        estimate = [_fixed(row["coef"]), _fixed(row["se"]), _span(row, _fixed), p_value(row["p"])]
        return [*keys, *estimate, ratio(np.exp(row["coef"])) if odds else ""]

    header = ["part", "cause", "term", "coef", "se", "95% interval", "p", "odds ratio"]
    return table(header, map(cells, frame.iter_rows(named=True)), left=3)


def _dispersion(frame: pl.DataFrame) -> str:
    def cells(row: dict[str, Any]) -> list[str]:
        effects = ", ".join(filter(None, [row["effect"], row["other"]]))
        return [row["parameter"], effects, _fixed(row["estimate"]), _fixed(row["se"]), _span(row, _fixed)]

    return table(["parameter", "effects", "estimate", "se", "95% interval"], map(cells, frame.iter_rows(named=True)), 2)


def _at_horizon(incidence: pl.DataFrame, concordance: pl.DataFrame, horizon: float) -> str:
    last = pl.col("time") == horizon
    rows = [
        [one["group"], str(one["cause"]), _fixed(one["incidence"]), _span(one, _fixed), _fixed(one["aalen_johansen"])]
        + [number(both["concordance"], 3), _fixed(both["casewise"])]
        for one, both in zip(incidence.filter(last).to_dicts(), concordance.filter(last).to_dicts(), strict=True)
    ]
    header = ["group", "cause", f"risk by {horizon:g}", "95% interval", "Aalen-Johansen", "concordance", "casewise"]
    return table(header, rows, left=2)


def draw_curves(incidence: pl.DataFrame, concordance: pl.DataFrame, by: str | None) -> Any:
    """A row for each group: each cause's incidence over its Aalen-Johansen estimate, and its concordance."""
    from coxpois.output.plots.matplotlib_backend import draw

    incidence = incidence.with_columns(fitted="incidence", compared="aalen_johansen")
    concordance = concordance.with_columns(fitted="concordance", compared="independent")
    left = _panels(incidence, by, "Cumulative incidence", "Risk in the population", "Aalen-Johansen")
    right = _panels(concordance, by, "Concordance", "Risk in both of two members", "if independent")
    return draw(list(zip(left, right, strict=True)))


def _panels(frame: pl.DataFrame, by: str | None, title: str, y_title: str, compared_label: str) -> Iterator[Chart]:
    """A chart for each group, all on the same axes: each cause's `fitted` curve and band, and `compared` dashed."""
    x = axis("Time", 0, frame["time"], margin=0)
    y = axis(y_title, 0, 1.05 * frame["fitted", "high", "compared"].to_numpy(), margin=0)
    colours = dict(zip(frame["cause"].unique().sort(), cycle(SERIES)))
    legend = [Key(colour, f"cause {cause}") for cause, colour in colours.items()]
    legend += [Key(GREY, "model, with 95% band", "solid"), Key(GREY, compared_label, "dashed")]
    for row, ((group,), curves) in enumerate(frame.group_by("group", maintain_order=True)):
        marks: list[Mark] = []
        for (cause,), curve in curves.group_by("cause", maintain_order=True):
            time, low, high, fitted, compared = (
                np.r_[0.0, curve[name].to_numpy()] for name in ("time", "low", "high", "fitted", "compared")
            )
            colour = colours[cause]
            marks += [Area(time, low, high, colour, 0.15), Line(time, compared, colour, 1.2, "dashed")]
            marks.append(Line(time, fitted, colour))
        heading = f"{title}\n{textwrap.shorten(f'{by} = {group}', 40)}" if by else title
        yield Chart(heading, x, y, marks, legend=[] if row else legend, aspect=0.68, legend_at="inside")
