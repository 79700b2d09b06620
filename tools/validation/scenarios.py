"""What is simulated, and how each cohort is fitted."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from .cohorts import Places, decay, independent, moving_average, nested, people

# The robust fit gives the plain Cox standard error too.
METHODS: dict[str, dict[str, str]] = {
    "robust": {"robust": "city"},
    "moments": {"dispersion": "moments"},
    "default": {},
    "gamma": {"dispersion": "gamma"},
}


@dataclass(frozen=True)
class Scenario:
    places: Callable[[np.random.Generator, dict[str, float], int], Places]
    truth: dict[str, float]
    sizes: tuple[int, int] = (40, 160)  # the least and most people in a finest cluster
    hazard: float = 0.4
    methods: tuple[str, ...] = ("robust", "moments", "default")
    with_geometry: bool = True


_DECAY = Scenario(partial(decay, cities=60), {"city.variance": 0.05, "city.range": 100})
SCENARIOS = {
    "15-clusters": Scenario(partial(independent, cities=15), {"city.variance": 0.05}),
    "150-clusters": Scenario(partial(independent, cities=150), {"city.variance": 0.05}),
    "nested": Scenario(partial(nested, cities=30, zips=4), {"city.variance": 0.05, "zip.variance": 0.05}, (30, 110)),
    "decay": _DECAY,
    "two-level-decay": Scenario(
        partial(decay, cities=30, zips=4), _DECAY.truth | {"zip.variance": 0.05, "zip.range": 10}, (30, 110)
    ),
    "moving-average": Scenario(partial(moving_average, side=8), {"city.variance": 0.1, "city.rho": 0.3}),
    "small-clusters": Scenario(partial(independent, cities=200), {"city.variance": 0.5}, (4, 4), 4.0, tuple(METHODS)),
    "decay-ignored": replace(_DECAY, with_geometry=False),
}


def simulate(name: str, replicate: int) -> tuple[pl.DataFrame, dict[str, Any]]:
    """A cohort, and the keywords that give its random effects. Both depend on the two arguments alone."""
    scenario, rng = SCENARIOS[name], np.random.default_rng([zlib.crc32(name.encode()), replicate])
    places = scenario.places(rng, scenario.truth, 1)
    keywords = {"clusters": list(places.labels)} | (places.geometry if scenario.with_geometry else {})
    return people(rng, places, scenario.sizes, scenario.hazard), keywords
