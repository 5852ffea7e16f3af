"""All that a protected query's answer depends on, other than the rows: what a snapshot's releases are kept under."""

from typing import Any

from dpagg.checker.engine import Engine
from dpagg.checker.resolve.resolver import resolve
from dpagg.checker.rules.protected import Accepted
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import bare_name, text_of
from dpagg.checker.tree.nodes import Call, Cast, Constant, Node, Query
from dpagg.checker.tree.text import excerpt
from dpagg.query.snapshots import not_fixed

_WORDS = ("current_date", "current_time", "current_timestamp", "localtime", "localtimestamp")
_CALLS = """now today curdate get_current_time get_current_timestamp transaction_timestamp current_localtime
    current_localtimestamp getvariable current_setting""".split()  # noqa: SIM905
_DAYS = ("now", "today", "tomorrow", "yesterday")


def meaning(bound: Query, accepted: Accepted, engine: Engine[Any]) -> list[object]:
    """`bound` is the query with its parameters written in. Its text is in the key already, and they are not."""
    found: list[object] = [[(type(node).__name__, len(node.children), *_value(node)) for node in bound.walk()]]
    for query in (bound, *(build.select_all(each.table) for each in accepted.read)):
        resolved = resolve(query, accepted.tables.catalog)
        texts, nodes = engine.written_out(resolved)
        for node in filter(_reads_clock, (*resolved.reached(resolved.query), *nodes)):
            raise not_fixed(excerpt(node))
        found.append(texts)
    return found


def _value(node: Node) -> tuple[str, ...]:
    return (node.kind, node.text) if isinstance(node, Constant) else (node.type,) if isinstance(node, Cast) else ()


def _reads_clock(node: Node) -> bool:
    """Or a session's variable."""
    if isinstance(node, Call):
        is_from_now = (node.name, len(node.arguments)) in (("age", 1), ("unix_timestamp", 0))
        return node.name in (*_WORDS, *_CALLS) or is_from_now
    if isinstance(node, Cast):
        return node.type.upper().startswith(("DATE", "TIME")) and (text_of(node.operand) or "").lower() in _DAYS
    return bare_name(node) in _WORDS
