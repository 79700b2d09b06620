"""How often the robust intervals cover: few groups, weights, random effects, the age scale, and counts.

    python -m tools.validation.robust [--replicates 1000] [--plain] [NAME ...]

Every fit has no option but the model's. Cities have gamma effects of variance 0.05, and share an exposure. Events are
rare enough that the coefficient given the effects is also that of the population.
"""

import argparse
import math
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import polars as pl

import coxpois

from . import cohorts
from .cohorts import BETA

Design = tuple[pl.DataFrame, dict[str, Any]]  # a table, and the keywords that say its model
VARIANCES = {"city.variance": 0.05, "zip.variance": 0.05}
HAZARD = 0.12


def cities(rng: np.random.Generator, count: int, sizes: tuple[int, int] = (200, 600)) -> Design:
    places = cohorts.independent(rng, VARIANCES, 1, cities=count)
    return cohorts.people(rng, places, sizes, HAZARD), {"robust": "city"}


def paired(rng: np.random.Generator) -> Design:
    people, model = cities(rng, 24)
    return people.with_columns(pair=pl.col("city") // 2), model | {"strata": "pair"}


def unequal(rng: np.random.Generator) -> Design:
    """The cities' sizes are log-normal, and span a factor of about 30."""
    people, model = cities(rng, 40, (1500, 1500))
    share = np.minimum(np.exp(rng.normal(-2, 0.8, 40)), 1)[people["city"].to_numpy()]
    return people.filter(rng.random(people.height) < share), model


def sampled(rng: np.random.Generator, people: pl.DataFrame, chance: np.ndarray) -> pl.DataFrame:
    return people.with_columns(w=1 / chance).filter(rng.random(people.height) < chance)


def weighted(rng: np.random.Generator) -> Design:
    """Each city has its own sampling rate, and those who fail are twice as likely to be drawn."""
    people, model = cities(rng, 20, (1000, 3000))
    chance = rng.uniform(0.08, 0.4, 20)[people["city"].to_numpy()] * (1 + people["event"].to_numpy())
    return sampled(rng, people, chance), model | {"weight": "w"}


def weighted_people(rng: np.random.Generator) -> Design:
    """Independent people, whose weights are log-normal."""
    people = cohorts.people(rng, cohorts.alike(rng, {}, 1, cities=10_000), (1, 1), 4 * HAZARD)
    return sampled(rng, people, np.minimum(np.exp(rng.normal(-3, 0.8, people.height)), 1)), {"weight": "w"}


def with_effects(rng: np.random.Generator) -> Design:
    people, model = cities(rng, 15)
    return people, model | {"clusters": "city"}


def with_two_levels(rng: np.random.Generator) -> Design:
    people = cohorts.people(rng, cohorts.nested(rng, VARIANCES, 1, cities=15, zips=4), (50, 150), HAZARD)
    return people, {"robust": "city", "clusters": ["city", "zip"]}


def by_age(rng: np.random.Generator) -> Design:
    """Ten years' follow-up under a Gompertz hazard. Cities differ in age more than their people do, and the older
    ones are the more exposed."""
    places = cohorts.independent(rng, VARIANCES, 1, cities=20)
    people, risk = cohorts.residents(rng, places, (200, 600))
    typical = 60 + 8 * (0.6 * places.exposure + 0.8 * rng.normal(size=20))
    entry = rng.normal(typical[people["city"].to_numpy()], 4)
    death = 60 + 20 * np.log(np.exp((entry - 60) / 20) + rng.exponential(size=len(risk)) / (0.15 * risk))
    follow_up = {"start": entry, "stop": np.minimum(death, entry + 10), "event": death <= entry + 10}
    return people.with_columns(**follow_up), {"robust": "city"}


def changing(rng: np.random.Generator) -> Design:
    """Half the exposure's variance is from year to year, in a secondary table. The groups are found by default."""
    places = cohorts.independent(rng, VARIANCES, 1, cities=15)
    people, risk = cohorts.residents(rng, places, (200, 600))
    city, change = people["city"].to_numpy(), rng.normal(size=(15, 4))
    yearly = HAZARD / 4 * risk[:, None] * np.exp(BETA["exposure"] * change[city])
    left = rng.exponential(size=len(risk))[:, None] - (yearly.cumsum(axis=1) - yearly)
    stop = np.clip(left / yearly, 0, 1).sum(axis=1)
    place, year = np.divmod(np.arange(change.size), 4)
    air = {"city": place, "start": year, "stop": year + 1, "exposure": (places.exposure[:, None] + change).ravel()}
    return people.drop("exposure").with_columns(start=0, stop=stop, event=stop < 4), {"secondary": pl.DataFrame(air)}


def cells(rng: np.random.Generator, count: int, events: float, variance: float) -> Design:
    """In four strata. The person-time is log-normal, with about so many events in the middle cell."""
    exposure, x, years = *rng.normal(size=(2, count)), np.exp(rng.normal(0, 0.5, count))
    mean = events * years * np.exp(BETA["exposure"] * exposure + BETA["x"] * x)
    deaths = rng.poisson(mean * rng.gamma(1 / variance, variance, count) if variance else mean)
    table = pl.DataFrame({"deaths": deaths, "years": years, "exposure": exposure, "x": x, "age": np.arange(count) % 4})
    return table, {"count": "deaths", "person_time": "years", "strata": "age"}


DESIGNS: dict[str, tuple[str, Callable[[np.random.Generator], Design]]] = {
    "pairs": ("24 cities in 12 strata", paired),
    "few": ("8 cities", partial(cities, count=8)),
    "unequal": ("40 cities of very unequal size", unequal),
    "weights": ("20 cities, with sampling weights", weighted),
    "people": ("700 people, with sampling weights", weighted_people),
    "effects": ("15 cities, with random effects", with_effects),
    "levels": ("15 cities, with effects at two levels", with_two_levels),
    "age": ("20 cities of unlike ages, on the age scale", by_age),
    "changing": ("15 cities, with a yearly exposure", changing),
    "overdispersed": ("200 overdispersed cells", partial(cells, count=200, events=50, variance=0.1)),
    "poisson": ("40 Poisson cells", partial(cells, count=40, events=50, variance=0)),
    "sparse": ("2,000 Poisson cells, most with no event", partial(cells, count=2000, events=0.05, variance=0)),
}


def replicate(name: str, number: int, **options: Any) -> np.ndarray:
    """For each coefficient: its error, its standard error, its df, and whether its interval covers."""
    table, model = DESIGNS[name][1](np.random.default_rng([zlib.crc32(name.encode()), number]))
    with warnings.catch_warnings(action="ignore", category=coxpois.FitWarning):
        fit = coxpois.fit(table, formula=" + ".join(BETA), threads=1, **model, **options)
    found = fit.coefficients.select("coef", "robust_se", "df", "hr_low", "hr_high").to_numpy()
    (coef, se, df, low, high), truth = found.T, np.array(list(BETA.values()))
    return np.array([coef - truth, se, df, (low <= np.exp(truth)) & (np.exp(truth) <= high)])


def row(name: str, replicates: int, plain: bool) -> list[str]:
    error, se, df, covers = np.array([replicate(name, number) for number in range(replicates)]).transpose(1, 2, 0)
    ratio = math.sqrt(np.mean(se[0] ** 2)) / error[0].std()
    found = [DESIGNS[name][0], *(f"{each.mean():.1%}" for each in covers), f"{ratio:.2f}", f"{np.median(df[0]):.1f}"]
    if plain:
        found.append(f"{np.mean([replicate(name, i, sandwich='plain')[3, 0] for i in range(replicates)]):.1%}")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"among {', '.join(DESIGNS)}")
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--plain", action="store_true", help="fit each again with --sandwich plain")
    asked = parser.parse_args()
    header = ["design", "exposure covers", "x covers", "exposure's se / sd", "its median df"]
    if asked.plain:
        header.append("plain covers")
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for name in asked.names or DESIGNS:
        print(f"| {' | '.join(row(name, asked.replicates, asked.plain))} |", flush=True)


if __name__ == "__main__":
    main()
