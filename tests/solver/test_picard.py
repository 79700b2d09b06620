"""The iteration and the exact information, on tables of counts whose sweep is dense algebra."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import gammaln

from coxpois.errors import InputError
from coxpois.inference.effect_errors import LogEffectErrors
from coxpois.inference.random_effects import describe_levels, dispersion_table, effects_table
from coxpois.messages import Warnings
from coxpois.random_effects.covariance.build import build_structure
from coxpois.random_effects.covariance.protocol import Parameter
from coxpois.random_effects.variance.totals import LeafTotals
from coxpois.solver.picard import Picard
from coxpois.solver.random_fit import solve_random
from coxpois.solver.warnings import FEW_EVENTS
from tests.random_effects import dense


class Quiet(Warnings):
    add = list.append


class Case:
    def __init__(self, kinds, top=20, seed=0, options=None, **cohort):
        rng = np.random.default_rng(seed)
        self.tree = dense.random_tree(rng, len(kinds), top)
        self.options, self.structure = dense.model_for(rng, self.tree, kinds, **options or {})
        self.sweep, self.warnings = dense.simulate(rng, self.tree, **cohort), Quiet()

    def changed(self, **options):
        self.options = replace(self.options, **options)
        self.structure = build_structure(self.tree, self.options, self.warnings)
        return self

    def solve(self, **more):
        return solve_random(self.sweep, self.structure, self.options, self.sweep.plain(), self.warnings, **more)

    def check(self, solution):
        """The defining equations hold, and the covariance inverts the whole Schur complement."""
        assert solution.converged and solution.iterations <= 40
        sums, D = self.sweep.evaluate(solution.beta, solution.effects), self.covariance(solution)
        leaf = dense.leaf_algebra(D, self.totals(solution))
        assert_allclose(sums.score / solution.events.sum(), 0, atol=1e-10)
        assert_allclose(solution.effects, 1 + D @ leaf.g, atol=1e-9)
        exact = self.sweep.exact_information(solution.beta, solution.effects, D, self.options.information == "expected")
        # Among small clusters `vcov` also has the variances' error, which test_small_clusters.py checks.
        small = self.options.dispersion == "reml" and solution.events.mean() < FEW_EVENTS
        assert_allclose((solution.observed_vcov if small else solution.vcov) @ exact, np.eye(len(exact)), atol=1e-8)

    def covariance(self, solution):
        return dense.leaf_covariance(self.structure, solution.settings)

    def totals(self, solution):
        sums = self.sweep.evaluate(solution.beta, solution.effects)
        return LeafTotals(
            solution.events, sums.leaf_risk, solution.effects, sums.leaf_slopes, sums.information, sums.score
        )


@pytest.mark.parametrize("information", ["observed", "expected"])
@pytest.mark.parametrize(
    "kinds", [["nested"], ["nested"] * 3, ["decay"], ["decay", "decay"], ["average", "nested"], ["nested", "links"]]
)
def test_solution_and_exact_information(kinds, information):
    case = Case(kinds, options={"information": information}, regions=3, idle=1, p=3)
    case.check(case.solve())


@pytest.mark.parametrize("dispersion", ["reml", "moments"])
@pytest.mark.parametrize(
    "cohort",
    [
        {"regions": 10, "events": 2000, "variance": 0.3},
        {"regions": 10, "events": 100, "variance": 1e-4},
        {"variance": 2.0, "events": 300},
        {"variance": 2.0, "events": 0.5, "idle": 3},
        {"variance": 0},
        {"p": 0},
    ],
    ids=str,
)
def test_hard_cases_converge(cohort, dispersion):
    case = Case(["nested", "nested"], top=40, options={"dispersion": dispersion}, **cohort)
    case.check(case.solve())


@pytest.mark.parametrize(
    ("kinds", "options"),
    [
        (["nested"], {"dispersion": "gamma"}),
        (["average"], {"dispersion": "pairs"}),
        (["decay", "decay"], {"dispersion": "moments", "per_cluster": True}),
    ],
)
def test_other_estimators_converge(kinds, options):
    case = Case(kinds, options=options)
    case.check(case.solve())


def test_standard_errors_intervals_and_degrees_of_freedom():
    case = Case(["average", "nested"], top=16, seed=3, regions=4)
    solution = case.solve()
    A = case.sweep.leaf_product(solution.beta, solution.effects, np.eye(case.tree.leaves))
    leaf = dense.leaf_algebra(case.covariance(solution), totals := case.totals(solution), A)
    levels = zip(case.structure.levels, solution.settings, strict=True)
    slopes = [dense.at_leaves(v, v.covariance_slope(setting, name)) for v, setting in levels for name in setting]
    S = np.linalg.inv([[np.trace(leaf.R @ a @ leaf.R @ b) / 2 for a in slopes] for b in slopes])
    moved = [dense.leaf_algebra(case.covariance(solution) + 1e-8 * slope, totals, A).F for slope in slopes]
    v = np.diag(np.linalg.inv(leaf.F))[1:3]
    gradients = np.array([np.diag(np.linalg.inv(F))[1:3] - v for F in moved]) / 1e-8
    assert_allclose(solution.df, 2 * v**2 / np.diag(gradients.T @ S @ gradients), rtol=1e-4)
    estimate, se, low, high = dispersion_table(solution)["estimate", "se", "low", "high"].to_numpy().T
    assert_allclose(se, np.sqrt(np.diag(S)), rtol=1e-6)
    assert_allclose([high[0] / estimate[0], estimate[0] / low[0]], np.exp(1.959964 * se[0] / estimate[0]), rtol=1e-6)
    logits = [np.log(rho[1] / (0.5 - rho[1])) for rho in (low, estimate, high)]
    assert_allclose(np.diff(logits), 1.959964 * se[1] * 0.5 / (estimate[1] * (0.5 - estimate[1])), rtol=1e-6)


@pytest.mark.parametrize("cohort", [{"p": 0}, {"p": 3, "regions": 10}], ids=str)
def test_the_error_of_a_gamma_variance_is_from_the_curvature_of_its_profile_likelihood(cohort):
    """The curvature at given leaf totals is too great, as the baseline and coefficients move with the variance."""
    case = Case(["nested"], top=40, options={"dispersion": "gamma"}, variance=0.8, events=6, **cohort)
    estimate, se = dispersion_table(case.solve())["estimate", "se"].row(0)

    def profile(variance):
        held, n = case.changed(fix={"city.variance": variance}).solve(), 1 / variance
        m, Q, mu = held.events, held.risk, case.sweep.cells(held.beta, held.effects)[0]
        mixed = gammaln(n + m) - gammaln(n) + n * np.log(n) - (n + m) * np.log(n + Q)
        return case.sweep.events @ np.log(mu) + mixed.sum()

    step = 1e-3 * estimate
    assert_allclose(
        (2 * profile(estimate) - profile(estimate - step) - profile(estimate + step)) / step**2, se**-2, rtol=1e-5
    )


def test_a_variance_of_zero_is_the_plain_fit():
    case = Case(["decay"], variance=0, seed=2)
    solution = case.solve()
    assert dispersion_table(solution)["estimate", "se"].rows() == [(0, None), (None, None)]
    assert describe_levels(solution)[0]["at_bound"] == ["variance"]
    assert solution.df is None and any("'city' is estimated as 0" in text for text in case.warnings)
    assert_array_equal(solution.effects, 1)
    assert_allclose(solution.vcov, np.linalg.inv(case.sweep.evaluate(case.sweep.plain()).information))


def test_tables_by_level_and_by_parent():
    case = Case(["nested", "decay"], top=5, options={"dispersion": "moments", "per_cluster": True}, events=200)
    solution = case.solve()
    ones = np.ones(sum(map(len, solution.level_effects)))
    table, effects = dispersion_table(solution), effects_table(solution, LogEffectErrors(ones, ones, {}))
    assert table["level"][:3].to_list() == ["city", "zip[0]", "zip[0]"] and table["se"].is_null().all()
    assert effects.filter(level="city")["events"].sum() == case.sweep.events.sum()
    zips = case.tree.levels[1].of_leaf
    assert_allclose(effects.filter(level="zip")["effect"].to_numpy()[zips[zips >= 0]], solution.effects[zips >= 0])


def test_a_negative_prediction_is_held_without_inflating_the_variance():
    """Holding an effect up lowers the baseline, which once raised the variance to its limit."""
    case = Case(["decay", "nested", "nested"], top=10, variance=1.5, events=100, seed=1)
    solution = case.solve()
    assert solution.converged and any("held" in text for text in case.warnings)
    assert_allclose(solution.effects.min(), 0.01)
    assert_allclose(case.sweep.evaluate(solution.beta, solution.effects).score, 0, atol=1e-6)
    assert_allclose(np.concatenate(solution.level_effects)[case.structure.home], solution.effects, atol=1e-9)
    assert_allclose(solution.level_effects[0].mean(), 1, atol=0.5)


@pytest.mark.parametrize("seed", [1, 2])
def test_held_effects_within_regional_strata_converge(seed):
    """A Newton step that counts on a held effect giving way swings a region's level to and fro for ever."""
    case = Case(["decay", "nested"], top=40, variance=1.5, events=1000, regions=10, seed=seed)
    solution = case.solve()
    assert solution.converged and solution.iterations <= 40
    assert_allclose(solution.effects.min(), 0.01)
    assert_allclose(case.sweep.evaluate(solution.beta, solution.effects).score, 0, atol=1e-5)
    assert_allclose(np.concatenate(solution.level_effects)[case.structure.home], solution.effects, atol=1e-8)


