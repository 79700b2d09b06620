"""The shortcuts for a secondary table that is already in order, and for codes that are all of one length."""

import numpy as np
import polars as pl
import pytest

import coxpois
from coxpois.tables.codes import have_one_length

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")


@pytest.mark.parametrize("options", [{}, {"window": {"pm25": "24"}, "gaps": "drop"}, {"gaps": "carry"}])
def test_the_order_of_a_secondary_table_changes_nothing(options):
    cohort = coxpois.simulate(1500, covariates=1, strata=2, cities=14, zips=14)
    padded = pl.col("city").cast(pl.String).str.zfill(3)  # without their zeros, these are no longer sorted
    people, pm = cohort.acs.with_columns(padded), cohort.pm.with_columns(padded)
    early = pl.col("start") < 100
    orders = [pm, pm.reverse(), pl.concat([pm.filter(~early), pm.filter(early)]), pm.sort("start", "city")]
    expected = coxpois.fit(cohort.acs, secondary=cohort.pm, **options).coefficients["coef"]
    for table in orders:
        np.testing.assert_allclose(coxpois.fit(people, secondary=table, **options).coefficients["coef"], expected, 1e-9)
    with pytest.raises(coxpois.InputError, match="overlap"):
        coxpois.fit(people, secondary=pl.concat([pm, pm.head(18)]), **options)
    with pytest.raises(coxpois.InputError, match="--gaps carry"):
        coxpois.fit(people, secondary=pm.filter(pl.col("start") != 24))


@pytest.mark.parametrize(
    ("pieces", "expected"),
    [
        ([["0501", None], [None], ["9876"]], True),
        ([["0501"], ["501"]], False),
        ([["0501", "NULL"]], False),
        ([["0501", "#N/A"]], False),
    ],
)
def test_only_codes_that_need_no_respelling_have_one_length(pieces, expected):
    assert have_one_length(pl.Series(piece, dtype=pl.String) for piece in pieces) is expected
