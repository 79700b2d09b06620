"""From a prepared cohort to a model's record and tables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from coxpois.blocks.prepare import PreparedData, build_blocks, event_time_bytes, learn_encoding
from coxpois.cohort.plan import Plan
from coxpois.cohort.prepare import PreparedCohort, Workspace, prepare_cohort
from coxpois.commands.fit_results import BeforeSolving, Estimated, fit_results
from coxpois.commands.optional_outputs import check_extras
from coxpois.inference.coefficients import increments
from coxpois.inference.fitted_model import FittedModel
from coxpois.inference.impact import changes_at_events
from coxpois.inference.levels import count_levels
from coxpois.inference.survey import read_design
from coxpois.message_parts import Message
from coxpois.messages import Warnings, count, listing, stage
from coxpois.risk.sweep import BlockSource, Sweep
from coxpois.solver import newton
from coxpois.solver.checkpoint import Checkpoint

if TYPE_CHECKING:
    from coxpois.random_effects.covariance.level import Structure
    from coxpois.risk.dask import DaskWorkers


@dataclass(frozen=True)
class Setting:
    """What one fit works with."""

    workspace: Workspace
    cluster: "DaskWorkers | None"
    checkpoint: Checkpoint | None


def make_sweep(data: PreparedData, blocks: BlockSource) -> Sweep:
    """The sweep over a model's blocks, wherever `blocks` holds them."""
    width, efron = len(data.columns), data.plan.options.ties == "efron"
    batch = data.budget.share(0.3) // event_time_bytes(width)
    groups, counts_tie = data.stratum_groups, data.plan.counts_tie
    return Sweep(blocks, groups, width, data.columns, data.leaf_events, efron, batch, counts_tie=counts_tie)


def make_structure(data: PreparedData, warnings: Warnings) -> "Structure | None":
    """The covariance of the random effects, or None if there are no clusters."""
    if data.tree is None:
        return None
    from coxpois.random_effects.covariance.build import build_structure
    from coxpois.random_effects.covariance.validate import check_absorbed

    check_absorbed(data.tree, data.leaf_strata, data.plan.roles.strata)
    return build_structure(data.tree, data.plan.options, warnings)


def estimate(plan: Plan, cohort: PreparedCohort | None, release: bool, setting: Setting) -> Estimated:
    """Prepare the cohort unless it is given, build the blocks, solve, and make the record and the tables."""
    workspace = setting.workspace
    warnings, problems = workspace.warnings, workspace.problems
    if cohort is None:
        with stage("check"):
            cohort = prepare_cohort(plan, workspace)
    for text in cohort.warnings:
        warnings.add(text)
    encoding = learn_encoding(cohort, plan, problems)
    problems.raise_any()
    assert encoding is not None
    with stage("encode"):
        levels = count_levels(cohort, plan, encoding)
        changes = changes_at_events(cohort, plan, encoding, workspace.scratch)
    data = build_blocks(cohort, plan, encoding, workspace, release=release)
    del cohort  # and with it the secondary tables
    with stage("structure"):
        per, structure = increments(data), make_structure(data, warnings)
        check_extras(data)
        design = read_design(plan)
    model = _fit(data, structure, setting, warnings)
    data.block_cache.passes.begin("Results")
    with stage("results"):
        estimated = fit_results(model, BeforeSolving(levels, changes, per, design), warnings)
    data.block_cache.passes.begin("Baseline")
    return estimated


def warn_aliased(names: Sequence[str], kept: Sequence[bool], warnings: Warnings) -> None:
    if dropped := [name for name, stays in zip(names, kept, strict=True) if not stays]:
        warnings.add(
            f"Left out {count(len(dropped), 'term')} that cannot be estimated, being constant among those at risk "
            f"together (as within strata) or aliased with earlier terms: {', '.join(dropped)}."
        )


def _fit(data: PreparedData, structure: "Structure | None", setting: Setting, warnings: Warnings) -> FittedModel:
    """A model with penalised splines is solved in rounds, and any other once."""
    sweep = make_sweep(data, setting.cluster.holding(data.block_cache) if setting.cluster else data.block_cache)
    if not any(term.penalised for term in data.encoding.terms):
        return _solve(data, setting, sweep, structure, warnings)
    from coxpois.inference.smooths import fit_smooth

    with stage("solve"):
        return fit_smooth(partial(_solve, data, setting), sweep, structure, data.encoding, warnings)


def _solve(
    data: PreparedData, setting: Setting, sweep: Sweep, structure: "Structure | None", warnings: Warnings,
    round_name: str = "",
) -> FittedModel:  # fmt: skip
    """Cox's model first, which finds the aliased terms; then the random effects, starting from it."""
    options, checkpoint = data.plan.options, setting.checkpoint

    def resumable(name: str) -> dict[str, Any]:
        name += round_name
        return {"resume": checkpoint.states.get(name), "checkpoint": checkpoint.saver(name)} if checkpoint else {}

    with stage("solve"):
        plain = newton.solve(sweep, options.max_iterations, **resumable("plain"))
    warn_aliased(data.encoding.names, plain.kept.tolist(), warnings)
    model = FittedModel(data, sweep.keeping(plain.kept), plain, None, setting.workspace.workers)
    if infinite := [name for name, diverging in zip(model.terms, plain.diverging, strict=True) if diverging]:
        warnings.add(
            f"The coefficient of {listing(infinite)} may be infinite: the likelihood keeps rising as it grows, as "
            "when a level has no events. Its hazard ratio and interval mean nothing; merge levels, or leave it out."
        )
    if structure is not None:
        from coxpois.solver.random_fit import solve_random

        settings = {"diverging": plain.diverging, **resumable("random")}
        data.block_cache.passes.begin("Random effects")
        with stage("random_effects"):
            random = solve_random(model.sweep, structure, options, plain.beta, warnings, **settings)
        model = replace(model, random=random)
    if not (plain.converged and (model.random or plain).converged):
        advice = "" if model.random and model.random.stuck else " Raise --max-iterations, or simplify the model."
        warnings.add(Message("The fit did not converge, so do not report it.", advice, code="not-converged"))
    return model
