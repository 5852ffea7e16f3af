"""Does arithmetic in wider types. In its own, a large row would overflow, and be left out or wrap without a word."""

import re
from dataclasses import dataclass, field
from enum import IntEnum

from sqlglot import exp

from dpagg.query.sql.engine import Column, TypesOf
from dpagg.query.sql.rowwise import is_constant
from dpagg.query.sql.syntax import excerpt, fold


class Growth(IntEnum):
    """Which results may come in a wider type. The parts of an expression always may."""

    NONE = 0  # as for a side of a join, whose types must match
    LIKELY = 1  # those that ordinary values could overflow
    ANY = 2


@dataclass
class Widening:
    """How far one query's keys and columns may grow; whether any did; and what may still overflow."""

    growth: Growth
    has_grown: bool = False
    at_risk: list[str] = field(default_factory=list)


_BITS = {"tinyint": 8, "smallint": 16, "int": 32, "integer": 32, "bigint": 64}
_BITS |= {"utinyint": 8, "usmallint": 16, "uinteger": 31, "ubigint": 63}  # unsigned, so short of the signed type
_WIDEST = {"duckdb": "HUGEINT", "spark": "DECIMAL(38, 0)"}

# What gives the same number whatever its operands' width: in a type that follows theirs, or in one of its own.
_FOLLOWING = (exp.Paren, exp.Add, exp.Sub, exp.Mul, exp.Neg, exp.Abs, exp.Div, exp.IntDiv, exp.Mod, exp.Case, exp.If)
_FOLLOWING_CALLS = r"abs|coalesce|ifnull|nvl|nullif|if|try|greatest|least|round|floor|ceil(ing)?|trunc|p?mod"
_FIXED = (exp.Predicate, exp.Connector, exp.Not, exp.Cast, exp.Pow)
_FIXED_CALLS = r"sqrt|cbrt|pow(er)?|ln|log(2|10)?|exp|sign"


def can_overflow(node: exp.Expr) -> bool:
    is_arithmetic = isinstance(node, exp.Add | exp.Sub | exp.Mul | exp.Neg | exp.Abs) or _is_call(node, "abs")
    return is_arithmetic and not (is_constant(node) and not node.find(exp.Case))


def is_likely_to_overflow(node: exp.Expr, own: str) -> bool:
    """Whether ordinary values could do it, for a warning."""
    bits = _BITS.get(own.lower(), 64)
    of_columns = isinstance(node, exp.Binary) and not any(map(is_constant, node.iter_expressions()))
    if isinstance(node, exp.Mul):
        is_small = any(each.is_number and abs(each.to_py()) < 100 for each in node.iter_expressions())
        return bits <= 16 or (bits < 63 and not is_small) or (of_columns and own.startswith("DECIMAL(18,"))
    return bits <= 16 or (bits == 32 and of_columns) or (bits in (31, 63) and isinstance(node, exp.Sub))


def _wider_type(node: exp.Expr, own: str, dialect: str) -> str | None:
    """For a node that can overflow, and whose type is `own`. A sum of BIGINTs is left as it is."""
    if decimal := re.fullmatch(r"DECIMAL\((\d+),(\d+)\)", own):  # DuckDB's products stop at 18 digits
        return f"DECIMAL(38, {decimal[2]})" if decimal[1] == "18" and isinstance(node, exp.Mul) else None
    bits, products = _BITS.get(own.lower()), len(list(node.find_all(exp.Mul)))
    if bits is None or (bits == 64 and not isinstance(node, exp.Mul)):
        return None
    return (
        "BIGINT" if bits * (products + 1) <= 64 and not (products and bits == 31) and bits != 63 else _WIDEST[dialect]
    )


def sees_width(node: exp.Expr) -> bool:
    """Whether its value can differ for equal integers of two types."""
    is_bits = isinstance(node, exp.Cast) and re.search("BIT|BINARY|BLOB", node.to.sql())
    is_named = isinstance(node, exp.Anonymous) and re.search(r"hash|hex|bit|bin$|binary|sort_key", fold(node.name))
    return bool(is_bits or is_named or isinstance(node, exp.BitwiseLeftShift))


