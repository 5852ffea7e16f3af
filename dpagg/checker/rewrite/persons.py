"""Writes relations as SQL in which each private row carries its person, and nothing can raise.

The privacy claim is earned here, whatever the query's own conditions say: a join of two private sides also matches
on the person, and so does each grouping and each window. The person is in a column that no query can name.
"""

import itertools
from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from typing import Any

from dpagg.checker.engine import Column, Engine
from dpagg.checker.resolve.columns import label_of, labels_in
from dpagg.checker.resolve.relations import Grouped, Joined, Relation, Scan, Stacked, Step, Unnested, Windowed
from dpagg.checker.resolve.tables import Known
from dpagg.checker.rewrite.constants import check_constants
from dpagg.checker.rewrite.source import stored_value
from dpagg.checker.rewrite.steady import Form, Steady, breaks_ties
from dpagg.checker.rewrite.typed import Typed, TypedScope
from dpagg.checker.rewrite.widen import Widening
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import is_operator
from dpagg.checker.tree.nodes import Alias, Cast, Compound, Derived, Expression, Group, Item, Join, Select, Source
from dpagg.checker.tree.text import LABELLED, excerpt
from dpagg.errors import UnsupportedQueryError

Values = Mapping[str, Expression]


def within_person(values: Sequence[Expression], person: Expression | None) -> tuple[Expression, ...]:
    """The keys of a grouping, or the partitions of a window."""
    return (*values, person) if person else tuple(values)


def same_person(left: Expression | None, right: Expression | None) -> list[Expression]:
    return [build.operator("=", left, right)] if left and right else []


