"""What the names in one SELECT refer to, so that two spellings of a key are known to be the same."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from dpagg.checker.tree.inspect import bare_name, fold, is_aggregated, joined, place_of
from dpagg.checker.tree.nodes import Cast, Derived, Expression, Item, Join, Name, Node, Query, Select, Source, Variable
from dpagg.errors import UnsupportedQueryError


class Names:
    """For a FROM whose items all have an alias. `inputs` are its columns."""

    def __init__(self, items: Sequence[Item], source: Source | None, inputs: Sequence[str]) -> None:
        self._inputs = Counter(map(fold, inputs))
        self._tables = {fold(item.alias.name) for item in joined(source) if isinstance(item, Derived)}
        # SELECT * shows a USING column once, but after a LEFT JOIN the right side's can be NULL by itself.
        self._apart = {
            (fold(join.right.alias.name), fold(name))
            for join in (source.walk(lambda node: not isinstance(node, Join)) if source else ())
            if isinstance(join, Join) and join.kind == "LEFT" and isinstance(join.right, Derived)
            for name in join.using
        }
        self._items = [item for item in items if not is_aggregated(item)]
        self._places: dict[str, list[int]] = {}
        for place, item in enumerate(self._items):
            self._places.setdefault(fold(item.alias), []).append(place)
        self._written_out, self.normal = cache(self._write_out), cache(self._normal)

    def is_input(self, name: str) -> bool:
        return name in self._inputs

    def resolved(self, expression: Expression) -> Expression:
        """With each alias from the select list written out. An input column hides an alias."""
        found: Expression = self._written_out(expression, len(self._items))
        return found

    def _write_out(self, node: Node, before: int) -> Any:
        if (name := bare_name(node)) and name not in self._inputs:
            for place in [place for place in self._places.get(name, []) if place < before][-1:]:
                return self._written_out(self._items[place].expression, place)
        return node if isinstance(node, Query) else node.map(lambda child: self._written_out(child, before))

    def _normal(self, node: Node) -> Node:
        """A form for comparing: without case or needless table names."""
        if isinstance(node, Name | Variable):
            parts = tuple(map(fold, node.parts))
            is_needless = len(parts) > 1 and parts[0] in self._tables and self._inputs[parts[1]] == 1
            is_needless = is_needless and isinstance(node, Name) and parts[:2] not in self._apart
            return replace(node, parts=parts[is_needless:])
        node = node.map(self.normal)
        return replace(node, type=node.type.upper()) if isinstance(node, Cast) and "'" not in node.type else node

    def aliases_of(self, key: Expression) -> list[str]:
        named = (item for item in self._items if item.alias)
        return [item.alias for item in named if self.normal(self.resolved(item.expression)) == self.normal(key)]


def group_keys(select: Select, names: Names) -> Iterator[Expression]:
    if select.group and select.group.is_all:
        yield from (names.resolved(item.expression) for item in select.items if not is_aggregated(item))
    for key in select.group.keys if select.group else ():
        if (place := place_of(key)) is not None:
            if not 1 <= place <= len(select.items) or is_aggregated(select.items[place - 1]):
                raise UnsupportedQueryError(f"GROUP BY {place} must be the place of a key in the select list.")
            key = select.items[place - 1].expression
        yield names.resolved(key)
