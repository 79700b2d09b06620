"""Memory and disk give one answer, and a long fit survives being killed."""

from unittest import mock

import numpy as np
import polars as pl
import pytest

import coxpois
from coxpois.blocks.cache import BlockFile
from coxpois.solver.checkpoint import checkpoint_path
from tests.cohorts import air, assert_same_fit, at_sweep, budget, cohort, fit, labs

PRIMARY = cohort(7, people=700, cities=12, strata=2).sample(fraction=1, shuffle=True, seed=1)
PRIMARY = PRIMARY.with_columns(pl.col("x").shift(5), education=pl.col("id") % 4)  # five rows are dropped
AIR = air(7, cities=12)
MODEL = {"formula": "pm + ns(x, df=2) + C(education)", "clusters": "city,zip", "robust": "city", "per": {"pm": "iqr"}}
SMALL = 300_000


@pytest.fixture(scope="module")
def in_memory():
    return fit(PRIMARY, secondary=AIR, **MODEL)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "cohort.h5"
    coxpois.load(PRIMARY, secondary=AIR, store=path)
    return path


def interrupt():
    raise KeyboardInterrupt


def test_disk_equals_memory(in_memory, store, tmp_path):
    with budget(SMALL):
        on_disk = fit(store=store, scratch=tmp_path, **MODEL)
    cohort = on_disk._source.data
    assert any(isinstance(entry, BlockFile) for entry in cohort.block_cache.entries)
    assert all(len(strata.blocks) > 1 for strata in cohort.stratum_groups)
    assert_same_fit(on_disk, in_memory)
    assert on_disk.coefficients["per"].equals(in_memory.coefficients["per"])


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "pm + lab * x", "ties": "efron", "robust": "id"},
        {"formula": "pm + lab", "window": {"pm": 2, "lab": 2}, "gaps": "drop", "where": "lab < 11 and smoker = 1"},
        {"formula": "pm + lab", "gaps": "carry", "strata": "education,stratum"},
    ],
)
@pytest.mark.parametrize("ids", [pl.col("id"), "p" + pl.col("id").cast(pl.String)], ids=["whole", "text"])
def test_a_table_by_person_that_exceeds_the_budget(options, ids):
    by_person = labs(PRIMARY).sample(fraction=0.9 if "gaps" in options else 1, shuffle=True, seed=2)
    by_person = pl.concat([by_person, labs(PRIMARY).filter(start=0)]).unique(["id", "start"], maintain_order=True)
    tables = {"primary": PRIMARY.with_columns(id=ids), "secondary": [AIR, by_person.with_columns(id=ids)]}
    with budget(SMALL):
        on_disk = fit(**tables, **options)
    in_memory = fit(**tables, **options)
    assert_same_fit(on_disk, in_memory)
    assert on_disk.warnings == in_memory.warnings


def test_scratch_is_private_and_removed(tmp_path):
    with budget(SMALL):
        result = fit(PRIMARY, secondary=AIR, formula="pm + x", scratch=tmp_path)
    (folder,) = tmp_path.iterdir()
    assert folder.stat().st_mode & 0o077 == 0 and any(folder.iterdir())
    del result
    assert not any(tmp_path.iterdir())


def test_a_budget_that_cannot_be_met_names_one_that_can():
    wide = PRIMARY.with_columns((pl.col("id") * 0.1 * j).sin().alias(f"v{j}") for j in range(1, 60)).drop("x")
    with pytest.raises(coxpois.InputError, match="too little") as refusal:
        fit(wide, memory="1MB")
    enough = str(refusal.value).split("at least --memory ")[1].rstrip(".")
    assert fit(wide, memory=enough).converged


def test_many_threads_hold_no_more_blocks_than_the_budget_allows():
    with budget(SMALL):
        block_cache = fit(PRIMARY, formula="x + smoker", threads=64)._source.data.block_cache
    tasks, begun = [(number, None) for number in range(len(block_cache.entries))] * 20, []
    with block_cache.pool:
        results = block_cache.map(lambda block, *_: begun.append(block.nbytes), None, tasks)
        next(results)
        block_cache.pool._executor.shutdown()  # lets every task that was handed out begin
    assert len(begun) > 1 and 2 * sum(begun) <= SMALL / 2


@pytest.mark.parametrize("stop_at", [3, 10])
def test_resume(in_memory, store, tmp_path, stop_at):
    options = {"store": store, "out": tmp_path / "out", "report": False, **MODEL}
    with at_sweep(stop_at, interrupt), pytest.raises(KeyboardInterrupt):
        fit(**options)
    assert not options["out"].exists() and checkpoint_path(options["out"]).stat().st_mode & 0o077 == 0
    with pytest.raises(coxpois.InputError, match="options differ: --formula"):
        fit(**options | {"formula": "pm"}, resume=True)
    with pytest.raises(coxpois.InputError, match="--per"):  # a slip on a fresh run must not cost the checkpoint
        fit(**options | {"per": {"slip": 1}})
    other = PRIMARY.with_columns(pl.col("x") * np.r_[np.ones(PRIMARY.height - 1), 2])
    with pytest.raises(coxpois.InputError, match="data differ"):
        fit(other, secondary=AIR, **options | {"store": None}, resume=True)
    with mock.patch("coxpois.solver.newton.at_zero", side_effect=AssertionError("it started again")):
        assert_same_fit(fit(**options, resume=True), in_memory)
    assert not checkpoint_path(options["out"]).exists()
