import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats

from coxpois.companions.smr.negative_binomial import Likelihood, fit_gamma


def loglik(o, e, a):
    return stats.nbinom.logpmf(o, 1 / a, 1 / (1 + a * e)).sum()


def test_published_newton_iterates(berlin):
    likelihood, a = Likelihood(berlin["observed"].to_numpy(), berlin["expected"].to_numpy(), False), 0.5
    for published in (0.4830722118, 0.4839446449, 0.4839471791):
        a += likelihood.score(a) / likelihood.information(a)[0, 0]
        assert a == pytest.approx(published, abs=1e-10)


@pytest.mark.parametrize("a", [1e-4, 0.02, 3])
@pytest.mark.parametrize("largest", [40, 3e9])
def test_value_and_slopes(a, largest):
    o, e = np.array([0, 1, 7, largest]), np.array([0.4, 2, 5, 1.01 * largest])
    likelihood, h = Likelihood(o, e, False), 1e-2 * a
    assert likelihood.value(a) == pytest.approx(loglik(o, e, a), abs=1e-13 * largest + 1e-9, rel=0)
    n = 1 / a
    slope = -(n**2) * np.sum(special.digamma(o + n) - special.digamma(n) - np.log1p(a * e) + (e - o) / (n + e))
    assert likelihood.score(a) == pytest.approx(slope, abs=1e-14 * largest / a + 1e-6, rel=0)
    bend = (likelihood.score(a + h) - likelihood.score(a - h)) / (2 * h)
    assert likelihood.information(a)[0, 0] == pytest.approx(-bend, rel=2e-3)


def test_no_cancellation_near_zero():
    o, e = np.array([0.0, 3, 9]), np.array([1.0, 2, 5])
    for a in (0, 1e-13):
        assert Likelihood(o, e, False).score(a) == pytest.approx(np.sum((o - e) ** 2 - o) / 2, rel=1e-10)
        assert Likelihood(o, e, False).value(a) == pytest.approx(stats.poisson.logpmf(o, e).sum(), rel=1e-10)


def test_free_mean_equals_statsmodels(berlin):
    o, e = berlin["observed"].to_numpy(), berlin["expected"].to_numpy() / 3
    fit = fit_gamma(o, e, free_mean=True)
    peer = sm.NegativeBinomial(o, np.ones(23), exposure=e).fit([1, 0.5], method="newton", disp=0)
    np.testing.assert_allclose([np.log(fit.mean), fit.a], peer.params, rtol=1e-7)
    np.testing.assert_allclose([fit.mean_se / fit.mean, fit.se], peer.bse, rtol=1e-6)
    for end in (fit.low, fit.high):
        held = sm.GLM(o, np.ones(23), sm.families.NegativeBinomial(alpha=end), exposure=e).fit()
        assert 2 * (fit.loglik - held.llf) == pytest.approx(3.841459, abs=1e-6)


def test_one_large_area_does_not_hide_the_heterogeneity_of_the_rest():
    """The score at 0 is negative here, yet 0 is far from the maximum."""
    o, e = np.array([20_000.0, *[1, 30] * 10]), np.array([20_000.0, *[15] * 20])
    assert np.sum((o - e) ** 2 - o) < 0
    fit, grid = fit_gamma(o, e, free_mean=False), np.linspace(0.01, 3, 300)
    assert fit.a == pytest.approx(grid[np.argmax([loglik(o, e, a) for a in grid])], abs=0.01)
    assert fit.low > 0 and fit.loglik > stats.poisson.logpmf(o, e).sum() + 50
