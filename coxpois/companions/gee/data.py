"""From the user's tables to a weighted sample."""

from dataclasses import dataclass, replace

import numpy as np

from coxpois.companions.common.groups import Groups
from coxpois.companions.common.standardise import ScaledDesign, standardise
from coxpois.companions.gee.equations import Sample
from coxpois.companions.gee.options import Options
from coxpois.companions.gee.sampling import read_sample
from coxpois.errors import InputError
from coxpois.messages import Warnings, count, listing


@dataclass(frozen=True)
class Study:
    groups: Groups
    sample: Sample
    columns: ScaledDesign


def read_study(options: Options, warnings: Warnings) -> Study:
    groups, sample = read_sample(options, warnings)
    event = sample.event
    encoding, x = groups.design(options.reference)
    columns = standardise(encoding.names, x, sample.weights, np.zeros(len(event), dtype=int), options.per)
    if columns.aliased:
        aliased = listing([f"'{name}'" for name in columns.aliased])
        warnings.add(f"Left out {aliased}: the intercept and the earlier terms leave nothing to estimate.")
    _check_clusters(groups, columns)
    return Study(groups, replace(sample, x=np.column_stack([np.ones(len(event)), columns.x])), columns)


def _check_clusters(groups: Groups, columns: ScaledDesign) -> None:
    """The sandwich variance rests on differences between groups, so it needs enough groups for every term."""
    sampled = int((groups.sizes > 0).sum())
    if sampled <= len(columns.names) + 1:
        raise InputError(
            f"The sandwich variance needs more groups than coefficients, but {groups.table.name} has "
            f"{count(sampled, 'group')} for {count(len(columns.names) + 1, 'coefficient')}. Shorten --formula; if "
            "people are independent, give the person's identifier as --clusters."
        )
