"""A protected table's enums are read as text, so a query that relies on their order would be quietly wrong."""

from collections.abc import Iterator

from dpagg.checker.resolve.resolver import Resolved
from dpagg.checker.resolve.tables import Tables, is_stored
from dpagg.checker.tree.build import STAR
from dpagg.checker.tree.inspect import fold, is_call, is_operator, joined, place_of
from dpagg.checker.tree.nodes import (
    AllColumns,
    Call,
    Compound,
    Cte,
    Derived,
    Item,
    Name,
    Node,
    Over,
    Query,
    Select,
    Star,
    Table,
)
from dpagg.checker.tree.text import excerpt
from dpagg.errors import UnsupportedQueryError

_ORDERING = ("greatest", "least", "min", "max", "median", "quantile", "quantile_disc")
_ORDERING_BY_SECOND = ("arg_min", "arg_max", "argmin", "argmax", "min_by", "max_by", "arg_min_null", "arg_max_null")
_PASSING = ("coalesce", "if", "nullif", "try", "any_value", "first", "last", "row")


def check_enum_order(resolved: Resolved, tables: Tables) -> None:
    """Goes by names, following aliases. A plain ORDER BY is allowed, as it changes no value."""
    enums = _Enums(resolved, tables)
    while enums.names and (more := set(enums.renamings()) - enums.names):
        enums.learn(more)
    for node in resolved.query.walk() if enums.names else ():
        if enums.is_ordered_by_one(node):
            raise UnsupportedQueryError(
                f"A protected table's enums are read as text, so {excerpt(node)} would not follow the enum's order. "
                "Use IN (...), or cast the enum to VARCHAR to ask for alphabetical order."
            )


class _Enums:
    def __init__(self, resolved: Resolved, tables: Tables) -> None:
        self._resolved, self._tables = resolved, tables
        self.names = {fold(name) for table in resolved.query.find(Table) for name in self._of_table(table)}
        self._columns: dict[Query, list[bool]] = {}

    def learn(self, names: set[str]) -> None:
        self.names |= names
        self._columns.clear()

    def renamings(self) -> Iterator[str]:
        for node in self._resolved.query.walk():
            if isinstance(node, Item) and node.alias and self._is_enum(node.expression):
                yield fold(node.alias)
            elif isinstance(node, Table | Derived | Cte):
                columns, query = node.columns if isinstance(node, Cte) else node.alias.columns, self._body(node)
                by_place = self._by_place(query) if query and columns else None
                enums = zip(columns, by_place or [True] * len(columns), strict=False)
                yield from (fold(column) for column, enum in enums if enum)

    def is_ordered_by_one(self, node: Node) -> bool:
        if is_operator(node, "<", "<=", ">", ">=", "BETWEEN") or is_call(node, *_ORDERING):
            return any(map(self._is_enum, node.children))
        if isinstance(node, Call) and node.name in _ORDERING_BY_SECOND and any(map(self._is_enum, node.arguments[1:2])):
            return True
        if isinstance(node, Call | Over):
            return any(self._is_enum(key.expression) for key in node.order)
        for key in (key.expression for key in node.order) if isinstance(node, Query) and node.limit else ():
            assert isinstance(node, Query)
            if (place := place_of(key)) and (columns := self._by_place(node)):
                found = any(columns[place - 1 : place])
            else:
                found = any(self._shown(node)) if place or isinstance(key, AllColumns) else self._is_enum(key)
            if found:
                return True
        return False

    def _of_table(self, table: Table) -> list[str]:
        return [column.name for column in self._tables.known(table).columns if column.enum] if is_stored(table) else []

    def _body(self, node: Node | None) -> Query | None:
        if isinstance(node, Derived | Cte):
            return node.query
        return self._resolved.body(node) if isinstance(node, Table) else None

    def _is_enum(self, node: Node) -> bool:
        if isinstance(node, Name):
            return fold(node.parts[-1]) in self.names
        if is_operator(node, "CASE"):
            return any(map(self._is_enum, (*node.children[1::2], node.children[-1])))
        return is_call(node, *_PASSING) and any(map(self._is_enum, node.children))

    def _listing(self, query: Query) -> Select:
        """The SELECT that names its columns, looking through SELECT * over one subquery."""
        while isinstance(query, Compound) or (query.items == (STAR,) and self._body(query.source)):
            query = query.branches[0] if isinstance(query, Compound) else self._body(query.source) or query
        return query

    def _by_place(self, query: Query) -> list[bool] | None:
        has_star = any(isinstance(item.expression, Star) for item in self._listing(query).items)
        return None if has_star else self._shown(query)

    def _shown(self, query: Query) -> list[bool]:
        """Whether each item of the select list is or holds an enum."""
        if query not in self._columns:
            select = self._listing(query)
            self._columns[query] = [
                any(map(self._holds_enum, joined(select.source))) if isinstance(each, Star) else self._is_enum(each)
                for each in (item.expression for item in select.items)
            ]
        return self._columns[query]

    def _holds_enum(self, source: Node) -> bool:
        if body := self._body(source):
            return any(self._shown(body))
        return isinstance(source, Table) and bool(self._of_table(source))
