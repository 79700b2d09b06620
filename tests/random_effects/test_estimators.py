"""Each estimator against its definition, at given leaf totals."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from coxpois.cohort.cluster_tree import Tree
from coxpois.messages import Warnings
from coxpois.options.fit import FitOptions
from coxpois.random_effects.covariance.build import build_structure
from coxpois.random_effects.variance.estimate import Dispersion
from coxpois.random_effects.variance.gamma import gamma_information, gamma_score
from coxpois.random_effects.variance.root_finding import Evaluation, find_root
from coxpois.random_effects.variance.search import search_widely
from coxpois.random_effects.variance.totals import LeafTotals
from tests.random_effects import dense


def counts(events, risk):
    return LeafTotals(events, risk, np.ones(len(risk)), np.zeros((len(risk), 0)), np.zeros((0, 0)), np.zeros(0))


def drawn(rng, structure, scale=0.3):
    """Totals from effects that have the structure's covariance."""
    D = scale * dense.leaf_covariance(structure, dense.random_settings(rng, structure))
    risk = rng.uniform(50, 150, len(D))
    effects = np.maximum(rng.multivariate_normal(np.ones(len(D)), D, method="eigh"), 0.05)
    return counts(rng.poisson(risk * effects).astype(float), risk)


def estimate(structure, method, totals):
    dispersion = Dispersion(structure, method, totals.events)
    dispersion.update(totals, 1e-3)
    search_widely(dispersion, totals)
    assert dispersion.update(totals, 1e-11)
    return dispersion.settings()


def one_level(n, **options):
    tree = Tree.from_leaves(pl.DataFrame({"city": np.arange(n)}))
    return build_structure(tree, FitOptions(clusters=("city",), **options), Warnings())


@pytest.mark.parametrize(("method", "divisor"), [("reml", 5), ("moments", 6)])
def test_equal_clusters_have_a_closed_form(method, divisor):
    events = np.array([60.0, 75, 95, 110, 120, 140])
    found = estimate(one_level(6), method, counts(events, np.full(6, 100.0)))
    assert_allclose(found[0]["variance"], ((events / 100 - 1) ** 2).sum() / divisor - 0.01, rtol=1e-10)


@pytest.mark.parametrize("method", ["reml", "moments", "gamma"])
def test_too_little_spread_gives_exactly_zero(method):
    assert estimate(one_level(3), method, counts(np.array([99.0, 100, 101]), np.full(3, 100.0)))[0]["variance"] == 0


def test_moments_takes_a_positive_fixed_point_when_zero_also_attracts():
    """Two huge clusters agree, so the update shrinks a small variance; many small ones disagree."""
    totals = counts(np.r_[1e5, 1e5, [0.0, 0.0, 0.0, 8.0] * 5], np.r_[1e5, 1e5, [2.0] * 20])
    dispersion = Dispersion(one_level(22), "moments", totals.events)
    dispersion.start_from([{"variance": np.array([1e-6])}])
    dispersion.update(totals, 1e-10)
    assert dispersion.settings()[0]["variance"] == 0
    assert search_widely(dispersion, totals)
    assert dispersion.settings()[0]["variance"] > 1


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kernel", ["exponential", "gaussian", "linear"])
def test_reml_finds_the_highest_peak_of_the_range(seed, kernel):
    rng = np.random.default_rng(seed)
    places = pl.DataFrame({"city": np.arange(25), "x": rng.uniform(0, 10, 25), "y": 0.0})
    structure = one_level(25, locations={"city": places}, kernel=kernel, nugget=False)
    totals = drawn(rng, structure)

    def height(variance, reach):
        D = dense.leaf_covariance(structure, [{"variance": np.array([variance]), "range": np.array([reach])}])
        return dense.leaf_algebra(D, totals).value

    found, span = estimate(structure, "reml", totals)[0], structure.levels[0].parameters["range"]
    grid = [height(v, h) for v in np.geomspace(0.003, 1, 12) for h in np.geomspace(span.low, span.high, 20)]
    # The linear kernel has a kink at every distance, and so ripples finer than any grid.
    assert height(found["variance"][0], found["range"][0]) > max(grid) - (0.5 if kernel == "linear" else 1e-9)


