"""Seeded simulations of `coxpois incidence`.

    python -m tools.validation.incidence recovery   bias and coverage under each of the four structures
    python -m tools.validation.incidence timing     time and memory of the complete structure on 30,000 pairs
    python -m tools.validation.incidence few        coverage of the risk's coefficients, with 10 clusters of 80

`recovery` fails if a fit does not converge, or if a parameter's mean is more than four of its standard errors from the
truth. `timing` fails beyond five minutes or 1 GB.
"""

import argparse
import resource
import sys
import time
import warnings
from typing import Any

import numpy as np
import polars as pl

from coxpois.companions.common.result import Result
from coxpois.companions.incidence.command import run
from coxpois.companions.incidence.options import STRUCTURES, Options
from coxpois.companions.incidence.simulation import DEFAULT_COVARIANCE, simulate_incidence
from coxpois.errors import FitWarning
from coxpois.output.formatting import table

SEX: dict[str, Any] = {"sex_risk": (0.5, 0.0), "sex_time": (0.0, 0.4)}
COEFFICIENTS = [-2.0, 0.5, -1.5, 0.0, 1.0, 0.0, 1.5, 0.4, 3.0, 4.0]  # in the order of coefficients.csv
EFFECTS = ["risk 1", "risk 2", "time 1", "time 2"]


def fit(people: pl.DataFrame, structure: str, threads: int | None) -> Result:
    return run(
        Options(primary=people, clusters=("family",), horizon=80, formula="sex", structure=structure, threads=threads)
    )


def true_dispersion(effect: str, other: str | None) -> float:
    i, j = EFFECTS.index(effect), EFFECTS.index(other or effect)
    return DEFAULT_COVARIANCE[i, j] / (np.sqrt(DEFAULT_COVARIANCE[i, i] * DEFAULT_COVARIANCE[j, j]) if other else 1)


def beside_truth(result: Result) -> pl.DataFrame:
    coefficients = result.coefficients.with_columns(
        name=pl.format("{} {} {}", "part", "cause", "term"), estimate="coef", truth=pl.Series(COEFFICIENTS)
    )
    dispersion = result.dispersion.with_columns(
        name=pl.concat_str("parameter", "effect", "other", separator=" ", ignore_nulls=True),
        truth=pl.Series([true_dispersion(*row) for row in result.dispersion.select("effect", "other").rows()]),
    )
    return pl.concat(
        part.select("name", "truth", "estimate", "se", "low", "high") for part in (coefficients, dispersion)
    )


def recovery(structure: str, given: argparse.Namespace) -> bool:
    """Setting A of the thesis, with an effect of sex, censoring and delayed entry."""
    first = 1000 * STRUCTURES.index(structure)
    results = [
        fit(
            simulate_incidence(given.clusters, given.size, structure=structure, entry=30, seed=first + seed, **SEX),
            structure,
            given.threads,
        )
        for seed in range(given.runs)
    ]
    estimate, truth = pl.col("estimate"), pl.col("truth")
    rows = (
        pl.concat(map(beside_truth, results))
        .group_by("name", maintain_order=True)
        .agg(
            truth.first(),
            mean=estimate.mean(),
            sd=estimate.std(),
            se=pl.col("se").mean(),
            covers=truth.is_between("low", "high").fill_null(False).mean(),
        )
        .with_columns(z=(pl.col("mean") - truth) / pl.max_horizontal("sd", "se") * given.runs**0.5)
    )
    converged = sum(result.converged for result in results)
    singular = sum(result.dispersion["near_singular"][0] for result in results)
    print(f"\n{structure}: {converged} of {given.runs} converged, {singular} near singular", end="; ")
    print(f"95% intervals cover {rows['covers'].mean():.1%}; largest |z| {rows['z'].abs().max():.2f}")
    cells = [[name, *("" if value is None else f"{value:.3f}" for value in values)] for name, *values in rows.rows()]
    print(table(rows.columns, cells), flush=True)
    return converged == given.runs and bool((rows["z"].abs() < 4).all())


def few_clusters(runs: int) -> None:
    """Half of the clusters are exposed, which has no effect. Nor has sex."""
    options = {"clusters": ("family",), "horizon": 80, "formula": "exposed + sex", "structure": "risk", "nodes": 3}
    covered = []
    for seed in range(runs):
        people = simulate_incidence(10, 80, structure="risk", seed=seed).with_columns(exposed=pl.col("family") % 2)
        found = run(Options(primary=people, threads=1, **options)).coefficients
        risks = found.filter(pl.col("term") != "Intercept", part="risk")
        covered.append(risks.select("term", covers=pl.lit(0).is_between("low", "high").fill_null(False)))
    for term, share in pl.concat(covered).group_by("term", maintain_order=True).mean().rows():
        print(f"{term}: 95% intervals cover {share:.1%}")


def timing(threads: int | None) -> bool:
    fit(simulate_incidence(100), "risk", threads)  # compiles, if this is the first run
    people = simulate_incidence(30_000, **SEX)
    wall, cpu = time.perf_counter(), time.process_time()
    result = fit(people, "complete", threads)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(f"{result}\n\n30,000 pairs: {wall:.0f} s, {cpu:.0f} s of CPU, {peak:.2f} GB at the peak")
    return result.converged and wall < 300 and peak < 1


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=["recovery", "timing", "few"])
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--clusters", type=int, default=1000)
    parser.add_argument("--size", type=int, default=5)
    parser.add_argument("--threads", type=int)
    given = parser.parse_args()
    warnings.simplefilter("ignore", FitWarning)
    if given.study == "few":
        few_clusters(given.runs)
        return 0
    if given.study == "timing":
        return 0 if timing(given.threads) else 1
    passed = [recovery(structure, given) for structure in STRUCTURES]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
