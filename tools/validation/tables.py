"""Sum the replicates up as Markdown tables. A figure in brackets is a Monte Carlo standard error."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from statistics import NormalDist

import numpy as np

from .cohorts import BETA
from .replicates import Record
from .scenarios import SCENARIOS, WITHOUT_CLUSTERS

Row = dict[str, str]
_Z = NormalDist().inv_cdf(0.975)


def report(records: Sequence[Record]) -> str:
    return "\n\n".join(f"### {title}\n\n{_markdown(rows, _columns(rows))}" for title, rows in _tables(records).items())


def rewrite(page: str, records: Sequence[Record]) -> str:
    """The page, with the rows of these records' scenarios made anew in the table under each title."""
    fitted, order = {record["scenario"] for record in records}, list(SCENARIOS)
    for title, rows in _tables(records).items():
        table = re.search(rf"^#+ {re.escape(title)}\n+((?:\|.*\n)+)", page, re.MULTILINE)
        if table is None:
            raise SystemExit(f"The page has no table directly under a heading '{title}'. Put one there.")
        rows = [row for row in _parse(table[1]) if row["scenario"] in SCENARIOS.keys() - fitted] + rows
        columns = _columns(rows)
        rows.sort(key=lambda row: order.index(row["scenario"]))
        page = page[: table.start(1)] + _markdown(rows, columns) + "\n" + page[table.end(1) :]
    return page


def _tables(records: Sequence[Record]) -> dict[str, list[Row]]:
    groups: dict[tuple[str, str], list[Record]] = {}
    for name, scenario in SCENARIOS.items():
        for method in scenario.methods:
            if own := [r for r in records if (r["scenario"], r["method"]) == (name, method)]:
                groups[name, method] = own
    return {
        "Coverage for the city-level exposure, %": _overview(groups),
        "The city-level exposure": [row for key in groups for row in _coefficient(*key, groups[key], "exposure")],
        "The person-level covariate": [row for key in groups for row in _coefficient(*key, groups[key], "x")],
        "Dispersion parameters": [row for key in groups for row in _dispersion(*key, groups[key])],
        "Convergence": _outcomes(groups),
    }


def _column(records: Sequence[Record], name: str, key: str) -> np.ndarray:
    """NaN where the fit was refused or left that blank. A fit that did not converge counts as it stands."""
    return np.array([r["estimates"].get(name, {}).get(key) for r in records], dtype=float)


def _intervals(method: str, records: Sequence[Record], term: str) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """For each way of reading these fits: its name, the standard errors, and which intervals hold the truth."""
    estimate, se, low, high = (_column(records, term, key) for key in ("estimate", "se", "low", "high"))
    if not np.isnan(_column(records, term, "robust_se")).all() and method in WITHOUT_CLUSTERS:
        yield "plain", se, np.abs(estimate - BETA[term]) <= _Z * se
        se = _column(records, term, "robust_se")
    yield method, se, (low <= BETA[term]) & (BETA[term] <= high)


def _overview(groups: dict[tuple[str, str], list[Record]]) -> list[Row]:
    rows = {name: {"scenario": name} for name, _ in groups}
    for (name, method), records in groups.items():
        rows[name] |= {label: _share(covers) for label, _, covers in _intervals(method, records, "exposure")}
    return list(rows.values())


def _coefficient(name: str, method: str, records: Sequence[Record], term: str) -> Iterator[Row]:
    estimate = _column(records, term, "estimate")
    fitted = np.isfinite(estimate)
    spread = _spread(estimate[fitted])
    for label, se, covers in _intervals(method, records, term):
        figures = {"bias": _mean(estimate[fitted] - BETA[term]), "SD": f"{spread:.4f}"}
        ratio = np.sqrt(np.mean(se[fitted] ** 2)) / spread if fitted.any() else np.nan
        yield {"scenario": name, "method": label, **figures, "SE / SD": f"{ratio:.2f}", "covers, %": _share(covers)}


def _dispersion(name: str, method: str, records: Sequence[Record]) -> Iterator[Row]:
    for parameter, truth in SCENARIOS[name].truth.items():
        if not any(parameter in r["estimates"] for r in records):
            continue
        estimate, low, high = (_column(records, parameter, key) for key in ("estimate", "low", "high"))
        estimate, given = estimate[np.isfinite(estimate)], ~np.isnan(low)
        covers = (low <= truth) & (truth <= high)
        yield {
            **{"scenario": name, "parameter": parameter, "method": method, "truth": f"{truth:g}"},
            "bias, %": _mean(100 * (estimate / truth - 1)),
            "median": f"{np.median(estimate):.3g}" if estimate.size else "",
            "no interval, %": f"{100 * np.mean(~given):.1f}",
            **{"covers if given, %": _share(covers[given]), "covers of all, %": _share(covers)},
        }


def _outcomes(groups: dict[tuple[str, str], list[Record]]) -> list[Row]:
    rows: dict[str, Row] = {}
    for (name, method), records in groups.items():
        sizes = {key: f"{np.mean([r[key] for r in records]):,.0f}" for key in ("people", "events")}
        counts = Counter(r["outcome"] for r in records)
        cell = f"{counts.pop('converged', 0):,} of {len(records):,}" + "".join(f"; {n} {o}" for o, n in counts.items())
        rows.setdefault(name, {"scenario": name, **sizes})["plain, robust" if method == "robust" else method] = cell
    return list(rows.values())


def _spread(values: np.ndarray) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else np.nan


def _mean(values: np.ndarray) -> str:
    if len(values) < 2:
        return ""
    error = _spread(values) / np.sqrt(len(values))
    digits = 4 if error < 0.1 else 1
    return f"{values.mean():+.{digits}f} ({error:.{digits}f})"


def _share(hits: np.ndarray) -> str:
    if not hits.size:
        return ""
    share = hits.mean()
    return f"{100 * share:.1f} ({100 * np.sqrt(share * (1 - share) / len(hits)):.1f})"


def _parse(table: str) -> list[Row]:
    """The inverse of _markdown."""
    columns, _, *lines = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
    rows = [dict(zip(columns, cells, strict=True)) for cells in lines]
    for before, row in zip(rows, rows[1:], strict=False):
        row["scenario"] = row["scenario"] or before["scenario"]
    return rows


def _columns(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(column for row in rows for column in row))


def _markdown(rows: Sequence[Row], columns: list[str]) -> str:
    """A scenario is named on its first row only."""
    lines = [columns, ["---"] * len(columns)]
    for before, row in zip([{}, *rows], rows, strict=False):
        lines.append(["" if c == "scenario" and before.get(c) == row[c] else row.get(c, "") for c in columns])
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
