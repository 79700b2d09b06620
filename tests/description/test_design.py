"""The intervals of `describe` under each design, against R's survey and survival packages and dense algebra."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import coxpois
from tests.description.test_describe import AIR, PEOPLE

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
TIMES = [6, 12, 18]
REGION = (pl.col("city") // 2).clip(upper_bound=6)  # six strata of two PSUs, and one of four
SURVEY = PEOPLE.drop("start").with_columns(region=REGION, psu=pl.col("city") - 2 * REGION)
SAMPLED = {"weight": "w", "robust": "psu", "survey_strata": "region"}
# Four people's rows, laid end to end, make one person's.
RECURRENT = (
    PEOPLE.select("event", "x", id=pl.col("id") // 4, gap="stop")
    .with_columns(stop=pl.col("gap").cum_sum().over("id"))
    .with_columns(start=pl.col("stop") - pl.col("gap"))
)


def describe(people, **options):
    return coxpois.describe(people, **{"variables": "x", "times": TIMES} | options)


def assert_same_estimates(ours, theirs):
    for name, columns in {"rates": ["rate", "rate_low", "rate_high"], "curves": ["estimate", "se", "low"]}.items():
        assert_frame_equal(ours.tables[name][columns], theirs.tables[name][columns], rel_tol=1e-7)


def test_a_subpopulation_of_a_survey_equals_r():
    """svyratio; svykm; and svytotal of survfit's influence. One PSU has no one in the subpopulation, and degf is 8."""
    tables = describe(SURVEY, **SAMPLED, where="x > -0.5 and city != 3", by="sex").tables
    rates, curves, t = tables["rates"][1:], tables["at_risk"][3:], stats.t.ppf(0.975, 8)
    rate, se = np.array([[0.0443955515605, 0.0665917759549], [0.00736980567753, 0.00945101579212]])
    np.testing.assert_allclose(rates["rate"], rate)
    np.testing.assert_allclose(rates["rate_high"], rate * np.exp(t * se / rate))
    survival = np.array([0.773479704632, 0.538605733651, 0.427436310746, 0.641889089972, 0.405978390551, 0.30694351414])
    se = np.array([0.0548591771513, 0.0722817083631, 0.0572116048772, 0.076855657835, 0.0576195576102, 0.0497801592538])
    np.testing.assert_allclose(
        curves["estimate", "se", "low"], np.c_[survival, se, survival / np.exp(t * se / survival)]
    )


def test_without_ties_a_surveys_curve_has_the_error_of_svykm():
    """svykm's is that of exp(-cumulative hazard), which differs from Kaplan-Meier by the size of a step."""
    curve = describe(SURVEY.with_columns(pl.col("stop") - pl.col("id") / 1000), **SAMPLED).tables["at_risk"]
    np.testing.assert_allclose(curve["se"] / curve["estimate"], [0.0498266, 0.0969618, 0.110488], rtol=0.01)


def test_a_survey_comes_from_the_control_file_and_is_named(tmp_path):
    SURVEY.write_csv(tmp_path / "survey.csv")
    settings = {"primary": "survey.csv", "formula": "x"} | SAMPLED
    (control := tmp_path / "study.toml").write_text("".join(f'{key} = "{text}"\n' for key, text in settings.items()))
    description = coxpois.describe(control)
    assert_same_estimates(description, describe(SURVEY, **SAMPLED))
    assert "Intervals follow the survey's design" in " ".join(repr(description).split())


def dense_curve(people, weight, time, final):
    """The sum of S(t-) d / n up to this time, where the outcomes in `final` make S."""
    start, stop, event = people["start", "stop", "event"].to_numpy().T
    total, survival = 0.0, 1.0
    for t in np.unique(stop[(event > 0) & (stop <= time)]):
        at_risk = weight @ ((start < t) & (t <= stop))
        total += survival * (weight @ ((stop == t) & (event == 1))) / at_risk
        survival *= 1 - weight @ ((stop == t) & np.isin(event, final)) / at_risk
    return total


def corrected_se(statistic, people, unit, weight):
    """From the slope in each unit's weight, and its share of the person-time. Also returns those shares."""
    masks = [(people[unit] == label).to_numpy() for label in people[unit].unique()]
    slopes = np.array([statistic(weight * (1 + 1e-5 * m)) - statistic(weight * (1 - 1e-5 * m)) for m in masks]) / 2e-5
    time = weight * (people["stop"] - people["start"]).to_numpy()
    shares = np.array(masks) @ time / time.sum()
    return np.sqrt(np.sum(slopes**2 / (1 - shares))), shares


def test_few_unequal_clusters_are_corrected_for_leverage():
    people = PEOPLE.with_columns(pl.col("city").clip(upper_bound=7))
    tables = describe(people, clusters="city", weight="w").tables
    weight, (start, stop, event) = people["w"].to_numpy(), people["start", "stop", "event"].to_numpy().T
    se, shares = corrected_se(lambda w: np.log(w @ event / (w @ (stop - start))), people, "city", weight)
    rates = tables["rates"].row(0, named=True)
    assert rates["rate_high"] / rates["rate"] == pytest.approx(
        np.exp(stats.t.ppf(0.975, 1 / (shares @ shares) - 1) * se)
    )

    se, _ = corrected_se(lambda w: dense_curve(people, w, 12, [1]), people, "city", weight)
    shares = np.zeros(8)  # of the cumulative hazard
    for t in range(1, 13):
        at_risk = np.bincount(people["city"], weight * ((start < t) & (t <= stop)), 8)
        shares += at_risk * (weight @ (event * (stop == t))) / at_risk.sum() ** 2
    t, curve = stats.t.ppf(0.975, shares.sum() ** 2 / (shares @ shares) - 1), tables["at_risk"].row(1, named=True)
    assert [curve["se"], curve["low"]] == pytest.approx([se, curve["estimate"] / np.exp(t * se / curve["estimate"])])


