"""Study designs: who lives in the simulated places, and how they are followed. Shares no code with coxpois.

Each takes the places, the least and most people in one, and the baseline's scale. It gives the cohort, and the keywords
that tell coxpois.fit of the design.
"""

from typing import Any

import numpy as np
import polars as pl
from scipy.special import ndtri

from .cohorts import BETA, Places, follow_up, people, residents

Study = tuple[pl.DataFrame, dict[str, Any]]
Sizes = tuple[int, int]
YEARS = 17  # of follow-up, where a design counts in years
AGEING = np.log(2) / 8  # the hazard doubles with each 8 years of age


def simple(rng: np.random.Generator, places: Places, sizes: Sizes, hazard: float) -> Study:
    return people(rng, places, sizes, hazard), {}


def regional_strata(rng: np.random.Generator, places: Places, sizes: Sizes, hazard: float) -> Study:
    """Each pair of cities is a region, and a stratum with its own level of hazard."""
    cohort, risk = residents(rng, places, sizes)
    region = cohort["city"].to_numpy() // 2
    level = rng.lognormal(0, 0.3, region.max() + 1)[region]
    return cohort.with_columns(**follow_up(rng, hazard * level * risk), region=region), {"strata": ["region"]}


def mixed_strata(rng: np.random.Generator, places: Places, sizes: Sizes, hazard: float) -> Study:
    """Four strata, each with twice the hazard of the last. More exposed cities have more of the higher ones."""
    cohort, risk = residents(rng, places, sizes)
    group = _follows(rng, cohort["exposure"].to_numpy(), 4)
    level = 2 ** (group - 1.5)
    return cohort.with_columns(**follow_up(rng, hazard * level * risk), group=group), {"strata": ["group"]}


def mixed_ages(rng: np.random.Generator, places: Places, sizes: Sizes, hazard: float) -> Study:
    """More exposed cities are older. The baseline is Gompertz in age, and adds up to `hazard` from an entry at 60."""
    cohort, risk = residents(rng, places, sizes)
    age = rng.normal(60 + 6 * cohort["exposure"].to_numpy(), 6)
    scale = hazard * risk * np.exp(AGEING * (age - 60)) / np.expm1(AGEING * YEARS)
    outcome = follow_up(rng, scale, lambda cumulative: np.log1p(cumulative) / AGEING / YEARS)
    cohort = cohort.with_columns(start=0.0, stop=YEARS * outcome["stop"], event=outcome["event"], born=-age)
    return cohort, {"origin": "born"}


def yearly_exposure(rng: np.random.Generator, places: Places, sizes: Sizes, hazard: float) -> Study:
    """A city's exposure falls at its own pace about its level, with noise from year to year. The baseline is flat."""
    cohort, risk = residents(rng, places, sizes)
    cities, home = len(places.exposure), cohort["city"].to_numpy()
    change = rng.normal(1, 0.5, (cities, 1)) * np.linspace(0.5, -0.5, YEARS) + rng.normal(0, 0.3, (cities, YEARS))
    cumulative = np.pad(np.exp(BETA["exposure"] * change).cumsum(axis=1), ((0, 0), (1, 0))) / YEARS

    def time_to(reached: np.ndarray) -> np.ndarray:
        ends = np.linspace(0, 1, YEARS + 1)
        times = [np.interp(reached[home == city], cumulative[city], ends, right=np.inf) for city in range(cities)]
        return np.concatenate(times)  # residents come city by city

    outcome = follow_up(rng, hazard * risk, time_to)
    city, year = np.divmod(np.arange(change.size), YEARS)
    series = {"city": city, "start": year, "stop": year + 1, "exposure": places.exposure[city] + change.ravel()}
    cohort = cohort.drop("exposure").with_columns(stop=YEARS * outcome["stop"], event=outcome["event"])
    return cohort, {"secondary": pl.DataFrame(series)}


def yearly_times(rng: np.random.Generator, places: Places, sizes: Sizes, hazard: float) -> Study:
    """Only the year of leaving is known."""
    return people(rng, places, sizes, hazard).with_columns(stop=(YEARS * pl.col("stop")).ceil()), {}


def weighted_sample(rng: np.random.Generator, places: Places, sizes: Sizes, hazard: float) -> Study:
    """A survey takes a quarter, half or all of three groups that follow x. Weights undo that, and average 1."""
    everyone = people(rng, places, sizes, hazard)
    chance = 2.0 ** (_follows(rng, everyone["x"].to_numpy(), 3) - 2)
    sample = everyone.with_columns(weight=1 / chance).filter(rng.random(len(chance)) < chance)
    return sample.with_columns(pl.col("weight") / pl.col("weight").mean()), {"weight": "weight"}


def national_survey(rng: np.random.Generator, places: Places, sizes: Sizes, hazard: float) -> Study:
    """The same survey, whose weights are whole numbers in the thousands, as agencies publish them."""
    sample, keywords = weighted_sample(rng, places, sizes, hazard)
    weight = (2000 * pl.col("weight") / pl.col("weight").min()).round()
    return sample.with_columns(weight=weight), keywords | {"weight_kind": "sampling"}


def recurrent_events(rng: np.random.Generator, places: Places, sizes: Sizes, hazard: float) -> Study:
    """Each place is one person, who stays at risk after an event. A row runs from one event to the next."""
    cohort, risk = residents(rng, places, sizes)
    person = np.repeat(np.arange(len(risk)), rng.poisson(hazard * risk) + 1)
    last = np.append(person[1:] != person[:-1], True)
    stop = np.where(last, 1.0, rng.random(len(person)))
    rows = cohort[person].with_columns(id=person, stop=stop, event=~last).drop("city").sort("id", "stop")
    return rows.with_columns(start=pl.col("stop").shift(fill_value=0.0).over("id")), {}


def _follows(rng: np.random.Generator, values: np.ndarray, groups: int) -> np.ndarray:
    """Equally likely groups from 0, cut from a normal score that correlates 0.71 with the standard normal `values`."""
    return np.searchsorted(ndtri(np.arange(1, groups) / groups), rng.normal(values) / np.sqrt(2))
