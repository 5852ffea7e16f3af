"""sqlglot's parser, changed wherever it would read a query otherwise than the engine does."""

from functools import cache
from typing import Any

from sqlglot import exp
from sqlglot.dialects.dialect import Dialect
from sqlglot.parser import Parser
from sqlglot.tokenizer_core import TokenType

from dpagg.query.sql.syntax import fold, is_lambda_parameter

_SPECIAL_SYNTAX = ("CAST", "TRY_CAST", "EXTRACT", "POSITION", "SUBSTRING", "TRIM")


@cache
def parser_for(dialect: str) -> type[Parser]:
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

        def _parse_type(self, *arguments: Any, **options: Any) -> Any:
            # In text[1], text is a column and not a type.
            is_subscript = self._next and self._next.token_type is TokenType.L_BRACKET
            if is_subscript and self._curr.token_type in self.TYPE_TOKENS - {TokenType.ARRAY}:
                return self._parse_column()
            return super()._parse_type(*arguments, **options)

        def _parse_placeholder(self) -> Any:
            # In DuckDB, the colon of l[: :n] starts a step and not a parameter. Ours start with ?.
            is_colon = self._curr and self._curr.token_type is TokenType.COLON
            if is_colon and dialect == "duckdb" and not (self._next and self._next.text.startswith("?")):
                return None
            return super()._parse_placeholder()

        def _parse_column(self) -> Any:
            return _note_column(super()._parse_column())

        def _parse_column_reference(self) -> Any:
            return _note_column(super()._parse_column_reference())

        def _warn_unsupported(self) -> None:
            """The statement is refused, so there is nothing to log."""

    return PlainCalls


def _note_column(node: exp.Expr | None) -> exp.Expr | None:
    head = node
    while isinstance(head, exp.Dot):
        head = head.this
    if isinstance(head, exp.Column):
        head.parts[0].meta["starts_column"] = True
    return node


def mark_receivers(statement: exp.Expr) -> None:
    """In (x + 1).abs(), the parser turns x into a bare name. It is a column, and every check must see it as one."""
    receivers = [dot.this for dot in statement.find_all(exp.Dot) if isinstance(dot.expression, exp.Func)]
    for name in [name for receiver in receivers for name in receiver.find_all(exp.Identifier)]:
        labels = isinstance(name.parent, exp.PropertyEQ | exp.Kwarg) and name.arg_key == "this"
        if name.meta.pop("starts_column", False) and not (
            labels or isinstance(name.parent, exp.Column) or is_lambda_parameter(name)
        ):
            node: Any = name
            parts: list[Any] = [name]
            while isinstance(node.parent, exp.Dot) and isinstance(node.parent.expression, exp.Identifier):
                node = node.parent
                parts.append(node.expression)
            node.replace(exp.column(*parts[:4][::-1], fields=parts[4:]))
