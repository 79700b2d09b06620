"""Timed fits. Each has a process of its own, which holds its data and fits when told, so that fits can take turns."""

import json
import os
import statistics
import subprocess
import sys
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from tools.bench.alone import Failed

ROOT = Path(__file__).resolve().parents[2]
ROUNDS, ROUNDS_IF_SLOW, SLOW_SECONDS = 9, 5, 1.0


@dataclass(frozen=True)
class Case:
    """One fit: a shape from cohorts.py, and the program that fits it."""

    shape: str
    people: int
    program: str = "coxpois"
    threads: int | None = None
    clusters: str | None = None
    ties: str | None = None
    robust: str | None = None
    textbook: bool = True  # Breslow's ties and only the robust variance that is named, as the peers fit
    sizes: tuple[tuple[str, int], ...] = ()
    copies: int = 1  # processes that fit at the same moment, whose times are averaged

    def command(self, folder: Path, *arguments: object) -> list[str]:
        job = json.dumps(asdict(self))
        return [sys.executable, "-m", "tools.bench.fitters", job, str(folder), *map(str, arguments)]

    @property
    def environment(self) -> dict[str, str]:
        return {"PYTHONPATH": str(ROOT)} | ({"POLARS_MAX_THREADS": str(self.threads)} if self.threads else {})


@dataclass(frozen=True)
class Timing:
    seconds: float
    peak_gb: float
    answer: dict[str, list[float]]  # by term, the coefficient and its standard error
    notes: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s, {self.peak_gb:.2f} GB"

    def distance(self, other: "Timing") -> float:
        """The largest difference in a coefficient or its standard error, in standard errors."""
        pairs = ((own, other.answer[term]) for term, own in self.answer.items())
        return max(max(abs(own[0] - theirs[0]), abs(own[1] - theirs[1])) / own[1] for own, theirs in pairs)


class _Worker:
    """Ends when its input is closed."""

    def __init__(self, case: Case, folder: Path, stack: ExitStack) -> None:
        self.case, self.runs = case, list[Timing]()
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.processes = [
            stack.enter_context(subprocess.Popen(case.command(folder), env=os.environ | case.environment, **pipes))
            for _ in range(case.copies)
        ]

    def fit(self) -> Timing:
        for process in self.processes:
            print(file=process.stdin, flush=True)
        lines = [process.stdout.readline() for process in self.processes if process.stdout]
        if not all(lines):
            raise Failed(f"{self.case} ended without an answer")
        runs = [Timing(**json.loads(line)) for line in lines]
        return replace(runs[0], seconds=statistics.mean(run.seconds for run in runs))

    def wants_more(self) -> bool:
        return len(self.runs) < ROUNDS_IF_SLOW or self.runs[-1].seconds < SLOW_SECONDS


def in_turns(cases: Iterable[Case], folder: Path) -> dict[Case, Timing]:
    """Warm each fit up, and then run them one at a time, round after round. Each gets its median time."""
    with ExitStack() as stack:

        def start(case: Case) -> _Worker:
            worker = _Worker(case, folder, stack)
            worker.fit()
            return worker

        with ThreadPoolExecutor(2) as pool:
            workers = list(pool.map(start, cases))
        for _ in range(ROUNDS):
            for worker in filter(_Worker.wants_more, workers):
                worker.runs.append(worker.fit())
    # Memory is that of the first timed fit, before the allocator has gathered what later ones leave.
    return {
        own.case: Timing(**asdict(own.runs[0]) | {"seconds": statistics.median(run.seconds for run in own.runs)})
        for own in workers
    }


def families(comparisons: Iterable[Sequence[Case]]) -> list[list[Case]]:
    """The fits that must take turns together: those that some chain of comparisons links."""
    found: list[list[Case]] = []
    for compared in comparisons:
        linked = [family for family in found if not set(family).isdisjoint(compared)]
        merged = list(dict.fromkeys(case for family in (*linked, compared) for case in family))
        found = [*(family for family in found if family not in linked), merged]
    return found
