"""What is simulated, and how each cohort is fitted."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from . import designs
from .cohorts import Places, alike, decay, independent, moving_average, nested

# The first three are fitted without --clusters. The first two give the plain Cox standard error too.
WITHOUT_CLUSTERS = ("no option", "robust", "breslow")
METHODS: dict[str, dict[str, str]] = {
    "no option": {},
    "robust": {"robust": "city"},
    "breslow": {"ties": "breslow"},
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
    methods: tuple[str, ...] = ("robust", "default")
    with_geometry: bool = True
    design: Callable[[np.random.Generator, Places, designs.Sizes, float], designs.Study] = designs.simple


_PUBLISHED = ("robust", "moments", "default")
_ALL = (*_PUBLISHED, "gamma")
_DECAY = Scenario(partial(decay, cities=60), {"city.variance": 0.05, "city.range": 100})
_FORTY = Scenario(partial(independent, cities=40), {"city.variance": 0.05})
_EIGHT = replace(_FORTY, places=partial(independent, cities=8), sizes=(200, 600))
_UNCLUSTERED = replace(_FORTY, truth={}, methods=("no option",))
SCENARIOS = {
    "15-clusters": Scenario(partial(independent, cities=15), {"city.variance": 0.05}, methods=_PUBLISHED),
    "150-clusters": Scenario(partial(independent, cities=150), {"city.variance": 0.05}),
    "nested": Scenario(partial(nested, cities=30, zips=4), {"city.variance": 0.05, "zip.variance": 0.05}, (30, 110)),
    "decay": _DECAY,
    "two-level-decay": Scenario(
        partial(decay, cities=30, zips=4), _DECAY.truth | {"zip.variance": 0.05, "zip.range": 10}, (30, 110)
    ),
    "moving-average": Scenario(partial(moving_average, side=8), {"city.variance": 0.1, "city.rho": 0.3}),
    "small-clusters": Scenario(partial(independent, cities=200), {"city.variance": 0.5}, (4, 4), 4.0, _ALL),
    "decay-ignored": replace(_DECAY, with_geometry=False),
    "strong-decay": replace(_DECAY, truth=_DECAY.truth | {"city.variance": 0.6}),
    "regional-strata": replace(_FORTY, design=designs.regional_strata),
    "mixed-strata": replace(_EIGHT, design=designs.mixed_strata),
    "mixed-ages": replace(_EIGHT, design=designs.mixed_ages),
    "time-varying": replace(_FORTY, design=designs.yearly_exposure),
    "heavy-ties": replace(_FORTY, design=designs.yearly_times, hazard=1.0),
    "weights": replace(_FORTY, design=designs.weighted_sample, sizes=(70, 270)),
    "survey-clusters": replace(
        _FORTY, truth={"city.variance": 0.02}, design=designs.national_survey, sizes=(200, 600), methods=("default",)
    ),
    "survey": replace(_UNCLUSTERED, places=partial(alike, cities=40), design=designs.national_survey),
    "shared-exposure": replace(
        _UNCLUSTERED, places=partial(independent, cities=30), truth=_FORTY.truth, design=designs.yearly_exposure
    ),
    "recurrent": Scenario(
        partial(independent, cities=500), {"city.variance": 1.0}, (1, 1), 2.0, ("no option",),
        design=designs.recurrent_events,
    ),
    "whole-years": Scenario(
        partial(alike, cities=200), {}, hazard=2.0, methods=("no option", "breslow"), design=designs.yearly_times
    ),
}  # fmt: skip


def simulate(name: str, replicate: int, random_effects: bool = True) -> designs.Study:
    """A cohort, which depends on the name and the replicate alone, and the keywords of its design and effects."""
    scenario, rng = SCENARIOS[name], np.random.default_rng([zlib.crc32(name.encode()), replicate])
    places = scenario.places(rng, scenario.truth, 1)
    cohort, keywords = scenario.design(rng, places, scenario.sizes, scenario.hazard)
    if random_effects:
        keywords |= {"clusters": list(places.labels)} | (places.geometry if scenario.with_geometry else {})
    return cohort, keywords
