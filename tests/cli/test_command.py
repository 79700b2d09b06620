"""The command as a user meets it: streams, exit status, control files and faults."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import polars as pl
import pytest

import coxpois
from coxpois.cli.main import main
from coxpois.commands.registry import COMMANDS
from tests.cohorts import air, assert_same_estimates, assert_same_fit, cohort, fit

FIT = ["fit", "--primary", "people.csv", "--secondary", "air.parquet"]
PROGRAM = [sys.executable, "-m", "coxpois"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scratch").mkdir()
    cohort().write_csv("people.csv")
    air().write_parquet("air.parquet")
    return tmp_path


def contents(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_the_main_job(capsys):
    assert main(FIT) == 0
    out, err = capsys.readouterr()
    assert "hazard ratio" in out and "150 people" in out and "Wald test" in out and "Likelihood" not in out
    assert "Roles in people.csv" in err and "robust by 'city'" in err and "Iteration" not in out
    assert_same_fit(coxpois.Fit.load("coxpois-out"), fit(cohort(), secondary=air()))
    record = json.loads(Path("coxpois-out/fit.json").read_text())
    assert record["events"] == cohort()["event"].sum() and record["options"]["ties"] == "efron"
    assert [table["name"] for table in record["inputs"]] == ["people.csv", "air.parquet"]


def test_the_library_prints_and_writes_nothing(capfd):
    before = contents()
    fit("people.csv", secondary="air.parquet", scratch="scratch")
    assert capfd.readouterr() == ("", "") and contents() == before and not os.listdir("scratch")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([*FIT, "--formula", "smokr"], "smoker"),
        ([*FIT, "--ties", "exact"], "efron, breslow"),
        ([*FIT, "--memory", "500"], "500MB"),
        ([*FIT, "--per", "pm"], "COL=N"),
        ([*FIT, "--clustres", "city"], "--clusters"),
        ([*FIT, "--out", "people.csv"], "is a file"),
        ([*FIT, "--scratch", "people.csv/x"], "--scratch"),
        (["fit", "people.csv"], "--primary"),
        (["fit", "absent.toml"], "absent.toml"),
        (["fit"], "--primary"),
        (["load", "--primary", "people.csv"], "--store"),
        ([*FIT, "--out", "x" * 300], "--out"),
        (["fitt"], "fit"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(arguments, words, capsys):
    before = contents()
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert words in err.splitlines()[-1] and not out and contents() == before


def test_no_convergence_exits_3_with_marked_results(capsys):
    assert main([*FIT, "--max-iterations", "1"]) == 3
    assert "NOT CONVERGED" in capsys.readouterr().out and not coxpois.Fit.load("coxpois-out").converged


def test_load_then_fit_and_check_without_the_files(capsys):
    assert main(["load", *FIT[1:], "--store", "cohort.h5"]) == 0
    os.remove("people.csv"), os.remove("air.parquet")
    assert main(["fit", "--store", "cohort.h5", "--event", "smoker", "--strata", "zip", "--formula", "x + pm"]) == 0
    want = fit(cohort(), secondary=air(), event="smoker", strata="zip", formula="x + pm")
    assert_same_estimates(coxpois.Fit.load("coxpois-out"), want)
    assert main(["check", "--store", "cohort.h5"]) == 0
    assert "checksum" in capsys.readouterr().out
    assert main(["check", "--store", "cohort.h5", "--event", "zip"]) == 2
    cohort(1).write_csv("other.csv")
    before = contents()
    assert main(["check", "--store", "cohort.h5", "--primary", "other.csv"]) == 0 and contents() == before


def test_a_control_file_with_flags_over_it(folder, monkeypatch):
    text = 'Primary = "people.csv"\nsecondary = ["air.parquet"]\nformula = "pm + x"\nties = "efron"\nout = "here"\n'
    Path("model.toml").write_text(
        text + "event-value = 1\n[per]\npm = 10\nx = 3\n", encoding="utf-8-sig", newline="\r\n"
    )
    monkeypatch.chdir("scratch")
    assert main(["fit", "../model.toml", "--ties", "breslow", "--per", "x=2"]) == 0
    result = coxpois.Fit.load(folder / "here")
    assert_same_estimates(result, fit(cohort(), secondary=air(), formula="pm + x", ties="breslow"))
    assert result.coefficients["per"].to_list() == [10, 2]


def test_several_models_share_one_import(capsys):
    text = 'primary = "people.csv"\nformula = "x"\n[models.crude]\n[models.full]\nformula = "x + smoker"\n'
    Path("models.toml").write_text(text)
    assert main(["fit", "models.toml", "--scratch", "scratch"]) == 0
    assert capsys.readouterr().err.count("Importing") == 1 and not os.listdir("scratch")
    fits = coxpois.fit_many("models.toml")
    for name, formula in {"crude": "x", "full": "x + smoker"}.items():
        assert_same_estimates(coxpois.Fit.load(f"coxpois-out/{name}"), fit(cohort(), formula=formula))
        assert_same_estimates(fits[name], fit(cohort(), formula=formula))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("formla = 'x'", "'formula'"),
        ("formula = x", "line 1"),
        ("formula = \u201cx\u201d", "curly"),
        ('primary = "C:\\data\\x.csv"', "backslashes"),
        ("primary = 3", "path"),
        ("threads = 'many'", "whole number"),
        ("format_version = 2", "Upgrade"),
        ("[models.'../up']", "cannot name a folder"),
        ("[models.a]\nprimary = 'x.csv'", "share"),
    ],
)
def test_a_bad_control_file(text, words, capsys):
    Path("model.toml").write_text(text, encoding="utf-8")
    assert main(["fit", "model.toml"]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("shared", [False, True])
def test_a_new_run_replaces_results_and_nothing_else(shared):
    assert main([*FIT, "--out", "out"]) == 0
    if shared:
        Path("out/notes.txt").write_text("mine")
    assert main([*FIT, "--out", "out", "--residuals", "deviance", "--no-report"]) == 0
    written = {"baseline.parquet", "coefficients.csv", "deviance.parquet", "fit.json", ".coxpois-files.json"}
    written |= {"baseline_means.parquet", "baseline_variance.parquet", "levels.csv", "ratios.md", "ratios.tex"}
    written |= {"follow_up.parquet", "influence.csv", "group_dfbeta.parquet", "group_periods.parquet"}
    assert set(os.listdir("out")) == written | ({"notes.txt"} if shared else set())


def test_a_users_file_with_a_results_name_is_not_replaced(capsys):
    Path("coefficients.csv").write_text("mine")
    before = contents()
    assert main([*FIT, "--out", "."]) == 2
    assert "not written by coxpois" in capsys.readouterr().err and contents() == before


def test_labels_stay_text_in_a_spreadsheet():
    result = fit(cohort().select("start", "stop", "event", pl.col("x").alias("=1+1")), out="out")
    assert Path("out/coefficients.csv").read_text().splitlines()[1].startswith("'")
    assert coxpois.Fit.load("out").coefficients.equals(result.coefficients)


@pytest.mark.parametrize(("room", "fitted"), [(1000, False), (12_000, True)])
def test_a_full_disk_leaves_the_earlier_results(room, fitted):
    assert main([*FIT, "--no-report"]) == 0
    assert main(["load", *FIT[1:], "--store", "cohort.h5"]) == 0
    before = contents()

    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    done = subprocess.run([*PROGRAM, "fit", "--store", "cohort.h5"], preexec_fn=limit, capture_output=True, text=True)
    assert done.returncode == 2 and "another --out" in done.stderr and "Traceback" not in done.stderr
    after = contents()
    assert bool(after.pop(Path(".coxpois-out.checkpoint"), None)) == fitted  # a finished fit is not lost
    assert after == before


@pytest.mark.parametrize("how", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_being_stopped_while_writing_leaves_the_earlier_results(how):
    arguments = [*FIT, "--scratch", "scratch", "--no-report"]
    assert main(arguments) == 0
    before, listed = contents("coxpois-out"), sorted(os.listdir())
    script = (
        "import os, signal, time, coxpois.results.fit as fit; from coxpois.cli.main import main\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # a background job starts with it ignored
        f"fit.write_fit = lambda *_: (os.kill(os.getpid(), signal.{how}), time.sleep(30))\n"
        "raise SystemExit(main())"
    )
    done = subprocess.run([sys.executable, "-c", script, *arguments, "--ties", "efron"], capture_output=True, text=True)
    assert done.returncode == (-9 if how == "SIGKILL" else 130) and "Traceback" not in done.stderr
    assert contents("coxpois-out") == before
    assert bool(os.listdir("scratch")) == (how == "SIGKILL")
    assert main([*arguments, "--ties", "efron", "--resume"]) == 0  # and this clears what a kill left behind
    assert sorted(os.listdir()) == listed and not os.listdir("scratch")


def test_it_runs_with_nowhere_to_cache(folder):
    """Files where the cache folders would be stop even root from writing them."""
    shutil.copytree(Path(coxpois.__file__).parent, "site/coxpois", ignore=shutil.ignore_patterns("__pycache__"))
    for package in Path("site").rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    nowhere = str(folder / "people.csv")
    settings = {"PYTHONPATH": "site", "HOME": nowhere, "XDG_CACHE_HOME": nowhere, "NUMBA_CACHE_DIR": ""}
    done = subprocess.run([*PROGRAM, *FIT], env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0 and "Compiling" in done.stderr


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from coxpois.cli.main import main\n"
        f"assert not any(main([*name.split(), '--help']) for name in ['', *{list(COMMANDS)}])\n"
        "print({'numba', 'numpy', 'polars'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).endswith("set()\n")


def test_a_readers_warning_reaches_the_fit_even_through_a_store():
    with open("people.csv", "a") as file:
        file.write("Total,,,99,,,,,\n")
    with pytest.warns(coxpois.FitWarning):
        coxpois.load("people.csv", store="cohort.h5")
    for result in (fit("people.csv"), fit(store="cohort.h5")):
        assert "total" in result.warnings[0].lower()


def test_a_fit_resumes_under_other_outputs_but_not_another_model(capsys):
    model = [*FIT, "--formula", "pm * x", "--no-report"]
    with mock.patch("coxpois.results.fit.write_fit", side_effect=KeyboardInterrupt):
        assert main(model) == 130
    assert "can go on with --resume" in capsys.readouterr().err
    assert main([*model, "--resume", "--ties", "breslow"]) == 2
    assert "the options differ: --ties" in capsys.readouterr().err
    assert main([*model, "--resume", "--curve", "pm=10", "--curve-at", "x=1", "--per", "pm=10", "--threads", "1"]) == 0
    assert "Resuming from" in capsys.readouterr().err
