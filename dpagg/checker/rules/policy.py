"""Looks up a policy's tables, and checks that the private ones are row-wise and that no public one reads them."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from dpagg.checker.engine import Engine
from dpagg.checker.resolve.calls import is_dp_call
from dpagg.checker.resolve.catalog import Catalog, Stored, View
from dpagg.checker.resolve.resolver import Resolved, resolve
from dpagg.checker.resolve.tables import Known, Link, Tables
from dpagg.checker.rules.rowwise import trace
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import fold
from dpagg.checker.tree.nodes import Call, Derived, Foreign, Kind, Node, Select, Table
from dpagg.errors import ArgumentError, UnsupportedQueryError
from dpagg.ledger.names import Accounts, name_parts, named_accounts
from dpagg.query.columns import NO_SUCH_COLUMN
from dpagg.query.pipeline import BY_PATH, withholding_errors
from dpagg.query.policy import Policy


def checked_tables(engine: Engine[Any], policy: Policy) -> Tables:
    """Afresh for each query, since a view may have been replaced."""
    catalog, sources = engine.catalog(), set[object]()
    private: dict[str, Known] = {}
    for name, link in ((policy.table, (policy.unit,)), *policy.linked.items()):
        known, resolved = _known(name, engine, catalog)
        read, named = trace(Derived(resolved.query), resolved), named_accounts(name)
        accounts = (Accounts(named.always) if named.always[0] in read.always else named) | read
        if any(known.table.found == each.table.found for each in private.values()):
            raise ArgumentError(f"linked names {name}, which is a private table already. List each table once.")
        private[name] = replace(known, link=_link(known, link, private), accounts=accounts)
        sources |= _sources(resolved) | set(accounts.always)
    tables = list(private.values())
    for each in tables[1:]:
        _check_link(each, tables[0], engine)
    bounds = {
        column: pair for name, pair in policy.bounds.items() for column in _columns("The bounded column", name, tables)
    }
    public = {name: _known(name, engine, catalog) for name in policy.public_tables}
    for name, (_, resolved) in public.items():
        _check_public(name, resolved, sources)
    unit = tables[0].link.column if tables[0].link else None
    return Tables(catalog, tables, [known for known, _ in public.values()], unit, bounds)


def _link(table: Known, given: tuple[Any, ...], private: Mapping[str, Known]) -> Link | None:
    if given[0] is None:
        return None
    (column,) = _columns("The linked column" if private else "The unit", given[0], [table])
    if len(given) == 1:
        return Link(column)
    return Link(column, private[given[1]], *_columns("The linked key", given[2], [private[given[1]]]))


def _check_link(table: Known, protected: Known, engine: Engine[Any]) -> None:
    """Equal values must be one value. A cast or a collation could merge two persons, or two keys."""
    assert table.link
    assert protected.link
    other = (table.link.parent, table.link.key) if table.link.parent else (protected, protected.link.column)
    types = []
    for known, name in ((table, table.link.column), other):
        column = next(each for each in known.columns if each.name == name)
        types.append("VARCHAR" if column.enum else column.type)
        rows = build.select(known.table, build.name(name))
        if not (column.numeric or column.enum) and engine.is_collated(rows, "c0"):
            raise ArgumentError(f"{known.name}.{name} links two tables, and has a collation. Store it without one.")
    if types[0] != types[1]:
        raise ArgumentError(
            f"{table.name}.{table.link.column} is {types[0]}, and is linked to {other[0].name}.{other[1]}, which is "
            f"{types[1]}. They must have the same type. Cast one of them in a view."
        )


def _known(name: str, engine: Engine[Any], catalog: Catalog) -> tuple[Known, Resolved]:
    table = _look_up(name, catalog)
    columns = withholding_errors(
        lambda: engine.columns(build.select_all(table)),
        f"The columns of {name} cannot be read.",
        f"To see it, query the table without protect. {BY_PATH}",
    )
    if any(fold(column.name).startswith("__dpagg") for column in columns):
        raise ArgumentError(f"{name} has a column whose name starts with __dpagg, which is reserved. Rename it.")
    return Known(name, table, columns), resolve(build.select_all(table), catalog)


def _look_up(name: str, catalog: Catalog) -> Table:
    for parts in dict.fromkeys(((name,), tuple(name_parts(name)))):
        try:
            found = catalog.lookup(Table(parts), None, None)
        except UnsupportedQueryError:
            continue
        if isinstance(found, View) or not found.stand_in:
            return Table(parts, found=found)
    raise ArgumentError(
        f"There is no table or view named {name}. Create it, or name a data frame first: with con.register in "
        "DuckDB, or createOrReplaceTempView in Spark."
    )


def _columns(role: str, name: str, tables: list[Known]) -> list[str]:
    """Its spelling in each table that has it."""
    matches = [[column.name for column in each.columns if fold(column.name) == fold(name)] for each in tables]
    if max(map(len, matches)) != 1:
        raise ArgumentError(f"{role} {name} must be one of {tables[0].name}'s columns. {NO_SUCH_COLUMN}")
    for table, own in zip(tables, matches, strict=True):
        if own and own != [name] and _may_be_renamed(name, [each.name for each in table.columns]):
            raise ArgumentError(
                f"{table.name} may have two columns named {name}, but for their case. Rename one, or give the name "
                "exactly as the table spells it."
            )
    return [column for each in matches for column in each]


def _may_be_renamed(name: str, columns: list[str]) -> bool:
    """DuckDB tells names apart that differ only in case with _1, and if that is taken, with other numbers."""
    is_numbered = any(re.fullmatch(rf"{re.escape(name)}(_\d+)+", each) for each in columns)
    return is_numbered and fold(f"{name}_1") in map(fold, columns)


def _stored(resolved: Resolved) -> Iterator[Stored]:
    tables = (node for node in resolved.reached(resolved.query) if isinstance(node, Table))
    return (table.found for table in tables if isinstance(table.found, Stored))


def _sources(resolved: Resolved) -> set[object]:
    return {source for each in _stored(resolved) for source in (*each.accounts.always, *each.identities)}


def _check_public(name: str, resolved: Resolved, private: set[object]) -> None:
    nodes = list(resolved.reached(resolved.query))
    if _sources(resolved) & private or any(map(is_dp_call, nodes)):
        raise ArgumentError(f"The public table {name} reads the private table. List only tables that are public.")
    if any(each.problem for each in _stored(resolved) if not each.is_unnest):
        raise ArgumentError(f"dpagg cannot tell what the public view {name} reads. Save its rows as a table.")
    if any(map(_may_change, nodes)):
        raise ArgumentError(f"The public view {name} may change from one read to the next. Save it as a table.")


def _may_change(node: Node) -> bool:
    match node:
        case Call():
            return node.kind is Kind.OPAQUE
        case Foreign():
            return node.construct == "a sample"
    return isinstance(node, Select) and bool(node.sample)
