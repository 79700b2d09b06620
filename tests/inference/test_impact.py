"""--scenario, against the sum over events done by hand."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import coxpois
from coxpois import FitWarning, InputError
from coxpois.cli.main import main
from coxpois.formula import Encoding
from coxpois.inference.wald import combination_df
from tests.against_r import cases

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
TABLES = cases.tables()
PEOPLE = TABLES["people"].rename({"entry": "start", "exit": "stop", "died": "event"})
AIR = TABLES["air"].rename({"from": "start", "to": "stop"})
EVENTS = (
    PEOPLE.filter(event=1)
    .join(AIR, on="city", suffix="_air")
    .filter(pl.col("start_air") < pl.col("stop"), pl.col("stop") <= pl.col("stop_air"))
)
CAPPED = {"pm": pl.col("pm").clip(upper_bound=0.2)}


def fitted(formula="pm + x", people=PEOPLE, **options):
    return coxpois.fit(people, secondary=AIR, key="city", formula=formula, **options)


def by_hand(fit, changes, weight=None):
    encoding, beta = Encoding.from_json(fit.record["encoding"]), fit.coefficients["coef"].to_numpy()
    change = encoding.matrix(EVENTS.with_columns(**changes)) - encoding.matrix(EVENTS)
    w = EVENTS[weight].to_numpy() if weight else np.ones(EVENTS.height)
    s = w @ np.exp(change @ beta)
    gradient = (w * np.exp(change @ beta)) @ change / s
    df = np.nan_to_num(combination_df(gradient[None], fit.vcov, fit.coefficients["df"].to_numpy())[0], nan=np.inf)
    margin = stats.t.ppf(0.975, df) * np.sqrt(gradient @ fit.vcov @ gradient)
    return [w.sum(), *(w.sum() - s * np.exp([0, margin, -margin])), 1 - s / w.sum()]


def impact(fit):
    return fit.tables["impact"]["events", "attributable", "low", "high", "fraction"].to_numpy()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("pm + x", {"strata": "sex", "ties": "efron"}),
        ("ns(pm, df=3) + x", {"origin": "born"}),
        ("pm * C(smoker) + pm:x", {"robust": "city"}),
        ("pm + x", {"weight": "w"}),
        ("pm + x", {"clusters": "city"}),
    ],
)
def test_a_cap_on_exposure(formula, options):
    fit = fitted(formula, scenario="pm=least(pm, 0.2)", **options)
    np.testing.assert_allclose(impact(fit), [by_hand(fit, CAPPED, options.get("weight"))], rtol=1e-9)


def test_several_scenarios_joint_ones_and_those_that_read_other_columns():
    texts = ["smoker=0", "pm=least(pm, 0.2); smoker=0", "PM = case when sex = 1 then pm - 1 else pm end"]
    fit = fitted("pm * smoker + x", scenario=texts)
    changes = [{"smoker": 0}, CAPPED | {"smoker": 0}, {"pm": pl.col("pm") - pl.col("sex")}]
    np.testing.assert_allclose(impact(fit), [by_hand(fit, change) for change in changes], rtol=1e-9)
    assert fit.tables["impact"]["scenario"].to_list() == texts


@pytest.mark.parametrize("asked", ["pm=least(pm, 0.2)", "x=0"])
def test_derived_columns_follow_a_change_in_their_sources(asked):
    derived = {"high": "pm > 0.5", "dose": "pm * x", "mixed": "x * shift"}
    made = fitted("high + dose + mixed", derive=derived, scenario=asked)
    written = fitted("I(pm > 0.5) + pm:x + x:shift", scenario=asked)
    np.testing.assert_allclose(impact(made), impact(written), rtol=1e-8)


def test_an_effect_that_changes_over_follow_up():
    fit = fitted("pm:band", split_at=10, scenario="pm=pm - 1")
    early, (before, after) = (EVENTS["stop"] <= 10).sum(), fit.coefficients["hr"]
    assert impact(fit)[0, 1] == pytest.approx(early * (1 - 1 / before) + (EVENTS.height - early) * (1 - 1 / after))


def test_removing_a_binary_exposure_gives_miettinens_fraction():
    fit = fitted("smoker + pm", scenario={"smoker": 0})
    expected = EVENTS["smoker"].mean() * (1 - 1 / fit.coefficients["hr"][0])
    assert fit.tables["impact"]["fraction"][0] == pytest.approx(expected, rel=1e-12)


def test_min_cell_hides_a_result_that_would_give_a_small_count_back(tmp_path):
    tenth, twentieth, twenty_fifth = EVENTS["x"].sort(descending=True)[[10, 20, 25]]
    scenarios = [f"x=least(x, {limit})" for limit in (tenth, twentieth, twenty_fifth)] + ["rare=0", "pm=0"]
    model = {"formula": "pm + x + C(rare)", "derive": "rare=case when id < 10 then 2 else smoker end"}
    full, fit = fitted(scenario=scenarios, **model), fitted(scenario=scenarios, min_cell=11, out=tmp_path, **model)
    assert np.isnan(impact(fit)[[0, 2, 3], 1:]).all()
    np.testing.assert_array_equal(impact(fit)[[1, 4]], impact(full)[[1, 4]])
    assert (tmp_path / "impact.md").read_text().count("hidden") == 6


def test_the_source_of_a_stratum_cannot_be_changed():
    with pytest.raises(InputError, match="changes 'x', from which 'high' in --strata is derived"):
        fitted(derive="high=x > 0", strata="high", scenario="x=0")


def test_cells_count_all_their_events():
    cells = {"deaths": [30, 10], "years": [1000.0, 1000.0], "exposed": [1, 0]}
    fit = coxpois.fit(cells, count="deaths", person_time="years", formula="exposed", scenario="exposed=0")
    np.testing.assert_allclose(impact(fit)[0, :2], [40, 20], rtol=1e-7)


def test_the_budget_changes_nothing():
    many = pl.concat([PEOPLE.drop("id")] * 30)
    whole, parts = (fitted(people=many, scenario="pm=least(pm, 0.2)", memory=size) for size in ("1GB", "3MB"))
    np.testing.assert_allclose(impact(parts), impact(whole), rtol=1e-8)


def test_the_summary_and_the_report_say_it_in_words(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    PEOPLE.write_csv("people.csv")
    scenarios = ["--scenario", "level=least(level, 0)", "--scenario", "level=level + 0.1"]
    assert main(["fit", "--primary", "people.csv", "--formula", "level + x", *scenarios, "--out", "fit"]) == 0
    fewer, more = pl.read_csv("fit/impact.csv").rows(named=True)
    for text in (" ".join(capsys.readouterr().out.split()), (tmp_path / "fit/report.html").read_text(encoding="utf-8")):
        assert (
            f"Had level never been above 0, an estimated {fewer['attributable']:.0f} of the {EVENTS.height} events"
            in text
        )
        assert f"Had level been higher by 0.1, an estimated {-more['attributable']:.1f} would have been added" in text


@pytest.mark.parametrize(
    ("formula", "scenario", "message"),
    [("pm + x", "pm=-9", "outside the cohort's range"), ("pm + x", "pm=least(pm, 99)", "changes nothing"),
     ("x + I(2 * x) + pm", "x=0", "cannot be estimated")],
)  # fmt: skip
def test_warnings(formula, scenario, message):
    with pytest.warns(FitWarning, match=message):
        fitted(formula, scenario=scenario)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ("level=0", "'level', which is not in the model"),
        ("pm", "takes COL=SQL"),
        ("pm=0; pm=1", "sets 'pm' twice"),
        ("pm=nothing", "no such column"),
        ("pm=case when pm > 0 then 0 end", "without a value"),
        ("smoker=7", "no value under the scenario"),
        ("sex=0", "in --strata"),
    ],
)
def test_refusals(scenario, message):
    with pytest.raises(InputError, match=message):
        fitted("pm + pm:sex + C(smoker)", strata="sex", scenario=scenario)
