"""Rewrites what a protected aggregation reads, so that it cannot raise and carries the person along."""

import re
import secrets
from collections.abc import Callable, Iterable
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
from dpagg.checker.tree.inspect import alias_of, bare_name, fold, own_nodes
from dpagg.checker.tree.nodes import Alias, Cast, Derived, Item, Join, Name, Node, Select, Source, Star, Table
from dpagg.errors import UnsupportedQueryError

_PLAIN_TYPE = re.compile(r'(?!.*(?i:enum|struct<))[\w ,()\[\]<>"]+')


@dataclass(frozen=True)
class Rows:
    """`unit` names the column that holds the person, even if there is no unit, and `holder` the item that has it.

    Both are None for public rows. `probe` has the same columns as `source`, and may be far shorter to write.
    """

    source: Source
    probe: Source
    unit: str | None
    holder: str | None
    origins: Origins


def scan(known: Known, unit: str | None = None, unit_as: str = "") -> Select:
    """Listing the columns hides virtual ones. An enum becomes text, as its list may come from the data."""
    values = {c.name: Cast(build.name(c.name), "VARCHAR") if c.enum else build.name(c.name) for c in known.columns}
    items = [Item(value, name) for name, value in values.items()]
    return Select((*items, Item(values[unit], unit_as)) if unit else tuple(items), known.table)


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
            item = Derived(query, alias_of(source))
            stored = (Origin("", c.name, c.name if is_private else None) for c in self._tables.known(source).columns)
            unit, holder = (self._first_name, fold(item.alias.name)) if is_private else (None, None)
            return Rows(item, item, unit, holder, aliased(tuple(stored), item.alias))
        if isinstance(source, Join):
            left, right = self.rows(source.left), self.rows(source.right)
            join = replace(source, left=left.source, right=right.source)
            join, repeats = guard_join(join, right.unit is not None, self.engine, self.widening)
            self.must_be_empty.append(repeats)
            private = left if left.unit else right
            return Rows(join, join, private.unit, private.holder, left.origins + right.origins)
        assert isinstance(source, Derived)
        assert isinstance(source.query, Select)
        below = self.rows(source.query.source)
        query, unit = self._step(source.query, below)
        origins = aliased(selected(source.query.items, below.origins), source.alias)
        probe = self._short(Derived(replace(query, source=below.probe), source.alias))
        return Rows(Derived(query, source.alias), probe, unit, unit and fold(source.alias.name), origins)

    def scope(self, select: Select, below: Rows) -> Scope:
        """Also checks the SELECT's constants."""
        scope = Scope(select.items, below.probe, self.engine, self.widening)
        clauses = replace(select, source=None, ctes=()).children
        check_constants(clauses, scope.type_of, self.engine)
        aliases = {fold(item.alias) for item in select.items}
        self._check_no_whole_row(clauses, below, lambda name: name in aliases or scope.names.is_input(name))
        return scope

    def _check_no_whole_row(self, parts: Iterable[Node | None], below: Rows, is_column: Callable[[str], bool]) -> None:
        """As a struct, a table would show the column that carries the person."""
        names = (bare_name(node) for part in filter(None, parts) for node in own_nodes(part))
        if self._tables.unit and below.holder and below.holder in names and not is_column(below.holder):
            raise UnsupportedQueryError(f"With a unit, {below.holder} cannot stand for a whole row. Name its columns.")

    def _short(self, probe: Derived) -> Derived:
        """Every few steps it becomes a row of typed NULLs. Else each question would repeat the whole chain of steps."""
        if len(list(probe.find(Select))) < 6:
            return probe
        columns = self.engine.columns(build.select_all(probe))
        if not all(_PLAIN_TYPE.fullmatch(column.type) for column in columns):
            return probe
        return Derived(Select(tuple(Item(Cast(build.NULL, c.type), c.name) for c in columns)), Alias(probe.alias.name))

    def _step(self, select: Select, below: Rows) -> tuple[Select, str | None]:
        scope = self.scope(select, below)
        items = [self._item(item, scope, below) for item in select.items]
        unit = below.unit and _next_name(below.unit)
        if below.unit and unit and self._tables.unit:
            items.append(Item(build.name(below.unit), unit))
        return Select(tuple(items), below.source, select.where and scope.condition(select.where)), unit

    def _item(self, item: Item, scope: Scope, below: Rows) -> Item:
        value = item.expression
        if isinstance(value, Star):
            for old, new in value.renamed if below.unit else ():
                self._check_keeps_unit(Item(Name(old), new))
            if self._tables.unit and below.unit and tuple(map(fold, value.table)) in ((), (below.holder,)):
                value = replace(value, excluded=(*value.excluded, (below.unit,)))  # it would shift later columns
            return Item(replace(value, replaced=tuple(self._item(each, scope, below) for each in value.replaced)))
        if below.unit:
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
