import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline

from coxpois.output.summary_diagnostics import summary_lines
from tests import cohorts
from tests.cohorts import assert_close
from tests.dense import Dense, expand
from tests.diagnostics.cases import LAYOUTS
from tests.diagnostics.test_ph_test import transform
from tools.validation import few_groups

MODELS = {
    "rows": {"robust": "line"},
    "people": {"ties": "efron", "robust": "id"},
    "secondary": {"ties": "efron", "robust": "city", "formula": "pm + x", "secondary": cohorts.air(cities=40)},
    "effects": {"clusters": ["city"], "robust": "city", "fix": {"city.variance": 0.2}},
}


def with_time_terms(rows, terms, efron, beta, functions):
    """The model with each term times each function of g, at beta, and its scores by group."""
    dense, pieces = Dense(rows, terms), []
    for time, g in zip(*transform(dense), strict=True):
        frame = pl.DataFrame(np.kron(functions(g), dense.x)).with_columns(
            start=time - 1e-6, stop=time, event=dense.event & (dense.stop == time),
            stratum=dense.stratum, w=dense.w, o=dense.offset + dense.x @ beta, row=rows["group"],
        )  # fmt: skip
        pieces.append(frame.filter((dense.start < time) & (time <= dense.stop)))
    columns = [name for name in pieces[0].columns if name.startswith("column")]
    return Dense(pl.concat(pieces), columns, efron).at(np.zeros(len(columns)))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", MODELS)
def test_the_robust_test_and_bands_match_dense_algebra(name, layout):
    options = {"formula": "x + smoker"} | MODELS[name]
    rows = cohorts.with_extras(cohorts.cohort(people=300, cities=40)).drop("o", "born").with_row_index("line")
    if name == "rows":  # fractional weights alone make each row a group
        rows, options["robust"] = rows.drop("id"), None
    with LAYOUTS[layout]():
        fit = cohorts.textbook_fit(rows, weight="w", ph_test=True, **options)
    rows = rows.with_columns(group=MODELS[name]["robust"])
    rows = expand(rows, options["secondary"], ["city"]) if "secondary" in options else rows
    if name == "effects":
        effects = dict(fit.random_effects.select("cluster", "effect").iter_rows())
        rows = rows.with_columns(o=pl.col("city").cast(pl.String).replace_strict(effects).log())
    terms, beta = options["formula"].split(" + "), fit.coefficients["coef"].to_numpy()
    model = (rows, terms, options.get("ties") == "efron", beta)

    wide = with_time_terms(*model, lambda g: [1, g])
    slopes = np.linalg.solve(wide.information[:2, :2], wide.information[:2, 2:])
    scores = wide.weighted_scores[:, 2:] - wide.weighted_scores[:, :2] @ slopes
    total = scores.sum(axis=0)
    chi2 = [*(total**2 / (scores**2).sum(axis=0)), total @ np.linalg.solve(scores.T @ scores, total)]
    assert_close(fit.tables["ph_test"]["chi2"], chi2, 1e-7)
    assert_close(fit.tables["ph_test"]["p"], stats.chi2.sf(chi2, [1, 1, 2]), 1e-7)

    dense = Dense(rows, terms)
    at, weight = np.interp(dense.stop[dense.event], *transform(dense)), dense.w[dense.event]
    spline = CubicSpline(np.quantile(at, np.linspace(0, 1, 4), method="higher"), np.eye(4), bc_type="natural")
    wide = with_time_terms(*model, lambda g: np.r_[1, spline(g)])
    vcov = np.linalg.inv(wide.information[:2, :2])
    dfbeta = wide.weighted_scores[:, :2] @ vcov
    moves = (wide.weighted_scores[:, 2:] - dfbeta @ wide.information[:2, 2:]).reshape(-1, 4, 2) @ vcov
    inverse = weight.sum() * np.linalg.inv(spline(at).T @ (weight[:, None] * spline(at)))
    for j, (_, curve) in enumerate(fit.tables["ph_curves"].group_by("term", maintain_order=True)):
        influence = dfbeta[:, [j]] + moves[:, :, j] @ inverse @ spline(curve["transformed"]).T
        variance = (influence**2).sum(axis=0) + max(fit.vcov[j, j] - dfbeta[:, j] @ dfbeta[:, j], 0)
        t = stats.t.ppf(0.975, fit.coefficients["df"][j] or np.inf)
        assert_close(curve["high"] - curve["low"], 2 * t * np.sqrt(variance), 1e-6)
    assert ("as offsets" in repr(fit)) == (name == "effects")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_with_two_like_cities_in_each_stratum_it_is_near_the_test_by_stratum(layout):
    """A pair's two scores are equal, so the plain sandwich has half the variance that the strata's scores show."""
    rows = few_groups.cohort(few_groups.Design(24, 12), 0, 0.0, 0.25).filter(pl.int_range(pl.len()).over("city") < 45)
    options = {"formula": "pm", "strata": "region", "ph_test": True}
    with LAYOUTS[layout]():
        corrected = cohorts.fit(rows, robust="city", **options).tables["ph_test"].row(0, named=True)
    by_city, by_region = (
        cohorts.fit(rows, robust=groups, sandwich="plain", **options).tables["ph_test"]["chi2"][0]
        for groups in ("city", "region")
    )
    assert by_city == pytest.approx(2 * by_region, rel=0.1) and corrected["chi2"] == pytest.approx(by_region, rel=0.1)
    t = np.sqrt(23 * corrected["chi2"] / (24 - corrected["chi2"]))
    assert_close([corrected["f"], corrected["p"]], [t**2, 2 * stats.t.sf(t, 23)])


