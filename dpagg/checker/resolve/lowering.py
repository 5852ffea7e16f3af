"""Reads the SQL below an aggregate over persons into relations. What has no such form is refused by name."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dpagg.checker.engine import Engine
from dpagg.checker.resolve.clauses import Clauses, is_simple
from dpagg.checker.resolve.columns import Columns, LabelledNames, Shown, Visible, aliased, labels_in, merging, starred
from dpagg.checker.resolve.conditions import implied
from dpagg.checker.resolve.names import group_keys
from dpagg.checker.resolve.relations import Joined, Relation, Scan, Stacked
from dpagg.checker.resolve.resolver import Resolved
from dpagg.checker.resolve.steps import Labels, Steps, across_persons, aggregates_in, substituted
from dpagg.checker.resolve.subqueries import Opened, Subqueries
from dpagg.checker.resolve.tables import Tables, is_stored
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import alias_of, fold
from dpagg.checker.tree.nodes import (
    Alias,
    Call,
    Constant,
    Derived,
    Expression,
    Foreign,
    Item,
    Join,
    Kind,
    Limit,
    Name,
    Node,
    Query,
    Select,
    Source,
    Star,
    Subquery,
    Table,
)
from dpagg.errors import UnsupportedQueryError
from dpagg.query.columns import NO_SUCH_COLUMN

_KINDS = {",": "INNER", "CROSS": "INNER", "LEFT SEMI": "SEMI", "LEFT ANTI": "ANTI"}
_WHERE = "Choose rows with WHERE, or within a person with row_number(). For public rows, list a view in public_tables."
_CORRELATED = (
    "A subquery cannot aggregate across persons for each row around it: release that with GROUP BY, and join. Within "
    "a person, only its WHERE sees the query directly around it, and only with no GROUP BY. Or check the spelling."
)


@dataclass(frozen=True)
class Lowered:
    """The rows that an aggregation reads. `values` has its keys and its calls' values, in terms of labels."""

    relation: Relation
    names: LabelledNames
    visible: Visible
    values: dict[Expression, Expression]


