"""The baseline simulation (S0) of Smoot (2015) for weighted GEE. Exits with 1 if a figure is not reproduced.

100 clusters of 2,000, of whom 4,000 are sampled by each design. The truth is the mean of the full cohorts' fits, and
each SD is relative to the case-control design under independence.

This departs from the dissertation's stated design, which gives x3 to 30 clusters at random. That design does not give
the dissertation's own table, even for the full data, where nothing is sampled or weighted; --as-stated runs it.
Here x3 marks the 30 clusters with the highest means of x1. That pairing was chosen because it fits the table, so
the figures that it moves (x1's SD in the full data, x3's stratified exchangeable bias) are no evidence for the code.
Those figures are of the plain sandwich. --few-groups gives instead the coverage of both sandwiches in small studies.
"""

import argparse
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit, logit, ndtri

from coxpois.companions.common.sandwich import corrected_sandwich, plain_sandwich
from coxpois.companions.gee.calibration import Auxiliaries, rake, solve_calibrated
from coxpois.companions.gee.equations import Sample, Solution, solve_exchangeable, solve_independent
from coxpois.inference.wald import critical_value
from coxpois.output.formatting import table
from tools.validation.published import Fits, command_line, compare, measures, simulate

CLUSTERS, PEOPLE, DRAWN = 100, 2000, 4000
CLUSTER = np.repeat(np.arange(CLUSTERS), PEOPLE)
QUANTILES = ndtri(np.arange(1, CLUSTERS + 1) / (CLUSTERS + 1))
BETA = np.array([logit(0.1), *np.log([1.03, 1.25, 1.5])])
POOLED_AXES = {"case-control": (0,), "stratified": (), "random": (0, 1), "stratified-random": (1,)}
PUBLISHED = {  # bias, coverage and relative SD, for each of the three slopes
    "full data": [(0.0, 94.1, 35.9), (0.0, 95.0, 22.7), (0.0, 94.4, 82.5)],
    "case-control, independence": [(0.2, 95.0, 100.0), (-0.5, 94.4, 100.0), (0.5, 94.6, 100.0)],
    "case-control, exchangeable": [(-0.3, 94.6, 95.5), (-1.1, 94.4, 97.3), (-0.2, 94.5, 99.0)],
    "stratified, independence": [(-0.2, 94.6, 100.2), (-0.5, 94.4, 99.5), (0.3, 94.1, 85.3)],
    "stratified, exchangeable": [(4.6, 92.7, 98.0), (4.4, 94.4, 98.4), (-1.8, 94.2, 85.6)],
    "random, independence": [(0.2, 94.2, 110.0), (0.4, 94.3, 106.7), (0.0, 94.1, 102.5)],
    "random, exchangeable": [(0.3, 94.2, 104.8), (0.4, 94.4, 104.2), (-0.2, 94.1, 101.8)],
    "stratified-random, independence": [(0.1, 94.3, 109.9), (-0.1, 94.4, 108.1), (-0.2, 94.2, 102.1)],
    "stratified-random, exchangeable": [(0.2, 94.4, 105.2), (0.0, 94.3, 105.3), (-0.3, 94.2, 102.1)],
}
FEW_GROUPS = {  # the clusters' sizes
    "8 equal": np.full(8, 500),
    "15 equal": np.full(15, 500),
    "15 unequal": np.geomspace(150, 1500, 15).astype(int),
    "40 unequal": np.geomspace(100, 3000, 40).astype(int),
}
FEW_FITS = ("case-control", "stratified", "exchangeable", "calibrated")
FEW_DRAWN = 40  # for each cluster


def cohort(rng: np.random.Generator, as_stated: bool) -> Sample:
    x = np.ones((len(CLUSTER), 4), order="F")
    x[:, 1] = rng.normal(35 + 4 * QUANTILES[CLUSTER], 10)
    x[:, 2] = rng.random(len(CLUSTER)) < rng.permutation(0.2 + 0.05 * QUANTILES)[CLUSTER]
    x[:, 3] = (rng.permutation(CLUSTERS)[CLUSTER] if as_stated else CLUSTER) >= 0.7 * CLUSTERS
    event = (rng.random(len(CLUSTER)) < expit(x @ BETA + rng.normal(0, 0.5, CLUSTERS)[CLUSTER])).astype(int)
    return Sample(x, event, CLUSTER, CLUSTERS, np.bincount(2 * CLUSTER + event).reshape(-1, 2))


def sample_of(everyone: Sample, rng: np.random.Generator, design: str, drawn: int = DRAWN) -> Sample:
    """Equal numbers from each of the design's strata."""
    population = everyone.population.sum(axis=POOLED_AXES[design], keepdims=True)
    order = np.argsort(replace(everyone, population=population).stratum.astype(np.uint8), kind="stable")
    wanted = drawn // population.size
    strata = np.split(order, np.cumsum(population)[:-1])
    rows = np.concatenate([rng.choice(members, min(wanted, len(members)), replace=False) for members in strata])
    return Sample(everyone.x[rows], everyone.event[rows], everyone.cluster[rows], everyone.clusters, population)


