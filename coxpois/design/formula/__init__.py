"""Formulas: parsed once, learnt once from the data, then replayed on any block. A formula never runs code."""

from coxpois.design.formula.encoding import EncodedTerm, Encoding
from coxpois.design.formula.learning import design_matrix, learn
from coxpois.design.formula.parsing import Formula, main_effects, parse
from coxpois.design.formula.refusals import BadValue

__all__ = [
    "BadValue",
    "EncodedTerm",
    "Encoding",
    "Formula",
    "design_matrix",
    "learn",
    "main_effects",
    "parse",
]
