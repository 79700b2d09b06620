"""Raking: tilt the sampling weights until the sample reproduces totals that are known for the whole cohort.

The sampling strata's own counts are always among the totals. They are met by scaling within each stratum, so the
work does not grow with the square of the number of strata.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from coxpois.companions.common.newton import limit_step, maximise
from coxpois.companions.common.sandwich import summing_matrix
from coxpois.companions.gee.equations import Sample, Solution, solve_independent

# The largest gap left between a weighted total and its target, over the cohort's size and the auxiliary's spread.
TOLERANCE = 1e-11


@dataclass(frozen=True)
class Auxiliaries:
    values: np.ndarray  # (sampled people, auxiliaries)
    totals: np.ndarray  # (clusters, auxiliaries), over the whole cohort
    counts: np.ndarray  # (clusters, 2): the cohort's non-cases and cases


@dataclass(frozen=True)
class Raking:
    weights: np.ndarray
    gaps: np.ndarray  # by auxiliary, on the scale of TOLERANCE

    @property
    def met(self) -> bool:
        return bool(np.abs(self.gaps).max() < 100 * TOLERANCE)


def _stratum_means(sample: Sample, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The weighted means of `values` (people, k) in each sampling stratum: (strata, k)."""
    sizes = sample.population.reshape(-1, 1)
    return summing_matrix(sample.stratum, len(sizes)) @ (values * weights[:, None]) / np.maximum(sizes, 1)


def _spread(values: np.ndarray) -> np.ndarray:
    spread = values.std(axis=0)
    return np.where(spread > 0, spread, 1.0)


def _regress(centred: np.ndarray, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve (Z'WZ) b = `right`, for Z = `centred` (people, auxiliaries). Directions that do not vary get 0."""
    values, vectors = np.linalg.eigh((centred.T * weights) @ centred)
    kept = values > 1e-12 * weights.sum()
    return (vectors[:, kept] / values[kept]) @ (vectors[:, kept].T @ right)


def rake(sample: Sample, auxiliaries: Auxiliaries) -> Raking:
    """Weights proportional to exp(z'tilt) within each sampling stratum, which reproduce the auxiliaries' totals.

    The tilt maximises a concave dual whose gradient is the gap between the totals and the weighted sums. Totals that no
    positive weights can meet leave gaps.
    """
    stratum, sizes = sample.stratum, sample.population.ravel()
    spread = _spread(auxiliaries.values)
    means = _stratum_means(sample, sample.weights, auxiliaries.values)
    z = (auxiliaries.values - means[stratum]) / spread
    target = (auxiliaries.totals.sum(axis=0) - sizes @ means) / spread

    def tilted(tilt: np.ndarray) -> np.ndarray:
        raw = np.exp(z @ tilt)
        return raw * sizes[stratum] / np.bincount(stratum, raw)[stratum]

    def dual(tilt: np.ndarray) -> float:
        return target @ tilt - sizes @ np.log(
            np.where(sizes > 0, np.bincount(stratum, np.exp(z @ tilt), len(sizes)), 1)
        )

    def newton_step(tilt: np.ndarray) -> tuple[np.ndarray, bool]:
        weights = tilted(tilt)
        gap = target - weights @ z
        step = _regress(z - _stratum_means(sample, weights, z)[stratum], weights, gap)
        return limit_step(step, z), np.abs(gap).max() < TOLERANCE * sizes.sum() or np.abs(z @ tilt).max() > 200

    weights = tilted(maximise(dual, newton_step, np.zeros(z.shape[1])).point)
    return Raking(weights, (target - weights @ z) / sizes.sum())


def solve_calibrated(sample: Sample, auxiliaries: Auxiliaries, weights: np.ndarray) -> Solution:
    """The fit with raked `weights`, whose scores allow for the raking."""
    fit = solve_independent(sample, weights)
    scores = _calibrated_scores(sample, auxiliaries, weights, fit.coefficients)
    return replace(fit, equations=replace(fit.equations, scores=scores))


def _calibrated_scores(
    sample: Sample, auxiliaries: Auxiliaries, weights: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    """(clusters, coefficients): the score that a cluster's known totals predict, plus its weighted residuals."""
    stratum, spread = sample.stratum, _spread(auxiliaries.values)
    z = auxiliaries.values / spread
    u = sample.x * (sample.event - expit(sample.x @ coefficients))[:, None]
    z_means, u_means = _stratum_means(sample, weights, z), _stratum_means(sample, weights, u)
    z_centred, u_centred = z - z_means[stratum], u - u_means[stratum]
    slopes = _regress(z_centred, weights, (z_centred.T * weights) @ u_centred)
    levels = (u_means - z_means @ slopes).reshape(len(sample.population), 2, -1)
    predicted = (auxiliaries.counts[:, :, None] * levels).sum(axis=1) + (auxiliaries.totals / spread) @ slopes
    residuals = (u_centred - z_centred @ slopes) * weights[:, None]
    return predicted + summing_matrix(sample.cluster, sample.clusters) @ residuals
