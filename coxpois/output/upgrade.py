"""All that is known of older saved fits. Each is brought up to date as it is read, so no other code need ask its age.

Releases 1.0 and 1.1 wrote format 1, and 1.0 wrote the fewer keys and tables.
"""

from typing import Any, cast

import polars as pl

from coxpois.inference.effects import coefficient_labels
from coxpois.inference.record import FORMAT_VERSION, Record, Results, Tables
from coxpois.message_parts import unparted
from coxpois.options.fields import describe
from coxpois.options.fit import FitOptions
from coxpois.output.privacy import expressions

_BLANK = pl.lit(None, pl.Float64)


def upgrade(record: dict[str, Any], tables: Tables) -> Results:
    """A current fit comes back as it was. What an old one lacks is blank, and never worked out anew."""
    if record["format_version"] == 1:
        record = _record_of_format_1(record, tables)
        tables = _tables_of_format_1(cast(Record, record), tables)
    # An option that did not exist yet was not given.
    return Results(cast(Record, record | {"options": describe(FitOptions()) | record["options"]}), tables)


def _record_of_format_1(old: dict[str, Any], tables: Tables) -> dict[str, Any]:
    lacking: dict[str, Any] = {"labels": {}, "flags": [], "typical": None, "aliases": None, "stage_seconds": {}}
    lacking |= {"hidden_terms": [], "subgroups": [], "bootstrap": None, "influence_column": None}
    lacking["influence_of_people"] = "influence" in tables  # unless it says otherwise
    record = lacking | old | {"format_version": FORMAT_VERSION, "options": _options_of_format_1(old)}
    record["secondary"] = [{"period": [], "inclusive": False} | table for table in old["secondary"]]
    record["withheld"] = [what for what, sql in expressions(old["options"]).items() if sql.endswith("(not shown here)")]
    record["wald"] = _with_f(old["wald"])
    record["curves"] = [curve | {"nonlinearity": _with_f(curve["nonlinearity"])} for curve in old["curves"]]
    if old["robust"]:
        record["robust"] = {"df": None} | old["robust"]
        record["likelihood_ratio"] = None  # which took the rows as independent
    if "bootstrap" in old:
        record["bootstrap"] = {"interval": "percentile"} | old["bootstrap"]
    if old["versions"]["coxpois"].startswith("1.0"):  # which saved its warnings with their ids
        record["warnings"] = list(map(unparted, old["warnings"]))
    return record


def _options_of_format_1(old: dict[str, Any]) -> dict[str, Any]:
    """The defaults of its day, spelt out. It has always said how ties were handled."""
    options = {"sandwich": "plain", "nugget": False} | old["options"]
    if old["roles"]["weight"]:
        options.setdefault("weight_kind", "sampling" if old["robust"] else "counts")
    if options.get("count") and not old["robust"]:
        options["robust"] = ""
    if options["neighbors"] and options["covariance"] is None:
        options["covariance"] = {
            level["level"]: level["model"] for level in old["levels"] if level["model"] == "moving-average"
        }
    return options


def _with_f(test: dict[str, Any] | None) -> dict[str, Any] | None:
    """An F test was saved as its chi-square."""
    if test is None:
        return None
    is_f_test = test["chi2"] is not None and test["denominator_df"] is not None
    return {"f": test["chi2"] / test["df"] if is_f_test else None} | test


def _tables_of_format_1(record: Record, old: Tables) -> Tables:
    tables = dict(old)
    if "label" not in old["coefficients"].columns:
        labels = pl.Series("label", coefficient_labels(record), pl.String)
        tables["coefficients"] = old["coefficients"].with_columns(labels)
    if "joint_tests" in old:
        f = pl.when(pl.col("denominator_df").is_not_null()).then(pl.col("chi2") / pl.col("df"))
        tables["joint_tests"] = old["joint_tests"].select("term", "chi2", f.alias("f"), "df", "denominator_df", "p")
    if record["robust"]:
        tables |= {name: _robust_tests(old[name]) for name in ("ph_test", "ph_variables") if name in old}
    if "bootstrap" in old:
        tables["bootstrap"] = old["bootstrap"].with_columns(df=_BLANK)
    if "random_effects" in old:
        tables["random_effects"] = old["random_effects"].with_columns(log_se=_BLANK, low=_BLANK, high=_BLANK)
    if "moran" in old:  # a spatial model makes its own effects alike, so the test is not valid
        tables["moran"] = old["moran"].with_columns(pl.when(~pl.col("smoothed")).then(pl.col("p")))
    return tables


def _robust_tests(tests: pl.DataFrame) -> pl.DataFrame:
    """`chi2` and `p` were the test for independent rows, and any robust one stood beside them."""
    chi2, p = (pl.col(name) if name in tests.columns else _BLANK for name in ("robust_chi2", "robust_p"))
    return tests.select(pl.first(), chi2=chi2, f=_BLANK, df="df", denominator_df=_BLANK, p=p)
