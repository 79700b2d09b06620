"""One program's fit of one case, in a process of its own. cases.py starts it.

A peer fits once. Otherwise each line of input asks for one timed fit, and is answered by a line of JSON.
"""

import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import coxpois
from tools.bench.cases import Case
from tools.bench.cohorts import expanded, make

ROLES = ("id", "start", "stop", "event", "stratum", "city", "zip")
Answer = tuple[list[str], Any, Any, dict[str, Any]]  # terms, coefficients, standard errors, notes


def covariates(rows: pl.DataFrame) -> list[str]:
    return [name for name in rows.columns if name not in ROLES]


def ours(rows: pl.DataFrame, options: dict[str, Any]) -> Callable[[], Answer]:
    def fit() -> Answer:
        result = coxpois.fit(rows, **options)
        assert result.converged
        table = result.coefficients
        notes = {"iterations": result.record["iterations"]}
        if "clusters" in options:
            variances = result.dispersion.filter(parameter="variance")["level", "estimate", "low", "high"].drop_nulls()
            notes |= {level: "{:.4f} ({:.4f} to {:.4f})".format(*values) for level, *values in variances.rows()}
        return table["term"].to_list(), table["coef"], table["robust_se"].fill_null(table["se"]), notes

    return fit


def statsmodels(rows: pl.DataFrame, _: dict[str, Any]) -> Callable[[], Answer]:
    from statsmodels.duration.hazard_regression import PHReg

    stop, event, stratum = (rows[name].to_numpy() for name in ("stop", "event", "stratum"))
    x = rows.select(covariates(rows)).to_numpy(order="c")

    def fit() -> Answer:
        result = PHReg(stop, x, status=event, strata=stratum, ties="breslow").fit()
        return covariates(rows), result.params, result.bse, {}

    return fit


def lifelines(rows: pl.DataFrame, _: dict[str, Any]) -> Callable[[], Answer]:
    from lifelines import CoxPHFitter

    frame = rows.drop("id", "start", "city", "zip").to_pandas()

    def fit() -> Answer:
        result = CoxPHFitter().fit(frame, "stop", "event", strata=["stratum"])
        return list(result.params_.index), result.params_, result.standard_errors_, {}

    return fit


def gram(rows: pl.DataFrame, options: dict[str, Any]) -> Callable[[], Answer]:
    """The unit of cost: the cross-products of the secondary table's covariates, or without one, of the primary's."""
    rows = options.get("secondary", rows)
    x = rows.select(covariates(rows)).to_numpy(order="c")
    return lambda: ([], (x.T @ x)[:0, 0], [], {})


def export(rows: pl.DataFrame, path: Path) -> None:
    """As Parquet for us, and as raw doubles, the form that R reads fastest."""
    rows.write_parquet(path.with_suffix(".parquet"))
    path.with_suffix(".names").write_text("\n".join(rows.columns) + "\n")
    with path.with_suffix(".bin").open("wb") as file:
        for column in rows:
            file.write(column.cast(pl.Float64).to_numpy().tobytes())


def timed(fit: Callable[[], Answer]) -> dict[str, Any]:
    began = time.perf_counter()
    terms, coef, se, notes = fit()
    seconds = time.perf_counter() - began
    answer = {term: pair for term, *pair in zip(terms, np.asarray(coef).tolist(), np.asarray(se).tolist(), strict=True)}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"seconds": seconds, "peak_gb": peak / 1e9, "answer": answer, "notes": notes}


def main(case: Case, folder: Path) -> None:
    warnings.simplefilter("ignore")
    rows, options = make(case.shape, case.people, folder, **dict(case.sizes))
    if case.program == "export":
        export(expanded(rows, options), Path(sys.argv[3]))
        return
    if case.shape == "decay":
        options["nugget"] = False
    if case.textbook:
        options = {"ties": "breslow", "robust": "", "sandwich": "plain"} | options
    options |= {name: value for name in ("threads", "clusters", "ties", "robust") if (value := getattr(case, name))}
    programs = {"coxpois": ours, "statsmodels": statsmodels, "lifelines": lifelines, "gram": gram}
    fit = programs[case.program](rows, options)
    for _ in [""] if case.program in ("statsmodels", "lifelines") else sys.stdin:
        result = min((timed(fit) for _ in range(3 if case.program == "gram" else 1)), key=lambda run: run["seconds"])
        time.sleep(0.15 if case.program == "gram" else 0)  # until BLAS's threads stop spinning
        print(json.dumps(result), flush=True)


if __name__ == "__main__":
    main(Case(**json.loads(sys.argv[1])), Path(sys.argv[2]))
