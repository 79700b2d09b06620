"""Coverage on a map of 2,000 areas, where both the exposures and the unexplained risk are smooth.

    python -m tools.validation.spatial [--replicates 400] [--processes 2] [--save FILE]

The map is a piece of the national one, at the same density: half the areas lie in towns. It stays the same, and the
exposures, effects and people are drawn anew in each replicate. The simulation shares no code with coxpois.
"""

import argparse
import json
import multiprocessing
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy.spatial import Delaunay, KDTree, distance_matrix

import coxpois

AREAS, PEOPLE, SIZE_KM = 2_000, 50_000, (950.0, 530.0)
TRUTH = {"variance": 0.02, "range": 150.0, "nugget": 0.005}  # of the log effects
EXPOSURES = {"range60": 60.0, "range300": 300.0, "range500": 500.0}  # each named for its own range in km
BETA = 0.05


@cache
def the_map() -> tuple[pl.DataFrame, pl.DataFrame]:
    """The areas, and the pairs of neighbors."""
    rng = np.random.default_rng(0)
    towns = rng.uniform(0, SIZE_KM, (AREAS // 100, 2))[rng.integers(AREAS // 100, size=AREAS // 2)]
    km = np.r_[rng.normal(towns, 20), rng.uniform(0, SIZE_KM, (AREAS // 2, 2))]
    county = KDTree(km[rng.choice(AREAS, AREAS // 12, replace=False)]).query(km)[1]
    corners = Delaunay(km).simplices
    pairs = np.unique(np.sort(np.r_[corners[:, :2], corners[:, 1:], corners[:, ::2]], axis=1), axis=0)
    areas = {"area": np.arange(AREAS), "county": county, "x": km[:, 0], "y": km[:, 1]}
    return pl.DataFrame(areas | {"size": rng.lognormal(0, 1, AREAS)}), pl.DataFrame(pairs, ["from", "to"])


@cache
def _root(range_km: float) -> np.ndarray:
    km = the_map()[0]["x", "y"].to_numpy()
    return np.linalg.cholesky(np.exp(-distance_matrix(km, km) / range_km))


def simulate(replicate: int) -> pl.DataFrame:
    rng, areas = np.random.default_rng([1, replicate]), the_map()[0]

    def field(range_km: float, smooth: float, rough: float) -> np.ndarray:
        return smooth * _root(range_km) @ rng.normal(size=AREAS) + rough * rng.normal(size=AREAS)

    exposures = {name: field(range_km, 0.95, 0.3) for name, range_km in EXPOSURES.items()}
    risk = field(TRUTH["range"], TRUTH["variance"] ** 0.5, TRUTH["nugget"] ** 0.5) + BETA * sum(exposures.values())
    home = rng.choice(AREAS, PEOPLE, p=(areas["size"] / areas["size"].sum()).to_numpy())
    fails = rng.exponential(1000, PEOPLE) / (0.5 * np.exp(risk[home]))
    people = areas["area", "county"].with_columns(**exposures)[home]
    return people.with_columns(stop=np.ceil(np.minimum(fails, 1000)), event=fails <= 1000)


def methods() -> dict[str, dict[str, Any]]:
    areas, links = the_map()
    spatial = {"clusters": "area"}
    return {
        "plain": {},
        "robust by county, `--sandwich plain`": {"robust": "county", "sandwich": "plain"},
        "nested county and area": {"clusters": "county,area"},
        "`car` and nugget": spatial | {"neighbors": {"area": links}},
        "decay (10 nearest) and nugget": spatial | {"locations": {"area": areas["area", "x", "y"]}, "nearest": 10},
    }


def fit_all(replicate: int) -> dict[str, Any]:
    """For each method, whether it converged, and each exposure's estimate and whether its interval holds the truth."""
    people, results = simulate(replicate), {}
    for method, options in methods().items():
        with warnings.catch_warnings(action="ignore", category=coxpois.FitWarning):
            fit = coxpois.fit(people, formula=" + ".join(EXPOSURES), threads=1, **options)
        terms = fit.coefficients.select("coef", covers=pl.lit(np.exp(BETA)).is_between("hr_low", "hr_high"))
        parameters = [] if fit.dispersion is None else fit.dispersion["estimate"].to_list()
        results[method] = {"converged": fit.converged, "parameters": parameters, **terms.to_dict(as_series=False)}
    return results


def report(records: list[dict[str, Any]]) -> str:
    header = ["model", *(f"range {km:.0f} km" for km in EXPOSURES.values()), "all three", "spread", "converged"]
    lines, best = [header, ["---"] * len(header)], np.std([r[list(r)[-1]]["coef"] for r in records], axis=0)
    for method in records[0]:
        covers, coef, converged = (
            np.array([r[method][key] for r in records]) for key in ("covers", "coef", "converged")
        )
        shares = [*covers.T, covers.mean(axis=1)]
        cells = [f"{100 * s.mean():.1f} ({100 * s.std() / np.sqrt(len(s)):.1f})" for s in shares]
        spread = coef.std(axis=0) / best
        lines.append(
            [method, *cells, f"{spread.min():.2f} to {spread.max():.2f}", f"{converged.sum()} of {len(records)}"]
        )
    medians = np.nanmedian(np.array([r[method]["parameters"] for r in records], float), axis=0)
    closing = ", ".join(f"{name} {got:.3g} (truly {TRUTH[name]:g})" for name, got in zip(TRUTH, medians, strict=True))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + f"\n\nUnder decay the medians are {closing}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--save", type=Path, help="keep each replicate here, and resume from those it holds")
    options = parser.parse_args()
    saved = options.save.read_text().splitlines() if options.save and options.save.exists() else []
    records = [json.loads(line) for line in saved[: options.replicates]]
    with multiprocessing.get_context("spawn").Pool(options.processes) as pool:
        for record in pool.imap(fit_all, range(len(records), options.replicates)):
            records.append(record)
            if options.save:
                with options.save.open("a") as file:
                    print(json.dumps(record), file=file)
    print(report(records))


if __name__ == "__main__":
    main()
