"""With no option given, the variance allows for what rows share, and weights mean what the analyst says."""

import numpy as np
import polars as pl
import pytest

import coxpois
from tests.cohorts import air, assert_close, assert_same_estimates, budget, cohort, fit, labs, series
from tests.dense import Dense

PEOPLE = cohort(people=300, cities=12).unique("id", keep="first", maintain_order=True)
AIR = air(cities=12)
MODEL = {"secondary": AIR, "formula": "pm + x"}


def groups(result):
    return result.record["robust"] and result.record["robust"]["column"]


def intervals(result):
    return result.coefficients.select("coef", "hr_low", "hr_high", "p").to_numpy()


def test_ties_are_efrons():
    assert_close(fit(PEOPLE, formula="x").coefficients["coef"], Dense(PEOPLE, ["x"], efron=True).fit().beta)


def test_a_shared_exposure_makes_its_key_the_robust_groups():
    default, declined = fit(PEOPLE, **MODEL), fit(PEOPLE, **MODEL, robust="")
    assert (groups(default), groups(declined)) == ("city", None)
    assert_close(intervals(default), intervals(fit(PEOPLE, **MODEL, robust="city")))
    assert default.coefficients["coef", "se"].equals(declined.coefficients["coef", "se"])
    assert_close(default.residuals("dfbeta")["pm"], declined.residuals("dfbeta")["pm"])
    with budget(60_000, 50):
        assert_same_estimates(fit(PEOPLE, **MODEL), default)


def test_an_exposure_counts_as_shared_behind_a_derived_column_but_not_in_a_condition():
    assert groups(fit(PEOPLE, secondary=AIR, derive={"dose": "pm * smoker"}, formula="dose")) == "city"
    assert groups(fit(PEOPLE, secondary=AIR, where="pm < 11", formula="x")) is None


def test_no_robust_variance_where_the_key_is_the_person_or_the_model_has_clusters():
    assert groups(fit(PEOPLE, secondary=labs(PEOPLE), formula="lab")) is None
    unnamed = {"id": "subject"}
    assert groups(fit(PEOPLE.rename(unnamed), secondary=labs(PEOPLE).rename(unnamed), formula="lab")) is None
    assert groups(fit(PEOPLE, **MODEL, clusters="city")) is None


def test_the_key_needs_five_values_among_the_rows_that_are_used():
    assert groups(fit(PEOPLE, **MODEL, where="city < 5")) == "city"
    few = fit(PEOPLE, **MODEL, where="city < 4")
    assert groups(few) is None and "has only 4 values" in " ".join(few.warnings)


