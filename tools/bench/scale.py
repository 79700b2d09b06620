"""The measurements in docs/scale.md. Each simulates its cohort, prints its table, and removes its files.

python -m tools.bench.scale medicare   the national cohort with a spatial effect, under a memory budget
python -m tools.bench.scale budget     a wide cohort under a small budget, and with ample memory
python -m tools.bench.scale dask       the driver's share of the processor time
python -m tools.bench.scale models     ten adjustment sets from one control file, and one at a time
"""

import argparse
import csv
import json
import resource
import shutil
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from tools.bench.alone import hardware, markdown, run_alone

COXPOIS = [sys.executable, "-m", "coxpois"]
HOURS = 3 * 3600
AREAS = [f"area{j}" for j in range(1, 13)]
NATIONAL = {"origin": "born", "strata": "sex,race,dual"}
TERMS = ["pm25", "frailty_index", "no2", "ozone", *AREAS]


def national(arguments: argparse.Namespace, folder: Path) -> list[object]:
    """Simulate the national cohort, and give the flags of its whole model, but for those that name the tables."""
    sizes = ["--people", arguments.people, "--zips", arguments.zips]
    run_alone([*COXPOIS, "simulate", "--cohort", "national", *sizes, "--out", folder / "cohort"], HOURS)
    model = [f"--{name}={value}" for name, value in NATIONAL.items()]
    return [*model, "--formula", "+".join(TERMS), "--scratch", folder, "--out", folder / "out"]


def national_tables(folder: Path) -> list[object]:
    return ["--primary", folder / "cohort/people.parquet", "--secondary", folder / "cohort/air.parquet"]


def results(folder: Path) -> tuple[dict, list[float]]:
    """The last fit's record, and each term's coefficient and standard error in turn."""
    with (folder / "out/coefficients.csv").open() as file:
        answers = [float(row[column]) for row in csv.DictReader(file) for column in ("coef", "se")]
    return json.loads((folder / "out/fit.json").read_text()), answers


def difference(answers: list[float], others: list[float]) -> str:
    """The largest, as a share of the standard error."""
    pairs = enumerate(zip(answers, others, strict=True))
    return f"{max(abs(one - other) / others[at | 1] for at, (one, other) in pairs):.0e}"


@contextmanager
def disk_use(folder: Path) -> Iterator[list[int]]:
    """How many more bytes the disk holds than at the start, every second."""
    before, seen, done = shutil.disk_usage(folder).used, [0], threading.Event()

    def watch() -> None:
        while not done.wait(1):
            seen.append(shutil.disk_usage(folder).used - before)

    threading.Thread(target=watch).start()
    try:
        yield seen
    finally:
        done.set()


def medicare(arguments: argparse.Namespace, folder: Path) -> None:
    flags = [*national(arguments, folder), *national_tables(folder), "--memory", arguments.memory]
    flags += ["--clusters", "zip", "--locations", f"zip={folder}/cohort/zips.parquet"]
    with disk_use(folder) as scratch:
        run = run_alone([*COXPOIS, "fit", *flags, "--residuals", "none"], HOURS)
    record, _ = results(folder)
    print(run.output, "The truth:", json.loads((folder / "cohort/truth.json").read_text()), end="\n\n")
    counts = [f"{record[name]:,}" for name in ("people", "rows", "events")]
    costs = [arguments.memory, f"{run.seconds / 60:.1f} min", f"{run.peak_gb:.1f} GB", f"{max(scratch) / 1e9:.0f} GB"]
    print(markdown(["people", "rows", "deaths", "`--memory`", "time", "peak", "scratch"], [counts + costs]), end="\n\n")
    print(markdown(list(record["stage_seconds"]), [[f"{value:.0f} s" for value in record["stage_seconds"].values()]]))


def budget(arguments: argparse.Namespace, folder: Path) -> None:
    cohort, rows, first = folder / "cohort", [], None
    run_alone([*COXPOIS, "simulate", "--people", arguments.people, "--out", cohort], HOURS)
    flags = ["--primary", cohort / "acs.parquet", "--secondary", cohort / "pm.parquet", "--clusters", "city,zip"]
    for memory in ("16GB", arguments.memory):
        run = run_alone([*COXPOIS, "fit", *flags, "--memory", memory, "--scratch", folder, "--out", folder / "out"])
        _, answers = results(folder)
        first = first or (run.seconds, answers)
        rows.append([memory, f"{run.seconds:.0f} s", f"{run.seconds / first[0]:.2f}", f"{run.peak_gb:.2f} GB"])
        rows[-1].append(difference(answers, first[1]))
    print(markdown(["`--memory`", "time", "ratio", "peak", "difference"], rows))


