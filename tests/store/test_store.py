"""The store gives back what it was given, or refuses by name."""

import datetime
import os
import random
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from coxpois.errors import InputError
from coxpois.store.reading import open_store
from coxpois.store.writing import write_store
from coxpois.tables.open import open_table
from tests.fixtures import store_v1

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions, limits and signals")

EVERY_TYPE = pl.DataFrame(
    {
        "a/b": [0, 1, None, 2**62, -129],
        "unsigned": pl.Series([2**64 - 1, 0, 1, 2, 3], dtype=pl.UInt64),
        "whole": [0.0, 1.0, 2.0, 3.0, 1e300],
        "real": [1.0, np.nan, None, np.inf, 0.1],
        "single": pl.Series([0.1, 1, 2, 3, None], dtype=pl.Float32),
        "flag": [True, None, False, True, True],
        "text": ['é\0"\\', None, None, None, "x"],
        "ids": list("abcde"),
        "dose": pl.Series(["high", None, "low", "low", "high"], dtype=pl.Enum(["low", "mid", "high"])),
        "day": [datetime.date(1900 + at, 1, 1) for at in range(4)] + [None],
        "at": pl.Series([0, 1, None, 10**18, -5], dtype=pl.Datetime("ns")),
    }
)


@pytest.fixture
def path(tmp_path):
    write_store(tmp_path / "a.h5", open_table(EVERY_TYPE), [], rows=2)
    return tmp_path / "a.h5"


def assert_intact_and_alone(path):
    with open_store(path) as store:
        assert_frame_equal(store.primary.read(), EVERY_TYPE, check_exact=True)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(("written", "read"), [(1, 5), (2, 3), (100, 2)])
def test_every_type_survives_any_block_size(tmp_path, written, read):
    write_store(tmp_path / "a.h5", open_table(EVERY_TYPE), [open_table(EVERY_TYPE.clear())], rows=written)
    with open_store(tmp_path / "a.h5") as store:
        batches = list(store.primary.batches(rows=read))
        assert_frame_equal(store.secondaries[0].read(), EVERY_TYPE.clear())
    assert batches[0].height == read
    assert_frame_equal(pl.concat(batches), EVERY_TYPE, check_exact=True)


def test_a_fraction_after_many_whole_numbers_is_not_narrowed(tmp_path):
    frame = pl.DataFrame({"x": [1.0] * 100 + [1.5], "y": [1.0] * 100 + [np.nan]})
    write_store(tmp_path / "a.h5", open_table(frame), [], rows=1000)
    with open_store(tmp_path / "a.h5") as store:
        assert_frame_equal(store.primary.read(), frame, check_exact=True)


def test_the_source_is_remembered(tmp_path):
    (tmp_path / "a.csv").write_text("Title\nid,born,x\n1,01/02/2001,5\n\n2,03/04/2001,6\n")
    source = open_table(tmp_path / "a.csv")
    write_store(tmp_path / "a.h5", source, [], rows=1, columns=[["ID", "born"]], settings={"key": ["zip"]})
    with open_store(tmp_path / "a.h5") as store:
        table = store.primary
        assert (table.name, list(table.schema), table.place(1)) == ("a.csv", ["id", "born"], "line 5 of a.csv")
        assert table.fingerprint() == source.fingerprint()
        assert store.settings == {"key": ["zip"]}
        assert "from a.csv: 2 rows" in store.describe()
        with pytest.raises(InputError, match="--date-format"):
            table.read(["born"])


def test_format_1_stays_readable():
    with open_store(Path(store_v1.__file__).with_suffix(".h5")) as store:
        store.verify()
        assert_frame_equal(store.primary.read(), store_v1.primary(), check_exact=True)
        assert_frame_equal(store.secondaries[0].read(), store_v1.secondary(), check_exact=True)


def test_a_changed_byte_is_refused_or_harmless(path):
    sound, rng, refused = path.read_bytes(), random.Random(1), 0
    for at in rng.sample([at for at, byte in enumerate(sound) if byte], 120):
        path.write_bytes(sound[:at] + bytes([sound[at] ^ 1 << rng.randrange(8)]) + sound[at + 1 :])
        try:
            assert_intact_and_alone(path)
        except InputError as refusal:
            assert "a.h5" in str(refusal)
            refused += 1
    assert refused > 100


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda file: file["primary/3/2"].write_direct(np.array([0.2])), "block 2 of the column 'real'"),
        (lambda file: file.pop("primary/0/1.missing"), "block 1 of the column 'a/b'"),
        (lambda file: file["primary/places"].write_direct(np.array([[0, 9, 0]])), "index of table"),
        (lambda file: file.pop("manifest"), "unfinished"),
        (lambda file: file.attrs.modify("format_version", 2), "format 2, which is newer"),
    ],
)
def test_refusals_name_the_cause(path, harm, message):
    with h5py.File(path, "r+") as file:
        harm(file)
    with pytest.raises(InputError, match=message), open_store(path) as store:
        store.verify()


def test_a_truncated_store_is_refused_and_can_be_replaced(path):
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="a.h5 is damaged"):
        open_store(path)
    write_store(path, open_table(EVERY_TYPE), [], rows=9)
    assert_intact_and_alone(path)


def test_another_programs_file_is_neither_read_nor_replaced(tmp_path):
    h5py.File(tmp_path / "a.h5", "w").close()
    before = (tmp_path / "a.h5").read_bytes()
    with pytest.raises(InputError, match="not a coxpois store"):
        open_store(tmp_path / "a.h5")
    with pytest.raises(InputError, match="left alone"):
        write_store(tmp_path / "a.h5", open_table(EVERY_TYPE), [], rows=2)
    assert (tmp_path / "a.h5").read_bytes() == before


def test_an_interrupt_leaves_the_earlier_store(path):
    table = open_table(pl.DataFrame({"x": [1]}))

    def interrupt():
        raise KeyboardInterrupt

    table.table.fingerprint = interrupt
    with pytest.raises(KeyboardInterrupt):
        write_store(path, table, [], rows=2)
    assert_intact_and_alone(path)


def overwrite_in_a_process(path, fault):
    code = f"""
import os, resource, numpy as np
from coxpois.errors import InputError
from coxpois.store.writing import write_store
from coxpois.tables.open import open_table
table = open_table({{"x": np.arange(100_000) / 3}})
{fault}
try:
    write_store({str(path)!r}, table, [], rows=1000)
except InputError as refusal:
    print(refusal)
"""
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


@posix_only
def test_a_full_disk_leaves_the_earlier_store(path):
    run = overwrite_in_a_process(path, "resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))")
    assert (run.returncode, run.stderr) == (0, "")
    assert "Cannot write the store" in run.stdout
    assert_intact_and_alone(path)


@posix_only
def test_what_a_kill_leaves_is_private_refused_and_removed_by_the_next_run(path):
    overwrite_in_a_process(path, "table.table.fingerprint = lambda: os.kill(os.getpid(), 9)")
    (draft,) = path.parent.glob(".*.unfinished")
    assert draft.stat().st_mode & 0o777 == path.stat().st_mode & 0o777 == 0o600
    with pytest.raises(InputError, match="unfinished"):
        open_store(draft)
    with open_store(path) as earlier:
        write_store(path, earlier.primary, [], rows=3)
    assert_intact_and_alone(path)
