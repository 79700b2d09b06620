"""Proportional hazards by variable, which must not depend on how the variable is coded."""

import numpy as np
import polars as pl
import pytest

from tests.readers import PEOPLE, fit

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")


def test_a_lone_variables_test_is_the_global_one():
    tables = fit(formula="ns(age, df=3)", ph_test=True).tables
    assert tables["ph_variables"].rows() == [(name, *tables["ph_test"].row(-1)[1:]) for name in ("age", "global")]


@pytest.mark.parametrize("more", [{"robust": ""}, {"robust": "city", "sandwich": "plain"}, {"clusters": "city"}, {}])
def test_tests_and_curves_are_the_same_under_another_coding(more):
    one = fit(formula="poly(age, 2) + C(stage) + pm25", ph_test=True, **more)
    other = fit(formula="age + I(age**2) + C(stage) + pm25", reference={"stage": 3}, ph_test=True, **more).tables
    assert one.tables["ph_variables"]["variable", "df"].rows() == [("age", 2), ("stage", 2), ("pm25", 1), ("global", 5)]
    for name in ("ph_variables", "ph_variable_curves"):
        # The default sandwich is corrected one coefficient at a time, so its bands do depend on the coding.
        same = pl.exclude("variable") if more else pl.exclude("variable", "low", "high")
        np.testing.assert_allclose(one.tables[name].select(same), other[name].select(same), rtol=1e-4, atol=1e-6)
    assert "ph:age" in one.figures


def test_a_splines_curve_is_that_of_its_linear_predictor():
    fitted = fit(formula="poly(age, 2, raw=True)", ph_test=True)
    linear, square = fitted.coefficients["coef"]
    people = PEOPLE.with_columns(effect=linear * pl.col("age") + square * pl.col("age") ** 2)
    expected = fit(people, formula="effect", ph_test=True).tables["ph_curves"].drop("term")
    np.testing.assert_allclose(fitted.tables["ph_variable_curves"].drop("variable"), expected, rtol=1e-5, atol=1e-6)
