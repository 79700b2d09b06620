"""Fits that take every path through the blocks, each beside the same cohort as plain expanded rows."""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl
import pytest

from coxpois.results.fit import Fit
from tests import cohorts
from tests.dense import Dense, expand

MODELS = {
    "plain": {"strata": []},
    "efron": {"ties": "efron", "weight": "w", "offset": "o"},
    "secondary": {"ties": "efron", "weight": "w", "origin": "born", "formula": "pm + x + smoker"},
    "gaps": {"formula": "pm + x + smoker", "where": "pm < 10.8"},
    "effects": {"clusters": ["city", "zip"], "formula": "pm + x + smoker"},
}
LAYOUTS = {"whole": nullcontext, "split": lambda: cohorts.budget(150_000, 8)}
every_case = pytest.mark.parametrize(("name", "layout"), [(name, layout) for name in MODELS for layout in LAYOUTS])


@dataclass
class Case:
    fit: Fit
    rows: pl.DataFrame
    dense: Dense  # at the fitted values, with any effects as offsets
    beta: np.ndarray


@cache
def case(name, layout):
    primary, options = cohorts.with_extras(cohorts.cohort(people=300)), {"formula": "x + smoker"} | MODELS[name]
    primary = primary.with_columns(pl.col("start", "stop") * 0.5 + pl.col("id") % 3 * 0.25)  # strata differ in times
    terms = options["formula"].split(" + ")
    secondary = cohorts.air() if "pm" in terms else None
    with LAYOUTS[layout]():
        fit = cohorts.textbook_fit(primary, secondary=secondary, ph_test=True, diagnostics=True, **options)
    assert (layout == "split") == any(len(strata.blocks) > 1 for strata in fit._source.sweep.stratum_groups)
    rows = primary.with_row_index("row") if secondary is None else expand(primary, secondary, ["city"])
    rows = rows.filter(pl.sql_expr(options.get("where", "true")))
    rows = rows.drop(
        column for key, column in {"weight": "w", "offset": "o", "origin": "born"}.items() if key not in options
    )
    rows = rows.drop("stratum") if "strata" in options else rows
    if fit.random_effects is not None:
        effects = dict(fit.random_effects.select("cluster", "effect").iter_rows())
        rows = rows.with_columns(o=pl.format("{}/{}", "city", "zip").replace_strict(effects).log())
    beta = fit.coefficients["coef"].to_numpy()
    return Case(fit, rows, Dense(rows, terms, options.get("ties") == "efron").at(beta), beta)


def schoenfeld(dense, beta):
    """For the rows that fail, in their order."""
    lines, risk = [], dense.w * np.exp(dense.x @ beta + dense.offset)
    for i in np.flatnonzero(dense.event):
        at_risk = (dense.stratum == dense.stratum[i]) & (dense.start < dense.stop[i]) & (dense.stop[i] <= dense.stop)
        fails = at_risk & dense.event & (dense.stop == dense.stop[i])
        steps = [risk * at_risk * (1 - dense.efron * fails * step / fails.sum()) for step in range(fails.sum())]
        lines.append(dense.x[i] - np.mean([step @ dense.x / step.sum() for step in steps], axis=0))
    return np.array(lines)
