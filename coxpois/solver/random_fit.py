"""A random-effects fit from start to finish: iterate, then find the exact information and the parameters' errors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from coxpois.message_parts import Message
from coxpois.messages import Warnings, note
from coxpois.options.fit import FitOptions
from coxpois.random_effects.covariance.level import LevelParameters, Structure
from coxpois.random_effects.linalg.tree_solve import Algebra
from coxpois.random_effects.variance.totals import LeafTotals
from coxpois.random_effects.variance.uncertainty import assess
from coxpois.random_effects.variance.variance_tests import VarianceTest, variance_tests
from coxpois.runtime.linalg import invert
from coxpois.solver.baseline_directions import BaselineDirections
from coxpois.solver.information import ExactInformation, exact_information, profile_information
from coxpois.solver.picard import HISTORY, Picard, State
from coxpois.solver.small_clusters import small_cluster_errors
from coxpois.solver.warnings import add_cautions, runaway

if TYPE_CHECKING:
    from coxpois.risk.sweep import Sums, Sweep


@dataclass(frozen=True)
class RandomSolution:
    """For p coefficients."""

    beta: np.ndarray
    effects: np.ndarray  # U, by leaf
    vcov: np.ndarray  # from the information that --information names
    observed_vcov: np.ndarray  # from the observed information, which influence always takes
    effect_response: np.ndarray  # b, leaves by p: how far the log effects fall as each coefficient rises
    df: np.ndarray | None  # by coefficient; None where no dispersion parameter is estimated off its bounds
    level_df: float  # that of the effects' overall level
    loglik: float
    converged: bool
    stuck: bool  # not converged, for a cause that a warning names and that more iterations would not cure
    iterations: int
    history: list[dict[str, Any]]
    structure: Structure
    settings: list[LevelParameters]  # each level's dispersion parameters
    errors: dict[tuple[int, str], float]  # their standard errors, by depth and name
    at_bound: dict[tuple[int, str], np.ndarray]  # for those that were estimated, by group
    variance_tests: list[VarianceTest]
    events: np.ndarray  # by leaf
    risk: np.ndarray  # by leaf: the events expected at an effect of 1
    between: np.ndarray  # by coefficient: the share of Khat that lies between leaves
    level_effects: list[np.ndarray]  # for each level, by cluster
    level_errors: list[np.ndarray]
    algebra: Algebra  # I + QD at the estimates
    sums: "Sums"  # the sweep's, with Khat and J
    directions: BaselineDirections  # as last found, so that one more pass settles them


def solve_random(
    sweep: "Sweep",
    structure: Structure,
    options: FitOptions,
    beta: np.ndarray,
    warnings: Warnings,
    *,
    diverging: np.ndarray | None = None,
    resume: State | None = None,
    checkpoint: Callable[[dict[str, np.ndarray]], None] | None = None,
) -> RandomSolution:
    """Fit from the plain Cox `beta`, of which `diverging` marks the coefficients that head for infinity."""
    run = Picard(sweep, structure, options, beta, diverging=diverging)
    if resume is not None:
        run.restore(resume)
    while not run.finished:
        run.step()
        line = "Random effects, iteration {:.0f}: log likelihood {:.6f}, change {:.1e}".format(*run.history[-1])
        note(Message(line, code="iteration"))
        if checkpoint is not None:
            checkpoint(run.save())
    run.dispersion.prefer_nuggets()
    return _conclude(run, options, diverging, warnings)


def _information(run: Picard, totals: LeafTotals, algebra: Algebra, expected: bool) -> ExactInformation:
    sums = run.sweep.evaluate(run.beta, run.effects, leaf_slopes=True, expected=True) if expected else run.current()
    assert sums.leaf_slopes is not None and sums.information is not None
    effects = totals.effects / run.effects if expected else totals.effects
    product = partial(run.sweep.leaf_product, run.beta, run.effects, expected=expected)
    return exact_information(sums.information, sums.leaf_slopes, effects, algebra, product)


def _share_between_leaves(run: Picard) -> np.ndarray:
    sums = run.current()
    assert sums.leaf_slopes is not None and sums.information is not None
    fitted = np.maximum(sums.leaf_risk * run.effects, 1e-300)[:, None]
    return (sums.leaf_slopes**2 / fitted).sum(axis=0) / np.maximum(sums.information.diagonal(), 1e-300)


def _conclude(run: Picard, options: FitOptions, diverging: np.ndarray | None, warnings: Warnings) -> RandomSolution:
    totals, settings, structure = run.totals(), run.dispersion.settings(), run.structure
    algebra, product = Algebra.at(structure, settings, totals.risk), run.leaf_product
    observed = _information(run, totals, algebra, False)
    reported = _information(run, totals, algebra, True) if options.information == "expected" else observed
    if not (solved := observed.converged and reported.converged):
        warnings.add("The solve for the exact information did not converge, so standard errors may be too small.")
    if run.dispersion.estimates():
        # With b among the baseline's directions, F^-1 holds the coefficients' exact variances, as their df need.
        run.directions.refresh(totals, algebra, product, also=observed.response @ run.basis)
        totals = run.totals()
    profile = partial(profile_information, totals, algebra, product)
    uncertainty = assess(run.dispersion, algebra, totals, run.basis, profile)
    vcov, errors = invert(reported.information), uncertainty.errors
    if not uncertainty.confounded and (small := small_cluster_errors(run, options, diverging)):
        vcov, errors = vcov + small.added_vcov, small.errors
    add_cautions(run.dispersion, totals, run.effects, uncertainty, warnings)
    if unsettled := run.unsettled_parameter():
        warnings.add(
            f"The estimate of {unsettled} keeps moving without settling, as when its equation has several solutions "
            f"close together. Give --fix {unsettled}=VALUE, or use a smooth kernel and --dispersion reml."
        )
    predicted = algebra.solve((totals.events - totals.risk)[:, None]).effects
    return RandomSolution(
        beta=run.beta,
        effects=run.effects,
        vcov=vcov,
        observed_vcov=invert(observed.information),
        effect_response=observed.response,
        between=_share_between_leaves(run),
        df=uncertainty.df,
        level_df=uncertainty.level_df,
        loglik=float(run.current().loglik),
        converged=run.converged and solved and not runaway(run.dispersion),
        stuck=bool(unsettled or runaway(run.dispersion)),
        iterations=len(run.history),
        history=[dict(zip(HISTORY, [int(row[0]), *row[1:]], strict=True)) for row in run.history.tolist()],
        structure=structure,
        settings=settings,
        errors=errors,
        at_bound={(axis.depth, axis.name): axis.at_bound(x) for axis, x in run.dispersion.estimates()},
        variance_tests=variance_tests(run.dispersion, totals),
        events=totals.events,
        risk=totals.risk,
        level_effects=[np.maximum(1 + effects[:, 0], structure.floor) for effects in predicted],
        level_errors=[np.sqrt(np.maximum(variances, 0)) for variances in algebra.prediction_variances],
        algebra=algebra,
        sums=run.current(),
        directions=run.directions,
    )
