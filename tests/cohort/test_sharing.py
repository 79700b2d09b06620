"""Several models from one prepared cohort."""

import gc
import weakref
from contextlib import contextmanager, nullcontext
from unittest import mock

import polars as pl
import pytest

from coxpois.cohort.linked_rows import LinkedRows
from coxpois.cohort.prepare import prepare_cohort
from coxpois.cohort.problems import Problems
from coxpois.commands.fit import fit_plan
from coxpois.commands.load import planned
from coxpois.messages import Warnings
from coxpois.options.fields import resolve
from coxpois.options.fit import FitOptions
from coxpois.runtime.memory import Budget
from coxpois.runtime.scratch import Scratch
from coxpois.runtime.threads import Pool
from coxpois.solver import newton
from tests.cohorts import air, assert_same_fit, budget, cohort, fit, labs

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")

PEOPLE = cohort()
AIR = air().with_columns(ozone=pl.col("pm").sin())
SMALL = 100_000  # bytes, which makes several chunks and parts of this cohort


@contextmanager
def prepared(folder, models, **common):
    """The cohort of the first model, and the plans of them all."""
    scratch, problems = Scratch(folder), Problems()
    with planned([resolve(FitOptions, common | model) for model in models], scratch) as plans:
        shared = prepare_cohort(plans[0], Budget.of(None), scratch, Pool(1), Warnings(), problems)
        problems.raise_any()
        yield shared, plans


@pytest.mark.parametrize("in_memory", [True, False])
@pytest.mark.parametrize("options", [{"clusters": ["city"]}, {"window": {"pm": "2"}, "gaps": "drop"}])
def test_models_from_one_preparation_equal_separate_fits(tmp_path, in_memory, options):
    models = [
        {"formula": "x + pm * smoker + lab"},
        {"formula": "ns(pm, df=2) + lab", "ties": "breslow" if "clusters" in options else "efron"},
        {"formula": "poly(x, 2) + C(smoker) + pm + lab"},
    ]
    common = {"primary": PEOPLE, "secondary": [AIR, labs(PEOPLE)], **options}
    with nullcontext() if in_memory else budget(SMALL), prepared(tmp_path, models, **common) as (shared, plans):
        assert shared.rows.in_memory == in_memory
        fits = [fit_plan(plan, shared) for plan in plans] + [fit_plan(plans[0], shared, release=True)]
        for got, model in zip(fits, [*models, models[0]], strict=True):
            want = fit(**common, **model)
            assert_same_fit(got, want, 1e-8 if "clusters" in options else 1e-10)
            assert list(got.warnings) == list(want.warnings)
        with pytest.raises(ValueError, match="released"):
            fit_plan(plans[0], shared)


def test_a_model_may_leave_out_an_exposure_that_has_no_gaps(tmp_path):
    models = [{"formula": "pm + ozone"}, {"formula": "ozone"}]
    with prepared(tmp_path, models, primary=PEOPLE, secondary=[AIR]) as (shared, plans):
        assert_same_fit(fit_plan(plans[1], shared), fit(PEOPLE, secondary=AIR, formula="ozone"))


@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        ("x + pm", {"formula": "x"}, "other tables"),
        ("x + pm", {"formula": "x + pm", "where": "x > 0"}, "differs in --where"),
        ("x + pm", {"formula": "x + pm", "window": {"pm": "2"}}, "differs in --window"),
        ("x + pm", {"formula": "x + pm", "clusters": ["city"]}, "differs in --clusters"),
        ("x + pm", {"formula": "smoker + pm + ozone"}, "does not carry ozone, smoker"),
        ("x + pm", {"formula": "x * pm"}, "not split by x"),
        ("x + bmi + pm", {"formula": "x + pm"}, "missing values of bmi"),
        ("pm + no2", {"formula": "pm"}, "gaps may be those of no2"),
    ],
)
def test_a_model_that_needs_other_data_is_refused(tmp_path, first, second, reason):
    people = PEOPLE.with_columns(bmi=pl.when(pl.col("id") > 5).then(pl.col("x") ** 2))
    exposure = AIR.with_columns(no2=pl.when(pl.col("start") > 0).then(pl.col("pm").cos()))
    models = [{"formula": first}, second]
    with prepared(tmp_path, models, primary=people, secondary=[exposure], gaps="drop") as (shared, plans):
        assert shared.why_not_shared(plans[0]) is None
        with pytest.raises(ValueError, match=reason):
            fit_plan(plans[1], shared)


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
        with budget(SMALL), mock.patch.object(LinkedRows, "add", adding), mock.patch.object(newton, "solve", solving):
            fit(PEOPLE.drop("id"), secondary=AIR, formula="x + pm", robust="", scratch=tmp_path)
    finally:
        gc.enable()
    assert seen.count("added") > 1 and seen[-1] == (0, [])
