"""What `smr` prints."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from coxpois.companions.smr.areas import Areas
from coxpois.companions.smr.heterogeneity import Heterogeneity
from coxpois.companions.smr.intervals import exact_binomial, exact_poisson
from coxpois.messages import count
from coxpois.output.formatting import fill, number, p_value, printable, ratio, table
from coxpois.output.small_cells import SmallCells

ENDS = 5  # areas shown from each end of the ranking
_TITLES = {"smr": "ratio", "eb": "empirical Bayes", "risk": "relative risk", "trend": "relative trend"}


def overall(areas: Areas) -> str:
    o, e = areas.observed.sum(keepdims=True), areas.expected.sum(keepdims=True)
    line = f"{count(len(areas.labels), 'area')}: {o[0]:,.0f} observed"
    if areas.trials is None:
        line, interval = f"{line}, {number(e[0])} expected", exact_poisson(o, e)
    else:
        trials = areas.trials.sum(keepdims=True)
        line, interval = f"{line} in {count(trials[0], 'trial')}", exact_binomial(o, trials, e / trials)
    estimate, low, high = (ratio(values[0]) for values in interval)
    alike = " if areas are alike" if len(areas.labels) > 1 else ""
    line += f"; overall ratio {estimate} (95% interval {low} to {high}{alike})"
    return "\n".join(["Standardized mortality ratios", *map(printable, areas.remarks), line])


def heterogeneity(variation: Heterogeneity, prior: str) -> str:
    binomial = "binomial" in variation.estimates
    rows = [
        [
            f"{method} *" if method == prior else method,
            number(value.mean),
            number(value.variance),
            f"{variation.shares[method]:.3f}",
        ]
        for method, value in variation.estimates.items()
        if not binomial or method.startswith("binomial") or method == prior
    ]
    test = variation.test
    lines = [
        f"Test that all areas are alike: chi2 {test.chi2:,.2f} on {test.df:,} df, p {p_value(test.p)}",
        "",
        table(["true ratios, by method", "mean", "variance", "PSH"], rows),
        "* behind the empirical Bayes estimates. PSH: the share of the ratios' spread that is not chance.",
    ]
    if binomial:
        return "\n".join([*lines, "The other methods in the table 'heterogeneity' are Poisson, for rare outcomes."])
    for method, fit in variation.fits.items():
        lines.append(
            f"{method}: variance / mean^2 = {number(fit.a)}, 95% profile interval {number(fit.low)} to "
            f"{number(fit.high)}"
        )
    return "\n".join(lines)


def trend(parameters: pl.DataFrame, column: str, middle: float, nodes: int) -> str:
    level, slope, risk_sd, trend_sd = parameters.iter_rows(named=True)

    def times(row: Mapping[str, Any]) -> str:
        shown = [ratio(None if row[name] is None else math.exp(row[name]), 4) for name in ("estimate", "low", "high")]
        return "{} ({} to {})".format(*shown)

    return (
        f"Risk and trend over '{printable(column)}' ({count(nodes, 'quadrature node')})\n"
        f"A typical area's ratio is {times(level)} at {middle:g}, and is multiplied by {times(slope)} for each unit.\n"
        f"Standard deviation between areas, log scale: risk {number(risk_sd['estimate'])}, "
        f"trend {number(trend_sd['estimate'])}"
    )


def hidden(areas: pl.DataFrame, rule: SmallCells) -> str:
    left_out = count(areas["observed"].null_count(), "area")
    return fill(f"{rule.note} That leaves {left_out} blank in the tables, and out of the figures.") if rule else ""


def ranking(areas: pl.DataFrame) -> str:
    shown = ["smr", "risk", "trend"] if "trend" in areas.columns else ["smr", "eb"]
    if (areas := areas.filter(pl.col(shown[1]).is_not_null())).is_empty():
        return ""
    order = np.lexsort([-areas["smr"].to_numpy(), -areas[shown[1]].to_numpy()])
    cut = len(order) > 2 * ENDS + 2
    rows = [
        [row["area"], f"{row['observed']:,}", number(row["expected"])]
        + [f"{ratio(row[name])} ({ratio(row[name + '_low'])}, {ratio(row[name + '_high'])})" for name in shown]
        for row in areas[np.r_[order[:ENDS], order[-ENDS:]] if cut else order].iter_rows(named=True)
    ]
    if cut:
        rows.insert(ENDS, [f"({len(order) - 2 * ENDS:,} more)"] + [""] * (len(shown) + 2))
    return table(["area", "observed", "expected", *(_TITLES[name] for name in shown)], rows)
