"""SQL text to sqlglot's tree. Our part is to tell it which words are columns: they may be `case` or `24006-0.0`."""

import re
from collections.abc import Iterator

from sqlglot import ParseError, Parser, TokenError, Tokenizer, TokenType, exp
from sqlglot.tokens import Token

from coxpois.formula.arguments import Unusable
from coxpois.tables.names import Names

_OPERATORS = {"and", "or", "not", "in", "is", "between", "like", "ilike"}
_CONSTANTS = {"null", "true", "false"}
_CLAUSES = {"when", "then", "else", "end", "as", "from", "distinct"}
_SYMBOLS = {*"+-*/%<>=()[],", "<=", ">=", "<>", "!=", "==", "::", "||"}
_WORD = re.compile(r"([\w.]+)(-[\w.]+)?")
BIOBANK_NAME = re.compile(r"\d{2,}-\d\.\d+")  # field-instance.array


class _Tokenizer(Tokenizer):
    IDENTIFIERS = ['"', "`"]
    COMMENTS = []  # so x--1 is x + 1
    COMMANDS = set()  # a column may be called show


def tokenize(text: str, names: Names) -> list[Token]:
    """sqlglot's tokens, in which each column is an IDENTIFIER and each function a VAR such as 'abs()'."""
    try:
        raw = _Tokenizer().tokenize(text)
    except TokenError:
        raise Unusable("Close the quotation.") from None
    tokens: list[Token] = []
    for token, after in zip(raw, [*raw[1:], None], strict=False):
        if tokens and token.start <= tokens[-1].end:  # the rest of a name such as ph.ecog
            continue
        if word := _word_at(text, token, names):
            kind, end = TokenType.IDENTIFIER, token.start + len(word) - 1
            if word != token.text or not _is_keyword(word.lower(), tokens[-2:], after, names):
                if _spelling(after) == "(":  # a name that sqlglot does not know, so it leaves the arguments as typed
                    kind, word = TokenType.VAR, f"{word.lower()}()"
                token = Token(kind, word, start=token.start, end=end)
        tokens.append(token)
    return tokens


def _word_at(text: str, token: Token, names: Names) -> str | None:
    """The bare word that starts at this token, which may run on over several."""
    if not (match := _WORD.match(text, token.start)) or " " in token.text:  # as in double precision
        return None
    is_number = token.token_type == TokenType.NUMBER and token.end + 1 >= match.end(1)
    if match[2] and match[0] in names and (is_number or match[1] not in names):
        return match[0]
    if BIOBANK_NAME.fullmatch(match[0]) and any(map(BIOBANK_NAME.fullmatch, names.columns)):
        raise Unusable(f"There is no column '{match[0]}'. To subtract, put spaces around the minus.")
    return None if is_number or re.fullmatch(r"\.\d*([eE]\d*)?", match[1]) else match[1]


def _spelling(token: Token | None) -> str:
    """A keyword or a symbol in lower case, or else what kind of token it is."""
    if token is None:
        return ""
    if token.token_type in (TokenType.IDENTIFIER, TokenType.STRING, TokenType.NUMBER):
        return f"<{token.token_type.name.lower()}>"
    return token.text.lower()


def _is_keyword(word: str, earlier: list[Token], following: Token | None, names: Names) -> bool:
    """Whether a word is SQL's own where it stands. Columns may be called year, date, case or end."""
    second_last, last = ["", "", *map(_spelling, earlier)][-2:]
    after = _spelling(following)
    if word in _OPERATORS | _CONSTANTS or (word in {"case", *_CLAUSES} and word not in names):
        return True
    if word == "case":
        ends_value = {"", *_OPERATORS, *_SYMBOLS, *_CLAUSES} - {"when", "("}
        return last != "case" and after not in ends_value
    if word in _CLAUSES:
        return last in {"<identifier>", "<string>", "<number>", ")", "end", "case", "is", "distinct", *_CONSTANTS}
    return (
        (word in ("cast", "try_cast", "extract") and after == "(")
        or (word in ("date", "timestamp", "interval") and after == "<string>")
        or last in ("as", "::")  # a type
        or (second_last, last) in (("extract", "("), ("interval", "<string>"))  # a unit of time
    )


