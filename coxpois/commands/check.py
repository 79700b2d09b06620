"""`coxpois check`: all that a fit would say of its input, without the fit."""

import textwrap
from dataclasses import dataclass, field, replace

from coxpois.blocks.prepare import build_blocks, learn_encoding
from coxpois.cohort.exposure.gaps import time_amount
from coxpois.cohort.plan import Plan
from coxpois.cohort.prepare import PreparedCohort, Workspace, open_workspace, prepare_cohort
from coxpois.cohort.problems import Problems
from coxpois.cohort.source import open_source
from coxpois.commands.estimate import make_structure, make_sweep, warn_aliased
from coxpois.commands.fit import check_options
from coxpois.commands.optional_outputs import check_extras
from coxpois.commands.subgroups import plan_models, subgroup_levels
from coxpois.inference.coefficients import increments
from coxpois.message_parts import Audience, Message, Part, Tally
from coxpois.messages import Warnings, count
from coxpois.options.fit import FitOptions
from coxpois.output.formatting import bullets, printable
from coxpois.solver.newton import at_zero


@dataclass(repr=False)
class Check:
    """What `coxpois.check` learnt of a fit's input. Printing it gives the text of ``coxpois check``.

    Attributes
    ----------
    findings : list of str
        The tables, the columns' roles, the formula, and the counts of what is usable.
    problems : list of str
        What would stop the fit, each with its cause and its cure. Empty if there is nothing to mend.
    warnings : list of str
        What the fit would warn of before it starts, such as rows dropped and aliased terms.

    Examples
    --------
    >>> import coxpois, polars as pl
    >>> people = pl.DataFrame({"time": [1, 2, 3], "event": [1, 0, 1], "x": [0.5, 0.1, 0.9]})
    >>> coxpois.check(people).problems
    []
    """

    findings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=Warnings)

    def __repr__(self) -> str:
        verdict = bullets(f"{count(len(self.problems), 'problem')} to mend", self.problems) or "No problems found."
        return printable(
            "\n\n".join(filter(None, ["\n".join(self.findings), bullets("Warnings", self.warnings), verdict]))
        )


def check(options: FitOptions) -> Check:
    """Go as far as the first sweep of a fit, gathering every problem rather than stopping at the first."""
    result, problems = Check(), Problems()
    if options.primary is not None:  # a check never writes the store
        options = replace(options, store=None)
    with problems.catching():
        check_options(options)
    with problems.catching():
        if options.primary is None and options.store is not None:
            _check_store(options, result)
            if options == FitOptions(store=options.store):  # no model was asked about
                return result
        _check_cohort(options, result, problems)
    audience = Audience(options.min_cell or 0)
    result.findings[:] = (Message.of(text).shown_to(audience) for text in result.findings)
    result.problems = problems.messages
    return result


def _check_store(options: FitOptions, result: Check) -> None:
    from coxpois.store.reading import open_store

    assert options.store is not None
    with open_store(options.store) as store:
        store.verify()
        result.findings += [store.describe(), "Every checksum is right.", ""]


def _check_cohort(options: FitOptions, result: Check, problems: Problems) -> None:
    with open_source([options]) as source:
        ((plan, divisions),) = plan_models(source, [options])
        _describe_plan(plan, result)
        with open_workspace(plan) as workspace:
            workspace, result.warnings = replace(workspace, problems=problems), workspace.warnings
            cohort = prepare_cohort(plan, workspace)
            _describe_cohort(cohort, result)
            _check_model(cohort, plan, workspace)
        for division in divisions:
            with problems.catching():
                subgroup_levels(division)


def _describe_plan(plan: Plan, result: Check) -> None:
    result.findings.append(
        Message(f"Primary:   {plan.primary.name}, ", Tally(plan.primary.height, "row"), f": {plan.roles}")
    )
    for secondary in plan.secondaries:
        result.findings.append(
            f"Secondary: {secondary.table.name}, {count(secondary.table.height, 'interval')} of "
            f"{', '.join(secondary.variables)}, by {', '.join(secondary.roles.keys) or 'time alone'}"
        )
    result.findings.append(
        textwrap.fill(plan.formula.text, 100, initial_indent="Formula:   ", subsequent_indent=" " * 11)
    )


def _describe_cohort(cohort: PreparedCohort, result: Check) -> None:
    counts = cohort.counts
    rows: list[Part] = [Tally(counts.people, "person", "people"), Tally(counts.rows, "row")]
    events = Message(Tally(counts.events, "event"), " at ", Tally(counts.event_times, "time"))
    if cohort.plan.options.count:
        rows, events = [count(counts.rows, "cell")], Message(Tally(counts.events, "event"))
    amounts = [*rows, events, time_amount(counts.person_time, counts.dates), count(counts.strata, "stratum", "strata")]
    result.findings.append(Message("Usable:    ", Message.joined(", ", amounts)))
    if cohort.exposures:
        result.findings.append(f"Exposure:  known for {cohort.coverage.share:.2%} of the person-time")
    if cohort.tree is not None:
        levels = ", ".join(f"{len(level):,} of {level.name}" for level in cohort.tree.levels)
        result.findings.append(f"Clusters:  {levels}")


def _check_model(cohort: PreparedCohort, plan: Plan, workspace: Workspace) -> None:
    """Build the blocks from the rows that are sound, so that the problems of later steps show too."""
    warnings, problems = workspace.warnings, workspace.problems
    encoding = learn_encoding(cohort, plan, problems)
    if not cohort.counts.events or encoding is None:
        return
    data = build_blocks(cohort, plan, encoding, workspace, release=True)
    for step in (increments, check_extras, lambda data: make_structure(data, warnings)):
        with problems.catching():
            step(data)
    warn_aliased(encoding.names, at_zero(make_sweep(data, data.block_cache))[1].tolist(), warnings)
