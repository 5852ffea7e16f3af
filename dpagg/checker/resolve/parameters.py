"""Writes a query's parameters into it as constants, which stay values whatever text they hold."""

import datetime
from collections.abc import Mapping, Sequence
from decimal import Decimal

import numpy as np

from dpagg.checker.tree import build
from dpagg.checker.tree.nodes import Call, Cast, Constant, Expression, Node, Parameter, Query
from dpagg.errors import ArgumentError

Parameters = Sequence[object] | Mapping[str, object]


def bind(query: Query, params: Parameters | None) -> Query:
    if isinstance(params, str | bytes) or not isinstance(params, Sequence | Mapping | None):
        raise ArgumentError("params must be a list, for ? and $1, or a dict, for named parameters. Pass eps by name.")
    pairs = params.items() if isinstance(params, Mapping) else enumerate(params or (), 1)
    given = {str(name).lower(): value for name, value in pairs}
    if (wanted := {mark.name.lower() for mark in query.find(Parameter)}) != set(given):
        raise ArgumentError(f"The query has the parameters {sorted(wanted)}, but params gives {sorted(given)}.")

    def bound(node: Node) -> Node:
        match node:
            case Parameter():
                return _constant(given[node.name.lower()])
            # This is how x IN ? is read. In a list that is written out, text can stand for a date or a number.
            case Call(name="contains" | "array_contains", arguments=(Parameter(name=name), value), schema=()):
                listed = given[name.lower()]
                if isinstance(listed, list | tuple) and listed and all(each is not None for each in listed):
                    return build.operator("IN", value, *map(_constant, listed)).map(bound)
        return node.map(bound)

    return query.map(bound) if given else query


def _constant(value: object) -> Expression:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None:
        return build.NULL
    if isinstance(value, str):
        return build.text(value)
    if isinstance(value, bool):
        return Constant("boolean", str(value).lower())
    if isinstance(value, list | tuple):
        return build.syntax("array", *map(_constant, value))
    if isinstance(value, float) or (isinstance(value, Decimal) and not value.is_finite()):
        return Cast(build.text(repr(float(value))), "DOUBLE")
    if isinstance(value, int | Decimal):
        return Constant("number", format(Decimal(value), "f"))
    if isinstance(value, datetime.datetime):
        return Cast(build.text(value.isoformat(" ")), "TIMESTAMPTZ" if value.tzinfo else "DATETIME")
    if isinstance(value, datetime.date):
        return Cast(build.text(value.isoformat()), "DATE")
    raise ArgumentError(f"A parameter must be text, a number, a boolean, a date or a list, not {type(value).__name__}.")
