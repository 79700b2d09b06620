"""Charts of the coefficients: exposure-response curves, and each coefficient over time."""

from contextlib import suppress

import numpy as np
import polars as pl

from coxpois.blocks.prepare import PERCENTILES
from coxpois.errors import InputError
from coxpois.formula import Encoding
from coxpois.inference.effects import coefficient_labels
from coxpois.inference.exposure_response import POINTS, Curve, asked_curves, curve_title
from coxpois.inference.labels import Labels
from coxpois.inference.record import Record, Tables, WaldTest
from coxpois.output.formatting import p_text, test_text
from coxpois.output.plots.axes import axis, ratio_axis
from coxpois.output.plots.chart import ORANGE, PALE_GREY, Area, Chart, Dots, Line, Mark, horizontal_line
from coxpois.output.wording import BIRTH, measure, time_unit
from coxpois.runtime.units import DAYS_PER_YEAR

_BINS = 30


def shown_curves(record: Record, tables: Tables) -> list[tuple[Curve, WaldTest | None]]:
    """Each --curve, and every other spline against its median, with their tests of non-linearity."""
    curves, encoding = asked_curves(record, tables), Encoding.from_json(record["encoding"])
    for name, percentiles in record["percentiles"].items():
        listed = any(curve.variable == name for curve, _ in curves)
        if not listed and any(term.is_spline_of(name) for term in encoding.terms):
            with suppress(InputError):  # a spline in an interaction has no one curve
                curve = Curve(record, tables, name, float(f"{percentiles[len(percentiles) // 2]:.4g}"))
                curves.append((curve, curve.nonlinearity()))
    return curves


def smoothness(record: Record, tables: Tables, variable: str) -> str:
    """A sentence on the variable's penalised spline, if it has one."""
    terms = [term.name for term in Encoding.from_json(record["encoding"]).terms if term.variables == (variable,)]
    for row in tables["smooths"].filter(pl.col("term").is_in(terms)).to_dicts() if "smooths" in tables else ():
        tested = "" if row["p_nonlinear"] is None else f"; {p_text(row['p_nonlinear'])} against a straight line"
        return f" A penalised spline with {row['edf']:.1f} effective degrees of freedom{tested}."
    return ""


def curve_chart(record: Record, tables: Tables, curve: Curve, test: WaldTest | None) -> Chart:
    """From the 1st to the 99th percentile: the very ends are single people's values, and their band is widest."""
    ends = curve.quantiles([0.01, 0.99])
    ends = ends if ends[0] < ends[1] else curve.quantiles([0, 1])
    values = np.union1d(np.linspace(ends[0], ends[1], POINTS), np.clip(curve.reference, *ends))
    hr, low, high = (series.to_numpy() for series in curve.table(values)[:, 2:])
    name, ratio = Labels(record["labels"]).variable(curve.variable), measure(record).capitalize()
    x, band = axis(name, ends, curve.reference, margin=0.015), ratio_axis("", low, high)
    # The axis runs on below the band, to make room for a histogram of person-time.
    y = axis(ratio, band.value(np.array([-0.22, 1.0])), log=True, margin=0)
    edges = np.linspace(ends[0], ends[1], _BINS + 1)
    below = np.interp(edges, curve.quantiles(PERCENTILES.tolist()), PERCENTILES, left=0, right=1)
    person_time = np.diff(np.append(0.01, np.clip(below[1:], 0.01, 0.99))) if ends[0] < ends[1] else np.ones(_BINS)
    bars = y.value(np.repeat(0.16 * person_time / person_time.max(), 2))
    marks: list[Mark] = [
        Area(np.repeat(edges, 2)[1:-1], np.full(len(bars), y.low), bars, PALE_GREY),
        Area(values, low, high),
        horizontal_line(x, 1),
        Line(values, hr),
        Dots([curve.reference], [1], ORANGE, 3.5),
    ]
    caption = "With its pointwise 95% band, from the 1st to the 99th percentile. Grey: the distribution of person-time."
    caption += f" Test of non-linearity: {test_text(test)}." if test else smoothness(record, tables, curve.variable)
    return Chart(f"{ratio} for {name}{curve_title(curve).removeprefix(curve.variable)}", x, y, marks, caption)


def schoenfeld_charts(record: Record, tables: Tables) -> dict[str, Chart]:
    """Each coefficient over time, by its smoothed scaled Schoenfeld residuals, and each spline's effect as a whole."""
    charts, labels = {}, Labels(record["labels"])
    if "ph_curves" in tables:
        fitted = dict(
            zip(
                record["terms"],
                zip(coefficient_labels(record), tables["coefficients"]["coef"], strict=True),
                strict=True,
            )
        )
        for (term,), smooth in tables["ph_curves"].group_by("term", maintain_order=True):
            charts[term] = _over_time(record, smooth, *fitted[term], "Coefficient")
    for (name,), smooth in (
        tables["ph_variable_curves"].group_by("variable", maintain_order=True) if "ph_variable_curves" in tables else ()
    ):
        charts[name] = _over_time(record, smooth, labels.variable(name), 1.0, "Multiple of the fitted effect")
    return charts


def _over_time(record: Record, smooth: pl.DataFrame, name: str, fitted: float, y_title: str) -> Chart:
    time = plotted_time(record, smooth["time"].to_numpy())
    estimate, low, high = (smooth[column].to_numpy() for column in ("estimate", "low", "high"))
    x, y = axis(time_title(record), time, margin=0.01), axis(y_title, low, high, fitted)
    marks: list[Mark] = [Area(time, low, high), horizontal_line(x, fitted, ORANGE), Line(time, estimate)]
    return Chart(f"{name}, over time", x, y, marks)


def time_title(record: Record) -> str:
    origin, unit = record["roles"]["origin"], (time_unit(record) or "time").capitalize()
    if origin and BIRTH.search(origin):
        return f"Age, {unit.lower()}" if time_unit(record) else "Age"
    if origin:
        return f"{unit} from {Labels(record['labels']).variable(origin)}"
    return "Year" if record["dates"] else unit


def plotted_time(record: Record, time: np.ndarray) -> np.ndarray:
    """Analysis time as it is drawn. Days become years from the origin, or else calendar years."""
    return time / DAYS_PER_YEAR + (0 if record["roles"]["origin"] else 1970) if record["dates"] else time