def widened(expression: exp.Expr, widening: Widening, types_of: TypesOf, dialect: str) -> exp.Expr:
    """Changes the expression in place. Wherever a wider result could mean something else, it is cast back."""
    nodes = [
        node
        for node in expression.walk(bfs=False)
        if _follows(node) and not isinstance(node, exp.If) and any(map(can_overflow, node.walk()))
    ]
    if not nodes:
        return expression
    types = {id(node): column for node, column in zip(nodes, types_of(nodes), strict=True)}
    likely = {id(node): excerpt(node) for node in filter(can_overflow, nodes) if _is_likely(node, types[id(node)])}
    holder = exp.Paren(this=expression)
    grown: set[int] = set()
    for node in reversed(list(expression.walk(bfs=False))):
        own = types.get(id(node))
        if isinstance(node, exp.If) and any(id(child) in grown for child in node.iter_expressions()):
            grown.add(id(node))
        if not (own and own.numeric):
            continue
        if can_overflow(node) and (wide := _wider_type(node, own.type, dialect)):
            operand = node.expressions[0] if isinstance(node, exp.Anonymous) else node.this
            if wide.startswith("DECIMAL") and dialect == "duckdb":
                _wrap(operand, exp.Mul(expression=exp.cast(exp.Literal.number(1), "DECIMAL(19, 0)")), paren=True)
            elif not (wide == "BIGINT" and id(operand) in grown):
                _cast(operand, wide, dialect)
        elif not any(id(child) in grown for child in node.iter_expressions()):
            continue
        if dialect == "spark" and isinstance(node, exp.Div) and own.type == "double":  # decimals would round it
            for operand in list(node.iter_expressions()):
                _cast(operand, "DOUBLE", dialect)
            continue
        risks = [likely[id(each)] for each in node.walk() if id(each) in likely]
        if node.parent is holder and widening.growth >= (Growth.LIKELY if risks else Growth.ANY):
            widening.has_grown = True
        elif node.parent is not holder and _takes_any_width(node.parent, types):
            grown.add(id(node))
        elif not _fit(node, own.type, None if node.parent is holder else types_of, dialect):
            widening.at_risk += risks
    result: exp.Expr = holder.this.pop()
    return result


def _is_likely(node: exp.Expr, own: Column | None) -> bool:
    return own is not None and is_likely_to_overflow(node, own.type)


def _fit(node: exp.Expr, own: str, types_of: TypesOf | None, dialect: str) -> bool:
    """Cast a wide operand to the widest integer that leaves its consumer's type as it was. False if that is its own."""
    cast = _cast(node, own, dialect)
    consumer, bits = cast.parent or cast, _BITS.get(own.lower(), 64)
    if types_of and bits < 63 and not sees_width(consumer) and (before := types_of([consumer])[0]):
        for kind in ("BIGINT", "INTEGER")[: 1 + (bits < 31)]:
            cast.set("to", exp.DataType.build(kind, dialect=dialect))
            if (after := types_of([consumer])[0]) and after.type == before.type:
                return True
        cast.set("to", exp.DataType.build(own, dialect=dialect))
    return False


def _takes_any_width(parent: exp.Expr | None, types: dict[int, Column | None]) -> bool:
    if isinstance(parent, exp.If):
        parent = parent.parent
    if isinstance(parent, exp.Cast):
        return not sees_width(parent)
    if isinstance(parent, _FIXED) or _is_call(parent, _FIXED_CALLS):
        return True
    own = types.get(id(parent))
    return bool(own and own.numeric) and not _is_call(parent, "round|trunc", digits=True)


def _follows(node: exp.Expr) -> bool:
    return isinstance(node, _FOLLOWING) or _is_call(node, _FOLLOWING_CALLS)


def _is_call(node: exp.Expr | None, names: str, digits: bool = False) -> bool:
    if not isinstance(node, exp.Anonymous) or isinstance(node.parent, exp.Dot) or not node.expressions:
        return False
    return bool(re.fullmatch(names, fold(node.name))) and not (digits and all(map(is_constant, node.expressions[1:])))


def _cast(node: exp.Expr, kind: str, dialect: str) -> exp.Expr:
    return _wrap(node, exp.TryCast(to=exp.DataType.build(kind, dialect=dialect)))


def _wrap(node: exp.Expr, around: exp.Expr, paren: bool = False) -> exp.Expr:
    node.replace(exp.Paren(this=around) if paren else around)
    around.set("this", exp.Paren(this=node) if paren else node)
    return around
