"""The summary of a fit, as plain text. The report shows the same tables, so each has a function for its cells."""

import numpy as np
import polars as pl

from coxpois.formula import Encoding
from coxpois.inference.effects import with_increment
from coxpois.inference.exposure_response import Curve, asked_curves, curve_title
from coxpois.inference.record import PlainEstimate, Record, Tables, WaldTest
from coxpois.inference.wald import Z95
from coxpois.messages import count
from coxpois.output.formatting import (
    Cells,
    decimals,
    fill,
    interval,
    number,
    p_text,
    p_value,
    printable,
    ratio,
    table,
    test_text,
    warning_list,
)
from coxpois.output.hidden_counts import sharing_advice
from coxpois.output.impact import impact_text
from coxpois.output.ratio_table import contrast_lines, subgroup_table
from coxpois.output.report import html
from coxpois.output.small_cells import HIDDEN
from coxpois.output.summary_diagnostics import summary_lines
from coxpois.output.wording import (
    cohort_count,
    cohort_size,
    follow_up,
    is_poisson,
    measure,
    model_name,
    robust_variance,
    ties,
    weighting,
)


def summary(record: Record, tables: Tables) -> str:
    header, rows = coefficient_cells(
        record, tables["coefficients"].remove(pl.col("term").is_in(_penalised_columns(record)))
    )
    ratios = table(header, rows, split=header.index("coef") if "coef" in header else None) if rows else ""
    ratios = ratios if record["terms"] else "No covariates."
    return "\n\n".join(filter(None, [headline(record), ratios, _after_coefficients(record, tables)]))


def _penalised_columns(record: Record) -> list[str]:
    """Their ratios and tests mean nothing one by one. The spline has a line of its own, among the tests."""
    return [name for term in Encoding.from_json(record["encoding"]).terms if term.penalised for name in term.names]


def notebook_summary(record: Record, tables: Tables) -> str:
    ratios = html.table(*coefficient_cells(record, tables["coefficients"]))
    return html.tag("pre", headline(record)) + ratios + html.tag("pre", _after_coefficients(record, tables))


def _after_coefficients(record: Record, tables: Tables) -> str:
    by_group = (contrast_lines(record, tables), subgroup_table(record, tables))
    parts = [
        "\n".join([*(fill(line, later="  ") for line in test_lines(record, tables)), *summary_lines(record, tables)]),
        *(ratios.journal().text() for ratios in by_group if ratios),
        *(_curve(curve, test, record) for curve, test in asked_curves(record, tables)),
        impact_text(record, tables),
        _levels(record, tables),
        _plain_cox(record, tables["coefficients"]),
        warning_list(record["warnings"]),
        fill(sharing_advice(record, tables)),
    ]
    return printable("\n\n".join(filter(None, parts)))


def headline(record: Record) -> str:
    roles = record["roles"]
    state = f"converged in {count(record['iterations'], 'iteration')}" if record["converged"] else "NOT CONVERGED"
    rows = [cohort_count(record, record["rows"], "row")] if roles["id"] and record["rows"] != record["people"] else []
    model = [] if is_poisson(record) else [ties(record)]
    if roles["strata"]:
        model.append(f"{count(record['strata'], 'stratum', 'strata')} by {', '.join(roles['strata'])}")
    if roles["origin"]:
        model.append(f"time from {roles['origin']}")
    if weights := weighting(record):
        model.append(weights)
    if record["robust"]:
        model.append(robust_variance(record))
    lines = [
        f"{model_name(record)}: {state}",
        ", ".join([cohort_size(record), *rows, count(record["events"], "event"), follow_up(record)]),
        "; ".join(model),
        f"Where {record['options']['where']}" if record["options"]["where"] else "",
    ]
    return "\n".join(fill(line, later="  ") for line in lines if line)


def coefficient_cells(record: Record, coefficients: pl.DataFrame) -> Cells:
    """The hazard-ratio table, without the columns that would be empty."""
    cells = []
    for row in coefficients.iter_rows(named=True):
        digits = decimals(row["hr_low"], row["hr_high"])
        cells.append(
            {
                "term": row["term"] + (" (infinite?)" if row["term"] in record["infinite"] else ""),
                "per": "" if row["per"] == 1 else f"{row['per']:.4g}",
                measure(record): ratio(row["hr"], digits),
                "95% interval": interval(row["hr_low"], row["hr_high"], digits),
                "p": p_value(row["p"]),
                "coef": number(row["coef"]),
                "se": number(row["se"], 3),
                "robust se": number(row["robust_se"], 3),
                "df": "" if row["df"] is None else number(row["df"], 2) if row["df"] < 1000 else ">999",
            }
        )
        if row["term"] in record["hidden_terms"]:
            cells[-1] = dict.fromkeys(cells[-1], "") | {"term": row["term"], measure(record): HIDDEN}
    header = [name for name in (cells[0] if cells else ()) if any(line[name] for line in cells)]
    return Cells(header, [[line[name] for name in header] for line in cells])


