"""Small tools for syntax trees, and for writing them back as text."""

from collections.abc import Iterator

from sqlglot import exp
from sqlglot.errors import ErrorLevel, SqlglotError

from dpagg.errors import UnsupportedQueryError

# DuckDB takes each of these for a column or an alias if there is one of that name, and else for a function.
VALUE_KEYWORDS = frozenset(
    """current_catalog current_date current_role current_schema current_time current_timestamp current_user localtime
    localtimestamp session_user user""".split()  # noqa: SIM905
)

_ASCII_LOWER = {code: code + 32 for code in range(ord("A"), ord("Z") + 1)}


def fold(name: str) -> str:
    """A name as SQL compares it."""
    return name.translate(_ASCII_LOWER)


def is_lambda_parameter(name: exp.Expr) -> bool:
    scope: exp.Expr | None = name
    while scope := scope and scope.find_ancestor(exp.Lambda):
        if any(fold(parameter.name) == fold(name.name) for parameter in scope.expressions):
            return True
    return False


def arguments_of(call: exp.Expr) -> list[exp.Expr]:
    """In x.f(y), they are x and y. Only the engine can tell a schema from a column in that place."""
    is_method = isinstance(call.parent, exp.Dot) and call.arg_key == "expression"
    receiver = [call.parent.this] if call.parent and is_method else []
    is_schema = receiver and fold(receiver[0].sql()).replace('"', "") in ("main", "system", "system.main")
    return [*([] if is_schema else receiver), *call.expressions]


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
