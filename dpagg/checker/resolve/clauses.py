"""The clauses of one SELECT below an aggregate over persons, with their aliases and places written out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from dpagg.checker.resolve.columns import Visible
from dpagg.checker.resolve.steps import aggregates_in, is_aggregate, substituted
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import bare_name, fold, is_aggregated, own_nodes, place_of
from dpagg.checker.tree.nodes import AllColumns, Call, Expression, Item, Kind, Over, Select, Sort
from dpagg.errors import UnsupportedQueryError


@dataclass(frozen=True)
class Clauses:
    """`items` and `aliases` are in terms of labels, and so is everything that it gives."""

    select: Select
    items: Sequence[Item]
    visible: Visible
    aliases: dict[str, Expression]

    @cached_property
    def keys(self) -> list[Expression]:
        group = self.select.group
        if group and group.is_all:
            return [item.expression for item in self.items if not is_aggregated(item)]
        return [self._placed(key) for key in group.keys] if group else []

    @property
    def having(self) -> Expression:
        """Outside an aggregate, an alias hides a column that is not a key."""

        def by_alias(node: Any) -> Any:
            if (name := bare_name(node)) in self.aliases and not set(self.visible.matches(node)) & set(self.keys):
                return self.aliases[str(name)]
            return node if is_aggregate(node) else None

        return self._bound(substituted(self.select.having or build.TRUE, by_alias))

    @property
    def qualify(self) -> Expression:
        return self._bound(self.select.qualify or build.TRUE)

    @cached_property
    def first_by(self) -> list[Expression]:
        """The keys of DISTINCT ON, and then those of its order. There, a result's name hides a column's."""
        on, shown = self.select.distinct, {fold(item.alias): item.expression for item in self.items}
        written = (*on, *(key.expression for key in self._order)) if on else ()
        return [shown.get(bare_name(each) or "") or self._placed(each) for each in written]

    def is_first(self, first_by: Sequence[Expression]) -> Expression:
        size = len(self.select.distinct or ())
        order = (replace(key, expression=each) for key, each in zip(self._order, first_by[size:], strict=True))
        over = Over(tuple(first_by[:size]), tuple(order))
        return build.operator("=", replace(build.call("row_number", kind=Kind.AGGREGATE), over=over), build.number(1))

    @property
    def _order(self) -> Sequence[Sort]:
        match self.select.order:
            case [Sort(expression=AllColumns()) as key]:
                return [replace(key, expression=build.number(place + 1)) for place in range(len(self.items))]
        return self.select.order

    def _placed(self, key: Expression) -> Expression:
        if (place := place_of(key)) is None:
            return self._bound(key)
        if not 1 <= place <= len(self.items):
            raise UnsupportedQueryError(f"The query cannot run: its select list has no place {place}.")
        return self.items[place - 1].expression

    def _bound(self, expression: Expression) -> Expression:
        found: Expression = self.visible.bound(expression, self.aliases)
        return found


def is_simple(select: Select, *, may_aggregate: bool) -> bool:
    """Whether a subquery only filters and computes, so that its WHERE can be moved into a join."""
    calls = [node for item in select.items for node in own_nodes(item) if isinstance(node, Call)]
    if any(call.over or call.kind is Kind.UNNEST for call in calls) or (aggregates_in(calls) and not may_aggregate):
        return False
    clauses = (select.group, select.having, select.qualify, select.distinct, select.sample, select.limit)
    return not any(clauses) and not (may_aggregate and select.distinct == ())
