"""Internal reference rates: one rate for each age group, from the areas' own deaths and populations."""

from dataclasses import dataclass

import numpy as np

ITERATIONS = 200


@dataclass(frozen=True)
class ReferenceRates:
    rates: np.ndarray
    correlation: float | None  # None for plain pooled rates


def pooled_rates(deaths: np.ndarray, population: np.ndarray) -> ReferenceRates:
    """All deaths over all population, which is the GEE under independence. Both inputs are areas by age groups."""
    people = population.sum(axis=0)
    return ReferenceRates(deaths.sum(axis=0) / np.where(people > 0, people, 1), None)


def exchangeable_rates(deaths: np.ndarray, population: np.ndarray) -> ReferenceRates | None:
    """Poisson GEE with one correlation between an area's age groups; None when it finds no solution."""
    pooled = pooled_rates(deaths, population)
    live = pooled.rates > 0  # a group without deaths has rate 0 and says nothing about the others
    deaths, population, rates = deaths[:, live], population[:, live], pooled.rates[live]
    sizes = np.count_nonzero(population, axis=1)
    # The moment estimates of scale and correlation each give up a degree of freedom for every rate.
    cells, pairs = sizes.sum() - len(rates), np.sum(sizes * (sizes - 1)) / 2 - len(rates)
    if min(cells, pairs) <= 0:
        return pooled
    for _ in range(ITERATIONS):
        root = np.sqrt(population * rates)
        residuals = deaths / np.where(root > 0, root, 1) - root
        squares, sums = np.sum(residuals**2), residuals.sum(axis=1)
        if squares <= 1e-20 * deaths.sum():  # the rates fit exactly, so the correlation is 0 / 0
            return pooled
        correlation = float((sums @ sums - squares) / (2 * pairs) / (squares / cells))
        if not -1 / (sizes.max() - 1) < correlation < 1:
            return None
        shared = correlation / (1 + (sizes - 1) * correlation)
        score = np.sum(root * residuals, axis=0) - (shared * sums) @ root
        step = np.linalg.solve(np.diag(np.sum(root**2, axis=0)) - (root.T * shared) @ root, score)
        rates = rates * np.exp(np.clip(step, -1, 1))
        if np.abs(step).max() < 1e-10:
            every = np.zeros(len(live))
            every[live] = rates
            return ReferenceRates(every, correlation)
    return None
