"""Every command on a cohort reads its tables by one path, so each sees what the others see."""

from datetime import date

import numpy as np
import polars as pl
import pytest

import coxpois
from coxpois import FitWarning, InputError
from tests.cohorts import assert_close, cohort

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")

RNG = np.random.default_rng(5)
CITIES, YEARS = 6, range(1995, 2024)
PEOPLE = cohort(4, people=250, cities=CITIES).with_columns(
    pl.col("start", "stop") + 2000,
    born=1950.0 - pl.col("id") % 3,
    bmi=pl.when(pl.col("id") % 11 > 0).then(pl.col("id").sin()),
)
AIR = pl.DataFrame(
    [(city, year, RNG.normal(10, 2)) for city in range(CITIES) for year in YEARS], ["city", "when", "pm"], orient="row"
)
REGIONS = pl.DataFrame({"city": range(CITIES), "region": ["east", "west"] * 3})


def random_tables(seed):
    """The tables and options of a fit, and a filter that does what its --where does."""
    rng, air, terms = np.random.default_rng(seed), AIR, ["x"]
    options = {"ties": "breslow", "derive": {}, "robust": ""}

    def sometimes():
        return rng.random() < 0.5

    if sometimes():
        options["period"] = "when"
    else:
        air = air.with_columns(since=pl.col("when") + 0.0, till=pl.col("when") + 1.0).drop("when")
        options |= {"secondary_start": "since", "secondary_stop": "till"}
    if sometimes():
        air, options["gaps"] = air.filter(pl.int_range(pl.len()) % 37 != 9), str(rng.choice(["drop", "carry"]))
    exposure = "pm"
    if sometimes():
        exposure, options["derive"]["dose"] = "dose", str(rng.choice(["pm / 10", "pm * (1 + smoker)", "ntile(pm, 2)"]))
    for name, length in (("window", "2"), ("lag", "1")):
        if sometimes():
            options[name] = {"pm": length}
    terms.append(exposure)
    if sometimes():
        options["origin"] = "born"
    if sometimes():
        options["split_at"] = [56 if "origin" in options else 2006]
        terms.append("x:band")
    if sometimes():
        terms.append("bmi")
    secondary = [air]
    if sometimes():
        secondary, options["strata"] = [air, REGIONS], "region"
    chosen = pl.lit(True)
    if sometimes():
        chosen, options["where"] = pl.col("x") > -1, "x > -1"
    return {"secondary": secondary, "formula": " + ".join(terms), **options}, chosen


@pytest.mark.parametrize("seed", range(16))
def test_fit_describe_and_predict_see_the_same_people_and_person_time(seed):
    options, chosen = random_tables(seed)
    fit = coxpois.fit(PEOPLE, **options)
    described = coxpois.describe(PEOPLE, complete_cases=True, **{k: v for k, v in options.items() if k != "ties"})
    totals = described.tables["flow"].filter(pl.col("kind") == "described").row(0, named=True)
    names = ("rows", "people", "events", "person_time")
    assert [totals[name] for name in names] == pytest.approx([fit.record[name] for name in names])

    # A fit's --where and --gaps do not choose new people. The rows that it leaves out still tell where a person lived.
    predicted = fit.predict(PEOPLE, secondary=options["secondary"], gaps=options.get("gaps", "error"), intervals=False)
    rows = PEOPLE.with_columns(predicted["cumhaz"]).with_row_index("row").filter(chosen).drop_nulls("cumhaz")
    residuals = fit.residuals("martingale").drop_nulls("martingale")
    assert rows["row"].to_list() == residuals["row"].to_list()
    assert rows["id"].n_unique() == fit.record["people"]
    # Each row's hazard sums the same exposures over the same time, so the residual leaves its event, or none in a gap.
    events = rows["cumhaz"] + residuals["martingale"]
    assert_close(events, events.round() * rows["event"], 1e-7)
    assert events.sum() == pytest.approx(fit.record["events"])


@pytest.mark.parametrize("fit_has_scenario", [False, True])
@pytest.mark.parametrize("link", [{"period": "when"}, {"secondary_start": "when", "secondary_stop": "till"}])
def test_a_derived_exposure_is_linked_as_in_the_fit_whatever_the_scenarios(link, fit_has_scenario):
    """`year` is a decoy, which would be taken for the period by default."""
    air = AIR.with_columns(till=pl.col("when") + 1, year=4018 - pl.col("when"))
    people, scenario = PEOPLE.unique("id", keep="first", maintain_order=True), "pm=least(pm, 9)"
    tables = {"secondary": air, "key": "city", **link}
    plain = coxpois.fit(PEOPLE, formula="I(pm / 10) + x", **tables)
    more = {"scenario": scenario} if fit_has_scenario else {}
    derived = coxpois.fit(PEOPLE, formula="dose + x", derive="dose=pm / 10", **tables, **more)
    for asked in ({}, {"scenario": scenario}):
        asked |= {"secondary": air, "average": True, "since_entry": True, "times": [3, 6]}
        assert_close(derived.predict(people, **asked)["survival"], plain.predict(people, **asked)["survival"])


