"""The checks and resampling that options ask for, beyond the fit itself. Each is imported only if it runs."""

from typing import Any

import polars as pl

from coxpois.design.cohort import Cohort
from coxpois.messages import Warnings
from coxpois.results.curves import check_curves
from coxpois.results.model import Model

Tables = dict[str, pl.DataFrame]


def check_extras(cohort: Cohort) -> None:
    """Refuse what cannot be done before the fit, rather than after it."""
    check_curves(cohort)
    if cohort.plan.options.bootstrap:
        from coxpois.results.checks.bootstrap import check_bootstrap

        check_bootstrap(cohort)


def add_extras(model: Model, record: dict[str, Any], tables: Tables, warnings: Warnings) -> None:
    """Add to the fit's record and tables."""
    options = model.cohort.plan.options
    if options.ph_test:
        from coxpois.results.checks.proportional import ph_test

        tables |= ph_test(model, warnings)
    if options.diagnostics:
        from coxpois.results.checks.concordance import concordance

        tables["concordance"] = concordance(model)
    if model.terms and (options.diagnostics or (options.out is not None and _has_large_groups(model.cohort))):
        _add_influence(model, record, tables)
    if model.random is not None:
        from coxpois.results.checks.moran import moran, places

        tables |= {name: own for name, own in (("moran", moran(model)), ("places", places(model))) if own.height}
    if options.bootstrap:
        _add_bootstrap(model, record, tables, warnings)


def summary_lines(record: dict[str, Any], tables: Tables) -> list[str]:
    """Short lines about whichever of these tables the fit has."""
    from coxpois.results.checks import lines

    return lines.summary_lines(record, tables)


def _has_large_groups(cohort: Cohort) -> bool:
    """Then their influence costs one sweep."""
    named = cohort.sampling not in (None, "__row", cohort.plan.roles.id)
    return named and cohort.sample_lines <= cohort.counts.rows / 2


def _add_influence(model: Model, record: dict[str, Any], tables: Tables) -> None:
    from coxpois.results.checks.influence import group_column, ranking

    table, personal = ranking(model)
    if model.cohort.plan.options.diagnostics or not personal:
        tables["influence"] = table
        record |= {"influence_of_people": personal, "influence_column": group_column(model.cohort)}


def _add_bootstrap(model: Model, record: dict[str, Any], tables: Tables, warnings: Warnings) -> None:
    from coxpois.results.checks.bootstrap import bootstrap

    if model.terms and record["converged"] and not model.plain.diverging.any():
        found, record["bootstrap"] = bootstrap(model, warnings)
        tables |= found
    else:
        warnings.add("The bootstrap was not run: it needs a converged fit with finite coefficients to start from.")
