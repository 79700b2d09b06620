"""A fit from start to finish, and several over one import."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache, partial
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

from coxpois.cohort.plan import CohortPlan, Plan
from coxpois.cohort.prepare import PreparedCohort, Workspace, prepare_cohort, scratch_for
from coxpois.cohort.sharing import sharers
from coxpois.cohort.source import open_source
from coxpois.commands.estimate import Setting, estimate
from coxpois.commands.load import fingerprints
from coxpois.commands.subgroups import ModelPlans, fit_subgroups, plan_models, subgroup_levels
from coxpois.errors import BudgetError, InputError, WriteError
from coxpois.inference.fitted_model import FittedModel
from coxpois.inference.record import Fingerprint, Part, Results
from coxpois.messages import HeldWarnings, Warnings, min_cell, note, stage, timing
from coxpois.options.fields import describe
from coxpois.options.fit import FitOptions
from coxpois.output.model_folders import write_order
from coxpois.output.result_folders import check_writable, inputs_of
from coxpois.output.small_cells import SmallCells
from coxpois.results.fit import Fit
from coxpois.runtime.memory import Budget
from coxpois.runtime.scratch import Scratch
from coxpois.runtime.threads import Pool
from coxpois.runtime.workers import Workers
from coxpois.solver.checkpoint import Checkpoint

if TYPE_CHECKING:
    from coxpois.risk.dask import DaskWorkers


def check_options(options: FitOptions) -> None:
    """What can be refused before any data is read."""
    from coxpois.random_effects.covariance import validate

    validate.check_options(options)
    if options.workers and options.scheduler is not None:
        raise InputError("--workers starts a cluster and --scheduler joins one. Give one of them.")
    if options.resume and options.out is None:
        raise InputError("resume needs `out`, beside which the checkpoint is kept.")
    if options.bootstrap_size and not options.bootstrap:
        raise InputError("--bootstrap-size needs --bootstrap N.")


class Run(ExitStack):
    """What the models of one command have in common: their Dask clusters, and the time not yet counted for any."""

    def __init__(self) -> None:
        super().__init__()
        self.seconds: dict[str, float] = {}
        self._clusters: dict[Any, DaskWorkers] = {}

    def cluster(self, options: FitOptions) -> "DaskWorkers | None":
        if not options.workers and options.scheduler is None:
            return None
        if (key := (options.workers, options.scheduler, options.scratch)) not in self._clusters:
            from coxpois.risk.dask import connect

            with timing(self.seconds), stage("connect"):
                scratch = self.enter_context(closing(scratch_for(options)))
                self._clusters[key] = self.enter_context(connect(options, scratch))
        return self._clusters[key]


def fit_models(models: Sequence[FitOptions]) -> Iterator[Fit]:
    """Fit each model over one import, and save it if it has an `out`."""
    inputs = list(dict.fromkeys(given for options in models for given in inputs_of(options)))
    for options in models:
        check_options(options)
        if options.out is not None:
            names = ["coefficients.csv", "fit.json", *(f"{kind}.parquet" for kind in ("baseline", *options.residuals))]
            check_writable(options.out, [*names, "report.html"] if options.report else names, "fit", inputs)
    with min_cell(SmallCells.of(*models).fewest), Run() as run:
        run.cluster(models[0])  # a cluster that cannot be used is found out before a long import
        with timing(run.seconds), stage("import"):
            plans = plan_models(run.enter_context(open_source(models)), models)
        for has_subgroups, alike in groupby(plans, lambda model: bool(model.divisions)):
            fits: Iterator[Fit]
            if has_subgroups:
                fits = (_fit_with_subgroups(model, run) for model in alike)
            else:
                fits = _fit_plans([model.whole for model in alike], run)
            yield from map(partial(_listed, models), fits)


def fit_one(options: FitOptions) -> Fit:
    (fit,) = fit_models([options])
    return fit


def _listed(models: Sequence[FitOptions], fit: Fit) -> Fit:
    """After each fit, the models' folder says in which order they come."""
    write_order([options.out for options in models if options.out is not None])
    return fit


class _Fitted(NamedTuple):
    """What a `Fit` is made of."""

    results: Results
    model: FittedModel
    inputs: Callable[[], list[Fingerprint]]

    def as_fit(self, subgroups: dict[str, Fit] | None = None) -> Fit:
        return Fit(*self.results, self.model, self.inputs, subgroups=subgroups)


