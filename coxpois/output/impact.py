"""The events attributable to exposure under each --scenario, in words that someone outside the field can read."""

from collections.abc import Iterator
from typing import Any

from coxpois.errors import InputError
from coxpois.formula.expression import Expression
from coxpois.inference.labels import Labels
from coxpois.inference.record import Record, Tables
from coxpois.output.formatting import bullets, fill
from coxpois.output.journal import JournalTable, Row
from coxpois.output.privacy import personal_columns, shareable, shared_results
from coxpois.output.report.html import Html, tag
from coxpois.output.small_cells import HIDDEN, SmallCells
from coxpois.tables.names import fold


def _supposition(record: Record, text: str) -> str | None:
    """'Had pm25 never been above 8'. None for an unusual policy."""
    asked, _, sql = (part.strip() for part in text.partition("="))
    name = next((name for name in record["kinds"] if fold(name) == fold(asked)), asked)
    if not (policy := _policy(sql, name)):
        return None
    window = record["options"]["window"].get(name)
    label = Labels(record["labels"]).variable(name) + (f", averaged over {window}," if window else "")
    return f"Had {label} {policy}"


def _policy(sql: str, variable: str) -> str | None:
    """The words for a common policy: a constant, or one step that joins the variable with a number."""
    from sqlglot import exp

    from coxpois.formula.sql_syntax import is_call

    try:
        tree = Expression.parse(sql, [variable], "--scenario").tree
    except InputError:  # it reads other columns, or makes several changes
        return None
    if isinstance(tree, exp.Literal) or tree.is_number:
        return f"been {tree.name if tree.is_string else tree.sql()} for everyone"
    operands = list(tree.iter_expressions())
    numbers = [operand for operand in operands if operand.is_number]
    if len(operands) != 2 or len(numbers) != 1 or tree.find(exp.Column) not in operands:
        return None
    amount, is_shift = numbers[0].sql(), isinstance(tree.expression, exp.Literal)
    if is_call(tree, "least"):
        return f"never been above {amount}"
    if is_call(tree, "greatest"):
        return f"never been below {amount}"
    if isinstance(tree, exp.Sub | exp.Add) and is_shift:
        return f"been {'lower' if isinstance(tree, exp.Sub) else 'higher'} by {amount}"
    return f"been {amount} times what it was" if isinstance(tree, exp.Mul) else None


def _amount(value: float, row: dict[str, Any]) -> str:
    """Whole events, unless the interval is too narrow for that."""
    digits = 0 if row["high"] - row["low"] >= 10 or row["high"] == row["low"] else 1
    return f"{round(value, digits) + 0.0:,.{digits}f}"


def _blank(record: Record) -> tuple[str, str]:
    """What stands for a scenario without figures, and why."""
    if SmallCells.of(record["options"]):
        return HIDDEN, "could give a small count away, or cannot be estimated"
    return "not estimable", "rests on a coefficient that the data do not determine"


def _sentence(record: Record, row: dict[str, Any]) -> str:
    by = f", with each subgroup of {row['by']} under its own hazard ratios," if "by" in row else ""
    if row["attributable"] is None:
        return f"The scenario {row['scenario']}{by} is {': it '.join(_blank(record))}."
    sign = -1 if row["attributable"] < 0 else 1
    size, (low, high) = sign * row["attributable"], sorted([sign * row["low"], sign * row["high"]])
    events = f"{row['events']:,.0f} {'weighted events' if record['roles']['weight'] else 'events'}"
    outcome = f"of the {events} would have been avoided" if sign > 0 else f"would have been added to the {events}"
    supposition = _supposition(record, row["scenario"]) or f"Under the scenario {row['scenario']}"
    sentence = (
        f"{supposition}{by or ','} an estimated {_amount(size, row)} {outcome}, or {abs(row['fraction']):.1%} "
        f"(95% interval {_amount(low, row)} to {_amount(high, row)} events)."
    )
    return f"{sentence} The interval includes no change." if low < 0 < high else sentence


_CAVEAT = (
    "These figures take the fitted hazard ratios to be causal, and the person-time at risk to stay as it was. "
    "An event that is avoided may only be put off."
)


def impact_text(record: Record, tables: Tables) -> str:
    """For the summary, which gets pasted and shown, and so has no scenario that names people."""
    if "impact" not in tables:
        return ""
    shared = shared_results(shareable(record, personal_columns(record)), tables)
    sentences = [_sentence(record, row) for row in shared.tables["impact"].to_dicts()]
    return f"{bullets('Attributable events', sentences)}\n{fill(_CAVEAT)}"


def impact_table(record: Record, tables: Tables) -> JournalTable:
    rows = []
    for row in tables["impact"].iter_rows(named=True):
        name = _supposition(record, row["scenario"]) or row["scenario"]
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
        yield from (tag("p", _sentence(record, row)) for row in tables["impact"].to_dicts())
        yield impact_table(record, tables).html()
