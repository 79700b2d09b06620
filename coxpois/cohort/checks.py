"""All that checks a cohort's rows and counts what it drops, in a form that partitions can share out and add up."""

import copy
from dataclasses import dataclass
from typing import Any

from coxpois.cohort.exposure.gaps import Coverage
from coxpois.cohort.exposure.intervals import Exposure
from coxpois.cohort.problems import Problems
from coxpois.cohort.validate_rows import Cleaner

Findings = tuple[Problems, list[dict[str, Any]]]  # and each checker's SUMMED, by name


@dataclass(frozen=True)
class Checks:
    """A partition is checked by a `fork`. Its `findings`, merged in input order, give the messages of a single pass."""

    cleaner: Cleaner
    coverage: Coverage
    exposures: list[Exposure]
    problems: Problems

    @property
    def _checkers(self) -> list[Any]:
        return [self.cleaner, self.coverage, *self.exposures]

    def fork(self) -> "Checks":
        """The same checks with nothing counted yet. The secondary tables are shared, not copied."""
        problems, checkers = self.problems.fork(), [copy.copy(checker) for checker in self._checkers]
        for checker in checkers:
            checker.problems = problems
            for name in checker.SUMMED:
                setattr(checker, name, _zero(getattr(checker, name)))
        cleaner, coverage, *exposures = checkers
        coverage.exposures = exposures
        return Checks(cleaner, coverage, exposures, problems)

    def findings(self) -> Findings:
        return self.problems, [{name: getattr(checker, name) for name in checker.SUMMED} for checker in self._checkers]

    def merge(self, findings: Findings) -> None:
        problems, tallies = findings
        self.problems.merge(problems)
        for checker, counted in zip(self._checkers, tallies, strict=True):
            for name, tally in counted.items():
                setattr(checker, name, _sum(getattr(checker, name), tally))


def _zero(tally: Any) -> Any:
    """A tally is a number, an array, a set, or a dictionary of those. A Counter needs no keys to count by them."""
    if isinstance(tally, set):
        return set()
    if type(tally) is dict:
        return {key: _zero(value) for key, value in tally.items()}
    return type(tally)() if isinstance(tally, dict) else tally * 0


def _sum(total: Any, more: Any) -> Any:
    if isinstance(total, dict):
        for key, value in more.items():
            total[key] = _sum(total[key], value) if key in total else value
        return total
    return total | more if isinstance(total, set) else total + more
