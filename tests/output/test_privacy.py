"""No id reaches a file that may be shared, and the saved fit loses nothing by it."""

import polars as pl
import pytest

import coxpois
from coxpois.output.privacy import PRIVATE
from tests.cohorts import cohort, fit

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
PEOPLE = cohort().with_columns(pl.format("QZ{}", "id").alias("id"))
PEOPLE = pl.concat([PEOPLE, PEOPLE.head(1)])  # whose overlap a warning names
PLACES = PEOPLE.unique("id", maintain_order=True).select("id", x=pl.col("x") * 9, y="stop")


def naming(folder):
    texts = {path: path.read_text(errors="ignore") for path in folder.rglob("*.*") if path.is_file()}
    return [
        path.name for path, text in texts.items() if path.suffix not in (".parquet", ".png", ".pdf") and "QZ" in text
    ]


@pytest.mark.parametrize(
    ("column", "options"),
    [
        ("id", {"where": "ID != 'QZ7'", "by": "smoker"}),
        (
            "id",
            {"derive": {"who": "lower(id)", "odd": "who = lower('QZ7')"}, "where": "who != lower('QZ8') and not odd"},
        ),
        ("id", {"scenario": ["x=case when id = 'QZ7' then 99 else x end", "x=case when id = 'QZ8' then 0 else x end"]}),
        ("id", {"clusters": "id", "fix": {"id.variance": 0.2, "id.range": 1}, "locations": {"id": PLACES}}),
        ("subject", {"robust": "subject", "where": "subject != 'QZ7'"}),
        ("bene id", {"id": "bene id", "where": "\"bene id\" != 'QZ7'"}),
        ("raw", {"derive": {"person": "upper(raw)"}, "id": "person", "where": "raw != 'QZ7'"}),
    ],
)
def test_a_fit_names_nobody_and_loads_as_it_was(column, options, tmp_path):
    new = fit(PEOPLE.rename({"id": column}), formula="x", diagnostics=True, out=tmp_path, **options)
    assert "QZ" in new.tables["influence"]["group"][0] and not naming(tmp_path)
    loaded = coxpois.Fit.load(tmp_path)
    assert all(table.equals(loaded.tables[name]) for name, table in new.tables.items())
    assert all(loaded.record["options"][key] == new.record["options"][key] for key in ("where", "derive", "scenario"))
    assert pl.read_csv(tmp_path / "influence.csv")["group"].to_list() == [f"person {n}" for n in range(1, 11)]


def test_predictions_with_a_column_derived_from_ids(tmp_path):
    listed = ", ".join(f"'QZ{number}'" for number in range(40))
    new = fit(PEOPLE, derive={"early": f"id in ({listed})"}, formula="x + early", out=tmp_path / "fit")
    some, want = PEOPLE[1:-1], new.predict(PEOPLE[1:-1])
    assert coxpois.predict(tmp_path / "fit", some).equals(want) and not naming(tmp_path)
    (tmp_path / "fit" / PRIVATE).unlink()
    with pytest.raises(coxpois.InputError, match="must have early"):
        coxpois.predict(tmp_path / "fit", some)
    given = some.with_columns(early=pl.col("id").str.slice(2).cast(int) < 40)
    assert coxpois.predict(tmp_path / "fit", given).equals(want)


def test_a_condition_on_other_columns_is_recorded(tmp_path):
    fit(PEOPLE, formula="x", where="city != 1", out=tmp_path)
    assert "city != 1" in (tmp_path / "fit.json").read_text()
    assert pl.read_parquet(tmp_path / PRIVATE)["what"].to_list() == ["warning 1"]  # of the rows that overlap


def test_a_prediction_names_nobody(tmp_path):
    scenario = "x=case when id = 'QZ7' then 0 else x end"
    coxpois.predict(
        fit(PEOPLE, formula="x"), PEOPLE[1:-1], times=5, average=True, since_entry=True, scenario=scenario, out=tmp_path
    )
    assert pl.read_csv(tmp_path / "average.csv")["scenario"].n_unique() == 2 and not naming(tmp_path)


def test_a_description_names_nobody(tmp_path):
    description = coxpois.describe(PEOPLE, variables="x", derive={"who": "id"}, where="who != 'QZ7'", out=tmp_path)
    assert "QZ0" in description.warnings[0] and not naming(tmp_path)