def calibrated(everyone: Sample, sample: Sample) -> Solution:
    """Calibrated to the outcome crossed with the cluster-level covariate."""
    values = sample.x[:, 3:] * np.column_stack([1 - sample.event, sample.event])
    first = np.searchsorted(everyone.cluster, np.arange(everyone.clusters))
    known = Auxiliaries(values, everyone.population * everyone.x[first, 3:], everyone.population)
    return solve_calibrated(sample, known, rake(sample, known).weights)


def replicate(rng: np.random.Generator, as_stated: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    everyone = cohort(rng, as_stated)
    fits = [solve_independent(everyone, everyone.weights)]
    samples = [sample_of(everyone, rng, design) for design in POOLED_AXES]
    for sample in samples:
        fits.append(solve_independent(sample, sample.weights))
        fits.append(solve_exchangeable(sample, fits[-1]))
    assert all(fit.converged for fit in fits)
    fits.append(calibrated(everyone, samples[0]))
    covariances = [plain_sandwich(fit.equations, np.eye(4)[1:]).covariance for fit in fits]
    return [(fit.coefficients[1:], np.sqrt(np.diag(cov))) for fit, cov in zip(fits, covariances, strict=True)]


def small_study(rng: np.random.Generator, sizes: np.ndarray) -> np.ndarray:
    """Whether intervals cover, by fit, sandwich and slope; NaN if not converged. x3 is the clusters' exposure."""
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    age_means, exposures = rng.normal(size=(2, len(sizes)))
    ages, sexes = rng.normal(35 + 4 * age_means[cluster], 10), rng.random(len(cluster)) < 0.2
    x = np.column_stack([np.ones(len(cluster)), ages, sexes, exposures[cluster]])
    # Clusters' effects from the bridge distribution leave the average risk logistic, so BETA is the exact truth.
    # With this attenuation their standard deviation is 0.5.
    attenuation, share = 0.964, rng.random(len(sizes))
    effects = np.log(np.sin(attenuation * np.pi * share) / np.sin(attenuation * np.pi * (1 - share)))
    event = (rng.random(len(cluster)) < expit((x @ BETA + effects[cluster]) / attenuation)).astype(int)
    counts = np.bincount(2 * cluster + event, minlength=2 * len(sizes)).reshape(-1, 2)
    everyone = Sample(x, event, cluster, len(sizes), counts)
    samples = [sample_of(everyone, rng, design, FEW_DRAWN * len(sizes)) for design in ("case-control", "stratified")]
    fits = [solve_independent(sample, sample.weights) for sample in samples]
    fits += [solve_exchangeable(samples[0], fits[0]), calibrated(everyone, samples[0])]

    def covers(fit: Solution, sandwich: Callable) -> np.ndarray:
        if not fit.converged:
            return np.full(3, np.nan)
        covariance, df = sandwich(fit.equations, np.eye(4)[1:])
        return np.abs(fit.coefficients - BETA)[1:] <= critical_value(df) * np.sqrt(np.diag(covariance))

    return np.array([[covers(fit, sandwich) for sandwich in (corrected_sandwich, plain_sandwich)] for fit in fits])


def few_groups(arguments: argparse.Namespace) -> None:
    rows = []
    for name, sizes in FEW_GROUPS.items():
        covered = simulate(partial(small_study, sizes=sizes), arguments)
        for fit, found in zip(FEW_FITS, covered.swapaxes(0, 1), strict=True):
            figures = (f"{corrected:.1f} ({plain:.1f})" for corrected, plain in 100 * np.nanmean(found, axis=0).T)
            rows.append([name, fit, *figures, str(np.isnan(found[:, 0, 0]).sum())])
    print("Per cent covered by the corrected sandwich, and in brackets by the plain one.")
    print(table(["groups", "fit", "x1", "x2", "x3", "not converged"], rows, left=2))


def main() -> int:
    parser = command_line(__doc__, 1000)
    parser.add_argument("--as-stated", action="store_true", help="give x3 to clusters at random")
    parser.add_argument("--few-groups", action="store_true", help="the coverage in small studies")
    arguments = parser.parse_args()
    if arguments.few_groups:
        few_groups(arguments)
        return 0
    estimates, errors = simulate(partial(replicate, as_stated=arguments.as_stated), arguments).transpose(2, 1, 3, 0)
    rows = {
        f"{name}, x{j + 1}": (figures, Fits(estimates[i, j], errors[i, j], estimates[1, j], estimates[0, j]))
        for i, (name, slopes) in enumerate(PUBLISHED.items())
        for j, figures in enumerate(slopes)
    }
    agree = compare(rows)
    bias, coverage, spread = measures(estimates[-1, 2], errors[-1, 2], estimates[1, 2], estimates[0, 2])
    print(f"Calibrated to outcome by x3, x3: bias {bias:.1f}%, coverage {coverage:.1f}%, relative SD {spread:.1f}%")
    print(f"The SD of x3 falls from {estimates[1, 2].std():.3f} to {estimates[-1, 2].std():.3f}.")
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