@pytest.mark.parametrize("per_cluster", [False, True])
@pytest.mark.parametrize("kinds", [["nested", "nested"], ["decay", "decay"], ["links", "average"]])
def test_moments_is_a_fixed_point_of_the_published_update(kinds, per_cluster):
    rng = np.random.default_rng(3)
    _, structure = dense.model_for(
        rng, dense.random_tree(rng, 2, 12, 14), kinds, dispersion="moments", per_cluster=per_cluster
    )
    totals = drawn(rng, structure)
    settings = estimate(structure, "moments", totals)
    leaf, checked = dense.leaf_algebra(dense.leaf_covariance(structure, settings), totals), 0
    for level, setting in zip(structure.levels, settings, strict=True):
        Z, C = dense.membership(level), dense.square(level, level.covariance(setting))
        M = C + C @ Z.T @ (np.outer(leaf.g, leaf.g) - leaf.H) @ Z @ C
        for group in np.flatnonzero((setting["variance"] > 0) & (np.bincount(level.group) > 3)):
            block, variance = np.ix_(level.group == group, level.group == group), setting["variance"][group]
            s = np.diag(C[block]) / variance
            assert_allclose(s @ np.diag(M[block]) / (s @ s), variance, rtol=1e-7)
            checked += 1
            for name, span in level.parameters.items():
                misses = []
                for value in np.clip(setting[name][group] * np.array([1, 0.999, 1.001]), span.low, span.high):
                    shape = dense.square(level, level.shape(setting | {name: np.full(level.groups, value)}))
                    misses.append((np.triu((M - variance * shape)[block], 1) ** 2).sum())
                assert misses[0] <= min(misses) * (1 + 1e-9)
    assert checked > (4 if per_cluster else 1)


@pytest.mark.parametrize("kind", ["average", "links"])
def test_pairs_matches_the_mean_product_over_neighbors(kind):
    rng = np.random.default_rng(2)
    _, structure = dense.model_for(rng, dense.random_tree(rng, 1, 150), [kind], dispersion="pairs")
    totals = drawn(rng, structure)
    b = totals.events / totals.risk - 1
    D = dense.leaf_covariance(structure, estimate(structure, "pairs", replace(totals, pair_means=b)))
    linked = dense.at_leaves(structure.levels[0], structure.levels[0].pairs.linked) > 0
    assert_allclose(D[linked].mean(), np.outer(b, b)[linked].mean(), rtol=1e-8)


@pytest.mark.parametrize("variance", [0.004, 0.3, 3.0])
def test_gamma_maximises_the_negative_binomial_likelihood(variance):
    rng = np.random.default_rng(0)
    risk = rng.uniform(1, 500, 80)
    totals = counts(rng.poisson(risk * rng.gamma(1 / variance, variance, 80)).astype(float), risk)

    def minus(v):
        return -stats.nbinom.logpmf(totals.events, 1 / v, 1 / (1 + v * risk)).sum()

    best = optimize.minimize_scalar(minus, bounds=(1e-4, 20), method="bounded", options={"xatol": 1e-12}).x
    assert_allclose(estimate(one_level(80), "gamma", totals)[0]["variance"], best, rtol=1e-5)
    curvature = (minus(1.001 * best) - 2 * minus(best) + minus(0.999 * best)) / (0.001 * best) ** 2
    assert_allclose(gamma_information(best, totals), curvature, rtol=1e-4)
    assert_allclose(gamma_score(1e-11, totals), ((totals.events - risk) ** 2 - totals.events).sum() / 2, rtol=1e-6)


def test_roots_are_those_that_attract():
    """x - x^3 repels from 0; the third group's root lies beyond its bound."""
    start, high = np.array([[0.01], [-0.01], [0.2]]), np.array([[3], [3], [0.5]])
    root = find_root(lambda x: Evaluation(x - x**3), start, np.full((3, 1), -3.0), high, 1e-12)
    assert root.converged
    assert_allclose(root.x[:, 0], [1, -1, 0.5], rtol=1e-11)
