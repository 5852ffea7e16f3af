"""Subqueries in expressions, as joins and groupings. The engine is never handed one that reads persons' rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dpagg.checker.resolve.columns import labels_in
from dpagg.checker.resolve.relations import Joined, Relation
from dpagg.checker.resolve.steps import Steps, aggregates_in, substituted
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import is_operator, own_nodes
from dpagg.checker.tree.nodes import Call, Constant, Expression, Kind, Node, Subquery
from dpagg.checker.tree.text import excerpt
from dpagg.errors import UnsupportedQueryError

_ZERO, _FALSE = build.number(0), Constant("boolean", "false")


@dataclass(frozen=True)
class Opened:
    """A subquery's rows, its conditions that name the query around it, and its select list."""

    relation: Relation
    conditions: tuple[Expression, ...]
    values: tuple[Expression, ...]


class Subqueries:
    """For the expressions of one SELECT, whose relation `steps` is building."""

    def __init__(self, steps: Steps, opened: Callable[[Subquery], Opened]) -> None:
        self._steps, self._opened = steps, opened
        self._before: Relation | None = None  # the rows without the subqueries' values

    def keep(self, conditions: Sequence[Expression]) -> None:
        """Plain conditions go first, since they may be what joins the tables."""
        self._steps.keep([each for each in conditions if not _holds_subquery(each)])
        for condition in filter(_holds_subquery, conditions):
            is_negated = is_operator(condition, "NOT")
            test = condition.children[0] if is_negated else condition
            if isinstance(test, Subquery) and (test.use == "EXISTS" or (test.use and not is_negated)):
                inner = self._open(test)
                matched = (*inner.conditions, *self._comparison(test, inner))
                kind = "ANTI" if is_negated else "SEMI"
                self._steps.relation = Joined(self._steps.relation, inner.relation, kind, matched)
            else:
                self._steps.keep(self.without([condition]))

    def without(self, values: Sequence[Expression]) -> list[Expression]:
        found: dict[Node, Expression] = {}

        def change(node: Node) -> Expression | None:
            if isinstance(node, Subquery) and node not in found:
                found[node] = self._value(node)
            return found.get(node)

        return [substituted(value, change) for value in values]

    def _open(self, subquery: Subquery) -> Opened:
        inner = self._opened(subquery)
        if subquery.use != "EXISTS" and len(inner.values) != 1:
            raise UnsupportedQueryError(f"The subquery {excerpt(subquery)} must give one column. Use EXISTS.")
        return inner

    def _comparison(self, test: Subquery, inner: Opened) -> list[Expression]:
        return [build.operator(test.use, *self.without([test.operand]), inner.values[0])] if test.operand else []

    def _value(self, subquery: Subquery) -> Expression:
        inner, rows = self._open(subquery), build.count_rows()
        if not subquery.use:
            if aggregates_in(inner.values):
                return self._aggregated(inner, inner.values)[0]
            only = build.call("min", inner.values[0], kind=Kind.AGGREGATE)
            return self._aggregated(inner, [build.when(build.operator("=", rows, build.number(1)), only)])[0]
        comparison = self._comparison(subquery, inner)
        matched = replace(inner, conditions=(*inner.conditions, *comparison))
        (is_found,) = self._aggregated(matched, [build.operator(">", rows, _ZERO)])
        if not comparison:
            return is_found
        operand: Any = comparison[0].children[0]
        is_unknown = build.operator("IS NULL", operand)
        if inner.conditions or not inner.relation.tables:  # else one person's NULL would count for all
            known = build.call("count", inner.values[0], kind=Kind.AGGREGATE)
            tests = [build.operator(">", rows, _ZERO), build.operator(">", rows, known)]
            has_rows, has_null = self._aggregated(inner, tests)
            is_unknown = build.operator("OR", has_null, build.operator("AND", has_rows, is_unknown))
        return build.operator("CASE", is_found, build.TRUE, is_unknown, build.NULL, _FALSE)

    def _aggregated(self, inner: Opened, values: Sequence[Expression]) -> list[Expression]:
        """The aggregates in these values are computed once for each combination of the outer columns that they use."""
        steps, calls = self._steps, aggregates_in(values)
        outer = sorted(labels_in(*inner.conditions, *calls) - inner.relation.labels)
        copies = {label: build.name(steps.labels.of(build.name(label))) for label in outer}

        def copied(node: Any) -> Any:
            def change(each: Any) -> Any:
                copy = copies.get(each.parts[0]) if hasattr(each, "parts") else None
                return copy and build.name(*copy.parts, *each.parts[1:])

            return substituted(node, change)

        side = Steps(inner.relation, steps.labels)
        if outer:
            if not (self._before and self._before.labels.issuperset(outer)):
                self._before = steps.relation
            side.relation = self._before
            side.add({copy.parts[0]: build.name(label) for label, copy in copies.items()})
            side.group(list(copies.values()), [], is_ours=True)
            side.relation = Joined(side.relation, inner.relation, "INNER", tuple(map(copied, inner.conditions)))
        else:
            side.keep(inner.conditions)
        made = side.group(list(copies.values()), list(map(copied, calls)), is_ours=bool(outer))
        back = tuple(build.operator("IS NOT DISTINCT FROM", build.name(label), copy) for label, copy in copies.items())
        steps.relation = Joined(steps.relation, side.relation, "LEFT", back, is_ours=True)
        results: dict[Node, Expression] = {call: _if_empty(call, made[copied(call)]) for call in calls}
        found = [substituted(value, results.get) for value in values]
        steps.check_grouped(found)
        return found


def _holds_subquery(condition: Node) -> bool:
    return any(isinstance(node, Subquery) for node in own_nodes(condition))


def _if_empty(call: Call, value: Expression) -> Expression:
    return build.syntax("coalesce", value, _ZERO) if call.name.startswith("count") else value
