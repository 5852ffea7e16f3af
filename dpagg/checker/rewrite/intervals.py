"""A protected query's confidence=: each result that is directly an aggregate is followed by its interval's ends."""

from collections.abc import Container, Sequence
from dataclasses import replace
from typing import Any

from dpagg.checker.resolve.calls import is_dp_call
from dpagg.checker.resolve.ordinary import is_ordinary
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import fold, place_of
from dpagg.checker.tree.nodes import Compound, Item, Name, Node, Query, Select
from dpagg.errors import ArgumentError
from dpagg.query.results import SUFFIXES


def direct_places(query: Query, aggregations: Container[Select]) -> list[int]:
    """In a union, a column counts if it is such a call in every branch."""
    rows = [
        [select in aggregations and _is_plain_call(i.expression) for i in select.items] for select in _branches(query)
    ]
    places = [place for place, column in enumerate(zip(*rows, strict=False)) if all(column)]
    if not places:
        raise ArgumentError(
            "confidence adds intervals to the result's columns that are directly dp_ calls or ordinary aggregates, "
            "and it has none. Select each by itself, and round it in an outer query. Or give a dp_ call "
            "confidence := 0.95, and use its fields value, low and high."
        )
    return places


def with_ends(query: Query, places: Sequence[int]) -> Query:
    """Once the select lists read the release."""

    def moved(key: Any) -> Any:
        place = place_of(key)
        return build.number(place + 2 * sum(each < place - 1 for each in places)) if place else key

    order = tuple(key.map(moved) for key in query.order)
    if isinstance(query, Compound):
        return replace(query, branches=tuple(with_ends(branch, places) for branch in query.branches), order=order)
    items, taken = [], {fold(item.alias) for item in query.items}
    for place, item in enumerate(query.items):
        items.append(item)
        for suffix in SUFFIXES[1:] if place in places else ():
            if fold(name := item.alias + suffix) in taken:
                raise ArgumentError(f"confidence adds a column {name}, which the query has too. Rename it.")
            assert isinstance(item.expression, Name)
            table, column = item.expression.parts
            items.append(Item(build.name(table, column + suffix), name))
    return replace(
        query, items=tuple(items), order=order, distinct=query.distinct and tuple(map(moved, query.distinct))
    )


def _is_plain_call(node: Node) -> bool:
    return is_ordinary(node) or (is_dp_call(node) and "confidence" not in map(fold, node.labels))


def _branches(query: Query) -> list[Select]:
    return [each for branch in query.branches for each in _branches(branch)] if isinstance(query, Compound) else [query]
