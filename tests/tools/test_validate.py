"""The validation study runs and resumes, its tables count what they say, and its simulators are the model."""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import coxpois
from tools.validation import cohorts, designs, replicates
from tools.validation.scenarios import SCENARIOS, simulate
from tools.validation.tables import report, rewrite

DRAWS = 200_000
# Large enough that a log-covariance of D, for log(1 + D), or a product of the levels' effects, would show.
TRUTH = {"city.variance": 0.3, "zip.variance": 0.2, "city.range": 400, "zip.range": 10, "city.rho": 0.3}


def claimed_covariance(places):
    if "neighbors" in places.geometry:
        links = np.zeros((len(places.exposure),) * 2)
        links[tuple(places.geometry["neighbors"]["city"].to_numpy().T)] = 1
        links += links.T
        assert sorted(links.sum(axis=1)) == [2, 2, 2, 2, 3, 3, 3, 3, 4]
        average = 0.7 * np.eye(len(links)) + 0.3 * np.diag(1 / links.sum(axis=1)) @ links
        return 0.3 * average @ average.T
    total, siblings = 0, 1
    for level, labels in places.labels.items():
        shape = same = np.equal.outer(labels, labels)
        if places.geometry:
            points = places.geometry["locations"][level]["x", "y"].to_numpy()[labels]
            shape = np.exp(-cdist(points, points) / TRUTH[f"{level}.range"])
        total, siblings = total + TRUTH[f"{level}.variance"] * shape * siblings, same
    return total


@pytest.mark.parametrize(
    "draw",
    [
        partial(cohorts.independent, cities=5),
        partial(cohorts.nested, cities=3, zips=3),
        partial(cohorts.decay, cities=8),
        partial(cohorts.decay, cities=3, zips=3),
        partial(cohorts.moving_average, side=3),
    ],
)
def test_effects_have_mean_one_and_the_covariance_of_the_model(draw):
    places = draw(np.random.default_rng(0), TRUTH, DRAWS)
    deviations = places.effects - 1
    assert places.effects.min() > 0
    assert (np.abs(deviations.mean(axis=0)) < 4 * deviations.std(axis=0) / DRAWS**0.5).all()
    covariance = deviations.T @ deviations / DRAWS
    error = np.sqrt(((deviations**2).T @ deviations**2 / DRAWS - covariance**2) / DRAWS)
    assert (np.abs(covariance - claimed_covariance(places)) < 4 * error).all()


def test_people_fail_at_the_hazard_of_the_model():
    """Events less the true cumulative hazard is a martingale, so it is uncorrelated with what is known at entry."""
    rng = np.random.default_rng(0)
    places = cohorts.independent(rng, TRUTH, 1, cities=2000)
    stop, event, exposure, x, city = cohorts.people(rng, places, (40, 160), 0.4).to_dict().values()
    effect, known = places.effects[0, city], np.column_stack([exposure, x])
    hazard = 0.4 * stop.to_numpy() ** 2 * effect * np.exp(known @ [0.2, 0.5])
    known = np.column_stack([np.ones(len(x)), effect, known])
    assert_allclose((event.to_numpy() - hazard) @ known / np.sqrt(hazard @ known**2), 0, atol=4)


@pytest.mark.parametrize("design", [designs.mixed_strata, designs.mixed_ages, designs.yearly_exposure])
def test_each_design_has_the_hazard_that_it_claims(design):
    rng = np.random.default_rng(0)
    places = cohorts.independent(rng, TRUTH, 1, cities=200)
    rows, keywords = design(rng, places, (200, 600), 0.4)
    stop, doubling = pl.col("stop"), 2 ** (1 / 8)
    if design is designs.mixed_strata:
        baseline, telling = stop**2 * 2 ** (pl.col("group") - 1.5), "group"
    elif design is designs.mixed_ages:
        baseline, telling = doubling ** (-pl.col("born") - 60) * (doubling**stop - 1) / (doubling**17 - 1), "born"
    else:
        rows = rows.join(keywords["secondary"], on="city", suffix="_year").filter(pl.col("start") < stop)
        rows = rows.with_columns(pl.col("event") & (stop <= pl.col("stop_year")))
        baseline, telling = (pl.min_horizontal(stop, "stop_year") - pl.col("start")) / 17, "start"
    known = rows.select("exposure", "x", pl.col(telling) - pl.col(telling).mean(), one=1).to_numpy()
    effect = places.effects[0, rows["city"]]
    hazard = 0.4 * rows.select(baseline).to_series().to_numpy() * effect * np.exp(known[:, :2] @ [0.2, 0.5])
    assert_allclose((rows["event"].to_numpy() - hazard) @ known / np.sqrt(hazard @ known**2), 0, atol=4)


