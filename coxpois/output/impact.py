"""The events attributable to exposure under each --scenario, in words that someone outside the field can read."""

import re
from collections.abc import Iterator
from typing import Any

from coxpois.inference.labels import Labels
from coxpois.inference.record import Record, Tables
from coxpois.output.formatting import bullets, fill
from coxpois.output.journal import JournalTable, Row
from coxpois.output.report.disclosure import condition
from coxpois.output.report.html import Html, tag
from coxpois.output.small_cells import HIDDEN
from coxpois.tables.names import fold

_NUMBER = r"(-?\d+\.?\d*)"
# Common policies: a pattern of their SQL without spaces, in which X is the variable, and their words.
_POLICIES = {
    rf"least\((?:X,{_NUMBER}|{_NUMBER},X)\)": "never been above {}",
    rf"greatest\((?:X,{_NUMBER}|{_NUMBER},X)\)": "never been below {}",
    r"X-(\d+\.?\d*)": "been lower by {}",
    r"X\+(\d+\.?\d*)": "been higher by {}",
    rf"X\*{_NUMBER}|{_NUMBER}\*X": "been {} times what it was",
    rf"{_NUMBER}|'([^']*)'": "been {} for everyone",
}


def _supposition(record: Record, text: str) -> str:
    """'Had pm25 never been above 8', or for an unusual policy its SQL."""
    asked, _, sql = (part.strip() for part in text.partition("="))
    name = next((name for name in record["kinds"] if fold(name) == fold(asked)), asked)
    window = record["options"]["window"].get(name)
    label = Labels(record.get("labels", {})).variable(name) + (f", averaged over {window}," if window else "")
    for pattern, words in _POLICIES.items():
        if match := re.fullmatch(pattern.replace("X", re.escape(name)), re.sub(r"\s*([-+*(),])\s*", r"\1", sql), re.I):
            return f"Had {label} {words.format(next(value for value in match.groups() if value is not None))}"
    return f"Under the scenario {_shown(record, text)}"


def _shown(record: Record, text: str) -> str:
    """The scenario, unless it could name people."""
    return text if condition({**record, "options": {"where": text}}) == text else "that names people (not shown here)"


def _amount(value: float, row: dict[str, Any]) -> str:
    """Whole events, unless the interval is too narrow for that."""
    digits = 0 if row["high"] - row["low"] >= 10 or row["high"] == row["low"] else 1
    return f"{round(value, digits) + 0.0:,.{digits}f}"


def _blank(record: Record) -> tuple[str, str]:
    """What stands for a scenario without figures, and why."""
    if record["options"].get("min_cell"):
        return HIDDEN, "could give a small count away, or cannot be estimated"
    return "not estimable", "rests on a coefficient that the data do not determine"


def _by(row: dict[str, Any]) -> str:
    return f", with each subgroup of {row['by']} under its own hazard ratios," if "by" in row else ""


def impact_sentences(record: Record, tables: Tables) -> list[str]:
    sentences = []
    for row in tables["impact"].iter_rows(named=True) if "impact" in tables else ():
        if row["attributable"] is None:
            sentences.append(
                f"The scenario {_shown(record, row['scenario'])}{_by(row)} is {': it '.join(_blank(record))}."
            )
            continue
        sign = -1 if row["attributable"] < 0 else 1
        size, (low, high) = sign * row["attributable"], sorted([sign * row["low"], sign * row["high"]])
        events = f"{row['events']:,.0f} {'weighted ' * bool(record['roles']['weight'])}events"
        outcome = f"of the {events} would have been avoided" if sign > 0 else f"would have been added to the {events}"
        sentences.append(
            f"{_supposition(record, row['scenario'])}{_by(row) or ','} an estimated {_amount(size, row)} {outcome}, or "
            f"{abs(row['fraction']):.1%} (95% interval {_amount(low, row)} to {_amount(high, row)} events)."
            + " The interval includes no change."
            * (low < 0 < high)
        )
    return sentences


_CAVEAT = (
    "These figures take the fitted hazard ratios to be causal, and the person-time at risk to stay as it was. "
    "An event that is avoided may only be put off."
)


def impact_text(record: Record, tables: Tables) -> str:
    sentences = impact_sentences(record, tables)
    return f"{bullets('Attributable events', sentences)}\n{fill(_CAVEAT)}" if sentences else ""


def impact_table(record: Record, tables: Tables) -> JournalTable:
    rows = []
    for row in tables["impact"].iter_rows(named=True):
        name = _supposition(record, row["scenario"]).removeprefix("Under the scenario ")
        if "by" in row:
            name += f", by {row['by']}"
        if row["attributable"] is None:
            rows.append(Row([name, round(row["events"]), *2 * [_blank(record)[0]]]))
            continue
        estimate, low, high = (row[name] for name in ("attributable", "low", "high"))
        shares = [f"{100 * value / row['events']:.1f}" for value in (estimate, low, high)]
        amounts = [_amount(value, row) for value in (estimate, low, high)]
        cells = ("{} ({} to {})".format(*values) for values in (amounts, shares))
        rows.append(Row([name, round(row["events"]), *cells]))
    header = ["Scenario", "Events", "Attributable (95% CI)", "Percent (95% CI)"]
    return JournalTable("Events attributable to the difference from each scenario", header, rows, [_CAVEAT])


def impact_section(record: Record, tables: Tables) -> Iterator[Html]:
    if "impact" in tables:
        yield from (tag("p", sentence) for sentence in impact_sentences(record, tables))
        yield impact_table(record, tables).html()
