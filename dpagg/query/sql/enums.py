"""A protected table's enums are read as text, so a query that relies on their order would be quietly wrong."""

from collections.abc import Callable, Iterable, Iterator

from sqlglot import exp

from dpagg.errors import UnsupportedQueryError
from dpagg.query.sql.syntax import excerpt, fold

_COMPARISONS = (exp.LT, exp.LTE, exp.GT, exp.GTE, exp.Between)
_ORDERING = ("greatest", "least", "min", "max")
_PASSING = ("coalesce", "ifnull", "nullif", "try", "any_value", "first", "last")


def check_enum_order(query: exp.Expr, enums: Iterable[str]) -> None:
    """Goes by names, following aliases. A plain ORDER BY is allowed, as it changes no value."""
    names = {fold(name) for name in enums}

    def is_enum(node: exp.Expr) -> bool:
        if isinstance(node, exp.Column):
            return fold(node.name) in names
        passes = isinstance(node, exp.Paren | exp.Alias | exp.Case | exp.If | exp.Tuple) or _is_call(node, _PASSING)
        return passes and any(map(is_enum, node.iter_expressions()))

    while names and (more := set(_renamings(query, is_enum)) - names):
        names |= more
    for node in query.walk() if names else ():
        if any(map(is_enum, _ordered_by(node))):
            raise UnsupportedQueryError(
                f"A protected table's enums are read as text, so {excerpt(node)} would not follow the enum's order. "
                "Use IN (...), or cast the enum to VARCHAR to ask for alphabetical order."
            )


def _renamings(query: exp.Expr, is_enum: Callable[[exp.Expr], bool]) -> Iterator[str]:
    for node in query.walk():
        if isinstance(node, exp.Alias) and is_enum(node):
            yield fold(node.alias)
        elif isinstance(node, exp.TableAlias):
            yield from (fold(column.name) for column in node.columns)


def _ordered_by(node: exp.Expr) -> Iterator[exp.Expr]:
    if isinstance(node, _COMPARISONS) or _is_call(node, _ORDERING):
        yield from node.iter_expressions()
    elif (
        isinstance(node, exp.Order)
        and node.parent
        and (isinstance(node.parent, exp.Window) or node.parent.args.get("limit"))
    ):
        for key in (ordered.this for ordered in node.expressions):
            by_place = isinstance(key, exp.Var) or key.is_int  # ALL, or a number
            items = node.parent.expressions if by_place else [key]
            yield from items[int(key.name) - 1 : int(key.name)] if key.is_int else items


def _is_call(node: exp.Expr, names: tuple[str, ...]) -> bool:
    return isinstance(node, exp.Anonymous) and fold(node.name) in names
