"""Rerun the simulation of Martínez Martínez (2006, chapter 8) and compare `coxpois aggregate` with its targets.

    python -m tools.validation.aggregate [--runs N] [--seed N] [--few-groups]

Exits with 1 if a figure is off by more than 20% (MSE), 4 points (coverage; 7 for the aggregated method) or four
Monte Carlo errors (bias). Those margins suit the default number of runs. The targets are of the plain sandwich.
--few-groups gives instead the bias of the defaults in small studies, and the coverage of both sandwiches.
"""

import argparse
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from coxpois.companions.aggregate.equations import NoVariance, Survey
from coxpois.companions.aggregate.solve import Model, solve
from coxpois.companions.common.sandwich import corrected_sandwich, plain_sandwich
from coxpois.inference.wald import critical_value
from coxpois.output.formatting import table

TRUTH = np.array([-3, 0.2, 0.2])
POPULATION, GROUP_VARIANCE = 2000, 0.05
MODELS = {
    "individual": Model("individual"),
    "aggregated": Model("aggregated"),
    "aggregated, corrected": Model("aggregated", correction=True),
    "combined": Model("combined"),
    "combined, corrected": Model("combined", correction=True),
}


@dataclass(frozen=True)
class Design:
    name: str
    groups: int
    sampled: int
    between: tuple[float, float, float]  # two variances and their covariance
    within: tuple[float, float, float]
    runs: int
    # By quantity and coefficient, in the order of MODELS.
    targets: dict[tuple[str, int], tuple[float | None, ...]] = field(default_factory=dict)


EXTENDED = (3.4, 0.25, 0.255), (0.85, 4, 0.3 * np.sqrt(3.4))
DESIGNS = [
    Design(
        "extended confounding",
        100,
        100,
        *EXTENDED,
        2000,
        {
            ("1000 MSE", 1): (0.50, 0.20, 0.20, 0.19, 0.19),
            ("1000 MSE", 2): (0.34, 3.53, 3.71, 0.34, 0.33),
            ("% bias", 2): (None, -19.0, 0.7, -2.9, -0.1),
        },
    ),
    Design(
        "extended confounding",
        50,
        50,
        *EXTENDED,
        2000,
        {("1000 MSE", 1): (1.85, 0.45, 0.57, 0.43, 0.44), ("1000 MSE", 2): (1.42, 8.26, 14.8, 1.47, 1.39)},
    ),
    Design(
        "no confounding, within-variance 16",
        100,
        100,
        (1, 1, 0),
        (16, 1, 0),
        1000,
        {("% bias", 1): (-0.7, -19.0, 1.7, -3.2, -0.8), ("% coverage", 1): (93, 57, 95, 84, 94)},
    ),
    Design(
        "simple confounding, within-variance 8",
        100,
        50,
        (1, 1, 0.3),
        (8, 1, 0.3 * np.sqrt(8)),
        1000,
        {("% bias", 1): (0.7, -19.0, 1.6, -6.6, 0.4), ("% coverage", 1): (94, 65, 95, 85, 94)},
    ),
]
FEW_GROUPS = [Design("few groups", groups, 50, (1, 1, 0.3), (4, 1, 0.6), 1000) for groups in (10, 20, 40)]
DEFAULTS = ("individual", "aggregated, corrected", "combined, corrected")


def draw(design: Design, rng: np.random.Generator) -> Survey:
    between, within = (np.array([[a, c], [c, b]]) for a, b, c in (design.between, design.within))
    k, m = design.groups, design.sampled
    means = rng.multivariate_normal([0, 0], between, k)
    z = means[:, None] + rng.multivariate_normal([0, 0], within, (k, m))
    # Of those who are not sampled only the linear predictor matters, and it is normal too.
    spread = np.sqrt(TRUTH[1:] @ within @ TRUTH[1:])
    linear = np.hstack([z @ TRUTH[1:], rng.normal((means @ TRUTH[1:])[:, None], spread, (k, POPULATION - m))])
    effects = rng.gamma(1 / GROUP_VARIANCE, GROUP_VARIANCE, (k, 1))
    events = rng.random(linear.shape) < effects * np.exp(TRUTH[0] + linear)
    x = np.vstack([np.ones(k * m), z.reshape(-1, 2).T])
    return Survey(x, np.full(k, m), events[:, :m].ravel() * 1.0, np.full(k, float(POPULATION)), events.sum(axis=1))


