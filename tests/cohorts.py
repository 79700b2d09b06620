"""Small seeded cohorts with every complication, and ways to compare fits."""

import warnings
from contextlib import contextmanager
from unittest import mock

import numpy as np
import polars as pl

import coxpois
from coxpois.blocks.prepare import build_blocks, learn_encoding
from coxpois.cohort.prepare import Workspace, prepare_cohort
from coxpois.cohort.source import open_source
from coxpois.commands.estimate import make_sweep
from coxpois.messages import Warnings
from coxpois.options.fields import resolve
from coxpois.options.fit import FitOptions
from coxpois.risk.sweep import Sweep
from coxpois.runtime.memory import Budget
from coxpois.runtime.scratch import Scratch
from coxpois.runtime.threads import Pool

END = 24


def cohort(seed=0, people=150, cities=5, strata=3):
    """Whole-number times with ties, delayed entry, gaps between spells, recurrent events, moves and new strata."""
    rng = np.random.default_rng(seed)
    person = np.repeat(np.arange(people), rng.integers(1, 3, people))
    second = np.r_[False, person[1:] == person[:-1]]
    size = len(person)
    start = np.where(second, 12, 0) + rng.integers(0, 4, size) * (rng.random(size) < 0.6)
    x, city = rng.normal(size=size), rng.integers(0, cities, size)
    effect = rng.normal(0, 0.6, cities)[city] + rng.normal(0, 0.6, 3 * cities)[3 * city + (zip_ := person % 3)]
    frame = {
        "id": person,
        "start": start.astype(float),
        "stop": (start + rng.integers(1, 10, size)).astype(float),
        "event": (rng.random(size) < 1 / (1 + np.exp(0.5 - 0.7 * x - effect))).astype(int),
        "stratum": rng.integers(0, strata, size),
        "city": city,
        "zip": zip_,
        "x": x,
        "smoker": rng.integers(0, 2, size),
    }
    return pl.DataFrame(frame)


def series(key, labels, name, seed=0, longest=6):
    """Contiguous intervals of uneven length over the whole follow-up, for each label."""
    rng, rows = np.random.default_rng(seed + 1000), []
    for label in labels:
        cuts = np.unique(np.minimum(np.r_[0, np.cumsum(rng.integers(1, longest + 1, END))], END)).astype(float)
        rows += [(label, start, stop, rng.normal(10, 1)) for start, stop in zip(cuts, cuts[1:], strict=False)]
    return pl.DataFrame(rows, schema=[key, "start", "stop", name], orient="row")


def air(seed=0, cities=5):
    return series("city", range(cities), "pm", seed)


def labs(primary, seed=0):
    return series("id", primary["id"].unique().sort(), "lab", seed + 1, longest=12)


def with_extras(primary, seed=0):
    """Weights, offsets and birth times."""
    rng, size = np.random.default_rng(seed + 2000), primary.height
    born = -rng.integers(0, 8, primary["id"].max() + 1)[primary["id"].to_numpy()].astype(float)
    return primary.with_columns(w=rng.uniform(0.5, 3, size), o=rng.normal(0, 0.3, size), born=born)


def fit(*arguments, **options):
    """For tests that are not about warnings; they are still in `fit.warnings`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", coxpois.FitWarning)
        return coxpois.fit(*arguments, **options)


def textbook_fit(*arguments, **options):
    """Breslow's ties, no robust groups unless they are named, and R's sandwich: what the dense algebra spells out."""
    return fit(*arguments, **{"ties": "breslow", "robust": "", "sandwich": "plain"} | options)


@contextmanager
def budget(total=1 << 30, block_rows=32_768):
    """Budgets and blocks far smaller than a user could ask for, so that a small cohort takes every path."""
    with (
        mock.patch.object(Budget, "of", lambda _: Budget(total, block_rows)),
        mock.patch("coxpois.runtime.memory.FEWEST_ROWS", 1),
    ):
        yield


def at_sweep(number, action):
    """Patch the sweep so that something happens just before its n-th evaluation."""
    evaluate, calls = Sweep.evaluate, iter(range(1, 10_000))

    def counted(*arguments, **keywords):
        if next(calls) == number:
            action()
        return evaluate(*arguments, **keywords)

    return mock.patch.object(Sweep, "evaluate", counted)


def sweep_of(primary, **keywords):
    unscaled = {"weight_kind": "counts"} if "clusters" in keywords else {}
    options = resolve(FitOptions, {"primary": primary, "ties": "breslow", **unscaled, **keywords})
    with warnings.catch_warnings(action="ignore", category=coxpois.FitWarning), open_source([options]) as source:
        plan = source.planner(options).model()
        workspace = Workspace.of(options, Scratch(), Pool(1), Warnings())
        prepared = prepare_cohort(plan, workspace)
        encoding = learn_encoding(prepared, plan, workspace.problems)
        workspace.problems.raise_any()
        built = build_blocks(prepared, plan, encoding, workspace, release=True)
    return make_sweep(built, built.block_cache)


def numbers(frame, columns=None):
    return frame.select(columns or pl.col(pl.Float64)).to_numpy()


def assert_close(got, want, tolerance=1e-9):
    got, want = np.asarray(got, float), np.asarray(want, float)
    np.testing.assert_allclose(got, want, rtol=tolerance, atol=tolerance * np.nanmax(np.abs(want), initial=0))


def assert_same_estimates(got, want, tolerance=1e-9):
    assert got.converged and want.converged
    for column in ("coef", "se", "robust_se"):
        assert_close(got.coefficients[column], want.coefficients[column], tolerance)


def assert_same_fit(got, want, tolerance=1e-10):
    assert_same_estimates(got, want, tolerance)
    assert_close(got.loglik, want.loglik, tolerance)
    assert_close(got.baseline["cumhaz"], want.baseline["cumhaz"], 10 * tolerance)
    for kind in ("martingale", "score", "dfbeta"):
        ours, theirs = got.residuals(kind), want.residuals(kind)
        assert ours.select(pl.exclude(pl.Float64)).equals(theirs.select(pl.exclude(pl.Float64)))
        assert_close(numbers(ours), numbers(theirs), tolerance)
    if want.random_effects is not None:
        assert got.random_effects["cluster"].equals(want.random_effects["cluster"])
        assert_close(
            numbers(got.random_effects, ["effect", "se"]), numbers(want.random_effects, ["effect", "se"]), tolerance
        )