def test_yearly_times_are_whole_years():
    assert set(simulate("whole-years", 0)[0]["stop"]) == set(range(1, designs.YEARS + 1))


def test_a_national_surveys_weights_are_whole_thousands():
    assert set(simulate("survey", 0)[0]["weight"]) == {2000, 4000, 8000}


def test_the_weights_undo_the_sampling():
    rng = np.random.default_rng(0)
    sample, _ = designs.weighted_sample(rng, cohorts.independent(rng, TRUTH, 1, cities=200), (500, 500), 0.4)
    assert sample["x"].mean() > 0.2 and abs(np.average(sample["x"], weights=sample["weight"])) < 0.02


def test_rewriting_the_page_changes_only_the_rows_of_the_scenarios_fitted():
    page = (Path(__file__).parents[2] / "docs" / "validation.md").read_text(encoding="utf-8")
    records = [replicates.fit_one(("15-clusters", "default", i)) for i in range(3)]
    written = rewrite(page, records)
    assert rewrite(written, records) == written
    new = [line for line in written.splitlines() if line not in page.splitlines()]
    assert len(new) == 5 and all(line.startswith("| 15-clusters |") for line in new) and "| 3 of 3 |" in new[-1]
    assert len(page.splitlines()) - len(written.splitlines()) == 3 + 3 + 1  # the other methods' rows
    with pytest.raises(SystemExit, match="Convergence"):
        rewrite(page.replace("### Convergence", "### Outcomes"), records)


def test_a_cohort_depends_on_its_scenario_and_number_alone():
    assert simulate("nested", 3)[0].equals(simulate("nested", 3)[0])
    assert not simulate("nested", 3)[0].equals(simulate("nested", 4)[0])
    assert "locations" in simulate("decay", 0)[1] and "locations" not in simulate("decay-ignored", 0)[1]


def test_the_tool_runs_every_scenario_and_resumes(tmp_path):
    saved = tmp_path / "fits.jsonl"
    first = list(replicates.run(list(SCENARIOS), 1, saved, 1))
    assert {record["outcome"] for record in first} == {"converged"}
    saved.write_bytes(saved.read_bytes()[:-40])  # interrupted in the middle of a line
    command = [sys.executable, "-m", "tools.validation.study", "--replicates=1", "--save", saved]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == report(first) + "\n"
    again = [json.loads(line) for line in saved.read_text().splitlines()]
    assert again[:-1] == first[:-1] and again[-1]["estimates"] == first[-1]["estimates"]


def test_another_file_is_not_overwritten(tmp_path):
    (notes := tmp_path / "notes.txt").write_text("my notes")
    with pytest.raises(SystemExit, match="does not hold replicates"):
        next(replicates.run(["nested"], 1, notes, 1))
    assert notes.read_text() == "my notes"


def test_refusals_and_missing_intervals_are_counted(monkeypatch):
    def record(outcome, low, variance):
        terms = {name: {"estimate": low + 0.5, "se": 0.25, "low": low, "high": low + 1} for name in cohorts.BETA}
        return refused | {"outcome": outcome, "estimates": terms | {"city.variance": variance}}

    def refuse(*arguments, **keywords):
        raise coxpois.InputError("No.")

    monkeypatch.setattr(coxpois, "fit", refuse)
    refused = replicates.fit_one(("15-clusters", "default", 0))
    records = [
        refused,
        record("converged", 0, {"estimate": 0.05, "low": 0.01, "high": 0.1}),
        record("converged", 0, {"estimate": 0, "low": None, "high": None}),
        record("not converged", 1, {"estimate": 0.1, "low": 0.06, "high": 0.2}),
    ]
    tables = report(records)
    assert "| 15-clusters | default | +0.6 (0.3) | 0.5774 | 0.43 | 50.0 (25.0) |" in tables
    assert "| 0.05 | +0.0 (57.7) | 0.05 | 50.0 | 50.0 (35.4) | 25.0 (21.7) |" in tables
    assert "2 of 4; 1 refused; 1 not converged" in tables