def dask(arguments: argparse.Namespace, folder: Path) -> None:
    """The driver is a whole command. The scheduler is in this process, and the workers are its children."""
    import distributed

    def children() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    flags, store = [*national(arguments, folder), "--clusters", "county,zip"], ["--store", folder / "cohort.h5"]
    run_alone([*COXPOIS, "load", *national_tables(folder), *store], HOURS)
    run_alone([*COXPOIS, "fit", *store, *flags], HOURS)
    (_, alone), rows = results(folder), []
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **settings) as cluster, distributed.Client(cluster) as client:

        def used() -> list[float]:
            return [children(), time.process_time(), sum(client.run(time.process_time).values())]

        for name, source in {"a store": store, "Parquet": national_tables(folder)}.items():
            before = used()
            run = run_alone([*COXPOIS, "fit", *source, *flags, "--scheduler", cluster.scheduler_address], HOURS)
            seconds = [now - then for now, then in zip(used(), before, strict=True)]
            rows.append([name, *(f"{value:.0f} s" for value in (run.seconds, *seconds))])
            rows[-1] += [f"{seconds[0] / sum(seconds):.0%}", difference(results(folder)[1], alone)]
            print(name, results(folder)[0]["stage_seconds"])
    print(markdown(["from", "time", "driver", "scheduler", "workers", "driver's share", "difference"], rows))


def models(arguments: argparse.Namespace, folder: Path) -> None:
    """Warm, from frames, so that no part of the saving is that of starting Python or of reading the files."""
    import polars as pl

    import coxpois

    warnings.simplefilter("ignore", coxpois.FitWarning)
    national(arguments, folder)
    people, air = (pl.read_parquet(folder / f"cohort/{name}.parquet") for name in ("people", "air"))
    common = {"primary": people, "secondary": air, **NATIONAL}
    formulas = ["+".join(TERMS[:size]) for size in (1, 2, 3, 4, 6, 8, 10, 12, 14, 16)]
    control = folder / "models.toml"
    control.write_text("\n".join(f"models.m{at}.formula = '{text}'" for at, text in enumerate(formulas)))
    ways = {
        "separately": lambda: (coxpois.fit(formula=text, **common) for text in formulas),
        "together": lambda: coxpois.fit_many(control, **common).values(),
    }
    coxpois.fit(formula=formulas[-1], **common)
    seconds, answers = {name: [] for name in ways}, {}
    for name in [*ways] * arguments.repeats:
        began = time.perf_counter()
        answers[name] = [v for fit in ways[name]() for row in fit.coefficients["coef", "se"].rows() for v in row]
        seconds[name].append(time.perf_counter() - began)
    apart, together = map(median, seconds.values())
    row = [f"{arguments.people:,}", f"{apart:.1f} s", f"{together:.1f} s", f"{together / apart:.0%}"]
    print(markdown(["people", *ways, "share", "difference"], [[*row, difference(*answers.values())]]))


MEASUREMENTS = {  # with the people and the budget of each
    "medicare": (medicare, 68_000_000, "8GB"),
    "budget": (budget, 5_000_000, "500MB"),
    "dask": (dask, 5_000_000, None),
    "models": (models, 1_000_000, None),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("measurement", choices=MEASUREMENTS)
    parser.add_argument("--people", type=int)
    parser.add_argument("--zips", type=int, default=35_000, help="of the national cohort")
    parser.add_argument("--memory", help="for medicare and budget")
    parser.add_argument("--repeats", type=int, default=3, help="for models")
    parser.add_argument("--folder", help="where the files go; default: the system's temporary folder")
    arguments = parser.parse_args()
    measure, people, memory = MEASUREMENTS[arguments.measurement]
    arguments.people, arguments.memory = arguments.people or people, arguments.memory or memory
    print(f"On {hardware()}.", flush=True)
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        measure(arguments, Path(folder))


if __name__ == "__main__":
    main()
