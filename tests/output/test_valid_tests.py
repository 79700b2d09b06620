"""A test is shown only where it is valid, and under its own name."""

import json
import re

import polars as pl
import pytest
from scipy import stats

import coxpois
from coxpois.output.report.methods_paragraph import methods
from tests import cohorts

PEOPLE = cohorts.cohort(people=400, cities=12).drop("id").with_columns(w=1000 + 500 * pl.col("zip"))
DESIGNS = {
    "robust": ({"robust": "city"}, "corrected robust variance by city", "corrected for each group's leverage"),
    "plain": ({"robust": "city", "sandwich": "plain"}, "plain robust variance by city", "no small-sample correction"),
    "chosen": ({"secondary": cohorts.air(cities=12)}, "robust variance by city (12 groups)", "clustered by city"),
    "sampled": ({"weight": "w", "weight_kind": "sampling"}, "w (sampling weights)", "taken as sampling weights"),
    "counted": ({"weight": "zip1", "weight_kind": "counts"}, "zip1 (counts)", "counts of identical people"),
    "breslow": ({"ties": "breslow"}, "Breslow ties", "Breslow's method"),
    "default": ({}, "Efron ties", "Efron's method"),
}


def fitted(**options):
    formula = "pm + x + C(zip)" if "secondary" in options else "x + C(zip)"
    return cohorts.fit(PEOPLE.with_columns(zip1=pl.col("zip") + 1), formula=formula, **options)


def words(fit):
    return " ".join(repr(fit).split())


@pytest.mark.parametrize("name", DESIGNS)
def test_the_design_is_stated_and_only_independent_rows_have_a_likelihood_ratio(name):
    options, in_summary, in_methods = DESIGNS[name]
    fit, independent = fitted(**options), name in ("counted", "breslow", "default")
    assert in_summary in words(fit) and in_methods in methods(fit.record, fit.tables)
    assert (fit.record["likelihood_ratio"] is not None) == independent
    assert ("Likelihood-ratio test" in words(fit), "Wald test" in words(fit)) == (independent, not independent)


def test_counts_have_a_likelihood_ratio_only_when_they_are_taken_as_poisson():
    cells = PEOPLE.group_by("city", "zip", "smoker").agg(deaths=pl.sum("event"), person_time=pl.sum("stop"))
    default, poisson = (
        cohorts.fit(cells, count="deaths", person_time="person_time", formula="smoker", **more)
        for more in ({}, {"robust": ""})
    )
    assert default.record["likelihood_ratio"] is None and "Likelihood-ratio test" in words(poisson)
    for text in (words(default), methods(default.record, default.tables)):
        assert "by cell" in text and "allows for overdispersion" in text


@pytest.mark.parametrize("options", [{"robust": "city"}, {"robust": "city", "sandwich": "plain"}, {"clusters": "city"}])
def test_each_printed_p_follows_from_its_printed_statistic(options):
    text = words(cohorts.fit(PEOPLE, formula="smoker + C(zip)", ph_test=True, **options))
    found = re.findall(
        r"(?:hazards|test|C\(zip\)): (F|chi-square) ([\d.]+) on (\d+)(?: and ([\d.,]+))? df, p = (\S+\d)", text
    )
    assert len(found) == 3
    for name, statistic, df, denominator, p in found:
        law = stats.f(int(df), float(denominator.replace(",", ""))) if name == "F" else stats.chi2(int(df))
        assert law.sf(float(statistic)) == pytest.approx(float(p), abs=0.005)


@pytest.mark.parametrize("has_robust_test", [True, False])
def test_a_robust_fit_of_an_earlier_release_shows_no_naive_test(has_robust_test, tmp_path):
    fit = fitted(robust="city", sandwich="plain", ph_test=True, out=tmp_path)
    record = json.loads((tmp_path / "fit.json").read_bytes())
    del record["options"]["sandwich"], record["bootstrap"]
    record["format_version"] = 1
    record["likelihood_ratio"] = {"chi2": 69858835.0, "df": 3, "p": 0.0}
    for name in ("ph_test", "ph_variables"):
        old = fit.tables[name].select(pl.first(), chi2=4321.0, df="df", p=0.0, robust_chi2="chi2", robust_p="p")
        old = old if has_robust_test else old[:, :4]
        old.write_csv(tmp_path / f"{name}.csv")
        record["tables"][name] = {column: str(kind) for column, kind in old.schema.items()}
    (tmp_path / "fit.json").write_text(json.dumps(record))
    loaded = coxpois.Fit.load(tmp_path)
    assert loaded.record["likelihood_ratio"] is None and "plain robust variance" in words(loaded)
    assert not re.search("69,858,835|4,321", words(loaded))
    if has_robust_test:
        assert loaded.tables["ph_test"].equals(fit.tables["ph_test"])
    else:
        assert not loaded.tables["ph_test"]["p"].count() and "proportional hazards" not in words(loaded)
