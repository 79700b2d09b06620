"""The model written out plainly, to hold the kernels against. Effects are ordered timing first, as in the product."""

import numpy as np
from scipy.special import ndtr

from coxpois.companions.incidence.likelihood import Sample
from coxpois.companions.incidence.model import Layout, Parameters
from coxpois.companions.incidence.simulation import DEFAULT_COVARIANCE

SETTING_A = Parameters(
    risk=np.array([[-2.0, -1.5]]),
    time=np.array([[1.0, 1.5]]),
    slope=np.array([3.0, 4.0]),
    factor=np.linalg.cholesky(np.roll(DEFAULT_COVARIANCE, 2, axis=(0, 1))),
)


def incidence_given(at, x, time, horizon, effects):
    """F and f of each cause, one row for each row of effects."""
    eta, u = np.hsplit(effects, 2)
    odds = np.exp(x @ at.risk + u)
    risk = odds / (1 + odds.sum(axis=1, keepdims=True))
    if time in (0, horizon):
        return risk * (time == horizon), None
    z = at.slope * np.arctanh(2 * time / horizon - 1) - x @ at.time - eta
    pace = at.slope * horizon / (2 * time * (horizon - time))
    return risk * ndtr(z), risk * pace * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def likelihood_given(at, sample, rows, effects, *, entering=False):
    out = np.ones(len(effects))
    for i in rows:
        time, cause = (sample.entry[i], 0) if entering else (sample.time[i], sample.cause[i])
        cumulative, density = incidence_given(at, sample.x[i], time, sample.horizon, effects)
        out *= density[:, cause - 1] if cause else 1 - cumulative.sum(axis=1)
    return out


def mixed_sample(causes, sizes, *, delayed, seed=3):
    """Events, censoring and survivors, with a covariate."""
    random, people = np.random.default_rng(seed), sum(sizes)
    time = np.minimum(random.uniform(25, 95, people), 80)
    cause = np.where(time < 80, random.integers(causes + 1, size=people), 0)
    entry = time * random.uniform(-0.3, 0.9, people).clip(0) * delayed
    x = np.column_stack([np.ones(people), random.normal(size=people)])
    return Sample(x, entry, time, cause, np.repeat(np.arange(len(sizes)), sizes), causes, 80.0)


def some_vector(layout: Layout, seed=4):
    random, shape = np.random.default_rng(seed), (layout.terms, layout.causes)
    factor = layout.diagonal_factor(0.6) + random.normal(0, 0.2, layout.free.shape) * layout.free
    slope = random.uniform(1, 3, layout.causes)
    return layout.pack(Parameters(random.normal(-0.5, 0.4, shape), random.normal(0.5, 0.4, shape), slope, factor))