def split(tokens: list[Token], separator: str) -> list[list[Token]]:
    """Split at a keyword or a symbol where it stands outside brackets, CASE and BETWEEN."""
    parts: list[list[Token]] = [[]]
    in_between = False
    for token, depth in zip(tokens, _depths(tokens), strict=True):
        word = "" if depth else _spelling(token)
        if word == separator and not in_between:
            parts.append([])
        else:
            parts[-1].append(token)
        if word in ("between", "and"):
            in_between = word == "between"
    return parts


def conjuncts(tokens: list[Token]) -> list[list[Token]]:
    """The parts that outermost ANDs join, without brackets around a whole part."""
    while len(tokens) > 1 and (_spelling(tokens[0]), _spelling(tokens[-1])) == ("(", ")") and all(_depths(tokens[:-1])):
        tokens = tokens[1:-1]
    parts = split(tokens, "and")
    if len(parts) == 1 or len(split(tokens, "or")) > 1:  # AND binds tighter than OR
        return [tokens]
    return [conjunct for part in parts for conjunct in conjuncts(part)]


def _depths(tokens: list[Token]) -> Iterator[int]:
    """How many brackets and CASEs are open after each token."""
    depth = 0
    for word in map(_spelling, tokens):
        depth += (word in ("(", "case")) - (word in (")", "end"))
        yield depth


def parse(text: str, names: Names) -> exp.Expr:
    """The tree of one value. SQL's other words were all taken for names, so it cannot be a query."""
    if not (tokens := tokenize(text, names)):
        raise Unusable("It is empty.")
    for token in tokens:
        word = text[token.start : token.end + 1]
        if word.lower() in ("select", "over", "with") and word not in names:
            raise Unusable("SQL here sees only one row at a time: no windows or subqueries.")
        if word not in _SYMBOLS and not re.match(r"""[\w.'"`]""", word):
            raise Unusable(f"It cannot hold {word}. It is SQL: join conditions with and, or, not.")
    if min(depths := list(_depths(tokens))) < 0 or depths[-1]:
        raise Unusable("Its brackets do not pair up, or a CASE lacks its END.")
    for token in tokens:
        token.col = token.start  # an error gives back its token's column
    try:
        trees = Parser().parse_into(exp.Condition, tokens, text)
    except ParseError as error:
        where = error.errors[0]["col"] if error.errors else 0
        raise Unusable(f"It is not valid SQL at: {text[where or 0 :][:40]}") from None
    if not trees or trees[0] is None:
        raise Unusable("It is not valid SQL.")
    return trees[0]


def is_call(node: exp.Expr | None, *functions: str) -> bool:
    return isinstance(node, exp.Anonymous) and node.name.removesuffix("()") in functions


def columns_in(tree: exp.Expr) -> list[exp.Identifier]:
    """In the order of the text. The settings of cut, as in right = false, name no column."""
    nodes = tree.dfs(prune=lambda node: is_call(node.parent, "cut") and bool(node.index))
    return sorted((node for node in nodes if isinstance(node, exp.Identifier)), key=span)


def compared_codes(tree: exp.Expr) -> Iterator[tuple[str, dict[tuple[int, int], str]]]:
    """Each column that is tested for equality with digits, as in zip in ('501', 8003), and the digits by their span."""
    for node in tree.find_all(exp.EQ, exp.NEQ, exp.In, exp.Case):
        others = [when.this for when in node.args.get("ifs", ())] or node.expressions or [node.expression]
        for column, codes in ((node.this, others), (others[0], [node.this])):
            digits = [code for code in codes if isinstance(code, exp.Literal) and re.fullmatch("[0-9]+", code.name)]
            if digits and isinstance(column, exp.Column):
                yield column.name, {span(code): code.name for code in digits}


def span(node: exp.Expr) -> tuple[int, int]:
    """Where a name or a literal stands in the text."""
    return node.meta["start"], node.meta["end"] + 1