class Lowering:
    def __init__(self, resolved: Resolved, tables: Tables, engine: Engine[Any]) -> None:
        self._resolved, self._tables, self._engine, self._labels = resolved, tables, engine, Labels()
        self._advice = _CORRELATED if any(resolved.query.find(Subquery)) else NO_SUCH_COLUMN

    def aggregation(self, select: Select, values: Sequence[Expression]) -> Lowered:
        steps, visible = self._from(select.source)
        names, subqueries = LabelledNames(select.items, visible), self._subqueries(steps, visible)
        subqueries.keep(implied(select.where and visible.bound(names.resolved(select.where))))
        wanted = [*group_keys(select, names), *map(names.resolved, values)]
        found = dict(zip(wanted, subqueries.without([visible.bound(each) for each in wanted]), strict=True))
        return Lowered(steps.relation, names, visible, found)

    def keys(self, select: Select) -> tuple[Relation, list[Expression]]:
        """The rows of a SELECT that groups or is DISTINCT, and what it tells them apart by."""
        steps, visible = self._from(select.source)
        items, aliases = self._items(select, visible)
        self._subqueries(steps, visible).keep(implied(select.where and visible.bound(select.where, aliases)))
        keys = Clauses(select, items, visible, aliases).keys
        return steps.relation, keys if select.group or select.distinct is None else [each.expression for each in items]

    def _subqueries(self, steps: Steps, visible: Visible) -> Subqueries:
        return Subqueries(steps, partial(self._opened, visible))

    def _from(self, source: Source | None, outer: Visible | None = None) -> tuple[Steps, Visible]:
        relation, columns = self._source(source)
        return Steps(relation, self._labels), Visible(columns, self._engine.dialect, outer, self._advice)

    def _source(self, source: Source | None) -> tuple[Relation, Columns]:
        dialect = self._engine.dialect
        match source:
            case Join():
                return self._join(source)
            case Derived():
                relation, columns = self._query(source.query)
                return relation, aliased(columns, source.alias, dialect)
            case Table() if is_stored(source):
                known, alias = self._tables.known(source), alias_of(source)
                columns = tuple(Shown("", each.name, self._labels.new(each.name)) for each in known.columns)
                scan = Scan(known, alias.name, {each.label: each.name for each in columns})
                return scan, aliased(columns, alias, dialect)
            case Table(call=None):
                cte = self._resolved.ctes[source.parts[0]]
                relation, columns = self._query(cte.query)
                columns = aliased(columns, Alias(source.alias.name, cte.columns[: len(columns)]), dialect)
                return relation, aliased(columns, source.alias, dialect)
            case Foreign() if source.construct != "VALUES":
                raise across_persons(source.construct, _WHERE)
        raise UnsupportedQueryError(
            "Below an aggregate over persons, each FROM must read a table. Put the values in a public table."
        )

    def _join(self, join: Join) -> tuple[Relation, Columns]:
        kind = _KINDS.get(side := join.kind.removeprefix("NATURAL "), side)
        if kind not in ("INNER", "LEFT", "RIGHT", "FULL", "SEMI", "ANTI"):
            raise across_persons(f"a {join.kind} JOIN", "Use JOIN, LEFT JOIN or EXISTS.")
        steps, visible = self._from(join.left)
        if isinstance(join.right, Table) and join.right.call and not is_stored(join.right):
            return self._unnested(join, kind, steps, visible)
        (right, columns), dialect = self._source(join.right), self._engine.dialect
        other, both = Visible(columns, dialect), Visible(visible.columns + columns, dialect)
        shared = (each.name for each in visible.columns if not each.is_hidden and other.matches(Name((each.name,))))
        using = list(shared) if side != join.kind else join.using
        pairs = [(visible.bound(Name((name,))), other.bound(Name((name,)))) for name in using]
        on = implied(join.condition and both.bound(join.condition))
        if join.condition and any(join.condition.find(Subquery)):
            raise across_persons("a subquery in a join's ON", "Move it to WHERE, or into the table that it filters.")
        conditions = [*(build.operator("=", *pair) for pair in pairs), *on]
        sides = (right, steps.relation, "LEFT") if kind == "RIGHT" else (steps.relation, right, kind)
        steps.relation = Joined(*sides, tuple(conditions))
        if kind in ("SEMI", "ANTI"):
            return steps.relation, visible.columns
        merged = [build.syntax("coalesce", *two) if kind == "FULL" else two[kind == "RIGHT"] for two in pairs]
        labels = steps.columns(merged)
        return steps.relation, merging(both.columns, pairs, [labels[each] for each in merged], dialect)

    def _unnested(self, join: Join, kind: str, steps: Steps, visible: Visible) -> tuple[Relation, Columns]:
        table = join.right
        assert isinstance(table, Table)
        assert table.call
        if kind != "INNER" or join.using:
            raise across_persons(f"a {join.kind} JOIN to unnest", "Join it with a comma.")
        label, dialect = steps.unnest(visible.bound(table.call)), self._engine.dialect
        element = Shown("", "unnest" if dialect == "duckdb" else "col", label)
        columns = visible.columns + aliased((element,), alias_of(table), dialect)
        steps.keep(implied(join.condition and Visible(columns, dialect).bound(join.condition)))
        return steps.relation, columns

    def _query(self, query: Query) -> tuple[Relation, Columns]:
        if query.limit:
            raise across_persons("LIMIT" if query.limit.count else "OFFSET", _WHERE)
        if isinstance(query, Select):
            return self._select(query)
        if query.operator not in ("UNION", "UNION ALL"):
            raise across_persons(query.operator, "Use UNION ALL with its columns in one order, or EXISTS.")
        branches, shown = zip(*map(self._query, query.branches), strict=True)
        if len(set(map(len, shown))) > 1:
            raise UnsupportedQueryError("The query cannot run: each branch of a UNION needs the same columns.")
        columns = tuple(Shown("", each.name, self._labels.new(each.name)) for each in shown[0])
        stacked = {each.label: tuple(own[place].label for own in shown) for place, each in enumerate(columns)}
        steps = Steps(Stacked(branches, stacked), self._labels)
        if query.operator == "UNION":
            steps.group([build.name(label) for label in stacked], [])
        return steps.relation, columns

    def _select(self, select: Select) -> tuple[Relation, Columns]:
        if select.sample:
            raise across_persons("a sample", _WHERE)
        if select.group and select.group.sets is not None:
            raise across_persons("ROLLUP, CUBE or GROUPING SETS", "Write each grouping, and use UNION ALL.")
        steps, visible = self._from(select.source)
        items, aliases = self._items(select, visible)
        self._subqueries(steps, visible).keep(implied(select.where and visible.bound(select.where, aliases)))
        clauses = Clauses(select, items, visible, aliases)
        values = [clauses.having, clauses.qualify, *clauses.first_by, *(item.expression for item in items)]
        if select.group or select.having or aggregates_in(values):
            before = [*clauses.keys, *aggregates_in(values)]
            plain: list[Any] = self._subqueries(steps, visible).without(before)
            made = steps.group(plain[: len(clauses.keys)], plain[len(clauses.keys) :])
            pairs = zip(before, plain, strict=True)
            after: dict[Node, Name] = {old: made[new] for old, new in pairs if not isinstance(old, Constant)}
            values = [substituted(value, after.get) for value in values]
            steps.check_grouped(values)
        subqueries = self._subqueries(steps, visible)
        subqueries.keep(implied(select.having and values[0]))
        qualify, *values = steps.without_windows(subqueries.without(values[1:]))
        steps.keep(implied(select.qualify and qualify))
        first_by, values = values[: len(clauses.first_by)], values[len(clauses.first_by) :]
        if select.distinct:
            if any(call.kind is Kind.UNNEST for value in values for call in value.find(Call)):
                raise across_persons("DISTINCT ON beside unnest", "Unnest in a subquery of its own.")
            steps.keep(steps.without_windows([clauses.is_first(first_by)]))
        columns = tuple(Shown("", item.alias, self._labels.new(item.alias)) for item in items)
        steps.add(dict(zip((each.label for each in columns), steps.without_unnest(values), strict=True)))
        if select.distinct == ():
            steps.group([build.name(each.label) for each in columns], [])
        return steps.relation, columns

    def _items(self, select: Select, visible: Visible) -> tuple[list[Item], dict[str, Expression]]:
        """The select list, each with its name, and what each alias stands for."""
        items: list[Item] = []
        aliases: dict[str, Expression] = {}
        for written in select.items:
            value = written.expression
            for item in self._starred(value, visible, select) if isinstance(value, Star) else [written]:
                own = item.expression
                name = item.alias or (own.parts[-1] if isinstance(own, Name) else self._engine.name_of(own))
                items.append(Item(visible.bound(own, aliases), name))
            if written.alias:
                aliases[fold(written.alias)] = items[-1].expression
        return items, aliases

    def _starred(self, star: Star, visible: Visible, select: Select) -> Iterator[Item]:
        """If it names no table, it stands for a struct's fields."""
        if (found := visible.expanded(star)) is not None:
            return found
        struct = visible.bound(Name(star.table))
        fields = self._engine.columns(self._resolved.standing_alone(Select((Item(Star(star.table)),), select.source)))
        values = (build.syntax(".", struct, build.text(each.name)) for each in fields)
        return starred(star, list(zip((Shown("", each.name, "") for each in fields), values, strict=True)))

    def _opened(self, outer: Visible, subquery: Subquery) -> Opened:
        query = subquery.query
        if subquery.use == "EXISTS" and query.limit == Limit(build.number(1), None):
            query = replace(query, limit=None)
        if not (isinstance(query, Select) and is_simple(query, may_aggregate=not subquery.use)):
            relation, columns = self._query(query)
            return Opened(relation, (), tuple(build.name(each.label) for each in columns))
        steps, visible = self._from(query.source, outer)
        items, aliases = self._items(query, visible)
        conditions, own = implied(query.where and visible.bound(query.where, aliases)), steps.relation.labels
        self._subqueries(steps, visible).keep([each for each in conditions if labels_in(each) <= own])
        correlated = tuple(each for each in conditions if not labels_in(each) <= own)
        return Opened(steps.relation, correlated, tuple(item.expression for item in items))
