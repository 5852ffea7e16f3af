"""A protected table's enums are read as text, so a query that relies on their order would be quietly wrong."""

from collections.abc import Callable, Iterator

from sqlglot import exp

from dpagg.errors import UnsupportedQueryError
from dpagg.query.sql.rowwise import from_item, join_items
from dpagg.query.sql.syntax import clauses, excerpt, fold

_COMPARISONS = (exp.LT, exp.LTE, exp.GT, exp.GTE, exp.Between)
_ORDERING = ("greatest", "least", "min", "max", "median", "quantile", "quantile_disc")
_ORDERING_BY_SECOND = ("arg_min", "arg_max", "argmin", "argmax", "min_by", "max_by", "arg_min_null", "arg_max_null")
_PASSING = ("coalesce", "if", "ifnull", "nullif", "try", "any_value", "first", "last")


def check_enum_order(query: exp.Expr, enums_of: Callable[[exp.Expr], list[str]]) -> None:
    """Goes by names, following aliases. A plain ORDER BY is allowed, as it changes no value."""
    names = {fold(name) for table in query.find_all(exp.Table) for name in enums_of(table)}

    def holds_enum(source: exp.Expr) -> bool:
        return bool(enums_of(source)) if isinstance(source, exp.Table) else any(map(is_enum, _items(source)))

    def is_enum(node: exp.Expr) -> bool:
        if isinstance(node, exp.Star | exp.Column) and node.is_star:
            select = node.find_ancestor(exp.Select)
            return any(map(holds_enum, filter(None, join_items(select) if select else ())))
        if isinstance(node, exp.Column):
            return fold(node.name) in names
        if isinstance(node, exp.Case):
            results = [branch.args["true"] for branch in node.args["ifs"]] + [node.args.get("default") or exp.null()]
            return any(map(is_enum, results))
        passes = isinstance(node, exp.Paren | exp.Alias | exp.If | exp.Tuple) or _is_call(node, _PASSING)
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
            items = _items(node.parent)
            by_place = items and not any(item.is_star for item in items)
            enums = [is_enum(item) for item in items] if by_place else [True] * len(node.columns)
            yield from (fold(column.name) for column, enum in zip(node.columns, enums, strict=False) if enum)


def _items(query: exp.Expr | None) -> list[exp.Expr]:
    """The select list, looking through SELECT * over one subquery. It is empty for a table."""
    if isinstance(query, exp.Subquery | exp.SetOperation):
        return _items(query.this)
    if not isinstance(query, exp.Select):
        return []
    only_star = query.expressions == [exp.Star()] and not query.args.get("joins")
    return (only_star and _items(from_item(query))) or query.expressions


def _ordered_by(node: exp.Expr) -> Iterator[exp.Expr]:
    if isinstance(node, _COMPARISONS) or _is_call(node, _ORDERING):
        yield from node.iter_expressions()
    elif _is_call(node, _ORDERING_BY_SECOND):
        yield from node.expressions[1:2]
    elif isinstance(node, exp.Order) and (parent := node.parent):
        if isinstance(parent, exp.Query) and not clauses(parent) & {"limit", "offset"}:
            return
        items = _items(parent)
        for key in (ordered.this for ordered in node.expressions):
            if key.is_int and not any(item.is_star for item in items):
                yield from items[int(key.name) - 1 : int(key.name)]
            else:
                yield from items if key.is_int or isinstance(key, exp.Var) else [key]  # a Var is ALL


def _is_call(node: exp.Expr, names: tuple[str, ...]) -> bool:
    return isinstance(node, exp.Anonymous) and fold(node.name) in names
