"""Spark's SQL as sqlglot parses it, with each function call kept as it was written."""

import re
from typing import Any

from sqlglot import Dialect, TokenType, exp
from sqlglot.errors import ErrorLevel, ParseError, SqlglotError

from dpagg.checker.tree.limits import MAX_DEPTH, check_length, too_deep
from dpagg.errors import UnsupportedQueryError

_SPARK = Dialect.get_or_raise("spark")
_PARSER: Any = _SPARK.parser_class
# sqlglot would translate a function that it knows into its own terms. It knows none whose name starts like this.
_MASK = "__dpagg_as_written_"
_FUNCTIONS = {*_PARSER.FUNCTIONS, *_PARSER.FUNCTION_PARSERS, "IF"}
_SYNTAX = {"CAST", "TRY_CAST", "EXTRACT", "POSITION", "SUBSTRING", "TRIM", "AND", "OR", "CASE", "ANY"}
_INFIX = {"LIKE", "ILIKE", "RLIKE", "REGEXP", "COLLATE"}
_BEFORE_VALUE = "L_PAREN COMMA SELECT WHERE AND OR WHEN THEN ELSE ON HAVING EQ GROUP_BY ORDER_BY".split()  # noqa: SIM905
_OPEN, _CLOSE = (TokenType.L_PAREN, TokenType.L_BRACKET), (TokenType.R_PAREN, TokenType.R_BRACKET)
# Spaces and comments that every parser reads alike.
_BLANK = re.compile(r"(?:[ \t\r\n\f]|--[^\r\n]*|/\*(?:(?!/\*|\*/).)*+\*/)*+", re.DOTALL)
_MARK = re.compile(r"__dpagg_text_(\d+)", re.IGNORECASE)
_QUOTED = (TokenType.STRING, TokenType.IDENTIFIER, TokenType.BYTE_STRING, TokenType.RAW_STRING)


def parse(text: str) -> exp.Expr:
    """One statement. Each ? becomes a parameter named by its number."""
    check_length(text)
    try:
        tokens, depth = _SPARK.tokenize(text), 0
        for token in tokens:
            depth += (token.token_type in _OPEN) - (token.token_type in _CLOSE)
            if depth > MAX_DEPTH:
                raise too_deep()
        parsed = _SPARK.parser().parse(_numbered(_masked(tokens)), text)
    except SqlglotError as error:
        first = error.errors[0] if isinstance(error, ParseError) and error.errors else {}
        place = f" near {first['highlight']!r} on line {first['line']}" if first else ""
        raise UnsupportedQueryError(
            f"dpagg cannot parse the query{place}, so it cannot check it. Write that part in plainer SQL."
        ) from None
    statements = [node for node in parsed if node and not isinstance(node, exp.Semicolon)]
    if len(statements) != 1:
        raise UnsupportedQueryError(f"Give exactly one statement at a time, not {len(statements)} statements.")
    if not isinstance(statements[0], exp.Command):
        _check_blanks(text, tokens)
    for node in statements[0].walk():
        for key, value in node.args.items():
            if isinstance(value, str) and not isinstance(node, exp.Literal):
                node.args[key] = value.removeprefix(_MASK)
    return statements[0]


def _check_blanks(text: str, tokens: list[Any]) -> None:
    """What the parser skips, Spark must skip too."""
    ends, starts = [-1, *(token.end for token in tokens)], [*(token.start for token in tokens), len(text)]
    for end, start in zip(ends, starts, strict=True):
        if end + 1 < start and not _BLANK.fullmatch(text, end + 1, start):
            raise UnsupportedQueryError(
                f"dpagg cannot be sure how the engine reads {text[end + 1 : start][:60]!r}. Use ordinary spaces, and "
                "no comment within a comment."
            )


def _token(like: Any, kind: TokenType, text: str) -> Any:
    return type(like)(kind, text, like.line, like.col, like.start, like.end)


def _masked(tokens: list[Any]) -> list[Any]:
    kinds = [token.token_type.name for token in tokens] + [""] * 3
    masked = []
    for place, token in enumerate(tokens):
        word, before, after = token.text.upper(), kinds[place - 1], kinds[place + 1 : place + 3]
        is_type = token.token_type in _PARSER.TYPE_TOKENS
        if after[0] == "L_BRACKET":  # as in text[1], where text is a column and not a type
            is_name = (is_type or word == "LIST") and word != "ARRAY"
        else:
            is_name = after[0] == "L_PAREN" and word in _FUNCTIONS - _SYNTAX and "STRING" not in kinds[place]
            is_name &= word not in _INFIX or before in _BEFORE_VALUE
            is_name &= not (word == "FILTER" and after[1] == "WHERE")
            is_name &= not (word == "EXISTS" and after[1] in ("SELECT", "WITH", "FROM", "VALUES"))
            is_name &= not (is_type and after[1] == "NUMBER" and before in ("ALIAS", "DCOLON", "LT", "COLON"))
        kind = TokenType.IDENTIFIER if token.token_type is TokenType.IDENTIFIER else TokenType.VAR
        masked.append(_token(token, kind, _MASK + token.text) if is_name else token)
    return masked


def _numbered(tokens: list[Any]) -> list[Any]:
    result, count = [], 0
    for token in tokens:
        if token.token_type in (TokenType.PLACEHOLDER, TokenType.QDCOLON):
            count += 1
            result += [_token(token, TokenType.COLON, ":"), _token(token, TokenType.VAR, f"?{count}")]
            result += [_token(token, TokenType.DCOLON, "::")] * (token.token_type is TokenType.QDCOLON)
        else:
            result.append(token)
    return result


def written(node: exp.Expr) -> str:
    """sqlglot drops the quotes in places, such as EXTRACT's unit. So mark each text, and see where it comes out."""
    marked = node.copy()
    texts: list[str] = []
    for each in marked.walk():
        for key, text in list(each.args.items()):
            is_users = each.is_string if isinstance(each, exp.Literal) else not isinstance(each, exp.WindowSpec)
            if isinstance(text, str) and is_users and not re.fullmatch(r"\w+", text):
                each.args[key] = f"__dpagg_text_{len(texts)}"
                texts.append(text)
    for token in _SPARK.tokenize(_rendered(marked)) if texts else ():
        if token.token_type not in _QUOTED and (mark := _MARK.search(token.text)):
            raise UnsupportedQueryError(f"dpagg needs a plain word in place of {texts[int(mark[1])][:60]!r}.")
    return _rendered(node)


def _rendered(node: exp.Expr) -> str:
    try:
        return node.sql(_SPARK, comments=False, normalize_functions=False, unsupported_level=ErrorLevel.RAISE)
    except SqlglotError as error:
        raise UnsupportedQueryError(f"dpagg cannot handle this SQL ({error}). Write it another way.") from None