def _fit_plans(plans: Sequence[Plan], run: Run) -> Iterator[Fit]:
    """Fit each model in turn. Those that read the rows alike share one preparation."""
    for group in sharers(plans, partial(_prepare_jointly, run)):
        for plan in group.plans:
            yield _fit_plan(plan, run, group.cohort, last=plan is group.plans[-1]).as_fit()
        del group  # before the next cohort is prepared


def _prepare_jointly(run: Run, plan: CohortPlan) -> PreparedCohort:
    """The cohort's scratch folder stays for as long as any fit does, whose residuals read the ids there."""
    options, scratch, cluster = plan.options, scratch_for(plan.options), run.cluster(plan.options)
    try:
        with timing(run.seconds), stage("check"), Pool(options.threads) as pool:
            workspace = Workspace.of(options, scratch, pool, HeldWarnings(), cluster)
            cohort = prepare_cohort(plan, workspace)
        workspace.problems.raise_any()
    except BaseException:
        scratch.close()
        raise
    return cohort


def _fit_plan(plan: Plan, run: Run, shared: PreparedCohort | None = None, last: bool = True) -> _Fitted:
    """Fit one model, to a cohort that is prepared for it alone unless one is `shared`. The `last` model frees that."""
    options, inputs = plan.options, cache(partial(fingerprints, plan))
    checkpoint = None if options.out is None else Checkpoint(options.out, options, inputs())
    scratch, results = scratch_for(options), None  # the fit owns the scratch folder from here, for its residuals
    try:
        with Pool(options.threads) as pool:
            cluster = run.cluster(options)
            workspace = Workspace.of(options, scratch, pool, Warnings(plan.warnings), cluster)
            seconds, run.seconds = run.seconds, {}
            with timing(seconds):
                setting = Setting(workspace, cluster, checkpoint)
                record, tables, model = estimate(plan, shared, last or shared is None, setting)
                results = Results(record, tables).plus(Part({"stage_seconds": seconds}))
                if options.out is not None:
                    Fit(*results, model, inputs).save(options.out)
    except BaseException as error:
        scratch.close()
        # A fit that the data refuse leaves nothing behind. One that could not be saved can be resumed.
        refused = isinstance(error, InputError) and not isinstance(error, WriteError)
        if checkpoint is not None and checkpoint.written and refused and results is None:
            checkpoint.remove()
        raise
    if checkpoint is not None:
        checkpoint.remove()
    sweep = replace(model.sweep, blocks=model.data.block_cache)  # the cluster will be gone
    return _Fitted(results, replace(model, sweep=sweep, workers=Workers(pool)), inputs)


def _fit_with_subgroups(model: ModelPlans, run: Run) -> Fit:
    """The whole cohort's fit, which has the subgroups' fits and their table. It is saved once they are all done."""
    options, levels = model.whole.options, list(map(subgroup_levels, model.divisions))
    if options.resume:
        note("A model with --by keeps no checkpoint, so it starts from the beginning.")
    whole = _fit_in_half_the_memory(model.whole, run)
    as_asked = whole.results.record["options"] | {key: describe(options)[key] for key in ("out", "resume", "memory")}
    with closing(Scratch(options.scratch)) as scratch:
        part, fits = fit_subgroups(
            whole.results, model.divisions, levels, lambda plan: _fit_in_half_the_memory(plan, run).as_fit(),
            scratch if options.out else None,
        )  # fmt: skip
        whole = whole._replace(results=whole.results.plus(part, Part({"options": as_asked})))
        if options.out is not None:
            whole.as_fit(fits).save(options.out)
            fits = {name: Fit.load(options.out / name) for name in fits}
    return whole.as_fit(fits)


def _fit_in_half_the_memory(plan: Plan, run: Run) -> _Fitted:
    """The whole cohort's fit keeps its data in one half, and each other fit in turn has the rest."""
    options = replace(plan.options, out=None, resume=False, memory=Budget.of(plan.options.memory).total // 2)
    try:
        return _fit_plan(replace(plan, options=options), run)
    except BudgetError as error:
        raise BudgetError(f"{error} With --by each fit has half of --memory, so give twice that.") from None
