"""Time a spatial effect over the national map, and set it beside GPBoost's.

    python -m tools.bench.spatial [field] [gpboost] [--people N] [--zips N] [--cap SECONDS] [--write]

field    distance decay and `car`, each with a nugget, on the whole map and with a tenth of the areas and people
gpboost  a field fitted to counts by ZIP code, beside GPBoost's Vecchia approximation (pip install gpboost)

Each fit has a process of its own, and ours warm up on a small map first.
"""

import argparse
import json
import math
import sys
from dataclasses import dataclass
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from tools.bench.alone import Failed, Stopped, hardware, markdown, run_alone
from tools.bench.cases import ROOT
from tools.bench.page import write_page
from tools.bench.peers import COXPOIS

PEOPLE, ZIPS = 1_000_000, 35_000
WARM_UP = (10_000, 200)  # people and ZIP codes
MODELS = {"decay": "decay", "car": "`car`"}
TRUE_NAMES = {"variance": "field_var", "nugget": "zip_var", "range": "range_km"}
POLLUTANTS = ("pm25", "no2", "ozone")


@dataclass(frozen=True)
class FieldFit:
    seconds: float
    peak_gb: float
    converged: bool
    terms: dict[str, list[float]]  # the coefficient and its standard error
    parameters: dict[str, list[float]]  # the estimate and its interval
    unit: float = math.nan  # the seconds of one Z'Z

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s, {self.peak_gb:.2f} GB"

    def coefficient(self, term: str) -> str:
        coef, se = self.terms[term]
        return f"{coef:.5f}" + (f" ({se:.5f})" if se else "")

    def parameter(self, name: str) -> str:
        value, low, high = self.parameters.get(name, [None] * 3)
        digits = 6 if name == "rho" else 3
        if value is None:
            return ""
        return f"{value:.{digits}g}" + ("" if None in (low, high) else f" ({low:.{digits}g} to {high:.{digits}g})")


class Maps:
    """Simulates each size of cohort once, and fits it."""

    def __init__(self, folder: Path, cap: float) -> None:
        self.folder, self.cap = folder, cap

    def cohort(self, people: int, zips: int) -> Path:
        if not (out := self.folder / f"{people}-{zips}").exists():
            run_alone([*COXPOIS, "simulate", "--cohort", "national", "--people", people, "--zips", zips, "--out", out])
        return out

    def fit(self, model: str, people: int, zips: int) -> FieldFit:
        cohorts = self.cohort(people, zips), self.cohort(*WARM_UP)
        command = [sys.executable, "-m", "tools.bench.spatial_fitters", model, *cohorts]
        run = run_alone(command, self.cap, env={"PYTHONPATH": str(ROOT)})
        fit = FieldFit(peak_gb=run.peak_gb, **json.loads(run.output.splitlines()[-1]))
        print(f"{model} on {zips:,} areas: {fit}", file=sys.stderr)
        if not fit.converged:
            raise Failed(f"{model} did not converge on {zips:,} areas")
        return fit


def field(maps: Maps, people: int, zips: int) -> str:
    whole = [maps.fit(model, people, zips) for model in MODELS]
    tenth = [maps.fit(model, people // 10, zips // 10) for model in MODELS]
    truth = json.loads((maps.cohort(people, zips) / "truth.json").read_text())
    errors = [
        [(coef - truth[term]) / se for term, (coef, se) in fit.terms.items() if term != "frailty_index"]
        for fit in whole
    ]
    rows = [
        ["time and memory", *whole, ""],
        ["in Z'Z", *(f"{fit.seconds / fit.unit:,.0f}" for fit in whole), ""],
        ["a tenth of the areas and people", *tenth, ""],
        ["time ratio", *(f"{a.seconds / b.seconds:.1f}" for a, b in zip(whole, tenth, strict=True)), ""],
        *([f"`{term}` (se)", *(fit.coefficient(term) for fit in whole), truth[term]] for term in POLLUTANTS),
        ["15 area-level errors in se: root mean square", *(f"{math.hypot(*z) / len(z) ** 0.5:.2f}" for z in errors), 1],
        ["and the largest", *(f"{max(map(abs, z)):.2f}" for z in errors), ""],
        *(
            [f"`{name}`", *(fit.parameter(name) for fit in whole), truth.get(TRUE_NAMES.get(name), "")]
            for name in (*TRUE_NAMES, "rho")
        ),
    ]
    return markdown([f"{people:,} people in {zips:,} ZIP codes", *MODELS.values(), "truth"], rows)


def gpboost(maps: Maps, people: int, zips: int) -> str:
    def cells(fit: FieldFit) -> list[object]:
        return [fit, *map(fit.coefficient, POLLUTANTS), fit.parameter("variance"), fit.parameter("range")]

    ours = maps.fit("counts", people, zips)
    rows = [["coxpois", *cells(ours)]]
    if find_spec("gpboost") is None:
        verdict = "GPBoost is not installed."
    else:
        try:
            theirs = maps.fit("gpboost", people, zips)
            rows.append([f"GPBoost {version('gpboost')}", *cells(theirs)])
            verdict = f"coxpois is {theirs.seconds / ours.seconds:.1f} times as fast."
        except Stopped:
            verdict = f"GPBoost was stopped after {maps.cap:.0f} s, {maps.cap / ours.seconds:.0f} times our time."
    header = ["program", "time and memory", *(f"`{term}` (se)" for term in POLLUTANTS), "variance", "range, km"]
    return f"{markdown(header, rows)}\n\n{verdict}"


SECTIONS = {"field": field, "gpboost": gpboost}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", help="default: both")
    parser.add_argument("--people", type=int, default=PEOPLE)
    parser.add_argument("--zips", type=int, default=ZIPS)
    parser.add_argument("--cap", type=float, default=600, help="seconds after which a fit is stopped")
    parser.add_argument("--write", action="store_true", help="put each section's table in docs/performance.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    if arguments.write and (arguments.people, arguments.zips) != (PEOPLE, ZIPS):
        parser.error("the page's tables are of the whole map: with --write, leave out --people and --zips")
    with TemporaryDirectory() as folder:
        maps = Maps(Path(folder), arguments.cap)
        for name in arguments.sections or SECTIONS:
            text = f"{SECTIONS[name](maps, arguments.people, arguments.zips)}\n\nOn {hardware()}."
            print(f"\n{text}", flush=True)
            if arguments.write:
                write_page({name: text})


if __name__ == "__main__":
    main()
