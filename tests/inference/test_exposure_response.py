"""Curves and their test of non-linearity, against the same models written out in columns."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import coxpois
from tests.cohorts import air, cohort

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
PEOPLE = cohort(3, people=500).with_columns(sex=pl.when(pl.col("zip") == 0).then(pl.lit("f")).otherwise(pl.lit("m")))
X = PEOPLE["x"].to_numpy()
KNOTS = [X.min(), -0.5, 0.4, X.max()]


def natural(x):
    """The truncated-power basis, whose first column is the straight line."""
    bend = [(np.maximum(x - k, 0) ** 3 - np.maximum(x - KNOTS[-1], 0) ** 3) / (KNOTS[-1] - k) for k in KNOTS[:-1]]
    return np.c_[x, bend[0] - bend[2], bend[1] - bend[2]]


def cubic(x):
    return np.c_[x, x**2, x**3]


def pieces(x):
    return np.c_[cubic(x), np.maximum(x - 0.4, 0) ** 3]


@pytest.mark.parametrize("options", [{"robust": ""}, {"robust": "id", "sandwich": "plain"}])
@pytest.mark.parametrize(
    ("term", "basis"),
    [
        ("ns(x, knots=[-0.5, 0.4])", natural),
        ("cr(x, knots=[-0.5, 0.4])", natural),
        ("x + ns(x, knots=[-0.5, 0.4])", natural),
        ("bs(x, knots=[0.4])", pieces),
        ("poly(x, 3)", cubic),
        ("x + I(x**2) + I(x**3)", cubic),
    ],
)
def test_curve_and_test_equal_those_of_a_basis_that_holds_the_line(term, basis, options):
    fit = coxpois.fit(PEOPLE, formula=f"smoker + {term}", curve={"x": 0.3}, **options)
    columns = {f"b{j}": column for j, column in enumerate(basis(X).T)}
    plain = coxpois.fit(PEOPLE.with_columns(**columns), formula=" + ".join(["smoker", *columns]), **options)
    beta, vcov, curve = plain.coefficients["coef"].to_numpy()[1:], plain.vcov[1:, 1:], fit.tables["curves"]
    change = basis(curve["value"].to_numpy()) - basis(np.array([0.3]))
    margin = stats.norm.ppf(0.975) * np.sqrt(np.diag(change @ vcov @ change.T))
    assert curve["value"][[0, -1]].to_list() == [X.min(), X.max()]
    for name, side in (("hr", 0), ("hr_low", -1), ("hr_high", 1)):
        np.testing.assert_allclose(np.log(curve[name]), change @ beta + side * margin, atol=1e-6)
    chi2, test = beta[1:] @ np.linalg.solve(vcov[1:, 1:], beta[1:]), fit.record["curves"][0]["nonlinearity"]
    assert (test["chi2"], test["df"]) == (pytest.approx(chi2, rel=1e-6), len(beta) - 1)
    assert test["p"] == pytest.approx(stats.chi2.sf(chi2, len(beta) - 1), rel=1e-6)
    assert "Test of non-linearity" in repr(fit)


@pytest.mark.parametrize("term", ["x", "exp(x)", "ns(exp(x), df=3)", "cut(x, [-1, 1])", "I(x**2) + I(x**3)"])
def test_no_test_unless_the_line_is_nested(term):
    assert coxpois.fit(PEOPLE, formula=term, curve={"x": 0}).record["curves"][0]["nonlinearity"] is None


def test_a_line_has_the_t_interval_of_its_coefficient_and_survives_saving(tmp_path):
    options = {"formula": "pm + x", "clusters": "city", "per": {"pm": 2}, "curve": {"PM": 9}}
    fit = coxpois.fit(PEOPLE, secondary=air(), **options, out=tmp_path)
    loaded, row = coxpois.Fit.load(tmp_path), fit.coefficients.row(0, named=True)
    assert row["df"] is not None
    assert loaded.curve("pm", 9, values=[11]).row(0)[2:] == pytest.approx((row["hr"], row["hr_low"], row["hr_high"]))
    assert loaded.tables["curves"].equals(fit.curve("pm", 9))
    assert repr(loaded) == repr(fit)


def test_a_curve_at_a_level_is_that_of_the_fit_with_the_level_as_reference():
    fit = coxpois.fit(PEOPLE, formula="x * sex", robust="", curve={"x": 0}, curve_at={"sex": "M"})
    row = coxpois.fit(PEOPLE, formula="x * sex", robust="", reference={"sex": "m"}).coefficients.row(0, named=True)
    found = fit.curve("x", 0, values=[1], at={"sex": "m"}).row(0)[2:]
    assert found == pytest.approx((row["hr"], row["hr_low"], row["hr_high"]), rel=1e-7)
    assert "x against 0, where sex = m" in repr(fit)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("x * sex", {"curve": {"x": 0}}, "--curve-at sex=VALUE"),
        ("x * sex", {"curve": {"x": 0}, "curve_at": {"sex": "u"}}, "level 'u'"),
        ("x + sex", {"curve": {"x": 0}, "curve_at": {"sex": "f"}}, "interacts with no"),
        ("bs(x, df=4)", {"curve": {"x": 9}}, "the reference 9"),
        ("C(smoker)", {"curve": {"smoker": 0}}, "categories"),
        ("smoker", {"curve": {"x": 0}}, "not in the formula"),
    ],
)
def test_refused_before_fitting(formula, options, words, monkeypatch):
    monkeypatch.delattr("coxpois.solver.newton.solve")
    with pytest.raises(coxpois.InputError, match=words):
        coxpois.fit(PEOPLE, formula=formula, **options)


@pytest.mark.parametrize("far", [-1e4, 300.0, 1e6])
@pytest.mark.parametrize("fails", [False, True])
def test_one_outlier_leaves_a_penalised_curve_its_bend_and_its_band(far, fails):
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    life = rng.exponential(size=len(x)) / np.exp(0.5 * np.sin(1.5 * x))
    x[0], life[0] = far, 0.3 if fails else 2
    rows = pl.DataFrame({"x": x, "stop": np.minimum(life, 1), "event": life < 1, "city": np.arange(len(x)) % 40})
    fit, without = (coxpois.fit(some, formula="pspline(x)", robust="city", curve={"x": 0}) for some in (rows, rows[1:]))
    assert fit.tables["curves"]["hr_low"].min() > 0.01 and fit.tables["curves"]["hr_high"].max() < 100
    assert len(fit.warnings) == 1 and "held level beyond" in fit.warnings[0] and not without.warnings
    got, want = (each.curve("x", 0, values=[-2, -1, 1, 2]).drop("variable") for each in (fit, without))
    np.testing.assert_allclose(got, want, rtol=0.1)


def test_an_aliased_variable_has_no_curve():
    fit = coxpois.fit(PEOPLE.with_columns(twin=2 * pl.col("x")), formula="twin + x", curve={"x": 0})
    assert "curves" not in fit.tables
    assert "cannot be estimated" in fit.warnings[-1]