def test_lines(record: Record, tables: Tables) -> list[str]:
    lines, ratio_test = [], record["likelihood_ratio"]
    if ratio_test and ratio_test["df"]:
        lines.append(f"Likelihood-ratio test: {test_text(ratio_test)}")
    elif record["wald"]["p"] is not None:
        lines.append(f"Wald test: {test_text(record['wald'])}")
    for test in tables["joint_tests"].iter_rows(named=True) if "joint_tests" in tables else ():
        if test["p"] is not None:
            lines.append(f"Joint test of {test['term']}: {test_text(test)}")
    return lines


def curve_cells(curve: Curve, ratio_name: str = "hazard ratio", name: str = "") -> Cells:
    """The curve at five percentiles of person-time."""
    shares, rows = (0.05, 0.25, 0.5, 0.75, 0.95), []
    points = curve.table(curve.quantiles(shares))
    for share, (_, value, hr, low, high) in zip(shares, points.iter_rows(), strict=True):
        digits = decimals(points["hr_low"].to_numpy().min(), points["hr_high"].to_numpy().max())
        rows.append([f"{share:.0%}", number(value), ratio(hr, digits), interval(low, high, digits)])
    return Cells(["person-time below", name or curve.variable, ratio_name, "95% interval"], rows)


def _curve(curve: Curve, test: WaldTest | None, record: Record) -> str:
    tested = f"\nTest of non-linearity: {test_text(test)}" if test else ""
    return f"Curve of {curve_title(curve)}\n{table(*curve_cells(curve, measure(record)), left=0)}{tested}"


def dispersion_cells(record: Record, dispersion: pl.DataFrame) -> Cells:
    rows = []
    for level in record["levels"]:
        name = [level["level"], f"{level['clusters']:,}", level["model"]]
        if level["per_cluster"]:
            rows.append([*name, "for each parent", "", "see dispersion.csv"])
        for row in dispersion.filter(pl.col("level") == level["level"]).iter_rows(named=True):
            remark = "" if row["se"] is None else f"{number(row['low'], 3)} to {number(row['high'], 3)}"
            remark = "fixed" if row["parameter"] in level["fixed"] else remark
            remark = "at its bound" if row["parameter"] in level["at_bound"] and row["estimate"] is not None else remark
            rows.append([*name, row["parameter"], number(row["estimate"], 3) or "none", remark])
            name = ["", "", ""]
        if level["rho"] is not None:
            rows.append([*name, "rho = exp(-1/range)", number(level["rho"], 4), ""])
    return Cells(["level", "clusters", "model", "parameter", "estimate", "95% interval"], rows)


def _levels(record: Record, tables: Tables) -> str:
    if not record["levels"]:
        return ""
    cells = dispersion_cells(record, tables["dispersion"])
    title = f"Random effects ({record['options']['dispersion']})"
    tests = (fill(line, later="  ") for line in variance_test_lines(tables))
    return "\n".join([title, table(*cells, left=4, split=3), *tests])


def variance_test_lines(tables: Tables) -> list[str]:
    tests = tables["variance_tests"].drop_nulls("p").iter_rows(named=True) if "variance_tests" in tables else ()
    return [
        f"Test of no variance for {test['level']}: chi-square {test['chi2']:,.2f}, against an even mixture of "
        f"{test['df'] - 1} and {test['df']} df, {p_text(test['p'])}"
        for test in tests
    ]


def plain_cox_cells(estimates: list[PlainEstimate], coefficients: pl.DataFrame, labelled: bool = False) -> Cells:
    """Hazard ratios with random effects, beside those without."""
    rows = []
    for plain in estimates:
        row = coefficients.row(coefficients["term"].to_list().index(plain["term"]), named=True)
        with np.errstate(over="ignore"):
            hr, low, high = np.exp(
                plain["coef"] * row["per"] + np.array([0, -1, 1]) * Z95 * plain["se"] * abs(row["per"])
            ).tolist()
        digits = decimals(low, high)
        with_effects = f"{ratio(row['hr'], digits)} ({interval(row['hr_low'], row['hr_high'], digits)})"
        name = with_increment(row["label"], row) if labelled else row["term"]
        rows.append([name, with_effects, f"{ratio(hr, digits)} ({interval(low, high, digits)})"])
    return Cells(["term", "with random effects", "plain Cox"], rows)


def _plain_cox(record: Record, coefficients: pl.DataFrame) -> str:
    penalised = _penalised_columns(record)
    if not (estimates := [plain for plain in record["plain_cox"] if plain["term"] not in penalised]):
        return ""
    return f"Terms that vary mainly between clusters\n{table(*plain_cox_cells(estimates, coefficients))}"
