"""What is withheld is decided from SQL's own names and from messages' parts, and never from their words."""

import json

import polars as pl
import pytest

import coxpois
from coxpois.formula.expression import names_in
from coxpois.output.privacy import PRIVATE, personal_columns_in, shown_condition
from tests.cohorts import cohort, fit

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
PEOPLE = cohort().with_columns(pl.format("QZ{}", "id").alias("id"))


def shared_text(folder):
    return " ".join(path.read_text("utf-8") for path in folder.iterdir() if path.suffix not in (".parquet", ".png"))


@pytest.mark.parametrize(
    ("sql", "names"),
    [
        ("upper(raw) || 'id'", ("raw",)),
        ("case when a > 1 then b else c end", ("a", "b", "c")),
        ("upper(end) = case", ("end", "case")),
        ('"bene id" = `x``y` and ph.ecog in (1, 2)', ("bene id", "x`y", "ph.ecog")),
    ],
)
def test_the_columns_that_sql_names(sql, names):
    assert names_in(sql) == names


@pytest.mark.parametrize(
    "sql", ["ID = 7", "id.x = 7", '"patient id" = 7', "x = '(not shown here)' or id = 7", "id = '7"]
)
def test_a_condition_on_people_is_withheld(sql):
    assert "7" not in shown_condition(sql, ["id"])


def test_only_columns_stand_for_an_id():
    options = {
        "id": "who",
        "derive": {"who": "case when a > 0 then raw else 'none' end", "old": "case when b then 1 end"},
    }
    assert set(personal_columns_in(options)) == {"who", "id", "a", "raw"}


def test_a_blank_scenario_names_nobody_in_its_warning(tmp_path):
    scenario = "twice=case when id = 'QZ7' then 0 else twice + 1 end"
    new = fit(
        PEOPLE.with_columns(twice=2 * pl.col("x")), formula="x + twice", scenario=scenario, out=tmp_path, report=True
    )
    assert any("is left blank" in text and "QZ7" in text for text in new.warnings)
    assert "is left blank" in shared_text(tmp_path) and "QZ7" not in shared_text(tmp_path)
    assert "QZ7" not in repr(new).partition("Warnings")[0]


def test_sql_that_a_shared_folder_lacks_stays_withheld_and_is_not_compared(tmp_path):
    for name, formula, last in (("small", "odd", 7), ("large", "odd + x", 8)):
        fit(PEOPLE, formula=formula, derive={"odd": f"right(id, 1) = '{last}'"}, robust="", out=tmp_path / name)
        (tmp_path / name / PRIVATE).unlink()
    comparison = coxpois.compare(tmp_path / "small", tmp_path / "large")
    assert comparison.table["lr_reason"][-1] == "small derives a column in another way"
    coxpois.Fit.load(tmp_path / "small").save(tmp_path / "again")
    before, after = (json.loads((tmp_path / name / "fit.json").read_bytes()) for name in ("small", "again"))
    assert before == after and after["withheld"] == ["derive odd"]


def test_a_small_count_is_rough_from_the_warning_to_the_report(tmp_path):
    people = PEOPLE.with_columns(x=pl.when(pl.int_range(pl.len()) >= 3).then("x"))
    with pytest.warns(coxpois.FitWarning, match="fewer than 11 rows"):
        new = coxpois.fit(people, formula="x", min_cell=11, out=tmp_path / "fit", report=True)
    for text in (repr(new), *((tmp_path / "fit" / name).read_text("utf-8") for name in ("fit.json", "report.html"))):
        assert "fewer than 11 rows" in text and "Dropped 3" not in text
    coxpois.predict(new, people, times=2, average=True, since_entry=True, out=tmp_path / "average")
    warnings = json.loads((tmp_path / "average" / "predictions.json").read_bytes())["warnings"]
    assert warnings and all("fewer than 11" in text and " 3 " not in text for text in warnings)


def test_common_policies_are_put_in_words():
    words = {
        "x = least(0.5, X)": "Had x never been above 0.5",
        "x=greatest(x, -1)": "Had x never been below -1",
        "x=x - 2": "Had x been lower by 2",
        "x=1 + x": "Under the scenario x=1 + x",
        "x=x+1": "Had x been higher by 1",
        "x=2 - x": "Under the scenario x=2 - x",
        "x=0.9 * x": "Had x been 0.9 times what it was",
        "x=-1": "Had x been -1 for everyone",
        "x=least(2 * x, 1)": "Under the scenario x=least(2 * x, 1)",
        "x=least(smoker, 1)": "Under the scenario x=least(smoker, 1)",
        "x=0; smoker=0": "Under the scenario x=0; smoker=0",
    }
    printed = " ".join(repr(fit(PEOPLE, formula="x + smoker", scenario=list(words))).split())
    assert [text for text in words.values() if f"{text}, an estimated" not in printed] == []
