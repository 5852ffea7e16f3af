"""A protected query's confidence=: each result that is directly a dp_ call is followed by its interval's ends."""

from sqlglot import exp

from dpagg.errors import ArgumentError
from dpagg.query.results import SUFFIXES
from dpagg.query.sql.calls import is_dp_call
from dpagg.query.sql.syntax import fold


def direct_calls(query: exp.Expr) -> list[exp.Expr]:
    """In a union, a column counts if it is such a call in every branch."""
    branches = [[item.unalias().unnest() for item in select.expressions] for select in _branches(query)]
    return [call for column in zip(*branches, strict=False) if all(map(_is_plain_call, column)) for call in column]


def add_ends(query: exp.Expr, places: list[int]) -> None:
    """Once the select lists read the release. `places` are those of the direct calls."""
    for select in _branches(query):
        items, taken = [], {fold(item.alias) for item in select.expressions}
        for place, item in enumerate(select.expressions):
            items.append(item)
            for suffix in SUFFIXES[1:] if place in places else ():
                if fold(name := item.alias + suffix) in taken:
                    raise ArgumentError(f"confidence adds a column {name}, which the query has too. Rename it.")
                column = item.this.unnest()
                items.append(exp.column(column.name + suffix, column.table).as_(name, quoted=True))
        select.set("expressions", items)
    for clause in query.find_all(exp.Order, exp.Distinct):
        if clause.parent is not None and _is_top(clause.parent, query):
            keys = clause.args["on"].expressions if clause.args.get("on") else [key.this for key in clause.expressions]
            for key in (key.unnest() for key in keys if key.unnest().is_int):
                key.set("this", str(int(key.name) + 2 * sum(place < int(key.name) - 1 for place in places)))


def places_of(query: exp.Expr, calls: list[exp.Expr]) -> list[int]:
    items = _branches(query)[0].expressions if calls else []
    return [place for place, item in enumerate(items) if any(item.unalias().unnest() is call for call in calls)]


def _is_plain_call(node: exp.Expr) -> bool:
    named = (each.this.name for each in node.expressions if isinstance(each, exp.PropertyEQ | exp.Kwarg))
    return is_dp_call(node) and "confidence" not in map(fold, named)


def _branches(query: exp.Expr) -> list[exp.Expr]:
    if isinstance(query, exp.SetOperation):
        return [*_branches(query.this), *_branches(query.expression)]
    return _branches(query.this) if isinstance(query, exp.Subquery) else [query]


def _is_top(node: exp.Expr, query: exp.Expr) -> bool:
    while node is not query and isinstance(node.parent, exp.SetOperation | exp.Subquery):
        node = node.parent
    return node is query
