"""The rules for a protected query: private tables are read only by its aggregates, row by row or person by person."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from dpagg.checker.engine import Engine
from dpagg.checker.resolve.calls import Site, sites_of
from dpagg.checker.resolve.catalog import Catalog
from dpagg.checker.resolve.lowering import Lowered, Lowering
from dpagg.checker.resolve.names import group_keys
from dpagg.checker.resolve.ordinary import is_ordinary, ordinary_sites
from dpagg.checker.resolve.resolver import Defined, Resolved
from dpagg.checker.resolve.tables import Known, Tables, is_stored
from dpagg.checker.rules.enums import check_enum_order
from dpagg.checker.rules.grouping import after_aggregation, check_aggregating, check_grouping
from dpagg.checker.rules.persons import Facts, Rule
from dpagg.checker.rules.rowwise import check_expression, check_step, refusal, step_below
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import fold, joined, own_nodes
from dpagg.checker.tree.nodes import (
    Alias,
    Call,
    Compound,
    Cte,
    Derived,
    Expression,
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
    Subquery,
    Table,
)
from dpagg.checker.tree.text import excerpt
from dpagg.errors import UnsupportedQueryError
from dpagg.ledger.names import Accounts


@dataclass(frozen=True)
class Aggregation:
    """With a unit it reads `persons`. Else the FROM of `select` holds only tables, row-wise steps and lookups."""

    select: Select
    sites: list[Site]
    persons: tuple[Lowered, Facts] | None = None

    def reads(self, node: Node) -> bool:
        """Whether this part of the select list is computed before the release. Only persons allow it a subquery."""
        if not (self.persons and isinstance(node, Expression)):
            return False
        names = self.persons[0].names
        keys = map(names.normal, group_keys(self.select, names))
        return any(site.node == node for site in self.sites) or names.normal(names.resolved(node)) in keys


@dataclass(frozen=True)
class Accepted:
    resolved: Resolved
    tables: Tables
    aggregations: Mapping[Select, Aggregation]

    @property
    def read(self) -> list[Known]:
        """The private tables that the query reads, or follows a link through."""
        read = {
            table for each in self.aggregations.values() if each.persons for table in each.persons[0].relation.tables
        }
        for table in list(read):
            while table.link and table.link.parent:
                read.add(table := table.link.parent)
        return [each for each in self.tables.private if each in read or not self.tables.unit]

    @property
    def accounts(self) -> Accounts:
        """The protected table's. A linked table that is read pays as well, if it has a budget of its own."""
        first = self.tables.private[0]
        own = [each.accounts for each in self.read if each is not first]
        names = tuple(name for each in own for name in (*each.always, *each.if_budgeted))
        return first.accounts | Accounts((), names, frozenset((name, "") for name in names))


def raw(what: str) -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"{what} would come out without noise. A protected query may return only its group keys and its "
        "aggregates: dp_ calls, or with eps ordinary ones such as count(*) and avg(x)."
    )


def join_refusal(problem: str) -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"This join cannot be protected: {problem}. Join a public table with JOIN, or with LEFT JOIN after the "
        "private one, on equal columns of the same type, where the public table has each key once. With "
        "protect(..., unit=...), a person may have many rows, and more joins work."
    )


def check_aggregates(resolved: Resolved, catalog: Catalog) -> None:
    """The rules, and the private forms, know an aggregate by its name."""
    for call in filter(catalog.hides_aggregate, resolved.query.find(Call)):
        raise UnsupportedQueryError(f"A macro has taken the name of the aggregate {call.name}. Rename the macro.")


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


def accept(resolved: Resolved, tables: Tables, engine: Engine[Any]) -> Accepted:
    if any(cte.is_recursive for cte in resolved.ctes.values()):
        raise refusal("a recursive CTE")
    for table in filter(is_stored, resolved.query.find(Table)):
        tables.known(table)
    check_enum_order(resolved, tables)
    aggregations: dict[Select, Aggregation] = {}
    lowering = Lowering(resolved, tables, engine)
    is_aggregation = _finder(resolved, tables, lowering)
    stack: list[tuple[Node, Aggregation | None]] = [(resolved.query, None)]
    seen = set()
    while stack:  # over all that runs after the release
        node, around = stack.pop()
        if around and any(node.find(Subquery)) and around.reads(node):
            continue
        _check_above(node, tables)
        if isinstance(node, Select) and is_aggregation(node):
            aggregations[node] = _aggregation(node, resolved, tables, lowering)
            stack += [(part, aggregations[node] if tables.unit else None) for part in after_aggregation(node)]
        elif isinstance(node, Table) and isinstance(node.found, Defined) and node.found not in seen:
            seen.add(node.found)
            stack.append((resolved.ctes[node.found.name].query, None))
        else:
            inside = None if isinstance(node, Subquery) else around
            stack += [(child, inside) for child in node.children if not isinstance(child, Cte)]
    if not aggregations:
        name = tables.private[0].name
        raise UnsupportedQueryError(
            f"A protected query needs a dp_ call, or with eps an aggregate, on {name}. This one reads only public "
            "tables, so run it without protect."
        )
    return Accepted(resolved, tables, aggregations)


def _finder(resolved: Resolved, tables: Tables, lowering: Lowering) -> Callable[[Select], bool]:
    """Tells the SELECTs that hold a dp_ call, or that group or aggregate private rows.

    Below one of those, a SELECT that groups by the person is a step, and still gives private rows.
    """
    with_calls = resolved.aggregations()

    @cache
    def is_aggregation(select: Select) -> bool:
        aggregates = (is_ordinary(node) for part in after_aggregation(select) for node in own_nodes(part))
        is_grouped = bool(select.group) or select.distinct == () or any(aggregates)
        tests = own_nodes(select.where) if select.where and tables.unit else ()
        read = (select.source, *(node for node in tests if isinstance(node, Query)))
        return select in with_calls or (is_grouped and any(map(has_private_rows, read)))

    def is_step(select: Select) -> bool:
        if not tables.unit or select in with_calls:
            return False
        relation, keys = lowering.keys(select)
        return Rule(tables).of_one(relation).tells_person(keys)

    @cache
    def has_private_rows(node: Node | None) -> bool:
        if isinstance(node, Select):
            return is_step(node) if is_aggregation(node) else has_private_rows(node.source)
        if isinstance(node, Table):
            return tables.is_private(node) or has_private_rows(resolved.body(node))
        return isinstance(node, Source | Compound) and any(map(has_private_rows, node.children))

    return is_aggregation


def _aggregation(select: Select, resolved: Resolved, tables: Tables, lowering: Lowering) -> Aggregation:
    check = check_aggregating if tables.unit else check_grouping
    check(select, sites := sites_of(select))  # first, as an aggregate may be a misplaced argument of theirs
    ordinary = ordinary_sites(after_aggregation(select))
    sites += ordinary
    if not (sites or select.group):  # SELECT DISTINCT
        select = replace(select, group=Group(is_all=True))
    check(select, sites)
    if tables.unit:
        lowered = lowering.aggregation(select, [*(each.value for each in sites), *(each.subject for each in ordinary)])
        for value in lowered.values.values():
            check_expression(value)
        found = Aggregation(select, sites, (lowered, Rule(tables).of_one(lowered.relation)))
        is_private = bool(lowered.relation.tables)
    else:
        source = _rows(select.source, resolved, tables)
        found, is_private = Aggregation(replace(select, source=source), sites), reads_private(source, tables)
    if not is_private:
        name = tables.private[0].name
        raise UnsupportedQueryError(f"Each dp_ call must read {name}. Use avg() or count() on a public table.")
    return found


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
