"""Looks up a policy's tables, and checks that the private one is row-wise and that no public one reads it."""

from collections.abc import Iterator
from typing import Any

from dpagg.checker.engine import Engine
from dpagg.checker.resolve.calls import is_dp_call
from dpagg.checker.resolve.catalog import Catalog, Stored, View
from dpagg.checker.resolve.resolver import Resolved, resolve
from dpagg.checker.resolve.tables import Known, Tables
from dpagg.checker.rules.rowwise import trace
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import fold
from dpagg.checker.tree.nodes import Call, Derived, Foreign, Kind, Node, Select, Table
from dpagg.errors import ArgumentError, UnsupportedQueryError
from dpagg.ledger.names import Accounts, name_parts, named_accounts
from dpagg.query.columns import NO_SUCH_COLUMN
from dpagg.query.pipeline import withholding_errors
from dpagg.query.policy import Policy


def checked_tables(engine: Engine[Any], policy: Policy) -> Tables:
    """Afresh for each query, since a view may have been replaced."""
    catalog = engine.catalog()
    private, resolved = _known(policy.table, engine, catalog)
    read, named = trace(Derived(resolved.query), resolved), named_accounts(policy.table)
    is_the_file = named.always[0] in read.always
    accounts = (Accounts(named.always) if is_the_file else named) | read
    unit = None if policy.unit is None else _column("The unit", policy.unit, policy.table, private)
    bounds = {_column("The bounded column", name, policy.table, private): pair for name, pair in policy.bounds.items()}
    public = {name: _known(name, engine, catalog) for name in policy.public_tables}
    for name, (_, each) in public.items():
        _check_public(name, each, _sources(resolved) | set(accounts.always))
    return Tables(catalog, private, [known for known, _ in public.values()], accounts, unit, bounds)


def _known(name: str, engine: Engine[Any], catalog: Catalog) -> tuple[Known, Resolved]:
    table = _look_up(name, catalog)
    columns = withholding_errors(
        lambda: engine.columns(build.select_all(table)),
        f"The columns of {name} cannot be read.",
        "To see it, query the table without protect. A common cause is a file in another encoding.",
    )
    if any(fold(column.name).startswith("__dpagg") for column in columns):
        raise ArgumentError(f"{name} has a column whose name starts with __dpagg, which is reserved. Rename it.")
    return Known(table, columns), resolve(build.select_all(table), catalog)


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


def _column(role: str, name: str, table: str, private: Known) -> str:
    matches = [column.name for column in private.columns if fold(column.name) == fold(name)]
    if len(matches) != 1:
        raise ArgumentError(f"{role} {name} must be one of {table}'s columns. {NO_SUCH_COLUMN}")
    return matches[0]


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
