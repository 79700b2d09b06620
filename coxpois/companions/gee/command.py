"""`coxpois gee`: options in, result out."""

from functools import partial

import numpy as np
import polars as pl

from coxpois.companions.common.newton import convergence_text, warn_of_fit
from coxpois.companions.common.ratios import ratio_forest, ratio_table, ratio_text
from coxpois.companions.common.result import Result
from coxpois.companions.common.running import companion
from coxpois.companions.common.sandwich import sandwich
from coxpois.companions.common.where import whole
from coxpois.companions.common.where_groups import Subpopulation, select_people
from coxpois.companions.gee.calibration import rake, solve_calibrated
from coxpois.companions.gee.data import Study, read_auxiliaries, read_study
from coxpois.companions.gee.equations import Sample, Solution, solve_exchangeable, solve_independent
from coxpois.companions.gee.options import DESIGNS, Options
from coxpois.errors import InputError
from coxpois.messages import Warnings, count
from coxpois.output import formatting


@companion(select_people)
def run(options: Options, warnings: Warnings) -> Result:
    """Population-average odds ratios from a sample of a clustered cohort."""
    _check(options)
    study = read_study(options, warnings)
    columns = study.columns
    try:
        weights, solution = _calibrated(options, study) if options.calibrate else _uncalibrated(options, study)
    except np.linalg.LinAlgError:
        raise InputError("The terms tell cases from controls perfectly, so no fit exists. Shorten --formula.") from None
    _warn(warnings, options, solution)
    warn_of_fit(warnings, solution.converged, columns.names, solution.diverging[1:])

    unscale = np.diag(np.append(1, 1 / columns.scales))
    unscale[0, 1:] = -columns.means[0] / columns.scales
    names, coef = ["Intercept", *columns.names], unscale @ solution.coefficients
    errors = sandwich(solution.equations, unscale, options.sandwich, names, warnings)
    coefficients = ratio_table("or", names, coef, errors.covariance, np.append(1, columns.per), errors.df)
    return Result(
        method="gee",
        options=options,
        summary=_summary(options, study, weights, solution, coefficients),
        tables={"coefficients": coefficients, "weights": _weights(study, weights)},
        drawings={"forest": partial(ratio_forest, "or", coefficients[1:])} if columns.names else {},
        details={
            "formula": study.groups.formula.text,
            "groups": int((study.groups.sizes > 0).sum()),
            "rows": len(weights),
            "rho": solution.rho if options.correlation == "exchangeable" else None,
            "iterations": solution.iterations,
            "terms": names,
            "covariance": errors.recorded(),
        },
        converged=solution.converged,
    )


def _check(options: Options) -> None:
    if bool(options.design) == bool(options.weight):
        raise InputError(
            "--design and --weight each give the weights. Leave one out."
            if options.weight
            else f"--design is needed: one of {', '.join(DESIGNS)}. Or name a column of weights with --weight."
        )
    if options.totals is None and options.design not in (None, "random"):
        raise InputError(f"--totals is needed: --design {options.design} takes its weights from the cohort's counts.")
    if options.calibrate and not (options.design and DESIGNS[options.design].by_outcome):
        raise InputError(
            "--calibrate needs --design case-control or stratified. Given the cohort's cases, a random sample may be "
            "fitted as case-control, and a stratified-random one as stratified."
        )
    if options.calibrate and isinstance(options.sample, Subpopulation):
        raise InputError(
            "--where picks people within groups, but --calibrate meets totals of everyone. Leave one of them out, or "
            "give a sample, totals and cells of just those people."
        )
    if options.calibrate and options.correlation == "exchangeable":
        raise InputError("--calibrate works only under independence. Leave out --correlation exchangeable.")
    if options.cells is not None and not options.calibrate:
        raise InputError("--cells serves calibration. Say what to calibrate to, as in --calibrate 'sex + C(stage)'.")


