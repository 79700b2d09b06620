"""The random designs, supplied weights and subpopulations, against statsmodels and dense matrices."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.special import expit

from coxpois.errors import FitWarning, InputError
from tests.companions.gee.test_command import COUNTS, PEOPLE, SAMPLES, STRATA, TOTALS, estimates, fit, sandwich

pytestmark = pytest.mark.filterwarnings("ignore:An exchangeable working correlation is biased")

DRAWN = SAMPLES | {
    "random": PEOPLE.head(1500),
    "stratified-random": PEOPLE.group_by("group", maintain_order=True).head(30),
}
KEYS = STRATA | {"random": ["all"], "stratified-random": ["group"]}


def weighted(design):
    """The sample, with each person's stratum, its size, the number drawn from it, and their ratio w."""
    sizes = PEOPLE.with_columns(all=0).group_by(KEYS[design]).len("size").with_row_index("stratum")
    sample = DRAWN[design].with_columns(all=0).join(sizes, KEYS[design], maintain_order="left")
    return sample.with_columns(drawn=pl.len().over("stratum")).with_columns(w=pl.col("size") / pl.col("drawn"))


def drawn(design, **changes):
    return fit(**{"sample": DRAWN[design], "totals": TOTALS, "formula": "age + sex + rural"} | changes, design=design)


def supplied(sample, **changes):
    return fit(sample=sample, weight="w", design=None, **changes)


def by_statsmodels(sample):
    x, (y, group, w) = sm.add_constant(sample["age", "sex", "rural"].to_numpy()), sample["event", "group", "w"]
    truth = sm.GEE(y.to_numpy(), x, group.to_numpy(), family=sm.families.Binomial(), weights=w.to_numpy())
    truth = truth.fit(ctol=1e-10)
    return pytest.approx(np.column_stack([truth.params, truth.bse]), abs=1e-8)


@pytest.mark.parametrize("design", ["random", "stratified-random"])
def test_independence_equals_statsmodels(design):
    result, sample = drawn(design, totals=TOTALS.drop("cases")), weighted(design)
    assert estimates(result) == by_statsmodels(sample)
    assert result.weights["weight"].to_numpy() == pytest.approx(sample["w"].to_numpy())


def test_a_random_sample_needs_no_totals():
    for totals in (None, PEOPLE.select(**COUNTS).drop("cases")):
        assert estimates(drawn("random", totals=totals)) == by_statsmodels(weighted("random"))


@pytest.mark.parametrize("design", ["random", "stratified-random"])
def test_a_sample_by_outcome_is_not_taken_for_random(design):
    assert not drawn(design).warnings
    with pytest.warns(FitWarning, match="A random sample would have about .* cases, but this one has"):
        drawn(design, sample=SAMPLES["stratified"])


def test_any_weights_equal_statsmodels():
    sample = DRAWN["random"].with_columns(w=np.random.default_rng(1).gamma(2, 5, 1500))
    assert estimates(supplied(sample, totals=None, formula=None)) == by_statsmodels(sample)
    assert estimates(supplied(sample.drop("rural"), totals=TOTALS["group", "rural"])) == by_statsmodels(sample)
    with pytest.warns(FitWarning, match="9 rows .* with a missing value .'w' in 9"):
        result = supplied(sample.with_columns(w=pl.when(pl.int_range(1500) >= 9).then("w")))
    assert estimates(result) == by_statsmodels(sample[9:])


@pytest.mark.parametrize(("design", "own"), [("random", False), ("stratified-random", False), ("case-control", True)])
def test_exchangeable_equals_dense_matrices(design, own):
    sample = weighted(design)
    result = supplied(sample, correlation="exchangeable") if own else drawn(design, correlation="exchangeable")
    x = sm.add_constant(sample["age", "sex", "rural"].to_numpy())
    y, group, stratum, size, n, w = sample["event", "group", "stratum", "size", "drawn", "w"].to_numpy().T
    mu = expit(x @ estimates(result)[:, 0])
    sd, together = np.sqrt(mu * (1 - mu)), (group[:, None] == group) & ~np.eye(len(y), dtype=bool)
    pairs = together * np.where((stratum[:, None] == stratum) & (not own), w * (size - 1) / (n - 1), np.outer(w, w))
    rho = ((y - mu) / sd) @ pairs @ ((y - mu) / sd) / pairs.sum()
    d = x * sd[:, None] ** 2
    left = np.linalg.solve(np.outer(sd, sd) * (np.eye(len(y)) + rho * together), d).T * w
    scores = np.array([left @ ((y - mu) * (group == k)) for k in range(40)])
    assert rho > 0.005 and result.details["rho"] == pytest.approx(rho)
    assert np.linalg.solve(left @ d, scores.sum(axis=0)) == pytest.approx(0, abs=1e-8)
    assert estimates(result)[:, 1] == pytest.approx(sandwich(left @ d, scores))


@pytest.mark.parametrize("design", DRAWN)
def test_a_subpopulation_keeps_the_whole_samples_weights(design):
    inside = (pl.col("age") > 50) | (pl.col("rural") == 1)
    sample = DRAWN[design].with_columns(sex=pl.when(inside).then("sex")).drop("rural")  # asked only of those inside
    result = drawn(design, sample=sample, where="age > 50 or rural = 1")
    assert estimates(result) == by_statsmodels(weighted(design).filter(inside))


def test_groups_and_people_together():
    result = drawn("stratified", where="age > 45 and group < 35")
    assert estimates(result) == by_statsmodels(weighted("stratified").filter(pl.col("age") > 45, pl.col("group") < 35))


BLANK_IN_5 = DRAWN["stratified"].with_columns(sex=pl.when(pl.col("group") != 5).then("sex"))


@pytest.mark.filterwarnings("ignore:Dropped .* of sample")
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"design": None}, "--design is needed.*--weight"),
        ({"weight": "age"}, "each give the weights"),
        ({"design": None, "weight": "age", "totals": PEOPLE.select(**COUNTS)}, "only gives group covariates"),
        ({"totals": None}, "--totals is needed"),
        ({"design": None, "weight": "sex"}, "holds 0 at row .* must be above 0"),
        ({"design": "random", "calibrate": "rural"}, "--calibrate needs --design case-control or stratified"),
        ({"design": "stratified-random"}, "Group '7'.* people but none in the sample"),
        ({"where": "age > 40", "calibrate": "rural"}, "--where picks people"),
        ({"design": "stratified", "sample": BLANK_IN_5, "where": "age > 40"}, "Group '5'.*none with complete values"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        fit(**changes)
