import numpy as np
import polars as pl
import pytest

from coxpois.companions.common.groups import read_groups
from coxpois.companions.common.options import SampleOptions
from coxpois.errors import FitWarning, InputError
from coxpois.messages import Warnings
from coxpois.tables.open import open_table


def in_group(frame, column, value, group=7):
    return frame.with_columns(pl.when(pl.col("group") == group).then(value).otherwise(column).alias(column))


def test_files_whose_codes_are_spelt_differently(aggregate, tables, tmp_path):
    sample, totals = tables
    words = pl.col("event").replace_strict({0: "well", 1: "Ill"})
    sample.with_columns(pl.col("group").cast(str).str.zfill(3), words, id=1).write_csv(tmp_path / "s.csv")
    totals.rename(str.upper).write_csv(tmp_path / "t.csv")
    fit = aggregate(tmp_path / "s.csv", tmp_path / "t.csv", event_value="ill", per="x=iqr")
    fit.save(tmp_path / "out")
    written = pl.read_csv(tmp_path / "out/coefficients.csv")
    assert written["term"].to_list() == ["Intercept", "x", "URBAN"]
    np.testing.assert_allclose(written["coef"], aggregate(*tables).coefficients["coef"])
    assert written["per"][1] == pytest.approx(np.ptp(np.quantile(sample["x"], [0.25, 0.75], method="inverted_cdf")))
    assert pl.read_csv(tmp_path / "out/dispersion.csv")["level"].to_list() == ["individual", "aggregated"]


def test_incomplete_rows_join_the_unsampled(aggregate, tables):
    sample, totals = tables
    holed = sample.with_columns(x=pl.when(pl.int_range(pl.len()) % 100 > 0).then("x"))
    with pytest.warns(FitWarning, match="Dropped .* of sample with a missing value .'x' in"):
        fit = aggregate(holed, totals)
    assert fit.coefficients.equals(aggregate(holed.drop_nulls(), totals).coefficients)
    with pytest.raises(InputError, match="--missing drop"):
        aggregate(holed, totals, missing="error")


def test_groups_without_a_sample_can_be_allowed(tables):
    sample = tables[0].filter(pl.col("group") != 7).reverse()
    options = SampleOptions(sample=open_table(sample), totals=open_table(tables[1]), formula="1")
    groups = read_groups(options, Warnings(), unsampled_groups=True)
    assert groups.sizes[7] == 0 and groups.sizes[0] == 400 and np.all(np.diff(groups.group) >= 0)
    assert groups.design({})[1].shape == (sample.height, 0)
    assert groups.events.tolist() == sample["event"].gather(groups.rows).to_list()


def test_failure_is_marked_and_can_be_saved(aggregate, tables, tmp_path):
    with pytest.warns(FitWarning, match="still moving after 2"):
        assert not aggregate(*tables, max_iterations=2).converged
    spared = tables[0].with_columns(never=(pl.col("event") == 0) & (pl.col("x") > 1))
    with pytest.warns(FitWarning):
        fit = aggregate(spared, method="individual")
    assert not fit.converged and "NOT converged" in fit.summary and "may be infinite" in " ".join(fit.warnings)
    fit.save(tmp_path / "out")
    assert '"converged": false' in (tmp_path / "out/fit.json").read_text()


def test_risks_above_one_stop_the_fit(aggregate, tables):
    totals = tables[1].with_columns(cases=(400 * pl.min_horizontal(pl.col("group") / 30, 1)).cast(int), z="group")
    with pytest.raises(InputError, match="risks of 1 or more in group '3"):
        aggregate(tables[0], totals, method="aggregated", formula="z", fix="variance=0")


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda s, t: (s, in_group(t, "cases", -2)), {}, "Group '7'.*negative count -2"),
        (lambda s, t: (s, in_group(t, "cases", 401)), {}, "Group '7'.*more cases than people"),
        (lambda s, t: (s, in_group(t, "population", 399, 0)), {}, "Group '0'.*sample larger than its population"),
        (lambda s, t: (s, in_group(t, "cases", 0, 0)), {}, "Group '0'.*more cases in its sample"),
        (lambda s, t: (s, in_group(t, "cases", 399)), {}, "Group '7'.*more non-cases in its sample"),
        (lambda s, t: (s, in_group(t, "urban", None)), {}, "Group '7'.*no value in 'urban'"),
        (lambda s, t: (s, in_group(t, "group", 6)), {}, "Group '6'.*listed again"),
        (lambda s, t: (in_group(s, "group", 99), t), {}, "Group '99'.*is not in totals"),
        (lambda s, t: (s.filter(pl.col("group") != 7), t), {}, "Group '7'.*no complete row"),
        (lambda s, t: (s.unique("group"), t), {}, "sample of one.*--no-correction"),
        (lambda s, t: (in_group(s, "x", float("inf")), t), {}, "infinite value"),
        (lambda s, t: (in_group(s, "event", 2), t), {}, "--event-value"),
        (lambda s, t: (s.with_columns(event=0), None), {"method": "individual"}, "no cases"),
        (lambda s, t: (s.filter(pl.col("group") < 3), t[:3]), {}, "3 groups for 3 coefficients"),
        (lambda s, t: (s.with_columns(y=2 * pl.col("x") + 1), t), {}, "'y' is constant, or a combination"),
        (lambda s, t: (s.with_columns(y=0.1), t), {}, "'y' is constant"),
        (
            lambda s, t: (s.with_columns(pl.col("x") - pl.col("x").mean().over("group")), t),
            {"method": "aggregated"},
            "means of 'x' do not differ",
        ),
        (lambda s, t: (s, None), {}, "needs --totals"),
        (lambda s, t: (s, t), {"formula": "log(x)"}, "in group '0'"),
        (lambda s, t: (s, t), {"fix": "varience=1"}, "Did you mean 'variance'"),
        (lambda s, t: (s, t), {"fix": "variance=-1"}, "cannot be negative"),
        (lambda s, t: (s, t), {"per": "y=10"}, "not a term"),
        (lambda s, t: (s, t), {"method": "individual", "correction": True}, "--correction acts on the totals"),
    ],
)
def test_refusals(aggregate, tables, change, options, words):
    with pytest.raises(InputError, match=words):
        aggregate(*change(*tables), **options)
