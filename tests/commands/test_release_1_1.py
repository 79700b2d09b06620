"""What releases 1.0 and 1.1 saved opens whole, and is described as it was made.

tests/fixtures/release_1_1 was written by commit f9c6c1a from the cohort of store_v1.py, to which it added a repeated
row and, for the store, a line of totals. It must never be written again.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import coxpois
from tests.fixtures.store_v1 import primary, secondary

FIXTURES = Path(__file__).parents[1] / "fixtures"
OLD = FIXTURES / "release_1_1"
FITS = ["fit_v1", *(f"release_1_1/{name}" for name in ("robust", "spatial", "spatial/sex=F", "counts"))]
RENAMED = {"robust_chi2": "chi2", "robust_p": "p"}

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")


def as_saved(folder, name):
    """A table as another program reads it, with its robust test in the place of the one for independent rows."""
    path = folder / f"{name}.csv"
    table = pl.read_csv(path) if path.exists() else pl.read_parquet(path.with_suffix(".parquet"))
    if "robust_p" in table.columns:
        return table.drop(RENAMED.values()).rename(RENAMED)
    return table.drop("p") if name == "moran" else table


def report_of(name, out):
    coxpois.Fit.load(FIXTURES / name).save(out, report=True)
    return (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", FITS)
def test_every_table_is_there_and_is_printed_and_drawn(name):
    fit, record = coxpois.Fit.load(FIXTURES / name), json.loads((FIXTURES / name / "fit.json").read_bytes())
    assert list(fit.tables) == list(record["tables"])
    for table, frame in fit.tables.items():
        saved = as_saved(FIXTURES / name, table)
        assert_frame_equal(frame[saved.columns], saved.cast(frame[saved.columns].schema))
    assert np.array_equal(fit.vcov, record["covariance"]) and fit.warnings == record["warnings"]
    assert all(f"{hr:.3f}" in repr(fit) and f"{hr:.3f}" in fit._repr_html_() for hr in fit.coefficients["hr"])
    assert "forest" in fit.figures and all(fit.plot(figure).axes for figure in fit.figures)


@pytest.mark.parametrize("name", FITS)
def test_saved_again_it_is_the_same_fit_in_the_current_format(name, tmp_path):
    assert "Analyses used coxpois 1." in report_of(name, tmp_path)
    old, again = coxpois.Fit.load(FIXTURES / name), coxpois.Fit.load(tmp_path)
    assert json.loads((tmp_path / "fit.json").read_bytes())["format_version"] == 2
    assert repr(again) == repr(old) and again.record == old.record | {
        "options": old.record["options"] | {"report": True}
    }
    assert all(again.tables[table].equals(frame) for table, frame in old.tables.items())
    assert list(again.subgroups) == list(old.subgroups)


def test_the_methods_are_those_of_its_day(tmp_path):
    robust = report_of("release_1_1/robust", tmp_path / "robust")
    for words in ("Breslow", "with no small-sample correction", "95% percentile intervals", "sampling weights"):
        assert words in robust
    assert "Efron" not in robust and "Likelihood-ratio" not in robust and "Had pm25 never been above 10" in robust
    assert "nugget" not in report_of("release_1_1/spatial", tmp_path / "spatial")
    assert "overdispersion" not in report_of("release_1_1/counts", tmp_path / "counts")
    assert coxpois.Fit.load(OLD / "counts").record["options"]["robust"] == ""
    assert coxpois.Fit.load(FIXTURES / "fit_v1").record["options"]["nugget"] is False


def test_neighbors_meant_the_moving_average(tmp_path):
    file = Path(shutil.copytree(OLD / "spatial", tmp_path / "old")) / "fit.json"
    record = json.loads(file.read_bytes())
    record["options"] |= {"locations": {}, "neighbors": {"city": "links.csv"}}
    record["levels"][0]["model"] = "moving-average"
    file.write_text(json.dumps(record))
    assert coxpois.Fit.load(file.parent).record["options"]["covariance"] == {"city": "moving-average"}


def test_what_was_private_stays_so(tmp_path):
    assert coxpois.Fit.load(OLD / "robust").record["options"]["where"] == "id not in (3, 4)"
    assert "(3, 4)" not in report_of("release_1_1/robust", tmp_path / "robust")
    shared = shutil.copytree(OLD / "robust", tmp_path / "shared", ignore=shutil.ignore_patterns("private.parquet"))
    assert coxpois.Fit.load(shared).record["withheld"] == ["where"]
    assert "Dropped 1 row" not in report_of("fit_v1", tmp_path / "first")  # 1.0 left ids in its warnings


@pytest.mark.parametrize(
    ("name", "survival"),
    [
        ("robust", [0.8681231505721546, 0.7056232415733047, 0.7882255872860015, 0.5600049390393153]),
        ("spatial", [0.7336384107081059, 0.4667501526620222, 0.8572500900805834, 0.6880468338253323]),
    ],
)
def test_predictions_are_those_that_release_gave(name, survival):
    people = primary().head(6).with_columns(start=4)
    predicted = coxpois.Fit.load(OLD / name).predict(people, secondary=secondary(), times=[8, 12])
    np.testing.assert_allclose(predicted["survival"][:4], survival, rtol=1e-12)


def test_subgroups_comparisons_curves_and_residuals(tmp_path):
    robust, spatial, counts = (coxpois.Fit.load(OLD / name) for name in ("robust", "spatial", "counts"))
    assert list(spatial.subgroups) == ["sex=F", "sex=M"]
    by_sex = spatial.tables["subgroups"].drop_nulls("by")
    assert coxpois.compare(spatial).table["hr"].to_list() == by_sex["hr"].to_list()
    comparison = coxpois.compare(robust, spatial, counts, FIXTURES / "fit_v1", terms="all", out=tmp_path)
    assert comparison.table["model"].n_unique() == 4
    assert_frame_equal(robust.curve("pm25", 10), robust.tables["curves"])
    assert counts.residuals().equals(pl.read_parquet(OLD / "counts" / "martingale.parquet"))
    cells = pl.DataFrame({"sex": "F", "smoker": [0, 1], "years": 1.0})
    rates = counts.predict(cells)["rate"]
    assert rates[1] / rates[0] == pytest.approx(counts.coefficients["hr"][0])


def test_the_store_fits_and_warns_again():
    people = pl.concat([primary(), primary()[7]])
    with pytest.warns(coxpois.FitWarning, match="Total"):
        stored = coxpois.fit(store=OLD / "store.h5", formula="pm25 + smoker")
    direct = coxpois.fit(people, secondary=secondary(), formula="pm25 + smoker")
    assert any("Total" in text for text in stored.warnings)
    assert_frame_equal(stored.coefficients, direct.coefficients)
