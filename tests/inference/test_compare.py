"""Comparisons: a likelihood-ratio test where one is valid, and the reason where none is."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import coxpois
from coxpois.cli.main import main
from tests.cohorts import air, cohort

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
PEOPLE = cohort(2, people=300).with_columns(w=1 + pl.col("zip"), some=pl.when(pl.col("id") > 3).then("smoker"))


def fit(formula, people=PEOPLE, **options):
    return coxpois.fit(people, **{"secondary": air(), "formula": formula, "ties": "breslow", "robust": ""} | options)


def second(small, large):
    return coxpois.compare(small, large).table.filter(model="model 2").row(0, named=True)


def breslow(beta, columns):
    risk, (start, stop, event, stratum) = PEOPLE[columns].to_numpy() @ beta, PEOPLE["start", "stop", "event", "stratum"]
    at_risk = [(start < stop[k]) & (stop >= stop[k]) & (stratum == stratum[k]) for k in event.cast(bool).arg_true()]
    return risk[event.cast(bool)].sum() - np.log(np.array(at_risk) @ np.exp(risk)).sum()


def test_the_statistic_is_twice_the_gain_in_a_likelihood_summed_by_hand():
    models = [["x"], ["x", "smoker", "zip"]]
    fits = [fit(" + ".join(columns)) for columns in models]
    small, large = (
        breslow(own.coefficients["coef"].to_numpy(), names) for own, names in zip(fits, models, strict=True)
    )
    row = second(*fits)
    assert (row["lr_against"], row["lr_df"]) == ("model 1", 2)
    assert (row["lr_chi2"], row["lr_p"]) == pytest.approx((2 * (large - small), stats.chi2.sf(2 * (large - small), 2)))


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        ("1", "pm", 1),
        ("x", "x + pm", 1),
        ("pm", "ns(pm, df=3)", 2),
        ("center(x)", "cr(x, df=3)", 2),
        ("poly(x, 2)", "bs(x, df=4)", 2),
        ("ns(x, knots=[0])", "ns(x, knots=[0, 1])", 1),
        ("zip", "C(zip)", 1),
        ("x * smoker", "smoker * x + pm", 1),
        ("ns(x, df=2)", "ns(x, df=3)", None),
        ("poly(x, 2)", "ns(x, df=4)", None),
        ("x", "ns(exp(x), df=3)", None),
        ("x", "smoker + zip", None),
        ("x", "x:smoker + zip", None),
    ],
)
def test_nesting(small, large, df):
    row = second(fit(small), fit(large))
    assert row["lr_df"] == df
    assert row["lr_reason"] == (None if df else "no other model is nested in it")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"people": PEOPLE.with_columns(x=-pl.col("x"))}, "other data"),
        ({"secondary": air(1)}, "other exposure"),
        ({"window": {"pm": 2}, "gaps": "drop"}, "other exposure"),
        ({"event_value": "0"}, "another outcome"),
        ({"strata": "zip"}, "other strata"),
        ({"ties": "efron"}, "other ties"),
        ({"weight": "w", "weight_kind": "counts"}, "other weights"),
        ({"where": "zip > 0"}, "--where"),
        ({"formula": "pm + x + some"}, "other rows"),
        ({"formula": "x + pm"}, "as many coefficients"),
        ({"robust": "id"}, "robust variance"),
        ({"clusters": "city"}, "random effects"),
        ({"max_iterations": 1}, "did not converge"),
    ],
)
def test_reasons(changes, words):
    row = second(fit("pm + x"), fit(**{"formula": "pm + x + smoker"} | changes))
    assert row["lr_p"] is None
    assert words in row["lr_reason"]


@pytest.mark.parametrize("design", [{"robust": "city"}, {"clusters": "city"}])
def test_a_wald_test_stands_in_for_the_likelihood_ratio(design):
    small, one, two = (fit(formula, **design) for formula in ("pm", "pm + x", "pm + C(zip)"))
    row = second(small, one)
    assert row["lr_p"] is None and row["wald_against"] == "model 1"
    assert row["wald_p"] == pytest.approx(one.coefficients["p"][1])
    assert second(small, two)["wald_p"] == pytest.approx(two.tables["joint_tests"]["p"][0])
    assert second(one, two)["wald_p"] is None


def test_a_folder_of_models_on_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    formulas = {"a": "pm", "b": "pm + x", "c": "pm + x + smoker"}
    fits = {name: fit(formula, out=f"study/{name}") for name, formula in formulas.items()}
    assert main(["compare", "study"]) == 0
    assert "against b: likelihood ratio, chi-square" in capsys.readouterr().out
    comparison = coxpois.compare(fits)
    saved = pl.read_csv("coxpois-comparison/comparison.csv", schema=comparison.table.schema)
    assert saved.equals(comparison.table)
    assert saved["hr"].to_list() == [own.coefficients["hr"][0] for own in fits.values()]
    assert (tmp_path / "coxpois-comparison/forest.png").read_bytes().startswith(b"\x89PNG")
    np.testing.assert_array_equal(comparison.plot().axes[0].lines[-1].get_xdata(), saved["hr"])
    assert second("study/a", {"model 2": fits["c"]})["lr_df"] == 2
    assert coxpois.compare("study", terms="all").table.height == 6
    for arguments in (["study/a"], ["study", "nowhere"], ["study", "--terms", "y"], ["study", "--out", "study/a"]):
        assert main(["compare", *arguments]) == 2
