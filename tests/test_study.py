"""The example study, as a script and as a control file."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import coxpois
from coxpois.cli.main import main

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
def test_the_script_and_the_control_file_tell_one_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = runpy.run_path(str(EXAMPLES / "study.py"))
    row = script["main"].coefficients.row(0, named=True)
    assert row["hr_low"] < np.exp(0.06) < row["hr_high"]
    assert {path.name for path in Path("study").iterdir()} == {"main", "curve.png", "map.png", "sensitivity.png"}

    shutil.copy(EXAMPLES / "study.toml", "cohort")
    assert main(["fit", "cohort/study.toml", "--out", "models"]) == 0
    assert main(["compare", "models"]) == 0
    table = pl.read_csv("coxpois-comparison/comparison.csv")
    assert table["model"].n_unique() == len(list(Path("models").glob("*/report.html"))) == 4
    assert table.filter(model="main")["hr"].item() == pytest.approx(row["hr"])
    np.testing.assert_allclose(
        coxpois.Fit.load("models/spline").tables["curves"]["hr"], script["spline"].curve("pm25", 10)["hr"]
    )
