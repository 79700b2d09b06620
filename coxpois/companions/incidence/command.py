"""`coxpois incidence`: options in, result out."""

from functools import partial

import numpy as np

from coxpois.companions.common.result import Result
from coxpois.companions.common.running import companion
from coxpois.companions.incidence.curves import curve_tables
from coxpois.companions.incidence.data import read_people
from coxpois.companions.incidence.display import draw_curves, summary
from coxpois.companions.incidence.estimation import estimate, recheck
from coxpois.companions.incidence.few_clusters import allowance
from coxpois.companions.incidence.grid_limits import check_budget, finer
from coxpois.companions.incidence.inference import coefficient_table, dispersion_table, flag_coarse_grid, flag_infinite
from coxpois.companions.incidence.options import Options
from coxpois.messages import Warnings
from coxpois.runtime.threads import Pool


@companion()
def run(options: Options, warnings: Warnings) -> Result:
    nodes = options.nodes
    people = read_people(options, warnings)
    sample = people.sample
    few = allowance(sample, options.large_sample)
    with Pool(options.threads) as pool:
        check_budget(sample, sample.layout(options.structure), nodes, pool.threads)
        fit = estimate(sample, options.structure, nodes, pool)
        checked, step = recheck(fit, sample, finer(nodes), pool)
        incidence, concordance = curve_tables(fit, sample, people.groups, few)
    if not fit.converged:
        warnings.add(
            "The fit did not converge, so its estimates and intervals cannot be trusted. "
            "Try more --nodes, or a simpler --structure or --formula."
        )
    move = flag_coarse_grid(fit, nodes, finer(nodes), checked, step, warnings)
    flag_infinite(fit, people, warnings)
    coefficients, vcov = coefficient_table(fit, people, few)
    tables = {
        "coefficients": coefficients,
        "dispersion": dispersion_table(fit, people.level, warnings),
        "incidence": incidence,
        "concordance": concordance,
    }
    check = {"loglik": checked, "largest_move": move}
    details = {
        "rows": len(sample.time),
        "clusters": sample.clusters,
        "events": np.bincount(sample.cause)[1:].tolist(),
        "structure": options.structure,
        "nodes": nodes,
        "loglik": fit.loglik,
        "parameters": fit.layout.size,
        "iterations": fit.iterations,
        "check": {"nodes": finer(nodes)} | {name: v if np.isfinite(v) else None for name, v in check.items()},
        "covariance": vcov.tolist(),
    }
    return Result(
        method="incidence",
        options=options,
        summary=summary(people, tables, details, fit.converged),
        tables=tables,
        drawings={"incidence": partial(draw_curves, incidence, concordance, options.by)},
        details=details,
        converged=fit.converged,
    )
