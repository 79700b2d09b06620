import numpy as np
import polars as pl
import pytest
from scipy import stats

import coxpois
from coxpois.inference.bootstrap import draw
from tests import cohorts
from tests.cohorts import assert_close
from tests.diagnostics.cases import LAYOUTS
from tools.validation import few_groups

CITIES = 12
ROWS, AIR = cohorts.with_extras(cohorts.cohort(people=400, cities=CITIES)), cohorts.air(cities=CITIES)
ZIPS = ROWS.select("city", "zip").unique().with_columns(x=pl.col("zip") ** 2 + pl.col("city") * pl.col("zip") / 9, y=0)


def repeated(frame, column, draws):
    """Each copy of a group gets a label of its own."""
    copies = pl.DataFrame({column: np.repeat(np.arange(len(draws)), draws)}).with_row_index("copy")
    return frame.join(copies, on=column).with_columns(pl.col("copy").alias(column)).drop("copy")


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "options",
    [
        {"robust": ""},
        {"robust": "city", "ties": "efron", "weight": "w"},
        {"robust": "city", "bootstrap_size": 10},
        {"clusters": ["city", "zip"]},
        {
            "clusters": ["city", "zip"],
            "locations": {"zip": ZIPS},
            "nugget": False,
            "fix": {"zip.range": 2.0, "city.variance": 0.2},
        },
    ],
    ids=["people", "efron", "m of n", "nested", "spatial below"],
)
def test_a_replicate_is_the_fit_to_really_repeated_groups(options, layout):
    with LAYOUTS[layout]():
        fit = cohorts.fit(ROWS, secondary=AIR, formula="pm + x", bootstrap=2, seed=4, **options)
    column = "id" if options == {"robust": ""} else "city"
    groups, beta, options = ROWS[column].n_unique(), fit.coefficients["coef"].to_numpy(), dict(options)
    size = options.pop("bootstrap_size", groups)
    if fit.dispersion is not None:
        options["fix"] = {f"{level}.{name}": value for level, name, value in fit.dispersion[:, :3].iter_rows()}
        assert min(options["fix"].values()) > 0
    for number in (1, 2):
        draws = draw(groups, size, 4, number)
        assert draws.max() > 1 and draws.min() == 0 and draws.sum() == size
        if "locations" in options:
            options["locations"] = {"zip": repeated(ZIPS, "city", draws)}
        air = repeated(AIR, "city", draws) if column == "city" else AIR
        again = cohorts.fit(repeated(ROWS, column, draws), secondary=air, formula="pm + x", **options)
        want = beta + np.sqrt(size / groups) * (again.coefficients["coef"].to_numpy() - beta)
        assert_close(fit.tables["bootstrap_draws"].filter(replicate=number)["coef"], want, 1e-7)


@pytest.mark.parametrize("size", [None, 30])
def test_the_spread_is_that_of_the_sandwich(size):
    rows = cohorts.cohort(people=1500, cities=80).drop("id")
    fit = coxpois.fit(rows, formula="x", robust="city", per={"x": -2}, bootstrap=300, bootstrap_size=size)
    found, draws = fit.tables["bootstrap"].row(0, named=True), fit.tables["bootstrap_draws"]["coef"].to_numpy()
    assert found["se"] == pytest.approx(fit.coefficients["robust_se"][0], rel=0.12) and found["replicates"] == 300
    assert found["se"] == pytest.approx(draws.std(), rel=0.05) and 30 < found["df"] < 1 / (1 / 79 + 1 / 300)
    margin = stats.t.ppf(0.975, found["df"]) * found["se"] * np.array([1, -1])
    assert_close([found["hr_low"], found["hr_high"]], np.exp(-2 * (found["coef"] + margin)))
    assert f"Bootstrap by city ({'30 of ' if size else ''}80 groups): 300 replicates" in repr(fit)


def test_with_pairs_of_cities_in_strata_the_spread_is_that_between_the_strata():
    """A resample often leaves a city alone in its stratum, which makes the plain spread a third too large."""
    rows, options = few_groups.cohort(few_groups.Design(60, 30), 0, 0.2, 0.0), {"formula": "pm", "strata": "region"}
    tables = cohorts.fit(rows, robust="city", bootstrap=200, **options).tables
    by_region = cohorts.fit(rows, robust="region", sandwich="plain", **options).coefficients["robust_se"][0]
    assert tables["bootstrap"]["se"][0] == pytest.approx(by_region, rel=0.15)
    assert tables["bootstrap_draws"]["coef"].std() > 1.25 * by_region


@pytest.mark.parametrize("formula", ["rare", "x + rare"])
def test_replicates_that_lack_a_term_are_counted_aloud(formula):
    fit = cohorts.fit(ROWS.with_columns(rare=pl.col("city") == 0), formula=formula, robust="city", bootstrap=20)
    kept = [number for number in range(1, 21) if draw(CITIES, CITIES, 1, number)[0]]
    assert fit.tables["bootstrap_draws"]["replicate"].unique().to_list() == kept
    assert any(f"{20 - len(kept)} of 20 bootstrap replicates failed" in warning for warning in fit.warnings)


def test_an_infinite_coefficient_gets_no_bootstrap():
    fit = cohorts.fit(
        ROWS.with_columns(spared=(pl.col("zip") == 0) & (pl.col("event") == 0)), formula="spared", bootstrap=5
    )
    assert "bootstrap" not in fit.tables and any("bootstrap was not run" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": "city", "locations": {"city": ZIPS.filter(zip=1).drop("zip")}}, "spatially correlated.*regions"),
        ({"robust": "city", "bootstrap_size": 13}, "more than the 12 groups"),
        ({"robust": "city", "where": "city = 1"}, "several groups"),
        ({"robust": "zip"}, "at least 5, .* there are 3"),
        ({"weight": "stop", "weight_kind": "counts", "robust": ""}, "counts the people"),
        ({"bootstrap": 1}, "no spread"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(coxpois.InputError, match=message):
        cohorts.fit(ROWS, formula="x", **{"bootstrap": 5} | options)
