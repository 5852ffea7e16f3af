"""Rewrites what a protected aggregation reads, so that it cannot raise and carries the person along."""

import secrets
from typing import Any

from sqlglot import exp

from dpagg.errors import UnsupportedQueryError
from dpagg.query.sql.constants import check_constants
from dpagg.query.sql.engine import Engine
from dpagg.query.sql.joins import check_join_kinds, guard_joins
from dpagg.query.sql.rowwise import check_clauses, check_step, join_items, not_a_table
from dpagg.query.sql.syntax import excerpt, fold
from dpagg.query.sql.tables import Tables
from dpagg.query.sql.typed import Typed
from dpagg.query.sql.widen import Widening


class Source:
    """Each SELECT hands the unit up under a new, unguessable name, so nothing in the query can stand in for it."""

    def __init__(self, engine: Engine[Any], tables: Tables, widening: Widening) -> None:
        self._engine, self._tables, self.widening = engine, tables, widening
        self._prefix = f"__dpagg_{secrets.token_hex(8)}"
        self.must_be_empty: list[tuple[exp.Expr, str]] = []

    def rewrite_from(self, select: exp.Expr) -> int | None:
        """Returns the level of the unit column that this SELECT sees; None if it reads no private rows."""
        items = join_items(select)
        private = [bool(item) and any(map(self._tables.is_private, item.find_all(exp.Table))) for item in items]
        if len(items) > 1:
            check_join_kinds(select, private)
        levels = [self._rewrite(item) for item in items]
        check_constants(select, self._engine)
        self.must_be_empty += guard_joins(select, private, self._engine, self.widening)
        return next((level for level in levels if level is not None), None)

    def unit_name(self, level: int) -> str:
        return f"{self._prefix}_{level}"

    def _rewrite(self, item: exp.Expr | None) -> int | None:
        if isinstance(item, exp.Subquery):
            check_clauses(item, ("this", "alias"))
            return self._rewrite(item.this)
        if isinstance(item, exp.Select):
            return self._rewrite_step(item)
        if not isinstance(item, exp.Table):
            raise not_a_table(item)
        check_clauses(item, ("this", "db", "catalog", "alias"))
        private = self._tables.is_private(item)
        scan = self._tables.known(item).scan(self._tables.unit if private else None, self.unit_name(0))
        item.replace(exp.Subquery(this=scan, alias=item.args.get("alias") or exp.TableAlias(this=item.this)))
        return 0 if private else None

    def _rewrite_step(self, select: exp.Select) -> int | None:
        check_step(select, joins=True)
        level = self.rewrite_from(select)
        select.set("order", None)
        typed = Typed(select, self._engine, self.widening)
        if where := select.args.get("where"):
            where.set("this", typed.condition(where.this))
        for item in list(select.expressions):
            if not item.is_star and not isinstance(item, exp.Alias | exp.Column):
                item.replace(typed.column(item).as_(excerpt(item), quoted=True))
            for named in list(item.find_all(exp.Alias)) if item.is_star else [item]:  # REPLACE and RENAME
                if isinstance(named, exp.Alias):
                    if level is not None:
                        self._check_keeps_unit(named)
                    named.set("this", typed.column(named.this))
        if level is None:
            return None
        if self._tables.unit:
            select.append("expressions", exp.column(self.unit_name(level)).as_(self.unit_name(level + 1)))
        return level + 1

    def _check_keeps_unit(self, item: exp.Alias) -> None:
        unit = self._tables.unit
        copies_it = isinstance(item.this, exp.Column) and fold(item.this.name) == fold(item.alias)
        if unit and fold(item.alias) == fold(unit) and not copies_it:
            raise UnsupportedQueryError(
                f"The query overwrites the unit column {unit}, which says who is who. Rename it."
            )
