"""--where: SQL conditions, each decided one row at a time.

`cohort/conditions.py` calls `parse_where`, and says where the conditions go from there.
"""

from collections.abc import Sequence

import polars as pl

from coxpois.formula.arguments import Unusable
from coxpois.formula.expression import Expression, refusing
from coxpois.formula.sql_types import flag
from coxpois.tables.names import Names


class Condition(Expression):
    @property
    def compares_by_size(self) -> bool:
        from sqlglot import exp

        return bool(self.tree.find(exp.LT, exp.LTE, exp.GT, exp.GTE, exp.Between))

    def holds(self, frame: pl.DataFrame) -> pl.Series:
        """True or false for each row; null where a missing value leaves it unknown."""
        with refusing(self.option, self.text):
            return flag(self.values(frame)).alias("where")


def all_hold(conditions: Sequence[Condition], frame: pl.DataFrame) -> pl.Series:
    """True or false for each row; null where a missing value leaves it unknown."""
    holds = pl.repeat(True, frame.height, eager=True)
    for condition in conditions:
        holds &= condition.holds(frame)
    return holds


def parse_where(text: str, columns: Sequence[str]) -> list[Condition]:
    """The conditions that must all hold: the text, split at its outermost ANDs so that each can go to its own table."""
    from coxpois.formula.sql_syntax import conjuncts, tokenize

    conditions = []
    with refusing("--where", text):
        for part in conjuncts(tokenize(text, Names(columns, "--where"))):
            if not part:
                raise Unusable("It lacks a condition. Write one such as: age >= 65 and pm25 < 12.")
            conditions.append(condition := Condition.parse(text[part[0].start : part[-1].end + 1], columns, "--where"))
            if not condition.variables:
                raise Unusable(f"{condition.text} uses no column. Names go bare; 'single quotes' make text.")
    return conditions
