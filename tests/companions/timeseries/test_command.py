import logging

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats

from coxpois.companions.timeseries.command import run
from coxpois.companions.timeseries.options import Options
from coxpois.companions.timeseries.pooling import pool
from coxpois.companions.timeseries.tables import critical_value
from coxpois.errors import FitWarning, InputError
from coxpois.messages import Progress
from coxpois.options.fields import resolve

DAYS = 365


def daily(sites=6):
    rng, frames = np.random.default_rng(5), []
    for site in range(sites):
        winter = np.cos(np.arange(DAYS) / 58)
        days = {"date": np.datetime64("2010-01-01") + np.arange(DAYS), "pm25": rng.gamma(4, 3, DAYS).round(1)}
        days |= {"temp": rng.normal(12 - 9 * winter, 3), "dew": rng.normal(5 - 7 * winter, 3)}
        days |= {"holiday": rng.binomial(1, 0.05, DAYS)}
        for age, rate in (("old", 1e-3), ("older", 3e-3)):
            people = rng.integers(2000, 3000, DAYS)
            mean = people * rate * np.exp(0.2 * winter + 0.01 * days["pm25"])
            counts = {"heart": rng.poisson(mean * rng.gamma(20, 1 / 20, DAYS)), "lung": rng.poisson(mean / 3)}
            frames.append(pl.DataFrame({"site": f"s{site}", "age": age, "population": people} | days | counts))
    return pl.concat(frames)


COUNTS = daily()


def fit(counts=COUNTS, **changes):
    return run(resolve(Options, {"counts": counts, "bootstrap": 0} | changes))


def natural(x, df):
    """The truncated power basis of a natural cubic spline."""
    x = (x - x.min()) / np.ptp(x)
    knots = np.quantile(x, np.linspace(0, 1, df + 1))
    d = [(np.maximum(x - knot, 0) ** 3) / (1 - knot) for knot in knots[:-1]]
    return np.column_stack([x, *(column - d[-1] for column in d[:-1])])


def glm(counts, site, outcome, below=np.inf, lags=(0,), extra=(), weights=None):
    """The site's coefficient, standard error and dispersion. `weights` repeats each day from the fourth."""
    rows = counts.filter(site=site)
    days = rows.unique("date").sort("date").upsample("date", every="1d")

    def mean_of(name, lags):
        return sum(pl.col(name).shift(lag) for lag in lags) / len(lags)

    days = days.select(
        "date",
        "temp",
        "dew",
        *extra,
        pm=mean_of("pm25", lags),
        temp3=mean_of("temp", (1, 2, 3)),
        dew3=mean_of("dew", (1, 2, 3)),
    ).drop_nulls()
    day = days["date"].to_physical().to_numpy()
    splines = [natural(days[name].to_numpy(), df) for name, df in (("temp", 6), ("temp3", 6), ("dew", 3), ("dew3", 3))]
    x = np.column_stack([days["pm", *extra].to_numpy(), np.eye(7)[day % 7], natural(day, 8), *splines])
    rows = rows.join(days.with_row_index("at").filter(pl.col("pm") <= below)["date", "at"], "date")
    if weights is not None:
        rows = rows[np.repeat(np.arange(rows.height), weights[rows["at"]])]
    x = np.column_stack([x[rows["at"]], rows["age"].to_dummies().to_numpy()[:, 1:]])
    model = sm.GLM(rows[outcome].to_numpy(), x, sm.families.Poisson(), exposure=rows["population"].to_numpy())
    found = model.fit(scale="X2", tol=1e-11)
    return found.params[0], found.bse[0], found.scale


def first_stage(result, site, outcome, below=None):
    rows = result.sites.filter(pl.col("below").eq_missing(below), site=site, outcome=outcome)
    return rows["coef", "se", "dispersion"].row(0)


def assert_agree(found, truth):
    assert found[0] == pytest.approx(truth[0], abs=1e-5 * truth[1])
    assert found[1:] == pytest.approx(truth[1:], rel=1e-5)


