"""Dask workers, which are real processes here, give the answers of one machine, and a broken cluster says so."""

import os
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from unittest import mock

import distributed
import numpy as np
import polars as pl
import psutil
import pytest
from polars.testing import assert_frame_equal

import coxpois
from coxpois.risk import dask_client
from coxpois.risk.dask import DaskWorkers
from tests.cohorts import air, assert_close, assert_same_fit, at_sweep, budget, cohort, fit, labs, with_extras

PEOPLE = with_extras(cohort(7, people=300, cities=12, strata=2)).sample(fraction=1, shuffle=True, seed=1)
PEOPLE = PEOPLE.with_columns(pl.col("x").shift(5), region=pl.col("city") % 2)  # five rows are dropped
AIR = air(7, cities=12)
PLACES = pl.DataFrame({"city": range(12), "x": np.arange(12) % 4 * 1.1, "y": np.arange(12) // 4 + np.arange(12) / 30})
LINKS = pl.DataFrame({"from": range(11), "to": range(1, 12)})
NESTED = {"primary": PEOPLE, "secondary": AIR, "formula": "pm + x", "clusters": "city", "robust": "city"}
PLAIN = {"primary": PEOPLE, "secondary": AIR, "formula": "pm + x"}
DATED = PEOPLE.with_columns(
    (pl.date(2000, 1, 1) + pl.duration(days=150 * pl.col(name).cast(int))).alias(name) for name in ("start", "stop")
)
YEARS = pl.DataFrame({"city": np.repeat(range(12), 12), "year": np.tile(range(1999, 2011), 12)})
CELLS = PEOPLE.select("stratum", "city", "x", deaths=pl.col("event") * 2, years=pl.col("stop") - pl.col("start"))
FEATURES = {
    "periods": PLAIN | {"primary": DATED, "secondary": YEARS.with_columns(pm=np.sin(np.arange(144) ** 2.0))},
    "derived": PLAIN | {"derive": {"third": "ntile(pm, 3)", "high": "x > 0"}, "formula": "C(third) + high"},
    "bands": PLAIN | {"split_at": 10, "formula": "x + pm:band", "scenario": "pm=pm - 1"},
    "cells": {"primary": CELLS, "count": "deaths", "person_time": "years", "formula": "x"},
    "efron": PLAIN | {"ties": "efron", "origin": "born", "weight": "w", "offset": "o", "ph_test": True},
    "movers": PLAIN | {"secondary": [AIR, labs(PEOPLE)], "formula": "pm + lab", "window": {"pm": 2}, "gaps": "drop"},
    "nearest": PLAIN | {"clusters": "city", "locations": {"city": PLACES}, "nearest": 3, "fix": {"city.range": 2}},
    "car": PLAIN | {"clusters": "city", "neighbors": {"city": LINKS}, "covariance": "car", "fix": {"city.rho": 0.5}},
    "by": PLAIN | {"by": "region"},
    "pspline": PLAIN | {"formula": "pspline(x) + pm"},
}


@contextmanager
def local_client(workers):
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with local_client(2) as client:
        yield client


@pytest.fixture(scope="module")
def nested():
    return fit(**NESTED)


def at_stage(label, action):
    """Patch the workers so that something happens once a stage has its first result."""
    mapped = DaskWorkers.map

    def interrupted(workers, own_label, *arguments, **keywords):
        for number, result in enumerate(mapped(workers, own_label, *arguments, **keywords)):
            if own_label == label and number == 0:
                action()
            yield result

    return mock.patch.object(DaskWorkers, "map", interrupted)


@pytest.mark.parametrize("where", ["disk", "dask"])
@pytest.mark.parametrize("feature", FEATURES)
def test_every_feature_gives_the_same_files(feature, where, request, tmp_path):
    options = FEATURES[feature] | {"report": False}
    want = fit(**options, out=tmp_path / "memory")
    running = {"scheduler": request.getfixturevalue("client")} if where == "dask" else {}
    with budget() if running else budget(200_000):
        got = fit(**options, **running, out=tmp_path / where, scratch=tmp_path / "scratch")
    assert (got.warnings, got.tables.keys()) == (want.warnings, want.tables.keys())
    close = {"rel_tol": 1e-7, "abs_tol": 1e-7} if feature == "pspline" else {"rel_tol": 1e-10, "abs_tol": 1e-10}
    for name, table in want.tables.items():
        assert_frame_equal(got.tables[name], table, **close)
    files = [path.relative_to(tmp_path / "memory") for path in (tmp_path / "memory").rglob("*.parquet")]
    assert len(files) > 1
    for file in files:
        assert_frame_equal(*(pl.read_parquet(tmp_path / folder / file) for folder in (where, "memory")), **close)


def test_the_driver_neither_checks_nor_sorts_nor_builds_nor_writes(client, tmp_path):
    steps = ["cohort.checks.Checks.findings", "cohort.intake.link", "runtime.partitions.Buckets.scatter"]
    steps += ["blocks.parts.SortedPart", "inference.residuals.Residuals.frames", "store.writing.write_store"]
    model = {"derive": {"high": "x > 0"}, "formula": "pm + high", "robust": ""}  # the driver adds up groups
    coxpois.load(PEOPLE, secondary=AIR, store=(store := tmp_path / "cohort.h5"))
    with ExitStack() as stack:
        for step in steps:
            stack.enter_context(mock.patch(f"coxpois.{step}", side_effect=AssertionError(step)))
        result = fit(store=store, **model, scheduler=client, out=tmp_path / "out", report=False)
    assert_close(result.coefficients["coef"], fit(**PLAIN | model).coefficients["coef"], 1e-10)


def test_workers_find_the_faults_that_one_machine_finds(client):
    faulty = PLAIN | {"primary": PEOPLE.with_columns(stop=pl.when(pl.col("id") % 97 != 3).then("stop").otherwise(-1))}
    messages = []
    for running in ({}, {"scheduler": client}):
        with pytest.raises(coxpois.InputError) as refusal:
            fit(**faulty, **running)
        messages.append(str(refusal.value))
    assert messages[0] == messages[1]


def test_workers_keep_their_blocks(client):
    held = []
    with budget(block_rows=200), at_sweep(3, lambda: held.extend(client.has_what().values())):
        result = fit(**PLAIN, scheduler=client.scheduler.address)
    blocks = [key for keys in held for key in keys if key.startswith("coxpois_load")]
    assert len(blocks) == len(set(blocks)) == len(result._source.data.block_cache.entries)


@pytest.mark.parametrize("when", ["Checking rows", 7])
def test_a_killed_worker_changes_nothing(nested, when):
    with local_client(2) as client:  # its own, since Dask does not always bring a killed worker back
        victim = min(client.run(os.getpid).values())
        with (at_stage if isinstance(when, str) else at_sweep)(when, lambda: os.kill(victim, signal.SIGKILL)):
            result = fit(**NESTED, scheduler=client)
        assert victim not in client.run(os.getpid).values()
    assert_same_fit(result, nested)


def test_a_node_without_coxpois_is_named(client):
    def hide():
        sys.hidden, sys.modules["coxpois.version"] = sys.modules.get("coxpois.version"), None

    def restore():
        sys.modules.pop("coxpois.version")
        sys.modules.update({"coxpois.version": sys.hidden} if sys.hidden else {})

    worker = min(client.run(os.getpid))
    client.run(hide, workers=[worker])
    try:
        with pytest.raises(coxpois.InputError, match=f"worker at {worker} has no coxpois.*Install coxpois"):
            fit(**PLAIN, scheduler=client)
    finally:
        client.run(restore, workers=[worker])


def test_a_local_cluster_listens_on_loopback_only():
    addresses = []

    def look():
        for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
            addresses.extend(c.laddr.ip for c in process.net_connections() if c.status == psutil.CONN_LISTEN)

    with at_sweep(2, look):
        result = fit(**PLAIN, workers=1)
    assert set(addresses) == {"127.0.0.1"}
    assert_same_fit(result, fit(**PLAIN))


def test_a_cluster_without_workers_is_waited_for_aloud_and_not_for_ever(caplog):
    caplog.set_level("INFO", "coxpois")
    with local_client(0) as client, mock.patch.multiple(dask_client, FIRST_WAIT=1, LATER_WAIT=1, POLL=0.2):
        with pytest.raises(dask_client.DaskFailure, match="has no workers, and none came in 1 s"):
            fit(**PLAIN, scheduler=client)
        client.cluster.scale(1)
        client.wait_for_workers(1)
        with (
            at_sweep(2, lambda: client.cluster.scale(0)),
            pytest.raises(dask_client.DaskFailure, match="has no workers left.*--resume"),
        ):
            fit(**NESTED, scheduler=client)
    assert "has no workers left. Waiting up to 1 s" in caplog.text


def test_a_scheduler_that_dies_ends_the_command_with_a_message(tmp_path):
    """It is killed, and its one worker with it, while the random effects are still to be fitted."""
    serve = (
        "import distributed, time;"
        "cluster = distributed.LocalCluster(n_workers=1, processes=False, protocol='tcp://', host='127.0.0.1',"
        "dashboard_address='127.0.0.1:0');"
        "print(cluster.scheduler_address, flush=True); time.sleep(600)"
    )
    PEOPLE.write_parquet(tmp_path / "people.parquet")
    with subprocess.Popen([sys.executable, "-c", serve], stdout=subprocess.PIPE, text=True) as scheduler:
        flags = ["--primary", tmp_path / "people.parquet", "--formula", "x", "--out", tmp_path / "out"]
        flags += ["--clusters", "city,zip", "--scheduler", scheduler.stdout.readline().strip()]
        with subprocess.Popen([sys.executable, "-m", "coxpois", "fit", *flags], stderr=subprocess.PIPE) as command:
            fitting = any(line.startswith(b"Iteration 1") for line in command.stderr)
            scheduler.kill()
            rest = command.stderr.read().decode()
    assert fitting and command.returncode and "has stopped, or no longer answers" in rest and "Traceback" not in rest
