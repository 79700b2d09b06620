"""Fit the replicates, and keep each as a line of JSON so that a run can be resumed."""

import json
import math
import multiprocessing
import os
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import coxpois

from .cohorts import BETA
from .scenarios import METHODS, SCENARIOS, WITHOUT_CLUSTERS, simulate

FORMAT_VERSION = 1
Job = tuple[str, str, int]  # scenario, method, replicate
Record = dict[str, Any]


def fit_one(job: Job) -> Record:
    name, method, replicate = job
    cohort, design = simulate(name, replicate, random_effects=method not in WITHOUT_CLUSTERS)
    record = {"format_version": FORMAT_VERSION, "scenario": name, "method": method, "replicate": replicate}
    record |= {"people": cohort.height, "events": int(cohort["event"].sum())}
    keywords, started = METHODS[method] | design, time.process_time()
    try:
        with warnings.catch_warnings(action="ignore", category=coxpois.FitWarning):
            fit = coxpois.fit(cohort, formula=" + ".join(BETA), threads=1, **keywords)
    except coxpois.CoxpoisError as error:
        outcome = {"outcome": "refused", "warnings": [str(error)], "estimates": {}}
    else:
        outcome = {"outcome": "converged" if fit.converged else "not converged", "warnings": list(fit.warnings)}
        outcome["estimates"] = _estimates(fit)
    return record | outcome | {"cpu": time.process_time() - started}


def _estimates(fit: "coxpois.Fit") -> dict[str, Record]:
    """The intervals are those that a user would read."""
    found = {}
    for row in fit.coefficients.iter_rows(named=True):
        low, high = (math.log(row[end]) for end in ("hr_low", "hr_high"))
        found[row["term"]] = {"estimate": row["coef"], "low": low, "high": high}
        found[row["term"]] |= {key: row[key] for key in ("se", "robust_se", "df")}
    for row in [] if fit.dispersion is None else fit.dispersion.iter_rows(named=True):
        found[f"{row['level']}.{row['parameter']}"] = {key: row[key] for key in ("estimate", "se", "low", "high")}
    return found


def run(names: Sequence[str], replicates: int, path: Path, processes: int) -> Iterator[Record]:
    """Every record that is asked for: first those that `path` holds, then the others as they are fitted."""
    jobs = [(name, method, i) for i in range(replicates) for name in names for method in SCENARIOS[name].methods]
    saved = _resume(path)
    yield from (saved[job] for job in jobs if job in saved)
    with path.open("a") as file:
        for record in _fit_all([job for job in jobs if job not in saved], processes):
            print(json.dumps(record), file=file, flush=True)
            yield record


def _fit_all(jobs: list[Job], processes: int) -> Iterator[Record]:
    if processes == 1:
        yield from map(fit_one, jobs)
        return
    # The workers inherit these. Threads of their own would only compete for the cores.
    os.environ.update(POLARS_MAX_THREADS="1", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        yield from pool.imap(fit_one, jobs, chunksize=4)


def _resume(path: Path) -> dict[Job, Record]:
    """Read what is saved, and cut off a last line that an interruption left unfinished."""
    text = path.read_bytes() if path.exists() else b""
    whole = text[: text.rfind(b"\n") + 1]
    start = json.dumps({"format_version": FORMAT_VERSION})[:-1].encode() + b","
    if not all(line.startswith(start) or start.startswith(line) for line in text.splitlines()):
        raise SystemExit(f"{path} does not hold replicates of this version of the study. Give --save another file.")
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as file:
        file.truncate(len(whole))
    return {(r["scenario"], r["method"], r["replicate"]): r for r in map(json.loads, whole.splitlines())}
