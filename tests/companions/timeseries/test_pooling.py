import numpy as np
import pytest
from scipy import integrate, stats

from coxpois.companions.timeseries.pooling import pool, pooled_mean

B = np.array([12, 31, -4, 22, 45, 8, 17, 27]) / 1000
S = np.array([10, 12, 9, 15, 14, 8, 20, 11]) / 1000


def test_check_values():
    assert pool(B, S)[:2] == pytest.approx((0.018376, 0.008802), abs=5e-7)
    assert pooled_mean(B, S) == pool(B, S).mean


@pytest.mark.parametrize("sites", [6, 7, 30, 2000])
def test_equal_errors_have_a_closed_form(sites):
    # With every s the same, A + s^2 is an inverse gamma variable cut off below s^2.
    b, s = np.random.default_rng(sites).normal(3, 2, sites), 1.5
    half = ((b - b.mean()) ** 2).sum() / 2
    shape = (sites - 3) / 2
    total = half / (shape - 1) * stats.gamma.cdf(half / s**2, shape - 1) / stats.gamma.cdf(half / s**2, shape)
    median = half / stats.gamma.ppf(stats.gamma.cdf(half / s**2, shape) / 2, shape) - s**2
    found = pool(b, np.full(sites, s))
    assert found[:2] == pytest.approx((b.mean(), np.sqrt(total / sites)), rel=1e-8)
    assert found.between == pytest.approx(np.sqrt(median), rel=5e-3)


@pytest.mark.parametrize("sites", [4, 5])
def test_four_or_five_sites_have_no_posterior_variance_so_its_width_is_used(sites):
    # With exact site estimates the posterior of m is Student's t on sites - 3 degrees of freedom.
    b = B[:sites]
    scale = np.sqrt(((b - b.mean()) ** 2).sum() / sites / (sites - 3))
    expected = scale * stats.t.ppf(0.975, sites - 3) / stats.norm.ppf(0.975)
    assert pool(b, np.full(sites, 1e-7))[:2] == pytest.approx((b.mean(), expected), rel=1e-6)


def test_mean_of_four_sites_equals_adaptive_quadrature():
    b, s = B[:4], S[:4]

    def moment(log_a, power):
        w = 1 / (s**2 + np.exp(log_a))
        m = w @ b / w.sum()
        return m**power * np.sqrt(w.prod() / w.sum()) * np.exp(log_a - w @ (b - m) ** 2 / 2)

    total, first = (integrate.quad(moment, -50, 60, (power,), points=[-8], limit=200)[0] for power in (0, 1))
    assert pooled_mean(b, s) == pytest.approx(first / total, rel=1e-7)


def test_three_sites_share_one_effect():
    w = S[:3] ** -2
    assert pool(B[:3], S[:3])[:2] == pytest.approx((w @ B[:3] / w.sum(), w.sum() ** -0.5))
