"""With few robust groups: the size of the test of proportional hazards, and the coverage of the bootstrap's interval.

python -m tools.validation.few_groups ph|bootstrap [REPLICATES]

Cities of unequal size share an exposure, and differ in their rates with a variance of 0.05. For the test, the exposure
has no effect, and each city's hazard also has a trend of its own, so that the rows' independence would not do.
"""

import sys
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

import coxpois
from coxpois.output.formatting import table

_RESAMPLES = 40


@dataclass(frozen=True)
class Design:
    cities: int
    strata: int = 1  # of whole cities
    ages: bool = False  # whether people enter late, at ages that differ between the cities
    clusters: bool = False  # random effects, in place of the robust variance

    def __str__(self) -> str:
        parts = {
            f"{self.cities} cities": True,
            f"in {self.strata} strata": self.strata > 1,
            "on the age scale": self.ages,
            "with random effects": self.clusters,
        }
        return " ".join(part for part, holds in parts.items() if holds)


def cohort(design: Design, seed: int, coefficient: float, trends: float) -> pl.DataFrame:
    """About 80 people a city, of whom a third die. `trends` is the spread of the cities' log Weibull shapes."""
    rng = np.random.default_rng([seed, design.cities, design.strata])
    size, exposure, effect, shape, age = rng.normal(size=(5, design.cities))
    city = np.repeat(np.arange(design.cities), (80 * np.exp(0.3 * size)).astype(int))
    x, shape = rng.normal(size=len(city)), np.exp(trends * shape[city])
    rate = 0.35 * np.exp(coefficient * exposure[city] + 0.3 * x + np.sqrt(0.05) * effect[city])
    start = np.maximum(rng.uniform(0, 2, len(city)) + 0.4 * age[city], 0) if design.ages else np.zeros(len(city))
    death = (start**shape + rng.exponential(size=len(city)) / rate) ** (1 / shape)
    columns = {"city": city, "region": city % design.strata, "pm": exposure[city], "x": x, "start": start}
    return pl.DataFrame(columns | {"stop": np.minimum(death, start + 1), "event": death < start + 1})


def _fit(design: Design, rows: pl.DataFrame, **options: Any) -> "coxpois.Fit":
    options["clusters" if design.clusters else "robust"] = "city"
    with warnings.catch_warnings(action="ignore", category=coxpois.FitWarning):
        return coxpois.fit(rows, formula="pm + x", strata="region", threads=1, **options)


def rejections(design: Design, seed: int) -> list[float]:
    """Whether the tests of pm, of x and of both reject at 5%, and how much of pm's band covers its true 0."""
    tables = _fit(design, cohort(design, seed, 0.0, 0.25), ph_test=True).tables
    band = tables["ph_curves"].filter(term="pm")
    return [*(tables["ph_test"]["p"] < 0.05), ((band["low"] < 0) & (band["high"] > 0)).to_numpy().mean()]


def coverage(design: Design, seed: int) -> list[float]:
    """Whether the intervals of pm and of x cover."""
    found = _fit(design, cohort(design, seed, 0.2, 0.0), bootstrap=_RESAMPLES, seed=seed).tables["bootstrap"]
    truth = np.exp([0.2, 0.3])
    return list((found["hr_low"].to_numpy() < truth) & (truth < found["hr_high"].to_numpy()))


STUDIES = {
    "ph": (
        rejections,
        ["pm rejects %", "x rejects %", "global rejects %", "pm's band covers %"],
        [Design(10), Design(30), Design(24, 12), Design(30, ages=True)],
    ),
    "bootstrap": (
        coverage,
        ["pm covers %", "x covers %"],
        [Design(5), Design(15), Design(24), Design(24, 12), Design(15, clusters=True)],
    ),
}


def main(study: str, replicates: str = "1000") -> None:
    measure, header, designs = STUDIES[study]
    rows = []
    for design in designs:
        means = np.mean([measure(design, seed) for seed in range(int(replicates))], axis=0)
        rows.append([str(design), *(f"{100 * mean:.1f}" for mean in means)])
    print(table(["design", *header], rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
