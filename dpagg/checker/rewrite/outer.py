"""Makes a query over released values give NULL where it would raise, for an error would waste the charge."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

from dpagg.checker.engine import Engine
from dpagg.checker.rewrite.constants import check_constants
from dpagg.checker.rewrite.release import title
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import bare_name, fold, is_constant, is_operator, is_row_node, own_nodes, place_of
from dpagg.checker.tree.nodes import (
    Alias,
    Call,
    Cast,
    Derived,
    Expression,
    Item,
    Join,
    Kind,
    Lambda,
    Limit,
    Name,
    Native,
    Node,
    Operator,
    Over,
    Query,
    Select,
    Source,
    Star,
    Subquery,
    Variable,
)

_OPERANDS = "__dpagg_operands"
_LINKS = ("=", "IS NOT DISTINCT FROM", "<", "<=", ">", ">=", "BETWEEN")


def guarded(node: Any, engine: Engine[Any], in_expression: bool = False) -> Any:
    """Inner queries go first, since a guard may copy its operands."""
    if isinstance(node, Select):
        conditions = (join.condition for join in _joins(node.source))
        check_constants((*node.children, *conditions), lambda _: None, engine)
        is_grouped = node.group or node.distinct is not None
        node = replace(node, items=tuple(_named(item, engine if is_grouped else None) for item in node.items))
    node = node.map(lambda child: guarded(child, engine, in_expression or isinstance(node, Subquery)))
    if isinstance(node, Subquery) and not node.use and _may_give_several_rows(node.query):
        return Subquery(_only_value(node.query))
    return _Guard(node, engine).run(in_expression) if isinstance(node, Select) else node


def _joins(source: Node | None) -> list[Join]:
    return [*_joins(source.left), *_joins(source.right), source] if isinstance(source, Join) else []


def _named(item: Item, engine: Engine[Any] | None) -> Item:
    """Keep each column's name as it would be without a guard."""
    if item.alias or isinstance(item.expression, Star | Name):
        return item
    return Item(item.expression, engine.name_of(item.expression) if engine else title(item))


