"""Coverage of random-effects fits that are given no option but the model's.

    python -m tools.validation.default_effects [DESIGN ...] [--replicates 1000]

Each cohort has an exposure that is shared within a cluster and a covariate `x` of each person. A map stays the same,
and its exposure, effects and people are drawn anew in each replicate. The simulation shares no code with coxpois.
"""

import argparse
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.spatial import Delaunay, distance_matrix

import coxpois

from .cohorts import BETA, MAP_WIDTH, Places, independent, nested, people

SIDE = 10  # a map has SIDE * SIDE areas
RANGE = 200.0  # of the effects' and the exposure's smooth parts
ROUGH_SHARE = 0.1  # of the exposure's variance


@cache
def the_map(layout: str) -> tuple[np.ndarray, pl.DataFrame]:
    """The areas' positions, and the pairs of neighbors. On the clustered map half of the areas lie in four towns."""
    rng, areas = np.random.default_rng(0), SIDE**2
    if layout == "regular":
        cells = np.column_stack(np.divmod(np.arange(areas), SIDE))
        pairs = np.argwhere(np.triu(distance_matrix(cells, cells) == 1))
        return (cells + 0.5) * MAP_WIDTH / SIDE, pl.DataFrame(pairs, ["from", "to"])
    points = rng.uniform(0, MAP_WIDTH, (areas, 2))
    if layout == "clustered":
        points[: areas // 2] = rng.normal(points[np.arange(areas // 2) % 4], 20)
    corners = Delaunay(points).simplices
    pairs = np.unique(np.sort(np.r_[corners[:, :2], corners[:, 1:], corners[:, ::2]], axis=1), axis=0)
    return points, pl.DataFrame(pairs, ["from", "to"])


def field(rng: np.random.Generator, truth: dict[str, float], draws: int, *, layout: str, given: str) -> Places:
    """Log-normal effects with mean 1: a smooth field times a nugget. The fit is `given` locations or neighbors."""
    points, links = the_map(layout)
    shape, identity = np.exp(-distance_matrix(points, points) / RANGE), np.eye(len(points))
    exposure = np.linalg.cholesky((1 - ROUGH_SHARE) * shape + ROUGH_SHARE * identity) @ rng.normal(size=len(points))
    logs = np.log1p(truth["city.variance"] * shape + truth["city.nugget"] * identity)
    effects = np.exp(rng.normal(size=(draws, len(points))) @ np.linalg.cholesky(logs).T - logs.diagonal() / 2)
    city = np.arange(len(points))
    geometry = links if given == "neighbors" else pl.DataFrame({"city": city, "x": points[:, 0], "y": points[:, 1]})
    return Places({"city": city}, exposure, effects, {given: {"city": geometry}})


@dataclass(frozen=True)
class Design:
    places: Callable[[np.random.Generator, dict[str, float], int], Places]
    truth: dict[str, float]
    sizes: tuple[int, int] = (20, 60)  # the least and most people in a finest cluster
    hazard: float = 1.0
    summed: tuple[str, ...] = ("variance",)  # the parameters whose sum is compared with the truth's


_ROUGH, _SMOOTH = {"city.variance": 0.05, "city.nugget": 0.03}, {"city.variance": 0.08, "city.nugget": 0.0}
_LOCATED = partial(field, layout="scattered", given="locations")
DESIGNS = {
    "pairs": Design(partial(independent, cities=1000), {"city.variance": 1.0}, (2, 2), 4.0),
    "two-small-levels": Design(
        partial(nested, cities=100, zips=3), {"city.variance": 0.2, "zip.variance": 0.3}, (4, 4), 4.0
    ),
    "locations": Design(_LOCATED, _ROUGH, summed=("variance", "nugget")),
    "locations-small-areas": Design(_LOCATED, _ROUGH | {"city.nugget": 0.3}, (4, 4), 4.0, ("variance", "nugget")),
    # The variance of `car` is a conditional one, with no counterpart in the truth.
    "neighbors-regular": Design(partial(field, layout="regular", given="neighbors"), _SMOOTH, summed=()),
    "neighbors-clustered": Design(partial(field, layout="clustered", given="neighbors"), _SMOOTH, summed=()),
}


class Replicate(NamedTuple):
    coefs: list[float]
    covers: list[bool]
    variance: float
    variances_cover: float  # the share of their intervals that hold the truth. One at a bound has no interval
    converged: bool


def fit_replicate(name: str, replicate: int) -> coxpois.Fit:
    design, rng = DESIGNS[name], np.random.default_rng([zlib.crc32(name.encode()), replicate])
    places = design.places(rng, design.truth, 1)
    cohort = people(rng, places, design.sizes, design.hazard)
    with warnings.catch_warnings(action="ignore", category=coxpois.FitWarning):
        return coxpois.fit(cohort, formula=" + ".join(BETA), clusters=list(places.labels), threads=1, **places.geometry)


def judge(name: str, fit: coxpois.Fit) -> Replicate:
    """The intervals are those that a user would read."""
    assert fit.dispersion is not None
    ratios, terms = np.exp(list(BETA.values())), fit.coefficients
    covers = (terms["hr_low"].to_numpy() <= ratios) & (ratios <= terms["hr_high"].to_numpy())
    variance = fit.dispersion.filter(pl.col("parameter").is_in(list(DESIGNS[name].summed)))["estimate"].sum()
    intervals = fit.dispersion.select(pl.format("{}.{}", "level", "parameter"), "low", "high").rows()
    truth = DESIGNS[name].truth
    held = [low is not None and low <= truth[key] <= high for key, low, high in intervals if key in truth]
    return Replicate(terms["coef"].to_list(), covers.tolist(), variance, float(np.mean(held)), fit.converged)


def table_row(name: str, replicates: list[Replicate]) -> list[str]:
    coefs, covers, variance, variances_cover, converged = (
        np.mean(column, axis=0) for column in zip(*replicates, strict=True)
    )
    truth = sum(DESIGNS[name].truth.values())
    compared = f"{variance:.3g} for {truth:.3g}" if DESIGNS[name].summed else ""
    if DESIGNS[name].summed == ("variance",):
        compared += f", {100 * variances_cover:.1f}%"
    terms = [f"{coef:.3f}, {100 * share:.1f}%" for coef, share in zip(coefs, covers, strict=True)]
    return [name, *terms, compared, f"{100 * converged:.1f}%"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("designs", nargs="*", metavar="DESIGN", help=f"some of {', '.join(DESIGNS)}; by default all")
    parser.add_argument("--replicates", type=int, default=1000)
    options = parser.parse_args()
    terms = [f"`{term}` of {beta}: mean, covers" for term, beta in BETA.items()]
    header = ["design", *terms, "variances: mean sum, each covers", "converged"]
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for name in options.designs or DESIGNS:
        replicates = [judge(name, fit_replicate(name, replicate)) for replicate in range(options.replicates)]
        print(f"| {' | '.join(table_row(name, replicates))} |", flush=True)


if __name__ == "__main__":
    main()
