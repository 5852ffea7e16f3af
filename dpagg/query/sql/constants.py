"""A mistyped constant would make every row NULL, and the answer pure noise. It depends on no data, so it is refused."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from sqlglot import exp

from dpagg.errors import UnsupportedQueryError
from dpagg.query.sql.calls import is_dp_call
from dpagg.query.sql.engine import Engine
from dpagg.query.sql.rowwise import is_constant, is_row_node
from dpagg.query.sql.syntax import excerpt, fold, over_same_rows, own_nodes

_COMPARISONS = (exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE, exp.NullSafeEQ, exp.NullSafeNEQ, exp.Between, exp.In)


def check_constants(select: exp.Expr, engine: Engine[Any]) -> None:
    trials = [(node, trial) for node in own_nodes(select) for trial in _trials(node, select, engine)]
    if trials and _complaint([trial for _, trial in trials], engine):
        for node, trial in trials:
            if complaint := _complaint([trial], engine):
                raise UnsupportedQueryError(f"A constant in {excerpt(node)} is not valid. {complaint}")


def _complaint(trials: list[exp.Expr], engine: Engine[Any]) -> str | None:
    texts = (exp.Cast(this=trial.copy(), to=exp.DataType.build("TEXT")) for trial in trials)
    try:
        engine.fetch(exp.select(*(text.as_(f"c{place}") for place, text in enumerate(texts))))
    except Exception as error:  # each engine has its own
        return str(error).strip().partition("\n")[0]
    return None


def _stands_alone(node: exp.Expr | None) -> bool:
    """Whether it is a cast or a function call that can be evaluated with no table."""
    if not isinstance(node, exp.Cast | exp.Anonymous) or _is_method(node):
        return False
    return is_constant(node) and all(is_row_node(each) and not is_dp_call(each) for each in node.walk())


def _is_method(node: exp.Expr) -> bool:
    return isinstance(node.parent, exp.Dot) and node.arg_key == "expression"


def _trials(node: exp.Expr, select: exp.Expr, engine: Engine[Any]) -> Iterator[exp.Expr]:
    """Expressions that read no table, and that raise if a constant of this node is malformed."""
    if _stands_alone(node) and not _stands_alone(node.find_ancestor(exp.Cast, exp.Anonymous)):
        yield node
    if isinstance(node, exp.AtTimeZone) and node.args["zone"].is_string:
        yield exp.AtTimeZone(
            this=exp.cast(exp.Literal.string("2000-01-01"), "TIMESTAMP"), zone=node.args["zone"].copy()
        )
    if isinstance(node, exp.Anonymous) and fold(node.name).startswith("regexp_") and not _is_method(node):
        on_blank = node.copy()
        on_blank.set("expressions", [exp.Literal.string(""), *on_blank.expressions[1:]])
        if _stands_alone(on_blank):
            yield on_blank
    if isinstance(node, _COMPARISONS):
        yield from _implied_casts([operand.unnest() for operand in node.iter_expressions()], select, engine)


def _implied_casts(operands: list[exp.Expr], select: exp.Expr, engine: Engine[Any]) -> Iterator[exp.Expr]:
    """The conversions of text that the engine would add in order to compare these."""
    texts = [operand for operand in operands if operand.is_string]
    subject = next((operand for operand in operands if not is_constant(operand)), None)
    if texts and subject:
        with suppress(UnsupportedQueryError):  # it is an alias or a released value, or is refused elsewhere
            (column,) = engine.columns(over_same_rows(select, [subject.copy()]))
            if column.type.lower() not in ("varchar", "string") and not column.enum:
                yield from (exp.cast(text, column.type, dialect=engine.dialect) for text in texts)