def test_clusters_and_a_shared_exposure_make_the_robust_groups():
    robust = describe(PEOPLE, robust="city")
    assert_same_estimates(describe(PEOPLE, clusters="city,sex"), robust)
    assert_same_estimates(describe(PEOPLE, secondary=AIR, key="city", variables="pm"), robust)
    assert_same_estimates(describe(PEOPLE, secondary=AIR, key="city", variables="pm", robust=""), describe(PEOPLE))


def test_a_group_that_is_one_cluster():
    """It is itself described if --by names the clusters. Otherwise one cluster says nothing of how they vary."""
    people = PEOPLE.with_columns(first=pl.col("city") == 0)
    own = describe(people, clusters="city", by="city").tables["rates"].filter(group="0")
    assert own["rate_low"][0] == pytest.approx(
        describe(people.filter("first"), robust="id").tables["rates"]["rate_low"][0]
    )
    tables = describe(people, clusters="city", by="first").tables
    assert tables["rates"]["rate_low"].is_null().to_list() == [False, False, True]
    assert tables["at_risk"]["low"].is_null().to_list() == [False] * 6 + [True] * 3


@pytest.mark.parametrize("design", [{}, {"clusters": "city"}, {"robust": "psu", "survey_strata": "region"}])
def test_the_scale_of_sampling_weights_changes_no_interval(design):
    whole = SURVEY.with_columns((pl.col("w") * 100).round())
    scaled = describe(whole, weight="w", weight_kind="sampling", **design)
    assert_same_estimates(scaled, describe(SURVEY, weight="w", **design))


def test_whole_weights_must_be_declared():
    with pytest.raises(coxpois.InputError, match="--weight-kind"):
        describe(PEOPLE.with_columns(w=2), weight="w")


@pytest.mark.parametrize(("people", "design"), [(PEOPLE, {"clusters": "city"}), (RECURRENT, {})])
def test_counts_equal_repeated_people(people, design):
    people = people.with_columns(n=pl.col("id") % 3 + 1)
    copies = pl.concat(people.filter(pl.col("n") > k).with_columns(pl.col("id") + 1000 * k) for k in range(3))
    assert_same_estimates(describe(people, weight="n", weight_kind="counts", **design), describe(copies, **design))


def test_the_budget_does_not_change_a_survey():
    many = pl.concat(SURVEY.with_columns(pl.col("id") + 400 * copy) for copy in range(15))
    assert_same_estimates(*(describe(many, **SAMPLED, by="sex", memory=size) for size in ("1GB", "3MB")))


def test_recurrent_events_equal_survfits_cumulative_hazard(tmp_path):
    description = describe(RECURRENT, times=[10, 30, 50], sandwich="plain", out=tmp_path)
    curve = description.tables["at_risk"]
    np.testing.assert_allclose(curve["estimate"], [0.42, 1.14839102767, 2.09785902304])
    np.testing.assert_allclose(curve["se"], [0.058617403559, 0.104671543589, 0.151072164533])
    assert set(curve["curve"]) == {"mean_events"} and curve["high"][2] > curve["estimate"][2]
    axes, page = description.plot().axes[0], (tmp_path / "description.html").read_text(encoding="utf-8")
    assert axes.get_ylabel() == "Mean number of events per person" and axes.get_ylim()[1] < 10
    assert "Nelson-Aalen" in page and "2.10 (1.82 to 2.42)" in page and "Survival" not in page


def test_death_ends_recurrent_events():
    dies = (pl.col("stop") == pl.col("stop").max().over("id")) & (pl.col("id") % 2 == 0)
    people = RECURRENT.with_columns(event=pl.when(dies).then(2).otherwise("event"))
    curves = describe(people, event_value=1, competing=2, times=[50]).tables["at_risk"]
    ones = np.ones(people.height)
    deaths = people.with_columns(event=pl.col("event") // 2)
    statistics = {
        "mean_events": lambda w: dense_curve(people, w, 50, [2]),
        "competing": lambda w: dense_curve(deaths, w, 50, [1]),
    }
    for name, statistic in statistics.items():
        expected = statistic(ones), corrected_se(statistic, people, "id", ones)[0]
        assert curves.filter(curve=name)["estimate", "se"].row(0) == pytest.approx(expected)


def test_paired_organs_have_a_survival_curve_that_is_robust_by_person():
    eyes = PEOPLE.with_columns(pl.col("id") // 2, start=0)
    description = describe(eyes)
    assert set(description.tables["curves"]["curve"]) == {"survival"}
    assert_same_estimates(description, describe(eyes.rename({"id": "pair"}), robust="pair"))
