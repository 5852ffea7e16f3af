"""DuckDB's SQL to a tree and back, by DuckDB's own parser and printer."""

from functools import lru_cache

from dpagg.checker.tree.limits import check_length
from dpagg.checker.tree.nodes import Expression, Item, Node, Query, Select
from dpagg.checker.tree.text import excerpt
from dpagg.duckdb import parser
from dpagg.duckdb.connections import Settings
from dpagg.duckdb.reader import tree_of
from dpagg.duckdb.writer import json_of
from dpagg.errors import UnsupportedQueryError


def read(text: str, settings: Settings = frozenset()) -> Query:
    """`settings` are those of the parser's that differ from its defaults."""
    check_length(text)
    return tree_of(parser.parsed(text, settings, places=True))


def read_expression(text: str) -> Expression:
    query = read(f"SELECT {text}")
    if not isinstance(query, Select) or query != Select(query.items[:1]):
        raise UnsupportedQueryError("DuckDB does not read this as one expression.")
    return query.items[0].expression


@lru_cache(maxsize=64)
def write(query: Query, settings: Settings = frozenset()) -> str:
    """The printer can drop a quote or a bracket, so its text is used only if it parses to the same tree again.

    That is why the SQL that runs is the SQL that was checked, and why a user's text stays text. Only the case of
    its names may differ.
    """
    node = json_of(query)
    text, meant = parser.printed(node), tree_of(node)
    try:
        again: Node | None = tree_of(parser.parsed(text, frozenset(each for each in settings if "case" not in each[0])))
    except UnsupportedQueryError:
        again = None
    if again != meant:
        raise UnsupportedQueryError(
            f"DuckDB does not read {excerpt(_difference(meant, again))} back as it prints it. Write that part in "
            "plainer SQL, with a plain word for each name."
        )
    return text


def write_expression(expression: Expression) -> str:
    return write(Select((Item(expression),))).removeprefix("SELECT ")


def _difference(one: Node, other: Node | None) -> Node:
    if other is not None and len(one.children) == len(other.children):
        for pair in zip(one.children, other.children, strict=True):
            if pair[0] != pair[1]:
                return _difference(*pair)
    return one
