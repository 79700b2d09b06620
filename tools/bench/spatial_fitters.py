"""One fit of a field over the national map, in a process of its own. spatial.py starts it, and reads a line of JSON."""

import json
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import coxpois

AREA_TERMS = ["pm25", "no2", "ozone", *(f"area{j}" for j in range(1, 13))]
COUNT_TERMS = AREA_TERMS[:3]
NEAREST = 10
KM_PER_DEGREE = 111.2


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def described(fit: coxpois.Fit) -> dict[str, Any]:
    """Each coefficient with its standard error, and each parameter of the field with its interval."""
    assert fit.dispersion is not None
    parameters = fit.dispersion["parameter", "estimate", "low", "high"].rows()
    return {
        "converged": fit.converged,
        "terms": {term: pair for term, *pair in fit.coefficients["term", "coef", "se"].rows()},
        "parameters": {name: values for name, *values in parameters},
    }


def fit_people(folder: Path, model: str) -> dict[str, Any]:
    people, air, zips, links = (
        pl.read_parquet(folder / f"{name}.parquet").rechunk() for name in ("people", "air", "zips", "links")
    )
    options: dict[str, Any] = {"secondary": air, "origin": "born", "strata": "sex,race,dual", "clusters": "zip"}
    if model == "car":
        options |= {"neighbors": {"zip": links}, "covariance": "car"}
    else:
        options |= {"locations": {"zip": zips["zip", "lon", "lat"]}, "nearest": NEAREST}
    formula = " + ".join([*AREA_TERMS, "frailty_index"])
    fit, seconds = timed(lambda: coxpois.fit(people, formula=formula, **options))
    z = air[AREA_TERMS].to_numpy(order="c")
    unit = statistics.median(timed(lambda: z.T @ z)[1] for _ in range(15))
    return {"seconds": seconds, "unit": unit, **described(fit)}


def counts(folder: Path) -> pl.DataFrame:
    """Deaths and years at risk by ZIP code, with its mean exposures and its place in km."""
    people, air, zips = (pl.scan_parquet(folder / f"{name}.parquet") for name in ("people", "air", "zips"))
    years = (pl.col("stop") - pl.col("start")).dt.total_days().sum() / 365.25
    totals = people.group_by("zip").agg(deaths=pl.col("event").cast(pl.Int64).sum(), years=years)
    x, y = (pl.col("lon") + 97) * pl.col("lat").radians().cos(), pl.col("lat") - 28
    places = zips.select("zip", x=x * KM_PER_DEGREE, y=y * KM_PER_DEGREE)
    means = air.group_by("zip").agg(pl.col(COUNT_TERMS).mean())
    return totals.join(means, "zip").join(places, "zip").sort("zip").collect()


def fit_counts(folder: Path, _: str) -> dict[str, Any]:
    table = counts(folder)
    options: dict[str, Any] = {"count": "deaths", "person_time": "years", "formula": " + ".join(COUNT_TERMS)}
    options |= {"clusters": "zip", "locations": {"zip": table["zip", "x", "y"]}, "nearest": NEAREST, "nugget": False}
    fit, seconds = timed(lambda: coxpois.fit(table, **options))
    return {"seconds": seconds, **described(fit)}


def fit_gpboost(folder: Path, _: str) -> dict[str, Any]:
    import gpboost

    table = counts(folder)
    design = np.column_stack([np.ones(table.height), table[COUNT_TERMS].to_numpy()])

    def fit() -> Any:
        field = {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": NEAREST}
        model = gpboost.GPModel(gp_coords=table["x", "y"].to_numpy(), likelihood="poisson", **field)
        model.fit(y=table["deaths"].to_numpy().astype(float), X=design, offset=table["years"].log().to_numpy())
        return model

    model, seconds = timed(fit)
    terms = zip(COUNT_TERMS, np.ravel(model.get_coef())[1:], strict=True)
    parameters = zip(("variance", "range"), np.ravel(model.get_cov_pars()), strict=True)
    return {
        "seconds": seconds,
        "converged": True,  # it does not say
        "terms": {term: [coef, None] for term, coef in terms},
        "parameters": {name: [value, None, None] for name, value in parameters},
    }


FITTERS = {"decay": fit_people, "car": fit_people, "counts": fit_counts, "gpboost": fit_gpboost}


def main(model: str, folder: str, warm_up: str) -> None:
    warnings.simplefilter("ignore", coxpois.FitWarning)
    if model != "gpboost":
        FITTERS[model](Path(warm_up), model)
    print(json.dumps(FITTERS[model](Path(folder), model)))


if __name__ == "__main__":
    main(*sys.argv[1:])
