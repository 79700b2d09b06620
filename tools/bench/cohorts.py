"""The simulated cohorts, in the shapes that are timed."""

import fcntl
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy.spatial import Delaunay

import coxpois

Tables = tuple[pl.DataFrame, dict[str, Any]]


def expand(people: pl.DataFrame, exposure: pl.DataFrame, key: str = "city") -> pl.DataFrame:
    """One row per person and exposure year: what programs without a secondary table need."""
    rows = people.lazy().join(exposure.lazy(), on=key, suffix="_pm", maintain_order="left")
    return (
        rows.filter(pl.col("start_pm") < pl.col("stop"), pl.col("stop_pm") > pl.col("start"))
        .with_columns(
            start=pl.max_horizontal("start", "start_pm"),
            stop=pl.min_horizontal("stop", "stop_pm"),
            event=pl.col("event") * (pl.col("stop") <= pl.col("stop_pm")).cast(pl.Int8),
        )
        .drop("start_pm", "stop_pm")
        .collect(engine="streaming")
        .rechunk()
    )


def expanded(people: pl.DataFrame, options: dict[str, Any]) -> pl.DataFrame:
    """The rows that a peer needs for the same model: all numbers, in analysis time, with one column of strata."""
    if "secondary" not in options:
        return people
    if "origin" not in options:
        return expand(people, options["secondary"])
    people = people.with_columns(stratum=pl.struct(options["strata"]).rank("dense"))
    ages = ((pl.col(name) - pl.col("born")).dt.total_days() for name in ("start", "stop"))
    return expand(people, options["secondary"], "zip").select(*ages, "event", "stratum", *options["formula"].split("+"))


def national(people: int, folder: Path) -> Tables:
    """Simulated once for all the fits of a run, which read it from `folder`."""
    out = folder / f"national{people}"
    with out.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not out.exists():
            coxpois.simulate(people, cohort="national", out=out)
    rows, air = (pl.read_parquet(out / f"{name}.parquet").rechunk() for name in ("people", "air"))
    formula = "+".join([*air.columns[3:], "frailty_index"])
    return rows, {"secondary": air, "origin": "born", "strata": ["sex", "race", "dual"], "formula": formula}


def make(shape: str, people: int, folder: Path, times: int = 0, intervals: int = 1, **sizes: int) -> Tables:
    """The primary table, and the options that its shape needs. `times` splits each month, `intervals` each year."""
    if shape == "national":
        return national(people, folder)
    simulated, rng = coxpois.simulate(people, **sizes), np.random.default_rng(2)
    acs, pm = simulated.acs, simulated.pm
    assert isinstance(acs, pl.DataFrame)
    if times:
        acs = acs.with_columns(pl.col("stop") - rng.integers(0, times, people) / times)
    if intervals > 1:
        pm = pm.join(pl.DataFrame({"part": np.arange(intervals)}), how="cross", maintain_order="left")
        begin = pl.col("start") + 12 * pl.col("part") / intervals
        pm = pm.with_columns(
            start=begin, stop=begin + 12 / intervals, pm25=pl.col("pm25") + rng.normal(0, 1, pm.height)
        )
        pm = pm.drop("part")
    fixed = acs.join(pm.group_by("city").agg(pl.col("pm25").mean()), on="city", maintain_order="left").rechunk()
    match shape:
        case "fixed":
            return fixed, {}
        case "secondary":
            return acs, {"secondary": pm}
        case "decay":
            return acs, {"secondary": pm, "locations": {"city": simulated.cities, "zip": simulated.zips}}
        case "regional strata":
            return acs.with_columns(stratum=pl.col("city") // 4 * 10 + pl.col("stratum") // 20), {"secondary": pm}
        case "neighbors":
            corners = Delaunay(simulated.zips["x", "y"].to_numpy()).simplices
            links = pl.DataFrame({"from": corners.ravel(), "to": np.roll(corners, 1, axis=1).ravel()})
            return acs, {"secondary": pm, "neighbors": {"zip": links}, "covariance": "moving-average"}
        case "continuous":
            return fixed.with_columns(pl.col("stop") - rng.random(people)).drop("stratum"), {}
        case "age scale":
            born = -rng.integers(30 * 365, 80 * 365, people) * 12 / 365.25
            return acs.with_columns(born=born), {"secondary": pm, "origin": "born"}
        case "by person":
            own = expand(acs.select("id", "city", "start", "stop", "event"), pm).select("id", "start", "stop", "pm25")
            return acs, {"secondary": own.with_columns(pl.col("pm25") + rng.normal(0, 1, own.height))}
        case "person-years":
            return expand(acs.with_columns((pl.col("stop") / 12).ceil() * 12), pm).drop("stratum"), {"ties": "efron"}
        case "factors":
            levels = pl.Series([f"level {i}" for i in range(20)])
            factors = {f"f{j}": levels[rng.integers(0, 20, people)] for j in range(10)}
            return fixed.drop(f"x{j}" for j in range(10, 45)).with_columns(**factors), {}
    raise ValueError(shape)