def simulate(
    design: Design, runs: int, rng: np.random.Generator, names: Iterable[str], sandwiches: Iterable[Callable]
) -> dict[str, np.ndarray]:
    """For each model: converged runs, by (error, then each sandwich's margin of error), by coefficients."""
    kept: dict[str, list] = {name: [] for name in names}
    for _ in range(runs):
        survey = draw(design, rng)
        for name, rows in kept.items():
            try:
                found = solve(survey, MODELS[name])
            except NoVariance:
                continue
            if found.failure is None:
                variances = [sandwich(found.equations, found.unscale) for sandwich in sandwiches]
                margins = [critical_value(df) * np.sqrt(np.diag(covariance)) for covariance, df in variances]
                rows.append([found.coefficients - TRUTH, *margins])
    return {name: np.array(rows) for name, rows in kept.items()}


def few_groups(runs: int | None, seed: int) -> None:
    rows = []
    for design in FEW_GROUPS:
        count, rng = runs or design.runs, np.random.default_rng([seed, design.groups])
        for name, results in simulate(design, count, rng, DEFAULTS, (corrected_sandwich, plain_sandwich)).items():
            errors, corrected, plain = results[:, :, 1].T
            given = ~np.isnan(corrected)
            bias = [100 * average(errors) / TRUTH[1] for average in (np.mean, np.median)]
            coverage = [100 * np.mean((np.abs(errors) <= margin)[given]) for margin in (corrected, plain)]
            figures = [f"{figure:.1f}" for figure in (*bias, *coverage)]
            rows.append([str(design.groups), name, *figures, str(count - given.sum())])
    print(table(["groups", "method", "% bias", "median", "% covered", "plain", "no interval"], rows, left=2))


def measure(quantity: str, model: Model, errors: np.ndarray, margins: np.ndarray, target: float) -> tuple[float, float]:
    """The figure, and how far it may lie from the target."""
    mse = np.mean(errors**2)
    if quantity == "1000 MSE":
        return 1000 * mse, 0.2 * target
    if quantity == "% bias":
        return 100 * errors.mean() / TRUTH[1], 100 * 4 * np.sqrt(mse / len(errors)) / TRUTH[1]
    return 100 * np.mean(np.abs(errors) <= margins), 7 if model.method == "aggregated" else 4


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, help="for every design (default: 1,000 or 2,000)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--few-groups", action="store_true", help="the defaults in small studies")
    arguments = parser.parse_args()
    if arguments.few_groups:
        few_groups(arguments.runs, arguments.seed)
        return 0
    verdicts = []
    for number, design in enumerate(DESIGNS):
        runs = arguments.runs or design.runs
        results = simulate(design, runs, np.random.default_rng([arguments.seed, number]), MODELS, [plain_sandwich])
        rows = []
        for (quantity, j), targets in design.targets.items():
            for (name, model), target in zip(MODELS.items(), targets, strict=True):
                if target is not None:
                    value, margin = measure(quantity, model, *results[name][:, :, j].T, target)
                    verdicts.append(abs(value - target) <= margin)
                    figures = [f"{figure:.2f}" for figure in (value, target, margin)]
                    verdict = "ok" if verdicts[-1] else "OFF"
                    rows.append([f"{quantity}, b{j}", name, *figures, str(runs - len(results[name])), verdict])
        print(f"{design.name}: {design.groups} groups, {design.sampled} sampled in each, {runs} runs")
        print(table(["quantity", "method", "here", "target", "margin", "failed", ""], rows, left=2), "\n", flush=True)
    print(f"{sum(verdicts)} of {len(verdicts)} figures are within their margins.")
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
