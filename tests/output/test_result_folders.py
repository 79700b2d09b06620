"""--out: what a run may replace, who can read it, and two runs at once."""

import errno
import os
import shutil
import stat
import struct
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import coxpois
from coxpois import InputError
from coxpois.errors import WriteError
from coxpois.options.fit import FitOptions
from coxpois.output.atomic_folder import publish
from coxpois.output.result_folders import check_writable
from coxpois.solver.checkpoint import Checkpoint, checkpoint_path
from tests.cohorts import assert_same_estimates, at_sweep, cohort, fit

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
PEOPLE = cohort()
QUICK = {"formula": "x", "report": False}
AREAS = {"area": ["a", "b", "c"], "observed": [5, 20, 45], "expected": [10.0, 20.0, 30.0]}
WRITERS = {
    "simulate": lambda out: coxpois.simulate(50, out=out),
    "fit": lambda out: fit(PEOPLE, **QUICK, out=out),
    "predict": lambda out: coxpois.predict(fit(PEOPLE, **QUICK), PEOPLE.head(1), out=out),
    "compare": lambda out: coxpois.compare(fit(PEOPLE, **QUICK), fit(PEOPLE, formula="smoker")).save(out),
    "describe": lambda out: coxpois.describe(PEOPLE, variables="x", out=out),
    "smr": lambda out: coxpois.smr(AREAS).save(out),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def write(out, *names, text="new"):
    with publish(out) as folder:
        for name in names:
            (folder / name).write_text(text)


@pytest.mark.parametrize("first", WRITERS)
def test_results_are_replaced_only_by_their_own_command(first):
    WRITERS[first]("out")
    before, names = contents(), list(WRITERS)
    for other in {names[names.index(first) - 1], "simulate", "fit"} - {first}:
        with pytest.raises(InputError, match="a saved fit" if first == "fit" else f"coxpois {first}"):
            WRITERS[other]("out")
    with pytest.raises(InputError, match="another --out"):
        check_writable(Path("out"), command="gee")
    assert contents() == before
    check_writable(Path("out"), command=first)


@pytest.mark.parametrize("given", ["out/score.parquet", "link.parquet", "alias/sc*.parquet", "**/score.*", "links"])
def test_an_input_among_earlier_results_is_kept_however_it_is_named(given):
    WRITERS["fit"]("out")
    PEOPLE.write_parquet("out/score.parquet")
    Path("links").mkdir()
    for link, target in {"link": "out/score", "links/part": "../out/score"}.items():
        Path(f"{link}.parquet").symlink_to(f"{target}.parquet")
    Path("model.toml").write_text(f"primary = '{given}'")
    if "alias" in given:
        Path("alias").symlink_to("out")
    unsaved = fit(given, **QUICK)
    before = contents()
    for attempt in (
        lambda: fit(given, **QUICK, out="out"),
        lambda: fit("model.toml", **QUICK, out="out"),
        lambda: fit(PEOPLE, **QUICK, clusters="city", locations={"city": given}, out="out"),
        lambda: unsaved.save("out"),
    ):
        with pytest.raises(InputError, match="score.parquet|part.parquet|link.parquet"):
            attempt()
    assert contents() == before


def test_a_companion_keeps_its_input():
    coxpois.smr(AREAS, out="out")
    before = contents()
    with pytest.raises(InputError, match="--counts reads"):
        coxpois.smr("out/areas.csv", out="out")
    assert contents() == before


def test_results_may_lie_beside_the_inputs_but_not_in_a_folder_that_is_one_table():
    Path("data").mkdir()
    PEOPLE.write_parquet("data/people.parquet")
    with pytest.raises(InputError, match="reads as one table"):
        fit("data", **QUICK, out="data")
    for primary, out in [("data", "data/results")] * 2 + [("data/people.parquet", "data")] * 2:
        assert_same_estimates(fit(primary, **QUICK, out=out), fit(PEOPLE, **QUICK))


def test_subgroups_are_replaced_with_their_fit_or_not_at_all():
    fit(PEOPLE, **QUICK, by="smoker", out="out")
    Path("out/smoker=1/notes.txt").write_text("mine")
    before = contents()
    full = mock.patch("coxpois.results.fit.write_fit", side_effect=[None, OSError(errno.ENOSPC, "Full")])
    with full, pytest.raises(InputError, match="could not be written"):
        coxpois.Fit.load("out").save("out", residuals="none")
    assert contents() == before
    fit(PEOPLE, **QUICK, out="out")
    assert list(Path("out").glob("*/*")) == [Path("out/smoker=1/notes.txt")]


@pytest.mark.parametrize("shared", [False, True])
def test_the_folder_keeps_its_group_and_mode_and_drafts_are_private(shared):
    group = 4321 if os.getuid() == 0 else max(os.getgroups(), default=os.getgid())
    Path("out").mkdir()
    os.chown("out", -1, group)
    os.chmod("out", 0o2750)
    if shared:
        Path("out/notes.txt").touch()
    write("out", "a", "b")
    os.chmod("out/a", 0o600)
    with publish("out") as folder:
        assert folder.parent.stat().st_mode & 0o077 == 0
        (folder / "a").touch(), (folder / "c").touch()
    assert [stat.S_IMODE(os.stat(path).st_mode) for path in ("out", "out/a")] == [0o2750, 0o600]
    assert {os.stat(path).st_gid for path in ("out", "out/a", "out/c")} == {group} and os.listdir() == ["out"]


def test_files_inherit_the_folders_acl_and_not_its_parents():
    def acl(user):  # the owner, one reader, the group, the mask and others, as Linux stores them
        entries = [(1, 7, -1), (2, 5, user), (4, 0, -1), (16, 5, -1), (32, 0, -1)]
        return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)

    Path("out").mkdir()
    try:
        for path, kind, user in [(".", "default", 1111), ("out", "default", 2222), ("out", "access", 3333)]:
            os.setxattr(path, f"system.posix_acl_{kind}", acl(user))
    except (OSError, AttributeError):
        pytest.skip("no ACLs here")
    write("out", "a")
    Path("out/made-here").touch()
    assert [os.getxattr("out", f"system.posix_acl_{kind}") for kind in ("default", "access")] == [acl(2222), acl(3333)]
    assert len({os.getxattr(f"out/{name}", "system.posix_acl_access") for name in ("a", "made-here")}) == 1


