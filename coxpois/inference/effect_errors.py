"""The error in the predicted log effects, when the baseline and the coefficients are estimated too.

With W, A and b as in solver/information.py, the error is e - b * (the coefficients' error), where e is independent of
that and has the covariance (W^-1 - A)^-1. Take leaf vectors Y with Y'AY = I and Y'AWAY = diag(rates): the directions in
which the baseline can stand in for the effects. With L = WAY, the covariance of e is W + L diag(1 / (1 - rates)) L'.

The log of the baseline hazard errs by minus the risk set's mean of the effects' errors, and that mean of e is the
risk set's means of Y times Y'Ae. So only a few numbers are kept for each cluster and period, and W is kept as the
levels' own covariances. Nothing is leaves by leaves.
"""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from coxpois.blocks.block import Block
from coxpois.inference.fitted_model import FittedModel
from coxpois.inference.periods import Periods, numbered
from coxpois.inference.record import Tables
from coxpois.random_effects.linalg.level_factors import PrecisionFactor
from coxpois.random_effects.linalg.matrix_storage import Diagonal
from coxpois.random_effects.linalg.tree_solve import Algebra
from coxpois.random_effects.variance.totals import LeafTotals
from coxpois.risk.hazards import Hazards
from coxpois.risk.jobs import LeafProduct
from coxpois.solver.information import effect_covariance, orthonormaliser

_LEAST_RATE = 1e-4  # a direction changes a variance by about its rate


class LogEffectErrors(NamedTuple):
    se: np.ndarray  # of the log effects, through all the levels from the top
    df: np.ndarray
    tables: Tables  # what prediction/effect_errors.py reads


@dataclass
class _ProductAndMeans(LeafProduct):
    """With the product, the risk sets' means of the vectors in each period, weighted by the hazard."""

    most_periods: int

    def per_stratum_group(self, block: Block, hazards: Hazards) -> np.ndarray:
        periods = Periods(block.stratum_times, self.most_periods)
        return periods.total(hazards.hazard_times_mean()) / periods.total(hazards.hazard[:, None])


def effect_errors(model: FittedModel) -> LogEffectErrors:
    solution = model.random
    assert solution is not None
    algebra = solution.algebra
    response, effects, width = solution.effect_response, np.concatenate(solution.level_effects), len(model.terms)
    slopes, directions = _slopes_and_directions(model, algebra)
    periods = Periods.of(model.data.event_times.bounds, width + directions.shape[1])
    products, means = _product_and_means(model, np.hstack([response, directions]), periods)

    # b = W (J + Ab), and likewise a cluster of any level answers with its own covariance with the leaves.
    turn = orthonormaliser(directions.T @ products[:, width:], least=1e-10)
    pulls = np.hstack([slopes + products[:, :width], products[:, width:] @ turn])
    answers = np.concatenate(algebra.solve(pulls / np.sqrt(solution.effects)[:, None]).effects)
    answers /= np.sqrt(effects)[:, None]
    rates, rotation = np.linalg.eigh(pulls[:, width:].T @ answers[solution.structure.home, width:])
    rotation, rates = rotation[:, rates > _LEAST_RATE], np.minimum(rates[rates > _LEAST_RATE], 1 - 1e-12)
    response, loadings, mixes = answers[:, :width], answers[:, width:] @ rotation, means[:, width:] @ turn @ rotation

    clusters = pl.concat(_level_table(algebra, depth) for depth in range(len(algebra.factors)))
    own = clusters["variance"].to_numpy() / effects
    variance = own + loadings**2 @ (1 / (1 - rates)) + ((response @ model.observed_vcov) * response).sum(axis=1)
    tables = {
        "effect_errors": clusters.with_columns(*numbered("response", response), *numbered("loading", loadings)),
        "effect_periods": pl.DataFrame(
            [periods.first_rows(), *numbered("response", means[:, :width]), *numbered("mean", mixes)]
        ),
        "effect_directions": pl.DataFrame(
            {"direction": pl.Series(range(len(rates)), dtype=pl.UInt32), "rate": rates, "df": solution.level_df}
        ),
    }
    if links := [_links(depth, factor) for depth, factor in enumerate(algebra.factors) if _has_links(factor)]:
        tables["effect_links"] = pl.concat(links)
    sizes = [len(level.clusters) for level in solution.structure.levels]
    unsure = own * (1 - clusters["reliability"].to_numpy()), np.repeat(sizes, sizes) - 1
    return LogEffectErrors(
        np.sqrt(variance), satterthwaite(variance, unsure, (variance - own, solution.level_df)), tables
    )


