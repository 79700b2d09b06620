"""Against the equations written out group by group with dense matrices, and against peers."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

from coxpois.errors import FitWarning


def dense(sample, totals, method, correction, alpha, variances):
    """Each group's score, the information, and the moment estimates of the variances."""
    scores, information, terms = np.zeros((40, 3)), np.zeros((3, 3)), {"individual": [], "aggregated": []}
    for k, n, cases, urban in totals.iter_rows():
        y, z = sample.filter(group=k)["event", "x"].to_numpy().T
        m, x = len(y), np.column_stack([np.ones(len(y)), z, np.full(len(y), urban)])
        mu = np.exp(x @ alpha.to_numpy())
        slopes, r = mu[:, None] * x, y - mu
        if (s := variances.get("individual")) is not None:
            v = np.diag(mu * np.maximum(1 - (1 + s) * mu, 0.5)) + s * np.outer(mu, mu)
            scores[k] += slopes.T @ np.linalg.solve(v, r)
            information += slopes.T @ np.linalg.solve(v, slopes)
            pairs = np.triu_indices(m, 1)
            terms["individual"].append(np.outer(r, r)[pairs].sum() / np.outer(mu, mu)[pairs].sum())
        people, rest, f = (n - m, cases - y.sum(), 1 / m) if method == "combined" else (n, cases, 1 / m - 1 / n)
        if (s := variances.get("aggregated")) is not None and people:
            mean, square, d = mu.mean(), np.mean(mu**2), slopes.mean(axis=0)
            e, v = rest / people - mean, s * (mean**2 - square / people) + (mean - square) / people
            shift = correction * f * np.cov(slopes.T)
            scores[k] += (d * e + shift[0]) / v
            information += (np.outer(d, d) - shift) / v
            terms["aggregated"].append((e**2 - (mean - square) / people) / (mean**2 - square / people))
    return scores, information, {part: np.mean(values) for part, values in terms.items() if values}


def check(fit, sample, totals, method, correction):
    variances = dict(fit.dispersion["level", "estimate"].iter_rows())
    scores, information, moments = dense(sample, totals, method, correction, fit.coefficients["coef"], variances)
    influence = np.linalg.solve(information, scores.T)
    assert fit.converged and np.abs(influence.sum(axis=1)).max() < 1e-7
    np.testing.assert_allclose(fit.details["covariance"], influence @ influence.T, rtol=1e-6)
    return variances, moments


@pytest.mark.parametrize(
    ("method", "asked", "correction"),
    [
        ("individual", None, False),
        ("aggregated", None, True),
        ("aggregated", False, False),
        ("combined", None, True),
        ("combined", False, False),
    ],
)
def test_solves_the_dense_equations(aggregate, tables, method, asked, correction):
    fit = aggregate(*tables, method=method, correction=asked, sandwich="plain")
    variances, moments = check(fit, *tables, method, correction)
    assert variances == pytest.approx(moments, rel=1e-6)


def test_fixed_variances_and_the_floor(aggregate, tables):
    with pytest.warns(FitWarning, match="weight was capped"):
        fit = aggregate(*tables, fix=["variance=3", "aggregated.variance=0.1"], sandwich="plain")
    assert check(fit, *tables, "combined", True)[0] == {"individual": 3, "aggregated": 0.1}
    assert fit.details["floored_rows"] > 0 and fit.dispersion["fixed"].all()


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_without_group_effects_it_is_a_log_binomial_gee(aggregate, tables):
    group, y, x = tables[0].to_numpy().T
    peer = sm.GEE(y, sm.add_constant(x), group, family=sm.families.Binomial(sm.families.links.Log())).fit(ctol=1e-10)
    fit = aggregate(tables[0], method="individual", fix="variance=0", sandwich="plain").coefficients
    np.testing.assert_allclose(fit["coef", "se"].to_numpy().T, [peer.params, peer.bse], rtol=1e-7)
    np.testing.assert_allclose(fit["rr_low", "rr_high"], np.exp(peer.conf_int()), rtol=1e-7)


def test_a_group_covariate_alone_gives_the_ratio_of_rates(aggregate, tables):
    rates = tables[1].group_by("urban").agg(pl.col("cases").mean() / 400).sort("urban")["cases"]
    fit = aggregate(tables[0].drop("event"), tables[1], method="aggregated", formula="urban")
    assert fit.coefficients["rr"].to_list() == pytest.approx([rates[0], rates[1] / rates[0]])
    # The log of each arm's mean rate has the variance of a mean, and the first arm's has its degrees of freedom.
    arms = [tables[1].filter(urban=k)["cases"] for k in (0, 1)]
    variances = np.cumsum([cases.var() / len(cases) / cases.mean() ** 2 for cases in arms])
    assert fit.coefficients["se"].to_numpy() ** 2 == pytest.approx(variances)
    assert fit.coefficients["df"][0] == pytest.approx(len(arms[0]) - 1)


def test_a_census_leaves_nothing_for_the_totals(aggregate, tables):
    totals = tables[0].group_by("group").agg(population=pl.len(), cases=pl.col("event").sum())
    alone = aggregate(tables[0], method="individual").coefficients["coef", "se"]
    np.testing.assert_allclose(aggregate(tables[0], totals).coefficients["coef", "se"], alone, rtol=1e-9)


def test_units_and_order_do_not_matter(aggregate, tables):
    plain = aggregate(*tables).coefficients
    moved = tables[0].with_columns(pl.col("x") * 1e6 + 1e9).sample(fraction=1, shuffle=True, seed=1)
    other = aggregate(moved, tables[1].reverse(), per="x=1e6").coefficients
    np.testing.assert_allclose(other[1:]["p", "rr", "rr_low"], plain[1:]["p", "rr", "rr_low"], rtol=1e-7)


def test_a_negative_variance_is_used_as_zero(aggregate):
    """Every group has 2 cases in 10, which is less spread than chance gives."""
    sample = pl.DataFrame({"group": np.repeat(np.arange(30), 10), "event": np.arange(300) % 10 < 2})
    with pytest.warns(FitWarning, match="came out negative"):
        fit = aggregate(sample, method="individual")
    assert fit.coefficients["rr"].to_list() == pytest.approx([0.2])
    assert fit.dispersion["estimate", "raw"].row(0) == pytest.approx((0, -1.6 / 3.6))
