"""What the random effects' error adds to that of a cumulative hazard. inference/effect_errors.py has the algebra."""

from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from coxpois.inference.effect_errors import satterthwaite
from coxpois.inference.periods import matrix_of
from coxpois.inference.record import Record, Tables
from coxpois.prediction.shared_errors import Coefficients, Errors, Shares
from coxpois.random_effects.linalg.level_factors import LevelFactor, Precision, PrecisionCovariance, PrecisionFactor
from coxpois.random_effects.linalg.matrix_storage import Diagonal
from coxpois.random_effects.linalg.sparse_cholesky import Sparse

_SOLVED_AT_ONCE = 64


class EffectErrors:
    def __init__(self, record: Record, tables: Tables, coefficients: Coefficients) -> None:
        clusters, periods = tables["effect_errors"], tables["effect_periods"]
        self.first_rows, self.cluster_count = periods["first_row"].to_numpy().astype(np.int64), clusters.height
        self.coefficients, self.df = coefficients, record["levels"][0]["clusters"] - 1
        self.level_df = tables["effect_directions"]["df"].to_numpy().min(initial=np.inf)
        self.response, self.loadings = matrix_of(clusters, "response"), matrix_of(clusters, "loading")
        self.mean_response, self.means = matrix_of(periods, "response"), matrix_of(periods, "mean")
        self.inflation = 1 / (1 - tables["effect_directions"]["rate"].to_numpy())
        self.reliability, self.variance = clusters["reliability"].to_numpy(), clusters["variance"].to_numpy()
        self.to_linear = sparse.diags_array(tables["random_effects"]["effect"].to_numpy() ** -0.5)
        ends = np.cumsum([0, *(level["clusters"] for level in record["levels"])])
        links = tables.get("effect_links", pl.DataFrame(schema={"depth": pl.UInt32}))
        self.levels = [
            _Level(clusters, slice(*ends[depth : depth + 2]), links.filter(depth=depth))
            for depth in range(len(ends) - 1)
        ]

    def errors(self, variance: np.ndarray, slopes: np.ndarray, shares: Shares) -> Errors:
        """From the baseline's `variance` and the `slopes` in the coefficients, both at given effects."""
        periods, clusters = shares
        of_coefficients = self.coefficients.part(slopes - clusters @ self.response + periods @ self.mean_response)
        means = periods @ self.means
        of_level = ((clusters @ self.loadings - means) ** 2 * self.inflation - means**2).sum(axis=1)
        of_effects = of_level + self._given_baseline(sparse.csr_array(clusters @ self.to_linear))
        variance = np.maximum(variance + of_coefficients[0] + of_effects, 0)
        # Of a cluster with many events little is left that rests on the estimated variances. In no known cluster, the
        # error is that of the effects' overall level.
        known = abs(clusters).sum(axis=1)
        unsure = np.abs(of_effects) * (1 - abs(clusters) @ self.reliability / np.maximum(known, 1e-300))
        df = satterthwaite(variance, of_coefficients, (unsure, np.where(known > 0, self.df, self.level_df)))
        return Errors(np.sqrt(variance), df)

    def _given_baseline(self, weights: sparse.csr_array) -> np.ndarray:
        """The variance of each row's weighted sum of effects, were the baseline and the coefficients known."""
        variance = weights.power(2) @ self.variance
        if len(several := np.flatnonzero(np.diff(weights.indptr) > 1)):
            weights, variance[several] = weights[several], 0
            inherited: Any = 0
            for depth, level in reversed(list(enumerate(self.levels))):
                own = sparse.csr_array(weights[:, level.span] + inherited)
                variance[several] += level.variance(own)
                if depth:
                    above = self.levels[depth - 1].size
                    inherited = own @ level.inheritance(above)
        return variance


class _Level:
    """A cluster's error is a share of its parent's, plus an error of its own that only its siblings share."""

    def __init__(self, clusters: pl.DataFrame, span: slice, links: pl.DataFrame) -> None:
        self.clusters, self.span, self.links, self.size = clusters[span], span, links, span.stop - span.start
        self.precision = self.clusters["precision"].to_numpy()

    @cached_property
    def _factor(self) -> LevelFactor | PrecisionFactor:
        independent = self.clusters["independent"].to_numpy()
        if not self.links.height:
            return LevelFactor(Diagonal(self.size), independent, self.precision)
        lower = self.links.filter(pl.col("row") < pl.col("column")).with_columns(row="column", column="row")
        row, column, value = pl.concat([self.links, lower]).sort("row", "column")["row", "column", "value"]
        layout = Sparse(sparse.csr_array((np.ones(len(row)), (row.to_numpy(), column.to_numpy()))))
        if self.clusters["scale"].has_nulls():
            return LevelFactor(layout, value.to_numpy(), self.precision)
        shape = Precision(layout, value.to_numpy(), 0.0)
        covariance = PrecisionCovariance(shape, 1.0, independent, self.clusters["scale"].to_numpy())
        return PrecisionFactor(covariance, self.precision)

    def _times(self, columns: np.ndarray) -> np.ndarray:
        """The covariance of the clusters' own errors times columns."""
        return self._factor.increments(self._factor.solve(np.ascontiguousarray(columns, float)))

    def inheritance(self, parents: int) -> sparse.csr_array:
        """Clusters by parents: the share of its parent's error that each has."""
        share = 1 - self._times(self.precision[:, None])[:, 0]
        return sparse.csr_array(
            (share, (np.arange(self.size), self.clusters["parent"].to_numpy())), (self.size, parents)
        )

    def variance(self, weights: sparse.csr_array) -> np.ndarray:
        """Of each row's weighted sum of the own errors. It solves for the rows or the clusters, the fewer."""
        if not self.links.height:
            return weights.power(2) @ self._factor.conditional_variance()
        variance, used = np.zeros(weights.shape[0]), np.unique(weights.indices)
        if len(variance) <= len(used):
            for at in range(0, len(variance), _SOLVED_AT_ONCE):
                some = weights[at : at + _SOLVED_AT_ONCE].toarray().T
                variance[at : at + _SOLVED_AT_ONCE] = (some * self._times(some)).sum(axis=0)
            return variance
        by_cluster = weights.tocsc()
        for at in range(0, len(used), _SOLVED_AT_ONCE):
            chosen = used[at : at + _SOLVED_AT_ONCE]
            covariances, own = self._times(np.arange(self.size)[:, None] == chosen), by_cluster[:, chosen]
            rows = np.unique(own.indices)
            variance[rows] += own.tocsr()[rows].multiply(weights[rows] @ covariances).sum(axis=1)
        return variance
