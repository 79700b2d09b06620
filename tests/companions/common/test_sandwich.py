"""The corrected sandwich of a linear model, against closed forms and Bell and McCaffrey's dense definition."""

import numpy as np
import pytest
from scipy import linalg

from coxpois.companions.common.sandwich import Equations, corrected_sandwich


def least_squares(x, y, group):
    residuals = y - x @ np.linalg.lstsq(x, y)[0]
    return Equations(
        np.array([residuals[group == g] @ x[group == g] for g in np.unique(group)]), x, x, group
    ), residuals


@pytest.mark.parametrize(("first", "second"), [(3, 9), (1500, 2500)])
def test_two_arms_get_welchs_variance(first, second):
    arm, y = np.repeat([0, 1], [first, second]), np.random.default_rng(1).normal(size=first + second)
    equations, _ = least_squares(np.column_stack([np.ones(len(y)), arm]), y, np.arange(len(y)))
    covariance, df = corrected_sandwich(equations, np.eye(2))
    close = 1e-3 if first > 1000 else 1e-9  # leverages under a thousandth are not corrected
    assert covariance[1, 1] == pytest.approx(y[:first].var(ddof=1) / first + y[first:].var(ddof=1) / second, rel=close)
    satterthwaite = (1 / first + 1 / second) ** 2 / sum(1 / (n**2 * (n - 1)) for n in (first, second))
    assert df == pytest.approx([first - 1, satterthwaite], rel=close)


def test_unequal_groups_equal_the_dense_definition():
    rng = np.random.default_rng(2)
    group = rng.permutation(np.repeat(np.arange(7), [2, 3, 5, 8, 13, 21, 4]))
    x = np.column_stack([np.ones(len(group)), rng.normal(size=len(group)), rng.normal(size=7)[group]])
    (equations, residuals), unscale = least_squares(x, rng.normal(size=len(group)), group), rng.normal(size=(3, 3))
    covariance, df = corrected_sandwich(equations, unscale)
    spare = np.eye(len(group)) - x @ np.linalg.pinv(x)
    adjusted = unscale @ np.linalg.pinv(x) @ np.linalg.inv(linalg.sqrtm(spare * (group[:, None] == group)))
    by_group = adjusted[:, None, :] * (group == np.arange(7)[:, None])  # coefficients, groups, people
    assert covariance == pytest.approx((by_group @ residuals) @ (by_group @ residuals).T)
    eigenvalues = np.linalg.eigvalsh(by_group @ spare @ by_group.transpose(0, 2, 1))
    assert df == pytest.approx(eigenvalues.sum(axis=1) ** 2 / (eigenvalues**2).sum(axis=1))


def test_a_term_that_one_group_decides_has_no_error():
    rng, group = np.random.default_rng(3), np.repeat(np.arange(6), 5)
    x = np.column_stack([np.ones(30), rng.normal(size=30), group == 2])
    found = corrected_sandwich(least_squares(x, rng.normal(size=30), group)[0], np.eye(3))
    assert np.isnan(found.df).tolist() == [False, False, True]
    assert [value is None for value in found.recorded()[1]] == [False, False, True]
