"""The tables that a protected query may name: the private one, and those declared public."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from sqlglot import exp

from dpagg.errors import ArgumentError, UnsupportedQueryError
from dpagg.ledger.names import Accounts, name_parts, named_accounts
from dpagg.query.columns import NO_SUCH_COLUMN
from dpagg.query.pipeline import withholding_errors
from dpagg.query.policy import Policy
from dpagg.query.sql.calls import find_sites
from dpagg.query.sql.catalog import Catalog, Kind, Stored, View
from dpagg.query.sql.engine import Column, Engine
from dpagg.query.sql.expand import expand
from dpagg.query.sql.rowwise import trace
from dpagg.query.sql.syntax import excerpt, fold, select_all


@dataclass(frozen=True)
class Known:
    node: exp.Table
    found: Stored | View
    columns: list[Column]

    def scan(self, unit: str | None = None, unit_as: str = "") -> exp.Select:
        """Listing the columns hides virtual ones. An enum becomes text, as its list may come from the data."""

        def item(column: Column, name: str) -> exp.Expr:
            value = exp.column(column.name, quoted=True)
            return exp.alias_(exp.cast(value, "VARCHAR") if column.enum else value, name, quoted=True, copy=False)

        items = [item(column, column.name) for column in self.columns]
        items += [item(column, unit_as) for column in self.columns if column.name == unit]
        return exp.Select(expressions=items, from_=exp.From(this=self.node.copy()))


class Tables:
    """Looked up afresh for each query, since a view may have been replaced."""

    def __init__(self, engine: Engine[Any], policy: Policy) -> None:
        self._engine, self.catalog = engine, engine.catalog()
        self.private, expanded = self._resolve(policy.table)
        read, named = trace(expanded), named_accounts(policy.table)
        is_the_file = named.always[0] in read.always
        self.accounts = (Accounts(named.always) if is_the_file else named) | read
        self.unit = self._unit(policy)
        self._public = {name: self._resolve(name) for name in policy.public_tables}
        for name, (_, public) in self._public.items():
            _check_public(name, public, _sources(expanded) | set(self.accounts.always))

    def is_private(self, table: exp.Expr) -> bool:
        return _found(table) == self.private.found

    def enums_of(self, table: exp.Expr) -> list[str]:
        return [column.name for column in self.known(table).columns if column.enum]

    def known(self, table: exp.Expr) -> Known:
        for each in (self.private, *(known for known, _ in self._public.values())):
            if _found(table) == each.found:
                return each
        raise UnsupportedQueryError(
            f"A protected query cannot read {excerpt(table)}. It may read its own table by name, and the tables and "
            "views listed in protect(..., public_tables=[...])."
        )

    def _resolve(self, name: str) -> tuple[Known, exp.Expr]:
        node, found = _look_up(name, self.catalog)
        columns = withholding_errors(
            lambda: self._engine.columns(select_all(node.copy())),
            f"The columns of {name} cannot be read.",
            "To see it, query the table without protect. A common cause is a file in another encoding.",
        )
        if any(fold(column.name).startswith("__dpagg") for column in columns):
            raise ArgumentError(f"{name} has a column whose name starts with __dpagg, which is reserved. Rename it.")
        return Known(node, found, columns), expand(select_all(node.copy()), self.catalog)

    def _unit(self, policy: Policy) -> str | None:
        names = [column.name for column in self.private.columns]
        matches = [name for name in names if policy.unit is not None and fold(name) == fold(policy.unit)]
        if policy.unit is not None and len(matches) != 1:
            raise ArgumentError(f"The unit {policy.unit} must be one of {policy.table}'s columns. {NO_SUCH_COLUMN}")
        return matches[0] if matches else None


def _found(table: exp.Expr) -> Stored | View | None:
    found: Stored | View | None = table.meta.get("view") or table.meta.get("stored")
    return found if isinstance(table.this, exp.Identifier) else None


def _spellings(name: str) -> Iterator[exp.Table]:
    for parts in dict.fromkeys(((name,), tuple(name_parts(name)))):
        named = zip(("this", "db", "catalog"), parts[::-1], strict=False)
        yield exp.Table(**{key: exp.to_identifier(part, quoted=True) for key, part in named})


def _look_up(name: str, catalog: Catalog) -> tuple[exp.Table, Stored | View]:
    for node in _spellings(name):
        try:
            found = catalog.lookup(node, None, None)
        except UnsupportedQueryError:
            continue
        if isinstance(found, View) or not found.stand_in:
            return node, found
    raise ArgumentError(
        f"There is no table or view named {name}. Create it, or name a data frame first: with con.register in "
        "DuckDB, or createOrReplaceTempView in Spark."
    )


def _stored(expanded: exp.Expr) -> list[Stored]:
    return [table.meta["stored"] for table in expanded.find_all(exp.Table) if "stored" in table.meta]


def _sources(expanded: exp.Expr) -> set[object]:
    return {source for each in _stored(expanded) for source in (*each.accounts.always, *each.identities)}


def _check_public(name: str, expanded: exp.Expr, private: set[object]) -> None:
    if _sources(expanded) & private or find_sites(expanded):
        raise ArgumentError(f"The public table {name} reads the private table. List only tables that are public.")
    if any(each.problem for each in _stored(expanded)):
        raise ArgumentError(f"dpagg cannot tell what the public view {name} reads. Save its rows as a table.")
    if expanded.find(exp.TableSample) or any(node.meta.get("kind") is Kind.OPAQUE for node in expanded.walk()):
        raise ArgumentError(f"The public view {name} may change from one read to the next. Save it as a table.")
