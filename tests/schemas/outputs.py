"""Runs that between them write every table and every key that a command can write."""

import runpy
from pathlib import Path

import polars as pl

import coxpois
from tests.random_effects import shapes

EXAMPLES = Path(__file__).parents[2] / "examples"


def run_everything() -> None:
    """Into the current folder, as COMMAND/RUN/. The tables that were read are left beside those."""
    _core()
    _areas()
    _samples()
    runpy.run_path(str(EXAMPLES / "timeseries.py"))
    Path("timeseries").mkdir()
    Path("timeseries-out").rename("timeseries/example")
    coxpois.simulate_incidence(200, 3, risk=(-0.5, -0.5)).write_csv("twins.csv")
    coxpois.incidence("twins.csv", clusters="family", horizon=80, structure="time", nodes=3, out="incidence/time")
    _subsets()


def _subsets() -> None:
    coxpois.smr("counts.csv", where="expected > 0", out="smr/subset")
    coxpois.timeseries("admissions.csv", outcomes="copd", where="pm25 > 0", bootstrap=0, out="timeseries/subset")
    twins = {"clusters": "family", "horizon": 80, "structure": "time", "nodes": 1}
    coxpois.incidence("twins.csv", where="family > 5", out="incidence/subset", **twins)
    some = {"where": "cases > 0", "formula": "smoker"}
    coxpois.aggregate("survey.csv", totals="registry.csv", out="aggregate/subset", **some)
    coxpois.hybrid("sample.csv", totals="totals.csv", cells="cells.csv", out="hybrid/subset", **some)
    coxpois.gee("gee-sample.csv", totals="gee-totals.csv", design="case-control", out="gee/subset", **some)


def _core() -> None:
    cohort = coxpois.simulate(3000, covariates=2, strata=2, cities=12, zips=40, city_variance=0.2, out="simulate/small")
    people = cohort.acs.collect()
    people = pl.concat(
        [people, people.head(5).with_columns(pl.col("id") + 3000, stratum=9, event=0)], how="vertical_relaxed"
    )
    tables = {"primary": people, "secondary": "simulate/small/pm.parquet", "report": False}
    checks = {"ph_test": True, "diagnostics": True, "bootstrap": 2, "curve": {"pm25": 12}}
    spline = {"formula": "ns(pm25, df=2) + x1", "residuals": "martingale,score,dfbeta,deviance,schoenfeld"}
    coxpois.fit(**tables, **checks, **spline, robust="city", window={"pm25": 12}, out="fit/checked")
    places = {"clusters": "city", "locations": {"city": cohort.cities}}
    coxpois.fit(**tables, **places, formula="pm25 + x1", scenario="pm25=least(pm25, 12)", out="fit/spatial")
    coxpois.fit(people.select("stop", "event", "x1"), diagnostics=True, report=False, out="fit/bare")
    coxpois.predict("fit/spatial", people.head(5), secondary=cohort.pm, times=[12, 24], out="predict/times")
    groups = people.with_columns(sex=pl.col("id") % 2, town=pl.col("id") % 3)
    modified = {"formula": "x1 * C(sex) + C(sex):C(stratum)", "by": "town", "scenario": "x1=0"}
    coxpois.fit(groups, **modified, report=False, out="fit/modified")
    coxpois.fit(groups, formula="x1", by="sex", min_cell=11, report=False, out="fit/guarded_subgroups")
    coxpois.predict(
        "fit/spatial",
        people.head(5),
        secondary=cohort.pm,
        times=12,
        average=True,
        since_entry=True,
        out="predict/average",
    )
    causes = people.with_columns(pl.col("event") * (1 + pl.col("id") % 2), w=2)
    coxpois.describe(
        causes,
        variables="x1",
        by="stratum",
        event_value=1,
        competing=2,
        weight="w",
        weight_kind="sampling",
        out="describe/all",
    )
    coxpois.fit(people, formula="pspline(x1, k=5)", report=False, out="fit/smooth")
    coxpois.fit(people, formula="x1 + C(id < 20)", min_cell=21, report=False, out="fit/guarded")
    coxpois.compare("fit", out="compare/all")
    squares = {"area": shapes.write("squares.geojson", shapes.squares(4), area=range(16))}
    coxpois.fit(shapes.people(4), formula="pm", clusters="area", boundaries=squares, report=False, out="fit/mapped")


def _areas() -> None:
    runpy.run_path(str(EXAMPLES / "smr.py"))
    Path("smr").mkdir()
    for name in ("counts", "atlas"):
        Path(f"smr-{name}").rename(f"smr/{name}")
    coxpois.smr(pl.read_csv("counts.csv").drop("expected").with_columns(trials=5000), out="smr/trials")
    coxpois.smr(primary="workers.csv", rates="national.csv", rate_per=1e5, origin="born", out="smr/cohort")


def _samples() -> None:
    for command in ("aggregate", "gee", "hybrid"):
        runpy.run_path(str(EXAMPLES / f"{command}.py"))
        Path(command).mkdir()
        Path(f"{command}-out").rename(f"{command}/example")
        if command == "gee":  # the next example writes tables of the same names
            for name in ("sample", "totals", "cells"):
                Path(f"{name}.csv").rename(f"gee-{name}.csv")
    coxpois.hybrid("sample.csv", totals="totals.csv", margins="margins.csv", likelihood="mixed", out="hybrid/margins")