class Writer:
    def __init__(self, whole: Relation, engine: Engine[Any], widening: Widening) -> None:
        self._engine, self._widening, self._numbers = engine, widening, itertools.count()
        self._stored = {label: (scan.table, name) for scan in whole.scans for label, name in scan.columns.items()}

    def scope(self, rows: Typed, parts: Sequence[Expression]) -> TypedScope:
        """Also checks their constants."""
        scope = TypedScope(rows, parts, self._engine, self._widening)
        check_constants(parts, scope.type_of, self._engine)
        return scope

    def rows(self, relation: Relation, wanted: Set[str], held: Sequence[Expression] = ()) -> Typed:
        """With at least those of the wanted columns that it has.

        `held` are conditions that will be applied to these rows, with only inner joins and row-wise steps before that.
        """
        wanted = wanted & relation.labels
        match relation:
            case Scan():
                stored = {label: relation.columns[label] for label in sorted(wanted)}
                return self._scan(relation.table, stored, meets_parent=self._meets_parent(relation, held))
            case Step():
                return self._step(relation, wanted, held)
            case Joined():
                return self._joined(relation, wanted, held)
            case Grouped():
                return self._grouped(relation, wanted)
            case Windowed():
                return self._windowed(relation, wanted)
            case Unnested():
                return self._unnested(relation, wanted)
        assert isinstance(relation, Stacked)
        return self._stacked(relation, wanted)

    def _name(self, what: str) -> str:
        return f"__dpagg_{what}_{next(self._numbers)}"

    def _label(self) -> str:
        return f"{LABELLED}0_{self._name('part')}"

    def _select(self, rows: Typed, values: Values, columns: Mapping[str, Column], **clauses: Any) -> Typed:
        person = rows.person and self._name("person")
        items = [Item(value, label) for label, value in values.items()]
        items += [Item(rows.person, person)] if rows.person and person else []
        select = Select(tuple(items) or (Item(build.TRUE, self._label()),), rows.source, **clauses)
        return Typed(Derived(select, Alias(self._name("step"))), columns, build.name(person) if person else None)

    def _meets_parent(self, scan: Scan, held: Sequence[Expression]) -> bool:
        """Whether a linked table is joined along its link, to its parent's own key.

        Each joined row then has the parent row's person, whom the linked row reaches. So it need not be looked up.
        """
        if not (link := scan.table.link) or not link.parent:
            return False
        own = next(label for label, name in scan.columns.items() if name == link.column)
        pairs = ({label_of(side) or "" for side in each.children} for each in held if is_operator(each, "="))
        others = (other for pair in pairs if own in pair for other in pair - {own})
        return any(self._stored.get(other) == (link.parent, link.key) for other in others)

    def _scan(self, table: Known, stored: Mapping[str, str], *, meets_parent: bool = False) -> Typed:
        """A linked row is copied once for each distinct person that it reaches. One that reaches nobody is dropped."""
        link, key = None if meets_parent else table.link, self._label()
        stored = {**stored, key: link.column} if link and link.parent else stored
        own = {column.name: column for column in table.columns}
        values = {label: stored_value(own[name]) for label, name in stored.items()}
        text = Column("", "VARCHAR")
        columns = {label: replace(text if own[name].enum else own[name], name=label) for label, name in stored.items()}
        if link and not link.parent:
            person = stored_value(own[link.column])
            return self._select(Typed(table.table, {}, person), values, columns, where=_is_there(person))
        rows = self._select(Typed(table.table, {}, None), values, columns)
        if not (link and link.parent):
            return rows
        parent = self._scan(link.parent, {(other := self._label()): link.key})
        group = Group(within_person([build.name(other)], parent.person))
        owners = self._select(parent, _names([other]), {}, group=group)
        is_linked = build.operator("=", build.name(key), build.name(other))
        return Typed(Join(rows.source, owners.source, "INNER", is_linked), columns, owners.person)

    def _step(self, step: Step, wanted: Set[str], held: Sequence[Expression]) -> Typed:
        items = {label: value for label, value in step.items.items() if label in wanted}
        parts = [*step.conditions, *items.values()]
        below = self.rows(step.below, wanted | labels_in(*parts), (*held, *step.conditions))
        if not parts:
            return below
        scope = self.scope(below, parts)
        values = _names(wanted - items.keys()) | {label: scope.column(value) for label, value in items.items()}
        return self._select(
            below, values, self._types(below, values), where=build.all_of(scope.conditions(step.conditions))
        )

    def _types(self, rows: Typed, values: Values) -> dict[str, Column]:
        return TypedScope(rows, list(values.values()), self._engine, self._widening).types(values)

    def _joined(self, join: Joined, wanted: Set[str], held: Sequence[Expression]) -> Typed:
        wanted, is_inner = wanted | labels_in(*join.conditions), join.kind == "INNER"
        held = (*held, *join.conditions) if is_inner else () if join.kind == "FULL" else join.conditions
        left, right = self.rows(join.left, wanted, held if is_inner else ()), self.rows(join.right, wanted, held)
        both = Typed(Join(left.source, right.source, "CROSS"), {**left.columns, **right.columns}, None)
        conditions = self.scope(both, join.conditions).conditions(join.conditions)
        condition = build.all_of([*same_person(left.person, right.person), *conditions])
        source: Source = both.source
        if condition or join.kind != "INNER":
            source = Join(left.source, right.source, join.kind, condition or build.TRUE)
        person = left.person or right.person  # only an inner join has its persons on the right alone
        assert left.person or join.kind == "INNER" or not right.person
        if join.kind == "FULL" and left.person and right.person:
            person = build.syntax("coalesce", left.person, right.person)
        return Typed(source, left.columns if join.kind in ("SEMI", "ANTI") else both.columns, person)

    def _grouped(self, grouped: Grouped, wanted: Set[str]) -> Typed:
        calls = {label: call for label, call in grouped.calls.items() if label in wanted or not grouped.keys}
        below = self._in_one_form(self.rows(grouped.below, labels_in(*calls.values()) | {*grouped.keys}), grouped.keys)
        forms = {label: Steady(below, self._engine).aggregate(call) for label, call in calls.items()}
        keys = within_person([build.name(key) for key in grouped.keys], below.person)
        return self._computed(below, set(grouped.keys), forms, group=Group(keys) if keys else None)

    def _windowed(self, window: Windowed, wanted: Set[str]) -> Typed:
        call, kept = window.call, wanted - {window.label}
        if window.label not in wanted:
            return self.rows(window.below, wanted)
        assert call.over
        if breaks_ties(call):
            # By every column that can, in one order, so that each use of these rows breaks its ties alike.
            below, live = self.rows(window.below, window.below.labels), kept | labels_in(*call.arguments)
            labels = sorted(window.below.labels, key=lambda label: int(label.removeprefix(LABELLED).partition("_")[0]))
            read = [label for label in labels if label in live or Steady(below, self._engine).has_one_form(label)]
        else:
            below, read = self.rows(window.below, kept | labels_in(call)), []
        below = self._in_one_form(below, read)
        call = replace(call, over=replace(call.over, partitions=within_person(call.over.partitions, below.person)))
        form = Steady(below, self._engine).window(call, map(build.name, read))
        return self._computed(below, kept, {window.label: form})

    def _in_one_form(self, rows: Typed, labels: Sequence[str]) -> Typed:
        steady, names = Steady(rows, self._engine), _names(rows.columns.keys())
        values = names | {label: steady.one_form(names[label]) for label in labels}
        return rows if values == names else self._select(rows, values, rows.columns)

    def _computed(self, rows: Typed, kept: Set[str], forms: Mapping[str, Form], **clauses: Any) -> Typed:
        """The engine allows no aggregate in a guard, so the parts are put together in a second step."""
        parts = {part: self._label() for form in forms.values() for part in form.parts}
        inner = self._select(rows, _names(kept) | {label: part for part, label in parts.items()}, {}, **clauses)
        bound = self._engine.columns(build.select_all(inner.source))
        inner = replace(
            inner, columns={column.name: column for column in bound if column.name in (*kept, *parts.values())}
        )
        wholes = {label: form.whole(*(build.name(parts[part]) for part in form.parts)) for label, form in forms.items()}
        values = _names(kept) | {label: self._engine.guard(whole) for label, whole in wholes.items()}
        return self._select(inner, values, self._types(inner, values)) if forms else inner

    def _unnested(self, unnest: Unnested, wanted: Set[str]) -> Typed:
        below = self.rows(unnest.below, wanted | labels_in(unnest.call))
        (listed,) = labels_in(unnest.call)
        if not ((kind := below.columns[listed].type).endswith("]") or kind.startswith("array<")):
            raise UnsupportedQueryError(f"{excerpt(unnest.call)} needs a list, and is given {kind.partition('(')[0]}.")
        values = _names(wanted - {unnest.label}) | {unnest.label: unnest.call}
        return self._select(below, values, self._types(below, values))

    def _stacked(self, union: Stacked, wanted: Set[str]) -> Typed:
        """The engine would convert each branch to the common types outside any guard."""
        labels = sorted(wanted)
        sources = [{label: union.columns[label][place] for label in labels} for place in range(len(union.branches))]
        branches = [self.rows(each, set(own.values())) for each, own in zip(union.branches, sources, strict=True)]

        columns = (rows.columns[each] for rows, own in zip(branches, sources, strict=True) for each in own.values())
        if any(each.type.endswith("ENUM") and not each.enum for each in columns):  # the rest of its type is hidden
            raise UnsupportedQueryError("A UNION cannot take a list or a struct that holds an enum. Cast it to text.")

        def stacked(types: Mapping[str, Column]) -> Typed:
            selects = []
            for rows, own in zip(branches, sources, strict=True):
                values: dict[str, Expression] = {label: build.name(source) for label, source in own.items()}
                for label in (label for label in types if types[label].type != rows.columns[own[label]].type):
                    values[label] = self._engine.guard(Cast(values[label], types[label].type, is_try=True))
                selects.append(self._select(rows, values, types))
            queries = tuple(each.source.query for each in selects if isinstance(each.source, Derived))
            return replace(selects[0], source=Derived(Compound("UNION ALL", queries), Alias(self._name("step"))))

        bound = self._engine.columns(build.select_all(stacked({}).source))
        return stacked({column.name: column for column in bound if column.name in wanted})


def _names(labels: Set[str] | Sequence[str]) -> dict[str, Expression]:
    return {label: build.name(label) for label in sorted(labels)}


def _is_there(value: Expression) -> Expression:
    return build.operator("IS NOT NULL", value)
