"""Whether the files that make one table mean the same by a column's codes."""

from collections.abc import Sequence
from itertools import combinations

from coxpois.messages import warn
from coxpois.tables.base import ColumnLabels
from coxpois.tables.names import fold

Coding = tuple[str, dict[str, str]]  # a file's name, and its label for each code


def joined_labels(column: str, files: Sequence[tuple[str, ColumnLabels]]) -> tuple[ColumnLabels, str | None]:
    """The labels of all these files, the first preferred, and an error message if a label has changed its code."""
    codings: list[Coding] = []
    for name, labels in files:
        if all(labels.values != values for _, values in codings):
            codings.append((name, labels.values))
    pairs = list(combinations(codings, 2))
    variable = next((labels.variable for _, labels in files if labels.variable), None)
    joined = ColumnLabels(variable, {code: label for _, values in reversed(codings) for code, label in values.items()})
    if moved := next(filter(None, (moved_label(*pair) for pair in pairs)), None):
        return joined, f"The value labels of '{column}' disagree: {moved}. Recode it alike in every file."
    if reworded := next(filter(None, (_reworded(*pair) for pair in pairs)), None):
        warn(f"The value labels of '{column}' differ: {reworded}. They are read as one code; if they are not, recode.")
    return joined, None


def moved_label(first: Coding, second: Coding) -> str | None:
    """Words for the labels that have one code in the first file and another in the second."""
    (name, values), (other_name, others) = first, second
    other_code = {fold(label): code for code, label in others.items()}
    shared = {fold(label) for code, label in values.items() if fold(others.get(code, "")) == fold(label)}
    moved = [
        f"'{label}' is {code} in {name} but {other_code[fold(label)]} in {other_name}"
        for code, label in values.items()
        if fold(label) in other_code and fold(label) not in shared
    ]
    return "; ".join(moved[:5]) + (f"; and {len(moved) - 5:,} more" if len(moved) > 5 else "") or None


def _reworded(first: Coding, second: Coding) -> str | None:
    (name, values), (other_name, others) = first, second
    for code, label in values.items():
        if fold(others.get(code, label)) != fold(label):
            return f"{code} is '{label}' in {name} but '{others[code]}' in {other_name}"
    return None