class _Guard:
    """Guards each largest part of a SELECT's expressions that computes row by row.

    Its operands may be aggregates, windows, subqueries and group keys. Each is guarded by itself, so a key is
    written alike wherever it appears, and the engine still knows it for the key.
    """

    def __init__(self, select: Select, engine: Engine[Any]) -> None:
        self._select, self._engine, self._loosely = select, engine, cache(self._loosened)
        self._keys = {self._loosely(key) for key in _group_keys(select) if _computes(key) and _is_per_row(key)}
        self._not_per_row = {fold(item.alias) for item in select.items if not _is_per_row(item.expression)}

    def run(self, in_expression: bool) -> Select:
        select = replace(self._select, where=None).map(self._visit)
        if where := self._select.where:
            is_link = in_expression or isinstance(select.source, Join)
            select = replace(select, where=self._visit_link(where, None) if is_link else self._visit(where))
        return select

    def _visit_link(self, condition: Any, join: Join | None) -> Any:
        """A comparison between two tables stays in sight, or the engine would have to try every pair of rows.

        It can raise only by converting text, so it is guarded when just one side is text. The engine settles that
        from the types as it plans, though DuckDB does so too late for an outer join.
        """
        if is_operator(condition, "AND"):
            return condition.map(lambda each: self._visit_link(each, join))
        if not is_operator(condition, *_LINKS) or any(map(is_constant, condition.operands)):
            return self._visit(condition)
        link = condition.map(self._visit)
        too_late = join and join.kind != "INNER" and (self._engine.dialect == "duckdb" or " " in join.kind)
        if len(link.operands) > 2 or too_late or not _is_per_row(condition):
            return link
        return build.when(build.operator("=", *map(_is_text, link.operands)), link, self._visit(condition))

    def _visit(self, node: Any) -> Any:
        if isinstance(node, Join):
            condition = node.condition and self._visit_link(node.condition, node)
            return replace(node, left=self._visit(node.left), right=self._visit(node.right), condition=condition)
        if isinstance(node, Query | Source | Star | Limit):
            return node
        if isinstance(node, Over):
            return replace(replace(node, frame=None).map(self._visit), frame=node.frame)
        if _is_operand(node) or not _computes(node):
            return node.map(self._visit)
        return node if is_constant(node) else self._guarded(node)

    def _guarded(self, node: Expression) -> Expression:
        is_key = self._is_key(node)

        def is_apart(each: Node) -> bool:
            return each is not node and not is_key and (_is_operand(each) or self._is_key(each))

        # DuckDB allows no aggregate, window or subquery in try(), so their values come in as a lambda's argument.
        by_lambda = self._engine.dialect == "duckdb" and not is_key
        by_lambda &= any(_is_operand(each) or bare_name(each) in self._not_per_row for each in node.walk(is_apart))
        operands: dict[Node, str] = {}

        def hollowed(each: Node) -> Node:
            if is_apart(each) or (by_lambda and isinstance(each, Name)):
                return Variable((_OPERANDS, operands.setdefault(each, f"a{len(operands)}")))
            return each.map(hollowed)

        body = self._engine.guard(node.map(hollowed))
        values = {name: self._visit(operand) for operand, name in operands.items()}

        def filled(each: Any) -> Any:
            if isinstance(each, Variable) and each.parts[0] == _OPERANDS:
                field = build.call("struct_extract", Variable((_OPERANDS,)), build.text(each.parts[1]))
                return field if by_lambda else values[each.parts[1]]
            return each.map(filled)

        found: Expression = filled(body)
        if not by_lambda:
            return found
        listed = build.syntax("array", Call("struct_pack", tuple(values.values()), tuple(values), kind=Kind.ROW))
        return build.syntax("[]", build.call("list_transform", listed, Lambda((_OPERANDS,), found)), build.number(1))

    def _is_key(self, node: Node) -> bool:
        return bool(self._keys) and _computes(node) and self._loosely(node) in self._keys

    def _loosened(self, node: Node) -> Node:
        """The same for all spellings of one expression. A false match only guards a part by itself."""
        if isinstance(node, Name):
            return build.name(fold(node.parts[-1]))
        node = node.map(self._loosely)
        return Cast(node.operand, "") if isinstance(node, Cast) else node


def _is_text(value: Expression) -> Expression:
    return build.operator("=", build.call("typeof", value), build.call("typeof", build.text("")))


def _computes(node: Node) -> bool:
    """Whether it gives a value, and could raise on the way."""
    return isinstance(node, Call | Operator | Cast) or (isinstance(node, Native) and node.can_raise)


def _is_operand(node: Node) -> bool:
    """Whether it has to be evaluated outside a guard."""
    if isinstance(node, Call) and node.name in ("window", "session_window"):  # Spark's, over time
        return True
    if isinstance(node, Operator) and node.symbol.endswith(" ANY"):
        return True
    return isinstance(node, Expression) and not is_row_node(node)


def _is_per_row(expression: Node) -> bool:
    return not any(map(_is_operand, expression.walk()))


def _group_keys(select: Select) -> Iterator[Expression]:
    """Those that are written out, and the items of the select list that GROUP BY may mean."""
    items: dict[object, Expression] = {}
    for place, item in enumerate(select.items, 1):
        items[place] = items[fold(item.alias)] = item.expression
    yield from items.values() if select.group and select.group.is_all else ()
    for key in select.group.keys if select.group else ():
        yield from (key, items.get(place_of(key) or bare_name(key), key))


def _may_give_several_rows(query: Query) -> bool:
    if not isinstance(query, Select) or query.group:
        return True
    calls = (node for item in query.items for node in own_nodes(item) if isinstance(node, Call))
    return bool(query.source) and not any(call.kind is Kind.AGGREGATE and not call.over for call in calls)


def _only_value(query: Query) -> Select:
    first = build.call("first", build.name("__dpagg_value"), kind=Kind.AGGREGATE)
    value = build.when(build.operator("=", build.count_rows(), build.number(1)), first)
    return Select((Item(value),), Derived(query, Alias("__dpagg_values", ("__dpagg_value",))))
