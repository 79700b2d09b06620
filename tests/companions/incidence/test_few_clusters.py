import numpy as np
import polars as pl
import pytest
from scipy import stats

import coxpois


@pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
def test_a_term_of_the_clusters_gets_the_interval_of_a_regression_on_them():
    people = coxpois.simulate_incidence(10, 60, structure="risk")
    people = people.with_columns(arm=pl.col("family") % 2, sex=pl.int_range(pl.len()).over("family") % 2)
    given = {"clusters": "family", "horizon": 80, "formula": "arm + sex", "structure": "risk", "nodes": 3}
    few, large = (coxpois.incidence(people, **given, large_sample=flag) for flag in (False, True))
    shared = (few.coefficients["part"] == "risk") & (few.coefficients["term"] != "sex")
    stretch = np.sqrt(10 / 8)  # ten clusters, less the intercept and the arm
    np.testing.assert_allclose(few.coefficients["se"] / large.coefficients["se"], np.where(shared, stretch, 1))
    np.testing.assert_allclose(few.incidence["se"], stretch * large.incidence["se"])
    rows = few.coefficients.filter(shared)
    np.testing.assert_allclose([rows["low"], rows["high"]], stats.t.interval(0.95, 8, rows["coef"], rows["se"]))
