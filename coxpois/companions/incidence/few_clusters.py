"""Allowing for few clusters, where Wald intervals of maximum likelihood are too narrow.

What differs only between clusters is estimated as in a regression of G clusters on q terms: its variance is too small
by (G - q) / G, and it has G - q degrees of freedom. A term that also differs within clusters has its share of that.
"""

from typing import NamedTuple

import numpy as np

from coxpois.companions.incidence.likelihood import Sample


class Allowance(NamedTuple):
    """Arrays are (terms,). The intercept's, which is first, serves the curves too."""

    stretch: np.ndarray  # of the standard error
    df: np.ndarray  # NaN for the normal


def allowance(sample: Sample, large_sample: bool) -> Allowance:
    terms = sample.x.shape[1]
    if large_sample:
        return Allowance(np.ones(terms), np.full(terms, np.nan))
    sizes, centred = np.bincount(sample.cluster), sample.x[:, 1:] - sample.x[:, 1:].mean(axis=0)
    shares = [np.sum(np.bincount(sample.cluster, x) ** 2 / sizes) / (x @ x) for x in centred.T]
    between = np.array([1.0, *shares])  # each term's share of variance that is between clusters
    spare = max(sample.clusters - between.sum(), 1)
    df = spare / np.maximum(between**2, spare / len(centred))  # at most one for each person
    return Allowance(np.sqrt(1 + between * (sample.clusters / spare - 1)), df)
