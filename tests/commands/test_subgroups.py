"""--by, against refits with --where."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import coxpois
from coxpois.cli.main import main
from tests.readers import AIR, PEOPLE, fit

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
RATIO = ["per", "hr", "hr_low", "hr_high"]


def subgroups(fitted):
    return fitted.tables["subgroups"].drop_nulls("by")


@pytest.mark.parametrize("more", [{}, {"clusters": "city"}, {"robust": "city", "memory": "12MB"}])
def test_each_subgroup_is_the_fit_to_its_rows(more):
    model = {"per": {"pm25": 10}, **more}
    fitted = fit(formula="pm25 + age + sex", by="sex", where="age < 55 or age > 58", reference={"sex": "m"}, **model)
    assert list(fitted.subgroups) == ["sex=f", "sex=m"]
    for row, (sex, own) in zip(
        subgroups(fitted).to_dicts(), zip("fm", fitted.subgroups.values(), strict=True), strict=True
    ):
        alone = fit(formula="pm25 + age", where=f"(age < 55 or age > 58) and sex = '{sex}'", **model)
        assert [row[key] for key in RATIO] == pytest.approx(alone.coefficients.select(RATIO).row(0))
        assert row["events"] == alone.record["events"] and own.loglik == pytest.approx(alone.loglik)
    whole = fit(formula="pm25 + age + sex", where="age < 55 or age > 58", reference={"sex": "m"}, **model)
    np.testing.assert_allclose(fitted.residuals()["martingale"], whole.residuals()["martingale"], atol=1e-6)


def test_the_p_for_interaction_is_cochrans_q_of_independent_subgroups():
    fitted = fit(formula="pm25 + age + sex", by=["stage", "smoker"], robust="")
    for by in ("stage", "smoker"):
        own = [one.coefficients.select("coef", "se").row(0) for name, one in fitted.subgroups.items() if by in name]
        coef, se = np.array(own).T
        q = np.sum(((coef - np.average(coef, weights=se**-2)) / se) ** 2)
        assert subgroups(fitted).filter(by=by)["p_interaction"][0] == pytest.approx(stats.chi2.sf(q, len(own) - 1))


def test_increments_and_scales_are_the_whole_cohorts():
    people = PEOPLE.with_columns(age=pl.col("age") * pl.col("stage"))
    spread = fit(people, formula="age", per={"age": "iqr"}, by="stage")
    assert subgroups(spread)["per"].to_list() == pytest.approx([spread.coefficients["per"][0]] * 3)
    scaled = fit(people, formula="scale(age)", by="stage")
    per_unit = [one.coefficients["coef"][0] for one in spread.subgroups.values()]
    assert np.log(subgroups(scaled)["hr"].to_numpy()) / people["age"].std() == pytest.approx(per_unit, rel=1e-5)


def test_a_column_of_a_secondary_table_divides_person_time():
    air = AIR.with_columns(late=pl.col("start") >= 4)
    fitted = coxpois.fit(PEOPLE, secondary=air, formula="pm25 + age", by="late")
    early = PEOPLE.with_columns(event=pl.col("event") * (pl.col("stop") <= 4), stop=pl.col("stop").clip(0, 4))
    assert subgroups(fitted)["hr"][0] == pytest.approx(fit(early, formula="pm25 + age").coefficients["hr"][0])
    assert (
        subgroups(fitted)["events"].sum() == fitted.record["events"] and 0 < subgroups(fitted)["p_interaction"][0] < 1
    )


@pytest.mark.parametrize(
    ("people", "options", "message"),
    [
        (PEOPLE.with_columns(event=pl.col("event") * (pl.col("stage") != 2)), {}, "stage = 2 has no events"),
        (PEOPLE.with_columns(age=pl.when(pl.col("stage") < 3).then("age")), {}, "stage = 3 is empty"),
        (PEOPLE, {"by": "sex", "where": "sex = 'f'"}, "sex = m is empty"),
        (PEOPLE, {"by": "age"}, "more than 60 subgroups"),
        (PEOPLE, {"by": "stgae"}, "--by.*stgae"),
        (PEOPLE, {"by": "sex,SEX"}, "twice"),
    ],
)
def test_what_makes_no_subgroups_is_refused_and_writes_nothing(people, options, message, tmp_path):
    with pytest.raises(coxpois.InputError, match=message):
        fit(people, **{"formula": "age", "by": "stage", "out": tmp_path / "out", **options})
    assert not list(tmp_path.iterdir())


def test_a_subgroup_may_be_left_out_by_name_and_rows_in_none_are_counted():
    people = PEOPLE.with_columns(stage=pl.when(pl.col("id") >= 7).then("stage"))
    fitted = fit(people, formula="age", by="stage", where="stage is null or stage != 2")
    assert list(fitted.subgroups) == ["stage=1", "stage=3"]
    assert any("7 of the rows have no value of 'stage'" in text for text in fitted.warnings)


def test_awkward_levels_get_folders_of_their_own_which_a_later_run_removes(tmp_path):
    names = {1: "../it's", 2: "A/b", 3: "a_B"}
    fit(PEOPLE.with_columns(pl.col("stage").replace_strict(names)), formula="age", by="stage", out=tmp_path)
    loaded = coxpois.Fit.load(tmp_path)
    assert sorted(loaded.subgroups) == sorted(path.name for path in tmp_path.iterdir() if path.is_dir())
    assert sum(one.residuals()["martingale"].count() for one in loaded.subgroups.values()) == PEOPLE.height
    assert coxpois.compare(tmp_path).table["hr"].to_list() == subgroups(loaded)["hr"].to_list()
    (tmp_path / "stage=A_b" / "mine.txt").write_text("keep")
    fit(formula="age", out=tmp_path)
    assert [path.name for path in tmp_path.glob("*/*")] == ["mine.txt"] and not (tmp_path / "subgroups.csv").exists()


def test_a_control_file_keeps_its_order_and_says_when_a_where_is_replaced(tmp_path, capsys):
    PEOPLE.write_csv(tmp_path / "people.csv")
    (tmp_path / "study.toml").write_text(
        'primary = "people.csv"\nformula = "age"\nwhere = "id > 9"\nreport = false\n'
        '[models.main]\n[models.by-sex]\nby = "sex"\n[models.late]\nwhere = "id > 99"\n'
        '[models.both]\nwhere = "id > 9 and age > 50"\n'
    )
    assert main(["fit", str(tmp_path / "study.toml"), "--out", str(tmp_path / "study")]) == 0
    said = capsys.readouterr().err
    assert "`where` of model late replaces" in said and "model both replaces" not in said
    assert coxpois.compare(tmp_path / "study").table["model"].to_list() == ["main", "by-sex", "late", "both"]
    assert {"sex=f", "sex=m", "subgroups.csv", "subgroups.png"} <= {
        p.name for p in (tmp_path / "study/by-sex").iterdir()
    }


def test_a_penalised_spline_is_tested_for_interaction_without_its_penalty():
    smooth, fixed = (
        fit(formula=f"{term} + sex", by="smoker", curve={"age": 55}, robust="city")
        for term in ("pspline(age)", "ns(age, df=3)")
    )
    assert subgroups(smooth)["p_interaction"].to_list() == pytest.approx(subgroups(fixed)["p_interaction"].to_list())
    assert "see curve" in repr(smooth) and "not estimable" not in repr(smooth)
