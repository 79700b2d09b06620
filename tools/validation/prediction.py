"""Coverage of the intervals of predictions and of areas' effects: python -m tools.validation.prediction [REPLICATES]

Each fit has no option but the model's. The true cumulative hazard at time t is HAZARD t^2 times a person's risk.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import polars as pl

import coxpois
from tools.validation import cohorts

HAZARD, TIME = 0.4, 0.8
_NESTED, _DECAY = {"city.variance": 0.05, "zip.variance": 0.05}, {"city.variance": 0.1, "city.range": 150.0}
_ONE_LEVEL = {"city.variance": 0.05}


@dataclass(frozen=True)
class Design:
    places: Callable[[np.random.Generator], cohorts.Places]
    sizes: tuple[int, int]  # people in each of the finest clusters
    model: dict[str, Any] = field(default_factory=dict)


def _cities(count: int) -> Callable[[np.random.Generator], cohorts.Places]:
    return partial(cohorts.independent, truth=_ONE_LEVEL, draws=1, cities=count)


DESIGNS = {
    "30 cities": Design(_cities(30), (200, 600), {"clusters": "city"}),
    "40 cities in 10 regional strata": Design(_cities(40), (150, 450), {"clusters": "city", "strata": "region"}),
    "20 cities of 5 ZIP codes": Design(
        partial(cohorts.nested, truth=_NESTED, draws=1, cities=20, zips=5), (60, 140), {"clusters": "city,zip"}
    ),
    "50 cities, distance decay": Design(
        partial(cohorts.decay, truth=_DECAY, draws=1, cities=50), (100, 300), {"clusters": "city"}
    ),
    "30 cities that share an exposure, no clusters": Design(_cities(30), (200, 600)),
}
COLUMNS = (
    "a person in a known area",
    "the average of a tenth of the areas",
    "a person in an average area",
    "an effect",
    "highest tenth, as predicted",
    "highest tenth, in truth",
)


def _covers(table: pl.DataFrame, prefix: str, truth: np.ndarray | float) -> np.ndarray:
    """A blank interval does not cover."""
    return (table[f"{prefix}low"].to_numpy() <= truth) & (truth <= table[f"{prefix}high"].to_numpy())


def replicate(design: Design, rng: np.random.Generator) -> np.ndarray:
    """The share of intervals that cover, for each of COLUMNS."""
    places, region = design.places(rng), (pl.col("city") // 4).alias("region")
    people = cohorts.people(rng, places, design.sizes, HAZARD).with_columns(region)
    new = pl.DataFrame({**places.labels, "exposure": places.exposure, "x": 0.0}).with_columns(region)
    typical, effects = HAZARD * TIME**2 * np.exp(cohorts.BETA["exposure"] * places.exposure), places.effects[0]
    covered = np.full(len(COLUMNS), np.nan)
    if "clusters" not in design.model:
        air = new.select("city", "exposure", start=0.0, stop=1.0)
        fit = coxpois.fit(people.drop("exposure"), secondary=air, formula="exposure + x", threads=1)
        variance = _ONE_LEVEL["city.variance"]  # without clusters the truth is the mean over the gamma effects
        covered[2] = _covers(
            fit.predict(new, times=TIME), "survival_", (1 + variance * typical) ** (-1 / variance)
        ).mean()
        return covered
    fit = coxpois.fit(people, formula="exposure + x", threads=1, **design.model, **places.geometry)
    survival, tenth = np.exp(-typical * effects), len(effects) // 10
    covered[0] = _covers(fit.predict(new, times=TIME), "survival_", survival).mean()
    covered[1] = _covers(fit.predict(new[:tenth], times=TIME, average=True), "survival_", survival[:tenth].mean())[0]
    covered[2] = _covers(fit.predict(new, times=TIME, effect="average"), "survival_", np.exp(-typical)).mean()
    assert fit.random_effects is not None
    found = fit.random_effects.tail(len(effects))
    each = _covers(found, "", effects)
    covered[3:] = [each.mean(), *(each[np.argsort(by)[-tenth:]].mean() for by in (found["effect"], effects))]
    return covered


def coverage(name: str, replicates: int) -> np.ndarray:
    seeds = ([list(DESIGNS).index(name), number] for number in range(replicates))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", coxpois.FitWarning)
        return np.mean([replicate(DESIGNS[name], np.random.default_rng(seed)) for seed in seeds], axis=0)


def main(replicates: int = 1000) -> None:
    print("| design | " + " | ".join(COLUMNS) + " |\n" + "|---" * (len(COLUMNS) + 1) + "|")
    for name in DESIGNS:
        cells = ("" if np.isnan(share) else f"{share:.1%}" for share in coverage(name, replicates))
        print("| " + " | ".join([name, *cells]) + " |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
