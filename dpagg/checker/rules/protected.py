"""The rules for a protected query: the private table is read only row by row, and only by dp_ calls."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache

from dpagg.checker.resolve.calls import Site, sites_of
from dpagg.checker.resolve.ordinary import is_ordinary, ordinary_sites
from dpagg.checker.resolve.resolver import Defined, Resolved
from dpagg.checker.resolve.tables import Tables, is_stored
from dpagg.checker.rules.enums import check_enum_order
from dpagg.checker.rules.grouping import after_aggregation, check_grouping
from dpagg.checker.rules.rowwise import check_expression, check_step, refusal, step_below
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import fold, joined, own_nodes
from dpagg.checker.tree.nodes import (
    Alias,
    Call,
    Compound,
    Cte,
    Derived,
    Foreign,
    Group,
    Item,
    Join,
    Kind,
    Lambda,
    Name,
    Node,
    Query,
    Select,
    Source,
    Star,
    Table,
)
from dpagg.checker.tree.text import excerpt
from dpagg.errors import UnsupportedQueryError


@dataclass(frozen=True)
class Aggregation:
    """In `select`, the FROM has its CTEs written out. It holds only tables, row-wise steps and lookups."""

    select: Select
    sites: list[Site]


@dataclass(frozen=True)
class Accepted:
    resolved: Resolved
    tables: Tables
    aggregations: Mapping[Select, Aggregation]


def raw(what: str) -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"{what} would come out without noise. A protected query may return only its group keys and its "
        "aggregates: dp_ calls, or with eps ordinary ones such as count(*) and avg(x)."
    )


def join_refusal(problem: str) -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"This join cannot be protected: {problem}. Join a public table with JOIN, or with LEFT JOIN after the "
        "private one, on equal columns of the same type, where the public table has each key once."
    )


def check_names(query: Query) -> None:
    """Before resolving, which brings in names of ours."""
    for node in query.walk():
        if isinstance(node, Star) and node.expands:
            raise UnsupportedQueryError("A protected query cannot use COLUMNS(...). Name each column.")
        for name in _names(node):
            if fold(name).startswith("__dpagg"):
                raise UnsupportedQueryError(f"Names that start with __dpagg are reserved. Rename {name}.")


def _names(node: Node) -> tuple[str, ...]:
    match node:
        case Name():
            return node.parts
        case Item():
            return (node.alias,)
        case Lambda():
            return node.parameters
        case Call():
            return (*node.schema, node.name)
        case Star():
            return (*node.table, *(new for _, new in node.renamed))
        case Cte():
            return (node.name, *node.columns)
        case Table() | Derived() | Foreign():
            return (node.alias.name, *node.alias.columns, *(node.parts if isinstance(node, Table) else ()))
    return ()


def accept(resolved: Resolved, tables: Tables, table_name: str) -> Accepted:
    if any(cte.is_recursive for cte in resolved.ctes.values()):
        raise refusal("a recursive CTE")
    for table in filter(is_stored, resolved.query.find(Table)):
        tables.known(table)
    check_enum_order(resolved, tables)
    aggregations: dict[Select, Aggregation] = {}
    is_aggregation = _finder(resolved, tables)
    stack: list[Node] = [resolved.query]
    seen = set()
    while stack:  # over all that runs after the release
        _check_above(node := stack.pop(), tables)
        if isinstance(node, Select) and is_aggregation(node):
            aggregations[node] = _aggregation(node, resolved, tables, table_name)
            stack += after_aggregation(node)
        elif isinstance(node, Table) and isinstance(node.found, Defined) and node.found not in seen:
            seen.add(node.found)
            stack.append(resolved.ctes[node.found.name].query)
        else:
            stack += [child for child in node.children if not isinstance(child, Cte)]
    if not aggregations:
        raise UnsupportedQueryError(f"A protected query needs a dp_ call, or with eps an aggregate, on {table_name}.")
    return Accepted(resolved, tables, aggregations)


def _finder(resolved: Resolved, tables: Tables) -> Callable[[Select], bool]:
    """Tells the SELECTs that hold a dp_ call, or that group or aggregate private rows."""
    with_calls = resolved.aggregations()

    @cache
    def is_aggregation(select: Select) -> bool:
        aggregates = (is_ordinary(node) for part in after_aggregation(select) for node in own_nodes(part))
        is_grouped = bool(select.group) or select.distinct == () or any(aggregates)
        return select in with_calls or (is_grouped and has_private_rows(select.source))

    @cache
    def has_private_rows(node: Node | None) -> bool:
        if isinstance(node, Select):
            return not is_aggregation(node) and has_private_rows(node.source)
        if isinstance(node, Table):
            return tables.is_private(node) or has_private_rows(resolved.body(node))
        return isinstance(node, Source | Compound) and any(map(has_private_rows, node.children))

    return is_aggregation


def _aggregation(select: Select, resolved: Resolved, tables: Tables, table_name: str) -> Aggregation:
    check_grouping(select, sites := sites_of(select))  # first, as an aggregate may be a misplaced argument of theirs
    sites += ordinary_sites(after_aggregation(select))
    if not (sites or select.group):  # SELECT DISTINCT
        select = replace(select, group=Group(is_all=True))
    check_grouping(select, sites)
    source = _rows(select.source, resolved, tables)
    if not reads_private(source, tables):
        raise UnsupportedQueryError(f"Each dp_ call must read {table_name}. Use avg() or count() on a public table.")
    return Aggregation(replace(select, source=source), sites)


def reads_private(source: Node, tables: Tables) -> bool:
    """For a source whose CTEs have been written out."""
    return any(map(tables.is_private, source.find(Table)))


def _rows(source: Source | None, resolved: Resolved, tables: Tables) -> Source:
    if isinstance(source, Table) and not isinstance(source.found, Defined):
        if not is_stored(source):
            raise refusal("unnest")
        return source
    if isinstance(source, Join):
        return _lookups(source, resolved, tables)
    step = check_step(step_below(source, resolved))
    step = replace(step, source=_rows(step.source, resolved, tables), order=(), ctes=())
    assert isinstance(source, Table | Derived)
    if isinstance(source, Table) and (columns := resolved.ctes[source.parts[0]].columns):
        step = build.select_all(Derived(step, Alias(source.alias.name, columns)))
    return Derived(step, source.alias)


def _lookups(join: Join, resolved: Resolved, tables: Tables) -> Source:
    """The kinds of join that keep each private row at most once, if the public side has each key once."""
    items = joined(join)
    private = [any(isinstance(n, Table) and tables.is_private(n) for n in resolved.reached(item)) for item in items]
    if private.count(True) != 1:
        raise join_refusal("the private table must appear in it exactly once")

    def checked(source: Source, place: int) -> Source:
        if not isinstance(source, Join):
            return _rows(source, resolved, tables)
        if source.kind not in (",", "INNER", "LEFT") or isinstance(source.right, Join):
            raise join_refusal(f"it is a {'nested' if isinstance(source.right, Join) else source.kind} JOIN")
        if private[place] and (source.kind == "LEFT" or place > 1):
            raise join_refusal("the private table comes too late")
        if source.condition:
            check_expression(source.condition)
        return replace(source, left=checked(source.left, place - 1), right=_rows(source.right, resolved, tables))

    return checked(join, len(items) - 1)


def _check_above(node: Node, tables: Tables) -> None:
    if isinstance(node, Table) and tables.is_private(node):
        raise raw(f"What is read from {excerpt(node)} outside an aggregate")
    if isinstance(node, Select) and node.sample:
        raise UnsupportedQueryError("A protected query cannot use a sample. Apply it to the result.")
    if isinstance(node, Call) and node.kind is Kind.OPAQUE:
        raise UnsupportedQueryError(
            f"A protected query cannot use {excerpt(node)}, which is volatile or user-defined. Apply it to the result."
        )
    if isinstance(node, Foreign) and node.construct != "VALUES":
        raise UnsupportedQueryError(f"A protected query cannot use {node.construct}. Apply it to the result.")
