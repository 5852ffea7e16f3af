"""A mistyped constant would make every row NULL, and the answer pure noise. It depends on no data, so it is refused."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from sqlglot import exp

from dpagg.errors import UnsupportedQueryError
from dpagg.query.sql.engine import Engine
from dpagg.query.sql.rowwise import is_constant
from dpagg.query.sql.syntax import excerpt, over_same_rows, own_nodes

_COMPARISONS = (exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE, exp.NullSafeEQ, exp.NullSafeNEQ, exp.Between, exp.In)


def check_constants(select: exp.Expr, engine: Engine[Any]) -> None:
    for node in own_nodes(select):
        if casts := list(_casts(node, select, engine)):
            try:
                engine.fetch(exp.select(*(cast.as_(f"c{place}") for place, cast in enumerate(casts))))
            except Exception as error:  # each engine has its own
                complaint = str(error).strip().partition("\n")[0]
                raise UnsupportedQueryError(f"A constant in {excerpt(node)} is not valid. {complaint}") from None


def _casts(node: exp.Expr, select: exp.Expr, engine: Engine[Any]) -> Iterator[exp.Expr]:
    """The conversions of constants that this node asks for, or that the engine would add to compare them."""
    if type(node) is exp.Cast and is_constant(node):
        yield node
    operands = list(node.iter_expressions()) if isinstance(node, _COMPARISONS) else []
    texts = [operand for operand in operands if operand.is_string]
    subject = next((operand for operand in operands if not is_constant(operand)), None)
    if texts and subject:
        with suppress(UnsupportedQueryError):  # it is an alias or a released value, or is refused elsewhere
            (column,) = engine.columns(over_same_rows(select, [subject.copy()]))
            if column.type.lower() not in ("varchar", "string") and not column.enum:
                yield from (exp.cast(text, column.type, dialect=engine.dialect) for text in texts)
