"""The diagnostics and the bootstrap that options ask for, beyond the fit itself. Each is imported only if it runs."""

from collections.abc import Iterator

import numpy as np

from coxpois.blocks.prepare import PreparedData
from coxpois.cohort.columns import ROW
from coxpois.errors import InputError
from coxpois.inference.exposure_response import check_curves
from coxpois.inference.fitted_model import FittedModel
from coxpois.inference.record import Part, Record
from coxpois.messages import Warnings
from coxpois.output.hidden_counts import TooFewEvents
from coxpois.output.small_cells import SmallCells


def check_extras(data: PreparedData) -> None:
    """Refuse what cannot be done before the fit, rather than after it."""
    check_curves(data)
    if (rule := SmallCells.of(data.plan.options)).small((counts := data.counts).events):
        raise TooFewEvents(rule, {"rows": counts.rows, "people": counts.people, "events": counts.events})
    if data.counts.dates and data.plan.options.time_unit not in (None, "years"):
        raise InputError("--time-unit is for times that are numbers. Dates are reported in years, so leave it out.")
    if data.plan.options.bootstrap:
        from coxpois.inference.bootstrap import check_bootstrap

        check_bootstrap(data)


def optional_parts(model: FittedModel, record: Record, warnings: Warnings) -> Iterator[Part]:
    """Whatever the model and the options call for."""
    options = model.data.plan.options
    if model.sweep.penalty is not None:
        from coxpois.inference.smooths import smooths_table

        yield Part(tables={"smooths": smooths_table(model)})
    if options.ph_test:
        from coxpois.diagnostics.ph_test import ph_test

        yield Part(tables=ph_test(model, warnings, np.array(record["covariance"])))
    if options.diagnostics:
        from coxpois.diagnostics.concordance import concordance

        yield Part(tables={"concordance": concordance(model)})
    if model.terms and (options.diagnostics or (options.out is not None and _has_large_groups(model.data, record))):
        yield _influence(model, record)
    if model.random is not None:
        from coxpois.diagnostics.spatial import spatial_tables

        yield Part(tables=spatial_tables(model, record, warnings))
    if options.bootstrap:
        yield _bootstrap(model, record, warnings)


def _has_large_groups(data: PreparedData, record: Record) -> bool:
    """Whether the robust groups or top clusters are larger than people. Their influence then takes only one pass."""
    if data.robust_column in (None, ROW, data.plan.roles.id):
        return False
    groups = record["robust"]["groups"] if record["robust"] else record["levels"][0]["clusters"]
    return groups <= data.counts.rows / 2


def _influence(model: FittedModel, record: Record) -> Part:
    """People are ranked only when that is asked for."""
    from coxpois.diagnostics.influence import group_column, ranking

    table, personal = ranking(model, np.diagonal(record["covariance"]))
    if personal and not model.data.plan.options.diagnostics:
        return Part()
    return Part({"influence_of_people": personal, "influence_column": group_column(model.data)}, {"influence": table})


def _bootstrap(model: FittedModel, record: Record, warnings: Warnings) -> Part:
    from coxpois.inference.bootstrap import bootstrap

    if model.terms and record["converged"] and not model.plain.diverging.any():
        return bootstrap(model, warnings)
    warnings.add("The bootstrap was not run: it needs a converged fit with finite coefficients to start from.")
    return Part()
