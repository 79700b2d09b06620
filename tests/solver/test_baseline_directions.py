"""REML allows for the whole baseline, however few of its directions are carried."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from coxpois.inference.random_effects import dispersion_table
from coxpois.solver import baseline_directions
from coxpois.solver.warnings import FEW_EVENTS
from tests.random_effects import dense
from tests.solver.test_picard import Case


class Literal:
    """The restricted likelihood of nested variances at a fit's totals, with every matrix formed."""

    def __init__(self, case, solution):
        self.structure, self.totals = case.structure, case.totals(solution)
        self.A = case.sweep.leaf_product(solution.beta, solution.effects, np.eye(case.tree.leaves))
        self.shapes = np.array([dense.membership(level) @ dense.membership(level).T for level in case.structure.levels])
        self.variances = np.array([setting["variance"][0] for setting in solution.settings])

    def at(self, variances):
        return dense.leaf_algebra(np.tensordot(variances, self.shapes, 1), self.totals, self.A)

    def newton_step(self):
        leaf = self.at(self.variances)
        products = leaf.R @ self.shapes
        levels = zip(self.variances, self.structure.levels, strict=True)
        weights = dense.trace_weights(self.structure, [v * np.eye(len(level.clusters)) for v, level in levels], leaf)
        score = np.array([leaf.g @ shape @ leaf.g for shape in self.shapes]) - weights * np.einsum("ijj->i", products)
        information = np.einsum("ijk,lkj->il", products, products)
        return np.linalg.solve(information, score), np.sqrt(2 * np.diag(np.linalg.inv(information)))


@pytest.mark.parametrize(
    ("top", "cohort", "tolerance"),
    [
        (20, {"regions": 10}, 1e-7),  # so few leaves that every direction is taken
        (80, {"regions": 1}, 1e-3),
        (80, {"regions": 40}, 1e-3),
        (80, {"regions": 20, "events": 2000}, 1e-3),
        (80, {"regions": 20, "events": 4, "variance": 0.3, "idle": 2}, 1e-3),
    ],
    ids=str,
)
def test_variances_and_their_errors_are_those_of_the_whole_baseline(top, cohort, tolerance):
    case = Case(["nested", "nested"], top=top, **cohort)
    solution = case.solve()
    literal = Literal(case, solution)
    step, errors = literal.newton_step()
    assert solution.converged and (np.abs(step) < tolerance * literal.variances).all()
    if cohort.get("events", FEW_EVENTS) >= FEW_EVENTS:  # test_small_clusters.py has the others' errors
        assert_allclose(dispersion_table(solution)["se"], errors, rtol=max(tolerance, 1e-5))


def test_directions_beyond_the_limit_count_through_their_trace(monkeypatch):
    """150 regions, of which 16 are carried. Without the rest the variance would be over a third too low."""
    monkeypatch.setattr(baseline_directions, "_MOST", 16)
    case = Case(["nested"], top=450, regions=150)
    literal = Literal(case, solution := case.solve())
    step, errors = literal.newton_step()
    assert solution.converged and abs(step[0]) < 0.2 * errors[0]


def test_a_variance_test_compares_the_two_highest_likelihoods():
    case = Case(["nested", "nested"], top=16, regions=2, events=60, seed=1)
    literal = Literal(case, solution := case.solve())
    full = optimize.minimize(lambda v: -literal.at(v).value, literal.variances, method="Nelder-Mead", tol=1e-7)
    for test, other in zip(solution.variance_tests, ([0, 1], [1, 0]), strict=True):
        null = optimize.minimize_scalar(lambda v, other=other: -literal.at(v * np.array(other)).value, bounds=(0, 1))
        chi2 = 2 * (null.fun - full.fun)
        assert_allclose([test.chi2, test.df, test.p], [chi2, 1, stats.norm.sf(np.sqrt(chi2))], rtol=1e-4)


def test_a_variance_at_zero_has_p_one_and_a_fixed_one_no_test():
    case = Case(["decay"], variance=0, seed=2)
    assert [tuple(test) for test in case.solve().variance_tests] == [("city", 0, 2, 1)]
    assert case.changed(fix={"city.variance": 0.1}).solve().variance_tests == []
