"""Text to syntax tree and back."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any

from sqlglot import exp
from sqlglot.dialects.dialect import Dialect
from sqlglot.errors import ErrorLevel, ParseError, SqlglotError
from sqlglot.parser import Parser
from sqlglot.tokenizer_core import TokenType

from dpagg.errors import UnsupportedQueryError

MAX_BYTES, MAX_DEPTH = 2**20, 100

# DuckDB takes each of these for a column or an alias if there is one of that name, and else for a function.
VALUE_KEYWORDS = frozenset(
    """current_catalog current_date current_role current_schema current_time current_timestamp current_user localtime
    localtimestamp session_user user""".split()  # noqa: SIM905
)

_OPEN = (TokenType.L_PAREN, TokenType.L_BRACKET, TokenType.L_BRACE)
_CLOSE = (TokenType.R_PAREN, TokenType.R_BRACKET, TokenType.R_BRACE)
_QUERY = (TokenType.SELECT, TokenType.FROM, TokenType.WITH)
_SPECIAL_SYNTAX = ("CAST", "TRY_CAST", "EXTRACT", "POSITION", "SUBSTRING", "TRIM")
_ASCII_LOWER = {code: code + 32 for code in range(ord("A"), ord("Z") + 1)}
_STACK_LOCK = threading.Lock()
_stack_users, _usual_limit = 0, 0


def fold(name: str) -> str:
    """A name as SQL compares it."""
    return name.translate(_ASCII_LOWER)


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


@cache
def _parser(dialect: str) -> type[Parser]:
    base: Any = Dialect.get_or_raise(dialect).parser_class

    class PlainCalls(base):  # type: ignore[misc]
        """Keeps each function's name and arguments as written: the engine, not the parser, says what it is."""

        FUNCTIONS: Any = {}  # noqa: RUF012
        FUNCTION_PARSERS: Any = {name: base.FUNCTION_PARSERS[name] for name in _SPECIAL_SYNTAX}  # noqa: RUF012

        # In DuckDB 2 an arrow is always JSON's.
        LAMBDAS: Any = {k: v for k, v in base.LAMBDAS.items() if k != TokenType.ARROW or dialect != "duckdb"}  # noqa: RUF012

        def _parse_lambda(self, alias: bool = False) -> Any:
            # DuckDB prints a view's lambdas in parentheses.
            if self._next and self._next.text.lower() == "lambda" and self._match(TokenType.L_PAREN):
                index = self._index - 1
                inner = super()._parse_lambda(alias)
                if isinstance(inner, exp.Lambda) and self._match(TokenType.R_PAREN):
                    return inner
                self._retreat(index)
            return super()._parse_lambda(alias)

        def _parse_bracket(self, this: Any = None) -> Any:
            # The parser takes whatever is named array or list for the keyword, and drops it: ARRAY(SELECT ...)[1] too.
            if this and fold(this.name) in ("array", "list") and self._curr.token_type is TokenType.L_BRACKET:
                bare = isinstance(this, exp.Column) and not this.table and not this.this.quoted
                if not (bare and fold(this.name) == "array" and dialect == "duckdb"):
                    this = exp.Paren(this=this)
            return super()._parse_bracket(this)

        def _parse_column(self) -> Any:
            return _note_column(super()._parse_column())

        def _parse_column_reference(self) -> Any:
            return _note_column(super()._parse_column_reference())

        def _warn_unsupported(self) -> None:
            """The statement is refused, so there is nothing to log."""

    return PlainCalls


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
        parsed = _parser(dialect)(dialect=language).parse(_numbered(tokens), text)
    except SqlglotError as error:
        first = error.errors[0] if isinstance(error, ParseError) and error.errors else {}
        place = f" near {first['highlight']!r} on line {first['line']}" if first else ""
        raise UnsupportedQueryError(
            f"dpagg cannot parse the query{place}, so it cannot check it. Write that part in plainer SQL."
        ) from None
    statements = [node for node in parsed if node and not isinstance(node, exp.Semicolon)]
    if len(statements) != 1:
        raise UnsupportedQueryError(f"Give exactly one statement at a time, not {len(statements)} statements.")
    _check_whole(statements[0], tokens)
    _mark_receivers(statements[0])
    return statements[0]


def _check_whole(statement: exp.Expr, tokens: list[Any]) -> None:
    """A net under the parser, for a subquery that it dropped would run unchecked."""
    written = sum(one.token_type is TokenType.L_PAREN and two.token_type in _QUERY for one, two in pairwise(tokens))
    found = sum(select is not statement for select in statement.find_all(exp.Select))
    if written > found and not isinstance(statement, exp.Command):
        raise UnsupportedQueryError("dpagg cannot find one of the query's subqueries. Write it in plainer SQL.")


def _note_column(node: exp.Expr | None) -> exp.Expr | None:
    head = node
    while isinstance(head, exp.Dot):
        head = head.this
    if isinstance(head, exp.Column):
        head.parts[0].meta["starts_column"] = True
    return node


def _mark_receivers(statement: exp.Expr) -> None:
    """In (x + 1).abs(), the parser turns x into a bare name. It is a column, and every check must see it as one."""
    receivers = [dot.this for dot in statement.find_all(exp.Dot) if isinstance(dot.expression, exp.Func)]
    for name in [name for receiver in receivers for name in receiver.find_all(exp.Identifier)]:
        labels = isinstance(name.parent, exp.PropertyEQ | exp.Kwarg) and name.arg_key == "this"
        if name.meta.pop("starts_column", False) and not (
            labels or isinstance(name.parent, exp.Column) or _is_lambda_parameter(name)
        ):
            node: Any = name
            parts: list[Any] = [name]
            while isinstance(node.parent, exp.Dot) and isinstance(node.parent.expression, exp.Identifier):
                node = node.parent
                parts.append(node.expression)
            node.replace(exp.column(*parts[:4][::-1], fields=parts[4:]))


def _is_lambda_parameter(name: exp.Expr) -> bool:
    scope: exp.Expr | None = name
    while scope := scope and scope.find_ancestor(exp.Lambda):
        if any(fold(parameter.name) == fold(name.name) for parameter in scope.expressions):
            return True
    return False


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


def render(node: exp.Expr, dialect: str) -> str:
    try:
        return node.sql(dialect, comments=False, normalize_functions=False, unsupported_level=ErrorLevel.RAISE)
    except SqlglotError as error:
        raise UnsupportedQueryError(f"dpagg cannot handle this SQL ({error}). Write it another way.") from None


def excerpt(node: exp.Expr) -> str:
    """Part of the user's own query, for a message."""
    text = node.sql("duckdb", comments=False, normalize_functions=False, unsupported_level=ErrorLevel.IGNORE)
    return text if len(text) <= 60 else f"{text[:57]}..."


def own_nodes(node: exp.Expr) -> Iterator[exp.Expr]:
    """The node and what is under it, without going inside subqueries."""
    return node.walk(prune=lambda inner: inner is not node and isinstance(inner, exp.Query))


def clauses(node: exp.Expr) -> set[str]:
    """The names of the parts that a node has."""
    return {key for key, value in node.args.items() if value}


def select_all(source: exp.Expr) -> exp.Select:
    return exp.Select(expressions=[exp.Star()], from_=exp.From(this=source))


def over_same_rows(select: exp.Expr, items: list[exp.Expr]) -> exp.Select:
    """These items, from a copy of the SELECT's FROM and joins."""
    joins = [join.copy() for join in select.args.get("joins") or []]
    return exp.Select(expressions=items, from_=select.args["from_"].copy(), joins=joins)
