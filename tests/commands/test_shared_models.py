"""The models of one control file share what they can, and each gives what it would give alone."""

import gc
import json
import logging
import weakref
from contextlib import nullcontext
from unittest import mock

import polars as pl
import pytest

import coxpois
from coxpois.blocks.layout import BlockSizes
from coxpois.cli.terminal import Terminal
from coxpois.cohort.intake import Intake
from coxpois.cohort.linked_rows import LinkedRows
from coxpois.messages import Progress
from coxpois.runtime.factorize import sort_by
from coxpois.solver import newton
from tests.cohorts import air, assert_same_fit, budget, cohort, fit, labs

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")

PEOPLE = cohort(3, people=300).with_columns(
    bmi=pl.when(pl.col("id") % 7 > 0).then(pl.col("id").sin()),
    diet=pl.col("id").cos(),
    drinks=pl.when(pl.col("id") % 9 > 0).then(pl.col("id") % 4).otherwise(999),
)
AIR = air(3).with_columns(ozone=pl.col("pm").sin(), no2=pl.when(pl.col("start") > 0).then(pl.col("pm").cos()))
TABLES = {"primary": PEOPLE, "secondary": [AIR, labs(PEOPLE)]}


def fit_together(folder, models, **common):
    """The fits, and how many times a cohort was prepared."""
    lines = [
        f"models.m{n}.{key} = {json.dumps(value)}" for n, model in enumerate(models) for key, value in model.items()
    ]
    (folder / "models.toml").write_text("\n".join(lines))
    with mock.patch.object(Intake, "run", autospec=True, side_effect=Intake.run) as run:
        return list(coxpois.fit_many(folder / "models.toml", **TABLES, **common).values()), run.call_count


def formulas(*texts):
    return [{"formula": f"pm + {text}"} for text in texts]


@pytest.mark.parametrize("in_memory", [True, False])
@pytest.mark.parametrize(
    ("models", "preparations"),
    [
        (formulas("x", "x + smoker", "ns(x, df=2) + diet"), 1),
        (formulas("x", "x + diet", "x + bmi", "bmi + diet"), 3),  # one for all finds the blanks in bmi; then two pairs
        (formulas("drinks", "C(drinks)"), 3),  # only as a number does 999 get a warning
        (formulas("x + ozone", "x"), 1),
        ([model | {"gaps": "drop"} for model in formulas("x + no2", "x")], 3),
        (formulas("x + lab", "x", "x * pm"), 3),
        ([model | {"window": "pm=2", "gaps": "drop"} for model in formulas("x + lab", "poly(x, 2) + lab")], 1),
        (
            [
                {"formula": "pm + x"} | more
                for more in ({}, {"ties": "efron"}, {"clusters": "city"}, {"clusters": "city", "dispersion": "moments"})
            ],
            2,
        ),
        ([{"formula": "pm + x"} | more for more in ({}, {"where": "diet > -0.5"}, {"strata": "smoker"})], 3),
    ],
    ids=["adjustments", "blanks", "codes", "exposures", "gaps", "links", "windows", "variances", "other rows"],
)
def test_models_together_equal_models_alone(tmp_path, models, preparations, in_memory):
    with nullcontext() if in_memory else budget(200_000):
        fits, prepared = fit_together(tmp_path, models)
    assert prepared == preparations
    for got, model in zip(fits, models, strict=True):
        want = fit(**TABLES, **model)
        assert_same_fit(got, want)
        assert (got.record["rows"], got.warnings) == (want.record["rows"], want.warnings)


@pytest.mark.parametrize(
    ("changes", "sorts"),
    [([{}, {}, {}], 1), ([{}, {"clusters": "city"}, {"clusters": "city"}], 2), ([{"robust": "city"}, {}, {}], 2)],
)
def test_models_that_are_grouped_alike_share_one_sort(tmp_path, changes, sorts):
    models = [model | change for model, change in zip(formulas("x", "diet + x", "smoker"), changes, strict=True)]
    with budget(block_rows=70), mock.patch("coxpois.blocks.build.sort_by", side_effect=sort_by) as sort:
        fits, _ = fit_together(tmp_path, models, offset="diet")
    assert sort.call_count == sorts
    for got, model in zip(fits, models, strict=True):
        assert_same_fit(got, fit(**TABLES, **model, offset="diet"))


def test_a_model_whose_blocks_differ_is_sorted_again(tmp_path):
    sizes = [BlockSizes(rows, rows, PEOPLE.height) for rows in (1000, 20, 1000)]
    with mock.patch.object(BlockSizes, "within", side_effect=sizes):
        fits, _ = fit_together(tmp_path, models := formulas("x", "diet + x", "smoker"))
    for got, model in zip(fits, models, strict=True):
        assert_same_fit(got, fit(**TABLES, **model))


def test_one_model_s_bad_column_is_not_blamed_on_the_models_before_it(tmp_path):
    tables = {"primary": PEOPLE.with_columns(diet=1 / (pl.col("id") - 5))}
    with mock.patch.dict(TABLES, tables), pytest.raises(coxpois.InputError, match="diet"):
        fit_together(tmp_path, formulas("x", "x + diet"), out=tmp_path / "out", report=False)
    assert (tmp_path / "out" / "m0" / "fit.json").exists()


def test_a_lone_fit_has_let_go_of_its_rows_before_it_solves(tmp_path):
    """No id or robust group is read, so the only scratch files that the solver needs are blocks."""
    kept, seen, add, solve = weakref.WeakSet(), [], LinkedRows.add, newton.solve

    def adding(rows, *chunk):
        kept.add(rows)
        seen.append("added")
        add(rows, *chunk)

    def solving(*arguments, **keywords):
        seen.append((len(kept), list(tmp_path.rglob("*.arrow"))))
        return solve(*arguments, **keywords)

    gc.disable()  # they must go at once, not at a later collection
    try:
        with budget(100_000), mock.patch.object(LinkedRows, "add", adding), mock.patch.object(newton, "solve", solving):
            fit(PEOPLE.drop("id"), secondary=air(3), formula="x + pm", robust="", scratch=tmp_path)
    finally:
        gc.enable()
    assert seen.count("added") > 1 and seen[-1] == (0, [])


def test_the_record_has_each_stage_s_time(tmp_path):
    fit(**TABLES, formula="pm + x", clusters="city", out=tmp_path / "out", report=False)
    seconds = json.loads((tmp_path / "out" / "fit.json").read_text())["stage_seconds"]
    assert {"import", "check", "sort", "blocks", "solve", "random_effects", "results", "residuals"} <= set(seconds)
    assert seconds["random_effects"] > 0


def test_a_log_gives_the_time_left_of_the_outermost_step(capsys):
    steps = [(0, "Bootstrap", 0), (10, "Pass", 0), (20, "Pass", 100), (60, "Bootstrap", 10), (61, "Pass", 0)]
    with mock.patch("coxpois.cli.terminal.time.monotonic", return_value=0) as clock:
        terminal = Terminal()
        for clock.return_value, label, done in steps:
            terminal.emit(logging.makeLogRecord({"msg": Progress(label, done, 100)}))
    assert capsys.readouterr().err == "Bootstrap: 10 of 100, about 9 min left\n"