@pytest.mark.parametrize("shared", [False, True])
def test_runs_at_once_neither_fail_nor_mix(shared):
    def run(number):
        check_writable(Path("out"), ["a", "b"])
        write("out", "a", "b", f"only-{number}", text=str(number))

    for _ in range(10):
        shutil.rmtree("out", ignore_errors=True)
        if shared:
            Path("out").mkdir(), Path("out/.notes").touch()
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(run, range(8)))
        texts = [path.read_text() for path in Path("out").glob("[!.]*")]
        assert len(texts) == 3 and len(set(texts)) == 1 and os.listdir() == ["out"]


def test_checkpoints_at_once_neither_fail_nor_remove_each_other():
    first, second = (Checkpoint(Path("out"), FitOptions(formula=formula), []) for formula in "xy")
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda own: [own.saver("plain")({"beta": np.ones(9)}) for _ in range(50)], (first, second)))
    second.saver("plain")({"beta": np.arange(2)})
    first.remove()
    resumed = Checkpoint(Path("out"), FitOptions(formula="y", resume=True), [])
    assert resumed.states["plain"]["beta"].tolist() == [0, 1]
    second.remove()
    assert not os.listdir()


def test_stores_at_once_neither_fail_nor_pass_for_each_other():
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: coxpois.load(PEOPLE, store="cohort.h5"), range(12)))
    assert os.listdir() == ["cohort.h5"]
    with mock.patch("coxpois.cohort.source.write_tables"), pytest.raises(InputError, match="Another run"):
        fit(cohort(1), **QUICK, store="cohort.h5")
    assert_same_estimates(fit(PEOPLE, **QUICK, store="cohort.h5"), fit(PEOPLE, **QUICK))


@pytest.mark.parametrize("disk", ["checkpoint", "scratch"])
def test_a_disk_that_fills_keeps_the_last_checkpoint(disk):
    full = mock.patch("numpy.savez", side_effect=OSError(errno.ENOSPC, "No space left on device"))
    fills = full.start if disk == "checkpoint" else mock.Mock(side_effect=WriteError("No space"))
    try:
        with at_sweep(4, fills), pytest.raises(InputError, match="No space"):
            fit(PEOPLE, formula="x + smoker", out="out")
    finally:
        mock.patch.stopall()
    assert os.listdir() == [checkpoint_path(Path("out")).name]
    resumed = fit(PEOPLE, formula="x + smoker", report=False, out="out", resume=True)
    assert_same_estimates(resumed, fit(PEOPLE, formula="x + smoker"))