def test_bands_that_only_chose_the_fit_s_person_time_do_not_bind_new_people():
    options = {"formula": "x", "split_at": [2006], "where": "band = 'after 2006'"}
    late = PEOPLE.filter(pl.col("stop") > 2006).with_columns(pl.col("start").clip(2006))
    assert_close(
        coxpois.fit(PEOPLE, **options).predict(late)["cumhaz"], coxpois.fit(late, formula="x").predict(late)["cumhaz"]
    )


@pytest.mark.parametrize("role", ["strata", "clusters", "offset"])
def test_a_prediction_looks_up_the_roles_that_the_fit_did(role):
    regions = pl.DataFrame({"city": range(CITIES), "region": [0, 1, 2] * 2, "noise": RNG.normal(size=CITIES)})
    joined, options = PEOPLE.join(regions, on="city", maintain_order="left"), {role: "region", "formula": "x + noise"}
    fit = coxpois.fit(PEOPLE, secondary=regions, **options)
    assert_close(fit.predict(PEOPLE, secondary=regions)["cumhaz"], fit.predict(joined)["cumhaz"])


def test_a_derived_column_s_codes_are_respelt_for_the_new_table():
    padded = PEOPLE.with_columns(code=pl.format("0{}", pl.col("city") + 800))
    fit = coxpois.fit(padded, formula="x + north", derive="north=code in ('0800', '0801')")
    bare = padded.with_columns(pl.col("code").str.strip_prefix("0"))
    assert_close(fit.predict(bare)["cumhaz"], fit.predict(padded)["cumhaz"])


def test_keys_in_the_fit_s_text_option_stay_as_typed():
    codes = dict(enumerate(["1", "01", "2", "02", "3", "03"]))
    people, air = (table.with_columns(pl.col("city").replace_strict(codes)) for table in (PEOPLE, AIR))
    typed = coxpois.fit(people, secondary=air, period="when", formula="pm", text="city")
    numbered = coxpois.fit(PEOPLE, secondary=AIR, period="when", formula="pm")
    assert_close(typed.predict(people, secondary=air)["cumhaz"], numbered.predict(PEOPLE, secondary=AIR)["cumhaz"])


def test_new_dates_are_read_in_the_fit_s_format(tmp_path):
    days = [date(2000 + month // 12, 1 + month % 12, 2) for month in range(25)]  # day and month could be either way
    dated = PEOPLE.with_columns(pl.Series(days).gather(PEOPLE[n].cast(int) - 2000).alias(n) for n in ("start", "stop"))
    dated.with_columns(pl.col("start", "stop").dt.strftime("%d/%m/%Y")).write_csv(path := tmp_path / "people.csv")
    fit = coxpois.fit(path, formula="x", date_format="%d/%m/%Y")
    dated.write_csv(iso := tmp_path / "iso.csv")
    for table in (path, iso):
        assert_close(fit.predict(table)["cumhaz"], fit.predict(dated)["cumhaz"])


def run(command, people, text=(), secondary=(), **options):
    """A command on these people. A prediction's fit is to sound ones."""
    if command == "predict":
        return coxpois.fit(PEOPLE, secondary=secondary, **options).predict(people, text=text, secondary=secondary)
    return getattr(coxpois, command)(people, text=text, secondary=secondary, **options)


@pytest.mark.parametrize("command", ["fit", "describe", "predict"])
class TestChecksHoldForAll:
    def test_a_code_in_a_variable(self, command):
        coded = PEOPLE.with_columns(x=pl.when(pl.col("id") % 9 == 0).then(-999.0).otherwise("x"))
        with pytest.warns(FitWarning, match="'x' of .* holds -999"):
            run(command, coded, formula="x")

    def test_a_code_in_the_source_of_a_derived_exposure(self, command):
        coded = PEOPLE.with_columns(x=pl.when(pl.col("id") % 9 == 0).then(-999.0).otherwise("x"))
        with pytest.warns(FitWarning, match="'x' of .* holds -999"):
            run(command, coded, secondary=AIR, period="when", formula="dose", derive="dose=pm * x / 1000")

    def test_a_word_in_a_measurement(self, command):
        spoilt = PEOPLE.with_columns(x=pl.when(pl.col("id") == 7).then(pl.lit("<LOD")).otherwise("x"))
        with pytest.raises(InputError, match="<LOD"):
            run(command, spoilt, formula="x")

    def test_a_case_that_passes_over_a_missing_value(self, command):
        derive = "heavy=case when bmi > 0 then 1 else 0 end"
        with pytest.warns(FitWarning, match="gives a value to 2 rows"):
            people = PEOPLE.with_columns(bmi=pl.when(pl.int_range(pl.len()) > 1).then(pl.col("id").sin()))
            run(command, people, formula="heavy", derive=derive)

    def test_a_text_option_that_names_no_column(self, command):
        with pytest.raises(InputError, match="--text names 'zipcode'"):
            run(command, PEOPLE, formula="x", text="zipcode")


@pytest.mark.parametrize("command", ["fit", "describe"])
def test_people_are_not_grouped_by_their_future(command):
    with pytest.raises(InputError, match="'late' is derived from 'stop'"):
        run(command, PEOPLE, formula="x", derive="late=stop > 2008", by="late")
