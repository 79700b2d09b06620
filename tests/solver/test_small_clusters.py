"""The errors of a fit to pairs, against refits and against many cohorts."""

import numpy as np
import polars as pl
from numpy.testing import assert_allclose

from tests import cohorts
from tests.solver.test_picard import Case


def test_the_coefficients_take_on_the_error_of_the_variance_as_refits_pass_it_on():
    case = Case(["nested"], top=60, events=3, variance=0.5, regions=2, seed=1)
    solution = case.solve()
    variance, error = solution.settings[0]["variance"][0], solution.errors[0, "variance"]
    held, moved = (case.changed(fix={"city.variance": variance + by}).solve() for by in (0, 1e-5))
    passed_on = error * (moved.beta - held.beta) / 1e-5
    assert_allclose(solution.vcov - held.vcov, np.outer(passed_on, passed_on), rtol=0.02)


def test_the_error_of_the_variance_among_pairs_is_its_spread_over_cohorts():
    """Errors that take the totals as given are about half the spread."""
    found = []
    for seed in range(40):
        rng, pair = np.random.default_rng(seed), np.repeat(np.arange(300), 2)
        x = rng.normal(size=600)
        fails = rng.exponential(size=600) / (rng.gamma(1, 1, 300)[pair] * np.exp(0.5 * x))
        people = pl.DataFrame({"pair": pair, "x": x, "stop": np.minimum(fails, 4), "event": fails < 4})
        found.append(cohorts.fit(people, formula="x", clusters="pair").dispersion["estimate", "se"].row(0))
    estimates, errors = np.transpose(found)
    assert_allclose(np.median(errors), estimates.std(), rtol=0.3)  # 40 cohorts give the spread to about 11%