def _uncalibrated(options: Options, study: Study) -> tuple[np.ndarray, Solution]:
    weights = study.sample.weights
    solution = solve_independent(study.sample, weights)
    if options.correlation == "exchangeable":
        if solution.diverging.any():
            raise InputError(
                "A coefficient may be infinite, so no exchangeable fit exists. "
                "Leave out --correlation exchangeable to see which, and shorten --formula."
            )
        solution = solve_exchangeable(study.sample, solution)
        if not solution.converged:
            raise InputError("The exchangeable fit does not converge. Leave out --correlation exchangeable.")
    return weights, solution


def _calibrated(options: Options, study: Study) -> tuple[np.ndarray, Solution]:
    names, auxiliaries = read_auxiliaries(options, study.groups)
    raking = rake(study.sample, auxiliaries)
    if not raking.met:
        raise InputError(
            f"No positive weights make the sample reproduce the total of {names[np.abs(raking.gaps).argmax()]}. "
            "The cohort has people of a kind that the sample lacks: merge levels, or shorten --calibrate."
        )
    return raking.weights, solve_calibrated(study.sample, auxiliaries, raking.weights)


def _warn(warnings: Warnings, options: Options, solution: Solution) -> None:
    if options.correlation == "exchangeable" and options.design == "stratified":
        warnings.add(
            "An exchangeable working correlation is biased under the stratified design, because it depends on who was "
            "sampled: person-level coefficients come out 4-6% too large in simulations. Prefer independence."
        )
    if options.correlation == "exchangeable" and options.weight:
        warnings.add(
            "An exchangeable working correlation is biased if the sample was drawn by outcome within groups, which a "
            "column of weights does not show. Unless you know that it was not, prefer independence."
        )
    if solution.rho_held:
        warnings.add(
            f"The working correlation was held at {solution.rho:.3g}: its estimate is too near to, or beyond, what "
            "groups of this size allow. Prefer independence."
        )


def _weights(study: Study, weights: np.ndarray) -> pl.DataFrame:
    groups = study.groups
    labels = pl.Series(groups.labels, dtype=pl.String).gather(groups.group)
    rows = np.flatnonzero(whole(groups.table)[1])[groups.rows]
    return pl.DataFrame({"row": rows, "group": labels, "event": study.sample.event, "weight": weights}).sort("row")


def _cohort(options: Options, sample: Sample, weights: np.ndarray) -> str:
    """What the sample stands for, as the start of a line."""
    if options.totals is None and options.design:
        return "Sample"
    people = "about " if options.weight or isinstance(options.sample, Subpopulation) else ""
    cases = "about " if people or sample.population.shape[1] == 1 else ""
    return f"Cohort of {people}{weights.sum():,.0f} with {cases}{count(round(weights @ sample.event), 'case')}; sample"


def _summary(
    options: Options, study: Study, weights: np.ndarray, solution: Solution, coefficients: pl.DataFrame
) -> str:
    controls, cases = np.bincount(study.sample.event)
    source = (
        f"{options.design} design" if options.design else f"weights from {formatting.printable(str(options.weight))}"
    )
    rho = f" (rho {formatting.number(solution.rho, 3)})" if options.correlation == "exchangeable" else ""
    calibrated = f", calibrated to {formatting.printable(options.calibrate)}" if options.calibrate else ""
    return "\n".join(
        [
            f"Weighted GEE, {source}; working correlation: {options.correlation}{rho}",
            f"{_cohort(options, study.sample, weights)} of {count(cases, 'case')} and "
            f"{count(controls, 'control')} in {count((study.groups.sizes > 0).sum(), 'group')}",
            f"Weights from {formatting.number(weights.min(), 3)} to {formatting.number(weights.max(), 3)}{calibrated}",
            convergence_text(solution.converged, solution.iterations),
            "",
            ratio_text("or", coefficients),
            "",
            f"The intercept's ratio is the odds when every term is 0. Errors: {options.sandwich} sandwich, by group.",
        ]
    )
