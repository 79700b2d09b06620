"""Simulate places, their effects and their people. Shares no code with coxpois, so that it can be the truth."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

BETA = {"exposure": 0.2, "x": 0.5}
MAP_WIDTH, CITY_WIDTH = 1000.0, 30.0
_CENSORED_EARLY = 0.2


@dataclass(frozen=True)
class Places:
    """The finest clusters."""

    labels: dict[str, np.ndarray]  # by level, coarsest first
    exposure: np.ndarray  # constant within a city
    effects: np.ndarray  # draws by clusters; a cohort uses the first draw
    geometry: dict[str, Any] = field(default_factory=dict)  # keywords for coxpois.fit


def independent(rng: np.random.Generator, truth: dict[str, float], draws: int, *, cities: int) -> Places:
    exposure = rng.normal(size=cities)
    return Places({"city": np.arange(cities)}, exposure, _gamma(rng, np.ones((draws, cities)), truth["city.variance"]))


def alike(rng: np.random.Generator, truth: dict[str, float], draws: int, *, cities: int) -> Places:
    """Places that differ in their exposure alone."""
    return Places({"city": np.arange(cities)}, rng.normal(size=cities), np.ones((draws, cities)))


def nested(rng: np.random.Generator, truth: dict[str, float], draws: int, *, cities: int, zips: int) -> Places:
    above, city = independent(rng, truth, draws, cities=cities), np.repeat(np.arange(cities), zips)
    effects = _gamma(rng, above.effects[:, city], truth["zip.variance"])
    return Places({"city": city, "zip": np.arange(len(city))}, above.exposure[city], effects)


def decay(rng: np.random.Generator, truth: dict[str, float], draws: int, *, cities: int, zips: int = 0) -> Places:
    """Cities lie at random on a square, and ZIP codes on a small square in each. Exposure decays as the effects do."""
    city, points = np.repeat(np.arange(cities), zips or 1), rng.uniform(0, MAP_WIDTH, (cities, 2))
    shape = _exponential(points, truth["city.range"])
    exposure, covariance = _normal(rng, shape, 1)[0], truth["city.variance"] * shape[np.ix_(city, city)]
    labels, locations = {"city": city}, {"city": _located("city", points)}
    if zips:
        points = points[city] + rng.uniform(0, CITY_WIDTH, (len(city), 2))
        covariance += truth["zip.variance"] * _exponential(points, truth["zip.range"]) * (city[:, None] == city)
        labels["zip"], locations["zip"] = np.arange(len(city)), _located("zip", points)
    return Places(labels, exposure[city], _log_normal(rng, covariance, draws), {"locations": locations})


def moving_average(rng: np.random.Generator, truth: dict[str, float], draws: int, *, side: int) -> Places:
    """Cities are the squares of a board. Effects and exposure are each a moving average of independent draws."""
    row, column = np.divmod(np.arange(side**2), side)
    links = np.abs(row[:, None] - row) + np.abs(column[:, None] - column) == 1
    rho = truth["city.rho"]
    average = (1 - rho) * np.eye(side**2) + rho * links / links.sum(axis=1, keepdims=True)
    exposure = average @ rng.normal(size=side**2) / np.sqrt((average**2).sum(axis=1).mean())
    effects = _gamma(rng, np.ones((draws, side**2)), truth["city.variance"]) @ average.T
    neighbors = pl.DataFrame(dict(zip(("from", "to"), np.nonzero(np.triu(links)), strict=True)))
    geometry = {"neighbors": {"city": neighbors}, "covariance": "moving-average"}
    return Places({"city": np.arange(side**2)}, exposure, effects, geometry)


def people(rng: np.random.Generator, places: Places, sizes: tuple[int, int], hazard: float) -> pl.DataFrame:
    """Follow-up ends at time 1, or earlier at random. The baseline rises with time, and adds up to `hazard`."""
    cohort, risk = residents(rng, places, sizes)
    return pl.DataFrame(follow_up(rng, hazard * risk)).hstack(cohort)


def residents(rng: np.random.Generator, places: Places, sizes: tuple[int, int]) -> tuple[pl.DataFrame, np.ndarray]:
    """People, place by place, and the true relative hazard of each."""
    clusters = len(places.exposure)
    home = np.repeat(np.arange(clusters), rng.integers(*sizes, clusters, endpoint=True))
    exposure, x = places.exposure[home], rng.normal(size=len(home))
    columns = {"exposure": exposure, "x": x} | {level: labels[home] for level, labels in places.labels.items()}
    return pl.DataFrame(columns), places.effects[0, home] * np.exp(BETA["exposure"] * exposure + BETA["x"] * x)


def follow_up(
    rng: np.random.Generator, risk: np.ndarray, time_to: Callable[[np.ndarray], np.ndarray] = np.sqrt
) -> dict[str, np.ndarray]:
    """Each person's stop, at most 1, and event. `time_to` is the inverse of the cumulative baseline hazard."""
    fails = time_to(rng.exponential(size=len(risk)) / risk)
    leaves = np.minimum(rng.uniform(0, 1 / _CENSORED_EARLY, len(risk)), 1)
    return {"stop": np.minimum(fails, leaves), "event": fails <= leaves}


def _gamma(rng: np.random.Generator, means: np.ndarray, variance: float) -> np.ndarray:
    """About each mean with `variance` times that mean, which averages `variance`."""
    return rng.gamma(means / variance, variance)


def _log_normal(rng: np.random.Generator, covariance: np.ndarray, draws: int) -> np.ndarray:
    logs = np.log1p(covariance)
    return np.exp(_normal(rng, logs, draws) - logs.diagonal() / 2)


def _normal(rng: np.random.Generator, covariance: np.ndarray, draws: int) -> np.ndarray:
    """Cholesky's factor fails, rather than approximates, if no such distribution exists."""
    return rng.normal(size=(draws, len(covariance))) @ np.linalg.cholesky(covariance).T


def _exponential(points: np.ndarray, reach: float) -> np.ndarray:
    return np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / reach)


def _located(level: str, points: np.ndarray) -> pl.DataFrame:
    return pl.DataFrame({level: np.arange(len(points)), "x": points[:, 0], "y": points[:, 1]})
