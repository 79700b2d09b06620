"""Brings a fit that an earlier release saved up to date as it is read, and blanks the tests that are not valid."""

from typing import Any

import polars as pl

from coxpois.inference.record import Tables


def upgraded(record: dict[str, Any], tables: Tables) -> tuple[Any, Tables]:
    """A current fit comes back as it was."""
    options, tables = dict(record["options"]), dict(tables)
    record = record | {"options": options}
    if record["roles"]["weight"]:
        options.setdefault("weight_kind", "sampling" if record["robust"] else "counts")
    if record["robust"]:
        options.setdefault("sandwich", "plain")
        record["likelihood_ratio"] = None
        tables |= {name: _robust_tests(tables[name]) for name in ("ph_test", "ph_variables") if name in tables}
    if "moran" in tables:
        tables["moran"] = tables["moran"].with_columns(pl.when(~pl.col("smoothed")).then(pl.col("p")))
    return record, tables


def _robust_tests(tests: pl.DataFrame) -> pl.DataFrame:
    """Earlier releases kept the test for independent rows as `chi2` and `p`, and any robust one beside it."""
    if "f" in tests.columns:
        return tests
    blank = pl.lit(None, pl.Float64)
    chi2, p = (pl.col(name) if name in tests.columns else blank for name in ("robust_chi2", "robust_p"))
    return tests.select(pl.first(), chi2=chi2, f=blank, df="df", denominator_df=blank, p=p)
