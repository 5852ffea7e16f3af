"""What an aggregation reads, single rows or persons, as one thing for its planner."""

from collections.abc import Callable
from dataclasses import dataclass

from dpagg.checker.resolve.columns import labels_in
from dpagg.checker.resolve.names import Names
from dpagg.checker.rewrite.origins import stored_name
from dpagg.checker.rewrite.persons import Writer
from dpagg.checker.rewrite.source import Sources
from dpagg.checker.rules.persons import Trace
from dpagg.checker.rules.protected import Aggregation
from dpagg.checker.tree.nodes import Expression, Item, Select


@dataclass(frozen=True)
class Input:
    """`rows` selects the person, if there is a unit. The functions take expressions with their aliases written out."""

    rows: Select
    names: Names
    key: Callable[[Expression], Expression]
    value: Callable[[Expression], Expression]
    trace: Callable[[Expression], Trace]


def input_of(aggregation: Aggregation, sources: Sources) -> Input:
    select = aggregation.select
    if not aggregation.persons:
        below = sources.rows(select.source)
        scope = sources.scope(select, below)
        rows = Select((), below.source, select.where and scope.condition(scope.names.resolved(select.where)))
        return Input(rows, scope.names, scope.column, scope.value, lambda each: Trace(stored_name(each, below.origins)))
    lowered, facts = aggregation.persons
    writer, values = Writer(lowered.relation, sources.engine, sources.widening), lowered.values
    typed = writer.rows(lowered.relation, labels_in(*values.values()))
    own = writer.scope(typed, list(values.values()))
    assert typed.person
    return Input(
        Select((Item(typed.person, "u"),), typed.source),
        lowered.names,
        lambda each: own.column(values[each]),
        lambda each: own.value(values[each]),
        lambda each: facts.trace(values.get(each, each)),
    )
