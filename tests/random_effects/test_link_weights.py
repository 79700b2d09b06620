"""Weights of clusters and of links against dense algebra, and the Census's lists of neighbors."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from coxpois.cohort.cluster_tree import Tree
from coxpois.errors import FitWarning, InputError
from coxpois.messages import Warnings
from coxpois.options.fit import FitOptions
from coxpois.options.groups.reading import Reading
from coxpois.random_effects.covariance.build import build_structure
from coxpois.random_effects.covariance.geometry import read_neighbors
from tests.random_effects import dense


def level_of(labels, **options):
    options = FitOptions(clusters=tuple(labels), **options)
    return build_structure(Tree.from_leaves(pl.DataFrame(labels)), options, Warnings()).levels[-1]


def assert_shape(level, name, at, shape):
    setting = {name: np.array([at])}
    assert_allclose(dense.square(level, level.shape(setting)), shape(at), atol=1e-12)
    slope = (shape(at + 1e-6) - shape(at - 1e-6)) / 2e-6
    assert_allclose(dense.square(level, level.shape(setting, name)), slope, atol=1e-7)


def averaged(links, rho):
    links = links + np.diag(links.sum(axis=1) == 0)
    half = (1 - rho) * np.eye(len(links)) + rho * links / links.sum(axis=1, keepdims=True)
    return half @ half.T


def random_links(n):
    """Weights that differ by direction; the last cluster is an island. Each has a row to itself."""
    rng = np.random.default_rng(n)
    linked = np.triu(rng.random((n, n)) < 3 / n, 1) & (np.arange(n) < n - 1)
    strength, w = (linked | linked.T) * rng.uniform(0.01, 0.3, (n, n)), rng.uniform(0.5, 2, n)
    first, second = np.nonzero(strength + np.eye(n))
    return strength, w, pl.DataFrame({"from": first, "to": second, "share": strength[first, second], "w": w[first]})


@pytest.mark.parametrize("n", [9, 210])  # dense blocks, and sparse
def test_weighted_models_on_neighbors(n):
    strength, w, table = random_links(n)
    scale, labels, given = np.outer(w, w), {"area": range(n)}, {"neighbors": {"area": table}, "cluster_weight": "w"}
    level = level_of(labels, **given, covariance="moving-average")
    assert_shape(level, "rho", 0.3, lambda rho: scale * averaged(1.0 * (strength > 0), rho))
    level = level_of(labels, **given, link_weight="share")
    assert_shape(level, "rho", 0.3, lambda rho: scale * averaged(strength, rho))
    level = level_of(labels, **given, covariance="distance-decay")
    assert_shape(level, "rho", 0.1, lambda rho: scale * (np.eye(n) + rho * (strength > 0)))


def test_links_listed_one_way_by_inverse_distance_within_parents():
    table = pl.DataFrame({"from": [0, 2, 2, 3], "to": [1, 0, 3, 4], "distance": [2.0, 5, 1, 4]})
    labels, links = {"city": list("aaabb"), "zip": range(5)}, np.zeros((5, 5))
    links[[0, 0, 3], [1, 2, 4]] = [1 / 2, 1 / 5, 1 / 4]
    with pytest.warns(FitWarning, match="left out 1 pair of zip not within one city, of 4"):
        level = level_of(labels, neighbors={"zip": table}, link_weight="1/distance")
    assert_shape(level, "rho", 0.4, lambda rho: averaged(links + links.T, rho))
    for weight, words in ((None, "'distance' of .* is not used"), ("distance", "far neighbors count for more")):
        with pytest.warns(FitWarning, match=words):
            level_of({"zip": range(5)}, neighbors={"zip": table}, link_weight=weight)


@pytest.mark.parametrize("apart", [False, True])
def test_cluster_weights_with_distances(apart):
    x, w = np.array([0, 1, 3, 7.0]), np.array([1, 2, 0.5, 3])
    first, second = np.triu_indices(4)
    table = pl.DataFrame({"from": first, "to": second, "distance": x[second] - x[first]})
    own = {"cluster_table": {"area": pl.DataFrame({"area": [3, 2, 1, 0], "w": w[::-1]})}} if apart else {}
    table = table if apart else table.with_columns(w=np.where(first == second, w[first], np.nan))
    level = level_of({"area": range(4)}, distances={"area": table}, cluster_weight="w", **own)
    assert_shape(level, "range", 2.0, lambda r: np.outer(w, w) * np.exp(-abs(x[:, None] - x) / r))


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        ([(0, 1, 1), (1, 2, 1)], {"cluster_weight": "w"}, "'2' is missing.*from each cluster to itself"),
        ([(0, 1, 1), (0, 2, 3), (1, 2, 1), (2, 2, 1)], {"cluster_weight": "w"}, "row 2.*--link-weight"),
        ([(0, 1, 1), (1, 2, -1)], {"link_weight": "w"}, "negative"),
        ([(0, 1, 1), (1, 2, None)], {"link_weight": "w"}, "blank"),
        ([(0, 1, 1), (1, 2, 0)], {"link_weight": "1/w"}, "no inverse"),
        ([(0, 1, 0), (1, 2, 0)], {"link_weight": "w"}, "of any weight"),
        ([(0, 1, 1), (1, 2, 1), (0, 1, 2)], {"link_weight": "w"}, "earlier weight of the same link"),
        ([(0, 1, 1), (1, 2, 1)], {"link_weight": "v"}, "'v', which is not a column"),
        ([(0, 1, 1), (1, 2, 1)], {"link_weight": "w", "covariance": "distance-decay"}, "of a moving average"),
    ],
)
def test_bad_weights(rows, options, words):
    with pytest.raises(InputError, match=words):
        level_of(
            {"area": range(3)}, neighbors={"area": pl.DataFrame(rows, ["from", "to", "w"], orient="row")}, **options
        )


OLD = """"Ash County, AL"\t01001\t"Ash County, AL"\t01001
\t\t"Doña County, AL"\t01003
"Doña County, AL"\t01003\t"Ash County, AL"\t01001
\t\t"Elm County, AL"\t01005
\t01005\t"Fir County, GA"\t13007
"Isle County, HI"\t15001\t"Isle County, HI"\t15001
"""
NEW = """County Name|County GEOID|Neighbor Name|Neighbor GEOID|Length
Ash County, AL|01001|Doña County, AL|01003|10.5
Doña County, AL|01003|Elm County, AL|01005|0
Elm County, AL|01005|Fir County, GA|13007|3
Isle County, HI|15001|||
"""
NBER = "fipscounty,fipsneighbor\n1001,1003\n1003,1005\n1005,13007\n15001,15001\n"


@pytest.mark.parametrize(("text", "encoding"), [(OLD, "latin-1"), (OLD, "utf-8-sig"), (NEW, "utf-8"), (NBER, "utf-8")])
@pytest.mark.parametrize("spelling", [int, str, "{:05d}".format])
def test_the_census_lists(tmp_path, text, encoding, spelling):
    (path := tmp_path / "county_adjacency.txt").write_text(text, encoding, newline="\r\n")
    counties = pl.DataFrame({"county": [spelling(code) for code in (1001, 1003, 1005, 13007, 15001)]})
    links = read_neighbors(path, counties, Reading(), Warnings())
    assert (links.first.tolist(), links.second.tolist()) == ([0, 1, 2], [1, 2, 3])


def test_links_with_no_start_are_counted_aloud():
    table = pl.DataFrame({"from": [0, None, 2], "to": [1, 2, 1]})
    with pytest.warns(FitWarning, match="'from' is blank at row 2.*fill the column down"):
        read_neighbors(table, pl.DataFrame({"area": range(3)}), Reading(), Warnings())
