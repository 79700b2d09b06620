"""Coverage of the Wald and profile intervals for the variance of true ratios, as in Kettermann (2004).

    python -m tools.validation.smr [--runs N] [--seed N] [--areas]

Exits with 1 if a figure is further from its target than rounding and three Monte Carlo errors allow.
--areas gives instead how often the intervals of single areas cover their true ratios, risks and trends.
"""

import argparse
import sys

import numpy as np
import polars as pl

from coxpois.companions.smr import heterogeneity, moments
from coxpois.companions.smr.areas import Areas
from coxpois.companions.smr.intervals import hierarchical_binomial, hierarchical_poisson
from coxpois.companions.smr.negative_binomial import fit_gamma
from coxpois.companions.smr.options import PRIORS
from coxpois.companions.smr.tables import empirical_bayes
from coxpois.companions.smr.trend import fit_trend
from coxpois.inference.wald import Z95
from coxpois.output.formatting import table

VARIANCES = (1 / 6, 0.5, 1)
TARGET_RUNS = 5000
# By number of areas and variance: the per cent covered by Wald and by profile intervals.
TARGETS = {
    10: ((87, 95), (88, 95), (88, 94)),
    30: ((92, 95), (92, 94), (93, 95)),
    100: ((93, 94), (94, 95), (95, 96)),
}
# Areas, their mean expected count, and the standard deviation of their true ratios.
SMALL_MAPS = [(20, 5, 0.2), (20, 10, 0.2), (20, 20, 0.4), (8, 20, 0.3), (100, 2, 0.3), (20, 10, 0.05)]
# Areas, their mean expected count in each of five periods, and the standard deviations of their risks and trends.
SMALL_ATLASES = [(20, 4, 0.2, 0.1), (8, 20, 0.3, 0.1)]


def covers(areas: int, variance: float, rng: np.random.Generator) -> tuple[bool, bool]:
    expected = np.maximum(rng.poisson(20, areas), 1.0)
    observed = rng.poisson(expected * rng.gamma(1 / variance, variance, areas)) * 1.0
    fit = fit_gamma(observed, expected, free_mean=False)
    return abs(fit.a - variance) <= Z95 * (fit.se or 0), fit.low <= variance <= fit.high


def small_map(areas: int, mean: float, deviation: float, binomial: bool, rng: np.random.Generator) -> list[list[float]]:
    """For each method of --prior, the share of areas covered: by default, and with --known-prior."""
    expected, truth = mean * rng.uniform(0.3, 1.7, areas), rng.gamma(deviation**-2, deviation**2, areas)
    trials = np.ceil(expected / 0.1) if binomial else None
    observed = (
        rng.binomial(trials.astype(int), truth * expected / trials) if binomial else rng.poisson(expected * truth)
    )
    labels = pl.Series(range(areas))
    counts = Areas(keys=labels.to_frame(), labels=labels, observed=observed * 1.0, expected=expected, trials=trials)
    # As `empirical_bayes` has it, but worked out once for all the methods.
    if binomial:
        wide = hierarchical_binomial(counts.observed, trials, expected / trials)
        priors = {"binomial": moments.binomial(observed, trials, expected / trials, counts.ratios.mean())}
    else:
        wide = hierarchical_poisson(counts.observed, expected)
        priors = heterogeneity.estimate(counts, "pooled").estimates
    known = [empirical_bayes(counts, priors[name], True) for name in PRIORS if name in priors]
    return [[share_covered(truth, *found[1:]) for found in (wide.around(one.estimate), one)] for one in known]


def small_atlas(areas: int, mean: float, deviations: list[float], rng: np.random.Generator) -> list[float]:
    """The share covered: of risks, of trends, and then of each of the four parameters."""
    times, coefficients = np.arange(-2.0, 3), np.array([0.1, -0.05])
    expected = np.outer(mean * rng.uniform(0.3, 1.7, areas), np.ones(5))
    effects = rng.normal(0, deviations, (areas, 2))
    observed = rng.poisson(expected * np.exp((coefficients + effects) @ [np.ones(5), times])) * 1.0
    limits = fit_trend(observed, expected, times, 7).limits
    truths = {"effects": effects.T, "coefficient": coefficients, "deviation": deviations}
    return [share_covered(truth[j], *getattr(limits[j], name)) for name, truth in truths.items() for j in range(2)]


def share_covered(truth: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    return float(np.mean((low <= truth) & (truth <= high)))


def single_areas(runs: int, rng: np.random.Generator) -> None:
    print("Per cent covered, and in brackets with --known-prior.")
    rows = []
    for design in SMALL_MAPS:
        poisson, binomial = (
            100 * np.mean([small_map(*design, binomial, rng) for _ in range(runs)], axis=0)
            for binomial in (False, True)
        )
        others = f"{poisson[1:, 0].min():.1f} to {poisson[1:, 0].max():.1f}"
        rows.append([*map(str, design), "{:.1f} ({:.1f})".format(*poisson[0]), others])
        rows[-1].append("{:.1f} ({:.1f})".format(*binomial[0]))
    print(table(["areas", "expected", "sd", PRIORS[0], "other priors", "binomial"], rows), flush=True)
    rows = []
    for areas, mean, *deviations in SMALL_ATLASES:
        found = 100 * np.mean([small_atlas(areas, mean, deviations, rng) for _ in range(runs)], axis=0)
        rows.append([str(areas), str(mean), *(f"{share:.1f}" for share in found)])
    print(table(["areas", "expected", "risk", "trend", "intercept", "slope", "risk_sd", "trend_sd"], rows))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=TARGET_RUNS)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--areas", action="store_true", help="the coverage for single areas")
    arguments = parser.parse_args()
    if arguments.areas:
        single_areas(arguments.runs, np.random.default_rng(arguments.seed))
        return 0
    rng, rows = np.random.default_rng(arguments.seed), []
    for areas, targets in TARGETS.items():
        for variance, target in zip(VARIANCES, np.array(targets), strict=True):
            found = 100 * np.mean([covers(areas, variance, rng) for _ in range(arguments.runs)], axis=0)
            margin = 0.5 + 3 * np.sqrt(target * (100 - target) * (1 / arguments.runs + 1 / TARGET_RUNS))
            figures = [f"{here:.1f} ({there})" for here, there in zip(found, target, strict=True)]
            rows.append(
                [str(areas), f"{variance:.2f}", *figures, "ok" if all(abs(found - target) <= margin) else "OFF"]
            )
    print(table(["areas", "variance", "Wald % (target)", "profile % (target)", ""], rows))
    return int(any(row[-1] != "ok" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
