"""The options of `coxpois gee`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from coxpois.companions.common.options import SampleOptions, Shared
from coxpois.options.fields import TEXT, choice, model_option, reuse
from coxpois.options.fit import FitOptions


class Design(NamedTuple):
    by_group: bool
    by_outcome: bool


DESIGNS = {
    "case-control": Design(by_group=False, by_outcome=True),
    "stratified": Design(by_group=True, by_outcome=True),
    "random": Design(by_group=False, by_outcome=False),
    "stratified-random": Design(by_group=True, by_outcome=False),
}


@dataclass(frozen=True, kw_only=True)
class Options(SampleOptions):
    """Population-average odds ratios from a sample of a clustered cohort."""

    where: str | None = reuse(Shared, "where", help="Keep the groups, or the people, where this SQL condition holds.")
    weight: str | None = reuse(
        FitOptions, "weight", help="In place of --design: how many people each sampled one stands for."
    )
    cells: Any = reuse(
        Shared, "cells", help="For --calibrate, the whole cohort by cell: group, its variables, population, cases."
    )
    design: str | None = model_option(
        choice(*DESIGNS),
        "How the sample was drawn: by outcome, from the whole cohort (case-control) or within each group (stratified); "
        "or whatever the outcome (random, stratified-random). Needed unless --weight is given.",
    )
    correlation: str = reuse(Shared, "correlation")
    calibrate: str | None = model_option(
        TEXT, "A formula whose totals, among cases and among non-cases, the weights must reproduce."
    )
    sandwich: str = reuse(FitOptions, "sandwich")
    per: dict[str, float | str] = reuse(FitOptions, "per", help="The increment for an odds ratio. Default: 1.")
