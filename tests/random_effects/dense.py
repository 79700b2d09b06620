"""Random trees and cohorts, and the method in dense matrices, for the structured code to be held to."""

import warnings
from types import SimpleNamespace

import numpy as np
import polars as pl
from scipy.linalg import block_diag

from coxpois.cohort.cluster_tree import Tree
from coxpois.messages import Warnings
from coxpois.options.fit import FitOptions
from coxpois.random_effects.covariance.build import build_structure
from coxpois.random_effects.variance.totals import LeafTotals

NAMES = ("city", "zip", "block", "house")


def random_tree(rng, depth, top=6, most=4, balanced=False):
    """Leaves in no order, some of which end above the finest level. Labels repeat between parents."""
    paths, leaves = [(i,) for i in range(top)], []
    for _ in range(depth - 1):
        leaves += [path for path in paths if not balanced and rng.random() < 0.4]
        sizes = [most, *rng.integers(balanced, most + 1, len(paths) - 1)]
        leaves += [path for path, size in zip(paths, sizes, strict=True) if not size and path not in leaves]
        paths = [(*path, i) for path, size in zip(paths, sizes, strict=True) for i in range(size)]
    rows = [(*path, *[None] * (depth - len(path))) for path in leaves + paths]
    rows = [rows[i] for i in rng.permutation(len(rows))]
    return Tree.from_leaves(pl.DataFrame(rows, schema=dict.fromkeys(NAMES[:depth], pl.Int64), orient="row"))


def model_for(rng, tree, kinds, nugget=False, **more):
    """Options and structure with random geometry. Kinds are nested, decay, average and links."""
    locations, neighbors, covariance = {}, {}, {}
    for clusters, kind in zip(tree.levels, kinds, strict=True):
        n, paths = len(clusters), clusters.paths
        if kind == "decay":
            x, y = rng.uniform(0, 10, (2, n))
            locations[clusters.name] = clusters.labels.with_columns(x=x, y=y, size=rng.uniform(0.5, 1.5, n))
        elif kind != "nested":
            first = np.tile(np.arange(n), 3)
            second = np.minimum(first + np.r_[np.zeros(n, int), np.arange(n) % 3 < 2, rng.integers(0, 9, n)], n - 1)
            neighbors[clusters.name] = pl.DataFrame({"from": paths.gather(first), "to": paths.gather(second)})
            covariance[clusters.name] = "moving-average" if kind == "average" else "distance-decay"
    names = tuple(clusters.name for clusters in tree.levels)
    geometry = {"locations": locations, "neighbors": neighbors, "covariance": covariance}
    options = FitOptions(clusters=names, nugget=nugget, **geometry, **more)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not within one")  # random links cross parents
        return options, build_structure(tree, options, Warnings())


def random_settings(rng, structure):
    return [
        {"variance": rng.uniform(0.02, 0.5, level.groups)}
        | {name: p.low + (p.high - p.low) * rng.uniform(0.1, 0.7, level.groups) for name, p in level.parameters.items()}
        for level in structure.levels
    ]


def random_totals(rng, leaves, p=2):
    """One leaf has no time at risk, and another no events."""
    risk, effects = rng.gamma(2, 10, leaves), rng.uniform(0.6, 1.5, leaves)
    risk[0] = 0
    events = rng.poisson(risk * effects).astype(float)
    events[1] = 0
    means = rng.normal(size=(leaves, p))
    slopes = (risk * effects)[:, None] * means
    return LeafTotals(events, risk, effects, slopes, slopes.T @ means + 30 * np.eye(p), rng.normal(size=p))


def square(level, entries):
    matrix = np.zeros((len(level.clusters),) * 2)
    matrix[level.layout.indices()] = entries
    return matrix


def membership(level):
    return 1.0 * (level.clusters.of_leaf[:, None] == np.arange(len(level.clusters)))


def at_leaves(level, entries):
    return membership(level) @ square(level, entries) @ membership(level).T


def leaf_covariance(structure, settings):
    return sum(at_leaves(v, v.covariance(setting)) for v, setting in zip(structure.levels, settings, strict=True))


def leaf_algebra(D, totals, A=None):
    """With A = N' diag(1/d) N the whole baseline is allowed for, and otherwise only its common level."""
    Q, E, m = totals.risk, totals.risk * totals.effects, totals.events
    system = np.eye(len(Q)) + Q[:, None] * D
    H, g = np.linalg.solve(system, np.diag(Q)), np.linalg.solve(system, m - Q)
    S, p = np.c_[E, totals.slopes], len(totals.score)
    own = block_diag(E.sum(), totals.information)
    if A is not None:
        sizes, directions = np.linalg.eigh(A - np.outer(E, E) / E.sum())
        B = (directions * np.sqrt(np.abs(sizes)))[:, sizes > 1e-11 * E.sum()]
        S, own = np.c_[S, B], block_diag(own, np.eye(B.shape[1]))
    T = S / np.where(E > 0, E, 1)[:, None]
    within = own - S.T @ T
    within[0] = within[:, 0] = 0
    F = T.T @ H @ T + within
    z, c = (m - Q) / np.where(Q > 0, Q, 1), T.T @ (g - m + E) + np.r_[0, totals.score, np.zeros(len(F) - 1 - p)]
    value = -(np.linalg.slogdet(system)[1] + np.linalg.slogdet(F)[1] + z @ H @ z - c @ np.linalg.solve(F, c)) / 2
    R, residual = H - H @ T @ np.linalg.solve(F, T.T @ H), g - H @ T @ np.linalg.solve(F, c)
    return SimpleNamespace(H=H, g=g, F=F, R=R, residual=residual, value=value)


