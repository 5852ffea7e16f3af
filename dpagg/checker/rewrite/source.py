"""Rewrites what an aggregation over single rows reads, so that it cannot raise."""

from dataclasses import dataclass, replace
from typing import Any

from dpagg.checker.engine import Column, Engine
from dpagg.checker.resolve.tables import Known, Tables
from dpagg.checker.rewrite.constants import check_constants
from dpagg.checker.rewrite.guard import Scope, is_plain_type
from dpagg.checker.rewrite.joins import MustBeEmpty, guard_join
from dpagg.checker.rewrite.origins import Origin, Origins, aliased, selected
from dpagg.checker.rewrite.widen import Widening
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import alias_of
from dpagg.checker.tree.nodes import Alias, Cast, Derived, Expression, Item, Join, Name, Select, Source, Star, Table


@dataclass(frozen=True)
class Rows:
    """`probe` has the same columns as `source`, and may be far shorter to write."""

    source: Source
    probe: Source
    is_private: bool
    origins: Origins


def stored_value(column: Column) -> Expression:
    """An enum becomes text, as its list may come from the data."""
    return Cast(build.name(column.name), "VARCHAR") if column.enum else build.name(column.name)


def scan(known: Known) -> Select:
    """Listing the columns hides virtual ones."""
    return Select(tuple(Item(stored_value(column), column.name) for column in known.columns), known.table)


class Sources:
    def __init__(self, engine: Engine[Any], tables: Tables, widening: Widening) -> None:
        self.engine, self._tables, self.widening = engine, tables, widening
        self.must_be_empty: list[MustBeEmpty] = []

    def rows(self, source: Source | None) -> Rows:
        """For a source that the rules have accepted."""
        if isinstance(source, Table):
            known, is_private = self._tables.known(source), self._tables.is_private(source)
            item = Derived(scan(known), alias_of(source))
            stored = (Origin("", c.name, c.name if is_private else None) for c in known.columns)
            return Rows(item, item, is_private, aliased(tuple(stored), item.alias))
        if isinstance(source, Join):
            left, right = self.rows(source.left), self.rows(source.right)
            join = replace(source, left=left.source, right=right.source)
            join, repeats = guard_join(join, right.is_private, self.engine, self.widening)
            self.must_be_empty.append(repeats)
            return Rows(join, join, left.is_private or right.is_private, left.origins + right.origins)
        assert isinstance(source, Derived)
        select = source.query
        assert isinstance(select, Select)
        scope = self.scope(select, below := self.rows(select.source))
        items = tuple(self._item(item, scope) for item in select.items)
        query = Select(items, below.source, select.where and scope.condition(select.where))
        origins = aliased(selected(select.items, below.origins), source.alias)
        probe = self._short(Derived(replace(query, source=below.probe), source.alias))
        return Rows(Derived(query, source.alias), probe, below.is_private, origins)

    def scope(self, select: Select, below: Rows) -> Scope:
        """Also checks the SELECT's constants."""
        scope = Scope(select.items, below.probe, self.engine, self.widening)
        check_constants(replace(select, source=None, ctes=()).children, scope.type_of, self.engine)
        return scope

    def _short(self, probe: Derived) -> Derived:
        """Every few steps it becomes a row of typed NULLs. Else each question would repeat the whole chain of steps."""
        if len(list(probe.find(Select))) < 6:
            return probe
        columns = self.engine.columns(build.select_all(probe))
        if not all(is_plain_type(column.type) for column in columns):
            return probe
        return Derived(Select(tuple(Item(Cast(build.NULL, c.type), c.name) for c in columns)), Alias(probe.alias.name))

    def _item(self, item: Item, scope: Scope) -> Item:
        value = item.expression
        if isinstance(value, Star):
            return Item(replace(value, replaced=tuple(self._item(each, scope) for each in value.replaced)))
        alias = item.alias or ("" if isinstance(value, Name) else self.engine.name_of(value))
        return Item(scope.column(value), alias)
