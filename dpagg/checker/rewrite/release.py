"""The upper half of one aggregation: its select list and later clauses, which now read the release."""

from dataclasses import replace
from typing import Any

from dpagg.checker.rewrite.block import Block
from dpagg.checker.rules.protected import raw
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import VALUE_KEYWORDS, bare_name, fold
from dpagg.checker.tree.nodes import (
    Cast,
    Expression,
    Item,
    Name,
    Native,
    Node,
    Query,
    Select,
    Star,
    Table,
)
from dpagg.checker.tree.text import excerpt, in_words


def title(item: Item) -> str:
    """A column's name, as it was written."""
    return item.alias or (item.expression.parts[-1] if isinstance(item.expression, Name) else in_words(item))


def read_release(select: Select, block: Block, table: str, dialect: str) -> Select:
    """`table` names the release."""
    if any(isinstance(item.expression, Star) for item in select.items):
        raise raw("SELECT *")
    names, outputs = block.names, {fold(title(item)) for item in select.items}
    keys: dict[Node, Expression] = {}
    for place, (key, own_type) in enumerate(zip(block.keys, block.key_types, strict=True)):
        released = build.name(table, f"k{place}")
        keys[names.normal(key)] = Cast(Cast(released, "VARCHAR"), own_type) if own_type else released
    aliases: dict[str | None, Expression] = {}

    def substituted(node: Any, shown: set[str] | None = None) -> Any:
        """A name that is `shown` means the result's column, and not the table's."""
        if isinstance(node, Query) or (shown and bare_name(node) in shown):
            return node
        if node in block.results:
            return build.name(table, f"r{block.results[node]}")
        if isinstance(node, Expression) and (key := keys.get(names.normal(names.resolved(node)))):
            return key
        if isinstance(node, Name):
            if (name := bare_name(node)) not in aliases and (name not in VALUE_KEYWORDS or names.is_input(name)):
                raise raw(f"The column {excerpt(node)}")
            return aliases.get(name, node)
        if isinstance(node, Native) and not node.is_row:
            raise raw(excerpt(node))
        # In ORDER BY and DISTINCT ON, a result's name hides a column's: by itself in DuckDB, and anywhere in Spark.
        return node.map(lambda child: substituted(child, shown if dialect != "duckdb" else None))

    items = []
    for item in select.items:
        value = aliases[fold(title(item))] = substituted(item.expression)
        items.append(item if value is item.expression and isinstance(value, Name) else Item(value, title(item)))
    return Select(
        tuple(items),
        Table((table,)),
        where=select.having and substituted(select.having),
        qualify=select.qualify and substituted(select.qualify),
        distinct=select.distinct and tuple(substituted(key, outputs) for key in select.distinct),
        order=tuple(replace(key, expression=substituted(key.expression, outputs)) for key in select.order),
        limit=select.limit and substituted(select.limit),
        ctes=select.ctes,
    )
