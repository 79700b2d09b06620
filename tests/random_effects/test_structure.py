"""The models' shapes, and what is refused."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from coxpois.cohort.cluster_tree import Tree
from coxpois.errors import InputError
from coxpois.messages import Warnings
from coxpois.options.fit import FitOptions
from coxpois.random_effects.covariance.build import build_structure
from coxpois.random_effects.covariance.protocol import Parameter
from coxpois.random_effects.covariance.validate import check_absorbed, check_options
from tests.random_effects import dense

CITIES = pl.DataFrame({"city": list("abcd")})
ZIPS = pl.DataFrame({"city": list("aabb"), "zip": [1, 2, 3, 4]})
PLACES = CITIES.with_columns(x=np.array([0, 3, 0, 9.0]), y=np.array([0, 4, 1, 0.0]), size=np.array([1, 2, 3, 4.0]))
LINKS = pl.DataFrame({"from": list("abd"), "to": list("bcd")})


def build(labels, **options):
    return build_structure(Tree.from_leaves(labels), FitOptions(clusters=tuple(labels.columns), **options), Warnings())


def shape(structure, **values):
    level = structure.levels[-1]
    return dense.square(level, level.shape({name: np.array([value]) for name, value in values.items()}))


@pytest.mark.parametrize(
    ("kernel", "k"),
    [
        ("exponential", lambda x: np.exp(-x)),
        ("gaussian", lambda x: np.exp(-x * x)),
        ("quadratic", lambda x: np.maximum(1 - x, 0) ** 2),
        ("linear", lambda x: np.maximum(1 - x, 0)),
    ],
)
def test_kernels_with_weights_and_their_slopes(kernel, k):
    structure = build(CITIES, locations={"City": PLACES}, kernel=kernel, cluster_weight="size")
    x, y, w = PLACES["x", "y", "size"].to_numpy().T
    distance, level = np.hypot(x[:, None] - x, y[:, None] - y), structure.levels[0]
    assert_allclose(shape(structure, range=6.0), np.outer(w, w) * k(distance / 6))
    slope = np.outer(w, w) * (k(distance / 6.00001) - k(distance / 5.99999)) / 2e-5
    assert_allclose(dense.square(level, level.shape({"range": np.array([6.0])}, "range")), slope, atol=1e-8)
    assert_allclose([level.parameters["range"].low, level.parameters["range"].high], [1 / 50, np.sqrt(82)])


def test_an_absent_pair_is_infinitely_far():
    table = LINKS.with_columns(distance=np.array([0.0 + 2, 4, 0]))
    found = shape(build(CITIES, distances={"city": table}), range=2.0)
    assert_allclose(found[1], [np.exp(-1), 1, np.exp(-2), 0])
    assert found[0, 2] == 0


def test_neighbor_shapes_with_an_island():
    B = 0.7 * np.eye(4) + 0.3 * np.array([[0, 1, 0, 0], [0.5, 0, 0.5, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
    assert_allclose(shape(build(CITIES, neighbors={"city": LINKS}, covariance="moving-average"), rho=0.3), B @ B.T)
    structure = build(CITIES, neighbors={"city": LINKS}, covariance="distance-decay")
    assert_allclose(shape(structure, rho=0.3)[1], [0.3, 1, 0.3, 0])
    assert_allclose(structure.levels[0].parameters["rho"].high, 1 / np.sqrt(2))


def test_the_bound_of_rho_on_a_long_chain():
    chain = pl.DataFrame({"from": np.arange(399), "to": np.arange(1, 400)})
    structure = build(pl.DataFrame({"city": np.arange(400)}), neighbors={"city": chain}, covariance="distance-decay")
    assert_allclose(structure.levels[0].parameters["rho"].high, 0.5 / np.cos(np.pi / 401), rtol=1e-10)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"clusters": (), "locations": {"city": PLACES}}, "--locations .* needs --clusters"),
        ({"clusters": (), "dispersion": "gamma"}, "needs --clusters"),
        ({"clusters": ("city", "City")}, "twice"),
        ({"locations": {"cty": PLACES}}, "Did you mean 'city'"),
        ({"locations": {"city": PLACES}, "neighbors": {"city": LINKS}}, "both --locations and --neighbors"),
        ({"locations": {"city": PLACES}, "covariance": "moving-average"}, "needs --neighbors city="),
        ({"covariance": "distance-decay"}, "needs --locations"),
        ({"clusters": ("city", "zip"), "covariance": "distance-decay"}, "none has"),
        ({"covariance": object()}, "parameters.*shape"),
        ({"kernel": "gaussian", "neighbors": {"city": LINKS}}, "--kernel applies"),
        ({"cluster_weight": "size"}, "--cluster-weight"),
        ({"dispersion": "gamma", "clusters": ("city", "zip")}, "one level of independent"),
        ({"dispersion": "pairs", "locations": {"city": PLACES}}, "--neighbors"),
        ({"per_cluster": True, "dispersion": "moments"}, "two levels"),
        ({"per_cluster": True, "clusters": ("city", "zip")}, "needs --dispersion moments"),
        ({"fix": {"variance": 1}}, "LEVEL.PARAMETER=VALUE"),
        ({"fix": {"zip.variance": 1}}, "not in --clusters"),
    ],
)
def test_options_without_meaning(options, words):
    with pytest.raises(InputError, match=words):
        check_options(FitOptions(**{"clusters": ("city",)} | options))


class Unbounded:
    def parameters(self, pairs):
        return [Parameter("range", 0, np.inf)]

    def shape(self, pairs, values):
        return pairs.same


@pytest.mark.parametrize(
    ("labels", "options", "words"),
    [
        (ZIPS.head(2), {}, "single top-level cluster, city 'a'"),
        (CITIES.with_columns(zip=pl.lit(None, pl.Int64)), {}, "'zip' is blank in every row"),
        (ZIPS["zip", "city"], {}, "exactly one city.*check the order"),
        (CITIES, {"fix": {"city.range": 1}}, "has only variance"),
        (CITIES, {"fix": {"city.variance": -1}}, "0 or more"),
        (CITIES, {"locations": {"city": PLACES}, "fix": {"city.range": 0}}, "above 0"),
        (CITIES, {"neighbors": {"city": LINKS}, "dispersion": "pairs", "fix": {"city.rho": 0.6}}, "from 0 to 0.5"),
        (
            CITIES,
            {"neighbors": {"city": LINKS}, "covariance": "distance-decay", "fix": {"city.rho": 0.8}},
            "positive semi-definite",
        ),
        (
            CITIES,
            {"locations": {"city": PLACES.with_columns(y=0)}, "nugget": False},
            "'a' and 'c' are at the same location",
        ),
        (CITIES, {"locations": {"city": PLACES}, "cluster_weight": "pop"}, "'pop', which is not in"),
        (ZIPS, {"neighbors": {"zip": pl.DataFrame({"from": [1, 2], "to": [3, 4]})}}, "within one city are neighbors"),
        (CITIES, {"covariance": Unbounded()}, "finite bounds"),
    ],
)
def test_structures_that_are_refused(labels, options, words):
    with pytest.raises(InputError, match=words):
        build(labels, **options)


LOCATED, LINKED = {"locations": {"city": PLACES}}, {"neighbors": {"city": LINKS}}


class Own:
    def parameters(self, pairs):
        return []

    def shape(self, pairs, values):
        return np.exp(-pairs.distance)


@pytest.mark.parametrize(
    ("options", "model", "nugget"),
    [
        ({}, "nested", False),
        (LOCATED, "distance-decay (exponential)", True),
        (LOCATED | {"kernel": "gaussian"}, "distance-decay (gaussian)", True),
        (LOCATED | {"fix": {"city.variance": 0.1, "city.range": 2}}, "distance-decay (exponential)", True),
        (LOCATED | {"nugget": False}, "distance-decay (exponential)", False),
        (LOCATED | {"dispersion": "moments"}, "distance-decay (exponential)", False),
        (LOCATED | {"covariance": "nested"}, "nested", False),
        (LOCATED | {"covariance": Own()}, "Own", False),
        (LOCATED | {"covariance": Own(), "nugget": True}, "Own", True),
        (LINKED, "car", True),
        (LINKED | {"dispersion": "moments"}, "moving-average", False),
        (LINKED | {"dispersion": "pairs"}, "moving-average", False),
        ({"neighbors": {"city": LINKS.with_columns(w=2.0)}, "link_weight": "w"}, "moving-average", False),
        (LINKED | {"covariance": "moving-average"}, "moving-average", False),
        (LINKED | {"covariance": "moving-average", "fix": {"City.Nugget": 0.1}}, "moving-average", True),
        (LINKED | {"covariance": "distance-decay"}, "distance-decay (neighbors)", False),
    ],
)
def test_the_default_model_and_its_nugget(options, model, nugget):
    (level,) = build(CITIES, **options).levels
    assert (level.model_name, level.nugget) == (model, nugget)


def test_a_level_of_only_children_stands_in_for_the_nugget():
    assert not build(CITIES.with_columns(zip=1), **LOCATED).levels[0].nugget
    assert build(pl.DataFrame({"city": list("aabcd"), "zip": range(5)}), **LOCATED).levels[0].nugget


def test_no_nugget_needs_no_clusters():
    """So that one setting can serve all the models of a control file."""
    check_options(FitOptions(nugget=False))
    with pytest.raises(InputError, match="--nugget .* needs --clusters"):
        check_options(FitOptions(nugget=True))


@pytest.mark.parametrize(
    ("cities", "options", "form"),
    [
        (500, {}, "(exponential)"),
        (501, {}, "30 nearest"),
        (5001, {}, "10 nearest"),
        (501, {"kernel": "gaussian"}, "(gaussian)"),
        (501, {"dispersion": "moments"}, "(exponential)"),
    ],
)
def test_the_number_of_siblings_chooses_the_form_of_decay(cities, options, form):
    places = pl.DataFrame({"city": np.arange(cities), "x": np.arange(cities), "y": 0})
    assert build(places.select("city"), locations={"city": places}, **options).levels[0].model_name.endswith(form)


def test_exact_decay_has_a_limit():
    places = pl.DataFrame({"city": np.arange(5001), "x": np.arange(5001), "y": 0})
    with pytest.raises(InputError, match="5,001 clusters.*5,000.*--kernel exponential"):
        build(places.select("city"), locations={"city": places}, kernel="gaussian")


def test_parents_may_share_a_location_as_their_children_tell_them_apart():
    labels = pl.DataFrame({"city": list("aabcd"), "zip": range(5)})
    assert build(labels, locations={"city": PLACES.with_columns(y=0)}).levels[0].parameters["range"].low == 3 / 50


def test_strata_absorb_a_level_only_if_none_holds_two_of_its_clusters():
    tree = Tree.from_leaves(ZIPS)
    check_absorbed(tree, np.array([[0, 0], [1, 0], [1, 1], [2, 1], [3, 2]]), ["region"])
    with pytest.raises(InputError, match=r"strata \(county\) absorb the clusters of 'city'"):
        check_absorbed(tree, np.array([[0, 0], [1, 0], [2, 1], [3, 1], [3, 2]]), ["county"])
