"""Coverage of the intervals of `describe`, for a rate and for a curve, with no option but the design's.

    python -m tools.validation.describe [--runs N] [--seed N] [--design NAME]

Hazards are constant, given a gamma frailty with mean 1, so every true value follows from a formula.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.integrate import quad

import coxpois
from coxpois.output.formatting import table

END, READ_AT = 10.0, 5.0  # of follow-up, and where the curve is read
HAZARD = 0.04
SPREAD = 0.1  # the variance of a place's frailty


class Sample(NamedTuple):
    people: pl.DataFrame
    options: dict[str, Any]
    rate: float  # the true values
    curve: float


def _frailty(rng: np.random.Generator, variance: float, size: int) -> np.ndarray:
    return rng.gamma(1 / variance, variance, size)


def _survival(hazard: np.ndarray | float, time: float) -> np.ndarray | float:
    return (1 + SPREAD * hazard * time) ** (-1 / SPREAD)


def _time_at_risk(hazard: np.ndarray | float, time: float = END) -> np.ndarray | float:
    """The integral of survival up to this time."""
    return (1 - (1 + SPREAD * hazard * time) ** (1 - 1 / SPREAD)) / (hazard * (1 - SPREAD))


def _lives(rng: np.random.Generator, hazard: np.ndarray, **columns: np.ndarray) -> pl.DataFrame:
    death = rng.exponential(1 / hazard)
    return pl.DataFrame({"stop": np.minimum(death, END), "event": death <= END, "x": rng.random(len(death)), **columns})


def _in_cities(rng: np.random.Generator, sizes: np.ndarray, **options: Any) -> Sample:
    city = np.repeat(np.arange(len(sizes)), sizes)
    people = _lives(rng, HAZARD * _frailty(rng, SPREAD, len(sizes))[city], city=city)
    rate = (1 - _survival(HAZARD, END)) / _time_at_risk(HAZARD)
    return Sample(people, options, float(rate), float(_survival(HAZARD, READ_AT)))


def equal_cities(cities: int, rng: np.random.Generator) -> Sample:
    return _in_cities(rng, np.full(cities, 2400 // cities), clusters="city")


def unequal_cities(rng: np.random.Generator) -> Sample:
    """Sizes follow Zipf's law: the largest of 30 has a quarter of the people."""
    return _in_cities(rng, 600 // np.arange(1, 31), clusters="city")


def shared_exposure(rng: np.random.Generator) -> Sample:
    air = pl.DataFrame({"city": range(30), "start": 0.0, "stop": END, "pm": rng.random(30)})
    return _in_cities(rng, np.full(30, 80), secondary=air, formula="pm + x")


def staggered_cities(rng: np.random.Generator) -> Sample:
    """Each of 30 cities enters at its own age, from 0 to READ_AT. The curve begins at 1, when about 6 have."""
    cities, entry = equal_cities(30, rng), rng.uniform(0, READ_AT, 30)
    start = entry[cities.people["city"]]
    people = cities.people.with_columns(pl.col("stop") + start, start=start)
    hazard, _ = quad(lambda age: (1 - _survival(HAZARD, age)) / _time_at_risk(HAZARD, age), 1, READ_AT)
    return Sample(people, cities.options | {"curves_from": 1}, cities.rate, np.exp(-hazard))


def survey(rng: np.random.Generator) -> Sample:
    """15 strata of 2 PSUs. Hazards and weights differ by stratum, and the subpopulation is a random half."""
    hazards, weights = HAZARD * np.linspace(0.5, 2, 15), np.linspace(3000, 1000, 15)
    psu = np.repeat(np.arange(30), 160)
    columns = {"region": psu // 2, "psu": psu % 2, "w": weights[psu // 2] * rng.uniform(0.5, 1.5, len(psu))}
    people = _lives(rng, hazards[psu // 2] * _frailty(rng, SPREAD, 30)[psu], **columns)
    rate = weights @ (1 - _survival(hazards, END)) / (weights @ _time_at_risk(hazards))
    options = {"weight": "w", "robust": "psu", "survey_strata": "region", "where": "x < 0.5"}
    return Sample(people, options, rate, np.average(_survival(hazards, READ_AT), weights=weights))


def recurrent(death_rate: float, rng: np.random.Generator) -> Sample:
    """300 people, whose rates of 0.3 have a frailty of variance 1. Outcome 2 is death."""
    death = rng.exponential(1 / death_rate, 300) if death_rate else np.full(300, np.inf)
    leaves = np.minimum(death, rng.uniform(2, END, 300))
    person = np.repeat(np.arange(300), rng.poisson(0.3 * _frailty(rng, 1.0, 300) * leaves))
    events = pl.DataFrame({"id": person, "stop": leaves[person] * rng.random(len(person)), "event": 1})
    exits = pl.DataFrame({"id": np.arange(300), "stop": leaves, "event": np.where(death == leaves, 2, 0)})
    people = pl.concat([events, exits], how="vertical_relaxed").sort("id", "stop")
    people = people.with_columns(start=pl.col("stop").shift(fill_value=0).over("id"), x=pl.col("id") % 2)
    if not death_rate:
        return Sample(people, {}, 0.3, 0.3 * READ_AT)
    return Sample(people, {"event_value": 1, "competing": 2}, 0.3, -0.3 * np.expm1(-death_rate * READ_AT) / death_rate)


DESIGNS: dict[str, Callable[[np.random.Generator], Sample]] = {
    "8 clusters": partial(equal_cities, 8),
    "30 unequal clusters": unequal_cities,
    "exposure shared by 30 cities": shared_exposure,
    "survey, a subpopulation": survey,
    "recurrent events": partial(recurrent, 0.0),
    "recurrent events and death": partial(recurrent, 0.1),
    "30 clusters that enter at different ages": staggered_cities,
}


def covers(sample: Sample) -> tuple[bool, bool]:
    """Whether the rate's interval holds the truth, and whether the curve's does."""
    tables = coxpois.describe(sample.people, variables="x", times=[READ_AT], threads=1, **sample.options).tables
    rate, curve = tables["rates"].row(0, named=True), tables["at_risk"].row(0, named=True)
    return rate["rate_low"] <= sample.rate <= rate["rate_high"], curve["low"] <= sample.curve <= curve["high"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--design", action="append", choices=DESIGNS, help="only this one; repeatable")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", coxpois.FitWarning)
    rows = []
    for name in arguments.design or DESIGNS:
        rng = np.random.default_rng([arguments.seed, list(DESIGNS).index(name)])
        covered = 100 * np.mean([covers(DESIGNS[name](rng)) for _ in range(arguments.runs)], axis=0)
        rows.append([name, *(f"{percent:.1f}" for percent in covered)])
    print(table(["design", "rate, % covered", "curve, % covered"], rows))


if __name__ == "__main__":
    main()
