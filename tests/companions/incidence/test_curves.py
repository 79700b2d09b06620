import numpy as np
import polars as pl
import pytest
from scipy.special import ndtri
from scipy.stats import qmc

from coxpois.companions.incidence import curves
from coxpois.companions.incidence.curves import aalen_johansen, population, time_grid
from coxpois.companions.incidence.estimation import IncidenceFit
from coxpois.companions.incidence.model import Layout
from coxpois.companions.incidence.simulation import simulate_incidence
from coxpois.errors import InputError
from tests.companions.incidence.dense import SETTING_A, incidence_given, some_vector

TIMES = np.array([30.0, 50.0, 80.0])


@pytest.mark.parametrize(
    ("causes", "structure"), [(2, "complete"), (2, "risk"), (2, "time"), (3, "block"), (5, "risk")]
)
def test_population_agrees_with_monte_carlo(causes, structure):
    layout = Layout(2, causes, structure)
    at, x, share = layout.unpack(some_vector(layout)), np.array([[1, -1.0], [1, 0.5]]), np.array([0.3, 0.7])
    effects = ndtri(qmc.Sobol(layout.dimensions, seed=2).random(2**15)) @ at.factor.T
    given = np.array([[incidence_given(at, row, time, 80, effects)[0] for time in TIMES] for row in x])
    expected = [given.mean(axis=2), (given**2).mean(axis=2), given.mean(axis=2) ** 2]
    np.testing.assert_allclose(
        population(at, x, share, TIMES, 80), np.einsum("qptk,p->qkt", expected, share), atol=2e-4
    )


def test_thinning_the_covariates_hardly_moves_a_standard_error():
    layout = Layout(3, 2, "risk")
    fit = IncidenceFit(layout, some_vector(layout), np.eye(layout.size), 0.0, np.zeros(layout.size), True, 0)
    x = np.column_stack([np.ones(300), np.random.default_rng(1).normal(size=(300, 2))])

    def errors(most):
        rows = curves._patterns(x, fit.parameters, most)
        return fit.errors(lambda at: population(at, *rows, TIMES, 80))[0]

    np.testing.assert_allclose(errors(curves.PATTERNS_FOR_ERRORS), errors(300), rtol=0.05)


def test_simulator_has_the_models_incidence_and_concordance():
    pairs = simulate_incidence(150_000, censoring=None)
    one, both, _ = population(SETTING_A, np.ones((1, 1)), np.ones(1), TIMES, 80)
    for k in range(2):
        for j, time in enumerate(TIMES):
            ill = ((pairs["event"] == k + 1) & (pairs["stop"] <= time)).to_numpy().reshape(-1, 2)
            for seen, expected in ((ill.mean(), one[k, j]), (ill.all(axis=1).mean(), both[k, j])):
                assert abs(seen - expected) < 4 * np.sqrt(expected / len(ill))


def test_simulator_is_seeded_and_keeps_whole_families():
    sizes = np.tile([1, 2, 5], 200)
    frame = simulate_incidence(600, sizes, entry=70, seed=5)
    assert frame.equals(simulate_incidence(600, sizes, entry=70, seed=5))
    kept = frame.group_by("family").len()
    assert 0 < kept.height < 600
    np.testing.assert_array_equal(kept["len"], sizes[kept["family"].to_numpy() - 1])
    assert frame.select((pl.col("start") < pl.col("stop")).all()).item()


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"clusters": 0}, "clusters takes a whole number"),
        ({"size": [2, 3]}, "one for each family"),
        ({"slope": (1, -1)}, "slope must be positive"),
        ({"risk": (0, 0, 0), "time": 0, "slope": 1}, "6 by 6"),
        ({"covariance": 2 - np.eye(4)}, "eigenvalue -1"),
        ({"structure": "full"}, "one of risk"),
    ],
)
def test_simulator_refuses(keywords, words):
    with pytest.raises(InputError, match=words):
        simulate_incidence(**keywords)


def test_aalen_johansen_by_hand():
    """Four are at risk at time 2 (one enters just then, and does not count); at 4 two causes tie among three."""
    entry, time, cause = np.array([0, 0, 0, 0, 2.0]), np.array([2, 3, 4, 4, 6.0]), np.array([1, 0, 1, 2, 0])
    values, at_risk = aalen_johansen(entry, time, cause, 2, np.array([1, 2, 4, 7.0]))
    np.testing.assert_allclose(values, [[0, 1 / 4, 1 / 2, np.nan], [0, 0, 1 / 4, np.nan]])
    assert at_risk.tolist() == [4, 4, 3, 0]
    assert not aalen_johansen(entry, time, 0 * cause, 2, np.array([1, 6.0]))[0].any()


@pytest.mark.parametrize(("horizon", "step"), [(90, 1), (100, 1), (0.37, 0.005), (32872.5, 500), (12, 0.2)])
def test_times_are_round_and_end_at_the_horizon(horizon, step):
    times = time_grid(horizon)
    assert times[-1] == horizon
    np.testing.assert_allclose(times[:-1], step * np.arange(1, len(times)))
    assert 0 < horizon - times[-2] <= step * 1.000001
