"""A formula's text as terms and factors. No data are needed yet."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

from coxpois.errors import InputError
from coxpois.formula.ast import FUNCTIONS, Node, column
from coxpois.formula.expand_terms import expand
from coxpois.formula.expression_parser import read_factor
from coxpois.formula.lexer import FormulaNames, Token, tokenize
from coxpois.formula.limits import MOST_CHARACTERS, MOST_FACTORS_IN_TERM, MOST_TERMS, shorten

_OPERATORS = ("+", "-", "*", "/", ":", "**", "^", "%in%", "(", ")")
_MISPLACED = {
    "~": "The formula is the right-hand side only: leave out '~' and what comes before it. "
    "Name the outcome with --start, --stop and --event.",
    "|": "The formula cannot hold '|' outside I(). For random effects use --clusters.",
    ",": "The formula's terms are joined with +, not with commas.",
    ".": "The formula cannot hold '.'. Name the columns, or leave --formula out to use them all.",
}


@dataclass(frozen=True)
class Factor:
    """A column or an expression, such as `age` or `log(bili)`."""

    name: str
    expression: Node

    @property
    def variables(self) -> tuple[str, ...]:
        return self.expression.variables


@dataclass(frozen=True)
class Term:
    """A product of factors, such as `age:sex`."""

    factors: tuple[Factor, ...]

    @property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors)

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.variables))


@dataclass(frozen=True)
class Formula:
    text: str
    terms: tuple[Term, ...]

    def __post_init__(self) -> None:
        _refuse_too_many(len(self.terms))
        for term in self.terms:
            if len(term.factors) > MOST_FACTORS_IN_TERM:
                raise InputError(
                    f"The formula's term {shorten(term.name)} multiplies {len(term.factors)} factors; "
                    f"the most is {MOST_FACTORS_IN_TERM}."
                )

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term.factors))

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return Term(self.factors).variables


def parse(text: str, columns: Sequence[str]) -> Formula:
    """Read the right-hand side of a model over these columns."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"The formula has {len(text):,} characters; the most is {MOST_CHARACTERS:,}.")
    return _parse(text, tuple(columns))


def main_effects(columns: Iterable[str]) -> Formula:
    """Each column as a term of its own."""
    names = list(dict.fromkeys(columns))
    text = " + ".join(name if name.isidentifier() else f"Q({name!r})" if "`" in name else f"`{name}`" for name in names)
    return Formula(text or "1", tuple(Term((Factor(name, column(name)),)) for name in names))


@lru_cache(maxsize=64)
def _parse(text: str, columns: tuple[str, ...]) -> Formula:
    """Replace each factor by a placeholder (f0, f1, ...), and expand the operators of that skeleton into terms."""
    names = FormulaNames(columns)
    pieces = _split(tokenize(text, names, FUNCTIONS))
    if not pieces:
        raise InputError("The formula is empty. Name some columns, as in 'pm25 + age', or write 1 for none.")
    if [Token("symbol", "~")] in pieces:
        raise InputError(_MISPLACED["~"])
    # Spellings of one expression, such as age and AGE, are one factor. The first spelling names it.
    numbers: dict[Node, int] = {}
    factors: list[Factor] = []
    skeleton = []
    for piece in pieces:
        if piece[0].kind in ("word", "quoted") and piece[0] != ("word", ".") or len(piece) > 1:
            name, node = read_factor(piece[1:-1] if piece[0] == ("symbol", "{") else piece, names)
            if numbers.setdefault(node, len(factors)) == len(factors):
                factors.append(Factor(name, node))
                _refuse_too_many(len(factors))
            skeleton.append(f"f{numbers[node]}")
        else:
            skeleton.append(_operator(piece[0], skeleton[-1] if skeleton else ""))
    _refuse_lone_power(skeleton, factors)
    return Formula(text, tuple(Term(tuple(factors[i] for i in term)) for term in expand(" ".join(skeleton))))


def _split(tokens: list[Token]) -> list[list[Token]]:
    """Keep each call and each {...} together; every other token stands alone."""
    pieces, at = [], 0
    while at < len(tokens):
        end = at + 1
        if tokens[at] == ("symbol", "{"):
            end = _after_closing(tokens, at, "{", "}")
        elif tokens[at].kind == "word" and tokens[end : end + 1] == [("symbol", "(")]:
            end = _after_closing(tokens, end, "(", ")")
        pieces.append(tokens[at:end])
        at = end
    return pieces


def _after_closing(tokens: list[Token], start: int, opening: str, closing: str) -> int:
    depth = 0
    for at in range(start, len(tokens)):
        depth += (tokens[at] == ("symbol", opening)) - (tokens[at] == ("symbol", closing))
        if not depth:
            return at + 1
    raise InputError(f"The formula has a '{opening}' that is never closed.")


def _operator(token: Token, previous: str) -> str:
    """The text of a token that stands between factors, if it may stand there."""
    if token.kind == "string":
        raise InputError(f"The formula has the quoted text {shorten(token.text)!r} as a term. Names go in `backticks`.")
    if token.kind == "number":
        if token.text not in ("0", "1") and previous not in ("**", "^"):
            raise InputError(
                f"The formula has the number {shorten(token.text)} as a term. Put arithmetic inside I(), as in "
                "I(pm25 / 10), and a column of that name in `backticks`."
            )
    elif token.text not in _OPERATORS:
        usual = f"The formula cannot hold {token.text!r} there. Put comparisons inside I(), odd names in `backticks`."
        raise InputError(_MISPLACED.get(token.text, usual))
    return token.text


def _refuse_lone_power(skeleton: list[str], factors: list[Factor]) -> None:
    """In formula algebra age**2 is just age, which is never what its writer meant."""
    for left, operator in zip(skeleton, skeleton[1:], strict=False):
        if operator in ("**", "^") and left.startswith("f"):
            name = shorten(factors[int(left[1:])].name)
            raise InputError(f"In a formula, {operator} makes interactions. For a power write I({name} ** 2).")


def _refuse_too_many(terms: int) -> None:
    if terms > MOST_TERMS:
        raise InputError(f"The formula has more than {MOST_TERMS:,} terms, which is the most that a model can have.")
