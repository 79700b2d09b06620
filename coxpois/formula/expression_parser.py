"""Turn one factor's tokens into an expression. Python only parses the text; whatever is not listed is refused."""

import ast
import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

from coxpois.errors import InputError, did_you_mean
from coxpois.formula.arguments import Unusable, checked
from coxpois.formula.ast import ARITHMETIC, CURVES, FUNCTIONS, SETTINGS, Node, column, constant
from coxpois.formula.lexer import Token
from coxpois.formula.limits import MOST_NESTING, shorten
from coxpois.messages import count
from coxpois.tables.names import Names

_OPERATORS = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//", ast.Mod: "%", ast.Pow: "**",
    ast.BitAnd: "&", ast.BitOr: "|", ast.And: "&", ast.Or: "|",
    ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=",
}  # fmt: skip
_KEYWORDS = ("and", "or", "not", "in")
_CONSTANTS = {"true": True, "false": False, "none": None, "inf": math.inf, "pi": math.pi}
_INSTEAD = {
    "strata": "use --strata",
    "cluster": "use --robust",
    "frailty": "use --clusters",
    "offset": "use --offset",
    "lag": "use --lag",
    "factor": "write C(x)",
    "as.factor": "write C(x)",
    "ifelse": "write where(condition, a, b)",
    "rcs": "write ns(x, df=4)",
}
_ALLOWED = "only columns, constants, arithmetic, comparisons and the listed functions are allowed"


def read_factor(tokens: Sequence[Token], names: Names) -> tuple[str, Node]:
    """The factor's name, spelt as formulaic would spell it, and its expression."""
    if len(tokens) == 1 and tokens[0].kind in ("word", "quoted"):
        return tokens[0].text, column(names.require(tokens[0].text))
    try:
        tree, words = _parse(tokens, names)
        node = _Reader(words, names).read(tree, outermost=True)
        if not node.variables:
            raise Unusable("it uses no column")
    except Unusable as reason:
        typed = shorten("".join(_spell(token) for token in tokens))
        raise InputError(f"Cannot use {typed} in the formula: {reason}.") from None
    for part in ast.walk(tree):
        if isinstance(part, ast.Name):
            part.id = _spell(words[part.id]).strip()
        elif isinstance(part, ast.keyword) and part.arg:
            part.arg = words[part.arg].text
    return ast.unparse(tree), node


def _spell(token: Token) -> str:
    if token.kind == "quoted" and not token.text.isidentifier():
        return f"`{token.text}`"
    if token.kind == "word" and token.text in _KEYWORDS:
        return f" {token.text} "
    return repr(token.text) if token.kind == "string" else token.text


