"""Four people, worked by hand. With r = exp(beta):

    person  at risk  event  x
    A       (0, 1]   yes    1
    B       (0, 2]   yes    1
    C       (0, 2]   yes    0
    D       (1, 3]   no     0

At time 1 the risk set is A, B, C, with sum 2r + 1. At time 2 it is B, C, D, with sum r + 2, and B and C tie.
"""

import numpy as np
import polars as pl
import pytest

from tests.cohorts import assert_close, sweep_of, textbook_fit

PEOPLE = pl.DataFrame({"start": [0, 0, 0, 1], "stop": [1, 2, 2, 3], "event": [1, 1, 1, 0], "x": [1, 1, 0, 0]})


@pytest.mark.parametrize("beta", [0.0, 0.7, -3.0])
@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_likelihood_score_and_information(beta, ties):
    r = np.exp(beta)
    # Each step's risk of those with x = 1, and of those with x = 0. Efron's last step has half of B and of C.
    exposed, others = np.array([[2 * r, 1], [r, 2], [r, 2] if ties == "breslow" else [r / 2, 1.5]]).T
    share = exposed / (exposed + others)
    sums = sweep_of(PEOPLE, ties=ties).evaluate(np.array([beta]))
    assert_close(sums.loglik, 2 * beta - np.log(exposed + others).sum(), 1e-13)
    assert_close(sums.score, [2 - share.sum()], 1e-13)
    assert_close(sums.information, [[(share * (1 - share)).sum()]], 1e-13)


def test_estimate_baseline_and_residuals():
    # The score is zero where 2 = 2r / (2r + 1) + 2r / (r + 2), that is, where r^2 - 2r - 2 = 0.
    r = 1 + np.sqrt(3)
    first, second = 1 / (2 * r + 1), 2 / (r + 2)
    result = textbook_fit(PEOPLE)
    assert_close(result.coefficients["hr"], [r], 1e-12)
    assert_close(result.baseline["cumhaz"], [first, first + second], 1e-12)
    expected = np.array([r * first, r * (first + second), first + second, second])
    assert_close(result.residuals()["martingale"], [1, 1, 1, 0] - expected, 1e-12)
    mean_1, mean_2 = 2 * r * first, r * second / 2
    scores = [
        (1 - mean_1) * (1 - r * first),
        (1 - mean_2) * (1 - r * second) - r * first * (1 - mean_1),
        -mean_2 * (1 - second) + first * mean_1,
        second * mean_2,
    ]
    assert_close(result.residuals("score")["x"], scores, 1e-12)