def trace_weights(structure, covariances, leaf):
    """For each level: the mean of its predicted effects, weighted by the diagonal of Z'RZ."""
    weights, effects = [], 1
    for level, C in zip(structure.levels, covariances, strict=True):
        Z = membership(level)
        effects = effects + Z @ C @ Z.T @ leaf.residual
        # Leaves that lie in this level's clusters share their effects down to it.
        weights.append(np.average(np.maximum(Z.T @ effects / Z.sum(axis=0), 0), weights=np.diag(Z.T @ leaf.R @ Z)))
    return np.array(weights)


class DenseSweep:
    """The sweep of a table of counts: a row per cell, with its time, leaf, covariates, exposure and events."""

    def __init__(self, time, leaf, X, exposure, events, leaves):
        kept = np.bincount(time, events)[time] > 0
        self.time, self.leaf = np.unique(time[kept], return_inverse=True)[1], leaf[kept]
        self.X, self.exposure, self.events, self.leaves = X[kept], exposure[kept], events[kept], leaves
        self.leaf_events, self.sweeps = np.bincount(self.leaf, self.events, leaves), 0

    @staticmethod
    def sums(index, values, size=None):
        total = np.zeros((size or index.max() + 1, *values.shape[1:]))
        np.add.at(total, index, values)
        return total

    def cells(self, beta, effects, expected=False):
        """mu, and the weight of each cell in the information."""
        risk, U = self.exposure * np.exp(self.X @ beta), 1.0 if effects is None else effects[self.leaf]
        mu = risk * (self.sums(self.time, self.events) / self.sums(self.time, risk * U))[self.time]
        return mu, mu if expected else mu * U

    def time_means(self, weight, values):
        return (self.sums(self.time, weight[:, None] * values) / self.sums(self.time, weight)[:, None])[self.time]

    def evaluate(self, beta, effects=None, *, information=True, leaf_slopes=False, expected=False):
        self.sweeps += 1
        mu, weight = self.cells(beta, effects, expected)
        deviation = self.X - self.time_means(weight, self.X)
        return SimpleNamespace(
            loglik=self.events @ np.log(weight),
            score=self.events @ deviation,
            information=deviation.T @ (weight[:, None] * deviation),
            leaf_risk=self.sums(self.leaf, mu, self.leaves),
            leaf_slopes=self.sums(self.leaf, weight[:, None] * deviation, self.leaves),
        )

    def leaf_product(self, beta, effects, vectors, expected=False):
        weight = self.cells(beta, effects, expected)[1]
        return self.sums(self.leaf, weight[:, None] * self.time_means(weight, vectors[self.leaf]), self.leaves)

    def pair_means(self, beta, effects):
        ratio = self.events / self.cells(beta, effects)[0] - 1
        return self.sums(self.leaf, ratio, self.leaves) / np.maximum(np.bincount(self.leaf, None, self.leaves), 1)

    def plain(self):
        beta = np.zeros(self.X.shape[1])
        for _ in range(25):
            sums = self.evaluate(beta)
            step = np.linalg.solve(sums.information, sums.score)
            beta = beta + step / np.abs(step).max(initial=1)
        return beta

    def exact_information(self, beta, effects, D, expected):
        """The Schur complement on beta of the information for beta and every alpha."""
        mu, weight = self.cells(beta, effects, expected)
        X = np.c_[np.eye(self.time.max() + 1)[self.time], self.X]
        B = self.sums(self.leaf, weight[:, None] * X, self.leaves) / (1 if expected else np.sqrt(effects)[:, None])
        V = np.linalg.solve(np.eye(self.leaves) + D * self.sums(self.leaf, mu, self.leaves), D)
        S, n = X.T @ (weight[:, None] * X) - B.T @ V @ B, self.time.max() + 1
        return S[n:, n:] - S[n:, :n] @ np.linalg.solve(S[:n, :n], S[:n, n:])


def simulate(rng, tree, variance=0.1, events=20.0, regions=1, idle=0, p=2):
    """Gamma effects at each level. Strata are regions of cities; the first `idle` leaves have no time at risk."""
    effects = np.ones(tree.leaves)
    for clusters in tree.levels:
        effects *= np.r_[rng.gamma(1 / variance, variance, len(clusters)) if variance else np.ones(len(clusters)), 1][
            clusters.of_leaf
        ]
    leaf = np.repeat(np.arange(idle, tree.leaves), 8)
    city = tree.levels[0].of_leaf[leaf]
    time = np.arange(len(leaf)) // 2 % 4 + 4 * (city * regions // len(tree.levels[0]))
    X = rng.normal(size=(len(leaf), p))
    X[:, :1] = rng.normal(size=(len(tree.levels[0]), 1))[city] + 0.1 * X[:, :1]
    exposure = events / 8 * rng.lognormal(0, 0.7, tree.leaves)[leaf] * rng.uniform(0.5, 1.5, len(leaf))
    counts = rng.poisson(exposure * effects[leaf] * np.exp(X @ np.full(p, 0.2))).astype(float)
    return DenseSweep(time, leaf, X, exposure, counts, tree.leaves)
