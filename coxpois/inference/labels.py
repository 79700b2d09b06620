"""What a reader calls the variables and their levels: as --label says, else as the file does, else by their names."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import product

import polars as pl

from coxpois.cohort.plan import Plan
from coxpois.formula import Encoding
from coxpois.formula.model_spec import Coded
from coxpois.formula.splines import Polynomial, Spline
from coxpois.messages import listing, note
from coxpois.tables.base import Table
from coxpois.tables.names import fold

_FLAG_LEVELS = {"No": ("0", "false", "False"), "Yes": ("1", "true", "True")}  # as a number, a value and a category


def level_key(name: str, level: str) -> str:
    return f"{name}[{level}]"


@dataclass(frozen=True)
class Labels:
    """`texts` has a variable's label under its name, and a level's under `level_key`."""

    texts: Mapping[str, str]

    def variable(self, name: str) -> str:
        return self.texts.get(name, name)

    def level(self, name: str, level: str) -> str:
        return self.texts.get(level_key(name, level), level)

    def factor(self, factor: Coded) -> str:
        """A factor of a formula. C(), cut(), center() and splines go by their variable, and log(x) by itself."""
        node = factor.expression
        is_banded = node.op == "cut" and node.settings["labels"] is not False
        plain = node.op == "column" or (is_banded and node.args[0].op == "column")
        if node.op == "-" and node.args[0].op == "column" and factor.name.startswith("center("):
            plain = True
        if plain:
            return self.texts.get(factor.name, self.variable(node.variables[0]))
        wrapped = isinstance(factor, Spline | Polynomial) or not factor.name.startswith("I(")
        return self.texts.get(factor.name, factor.name if wrapped else factor.name[2:-1])

    def factor_level(self, factor: Coded, level: str) -> str:
        return self.level(factor.expression.value if factor.expression.op == "column" else factor.name, level)


def find_labels(names: Collection[str], tables: Iterable[Table], given: Mapping[str, str]) -> Labels:
    """The labels of these columns or factors. `given` is --label, which may spell a level stage[3] or stage.3."""
    texts: dict[str, str] = {}
    flags = []
    for table in tables:
        for name in (name for name in names if name in table.schema):
            texts |= {level_key(name, code): text for code, text in table.value_labels(name).items()}
            if text := table.variable_label(name):
                texts[name] = text
            if table.schema[name] == pl.Boolean:
                flags.append(name)
    texts |= {key: text for asked, text in given.items() if text and (key := label_key(asked, names))}
    for name, (word, spellings) in product(flags, _FLAG_LEVELS.items()):
        keys = [level_key(name, spelling) for spelling in spellings]
        texts |= dict.fromkeys(keys, next((texts[key] for key in keys if key in texts), word))
    return Labels(texts)


def model_labels(plan: Plan, encoding: Encoding, factors: Collection[str]) -> Labels:
    """Those of a model's factors, variables and roles. One --label serves many models, so a spare one is no error."""
    tables = [plan.primary, *(other.table for other in plan.secondaries)]
    names = {*factors, *encoding.variables, *plan.roles.columns}
    columns = {name for table in tables for name in table.schema}
    keys = {asked: label_key(asked, {*names, *plan.schema, *columns}) for asked in plan.options.label}
    levels = {level_key(name, level) for name, known in encoding.levels.items() for level in known}
    of_factor = tuple(f"{name}[" for name in encoding.levels)
    unused = [asked for asked, key in keys.items() if key is None or (key.startswith(of_factor) and key not in levels)]
    if unused:
        note(f"--label names {listing(unused)}, which this model does not use.")
    return find_labels(names, tables, plan.options.label)


def label_key(asked: str, names: Collection[str]) -> str | None:
    """Which of these names, or which level of one, a --label is for."""
    spelt = {fold(name).replace(" ", ""): name for name in names}
    if name := asked if asked in names else spelt.get(fold(asked).replace(" ", "")):
        return name
    for at in (at for at, mark in enumerate(asked) if mark == "." or (mark == "[" and asked.endswith("]"))):
        if name := spelt.get(fold(asked[:at]).replace(" ", "")):
            return level_key(name, asked[at + 1 :] if asked[at] == "." else asked[at + 1 : -1])
    return None