@pytest.mark.parametrize(
    ("site", "outcome", "below"), [("s0", "heart", None), ("s5", "lung", None), ("s2", "heart", 12.0)]
)
def test_first_stage_equals_statsmodels(site, outcome, below):
    assert_agree(first_stage(fit(below=12), site, outcome, below), glm(COUNTS, site, outcome, below or np.inf))


def test_lags_follow_the_calendar_across_gaps_and_shuffled_rows():
    rng = np.random.default_rng(1)
    counts = COUNTS.remove(pl.col("date").dt.day() == 13).remove(pl.col("date").dt.day() == 20, age="old")
    with pytest.warns(FitWarning, match="Dropped 234 of 2,118 site-days"):
        result = fit(counts[rng.permutation(counts.height)], lags="0,1", formula="holiday")
    assert_agree(first_stage(result, "s1", "lung"), glm(counts, "s1", "lung", lags=(0, 1), extra=["holiday"]))


def test_an_age_group_with_no_events_does_not_shrink_the_dispersion():
    counts = COUNTS.with_columns(heart=pl.col("heart") * (pl.col("age") == "older"))
    assert_agree(first_stage(fit(counts), "s0", "heart"), glm(counts.filter(age="older"), "s0", "heart"))


def test_a_season_with_no_events_carries_no_weight():
    counts = COUNTS.with_columns(lung=pl.col("lung") * (pl.col("date").dt.month() > 6))
    coef, se, dispersion = first_stage(fit(counts), "s0", "lung")
    assert 0.85 < dispersion < 1.15 and abs(coef - 0.01) < 3 * se


def test_pooling_and_bonferroni():
    result = fit()
    assert result.coefficients["outcome"].to_list() == ["heart", "lung"]
    row, sites = result.coefficients.row(0, named=True), result.sites.filter(outcome="heart")
    assert (row["coef"], row["se"]) == pool(sites["coef"].to_numpy(), sites["se"].to_numpy())[:2]
    limits = np.exp(10 * stats.norm.ppf([0.5, 0.0125, 0.9875, 0.025], row["coef"], row["se"]))
    assert [row[name] for name in ("rr", "rr_low", "rr_high", "uncorrected_low")] == pytest.approx(limits)
    assert row["p_corrected"] == pytest.approx(4 * stats.norm.sf(row["coef"] / row["se"]))
    assert critical_value(232) == pytest.approx(3.70, abs=0.005)


def test_a_bootstrap_replicate_refits_the_same_blocks_of_dates_at_every_site():
    with pytest.warns(FitWarning, match="only 3 bootstrap replicates"):
        result = fit(bootstrap=3, block=5, seed=9, below=20, fixed_sites=True)
    starts = np.random.default_rng(9).integers(DAYS - 3 - 4, size=(3, 72))[2]
    weights = np.bincount((starts[:, None] + np.arange(5)).ravel(), minlength=DAYS - 3)
    b, s, _ = np.array([glm(COUNTS, f"s{site}", "lung", 20, weights=weights) for site in range(6)]).T
    replicates = result.bootstrap.filter(outcome="lung", below=20)["coef"]
    assert replicates[2] == pytest.approx(pool(b, s).mean, abs=1e-7)
    row = result.coefficients.row(-1, named=True)
    assert np.log(row["rr_high"]) == pytest.approx(10 * (replicates.mean() + critical_value(2) * replicates.std()))


def test_intervals_allow_for_the_choice_of_sites():
    """Sites whose effects differ far beyond their errors are a plain sample, with about Student's interval."""
    effect = (pl.col("site").str.slice(1).cast(int) - 2.5) * 0.02
    counts = COUNTS.with_columns((100 * (effect * pl.col("pm25")).exp() + pl.col("heart")).cast(int).alias("heart"))
    result = fit(counts, outcomes="heart", bootstrap=50)
    b, row = result.sites["coef"].to_numpy(), result.coefficients.row(0, named=True)
    low, high = stats.t.interval(0.95, 5, b.mean(), stats.sem(b))
    assert 1 < np.log(row["rr_high"] / row["rr_low"]) / (10 * (high - low)) < 1.15


