"""What `aggregate` refuses: options that contradict each other, and data that cannot identify the model."""

from collections.abc import Sequence

import numpy as np

from coxpois.companions.aggregate.equations import Survey
from coxpois.companions.aggregate.options import Options
from coxpois.companions.aggregate.solve import Model
from coxpois.companions.common.groups import Groups
from coxpois.errors import InputError, did_you_mean
from coxpois.messages import count
from coxpois.runtime.linalg import independent_design_columns


def choose_model(options: Options) -> Model:
    if options.method != "individual" and options.totals is None:
        raise InputError(
            f"--method {options.method} needs --totals, a table of group, population and cases. "
            "To fit the sample alone, give --method individual."
        )
    if options.method == "individual" and options.correction:
        raise InputError("--correction acts on the totals, which --method individual does not fit. Leave it out.")
    parts = ["individual", "aggregated"] if options.method == "combined" else [options.method]
    known = ["variance", *(f"{part}.variance" for part in parts)]
    for name, value in options.fix.items():
        if name not in known:
            raise InputError(f"--fix takes {' or '.join(known)}, not '{name}'.{did_you_mean(name, known)}")
        if value < 0:
            raise InputError(f"--fix {name}={value:g}: a variance cannot be negative.")
    fixed = {part: options.fix.get(f"{part}.variance", options.fix.get("variance")) for part in parts}
    correction = options.method != "individual" if options.correction is None else options.correction
    return Model(options.method, correction, {part: value for part, value in fixed.items() if value is not None})


def check_survey(groups: Groups, survey: Survey, model: Model, names: Sequence[str]) -> None:
    sizes, totals = survey.sizes, groups.totals
    if len(sizes) <= len(names):
        raise InputError(
            f"There {'is' if len(sizes) == 1 else 'are'} {count(len(sizes), 'group')} for "
            f"{count(len(names), 'coefficient')}, the intercept included. The sandwich variance needs more groups "
            "than coefficients: use finer groups or a shorter --formula."
        )
    cases = survey.events if model.method == "individual" else survey.cases
    if cases is None or not cases.any():
        where = groups.table if model.method == "individual" or totals is None else totals.rows.table
        raise InputError(f"{where.name} has no cases, so there is no rate to model. Check the outcome's column.")
    if model.correction and totals is not None:
        totals.rows.refuse(
            (sizes < 2) & (totals.population > sizes),
            lambda _: "has a sample of one, and the sampling correction needs two",
            "Merge or remove such groups, or give --no-correction.",
        )
    if (column := _first_aliased(survey.x, survey.x)) is not None:
        raise InputError(
            f"The term '{names[column]}' is constant, or a combination of the terms before it. "
            "Take it out of --formula."
        )
    if model.method == "aggregated" and (column := _first_aliased(survey.sums(survey.x) / sizes, survey.x)) is not None:
        raise InputError(
            f"The groups' means of '{names[column]}' do not differ, beyond what the terms before it explain, so "
            "totals cannot tell its effect. Take it out of --formula, or give --method combined."
        )


def _first_aliased(columns: np.ndarray, x: np.ndarray) -> int | None:
    """The first aliased term of `columns`, judged on the scale of `x`. Both are (terms, rows), the intercept first."""
    kept = independent_design_columns(columns[1:].T, x[1:].T)
    return None if kept.all() else int(kept.argmin()) + 1
