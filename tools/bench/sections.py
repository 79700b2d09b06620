"""The tables of docs/performance.md: which fits each compares, and how it is written."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from tools.bench.alone import markdown
from tools.bench.cases import Case, Timing
from tools.bench.peers import Peers

Timings = dict[Case, Timing]
CITY_LEVELS, NATIONAL_LEVELS = "city,zip", "county,zip"


@dataclass(frozen=True)
class Section:
    comparisons: Sequence[Sequence[Case]]  # the fits in each take turns
    write: Callable[[Timings], str]


def _ratios(header: list[str], lines: dict[str, tuple[Case, ...]], cells: Callable[..., list[object]]) -> Section:
    """A table with a line for each set of fits, whose `cells` come from their timings."""

    def write(timings: Timings) -> str:
        return markdown(header, [[label, *cells(*(timings[case] for case in pair))] for label, pair in lines.items()])

    return Section(list(lines.values()), write)


def national(people: int, _: Peers) -> Section:
    plain = Case("national", 2 * people)
    unit = replace(plain, program="gram")
    lines = {
        "16 covariates": (plain, unit),
        "and `--clusters county,zip`": (replace(plain, clusters=NATIONAL_LEVELS), unit),
    }
    return _ratios(
        [f"{plain.people:,} people", "coxpois", "one Z'Z", "in Z'Z"],
        lines,
        lambda own, gram: [own, f"{gram.seconds:.3f} s", f"{own.seconds / gram.seconds:.0f}"],
    )


def peers(people: int, others: Peers) -> Section:
    fixed, some, few = Case("fixed", people), Case("fixed", people // 5), people // 10
    gram, nation = replace(fixed, program="gram"), Case("national", 2 * people // 5)
    lines = [
        (f"{people:,} people, fixed exposure", fixed, "R coxph"),
        (f"{some.people:,} people, fixed exposure", some, "statsmodels"),
        ("the same, Efron ties", replace(some, ties="efron"), "lifelines"),
        ("the same, `--robust city`", replace(some, robust="city"), "R coxph"),
        (f"{few:,} people, 18 years of exposure", Case("secondary", few), "R, expanded rows"),
        (f"{few:,} people, `--clusters city`", Case("fixed", few, clusters="city"), "R frailty()"),
        (f"{nation.people:,} people of the national cohort", nation, "R, expanded rows"),
    ]

    def write(timings: Timings) -> str:
        rows = [[label, timings[case], *others.beside(name, case, timings[case])] for label, case, name in lines]
        table = markdown(["fit", "coxpois", "peer", "times as fast", "largest difference, in se"], rows)
        unit, own = timings[gram].seconds, timings[fixed].seconds
        return f"{table}\n\nOne `X.T @ X` takes {unit:.3f} s, so the first fit costs {own / unit:.0f} of them."

    return Section([(fixed, gram), [case for _, case, _ in lines[1:]]], write)


def clusters(people: int, _: Peers) -> Section:
    plain = Case("secondary", people)
    nested = replace(plain, clusters=CITY_LEVELS)
    lines = {
        "18 years of exposure": (plain, Case("fixed", people)),
        "and the defaults: Efron's ties, robust by city": (replace(plain, textbook=False), plain),
        "and `--clusters city,zip`": (nested, plain),
        "and decay at both levels, with no nuggets": (replace(nested, shape="decay"), plain),
        "nested, with strata that follow regions": (replace(nested, shape="regional strata"), plain),
        "moving average over ZIP codes, not the true model": (Case("neighbors", people, clusters="zip"), plain),
    }

    def cells(own: Timing, base: Timing) -> list[object]:
        return [
            own,
            f"{own.seconds / base.seconds:.2f}",
            *(own.notes.get(name, "") for name in ("iterations", "city", "zip")),
        ]

    return _ratios(
        [
            f"{people:,} people",
            "coxpois",
            "times the first row (which is against a fixed exposure)",
            "iterations",
            "city variance",
            "ZIP variance",
        ],
        lines,
        cells,
    )


def shapes(people: int, _: Peers) -> Section:
    cases = {
        "continuous times, no ties, no strata": Case("continuous", people),
        "age scale, birth by the day, calendar exposure": Case("age scale", people),
        "exposure by person and year": Case("by person", people),
        "person-year rows of a tenth of the people, 18 Efron ties": Case("person-years", people // 10),
        "200 columns, 190 of them levels of text factors": Case("factors", people),
    }
    return _ratios(
        ["shape", "coxpois", "times the fixed fit"],
        {label: (case, Case("fixed", people)) for label, case in cases.items()},
        lambda own, fixed: [own, f"{own.seconds / fixed.seconds:.1f}"],
    )


def growth(people: int, _: Peers) -> Section:
    plain = Case("secondary", people)
    nested = replace(plain, clusters=CITY_LEVELS)
    fewer, more = (replace(plain, sizes=(("strata", 1), ("times", times))) for times in (30, 300))
    lines = {
        "people": (Case("secondary", people // 2), Case("secondary", people * 5)),
        "event times": (fewer, more),
        "exposure intervals": (plain, replace(plain, sizes=(("intervals", 10),))),
        "leaves": (nested, replace(nested, sizes=(("zips", 30_000),))),
    }
    return _ratios(
        ["ten times the", "before", "after", "time ratio", "memory ratio"],
        lines,
        lambda a, b: [a, b, f"{b.seconds / a.seconds:.1f}", f"{b.peak_gb / a.peak_gb:.1f}"],
    )


def threads(people: int, _: Peers) -> Section:
    cases = {
        "fixed exposure": Case("fixed", people),
        "18 years of exposure": Case("secondary", people),
        "one stratum, continuous times": Case("continuous", people),
        "`--clusters city,zip`": Case("secondary", people, clusters=CITY_LEVELS),
        "the national cohort": Case("national", 2 * people),
        "and `--clusters county,zip`": Case("national", 2 * people, clusters=NATIONAL_LEVELS),
    }

    def cells(one: Timing, many: Timing, pair: Timing) -> list[object]:
        ratios = one.seconds / many.seconds, 2 * one.seconds / pair.seconds
        return [f"{one.seconds:.3g} s", f"{many.seconds:.3g} s", *(f"{ratio:.2f}" for ratio in ratios)]

    return _ratios(
        ["fit", "one thread", "all the cores", "times as fast", "two processes"],
        {label: (replace(case, threads=1), case, replace(case, threads=1, copies=2)) for label, case in cases.items()},
        cells,
    )


def command(people: int, others: Peers) -> Section:
    return Section([], lambda _: others.whole_commands(people))


SECTIONS = {section.__name__: section for section in (national, peers, clusters, shapes, growth, threads, command)}
