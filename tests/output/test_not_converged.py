"""Every file that comes from a fit that did not converge says so, and no other does."""

import json

import numpy as np
import polars as pl
import pytest
from matplotlib.image import imread
from polars.testing import assert_frame_equal

import coxpois
from coxpois.output.not_converged import COLUMN, NOTICE
from tests import cohorts

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
PEOPLE = cohorts.cohort(people=300, cities=8).with_columns(note=pl.when(pl.col("zip") == 0).then(pl.lit("=a")))
OPTIONS = {"formula": "x + C(zip)", "strata": [], "by": "smoker", "ph_test": True, "diagnostics": True}
OPTIONS |= {"where": "id > 1", "curve": {"x": 0}, "robust": "city"}


def says_so(path):
    if path.suffix == ".json":
        return json.loads(path.read_bytes()).get("converged") is False
    if path.suffix == ".png":  # a stroke of the stamp's red, near the middle
        red, green, blue, _ = np.moveaxis(np.array_split(imread(path), 3)[1], -1, 0)
        return ((red > 0.7) & (green < 0.45) & (abs(green - blue) < 0.05)).sum() > 500
    if path.suffix in (".csv", ".parquet"):
        table = pl.read_csv(path) if path.suffix == ".csv" else pl.read_parquet(path)
        return COLUMN in table.columns and not table[COLUMN].all()
    return NOTICE in path.read_text(encoding="utf-8")


@pytest.mark.parametrize("iterations", [1, 30])
def test_all_the_files_of_a_fit_its_subgroups_and_a_comparison(iterations, tmp_path):
    fit = coxpois.fit(PEOPLE, max_iterations=iterations, out=tmp_path / "fit", **OPTIONS)
    comparison = coxpois.compare(fit, coxpois.fit(PEOPLE, formula="x"))
    comparison.save(tmp_path / "comparison")
    coxpois.predict(fit, primary=PEOPLE.unique("id").drop("start"), average=True, times=[3, 6], out=tmp_path / "new")
    files = [path for path in tmp_path.rglob("[!.]*") if path.is_file()]
    assert {path.suffix for path in files} == {".csv", ".parquet", ".json", ".png", ".md", ".tex", ".html"}
    assert [path for path in files if says_so(path) == fit.converged] == []
    for figure in (fit.plot(), comparison.plot()):
        assert any(text.get_text() == "NOT CONVERGED" for text in figure.texts) == (iterations == 1)
    if not fit.converged:
        assert dict(comparison.table["model", COLUMN].iter_rows()) == {"model 1": False, "model 2": True}


def test_a_marked_fit_loads_as_it_was_and_can_be_saved_again(tmp_path):
    fit = coxpois.fit(PEOPLE, max_iterations=1, out=tmp_path / "first", **OPTIONS)
    coxpois.Fit.load(tmp_path / "first").save(tmp_path / "second")
    loaded = coxpois.Fit.load(tmp_path / "second")
    for name, table in fit.tables.items():
        assert_frame_equal(loaded.tables[name], table)
    assert_frame_equal(loaded.residuals("dfbeta"), fit.residuals("dfbeta"))
    assert loaded.record["options"]["where"] == "id > 1" and says_so(tmp_path / "second" / "dfbeta.parquet")
