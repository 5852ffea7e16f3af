"""Which column each name in a SELECT stands for, below an aggregate over persons."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from dpagg.checker.resolve.names import Names
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import VALUE_KEYWORDS, bare_name, fold, is_call, own_nodes, with_field_names
from dpagg.checker.tree.nodes import Alias, Expression, Item, Name, Node, Query, Star
from dpagg.checker.tree.text import LABEL, excerpt
from dpagg.errors import UnsupportedQueryError
from dpagg.query.columns import NO_SUCH_COLUMN


@dataclass(frozen=True)
class Shown:
    """A column as a query sees it. A side's own USING column `is_hidden`: it needs its table's name."""

    table: str
    name: str
    label: str
    is_hidden: bool = False


Columns = tuple[Shown, ...]


def label_of(node: Node) -> str | None:
    """Of a whole column."""
    return node.parts[0] if isinstance(node, Name) and len(node.parts) == 1 and LABEL.match(node.parts[0]) else None


def labels_in(*nodes: Node) -> set[str]:
    names = (each for node in nodes for each in own_nodes(node) if isinstance(each, Name))
    return {name.parts[0] for name in names if LABEL.match(name.parts[0])}


def aliased(columns: Columns, alias: Alias, dialect: str) -> Columns:
    """As a subquery's or a table's. DuckDB numbers a name that is repeated."""
    if len(alias.columns) > len(columns):
        raise UnsupportedQueryError(f"{alias.name} is given more column names than it has columns.")
    found, taken = [], set()
    for place, column in enumerate(columns):
        name = first = alias.columns[place] if place < len(alias.columns) else column.name
        number = 0
        while fold(name) in taken and dialect == "duckdb":
            name = f"{first}_{(number := number + 1)}"
        taken.add(fold(name))
        found.append(Shown(alias.name or "unnamed_subquery", name, column.label))
    return tuple(found)


def merging(columns: Columns, pairs: Sequence[tuple[Name, Name]], labels: Sequence[str], dialect: str) -> Columns:
    """After USING, in which each pair of columns is shown as one. Spark puts those first."""
    merged = {left.parts[0]: label for (left, _), label in zip(pairs, labels, strict=True)}
    hidden, found = {name.parts[0] for pair in pairs for name in pair}, []
    for each in columns:
        found += [Shown("", each.name, merged[each.label])] if each.label in merged and not each.is_hidden else []
        found.append(replace(each, is_hidden=True) if each.label in hidden else each)
    first = [each for label in labels for each in found if each.label == label and not each.is_hidden]
    return tuple(found if dialect == "duckdb" else dict.fromkeys(first + found))


class Visible:
    """The columns of a FROM. A correlated subquery's WHERE also sees those of the query around it."""

    def __init__(
        self, columns: Columns, dialect: str, outer: "Visible | None" = None, advice: str = NO_SUCH_COLUMN
    ) -> None:
        self.columns, self._dialect, self._outer, self._advice = columns, dialect, outer, advice
        self._labels: dict[tuple[str, ...], list[str]] = {}
        for column in columns:
            own = [(fold(column.table), fold(column.name))] * bool(column.table)
            for path in own + [(fold(column.name),)] * (not column.is_hidden):
                self._labels.setdefault(path, []).append(column.label)

    def matches(self, name: Name) -> list[Name]:
        """The columns that it may mean, each with any fields after it."""
        for size in (2, 1):
            if size <= len(name.parts) and (labels := self._labels.get(tuple(map(fold, name.parts[:size])))):
                return [Name((label, *name.parts[size:])) for label in labels]
        return []

    def bound(self, node: Any, aliases: dict[str, Expression] | None = None) -> Any:
        """With a label for each name. A column hides an alias. Subqueries are left as they are."""
        if isinstance(node, Query):
            return node
        if is_call(node, "alias"):
            raise UnsupportedQueryError("With a unit, alias() cannot see a column's name. Write the name as text.")
        if not isinstance(node, Name) or LABEL.match(node.parts[0]):
            return with_field_names(node, self._spelling).map(lambda child: self.bound(child, aliases))
        found, word = self.matches(node), bare_name(node)
        if not found and aliases and (value := aliases.get(fold(node.parts[0]))):
            for field in node.parts[1:]:
                value = build.syntax(".", value, build.text(field))
            return value
        found = found or (self._outer.matches(node) if self._outer else [])
        if found[1:]:
            raise UnsupportedQueryError(f"Several tables have {excerpt(node)}. Write it with its table's name.")
        if found or word in VALUE_KEYWORDS:
            return found[0] if found else node
        if self._dialect == "duckdb" and (row := [each for each in self.columns if fold(each.table) == word]):
            values = tuple(build.name(each.label) for each in row)
            return replace(build.call("struct_pack", *values), labels=tuple(each.name for each in row))
        raise UnsupportedQueryError(f"The query cannot run: there is no column {excerpt(node)} here. {self._advice}")

    def _spelling(self, name: Name) -> str:
        """As its table has it."""
        found = self.matches(name)
        return next((each.name for each in self.columns if build.name(each.label) in found), name.parts[-1])

    def expanded(self, star: Star) -> Iterator[Item] | None:
        """None if it names no table."""
        table = fold(star.table[-1]) if star.table else None
        shown = [each for each in self.columns if (fold(each.table) == table if table else not each.is_hidden)]
        return starred(star, [(each, build.name(each.label)) for each in shown]) if shown else None


def starred(star: Star, columns: Sequence[tuple[Shown, Expression]]) -> Iterator[Item]:
    def is_named(column: Shown, path: tuple[str, ...]) -> bool:
        return tuple(map(fold, path[-2:])) in ((fold(column.name),), (fold(column.table), fold(column.name)))

    for path in (*star.excluded, *((each.alias,) for each in star.replaced), *(old for old, _ in star.renamed)):
        if not any(is_named(column, path) for column, _ in columns):
            raise UnsupportedQueryError(f"The query cannot run: * has no column {excerpt(Name(path))}.")
    for column, value in columns:
        if not any(is_named(column, path) for path in star.excluded):
            name = next((new for old, new in star.renamed if is_named(column, old)), column.name)
            yield next((each for each in star.replaced if is_named(column, (each.alias,))), Item(value, name))


class LabelledNames(Names):
    """Two spellings of a key are the same if they name the same columns."""

    def __init__(self, items: Sequence[Item], visible: Visible) -> None:
        super().__init__(items, None, [each.name for each in visible.columns])
        self._matches = cache(visible.matches)

    def _normal(self, node: Node) -> Node:
        if isinstance(node, Name) and len(found := self._matches(node)) == 1:
            return replace(node, parts=tuple(map(fold, found[0].parts)))
        return node if isinstance(node, Query) else super()._normal(node)
