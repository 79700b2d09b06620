"""A fit from start to finish, and several over one import."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from coxpois.cohort.plan import Plan
from coxpois.cohort.prepare import PreparedCohort, prepare_cohort
from coxpois.cohort.problems import Problems
from coxpois.commands.estimate import Setting, estimate
from coxpois.commands.load import fingerprints, planned
from coxpois.commands.shared_cohorts import SharedCohorts
from coxpois.commands.subgroups import blaming_by, by_models, with_subgroups
from coxpois.errors import InputError, WriteError
from coxpois.messages import HeldWarnings, min_cell, stage, timing, without_repeats
from coxpois.options.fit import FitOptions
from coxpois.output.result_folders import check_writable, inputs_of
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


def scratch_for(options: FitOptions) -> Scratch:
    """Other machines can be expected to see the store's folder, but not this machine's temporary one."""
    shared = options.store.parent if options.store and options.scheduler is not None else None
    return Scratch(options.scratch or shared)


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
            check_writable(options.out, names + ["report.html"] * options.report, "fit", inputs)
    with min_cell(models[0].min_cell), Run() as run:
        run.cluster(models[0])  # a cluster that cannot be used is found out before a long import
        scratch = run.enter_context(closing(scratch_for(models[0])))
        with timing(run.seconds), stage("import"), blaming_by(models), without_repeats():
            plans = run.enter_context(planned([*models, *by_models(models)], scratch))
        yield from with_subgroups(plans[: len(models)], plans[len(models) :], partial(fit_plans, run=run))


def fit_one(options: FitOptions) -> Fit:
    (fit,) = fit_models([options])
    return fit


def fit_plans(plans: Sequence[Plan], run: Run) -> Iterator[Fit]:
    """Fit each model in turn. Those that have the same rows, times and strata share one preparation."""
    with closing(SharedCohorts(plans, partial(_prepare_jointly, run))) as cohorts:
        for number, plan in enumerate(plans):
            shared, last, answers = cohorts.for_model(number)
            fits = [fit_plan(plan, shared, release=last, answers=answers, run=run)]
            del shared
            yield fits.pop()  # nothing here holds its data while the next is fitted


def _prepare_jointly(run: Run, joint: Plan, models: Sequence[Plan]) -> PreparedCohort:
    """The cohort's scratch folder stays for as long as any fit does, whose residuals read the ids there."""
    options, problems, cluster = joint.options, Problems(), run.cluster(joint.options)
    scratch, budget = scratch_for(options), Budget.of(options.memory)
    try:
        with timing(run.seconds), stage("check"), Pool(options.threads) as pool:
            cohort = prepare_cohort(
                joint, budget, scratch, pool, HeldWarnings(), problems, cluster=cluster, models=models
            )
        problems.raise_any()
    except BaseException:
        scratch.close()
        raise
    return cohort


def fit_plan(
    plan: Plan, shared: PreparedCohort | None = None, *, release: bool = False,
    answers: list[dict[str, float]] | None = None, run: Run | None = None,
) -> Fit:  # fmt: skip
    """Fit one model, to a cohort that is prepared for it alone unless `shared` is given.

    `release` frees the shared cohort's rows, and is for its last model. The fit starts from the nearest of the other
    models' `answers`, and adds its own.
    """
    options, inputs = plan.options, cache(partial(fingerprints, plan))
    checkpoint = None if options.out is None else Checkpoint(options.out, options, inputs())
    scratch, record = scratch_for(options), None  # the fit owns the scratch folder from here, for its residuals
    try:
        with Run() as own, Pool(options.threads) as pool:
            run = run or own
            setting = Setting(scratch, pool, run.cluster(options), checkpoint, [] if answers is None else answers)
            seconds, run.seconds = run.seconds, {}
            with timing(seconds):
                record, tables, model = estimate(plan, shared, release or shared is None, setting)
                record["stage_seconds"] = seconds
                if options.out is not None:
                    Fit(record, tables, model, inputs).save(options.out)
    except BaseException as error:
        scratch.close()
        # A fit that the data refuse leaves nothing behind. One that could not be saved can be resumed.
        refused = isinstance(error, InputError) and not isinstance(error, WriteError)
        if checkpoint is not None and checkpoint.written and refused and record is None:
            checkpoint.remove()
        raise
    if checkpoint is not None:
        checkpoint.remove()
    sweep = replace(model.sweep, blocks=model.cohort.block_cache)  # the cluster will be gone
    return Fit(record, tables, replace(model, sweep=sweep, workers=Workers(pool)), inputs)
