"""`coxpois describe`."""

from collections import defaultdict

import polars as pl

from coxpois.cohort.prepare import PreparedCohort, open_workspace, prepare_cohort
from coxpois.cohort.source import open_source
from coxpois.description.coarse_curves import coarse_curves
from coxpois.description.design import Design, design_of
from coxpois.description.flow import flow
from coxpois.description.follow_up import FollowUp, Span
from coxpois.description.groups import Grouping, GroupKey, grouping_by, levels_of
from coxpois.description.people import entries
from coxpois.description.plan import DescribePlan, describe_plan
from coxpois.description.presentation import Wording, spans_text
from coxpois.description.result import Description
from coxpois.description.settings import curve_settings
from coxpois.description.small_counts import without_small_counts
from coxpois.description.variables import summarise
from coxpois.errors import InputError
from coxpois.messages import Warnings, note
from coxpois.options.describe import DescribeOptions
from coxpois.output.privacy import personal_columns_in, shown_condition
from coxpois.output.small_cells import SmallCells
from coxpois.runtime.scratch import Scratch


def run(options: DescribeOptions) -> Description:
    with open_source([table_options := options.for_fit()]) as source:
        (plan,) = source.imported([describe_plan(source.planner(table_options), options)])
        with open_workspace(plan) as workspace:
            cohort = prepare_cohort(plan, workspace)
            workspace.problems.raise_any()
            return _describe(cohort, plan, workspace.scratch, workspace.warnings)


def _describe(cohort: PreparedCohort, plan: DescribePlan, scratch: Scratch, warnings: Warnings) -> Description:
    rule = SmallCells.of(plan.asked)
    if cohort.counts.people < rule.fewest:
        raise InputError(f"The cohort is smaller than --min-cell {rule.fewest}, so nothing of it can be shown.")
    design = design_of(cohort, scratch)
    groupings = [Grouping(), *(grouping_by(cohort, plan, name) for name in plan.by)]
    settings = curve_settings(cohort, plan, groupings, design, warnings)
    levels = {name: levels_of(cohort, plan, name) for name in plan.variables}
    parts: dict[str, list[pl.DataFrame]] = defaultdict(list, flow=[flow(cohort, plan, scratch)])
    spans: dict[GroupKey, Span] = {}
    for grouping in groupings:
        people, entering = entries(cohort, scratch, grouping)
        follow_up = FollowUp(cohort, grouping, design.by(grouping.column), settings).run(scratch)
        parts["rates"].append(follow_up.rates(people))
        by_time = grouping.column in plan.timed or bool(plan.options.count)
        if grouping.column in plan.timed:  # its table needs an overall column that is over person-time too
            overall = summarise(cohort, plan, scratch, Grouping(), levels, None, by_time, design.sampled)
            parts["cohort"].append(overall.with_columns(by=pl.lit(grouping.column)))
        parts["cohort"].append(summarise(cohort, plan, scratch, grouping, levels, entering, by_time, design.sampled))
        if settings:
            parts["curves"] += follow_up.at_event_times()
            parts["at_risk"] += follow_up.at_marked_times()
            spans |= {(grouping.column, name): follow_up.span(group) for group, name in enumerate(grouping.names)}
    tables = {name: pl.concat(frames) for name, frames in parts.items()}
    if rule:
        shown = without_small_counts(tables, rule, cells=bool(plan.options.count))
        tables = shown | (coarse_curves(tables, shown["rates"], spans, rule, not plan.asked.times) if settings else {})
    words = _wording(plan, groupings, design, spans)
    for by in plan.by or [None]:
        if text := spans_text(by, words):
            note(text)
    return Description(tables, list(warnings), words, plan.asked)


def _wording(plan: DescribePlan, groupings: list[Grouping], design: Design, spans: dict[GroupKey, Span]) -> Wording:
    roles, where = plan.roles, plan.options.where
    personal = personal_columns_in({"derive": plan.options.derive}, [roles.id])
    return Wording(
        labels=plan.labels,
        units="Cells" if plan.options.count else "People",
        time_unit=plan.unit,
        time_title=plan.time_title(),
        dates=plan.dates,
        origin=roles.origin,
        weight=roles.weight,
        design=design,
        where=where and shown_condition(where, personal),
        varying=plan.timed,
        quartiles=frozenset(grouping.column for grouping in groupings if grouping.column and grouping.cuts),
        spans=spans,
        rule=SmallCells.of(plan.asked),
    )
