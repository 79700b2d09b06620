import numpy as np
import polars as pl
import pytest

import coxpois
from tests import cohorts
from tests.random_effects.shapes import people

X, Y = np.divmod(np.arange(225), 15)
FIRST, SECOND = np.nonzero(abs(X[:, None] - X) + abs(Y[:, None] - Y) == 1)
GEOMETRY = {
    "locations": pl.DataFrame({"area": range(225), "x": X, "y": Y}),
    "neighbors": pl.DataFrame({"from": FIRST, "to": SECOND}),
}


def said(primary, words, formula="pm + age", clusters="area", **options):
    return [
        text for text in cohorts.fit(primary, formula=formula, clusters=clusters, **options).warnings if words in text
    ]


@pytest.mark.parametrize(("kind", "cure"), [("locations", "distance-decay"), ("neighbors", "car")])
def test_independent_effects_that_are_not(kind, cure):
    given = {kind: {"area": GEOMETRY[kind]}, "covariance": "nested"}
    (text,) = said(people(15), "Moran", **given)
    assert f"--covariance {cure}." in text
    assert not said(people(15, smooth=False), "", **given)
    assert said(people(15), "'block' are fitted as independent", clusters="block,area", **given)  # by its children


def test_the_assumption_is_stated_once_for_many_clusters_and_an_exposure_of_theirs():
    (text,) = said(people(15), "assumes no spatial", clusters="block,area")
    assert "interval of pm assumes" in text and "--locations area=FILE" in text
    assert not said(people(15), "assumes no spatial", formula="age")
    assert not said(people(8), "assumes no spatial")


@pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
@pytest.mark.parametrize(
    ("side", "robust", "advice"),
    [
        (8, None, None),
        (8, "block", None),
        (8, "id", "leave out --robust"),
        (15, None, "--locations area=FILE"),
        (15, "block", "--locations area=FILE"),
        (15, "id", "leave out --robust"),
    ],
)
def test_a_fit_without_clusters_is_sent_to_a_model_that_suits_its_number_of_places(side, advice, robust):
    primary = people(side).with_columns(id=pl.int_range(pl.len()))
    air = primary.group_by("area").agg(pl.col("pm").first(), start=-1.0, stop=1e6)
    model = {"formula": "pm + age", "secondary": air, "robust": robust}
    texts = said(primary.drop("pm"), "area", clusters=None, **model)
    assert [advice in text for text in texts] == ([True] if advice else [])
    assert set(texts) <= set(coxpois.check(primary.drop("pm"), **model).warnings)
