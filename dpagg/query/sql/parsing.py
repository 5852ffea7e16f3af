"""Text to syntax tree, within the limits on size and depth."""

import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

from sqlglot import exp
from sqlglot.dialects.dialect import Dialect
from sqlglot.errors import ParseError, SqlglotError
from sqlglot.tokenizer_core import TokenType

from dpagg.errors import UnsupportedQueryError
from dpagg.query.sql.grammar import mark_receivers, parser_for

MAX_BYTES, MAX_DEPTH = 2**20, 100

_OPEN = (TokenType.L_PAREN, TokenType.L_BRACKET, TokenType.L_BRACE)
_CLOSE = (TokenType.R_PAREN, TokenType.R_BRACKET, TokenType.R_BRACE)
# Spaces and comments that every parser reads alike.
_BLANK = re.compile(r"(?:[ \t\r\n\f]|--[^\r\n]*|/\*(?:(?!/\*|\*/).)*+\*/)*+", re.DOTALL)
_STACK_LOCK = threading.Lock()
_stack_users, _usual_limit = 0, 0


def too_deep() -> UnsupportedQueryError:
    return UnsupportedQueryError(f"The query is nested more than {MAX_DEPTH} levels deep. Flatten it.")


@contextmanager
def deep_stack() -> Iterator[None]:
    """Room for MAX_DEPTH levels, each of which takes the parser a few dozen Python frames."""
    global _stack_users, _usual_limit
    with _STACK_LOCK:
        if not _stack_users:
            _usual_limit = sys.getrecursionlimit()
            sys.setrecursionlimit(_usual_limit + 50 * MAX_DEPTH)
        _stack_users += 1
    try:
        yield
    except RecursionError:
        raise too_deep() from None
    finally:
        with _STACK_LOCK:
            _stack_users -= 1
            if not _stack_users:
                sys.setrecursionlimit(_usual_limit)


def parse(text: str, dialect: str) -> exp.Expr:
    """One statement. Each ? becomes a numbered parameter, in the order of the text."""
    if len(text) > MAX_BYTES or len(text.encode(errors="replace")) > MAX_BYTES:
        raise UnsupportedQueryError("The query is longer than 1 MB. Move long lists of values into a table.")
    language = Dialect.get_or_raise(dialect)
    try:
        tokens, depth = language.tokenize(text), 0
        for token in tokens:
            depth += (token.token_type in _OPEN) - (token.token_type in _CLOSE)
            if depth > MAX_DEPTH:
                raise too_deep()
        parsed = parser_for(dialect)(dialect=language).parse(_numbered(tokens), text)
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
        _check_whole(statements[0], tokens)
    mark_receivers(statements[0])
    return statements[0]


def _check_blanks(text: str, tokens: list[Any]) -> None:
    """What the parser skips, the engine must skip too."""
    ends, starts = [-1, *(token.end for token in tokens)], [*(token.start for token in tokens), len(text)]
    for end, start in zip(ends, starts, strict=True):
        if end + 1 < start and not _BLANK.fullmatch(text, end + 1, start):
            raise UnsupportedQueryError(
                f"dpagg cannot be sure how the engine reads {text[end + 1 : start][:60]!r}. Use ordinary spaces, and "
                "no comment within a comment."
            )


def _check_whole(statement: exp.Expr, tokens: list[Any]) -> None:
    """A net under the parser, for a subquery that it dropped would run unchecked."""
    selects = sum(
        two.token_type is TokenType.SELECT and one.token_type not in (TokenType.DOT, TokenType.ALIAS)
        for one, two in pairwise(tokens)
    ) + (tokens[0].token_type is TokenType.SELECT)
    if selects > len(list(statement.find_all(exp.Select))):
        raise UnsupportedQueryError("dpagg cannot find one of the query's subqueries. Write it in plainer SQL.")


def _numbered(tokens: list[Any]) -> list[Any]:
    result, count = [], 0
    for token in tokens:
        if token.token_type in (TokenType.PLACEHOLDER, TokenType.QDCOLON):
            count += 1
            added = [(TokenType.COLON, ":"), (TokenType.VAR, f"?{count}")]
            if token.token_type == TokenType.QDCOLON:
                added.append((TokenType.DCOLON, "::"))
            result += [type(token)(*each, token.line, token.col, token.start, token.end) for each in added]
        else:
            result.append(token)
    return result
