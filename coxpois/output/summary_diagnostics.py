"""The summary's lines on diagnostics and the bootstrap, made from what a saved fit holds: its record and tables."""

from collections.abc import Iterator

import polars as pl

from coxpois.inference.record import BootstrapRecord, Record, Tables
from coxpois.messages import count
from coxpois.output.formatting import Cells, decimals, fill, interval, number, p_text, ratio, table, test_text
from coxpois.output.wording import measure

_MOST_NAMED = 5


def check_sentences(record: Record, tables: Tables) -> list[str]:
    writers = {
        "smooths": _smooths,
        "ph_test": _proportional,
        "concordance": _concordance,
        "influence": _influence,
        "moran": _moran,
    }
    present = [name for name in writers if name in tables and tables[name].height]
    shown = {**tables, "ph_test": shown_ph_tests(tables)} if "ph_test" in present else tables
    texts = [text for name in present for text in writers[name](record, shown[name])]
    if record["levels"] and {"ph_test", "concordance"} & set(present):
        texts.append("These checks take the predicted random effects as offsets.")
    return texts


def summary_lines(record: Record, tables: Tables) -> list[str]:
    lines = [line for text in check_sentences(record, tables) for line in fill(text, later="  ").splitlines()]
    if run := record["bootstrap"]:
        lines += ["", fill(bootstrap_title(record, run))]
        if (cells := bootstrap_cells(record, run, tables["bootstrap"])).rows:
            lines += table(*cells).splitlines()
    return lines


def shown_ph_tests(tables: Tables) -> pl.DataFrame:
    """The tests by variable, or by coefficient where there are none, each under `term`."""
    return tables["ph_variables"].rename({"variable": "term"}) if "ph_variables" in tables else tables["ph_test"]


def _smooths(record: Record, smooths: pl.DataFrame) -> Iterator[str]:
    for row in smooths.iter_rows(named=True):
        text = f"{row['term']} has {row['edf']:.1f} effective degrees of freedom"
        yield (
            text
            if row["p"] is None
            else f"{text}; {p_text(row['p'])} against no effect, {p_text(row['p_nonlinear'])} against a line"
        )


def _proportional(record: Record, tests: pl.DataFrame) -> Iterator[str]:
    if not tests["p"].count():
        return
    overall = tests.row(-1, named=True)
    result = "too few groups to test all terms at once" if overall["p"] is None else test_text(overall)
    doubtful = tests.head(-1).filter(pl.col("p") < 0.05).sort("p", maintain_order=True)
    if doubtful.height and tests.height > 2:
        named = [f"{term} ({p_text(p)})" for term, p in doubtful.head(_MOST_NAMED).select("term", "p").iter_rows()]
        more = f", and {doubtful.height - _MOST_NAMED} more" if doubtful.height > _MOST_NAMED else ""
        result += f"; below 0.05, of {count(tests.height - 1, 'term')}: {', '.join(named)}{more}"
    yield f"{'Robust test' if record['robust'] else 'Test'} of proportional hazards: {result}"


def _concordance(record: Record, pairs: pl.DataFrame) -> Iterator[str]:
    if (share := pairs["concordance"][0]) is not None:
        yield f"Concordance{' within strata' if record['strata'] > 1 else ''}: {share:.3f}"


def _influence(record: Record, influence: pl.DataFrame) -> Iterator[str]:
    """A summary gets pasted and shown, so it names no person."""
    top = influence.sort(pl.col("dfbetas").abs(), descending=True, maintain_order=True).row(0, named=True)
    column = record["influence_column"]
    who = f"one {column or 'row'}" if record["influence_of_people"] else f"{column} {top['group']}"
    way = "lower" if top["dfbeta"] > 0 else "higher"
    yield f"Largest influence: without {who}, {top['term']} is about {abs(top['dfbetas']):.2f} standard errors {way}"


def _moran(record: Record, levels: pl.DataFrame) -> Iterator[str]:
    for row in levels.drop_nulls("moran_i").iter_rows(named=True):
        text = f"Moran's I of the {row['level']} effects: {row['moran_i']:.3f} ({row['expected']:.3f} by chance)"
        if row["smoothed"]:
            yield f"{text}; the spatial model itself raises it"
        else:
            yield text if row["p"] is None else f"{text}, {p_text(row['p'])}"


def bootstrap_title(record: Record, run: BootstrapRecord) -> str:
    size = f"{run['size']:,} of " if run["size"] < run["groups"] else ""
    failed = f", and {run['failed']:,} failed" if run["failed"] else ""
    held = "; dispersion held at its estimate" if record["levels"] else ""
    groups = f"{run['column'] or 'row'} ({size}{count(run['groups'], 'group')})"
    return f"Bootstrap by {groups}: {count(run['replicates'], 'replicate')}{failed}{held}"


def bootstrap_cells(record: Record, run: BootstrapRecord, results: pl.DataFrame) -> Cells:
    rows = []
    for row in results.drop_nulls("se").iter_rows(named=True):
        places = decimals(row["hr_low"], row["hr_high"])
        ends = interval(row["hr_low"], row["hr_high"], places)
        rows.append([row["term"], ratio(row["hr"], places), ends, number(row["se"], 3)])
    return Cells(["term", measure(record), f"95% {run['interval']} interval", "se"], rows)
