"""Roles that come from a table with no times. The truth is the fit of the joined table."""

import polars as pl
import pytest

import coxpois
from tests.cohorts import air, assert_same_estimates, cohort, fit

PEOPLE = cohort()
CITIES = pl.DataFrame({"city": range(5), "side": list("ewewn"), "w": [1, 2, 1, 3, 2], "income": [3.5, 5, 1, 8, 2]})
JOINED = PEOPLE.join(CITIES, on="city", maintain_order="left")


@pytest.mark.parametrize(
    "roles",
    [
        {"strata": "Side,stratum"},
        {"robust": "side,zip"},
        {"weight": "w", "weight_kind": "counts"},
        {"clusters": "side,city"},
    ],
    ids=str,
)
def test_a_lookup_gives_a_role(roles):
    options = {"formula": "pm + income + x:side", **roles}
    lookup = CITIES.reverse().with_columns(pl.col("city").cast(pl.String).str.zfill(3))
    assert_same_estimates(fit(PEOPLE, secondary=[air(), lookup], **options), fit(JOINED, secondary=air(), **options))


def test_from_files_and_stores_which_keep_the_tables_as_they_came(tmp_path):
    files = {"primary": tmp_path / "people.csv", "secondary": tmp_path / "cities.csv"}
    PEOPLE.write_csv(files["primary"])
    pl.concat([CITIES, CITIES]).write_csv(files["secondary"])
    store, want = {"store": tmp_path / "a.h5"}, fit(JOINED, formula="x", strata="side")
    for tables in (files, files | store, store):
        assert_same_estimates(fit(**tables, formula="x", strata="side"), want)
    assert not coxpois.check(**store, formula="x", strata="side").problems
    with pytest.raises(coxpois.InputError, match="cities.csv has no times, and two rows"):
        fit(**store, formula="side")


def test_a_key_that_the_lookup_lacks_is_counted_and_one_with_two_values_is_refused():
    result = fit(PEOPLE, secondary=CITIES[1:], formula="x", strata="side")
    assert_same_estimates(result, fit(JOINED.filter(pl.col("city") > 0), formula="x", strata="side"))
    assert any(f"'side' in {(PEOPLE['city'] == 0).sum()}" in text for text in result.warnings)
    with pytest.raises(coxpois.InputError, match="more than one side for city 1"):
        fit(PEOPLE, secondary=CITIES.with_columns(pl.col("city").replace(2, 1)), formula="x", strata="side")


def test_a_series_gives_no_role():
    with pytest.raises(coxpois.InputError, match="one value for each row"):
        fit(PEOPLE, secondary=air(), formula="x", strata="pm")
