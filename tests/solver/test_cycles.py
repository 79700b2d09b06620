"""Fits whose plain iteration goes round for ever."""

import numpy as np
import polars as pl
import pytest

from tests import cohorts
from tests.random_effects import dense
from tests.solver.test_picard import Case


@pytest.mark.parametrize(("dispersion", "seed"), [("reml", 1), ("reml", 5), ("reml", 7), ("gamma", 1)])
def test_one_row_a_cluster_converges(dispersion, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=50)
    fails, leaves = rng.exponential(size=50) / np.exp(0.5 * x) / rng.gamma(2, 0.5, 50), rng.exponential(5, 50)
    rows = pl.DataFrame({"id": np.arange(50), "stop": np.minimum(fails, leaves), "event": fails < leaves, "x": x})
    options = {"formula": "x", "clusters": "id"}
    fit = cohorts.fit(rows, dispersion=dispersion, **options)
    assert fit.converged and fit.dispersion["estimate"][0] > 0
    held = cohorts.fit(rows, fix={"id.variance": fit.dispersion["estimate"][0]}, **options)
    cohorts.assert_close(fit.coefficients["coef"], held.coefficients["coef"], 1e-8)
    cohorts.assert_close(fit.random_effects["effect"], held.random_effects["effect"], 1e-8)


def test_the_linear_kernel_stops_on_a_maximum_at_a_kink():
    on_kinks = 0
    for seed in range(6):
        case = Case(["decay"], top=25, seed=seed, variance=0.2)
        places = case.options.locations["city"].with_columns(y=0.0)  # along a line, where the kernel is valid
        solution = case.changed(kernel="linear", locations={"city": places}).solve()
        assert solution.converged
        (level,), (setting,) = case.structure.levels, solution.settings
        if np.isclose(level.pairs.distance, setting["range"][0], rtol=1e-9).any():
            on_kinks += 1
            A = case.sweep.leaf_product(solution.beta, solution.effects, np.eye(25))
            nearby = ([setting | {"range": setting["range"] * by}] for by in (1, 0.9999, 1.0001))
            top, *others = (
                dense.leaf_algebra(dense.leaf_covariance(case.structure, at), case.totals(solution), A).value
                for at in nearby
            )
            assert top > max(others)
    assert on_kinks
