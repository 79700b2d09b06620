"""Whole fits with a sparse precision or a nugget."""

import numpy as np
import polars as pl
import pytest

import coxpois
from coxpois.random_effects.covariance import protocol, sizing
from coxpois.random_effects.variance import estimate
from coxpois.solver.picard import Picard
from tests import cohorts
from tests.cohorts import assert_close, assert_same_estimates, assert_same_fit, numbers

SIDE = 7
rng = np.random.default_rng(3)
ROW, COLUMN = np.divmod(np.arange(SIDE**2), SIDE)
PLACES = pl.DataFrame({"area": np.arange(SIDE**2), "x": COLUMN + rng.uniform(0, 0.6, SIDE**2), "y": 1.0 * ROW})
# The map is in two pieces, and its last area is an island.
_NEAR = (np.abs(ROW[:, None] - ROW) + np.abs(COLUMN[:, None] - COLUMN) == 1) & ((ROW[:, None] < 3) == (ROW < 3))
_NEAR[-1] = _NEAR[:, -1] = False
LINKS = pl.DataFrame(np.argwhere(np.triu(_NEAR) | np.eye(SIDE**2, dtype=bool)), ["from", "to"])
_RISK = 0.4 * np.sin(ROW / 1.2) * np.cos(COLUMN / 1.5) + rng.normal(0, 0.25, SIDE**2)
_HOME = rng.integers(SIDE**2, size=4000)
_FAILS = rng.exponential(12, 4000) / np.exp(_RISK[_HOME])
PEOPLE = pl.DataFrame(
    {"area": _HOME, "half": _HOME < 21, "level": rng.normal(size=SIDE**2)[_HOME], "x": rng.normal(size=4000)}
).with_columns(stop=np.ceil(np.minimum(_FAILS, 12)), event=_FAILS < 12, stratum=rng.integers(2, size=4000))
DECAY = {"locations": {"area": PLACES}, "nugget": True}
CAR = {"neighbors": {"area": LINKS}, "covariance": "car"}


def fit(**options):
    return cohorts.fit(PEOPLE, **{"formula": "level + x", "clusters": "area"} | options)


class DenseCar:
    """The same model as `car`, by its covariance."""

    def parameters(self, pairs):
        return [coxpois.Parameter("rho", 0, 0.99)]

    def shape(self, pairs, values):
        links, rho = pairs.links.toarray(), values["rho"]
        return pairs.pick(np.linalg.inv((1 - rho) * np.eye(len(links)) + rho * (np.diag(links.sum(axis=1)) - links)))


class SparseCar:
    parameters = DenseCar.parameters

    def precision(self, pairs, values):
        degree = pairs.links.sum(axis=1)[pairs.indices[0]]
        return pairs.same * (1 - values["rho"] + values["rho"] * degree) - values["rho"] * pairs.linked


def assert_same_model(got, want):
    assert_same_fit(got, want, 1e-6)
    assert_close(got.coefficients["df"].log(), want.coefficients["df"].log(), 1e-4)
    assert_close(numbers(got.dispersion, ["estimate", "se"]), numbers(want.dispersion, ["estimate", "se"]), 1e-4)
    assert_close(got.tables["variance_tests"]["chi2"], want.tables["variance_tests"]["chi2"], 1e-4)


@pytest.mark.parametrize("more", [{}, {"ties": "efron", "information": "expected"}], ids=str)
def test_all_predecessors_are_the_exact_model(more):
    exact = fit(**DECAY, **more)
    assert (exact.dispersion["estimate"] > 0).all()
    assert_same_model(fit(**DECAY, **more, nearest=SIDE**2), exact)


@pytest.mark.parametrize("model", ["car", SparseCar()], ids=["built in", "a user's"])
@pytest.mark.parametrize("more", [{"nugget": False}, {"nugget": True, "fix": {"area.rho": 0.9}}], ids=str)
def test_car_is_the_model_with_its_dense_covariance(model, more):
    assert_same_model(fit(**CAR | {"covariance": model}, **more), fit(**CAR | {"covariance": DenseCar()}, **more))


def test_a_nugget_is_one_more_level_with_one_child_each():
    nugget = fit(**DECAY)
    two = cohorts.fit(PEOPLE.with_columns(own=0), formula="level + x", clusters="area,own", locations={"area": PLACES})
    assert_same_estimates(nugget, two, 1e-7)
    assert_close(nugget.dispersion["estimate"], two.dispersion["estimate"], 1e-6)


def test_the_search_for_large_maps_finds_the_same_maximum(monkeypatch):
    careful = fit(**DECAY, nearest=8)
    monkeypatch.setattr(estimate, "_COSTLY_FROM", 10)
    assert_same_model(fit(**DECAY, nearest=8), careful)