def test_the_key_loses_its_calendar_columns_and_keeps_the_others():
    people = PEOPLE.with_columns(year=2000 + pl.col("id") % 4, state=pl.col("city") // 3, county=pl.col("city") % 3)
    table = people.select("state", "county", "year").unique(maintain_order=True)
    table = table.with_columns(pm=np.random.default_rng(0).normal(size=table.height))
    model = {"secondary": table, "key": "state,county,year", "formula": "pm + x"}
    default = fit(people, **model)
    assert default.record["robust"]["groups"] == 12
    assert_close(intervals(default), intervals(fit(people, **model, robust="city")))


def test_of_several_keys_the_coarsest_is_taken_and_one_that_it_splits_is_named():
    people = PEOPLE.with_columns(region=pl.col("city") // 2, job=pl.col("id") % 20)
    nested = fit(people, secondary=[AIR, series("region", range(6), "ozone", 1)], formula="pm + ozone")
    assert groups(nested) == "region" and not any("split" in text for text in nested.warnings)
    crossed = fit(people, secondary=[AIR, series("job", range(20), "dust", 1)], formula="pm + dust")
    assert groups(crossed) == "city" and "--robust job" in " ".join(crossed.warnings)


@pytest.mark.parametrize("name", ["dxyear", "year_of_entry", "FY", "visit"])
def test_a_calendar_column_is_known_by_its_usual_names(name):
    people = PEOPLE.with_columns((pl.col("id") % 4).alias(name))
    table = people.select("city", name).unique(maintain_order=True).with_columns(pm=pl.int_range(pl.len()).sin())
    assert groups(fit(people, secondary=table, formula="pm")) == "city"


def test_a_table_of_labels_or_of_personal_traits_does_not_displace_the_exposures_key():
    people = PEOPLE.with_columns(ed=pl.col("id") % 6)
    labels = pl.DataFrame({"ed": range(6), "schooling": list("aabbcc"), "grades": [4.0, 6, 8, 9, 12, 16]})
    assert groups(fit(people, secondary=labels, formula="schooling")) is None
    assert groups(fit(people, secondary=[labels, AIR], formula="pm + grades")) == "city"


def test_clusters_that_are_not_the_key_leave_the_variance_robust():
    people = PEOPLE.with_columns(block=3 * pl.col("city") + pl.col("zip"), region=pl.col("city") // 2)
    people = people.with_columns(job=pl.col("id") % 20, town=pl.col("city") + 100)
    fits = {name: fit(people, **MODEL, clusters=name) for name in ("block", "region", "town", "job")}
    assert [groups(each) for each in fits.values()] == ["city", "region", None, None]
    assert_close(intervals(fits["block"]), intervals(fit(people, **MODEL, clusters="block", robust="city")))
    assert "not among --clusters" in " ".join(fits["job"].warnings)


def test_cells_that_share_a_cluster_may_be_overdispersed():
    rng = np.random.default_rng(0)
    cells = pl.DataFrame({"area": np.arange(120) // 6, "cell": range(120), "x": rng.normal(size=120), "years": 1.0})
    cells = cells.with_columns(deaths=rng.poisson(20 * rng.gamma(4, 0.25, 120)))
    model = {"count": "deaths", "person_time": "years", "formula": "x"}
    shared = fit(cells, **model, clusters="area")
    assert groups(shared) == "area" and shared.coefficients["robust_se"][0] > 1.5 * shared.coefficients["se"][0]
    assert groups(fit(cells, **model, clusters="cell")) is None


def test_several_events_make_the_id_the_robust_groups():
    rows = cohort().sample(fraction=1.0, shuffle=True, seed=0)
    assert_close(intervals(fit(rows, formula="x")), intervals(fit(rows, formula="x", robust="id")))
    with budget(60_000, 50):
        assert groups(fit(rows, formula="x")) == "id"
    first_events = rows.sort("id", "start").with_columns(pl.col("event") * (pl.col("event").cum_sum().over("id") == 1))
    assert groups(fit(first_events, formula="x")) is None
    assert groups(fit(rows, formula="x", robust="")) is None


def test_models_of_a_control_file_each_get_their_own_default(tmp_path):
    PEOPLE.write_parquet(tmp_path / "people.parquet")
    AIR.write_parquet(tmp_path / "air.parquet")
    (control := tmp_path / "study.toml").write_text(
        'primary = "people.parquet"\nsecondary = "air.parquet"\nformula = "pm + x"\n'
        '[models.declined]\nrobust = ""\n[models.default]\n[models.effects]\nclusters = "city"\n'
    )
    fits = coxpois.fit_many(control)
    assert {name: groups(each) for name, each in fits.items()} == {"declined": None, "default": "city", "effects": None}


COUNTED = PEOPLE.drop("id").with_columns(n=1 + pl.int_range(pl.len()) % 4)
SAMPLED = cohort(people=600, cities=12).drop("id").with_columns(w=0.5 + pl.int_range(pl.len()) % 4)


def test_whole_weights_must_be_declared_unless_the_design_tells():
    with pytest.raises(coxpois.InputError, match="--weight-kind sampling.*--weight-kind counts"):
        fit(COUNTED, formula="x", weight="n")
    assert coxpois.check(COUNTED, formula="x", weight="n").problems
    assert fit(COUNTED, formula="x", weight="n", robust="city").record["options"]["weight_kind"] == "sampling"
    assert fit(SAMPLED, formula="x", weight="w").record["options"]["weight_kind"] == "sampling"


@pytest.mark.parametrize("options", [{}, {"ties": "breslow"}, {"clusters": "city"}, MODEL, {"formula": "pspline(x)"}])
def test_counts_equal_repeated_rows(options):
    repeated = COUNTED[np.repeat(np.arange(COUNTED.height), COUNTED["n"])]
    options = {"formula": "x + smoker"} | options
    ours, theirs = fit(COUNTED, weight="n", weight_kind="counts", **options), fit(repeated, **options)
    if "pspline" in options["formula"]:  # whose knots are evenly spaced, so the same in both
        assert_close(ours.tables["smooths"]["edf"], theirs.tables["smooths"]["edf"], 1e-3)
    else:
        assert_close(intervals(ours), intervals(theirs), 1e-6)
        assert_close(ours.baseline["cumhaz"], theirs.baseline["cumhaz"], 1e-6)
    assert_close(ours.loglik, theirs.loglik, 1e-6)


def test_too_many_counted_events_are_refused_under_efrons_ties():
    huge = COUNTED.with_columns(pl.col("n") * 10**8)
    with pytest.raises(coxpois.InputError, match="--ties breslow"):
        fit(huge, formula="x", weight="n", weight_kind="counts")
    assert fit(huge, formula="x", weight="n", weight_kind="counts", ties="breslow").converged


@pytest.mark.parametrize("options", [{}, {"clusters": "city"}, {"formula": "pspline(x)"}, MODEL])
def test_the_scale_of_sampling_weights_changes_no_estimate_or_interval(options):
    options = {"formula": "x + smoker", "weight": "w", "weight_kind": "sampling"} | options
    small, large = (fit(SAMPLED.with_columns(pl.col("w") * scale), **options) for scale in (0.01, 2000))
    assert_close(intervals(small), intervals(large), 1e-6)
    if "clusters" in options:
        assert_close(*(each.dispersion["estimate", "low", "high"].to_numpy() for each in (small, large)), 1e-6)


def test_a_subgroup_whose_weights_happen_to_be_whole_keeps_the_cohorts_kind():
    rows = SAMPLED.with_columns(w=pl.col("w") + 0.5 * pl.col("smoker"))
    assert fit(rows, formula="x", weight="w", by="smoker").tables["subgroups"].height == 3


def test_weighted_cells_with_clusters_have_the_poisson_likelihood_of_their_rescaled_weights():
    rng = np.random.default_rng(0)
    cells = pl.DataFrame({"area": np.arange(120) // 6, "x": rng.normal(size=120), "w": rng.uniform(5, 50, 120)})
    cells = cells.with_columns(deaths=rng.poisson(8 * rng.gamma(5, 0.2, 20)[cells["area"]]), years=100.0)
    scale = (cells["w"] * cells["deaths"]).sum() / (cells["w"] ** 2 * cells["deaths"]).sum()
    model = {"count": "deaths", "person_time": "years", "formula": "x", "clusters": "area", "weight": "w"}
    rescaled = fit(cells.with_columns(pl.col("w") * scale), **model, weight_kind="counts")
    assert_close(fit(cells, **model).loglik, rescaled.loglik, 1e-7)
