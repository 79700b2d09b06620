"""The cluster bootstrap: refits to independent groups drawn with replacement.

With few groups the replicates' percentiles make too narrow an interval. Their plain spread misleads too: a resample
that misses the extreme groups, or leaves one alone in its stratum, has less information and strays further. So each
replicate's distance from the estimate is scaled to the cohort's information, and the interval takes Student's t.
"""

from functools import reduce
from operator import add

import numpy as np
import polars as pl

from coxpois.blocks.prepare import PreparedData
from coxpois.cohort.columns import ROW
from coxpois.cohort.independence import FEWEST_GROUPS
from coxpois.errors import InputError
from coxpois.inference.bootstrap_refit import Replicates, find_groups
from coxpois.inference.coefficients import increments
from coxpois.inference.fitted_model import FittedModel
from coxpois.inference.group_sums import group_sums
from coxpois.inference.leverage import Bread
from coxpois.inference.record import BootstrapRecord, Part
from coxpois.inference.wald import ratio_columns
from coxpois.messages import Warnings, count, progress
from coxpois.random_effects.covariance.validate import model_option
from coxpois.risk.matrix_kernels import Array


def check_bootstrap(data: PreparedData) -> None:
    """Refuse, before the fit, a bootstrap that could not be run or would mislead."""
    options = data.plan.options
    if not data.encoding.names:
        raise InputError("--bootstrap needs a covariate, and the model has none. Give --formula.")
    if options.bootstrap < 2:
        raise InputError("--bootstrap 1 gives no spread. Ask for more replicates: 200 for standard errors, say.")
    for top in data.plan.roles.clusters[:1]:
        model = model_option(options, top)
        if model != "nested" and getattr(model, "steps", None) != 0:
            raise InputError(
                f"--bootstrap draws clusters as if they were independent, but the effects of '{top}' are spatially "
                "correlated. Use the model's own intervals, which allow for that; or put independent regions "
                f"before '{top}' in --clusters, and those are resampled."
            )
    if options.weight_kind == "counts" and not (data.plan.roles.robust or data.plan.roles.clusters):
        raise InputError(
            f"--bootstrap would draw each row whole, but '{data.plan.roles.weight}' counts the people in it. Use the "
            "model's own intervals, or give --robust for the groups to draw."
        )
    groups = len(find_groups(data)[0])
    if groups < FEWEST_GROUPS:
        raise InputError(
            f"--bootstrap needs several groups, at least {FEWEST_GROUPS}, to give an honest interval, but there "
            f"{'is 1' if groups == 1 else f'are {groups}'}. Leave it out, or give --robust smaller groups."
        )
    if (options.bootstrap_size or 0) > groups:
        raise InputError(
            f"--bootstrap-size {options.bootstrap_size} is more than the {count(groups, 'group')} there are. "
            "Lower it, or leave it out to draw that many."
        )


def draw(groups: int, size: int, seed: int, replicate: int) -> Array:
    """How often each group is drawn. Every replicate has its own stream, so a longer run extends a shorter one."""
    return np.bincount(np.random.default_rng([seed, replicate]).integers(groups, size=size), minlength=groups)


def bootstrap(model: FittedModel, warnings: Warnings) -> Part:
    """The tables `bootstrap` and `bootstrap_draws`, and what the record says of them."""
    data, options, replicates = model.data, model.data.plan.options, Replicates(model)
    groups, asked, fitted = len(replicates.codes), options.bootstrap, {}
    size, distances = options.bootstrap_size or groups, []
    with data.block_cache.pool:
        for number in range(1, asked + 1):
            if (refit := replicates.fit(draw(groups, size, options.seed, number))) is not None:
                # An estimate from m groups strays sqrt(n / m) times as far as one from n.
                fitted[number] = model.beta + np.sqrt(size / groups) * (refit.beta - model.beta)
                distances.append(np.sqrt(refit.precision) * (refit.beta - model.beta))
            progress("Bootstrap", number, asked)
    if failed := asked - len(fitted):
        warnings.add(
            f"{failed:,} of {count(asked, 'bootstrap replicate')} failed and are left out, so the bootstrap intervals "
            "may be too narrow. A replicate fails when it does not converge, or cannot estimate a term, as when it "
            "has no events in a rare level. Merge rare levels, or draw more groups."
        )
    values = np.array(list(fitted.values())).reshape(len(fitted), len(model.terms))
    draws = pl.DataFrame(
        {"replicate": np.repeat(list(fitted), len(model.terms)), "term": model.terms * len(fitted)},
        {"replicate": pl.Int64, "term": pl.String},
    ).with_columns(coef=values.ravel())
    column = None if data.robust_column == ROW else data.robust_column
    record = BootstrapRecord(
        column=column, groups=groups, size=size, replicates=len(fitted), failed=failed, interval="t"
    )
    table = _table(model, np.reshape(distances, values.shape), groups)
    return Part({"bootstrap": record}, {"bootstrap": table, "bootstrap_draws": draws})


def _df_of_groups(model: FittedModel) -> Array:
    """Those of the corrected sandwich, (p,), whatever variance the fit has: both rest on the groups' residuals."""
    if model.sandwich_df is not None:
        return model.sandwich_df
    columns, vcov = model.sweep.columns, np.zeros((model.sweep.width,) * 2)
    vcov[np.ix_(columns, columns)] = model.observed_vcov
    parts = map(Bread(vcov, columns, True).scatter, group_sums(model, np.eye(len(columns))))
    return reduce(add, parts).df(np.zeros(len(columns)))


@np.errstate(over="ignore")
def _table(model: FittedModel, distances: Array, groups: int) -> pl.DataFrame:
    """Standard errors and intervals from the replicates' scaled distances from the estimate, replicates by p."""
    se, df = np.full((2, len(model.terms)), np.nan)
    if len(distances) > 1:
        se = distances.std(axis=0, ddof=1) * np.sqrt(groups / (groups - 1))
        df = 1 / (1 / _df_of_groups(model) + 1 / (len(distances) - 1))  # se is uncertain for both reasons
    ratios = ratio_columns("hr", model.beta, se, increments(model.data)[model.plain.kept], df)
    columns = {"coef": model.beta, "se": se, **ratios, "replicates": [len(distances)] * len(se), "df": df}
    return pl.DataFrame({"term": model.terms, **columns}, nan_to_null=True)
