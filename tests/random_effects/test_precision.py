"""Sparse precisions and nuggets against dense covariances that are built literally."""

import warnings

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from coxpois.messages import Warnings
from coxpois.options.fit import FitOptions
from coxpois.random_effects.covariance.build import build_structure
from coxpois.random_effects.linalg.sparse_cholesky import Sparse
from coxpois.random_effects.linalg.tree_solve import Algebra
from coxpois.random_effects.variance import uncertainty
from coxpois.random_effects.variance.reml import Restricted
from tests.random_effects import dense

NEAREST = 4


def vecchia(kernel, distance, first):
    """The covariance that results when each point is regressed on its nearest predecessors, farthest first."""
    order = [first]
    while len(order) < len(kernel):
        order.append(int(distance[order].min(axis=0).argmax()))
    residuals, variances = np.eye(len(kernel)), np.zeros(len(kernel))
    for rank, i in enumerate(order):
        near = sorted(order[:rank], key=lambda j, i=i: distance[i, j])[:NEAREST]
        residuals[i, near] = -np.linalg.solve(kernel[np.ix_(near, near)], kernel[near, i]) if near else 0
        variances[i] = residuals[i] @ kernel[i]
    return np.linalg.inv(residuals.T @ (residuals / variances[:, None]))


class Map:
    """A random tree whose levels are nested, nearest (on the plane or the sphere), car or a moving average."""

    def __init__(self, kinds, top, most, nugget, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.tree, self.kinds = dense.random_tree(rng, len(kinds), top, most), kinds
        stand_ins = [{"plane": "decay", "sphere": "decay", "car": "average"}.get(kind, kind) for kind in kinds]
        options = vars(dense.model_for(rng, self.tree, stand_ins)[0]) | {"nugget": nugget}
        for level, kind in zip(self.tree.levels, kinds, strict=True):
            if kind in ("plane", "sphere"):
                options |= {"nearest": NEAREST, "cluster_weight": "size"}
            if kind == "sphere":  # across the date line
                places = options["locations"][level.name]
                lon = (175 + pl.col("x") + 180) % 360 - 180
                options["locations"][level.name] = places.with_columns(lon=lon, lat=60 + pl.col("y")).drop("x", "y")
            if kind == "car":
                options["covariance"][level.name] = "car"
        with warnings.catch_warnings(action="ignore"):  # random links cross parents
            self.structure = build_structure(self.tree, FitOptions(**options), Warnings())
        self.totals, self.settings = (
            dense.random_totals(rng, self.tree.leaves),
            dense.random_settings(rng, self.structure),
        )
        for level, setting in zip(self.structure.levels, self.settings, strict=True):
            setting |= {"nugget": np.array([0.07])} if level.nugget else {}

    def shape(self, level, kind, setting):
        siblings = level.clusters.parent[:, None] == level.clusters.parent
        if kind == "car":
            links, rho = np.zeros(siblings.shape), setting["rho"][0]
            links[level.geometry.first, level.geometry.second] = 1
            links = (links + links.T) * siblings
            return np.linalg.inv((1 - rho) * np.eye(len(links)) + rho * (np.diag(links.sum(axis=1)) - links))
        if kind not in ("plane", "sphere"):
            return dense.square(level, level.shape(setting))
        index, weights = np.arange(len(siblings)), level.geometry.weights
        distance = level.geometry.between(index[:, None], index)
        kernel, shape = np.exp(-distance / setting["range"][0]) * np.outer(weights, weights), np.zeros(siblings.shape)
        for parent in np.unique(level.clusters.parent):
            family = np.ix_(*[level.clusters.parent == parent] * 2)
            first = int(level.vecchia.sizes[level.clusters.parent == parent].argmin())  # any cluster may come first
            shape[family] = vecchia(kernel[family], distance[family], first)
        return shape

    def covariances(self, settings):
        return [
            setting["variance"][0] * self.shape(level, kind, setting)
            + setting.get("nugget", [0])[0] * np.eye(len(level.clusters))
            for level, kind, setting in zip(self.structure.levels, self.kinds, settings, strict=True)
        ]

    def at_leaves(self, settings):
        members = map(dense.membership, self.structure.levels)
        return sum(Z @ C @ Z.T for Z, C in zip(members, self.covariances(settings), strict=True))

    def slopes(self):
        """Each parameter's slope as the code holds it, and dD by differences."""
        for depth, (level, setting) in enumerate(zip(self.structure.levels, self.settings, strict=True)):
            for name, value in setting.items():
                up, down = (
                    self.at_leaves([*self.settings[:depth], setting | {name: value * by}, *self.settings[depth + 1 :]])
                    for by in (1 + 1e-5, 1 - 1e-5)
                )
                yield (depth, level.covariance_slope(setting, name)), (up - down) / (2e-5 * value)


CASES = [
    (["plane"], 150, 0, True),
    (["sphere"], 60, 0, False),
    (["car"], 200, 0, True),
    (["nested", "plane"], 4, 30, True),
    (["car", "sphere", "nested"], 9, 7, True),
    (["plane", "car"], 6, 15, False),
    (["average", "nested"], 30, 2, True),
]


@pytest.fixture(scope="module", params=range(len(CASES)), ids=["-".join(case[0]) for case in CASES])
def area(request):
    return Map(*CASES[request.param], request.param)


@pytest.mark.parametrize("zero", [False, True])
def test_solves_determinant_and_prediction_errors(area, zero):
    settings = [area.settings[0] | ({"variance": np.zeros(1)} if zero else {}), *area.settings[1:]]
    algebra, D, risk = (
        Algebra.at(area.structure, settings, area.totals.risk),
        area.at_leaves(settings),
        area.totals.risk,
    )
    system, columns = np.eye(len(D)) + risk[:, None] * D, area.rng.normal(size=(len(D), 3))
    assert_allclose(algebra.shrink(columns), D @ np.linalg.solve(system, columns), atol=1e-10)
    assert_allclose(algebra.log_determinant, np.linalg.slogdet(system)[1], atol=1e-9)
    H, with_leaves, own = np.linalg.solve(system, np.diag(risk)), 0, 0
    for depth, (level, C) in enumerate(zip(area.structure.levels, area.covariances(settings), strict=True)):
        if depth:
            with_leaves, own = with_leaves[level.clusters.parent], own[level.clusters.parent]
        with_leaves, own = with_leaves + C @ dense.membership(level).T, own + np.diag(C)
        assert_allclose(algebra.prediction_variances[depth], own - np.diag(with_leaves @ H @ with_leaves.T), atol=1e-10)


def test_traces_scores_and_information(area):
    likelihood = Restricted(Algebra.at(area.structure, area.settings, area.totals.risk), area.totals)
    D, (slopes, changes) = area.at_leaves(area.settings), zip(*area.slopes(), strict=True)
    R = dense.leaf_algebra(D, area.totals).R
    for slope, change in zip(slopes, changes, strict=True):
        step = 1e-6 / np.abs(change).max()
        up, down = (dense.leaf_algebra(D + by * change, area.totals) for by in (step, -step))
        assert_allclose(likelihood.trace(*slope), np.vdot(R, change), rtol=1e-6)
        score = (likelihood.quadratic(*slope) - likelihood.trace(*slope)) / 2
        assert_allclose(score, (up.value - down.value) / (2 * step), rtol=1e-4)
        rise = np.diag(np.linalg.inv(up.F) - np.linalg.inv(down.F))[1:] / (2 * step)
        assert_allclose(likelihood.variance_slopes(np.eye(2), *slope), rise, rtol=1e-4, atol=1e-6 * np.abs(rise).max())
    truth = np.array([[np.vdot(R @ a, b @ R) / 2 for a in changes] for b in changes])
    scale = np.sqrt(np.outer(np.diag(truth), np.diag(truth)))
    assert_allclose(uncertainty.expected_information(likelihood, slopes) / scale, truth / scale, atol=1e-6)


def test_a_level_with_an_independent_part_weights_its_traces_by_its_effects(area):
    likelihood = Restricted(Algebra.at(area.structure, area.settings, area.totals.risk), area.totals)
    leaf = dense.leaf_algebra(area.at_leaves(area.settings), area.totals)
    weights = dense.trace_weights(area.structure, area.covariances(area.settings), leaf)
    for depth, (kind, setting) in enumerate(zip(area.kinds, area.settings, strict=True)):
        assert_allclose(
            likelihood.trace_weight(depth), weights[depth] if kind == "nested" or "nugget" in setting else 1
        )


def test_random_probes_give_nearly_the_exact_errors(monkeypatch):
    area = Map(["plane"], 900, 0, True, 0)
    (level,), (setting,) = area.structure.levels, area.settings
    likelihood = Restricted(Algebra.at(area.structure, area.settings, area.totals.risk), area.totals)
    slopes, errors = [(0, level.covariance_slope(setting, name)) for name in setting], []
    for limit in (1000, 100):
        monkeypatch.setattr(uncertainty, "_EXACT_UP_TO", limit)
        errors.append(np.sqrt(np.linalg.inv(uncertainty.expected_information(likelihood, slopes)).diagonal()))
    assert_allclose(*errors, rtol=0.1)
    assert not np.array_equal(*errors)


@pytest.mark.parametrize("density", [0, 0.002, 0.01, 0.3])
def test_the_factor_of_any_pattern(density):
    """From islands alone, through maps in several pieces, to nearly dense."""
    rng = np.random.default_rng(0)
    half = sparse.random_array((400, 400), density=density, rng=rng).toarray()
    matrix = half + half.T + np.diag(1 + (half + half.T).sum(axis=1))
    layout, columns = Sparse(sparse.csr_array(matrix)), rng.normal(size=(400, 2))
    inverse = layout.invert(matrix[layout.indices()])
    assert_allclose(inverse.solve(columns), np.linalg.solve(matrix, columns), atol=1e-12)
    assert_allclose(inverse.log_determinant, np.linalg.slogdet(matrix)[1], atol=1e-9)
    assert_allclose(inverse.entries, np.linalg.inv(matrix)[layout.indices()], atol=1e-12)
