"""Rewrites what a protected aggregation reads, so that it cannot raise and carries the person along."""

import secrets
from dataclasses import dataclass, replace
from typing import Any

from dpagg.checker.engine import Engine
from dpagg.checker.resolve.tables import Known, Tables
from dpagg.checker.rewrite.constants import check_constants
from dpagg.checker.rewrite.guard import Scope
from dpagg.checker.rewrite.joins import MustBeEmpty, guard_join
from dpagg.checker.rewrite.origins import Origin, Origins, aliased, selected
from dpagg.checker.rewrite.widen import Widening
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import fold
from dpagg.checker.tree.nodes import Alias, Cast, Derived, Item, Join, Name, Select, Source, Star, Table
from dpagg.errors import UnsupportedQueryError


@dataclass(frozen=True)
class Rows:
    """`unit` names the column that holds the person, even if there is no unit. It is None for public rows."""

    source: Source
    unit: str | None
    origins: Origins


def scan(known: Known, unit: str | None = None, unit_as: str = "") -> Select:
    """Listing the columns hides virtual ones. An enum becomes text, as its list may come from the data."""
    values = {c.name: Cast(build.name(c.name), "VARCHAR") if c.enum else build.name(c.name) for c in known.columns}
    items = [Item(value, name) for name, value in values.items()]
    return Select((*items, Item(values[unit], unit_as)) if unit else tuple(items), known.table)


def alias_of(table: Table) -> Alias:
    """The name that the query knows it by."""
    return Alias(table.alias.name or (table.call.name if table.call else table.parts[-1]), table.alias.columns)


class Sources:
    """Each SELECT hands the unit up under a new, unguessable name, so nothing in the query can stand in for it."""

    def __init__(self, engine: Engine[Any], tables: Tables, widening: Widening) -> None:
        self.engine, self._tables, self.widening = engine, tables, widening
        self._first_name = f"__dpagg_{secrets.token_hex(8)}_0"
        self.must_be_empty: list[MustBeEmpty] = []

    def rows(self, source: Source | None) -> Rows:
        """For a source that the rules have accepted."""
        if isinstance(source, Table):
            is_private = self._tables.is_private(source)
            query = scan(self._tables.known(source), self._tables.unit if is_private else None, self._first_name)
            stored = (Origin("", c.name, c.name if is_private else None) for c in self._tables.known(source).columns)
            alias = alias_of(source)
            return Rows(Derived(query, alias), self._first_name if is_private else None, aliased(tuple(stored), alias))
        if isinstance(source, Join):
            left, right = self.rows(source.left), self.rows(source.right)
            join = replace(source, left=left.source, right=right.source)
            join, repeats = guard_join(join, right.unit is not None, self.engine, self.widening)
            self.must_be_empty.append(repeats)
            return Rows(join, left.unit or right.unit, left.origins + right.origins)
        assert isinstance(source, Derived)
        assert isinstance(source.query, Select)
        below = self.rows(source.query.source)
        query, unit = self._step(source.query, below)
        origins = aliased(selected(source.query.items, below.origins), source.alias)
        return Rows(Derived(query, source.alias), unit, origins)

    def _step(self, select: Select, below: Rows) -> tuple[Select, str | None]:
        scope = Scope(select.items, below.source, self.engine, self.widening)
        check_constants((*select.items, select.where), scope.type_of, self.engine)
        items = [self._item(item, scope, below.unit is not None) for item in select.items]
        unit = below.unit and _next_name(below.unit)
        if below.unit and unit and self._tables.unit:
            items.append(Item(build.name(below.unit), unit))
        return Select(tuple(items), below.source, select.where and scope.condition(select.where)), unit

    def _item(self, item: Item, scope: Scope, is_private: bool) -> Item:
        value = item.expression
        if isinstance(value, Star):
            for old, new in value.renamed if is_private else ():
                self._check_keeps_unit(Item(Name(old), new))
            return Item(replace(value, replaced=tuple(self._item(each, scope, is_private) for each in value.replaced)))
        if is_private:
            self._check_keeps_unit(item)
        alias = item.alias or ("" if isinstance(value, Name) else self.engine.name_of(value))
        return Item(scope.column(value), alias)

    def _check_keeps_unit(self, item: Item) -> None:
        unit = self._tables.unit
        copies_it = isinstance(item.expression, Name) and fold(item.expression.parts[-1]) == fold(item.alias)
        if unit and fold(item.alias) == fold(unit) and not copies_it:
            raise UnsupportedQueryError(
                f"The query overwrites the unit column {unit}, which says who is who. Rename it."
            )


def _next_name(name: str) -> str:
    prefix, _, level = name.rpartition("_")
    return f"{prefix}_{int(level) + 1}"
