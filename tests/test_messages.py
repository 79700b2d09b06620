"""A message is rendered from its parts for each audience, whatever its words are."""

import copy
import json
import pickle

import numpy as np
import polars as pl
import pytest

import coxpois
from coxpois.message_parts import Audience, Column, Message, Private, Sql, Tally
from coxpois.random_effects.covariance.matching import named
from tests.cohorts import air, cohort, fit

SAID = Message(
    "Dropped ", Tally(np.int64(1234), "row"), " (", Tally(1, "event"), ") of ", Column("x"), ": ",
    Message(Tally(3), " of ", Tally(500, "person", "people")), Private(", first id 7"), " under ", Sql("id = 7"), ".",
)  # fmt: skip


def test_each_audience_has_its_text():
    assert SAID == "Dropped 1,234 rows (1 event) of 'x': 3 of 500 people, first id 7 under id = 7."
    outsider = Audience(11, True, frozenset(["id"]), {"id = 7": "a condition"})
    assert SAID.shown_to(outsider) == (
        "Dropped about 1,240 rows (fewer than 11 events) of 'x': fewer than 11 of about 500 people under a condition."
    )
    assert SAID.shown_to(outsider).shown_to(Audience()) == SAID and SAID.columns == {"x"}


def test_words_that_look_like_counts_or_ids_stay():
    said = "The file '3 rows (id 7).csv' has line 4 of a.csv."
    assert Message(said).shown_to(Audience(11, True)) == said


def test_the_parts_survive_copies_workers_and_a_store():
    stored = Message.from_json(json.loads(json.dumps(SAID.to_json())))
    for again in (copy.deepcopy(SAID), pickle.loads(pickle.dumps(SAID)), stored):
        assert again == SAID and again.shown_to(Audience(11, True)) == SAID.shown_to(Audience(11, True))


def test_a_clusters_label_is_private_only_if_the_clusters_are_people():
    said = Message(named(pl.DataFrame({"home": ["QZ1"]}), 0))
    assert said.shown_to(Audience(0, True, frozenset(["home"]))) == "one home"
    assert said.shown_to(Audience(0, True, frozenset(["id"]))) == "home 'QZ1'"


def test_a_saved_fit_shares_no_id_and_loads_with_it(tmp_path):
    people = cohort().with_columns(id="QZ" + pl.col("id").cast(pl.String))
    first = fit(pl.concat([people, people[0]]), formula="x", out=tmp_path / "first")
    (loaded := coxpois.Fit.load(tmp_path / "first")).save(tmp_path / "second")
    assert "QZ0" in first.warnings[0] and loaded.warnings == first.warnings
    for folder in ("first", "second"):
        assert not any("QZ" in (tmp_path / folder / name).read_text() for name in ("fit.json", "report.html"))


@pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
def test_a_warning_from_the_import_leaves_text_alone_and_comes_again_from_the_store(tmp_path):
    """The row of totals draws a warning. It once took the place of --text."""
    people = cohort().with_columns(code=pl.when(pl.col("x") > 0).then(pl.lit("01")).otherwise(pl.lit("1")), w=1.5)
    (path := tmp_path / "people.csv").write_text(people.write_csv() + "Total" + "," * (people.width - 1) + "\n")
    coxpois.load(path, store=tmp_path / "store.h5", text="code")
    for source in ({"primary": path}, {"store": tmp_path / "store.h5"}):
        result = fit(**source, formula="C(code)", text="code")
        assert result.coefficients["term"].to_list() == ["C(code)[T.1]"]
        assert "row of totals" in result.warnings[0]


def test_under_min_cell_the_time_in_a_gap_gives_no_count_away():
    holed = air().filter((pl.col("city") != 0) | (pl.col("start") > 0))
    exact, rough = (fit(cohort(), secondary=holed, gaps="drop", min_cell=n).warnings[0] for n in (None, 11))
    assert "% of all" in exact and "(--gaps drop): some time and" in rough
