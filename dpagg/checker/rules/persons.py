"""The rule for persons: below the final aggregate, each row comes from one person's rows and public tables alone.

rewrite/persons.py makes that so, by matching on the person in every join, grouping and window. That is not enough
where public rows would stay or go by who matches them, which is refused here. So is every step whose result the extra
match would change, since it would then be quietly wrong. Each kind of relation has one case.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from dpagg.checker.resolve.columns import label_of, labels_in
from dpagg.checker.resolve.relations import Grouped, Joined, Relation, Scan, Stacked, Step, Unnested, Windowed
from dpagg.checker.resolve.steps import across_persons
from dpagg.checker.resolve.tables import Known, Tables
from dpagg.checker.rules.rowwise import check_expression
from dpagg.checker.rules.within import check_aggregate, check_unnest, check_window
from dpagg.checker.tree.inspect import COMPARISONS, fold, is_call, is_operator
from dpagg.checker.tree.nodes import Cast, Expression, Name, Node, Over
from dpagg.checker.tree.text import LABEL, excerpt
from dpagg.errors import UnsupportedQueryError

T = TypeVar("T")
UNIT = "the unit"
_NEVER_NULL = (*COMPARISONS[:6], "IS NOT NULL")


@dataclass(frozen=True)
class Trace:
    """Of a column that is a private table's own, unchanged.

    If it tells whose the row is, `key` is UNIT, or else a link's. `pads` are the sides of outer joins that can make it
    NULL for any person.
    """

    stored: str | None
    key: object = None
    pads: frozenset[tuple[Joined, bool]] = frozenset()


@dataclass(frozen=True)
class Side:
    """Private columns that the query itself says are of one person."""

    name: str
    labels: frozenset[str]


@dataclass(frozen=True)
class Facts:
    """Public rows have no sides. A join has several until its `conditions`, or those above it, tie them together."""

    sides: tuple[Side, ...]
    traces: Mapping[str, Trace]
    conditions: tuple[Expression, ...] = ()

    def trace(self, value: Node) -> Trace:
        if is_call(value, "coalesce") and len(value.children) == 2:  # as for USING in a full join
            one, other = map(self.trace, value.children)
            is_whole = len(one.pads) == 1 and other.pads == {(join, not side) for join, side in one.pads}
            return Trace(None, one.key) if is_whole and one.key == other.key else Trace(None)
        return self.traces.get(label_of(value) or "", Trace(None))

    def tells_person(self, values: Iterable[Node]) -> bool:
        return any(trace.key and not trace.pads for trace in map(self.trace, values))


class Rule:
    def __init__(self, tables: Tables) -> None:
        self._tables, self._known = tables, dict[Relation, Facts]()

    def of_one(self, relation: Relation) -> Facts:
        """Refuses it unless each of its rows is of one person, or all are public."""
        facts = self._facts(relation)
        if facts.sides[1:]:
            raise self._mixes(facts)
        return facts

    def _facts(self, relation: Relation) -> Facts:
        if relation not in self._known:
            self._known[relation] = self._case(relation)
        return self._known[relation]

    def _case(self, relation: Relation) -> Facts:
        match relation:
            case Scan(table=table):
                traces = {label: Trace(name, self._key(table, name)) for label, name in relation.columns.items()}
                return Facts((Side(relation.name, relation.labels),), traces) if table.link else Facts((), {})
            case Step():
                return self._step(relation)
            case Joined():
                return self._joined(relation)
            case Stacked():
                return self._stacked(relation)
            case Unnested():
                check_unnest(relation.call)
                return self._facts(relation.below)
            case Windowed():
                facts, call = self.of_one(relation.below), relation.call
                if facts.sides and not facts.tells_person((call.over or Over()).partitions):
                    raise across_persons(f"the window {excerpt(call)}, across persons", self._by("PARTITION BY"))
                check_window(call)
                return facts
        assert isinstance(relation, Grouped)
        return self._grouped(relation)

    def _key(self, table: Known, column: str) -> object:
        """The same for all columns that links say are equal."""
        if table.link and table.link.column == column:
            return self._key(table.link.parent, table.link.key) if table.link.parent else UNIT
        links = (each.link for each in self._tables.private if each.link)
        return (table, column) if any(link.parent is table and link.key == column for link in links) else None

    def _step(self, step: Step) -> Facts:
        for expression in (*step.conditions, *step.items.values()):
            check_expression(expression)
        facts = _tied(self._facts(step.below), step.conditions)
        tests = (each for each in step.conditions if is_operator(each, *_NEVER_NULL))
        present = {label_of(operand) for test in tests for operand in test.children}
        traces = {
            label: replace(each, pads=frozenset()) if label in present else each for label, each in facts.traces.items()
        }
        facts = replace(facts, traces=traces)
        traces |= {label: facts.trace(value) for label, value in step.items.items()}
        for label, value in step.items.items() if facts.sides else ():
            self._check_keeps_unit(label, value, traces[label])
        made = {label: labels_in(value) for label, value in step.items.items()}
        sides = (replace(s, labels=s.labels | {label for label in made if made[label] & s.labels}) for s in facts.sides)
        return replace(facts, sides=tuple(sides))

    def _check_keeps_unit(self, label: str, value: Expression, trace: Trace) -> None:
        unit = fold(self._tables.unit or "")
        is_copy = isinstance(value, Name) and fold(LABEL.sub("", value.parts[-1])) == unit
        if fold(LABEL.sub("", label)) == unit and trace.key != UNIT and not is_copy:
            raise UnsupportedQueryError(
                f"The query overwrites the unit column {self._tables.unit}, which says who is who. Rename it."
            )

    def _joined(self, join: Joined) -> Facts:
        left, right = self._facts(join.left), self._facts(join.right)
        for condition in join.conditions:
            check_expression(condition)
        if (
            join.kind != "INNER"
            and (right.sides or (left.sides and join.kind == "FULL"))
            and not (left.sides and right.sides)
        ):
            how = "a subquery" if join.is_ours or join.kind in ("SEMI", "ANTI") else "an outer join"
            raise across_persons(
                f"{how} that keeps or drops public rows by whether any person matches them",
                "Start from the private table, and use JOIN or LEFT JOIN. public_keys can list every group.",
            )
        both = Facts(left.sides + right.sides, {**left.traces, **right.traces}, left.conditions + right.conditions)
        if join.kind == "INNER":
            return _tied(both, join.conditions)
        if join.kind == "FULL":
            self.of_one(join.left)
            self.of_one(join.right)
        # Here the conditions say nothing of a row that has no match, so they cannot tie two sides on the left.
        tied, sides = _tied(both, join.conditions), list(left.sides)
        for side in right.sides:
            whole = next(each.labels for each in tied.sides if side.labels <= each.labels)
            place = 0 if join.is_ours else next((p for p, own in enumerate(sides) if own.labels & whole), None)
            if place is None:
                raise self._mixes(replace(tied, sides=(left.sides[0], side)))
            sides[place] = replace(sides[place], labels=sides[place].labels | side.labels)
        traces = {**_padded(left, join, False, join.kind == "FULL"), **_padded(right, join, True, True)}
        return Facts(tuple(sides), {label: traces[label] for label in traces.keys() & join.labels}, left.conditions)

    def _grouped(self, grouped: Grouped) -> Facts:
        facts = self._facts(grouped.below) if grouped.is_ours and not grouped.calls else self.of_one(grouped.below)
        keys = [Name((label,)) for label in grouped.keys]
        if facts.sides and not (grouped.is_ours or facts.tells_person(keys)):
            calls = [f"the aggregate {excerpt(call)}" for call in grouped.calls.values()]
            what = f"GROUP BY or DISTINCT on {', '.join(map(excerpt, keys))}" if keys else "".join(calls[:1])
            fix = self._by("GROUP BY") + " Or release that result first, and write it into this query."
            raise across_persons(f"{what or 'an aggregate'}, across persons", fix)
        for call in grouped.calls.values():
            check_aggregate(call)
        traces = {label: facts.traces[label] for label in grouped.keys if label in facts.traces}
        return Facts(tuple(Side(side.name, grouped.labels) for side in facts.sides[:1]), traces)

    def _stacked(self, union: Stacked) -> Facts:
        branches = [self.of_one(each) for each in union.branches]
        if len({len(each.sides) for each in branches}) > 1:
            raise across_persons("a UNION with a public branch", "Leave that branch out, or add it to the result.")
        traces = {}
        for label, sources in union.columns.items():
            own = [facts.trace(Name((source,))) for facts, source in zip(branches, sources, strict=True)]
            stored, key = _only({each.stored for each in own}), _only({each.key for each in own})
            traces[label] = Trace(stored, key, frozenset().union(*(each.pads for each in own)))
        return Facts(tuple(Side(side.name, union.labels) for side in branches[0].sides), traces)

    def _by(self, clause: str) -> str:
        return f"{clause} {self._tables.unit}, or a column that links to it and that no outer join makes NULL."

    def _mixes(self, facts: Facts) -> UnsupportedQueryError:
        one, other = facts.sides[:2]
        between = (each for each in facts.conditions if labels_in(each) & one.labels and labels_in(each) & other.labels)
        return UnsupportedQueryError(
            f"The join or subquery between {one.name} and {other.name} could mix two persons: "
            f"{next(map(_why_no_tie, between), 'no condition matches them directly, and a public table cannot')}. "
            f"Match private tables with a plain = on the unit {self._tables.unit}, or on a link's two columns."
        )


def _only(found: set[T]) -> T | None:
    return found.pop() if len(found) == 1 else None


def _padded(facts: Facts, join: Joined, side: bool, may_be: bool) -> Mapping[str, Trace]:
    return {
        label: replace(each, pads=each.pads | {(join, side)}) if may_be else each
        for label, each in facts.traces.items()
    }


def _tied(facts: Facts, conditions: Sequence[Expression]) -> Facts:
    """Two sides are of one person where a plain equality holds between their columns of the same key."""
    sides = list(facts.sides)
    for condition in conditions:
        if is_operator(condition, "=") and len(keys := {facts.trace(each).key for each in condition.children}) == 1:
            met = [side for side in sides if side.labels & labels_in(condition)]
            if keys != {None} and met:
                whole = Side(met[0].name, frozenset().union(*(each.labels for each in met)))
                sides = [whole if side is met[0] else side for side in sides if side is met[0] or side not in met]
    return Facts(tuple(sides), facts.traces, (*facts.conditions, *conditions) if sides[1:] else ())


def _why_no_tie(condition: Expression) -> str:
    if is_operator(condition, "OR"):
        why = "can hold through OR"
    elif is_operator(condition, "IS NOT DISTINCT FROM"):
        why = "is a NULL-safe comparison"
    elif any(isinstance(each, Cast) for each in condition.children):
        why = "has a cast, which can merge ids"
    else:
        why = "is not an equality of the unit, or of a link, as it is stored"
    return f"{excerpt(condition)} {why}"
