"""Formulas: parsed once, learnt once from the data, then replayed on any block. A formula never runs code."""

from coxpois.design.formula.encoding import EncodedTerm, Encoding
from coxpois.design.formula.learning import Samples, design_matrix, learn
from coxpois.design.formula.parsing import Factor, Formula, Term, main_effects, parse
from coxpois.design.formula.refusals import BadValue

__all__ = [
    "BadValue",
    "EncodedTerm",
    "Encoding",
    "Factor",
    "Formula",
    "Samples",
    "Term",
    "design_matrix",
    "learn",
    "main_effects",
    "parse",
]
