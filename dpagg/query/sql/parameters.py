"""Writes a query's parameters into it as literals, which stay values whatever text they hold."""

import datetime
from collections.abc import Mapping, Sequence
from decimal import Decimal

import numpy as np
from sqlglot import exp

from dpagg.errors import ArgumentError

Parameters = Sequence[object] | Mapping[str, object]


def bind(query: exp.Expr, params: Parameters | None) -> None:
    if isinstance(params, str | bytes) or not isinstance(params, Sequence | Mapping | None):
        raise ArgumentError("params must be a list, for ? and $1, or a dict, for named parameters.")
    pairs = params.items() if isinstance(params, Mapping) else enumerate(params or (), 1)
    given = {str(name).lower(): value for name, value in pairs}
    marks = [(mark, mark.name.removeprefix("?").lower()) for mark in query.find_all(exp.Placeholder)]
    if (wanted := {name for _, name in marks}) != set(given):
        raise ArgumentError(f"The query has the parameters {sorted(wanted)}, but params gives {sorted(given)}.")
    for mark, name in marks:
        value = given[name]
        if mark.arg_key == "field" and isinstance(mark.parent, exp.In) and isinstance(value, list | tuple):
            mark.parent.set("expressions", [_literal(each) for each in value] or [exp.null()])
            mark.pop()
        else:
            mark.replace(_literal(value))


def _literal(value: object) -> exp.Expr:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, list | tuple):
        return exp.Array(expressions=[_literal(each) for each in value])
    if isinstance(value, float) or (isinstance(value, Decimal) and not value.is_finite()):
        return exp.cast(exp.Literal.string(repr(float(value))), "DOUBLE")
    if isinstance(value, int | Decimal) and not isinstance(value, bool):
        number = exp.Literal(this=format(Decimal(value).copy_abs(), "f"), is_string=False)
        return exp.Paren(this=exp.Neg(this=number)) if value < 0 else number
    if isinstance(value, datetime.datetime):
        return exp.cast(exp.Literal.string(value.isoformat(" ")), "TIMESTAMPTZ" if value.tzinfo else "TIMESTAMPNTZ")
    if isinstance(value, datetime.date):
        return exp.cast(exp.Literal.string(value.isoformat()), "DATE")
    if value is None or isinstance(value, str | bool):
        return exp.convert(value)
    raise ArgumentError(f"A parameter must be text, a number, a boolean, a date or a list, not {type(value).__name__}.")