def test_the_exact_information_is_found_when_columns_converge_at_different_rates():
    """Dropping the shorter directions, and taking them up again, once left it unfinished after 200 sweeps."""
    case = Case(["nested", "nested"], top=60, variance=1.0, events=1000, regions=20, seed=5)
    case.check(case.solve())


def test_resuming_follows_the_same_path():
    case, states = Case(["decay", "nested"], top=40, regions=5, events=1000), []
    whole = case.solve(checkpoint=states.append)
    assert "baseline_probes" in states[-1] and len(states) == whole.iterations
    for state in (states[0], states[len(states) // 2], states[-1]):
        again = case.solve(resume={name: array.copy() for name, array in state.items()})
        assert [step["change"] for step in again.history] == [step["change"] for step in whole.history]
        assert_array_equal(again.vcov, whole.vcov)


@pytest.mark.parametrize("kinds", [["nested", "nested"], ["decay", "average"]])
def test_the_order_of_summation_does_not_show(kinds):
    case = Case(kinds, regions=4, events=100)
    first, sweep = case.solve(), case.sweep
    order = np.random.default_rng(0).permutation(len(sweep.time))
    cells = (part[order] for part in (sweep.time, sweep.leaf, sweep.X, sweep.exposure, sweep.events))
    case.sweep = dense.DenseSweep(*cells, sweep.leaves)
    second = case.solve()
    for name in ("beta", "effects", "vcov"):
        assert_allclose(getattr(second, name), getattr(first, name), rtol=1e-10)


def test_a_warm_start_and_a_limit_on_iterations():
    case = Case(["nested", "nested"])
    solution = case.solve()
    again = Picard(case.sweep, case.structure, case.options, solution.beta, effects=solution.effects)
    again.dispersion.start_from(solution.settings)
    again.run()
    assert again.converged and len(again.history) < solution.iterations
    assert_allclose(again.beta, solution.beta, rtol=1e-9)
    assert not case.changed(max_iterations=2).solve().converged


def test_coefficients_that_diverge_together_keep_their_finite_contrast():
    """The reference level of a factor has no events, which is as if its rows were absent."""
    case = Case(["nested"], p=3)
    sweep, level = case.sweep, np.arange(len(case.sweep.time)) % 3
    sweep.X[:, 1:], sweep.events[level == 0] = level[:, None] == [1, 2], 0
    cells = [sweep.time, sweep.leaf, sweep.X, sweep.exposure, sweep.events]
    case.sweep = dense.DenseSweep(*cells, sweep.leaves)
    solution = case.solve(diverging=np.array([False, True, True]))
    cells[2] = sweep.X[:, :2]
    case.sweep = dense.DenseSweep(*(part[level > 0] for part in cells), sweep.leaves)
    truth = case.solve()
    assert solution.converged
    assert_allclose([solution.beta[0], solution.beta[1] - solution.beta[2]], truth.beta, rtol=1e-6)
    assert_allclose(solution.vcov[0, 0], truth.vcov[0, 0], rtol=1e-6)


def test_covariates_that_absorb_the_clusters_are_refused():
    case = Case(["nested"], top=3)
    case.sweep.X = 1.0 * (case.sweep.leaf[:, None] == [0, 1])
    with pytest.raises(InputError, match="covariates absorb the clusters of 'city'"):
        case.solve()


@pytest.mark.parametrize(
    ("kind", "variance", "warned"), [("decay", 0.6, True), ("decay", 0.05, False), ("nested", 0.6, False)]
)
def test_large_correlated_effects_are_warned_of(kind, variance, warned):
    case = Case([kind], top=40, variance=variance)
    case.solve()
    assert any("a large variance, which a few" in text for text in case.warnings) == warned


@pytest.mark.parametrize(
    ("kind", "options", "cures"),
    [
        ("nested", {}, []),
        ("decay", {"nugget": True}, []),
        ("decay", {}, ["Give --nugget."]),
        ("nested", {"dispersion": "moments"}, ["Use --dispersion reml, the default."]),
    ],
)
def test_few_events_are_a_caution_only_where_they_are_not_allowed_for(kind, options, cures):
    case = Case([kind], top=60, options=options, events=2, variance=0.5)
    case.solve()
    assert [text.split("fail. ")[1] for text in case.warnings if "average fewer than" in text] == cures


def test_a_shape_that_is_not_positive_semidefinite_is_refused():
    case = Case(["decay"], top=150, options={"kernel": "linear", "fix": {"city.range": 3}})
    with pytest.raises(InputError, match=r"\(linear\) at range 3, is not positive semi-definite"):
        case.solve()


class Exponential:
    def parameters(self, pairs):
        return [Parameter("scale", 0.01, 12, log=True)]

    def shape(self, pairs, values):
        return np.exp(-pairs.distance / values["scale"])


def test_a_users_model_without_slopes_equals_the_built_in_one():
    case = Case(["decay"], top=40, seed=1)
    built_in, own = case.solve(), case.changed(covariance=Exponential()).solve()
    assert_allclose(own.vcov, built_in.vcov, rtol=1e-8)
    columns = pl.col("estimate", "se")
    assert_allclose(dispersion_table(own).select(columns), dispersion_table(built_in).select(columns), rtol=1e-6)
    assert describe_levels(own)[0]["model"] == "Exponential"


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        (lambda pairs, values: np.ones(3), "a finite number for each"),
        (lambda pairs, values: pairs.same + 0.01 * np.less(*pairs.indices), "not symmetric"),
        (lambda pairs, values: 2.0 * pairs.same - 1, "not positive semi-definite"),
    ],
)
def test_a_users_faulty_shape_is_refused(shape, words):
    model = Exponential()
    model.shape = shape
    with pytest.raises(InputError, match=words):
        Case(["decay"]).changed(covariance=model).solve()
