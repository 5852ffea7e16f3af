"""Builds a relation step by step, taking out of each expression whatever does not work row by row."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from dpagg.checker.resolve.columns import label_of, labels_in
from dpagg.checker.resolve.relations import Grouped, Relation, Step, Unnested, Windowed
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import is_constant, own_nodes
from dpagg.checker.tree.nodes import Call, Expression, Kind, Name, Node, Over, Query, Star
from dpagg.checker.tree.text import LABELLED, excerpt
from dpagg.errors import UnsupportedQueryError

MAX_LABELS = 200_000


def across_persons(construct: str, fix: str) -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"A protected query cannot read persons' rows through {construct}. Below the final aggregate, each row must "
        f"come from one person's rows and public tables alone. {fix}"
    )


class Labels:
    def __init__(self) -> None:
        self._numbers = itertools.count()

    def new(self, name: str) -> str:
        if (number := next(self._numbers)) > MAX_LABELS:
            raise UnsupportedQueryError("The query is too large once its CTEs are written out. Use fewer copies.")
        return f"{LABELLED}{number}_{name}"

    def of(self, value: Node) -> str:
        """For a value that the query did not name."""
        return self.new(re.sub(r"\W", "_", excerpt(value)) + "_" * (not isinstance(value, Name)))


def is_aggregate(node: Node) -> bool:
    return isinstance(node, Call) and node.kind is Kind.AGGREGATE and not node.over


def aggregates_in(nodes: Iterable[Node]) -> list[Call]:
    """The outermost ones, without those of subqueries."""
    found = (each for node in nodes for each in node.walk(lambda n: is_aggregate(n) or isinstance(n, Query)))
    return list(dict.fromkeys(each for each in found if isinstance(each, Call) and is_aggregate(each)))


def substituted(node: Any, change: Callable[[Any], Node | None]) -> Any:
    """From the top down, and not inside subqueries."""
    if isinstance(node, Query):
        return node
    return change(node) or node.map(lambda child: substituted(child, change))


class Steps:
    """Its methods add to `relation`. They take expressions whose names are labels."""

    def __init__(self, relation: Relation, labels: Labels) -> None:
        self.relation, self.labels = relation, labels

    def keep(self, conditions: Sequence[Expression]) -> None:
        if conditions:
            self.relation = Step(self.relation, tuple(conditions), {})

    def add(self, items: dict[str, Expression]) -> None:
        if items and isinstance(last := self.relation, Step) and not last.items:
            self.relation = replace(last, items=items)
        elif items:
            self.relation = Step(self.relation, (), items)

    def columns(self, values: Iterable[Expression]) -> dict[Expression, str]:
        """A label for each value."""
        found = {value: label_of(value) or self.labels.of(value) for value in values}
        self.add({label: value for value, label in found.items() if not label_of(value)})
        return found

    def group(self, keys: Sequence[Expression], calls: Sequence[Call], *, is_ours: bool = False) -> dict[Node, Name]:
        """Returns what now stands for each key and call."""
        plain = [_plain(call) for call in calls]
        named = self.columns([*keys, *(argument for call in plain for argument in call.arguments)])
        labels = {call: self.labels.of(call) for call in calls}
        made = {labels[call]: _over_columns(each, named) for call, each in zip(calls, plain, strict=True)}
        self.relation = Grouped(self.relation, tuple(dict.fromkeys(named[key] for key in keys)), made, is_ours)
        return {node: build.name(label) for node, label in (*((key, named[key]) for key in keys), *labels.items())}

    def without_windows(self, values: Sequence[Expression]) -> list[Expression]:
        found: dict[Node, Name] = {}
        for call in (node for value in values for node in own_nodes(value) if isinstance(node, Call) and node.over):
            if call not in found:
                plain, over = _plain(call), call.over or Over()
                operands = (*over.partitions, *(key.expression for key in over.order), *plain.arguments[:1])
                named = self.columns([*operands, *(each for each in plain.arguments[1:] if not is_constant(each))])
                if call.name == "ntile":
                    named.pop(plain.arguments[0] if plain.arguments else build.NULL, None)
                found[call] = build.name(label := self.labels.of(call))
                self.relation = Windowed(self.relation, label, _over_columns(plain, named))
        return [substituted(value, found.get) for value in values]

    def without_unnest(self, values: Sequence[Expression]) -> list[Expression]:
        nodes = (node for value in values for node in own_nodes(value))
        calls = {node for node in nodes if isinstance(node, Call) and node.kind is Kind.UNNEST}
        if len(calls) > 1:
            raise across_persons("several unnests in one SELECT", "Unnest each in a subquery of its own.")
        found: dict[Node, Name] = {call: build.name(self.unnest(call)) for call in calls}
        return [substituted(value, found.get) for value in values]

    def unnest(self, call: Call) -> str:
        named, label = self.columns(call.arguments), self.labels.of(call)
        self.relation = Unnested(self.relation, label, _over_columns(replace(call, kind=Kind.UNNEST), named))
        return label

    def check_grouped(self, values: Iterable[Expression]) -> None:
        for label in sorted(labels_in(*values) - self.relation.labels):
            raise UnsupportedQueryError(
                f"The query cannot run: {excerpt(build.name(label))} must be in GROUP BY, or in an aggregate."
            )


def _plain(call: Call) -> Call:
    """Every count as count(x), and FILTER as a NULL value."""
    arguments = call.arguments
    if call.name in ("count", "count_star") and arguments in ((), (Star(),)):
        call, arguments = replace(call, name="count"), (build.TRUE,)
    elif call.name in ("count_if", "countif") and len(arguments) == 1 and not call.distinct:
        call, arguments = replace(call, name="count"), (build.when(arguments[0], build.TRUE),)
    if (kept := call.filter) and arguments and call.name not in ("first_value", "last_value", "nth_value"):
        call, arguments = replace(call, filter=None), (build.when(kept, arguments[0]), *arguments[1:])
    return replace(call, arguments=arguments)


def _over_columns(call: Call, named: dict[Expression, str]) -> Call:
    def column(value: Expression) -> Expression:
        return build.name(named[value]) if value in named else value

    first, later = call.arguments[:1], call.arguments[1:]
    arguments = (*map(column, first), *(each if is_constant(each) else column(each) for each in later))
    if over := call.over:
        order = tuple(replace(key, expression=column(key.expression)) for key in over.order)
        over = replace(over, partitions=tuple(map(column, over.partitions)), order=order)
    return replace(call, arguments=arguments, over=over)
