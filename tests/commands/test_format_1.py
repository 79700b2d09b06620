"""The store, control file and saved fit of format 1 work together, and a damaged saved fit is refused."""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import coxpois
from coxpois.cli.main import main
from tests.fixtures.store_v1 import primary, secondary

FIXTURES = Path(__file__).parents[1] / "fixtures"
RECORD = json.loads((FIXTURES / "fit_v1" / "fit.json").read_text(encoding="utf-8"))
FILES = sorted(path.name for path in (FIXTURES / "fit_v1").iterdir())

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Path(shutil.copytree(FIXTURES / "fit_v1", "old"))


def test_the_saved_fit_opens_whole():
    fit = coxpois.Fit.load(FIXTURES / "fit_v1")
    assert set(fit.tables) == {Path(name).stem for name in FILES} - {"fit"}
    brought_up_to_date = {"format_version", "tables", "warnings", "options", "secondary", "wald", "curves"}
    assert all(fit.record[key] == RECORD[key] for key in RECORD.keys() - brought_up_to_date)
    assert fit.warnings == RECORD["warnings"] and fit.record["options"].items() >= RECORD["options"].items()
    np.testing.assert_allclose(np.sqrt(fit.vcov.diagonal()), fit.coefficients["se"])
    assert all(term in str(fit) for term in RECORD["terms"])


def test_the_control_file_over_the_store_gives_the_saved_fit():
    old, new = coxpois.Fit.load(FIXTURES / "fit_v1"), coxpois.fit_many(FIXTURES / "control_v1.toml", ties="breslow")
    for name, table in old.tables.items():
        saved = list(RECORD["tables"][name] or pl.read_parquet_schema(FIXTURES / "fit_v1" / f"{name}.parquet"))
        assert_frame_equal(new["saved"].tables[name][saved], table[saved], rel_tol=1e-6, abs_tol=1e-9)
    assert new["saved"].loglik == pytest.approx(old.loglik, rel=1e-9)
    assert new["plain"].coefficients["per"].to_list() == [10, 1]


def test_the_commands_predict_from_it_and_compare_it(saved):
    primary().write_csv("people.csv")
    secondary().write_csv("air.csv")
    assert main(["fit", str(FIXTURES / "control_v1.toml"), "--ties", "breslow", "--out", "new"]) == 0
    assert main(["compare", "old", "new", "--terms", "age"]) == 0
    ratios = dict(pl.read_csv("coxpois-comparison/comparison.csv")["model", "hr"].iter_rows())
    assert ratios["old"] == pytest.approx(ratios["saved"]) and len(ratios) == 3
    for folder, out in (("old", "a"), ("new/saved", "b")):
        assert main(["predict", folder, "--primary", "people.csv", "--secondary", "air.csv", "--out", out]) == 0
    old, new = (pl.read_parquet(f"{out}/predictions.parquet") for out in "ab")
    intervals = ["cumhaz_se", "survival_low", "survival_high"]  # format 1 did not save the baseline's variance
    assert_frame_equal(old.drop(intervals), new.drop(intervals), rel_tol=1e-6)
    assert all(old[name].is_null().all() and new[name].is_not_null().any() for name in intervals)


def test_a_newer_fit_or_control_file_is_refused(saved):
    (saved / "fit.json").write_text(json.dumps(RECORD | {"format_version": 3}))
    with pytest.raises(coxpois.InputError, match="old has format 3, newer"):
        coxpois.Fit.load(saved)
    Path("newer.toml").write_text("format_version = 2\n")
    with pytest.raises(coxpois.InputError, match="newer.toml has format_version 2"):
        coxpois.fit("newer.toml")


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("damage", ["gone", "emptied", "cut", "cut at its end"])
def test_a_damaged_file_is_refused_by_name(saved, name, damage):
    whole = (saved / name).read_bytes()
    (saved / name).unlink()
    if damage != "gone":
        (saved / name).write_bytes(whole[: {"emptied": 0, "cut": len(whole) // 2, "cut at its end": -4}[damage]])
    with pytest.raises(coxpois.InputError, match=name):
        coxpois.Fit.load(saved)


def test_a_record_that_lacks_a_key_or_a_table_is_refused(saved):
    lacking = [{key: value for key, value in RECORD.items() if key != gone} for gone in RECORD]
    lacking.append(RECORD | {"tables": {"coefficients": RECORD["tables"]["coefficients"]}})
    for record in lacking:
        (saved / "fit.json").write_text(json.dumps(record))
        with pytest.raises(coxpois.InputError, match="fit.json is missing or damaged"):
            coxpois.Fit.load(saved)