def _parse(tokens: Sequence[Token], names: Names) -> tuple[ast.expr, dict[str, Token]]:
    """Python's tree, in which each word stands as a placeholder so that any name is valid."""
    words: dict[str, Token] = {}
    pieces = []
    for token in tokens:
        is_keyword = token.kind == "word" and token.text in _KEYWORDS and token.text not in names
        if token.kind in ("word", "quoted") and not is_keyword:
            pieces.append(f"_{len(words)}")
            words[pieces[-1]] = token
        elif token.kind == "symbol" and token.text[0] not in "+-*/%&|~^<>=!()[],":
            raise Unusable(_ALLOWED)
        else:
            pieces.append("in" if token == ("symbol", "%in%") else _spell(token))
    try:
        tree = ast.parse(" ".join(pieces).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise Unusable(f"it is not a valid expression; {_ALLOWED}") from None
    layer: list[ast.AST] = [tree]
    for _ in range(MOST_NESTING):
        layer = [child for part in layer for child in ast.iter_child_nodes(part)]
    if layer:
        raise Unusable(f"it nests more than {MOST_NESTING} operations")
    return tree, words


class _Reader:
    """Turns Python's syntax tree into `Node`s. `words` maps each placeholder back to the user's token."""

    def __init__(self, words: dict[str, Token], names: Names) -> None:
        self.words, self.names = words, names

    def read(self, tree: ast.expr, outermost: bool = False) -> Node:
        match tree:
            case ast.Name(id=word) if not self._is_constant(word):
                return column(self.names.require(self.words[word].text))
            case ast.Name() | ast.Constant():
                return self._constant(tree)
            case ast.BinOp(op=ast.BitXor()):
                raise Unusable("write a power with **, as in I(age ** 2)")
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return Node(_OPERATORS[type(op)], (self.read(left), self.read(right)))
            case ast.BoolOp(op, values):
                return Node(_OPERATORS[type(op)], tuple(self.read(value) for value in values))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as op, operand):
                return Node("*", (constant(-1.0 if isinstance(op, ast.USub) else 1.0), self.read(operand)))
            case ast.UnaryOp(_, operand):
                return Node("~", (self.read(operand),))
            case ast.Compare():
                return self._comparison(tree)
            case ast.Call(func=ast.Name()):
                return self._call(tree, outermost)
        raise Unusable(_ALLOWED)

    def _word(self, tree: ast.expr) -> str:
        if not isinstance(tree, ast.Name):
            return ""
        return self.words[tree.id].text.removeprefix("np.").removeprefix("numpy.")

    def _is_constant(self, word: str) -> bool:
        token = self.words[word]
        return (
            token.kind == "word" and token.text not in self.names and self._word(ast.Name(word)).lower() in _CONSTANTS
        )

    def _constant(self, tree: ast.expr) -> Node:
        value = self._literal(tree)
        if value is None:
            raise Unusable("None is not a value")
        if isinstance(value, str):
            return constant(value)
        # Floats cannot grow without bound as 9**9**9 does in integers. JSON has no infinity, but it has 1/0.
        return constant(float(value)) if math.isfinite(value) else Node("/", (constant(1.0), constant(0.0)))

    def _literal(self, tree: ast.expr) -> Any:
        match tree:
            case ast.Constant(value=int() as value) if abs(value) > 10**300:
                raise Unusable("a number is too large")
            case ast.Constant(value=value):
                return value
            case ast.Name() if self._word(tree).lower() in _CONSTANTS:
                return _CONSTANTS[self._word(tree).lower()]
            case ast.UnaryOp(ast.USub(), operand) if type(number := self._literal(operand)) in (int, float):
                return -number
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return tuple(self._literal(item) for item in items)
            case ast.Call(func, items, []) if self._word(func) == "c":
                return tuple(self._literal(item) for item in items)
        raise Unusable("settings and lists must be written out as numbers or quoted text")

    def _comparison(self, tree: ast.Compare) -> Node:
        sides = [tree.left, *tree.comparators]
        if any(isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr) for side in sides):
            raise Unusable("put each comparison in brackets, as in (age > 65) & (bmi < 30)")
        if len(tree.ops) > 2:
            raise Unusable("join more than two comparisons with &")
        parts = [self._compare(*part) for part in zip(sides[:-1], tree.ops, sides[1:], strict=True)]
        if len(parts) == 2 and any(isinstance(part, ast.Compare) for part in ast.walk(sides[1])):
            raise Unusable("join these comparisons with &")  # the middle is used twice, so nesting would double it
        return reduce(lambda a, b: Node("&", (a, b)), parts)

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Node:
        if type(op) in _OPERATORS:
            return Node(_OPERATORS[type(op)], (self.read(left), self.read(right)))
        choices = self._literal(right)
        if not isinstance(choices, tuple) or not choices or any(isinstance(c, tuple | None) for c in choices):
            raise Unusable("'in' needs a list, as in I(stage in [3, 4])")
        membership = Node("in", (self.read(left), *(constant(c if isinstance(c, str) else float(c)) for c in choices)))
        return membership if isinstance(op, ast.In) else Node("~", (membership,))

    def _call(self, tree: ast.Call, outermost: bool) -> Node:
        name = self._word(tree.func)
        if name not in FUNCTIONS:
            if name.lower() in _INSTEAD:
                raise Unusable(f"{_INSTEAD[name.lower()]} instead")
            hint = did_you_mean(name, FUNCTIONS)
            raise Unusable(f"'{name}' is not an allowed function.{hint} The functions are {', '.join(FUNCTIONS)}")
        if name in (*CURVES, "C") and not outermost:
            raise Unusable(f"{name} makes several columns, so it cannot be inside another expression")
        if name in SETTINGS:
            return self._with_settings(name, tree)
        wanted = ARITHMETIC[name][1] if name in ARITHMETIC else 3 if name == "where" else 1
        if tree.keywords or len(tree.args) != wanted:
            raise Unusable(f"{name} takes {count(wanted, 'unnamed argument')}")
        if name == "Q":
            return column(self.names.require(str(self._literal(tree.args[0]))))
        args = tuple(self.read(arg) for arg in tree.args)
        return args[0] if name == "I" else Node(name, args)

    def _with_settings(self, name: str, tree: ast.Call) -> Node:
        """A call such as ns(x, df=4): one expression, then settings that must be literals."""
        if not 1 <= len(tree.args) <= 1 + len(SETTINGS[name]):
            raise Unusable(f"{name} takes {', '.join(['a column', *SETTINGS[name]])}")
        trees = dict(zip(SETTINGS[name], tree.args[1:], strict=False))
        for keyword in tree.keywords:
            if keyword.arg is None or self.words[keyword.arg].text in trees:
                raise Unusable("give each setting once, by name")
            trees[self.words[keyword.arg].text] = keyword.value
        given = {key: self._base(part) if key == "contrasts" else self._literal(part) for key, part in trees.items()}
        argument = self.read(tree.args[0])
        if not argument.variables:
            raise Unusable(f"{name} needs a column")
        return Node(name, (argument,), tuple(checked(name, SETTINGS[name], given).items()))

    def _base(self, tree: ast.expr) -> Any:
        """The reference level in Treatment("a") or contr.treatment(base="a")."""
        call = tree if isinstance(tree, ast.Call) else ast.Call(tree, [], [])
        given = [*call.args, *(keyword.value for keyword in call.keywords)]
        named = {self.words[keyword.arg].text if keyword.arg else "" for keyword in call.keywords}
        if self._word(call.func) not in ("Treatment", "contr.treatment") or given[1:] or named - {"base", "reference"}:
            raise Unusable("the only contrasts are Treatment(level), which sets the reference level")
        return self._literal(given[0]) if given else None