def test_threads_change_nothing_and_progress_is_shown(caplog):
    with caplog.at_level(logging.DEBUG, "coxpois"):
        one, two = (fit(bootstrap=50, outcomes="lung", threads=threads) for threads in (1, 2))
    assert one.coefficients.equals(two.coefficients) and one.details["failed_refits"] == 0
    shown = [record.msg for record in caplog.records]
    assert Progress("Fitting sites", 6, 6) in shown and Progress("Bootstrap", 12, 12) in shown


def test_sites_without_information_are_dropped_and_counted():
    counts = daily(8).with_columns(
        pm25=pl.when(site="s6").then(7.3).otherwise("pm25"), lung=pl.when(site="s7").then(0).otherwise("lung")
    )
    with pytest.warns(FitWarning, match="Dropped 3 of 16 fits.*2 for 'the exposure does not vary.*1 for 'fewer events"):
        result = fit(counts)
    assert result.coefficients["sites"].to_list() == [7, 6]
    assert result.coefficients["coef"][1] == pytest.approx(fit().coefficients["coef"][1])


def test_an_infinite_coefficient_is_dropped():
    smog = (pl.col("date").dt.day() == 9) & (pl.col("site") == "s6")
    counts = daily(7).with_columns(
        pm25=pl.when(site="s6").then(smog * 30.0).otherwise("pm25"), lung=pl.col("lung") * ~smog
    )
    with pytest.warns(FitWarning, match="1 for 'no finite estimate' .first: site 's6', lung"):
        fit(counts)


def test_one_site_needs_no_site_column():
    with pytest.warns(FitWarning, match="Fewer than four sites"):
        result = fit(COUNTS.filter(site="s3").drop("site"))
    assert result.coefficients["coef", "se"].row(0) == pytest.approx(first_stage(fit(), "s3", "heart")[:2])


def first_row(column, value):
    return COUNTS.with_columns(pl.when(pl.int_range(pl.len()) == 0).then(value).otherwise(column).alias(column))


def test_a_blank_count_drops_the_row_but_not_its_weather():
    counts = COUNTS.with_columns(lung=pl.when(pl.col("date").dt.ordinal_day() > 3).then("lung"))
    with pytest.warns(FitWarning, match="36 rows with a blank count"):
        assert fit(counts).coefficients.equals(fit().coefficients)


@pytest.mark.parametrize(
    ("counts", "changes", "message"),
    [
        (first_row("lung", -9), {}, "Site 's0'.*-9 in 'lung', which is not a count"),
        (COUNTS.with_columns(ozone=0.04), {}, "'ozone', which is not a count.*--outcomes"),
        (first_row("population", 0), {}, "Site 's0'.*has events, but nobody at risk"),
        (first_row("pm25", 99.0), {}, "Site 's0'.*in 'pm25', but 99.0 in another row"),
        (first_row("date", None), {}, "Site 's0'.*no value in 'date'"),
        (COUNTS.drop("age"), {}, "Site 's0'.*repeats the date 2010-01-01.*--age"),
        (COUNTS.with_columns(pl.col("date").dt.strftime("%Y%m%d").cast(int)), {}, "20100101.*neither a date nor"),
        (COUNTS.drop("pm25"), {}, "Name it with --exposure"),
        (COUNTS, {"outcomes": "hart"}, "Did you mean 'heart'"),
        (COUNTS, {"outcomes": "population"}, "two roles"),
        (COUNTS, {"formula": "I(2 * pm25)"}, "No site gives an estimate"),
        (COUNTS, {"bootstrap": 100, "block": 200}, "too few for bootstrap blocks"),
        (COUNTS, {"per": "temp=5"}, "the exposure is 'pm25'"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*not read as dates")
def test_refusals(counts, changes, message):
    with pytest.raises(InputError, match=message):
        fit(counts, **changes)


def test_files_when_a_restriction_leaves_no_days(tmp_path):
    with pytest.warns(FitWarning) as caught:
        fit(below="15,0").save(tmp_path / "out")
    assert "No site gives an estimate for: heart below 0" in str(caught[-1].message)
    table = pl.read_csv(tmp_path / "out" / "coefficients.csv")
    assert table["below"].to_list() == [None, None, 15, 15, 0, 0] and table["rr"].null_count() == 2
    assert (tmp_path / "out" / "forest_below_15.png").read_bytes().startswith(b"\x89PNG")
