"""Every structured solve against dense algebra, on random unbalanced trees."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from coxpois.random_effects.linalg.matrix_storage import NotDefinite
from coxpois.random_effects.linalg.sparse_cholesky import Sparse
from coxpois.random_effects.linalg.tree_solve import Algebra
from coxpois.random_effects.variance.reml import Restricted
from coxpois.random_effects.variance.uncertainty import expected_information
from tests.random_effects import dense

CASES = [
    (["nested"], 7, 4),
    (["nested"] * 4, 4, 3),
    (["decay"], 12, 4),
    (["decay"], 110, 4),
    (["decay", "decay"], 5, 12),
    (["nested", "decay", "nested"], 4, 4),
    (["average", "links", "decay"], 6, 4),
    (["average"], 220, 4),
    (["links", "nested"], 205, 2),
    (["decay", "average"], 2, 210),
]


@pytest.fixture(params=range(len(CASES)), ids=["-".join(kinds) + str(top) for kinds, top, _ in CASES])
def problem(request):
    kinds, top, most = CASES[request.param]
    rng = np.random.default_rng(request.param)
    tree = dense.random_tree(rng, len(kinds), top, most)
    weight = "size" if "decay" in kinds else None
    _, structure = dense.model_for(rng, tree, kinds, cluster_weight=weight)
    assert any(isinstance(level.layout, Sparse) for level in structure.levels) == (max(top, most) > 200)
    return structure, dense.random_settings(rng, structure), dense.random_totals(rng, tree.leaves)


def slopes_of(structure, settings):
    return [
        (depth, level.covariance_slope(setting, name))
        for depth, (level, setting) in enumerate(zip(structure.levels, settings, strict=True))
        for name in setting
    ]


@pytest.mark.parametrize("zero", [None, 0, -1])
def test_solves_and_prediction_errors(problem, zero):
    structure, settings, totals = problem
    if zero is not None:
        settings[zero]["variance"] *= 0
    algebra, D = Algebra.at(structure, settings, totals.risk), dense.leaf_covariance(structure, settings)
    system = np.eye(len(D)) + totals.risk[:, None] * D
    columns = np.random.default_rng(0).normal(size=(len(D), 3))
    g, H = np.linalg.solve(system, columns), dense.leaf_algebra(D, totals).H
    solved = algebra.solve(columns)
    assert_allclose(algebra.shrink(columns), D @ g, atol=1e-11)
    assert_allclose(algebra.log_determinant, np.linalg.slogdet(system)[1], atol=1e-10)
    with_leaves = own = 0
    for depth, (level, setting) in enumerate(zip(structure.levels, settings, strict=True)):
        Z, C, pairs = dense.membership(level), dense.square(level, level.covariance(setting)), level.layout.indices()
        if depth:
            with_leaves, own = with_leaves[level.clusters.parent], own[level.clusters.parent]
        with_leaves, own = with_leaves + C @ Z.T, own + np.diag(C)
        assert_allclose(solved.sums[depth], Z.T @ g, atol=1e-10)
        assert_allclose(solved.effects[depth], with_leaves @ g, atol=1e-11)
        assert_allclose(algebra.prediction_variances[depth], own - np.diag(with_leaves @ H @ with_leaves.T), atol=1e-11)
        assert_allclose(algebra.diagonal(depth), np.diag(Z.T @ H @ Z), atol=1e-9)
        shape = level.shape(setting)
        assert_allclose(algebra.trace(depth, shape), (Z.T @ H @ Z)[pairs] @ shape, atol=1e-9)
        assert_allclose(algebra.explained(depth), (C @ Z.T @ H @ Z @ C)[pairs], atol=1e-11)


def test_restricted_likelihood_and_its_slopes(problem):
    structure, settings, totals = problem
    D = dense.leaf_covariance(structure, settings)
    likelihood = Restricted(Algebra.at(structure, settings, totals.risk), totals)
    constant = ((totals.events - totals.risk)[1:] ** 2 / totals.risk[1:]).sum() / 2
    assert_allclose(likelihood.value - constant, dense.leaf_algebra(D, totals).value, rtol=1e-11)
    for depth, setting in enumerate(settings):
        for name in setting:
            moved = []
            for sign in (1, -1):
                changed = [*settings[:depth], setting | {name: setting[name] + sign * 1e-5}, *settings[depth + 1 :]]
                moved.append(dense.leaf_algebra(dense.leaf_covariance(structure, changed), totals))
            up, down = moved
            slope = structure.levels[depth].covariance_slope(setting, name)
            score = (likelihood.quadratic(depth, slope) - likelihood.trace(depth, slope)) / 2
            assert_allclose(score, (up.value - down.value) / 2e-5, rtol=1e-5, atol=1e-7)
            rise = np.diag(np.linalg.inv(up.F) - np.linalg.inv(down.F))[1:] / 2e-5
            assert_allclose(likelihood.variance_slopes(np.eye(2), depth, slope), rise, rtol=1e-5, atol=1e-10)


def test_expected_information(problem):
    structure, settings, totals = problem
    R = dense.leaf_algebra(dense.leaf_covariance(structure, settings), totals).R
    slopes = slopes_of(structure, settings)
    products = [R @ dense.at_leaves(structure.levels[depth], slope) for depth, slope in slopes]
    truth = np.array([[np.sum(a * b.T) / 2 for a in products] for b in products])
    found = expected_information(Restricted(Algebra.at(structure, settings, totals.risk), totals), slopes)
    scale = np.sqrt(np.outer(np.diag(truth), np.diag(truth)))
    assert_allclose(found / scale, truth / scale, atol=1e-6)


def test_every_layout_notices_an_indefinite_matrix(problem):
    structure, settings, _ = problem
    for level, setting in zip(structure.levels, settings, strict=True):
        matrix = level.shape(setting).copy()
        matrix[level.layout.diagonal[-1]] = -0.1
        with pytest.raises(NotDefinite):
            level.layout.invert(matrix)