def test_clusters_may_share_a_location_only_with_a_nugget():
    shared = {"locations": {"area": PLACES.with_columns(pl.col("x").floor() // 2)}}
    assert_same_estimates(fit(**shared, nugget=True, nearest=SIDE**2), fit(**shared, nugget=True), 1e-4)
    for nearest in (None, 5):
        with pytest.raises(coxpois.InputError, match="same location.*--nugget"):
            fit(**shared, nearest=nearest, nugget=False)


@pytest.mark.parametrize("model", [DECAY | {"nearest": 6}, CAR], ids=["nearest", "car"])
def test_disk_dask_and_resume_change_nothing(model, tmp_path, monkeypatch):
    whole = fit(**model)
    with cohorts.budget(1_200_000, 300):
        assert_same_fit(fit(**model), whole, 1e-9)
    if "nearest" in model:
        assert_same_fit(fit(**model, workers=1), whole, 1e-9)
    step = Picard.step
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Picard, "step", lambda run: step(run) if len(run.history) < 2 else _interrupt())
        fit(**model, out=tmp_path / "fit", report=False)
    assert_same_fit(fit(**model, out=tmp_path / "fit", report=False, resume=True), whole, 1e-9)


def _interrupt():
    raise KeyboardInterrupt


def test_a_bootstrap_over_parents_takes_a_sparse_level_as_it_does_a_dense_one():
    rows = PEOPLE.with_columns(strip=pl.col("area") // SIDE)
    options = {"formula": "x", "clusters": "strip,area", "bootstrap": 3, **DECAY}
    options["fix"] = {"strip.variance": 0.05, "area.variance": 0.1, "area.range": 2, "area.nugget": 0.03}
    sparse, exact = (cohorts.fit(rows, nearest=m, **options).tables["bootstrap_draws"] for m in (SIDE, None))
    assert_close(numbers(sparse), numbers(exact), 1e-7)


def test_a_large_map_takes_ten_neighbors_and_a_smooth_kernel_is_refused(monkeypatch):
    monkeypatch.setattr(protocol, "LARGEST_FAMILY", 20)
    assert fit(**DECAY).record["levels"][0]["model"] == "distance-decay (exponential), 10 nearest"
    with pytest.raises(coxpois.InputError, match="--kernel exponential.*--covariance car"):
        fit(**DECAY, kernel="gaussian")


@pytest.mark.parametrize("seed", [7, 11])
def test_car_converges_at_the_intrinsic_model(seed, tmp_path):
    """At rho's upper bound the intercept has almost no information. It once magnified stale probes into a cycle."""
    coxpois.simulate(cohort="national", people=2000, zips=70, seed=seed, out=tmp_path / "nation")
    people, air, links = (tmp_path / "nation" / f"{name}.parquet" for name in ("people", "air", "links"))
    result = cohorts.fit(
        people,
        secondary=air,
        origin="born",
        strata="sex",
        formula="pm25 + no2",
        clusters="zip",
        neighbors={"zip": links},
    )
    assert result.converged and result.record["iterations"] <= 15
    assert result.record["levels"][0]["at_bound"] == ["rho", "nugget"] and not result.warnings


@pytest.mark.parametrize("model", [DECAY, CAR], ids=["decay", "car"])
def test_a_field_without_correlation_is_the_nested_fit_with_its_variance_as_nugget(model):
    """Neighbors are made to differ, like the squares of a chessboard."""
    fails = _FAILS * np.exp(_RISK[_HOME]) * np.where((ROW + COLUMN)[_HOME] % 2, 2, 1)
    people, options = PEOPLE.with_columns(stop=fails, event=True), {"formula": "level + x", "clusters": "area"}
    spatial, nested = cohorts.fit(people, **options, **model), cohorts.fit(people, **options)
    assert_same_estimates(spatial, nested, 1e-7)
    assert spatial.dispersion["estimate"].to_list() == [0, None, pytest.approx(nested.dispersion["estimate"][0])]
    assert_close(spatial.coefficients["df"], nested.coefficients["df"], 1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"nugget": True}, "no level has those"),
        (DECAY | {"covariance": "nested"}, "no level has those"),
        (DECAY | {"dispersion": "moments"}, "no equation for a nugget"),
        (CAR | {"dispersion": "moments"}, "Use reml"),
        (CAR | {"nearest": 5}, "--nearest applies to distance decay"),
        (CAR | {"fix": {"area.rho": 1}}, "rho must be from 0 to 0.999999"),
        (CAR | {"fix": {"area.nugget": 1}, "nugget": False}, "has only variance and rho"),
        (DECAY | {"nearest": 5, "kernel": "gaussian"}, "does not suit the gaussian kernel"),
        (DECAY | {"covariance": "car"}, "needs --neighbors"),
    ],
)
def test_what_has_no_meaning_is_refused(options, words):
    with pytest.raises(coxpois.InputError, match=words):
        fit(**options)


def test_a_factor_beyond_the_budget_is_refused(monkeypatch):
    monkeypatch.setattr(sizing, "_SHARE", 1e-5)
    with pytest.raises(coxpois.InputError, match="would not fit in --memory 100MB. Use a smaller --nearest, or give"):
        fit(**DECAY, nearest=20, memory="100MB")
