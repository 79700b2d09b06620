import numpy as np
import polars as pl
import pytest

import coxpois
from tests import cohorts
from tests.cohorts import assert_close
from tests.diagnostics.cases import LAYOUTS, MODELS, case


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", [name for name in MODELS if name != "effects"])  # for those, see the refits
def test_the_largest_sums_of_dense_dfbeta(name, layout):
    own = case(name, layout)
    column, coefficients = "id", own.fit.coefficients
    group = np.zeros(len(own.dense.weighted_scores), int)
    group[own.dense.row] = own.rows[column]
    dfbeta = own.dense.weighted_scores @ np.array(own.fit._record["model_covariance"])
    for j, (_, found) in enumerate(own.fit.tables["influence"].group_by("term", maintain_order=True)):
        sums = np.bincount(group, dfbeta[:, j])
        top = np.argsort(-np.abs(sums))[:10]
        assert found["group"].to_list() == list(map(str, top))
        assert_close(found["dfbeta"], sums[top], 1e-7)
        assert_close(found["dfbetas"], sums[top] / (coefficients["robust_se"][j] or coefficients["se"][j]), 1e-7)
    assert own.fit._record["influence_of_people"]


@pytest.mark.parametrize("grouping", [{"robust": "city"}, {"clusters": "city", "fix": {"city.variance": 0.1}}])
def test_dfbeta_is_near_the_change_on_leaving_the_group_out(grouping):
    rows, air = cohorts.cohort(people=3000, cities=60).drop("id"), cohorts.air(cities=60)
    options = {"secondary": air, "formula": "pm + x", **grouping}
    fit = cohorts.fit(rows, diagnostics=True, **options)
    for j, term in enumerate(["pm", "x"]):
        _, city, dfbeta, _ = fit.tables["influence"].filter(term=term).row(0)
        without = cohorts.fit(rows.filter(pl.col("city") != int(city)), **options)
        assert (fit.coefficients["coef"] - without.coefficients["coef"])[j] == pytest.approx(dfbeta, rel=0.25)


@pytest.mark.parametrize("label", [pl.format("0{}", "city"), pl.col("city") + 0.5, pl.col("city") * 1.0])
def test_groups_keep_their_labels_and_come_unasked_when_saved(label, tmp_path):
    rows = cohorts.cohort().with_columns(site=label)
    fit = cohorts.fit(rows, formula="x", robust="site", out=tmp_path / "fit", report=False)
    loaded = coxpois.Fit.load(tmp_path / "fit")
    assert set(loaded.tables["influence"]["group"]) == {str(site).removesuffix(".0") for site in rows["site"]}
    assert "without site " in repr(loaded) and repr(loaded) == repr(fit)
    assert "influence" not in cohorts.fit(rows, formula="x", robust="site").tables


def test_people_are_not_named_in_the_summary_whatever_their_column_is_called(tmp_path):
    rows = cohorts.cohort().with_columns(subject=pl.format("patient{}", "id")).drop("id")
    fit = cohorts.fit(rows, formula="x", robust="subject", diagnostics=True)
    assert fit._record["influence_of_people"] and "patient" not in repr(fit) and "one subject" in repr(fit)
    assert "influence" not in cohorts.fit(rows, formula="x", robust="subject", out=tmp_path / "a", report=False).tables


@pytest.mark.parametrize("nameless", [False, True])
def test_a_row_with_no_id_goes_by_its_place(nameless):
    rows = cohorts.cohort().with_columns(x=pl.when(pl.int_range(pl.len()) != 3).then("x"))
    rows = rows.with_columns(id=pl.when(pl.col("id") == 0).then("id")) if nameless else rows.drop("id")
    fit = cohorts.fit(rows, formula="x", diagnostics=True)
    top = fit.residuals("dfbeta").drop_nulls("x").sort(pl.col("x").abs()).row(-1, named=True)
    _, group, dfbeta, _ = fit.tables["influence"].row(0)
    assert group == fit._source.data.plan.primary.place(top["row"]) and dfbeta == pytest.approx(top["x"])