def satterthwaite(variance: np.ndarray, *parts: tuple[np.ndarray, np.ndarray | float]) -> np.ndarray:
    """The degrees of freedom of a variance, from its estimated parts and theirs. NaN or infinity stands for the normal.

    The parts come from the same groups, so their errors are added as if they moved together.
    """
    spread = sum(part / np.sqrt(np.where(np.isnan(df), np.inf, np.maximum(df, 1))) for part, df in parts)
    whole = np.maximum(variance, sum(part for part, _ in parts))
    return np.divide(whole, spread, out=np.full(len(whole), np.inf), where=spread > 1e-6 * whole) ** 2


def _slopes_and_directions(model: FittedModel, algebra: Algebra) -> tuple[np.ndarray, np.ndarray]:
    """J, and leaf vectors that span the constant and the baseline's leading directions."""
    solution = model.random
    assert solution is not None
    beta, effects, sums, found = solution.beta, solution.effects, solution.sums, copy.copy(solution.directions)
    with model.data.block_cache.pool:
        assert sums.leaf_slopes is not None and sums.information is not None
        totals = LeafTotals(solution.events, solution.risk, effects, sums.leaf_slopes, sums.information, sums.score)
        found.refresh(totals, algebra, lambda vectors: model.sweep.leaf_product(beta, effects, vectors))
    assert found.current is not None
    fitted = totals.fitted[:, None]
    vectors = effect_covariance(fitted * np.c_[np.ones(len(effects)), found.current.design], effects, algebra)
    vectors = np.c_[np.ones(len(effects)), vectors]
    return sums.leaf_slopes, vectors / np.sqrt(np.maximum((fitted * vectors**2).sum(axis=0), 1e-200))


def _product_and_means(model: FittedModel, vectors: np.ndarray, periods: Periods) -> tuple[np.ndarray, np.ndarray]:
    products, means = np.zeros(vectors.shape), np.zeros((len(periods.begins), vectors.shape[1]))
    for group, own_means, (leaves, values) in model.run(_ProductAndMeans(np.ascontiguousarray(vectors), periods.most)):
        products[leaves] += values
        if own_means is not None:
            means[periods.within(group.strata)] = own_means
    return products, means


def _level_table(algebra: Algebra, depth: int) -> pl.DataFrame:
    """A level's part of W. Its covariance is diag(`independent`), plus what `_links` has."""
    factor, clusters = algebra.factors[depth], algebra.structure.levels[depth].clusters
    precision = algebra.structure.gather(depth, algebra.risk[:, None], algebra.upward.get(depth + 1))[:, 0]
    variance = np.maximum(algebra.prediction_variances[depth], 0)
    independent, scale = np.zeros(len(clusters)), None
    if isinstance(factor, PrecisionFactor):
        independent, scale = factor.covariance.nugget, factor.covariance.scale * np.sqrt(factor.covariance.variance)
    elif not _has_links(factor):
        independent = factor.covariance
    return pl.DataFrame(
        {
            "parent": pl.Series(clusters.parent, dtype=pl.UInt32),
            "variance": variance,
            "reliability": np.clip(precision * variance, 0, 1),
            "precision": precision,
            "independent": independent,
        }
    ).with_columns(scale=pl.lit(None, pl.Float64) if scale is None else pl.Series(scale))


def _has_links(factor: Any) -> bool:
    return isinstance(factor, PrecisionFactor) or not isinstance(factor.layout, Diagonal)


def _links(depth: int, factor: Any) -> pl.DataFrame:
    """The upper triangle of a level's covariance, or of its shape's inverse where the level has a `scale`."""
    row, column = factor.layout.indices()
    values = factor.covariance.precision.entries if isinstance(factor, PrecisionFactor) else factor.covariance
    upper = row <= column
    links = pl.DataFrame({"depth": depth, "row": row[upper], "column": column[upper], "value": values[upper]})
    return links.with_columns(pl.exclude("value").cast(pl.UInt32))