def survey(seed, groups=400, copies=1):
    """Proportional hazards with a coefficient of 0.5. A group's members are copies, as dependent as can be."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=groups)
    time = rng.exponential(size=groups) / np.exp(0.5 * x)
    columns = {"group": np.arange(groups), "stop": np.minimum(time, 1), "event": time < 1, "x": x}
    return pl.concat([pl.DataFrame(columns | {"w": rng.uniform(500, 3000, groups)})] * copies)


def test_the_scale_of_the_weights_and_copies_within_groups_change_nothing():
    rows, options = survey(0), {"formula": "x", "weight": "w", "robust": "group", "ph_test": True, "ties": "breslow"}
    fit = cohorts.fit(rows, **options)
    for other in (rows.with_columns(pl.col("w") / 1e5), pl.concat([rows] * 3)):
        tables = cohorts.fit(other, **options).tables
        assert_close(tables["ph_test"]["p"], fit.tables["ph_test"]["p"], 1e-6)
        assert_close(cohorts.numbers(tables["ph_curves"]), cohorts.numbers(fit.tables["ph_curves"]), 1e-6)


def test_size_and_coverage_with_weights_and_clusters():
    rejected, covered = [], []
    for seed in range(100):
        tables = cohorts.fit(survey(seed, copies=2), formula="x", weight="w", robust="group", ph_test=True).tables
        rejected.append(tables["ph_test"]["p"][0] < 0.05)
        covered.append(((tables["ph_curves"]["low"] < 0.5) & (tables["ph_curves"]["high"] > 0.5)).mean())
    assert 0.01 <= np.mean(rejected) <= 0.11 and 0.91 < np.mean(covered) < 0.98


def test_the_summary_and_the_report_show_the_robust_test(tmp_path):
    fit = cohorts.fit(survey(0), formula="x", weight="w", ph_test=True, out=tmp_path / "fit", report=True)
    tests = fit.tables["ph_test"]
    assert tests["p"][-1] > 0.05 and tests.columns == ["term", "chi2", "f", "df", "denominator_df", "p"]
    (line,) = summary_lines(fit._record, {"ph_test": tests})
    assert line.startswith("Robust test of proportional hazards") and f"{tests['p'][-1]:.3f}" in line
    page = (tmp_path / "fit" / "report.html").read_text()
    assert line in page and "The robust test for each variable" in page


def test_no_more_groups_than_terms_give_no_global_test():
    fit = cohorts.fit(cohorts.cohort(cities=2), formula="x + smoker", robust="city", ph_test=True)
    assert fit.tables["ph_test"]["p"].is_null().to_list() == [False, False, True]
    assert "too few groups" in repr(fit)
