"""Does arithmetic in wider types. In its own, a large row would overflow, and be left out or wrap without a word."""

import re
from dataclasses import dataclass, field, replace
from decimal import Decimal
from enum import IntEnum
from typing import Any

from dpagg.checker.engine import Column, TypeOf
from dpagg.checker.rewrite.lambdas import StandIns, closed, within
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import is_call, is_constant, is_operator
from dpagg.checker.tree.nodes import Call, Cast, Constant, Expression, Node, Operator
from dpagg.checker.tree.text import excerpt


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
    at_risk: list[Expression] = field(default_factory=list)

    @property
    def warning(self) -> str | None:
        for risk in self.at_risk:
            return (
                f"{excerpt(risk)} has to keep its own type here, so it is NULL where it overflows. If it could, cast "
                "an operand to BIGINT."
            )
        return None


_BITS = {"tinyint": 8, "smallint": 16, "int": 32, "integer": 32, "bigint": 64}
_BITS |= {"utinyint": 8, "usmallint": 16, "uinteger": 31, "ubigint": 63}  # unsigned, so short of the signed type
_WIDEST = {"duckdb": "HUGEINT", "spark": "DECIMAL(38, 0)"}

# What gives the same number whatever its operands' width: in a type that follows theirs, or in one of its own.
_FOLLOWING = r"[-+*/%@]|//|div|abs|coalesce|ifnull|nvl|nullif|if|try|greatest|least|round|floor|ceil(ing)?|trunc|p?mod"
_FIXED = r"\*\*|\^|sqrt|cbrt|pow(er)?|ln|log(2|10)?|exp|sign"


def can_overflow(node: Node) -> bool:
    is_fixed = is_constant(node) and not any(is_operator(each, "CASE") for each in node.walk())
    return is_call(node, "+", "-", "*", "abs", "@") and not is_fixed


def is_likely_to_overflow(node: Node, own: str) -> bool:
    """Whether ordinary values could do it, for a warning."""
    bits = _BITS.get(own.lower(), 64)
    of_columns = len(node.children) == 2 and not any(map(is_constant, node.children))
    if is_call(node, "*"):
        numbers = (each.text for each in node.children if isinstance(each, Constant) and each.kind == "number")
        is_small = any(abs(Decimal(text)) < 100 for text in numbers)
        return bits <= 16 or (bits < 63 and not is_small) or (of_columns and own.startswith("DECIMAL(18,"))
    is_difference = is_call(node, "-") and len(node.children) == 2
    return bits <= 16 or (bits == 32 and of_columns) or (bits in (31, 63) and is_difference)


def sees_width(node: Node) -> bool:
    """Whether its value can differ for equal integers of two types."""
    if isinstance(node, Cast):
        return bool(re.search("BIT|BINARY|BLOB|BYTEA", node.type.upper()))
    return isinstance(node, Call) and bool(re.search(r"hash|hex|bit|bin$|binary|sort_key|<<", node.name))


@dataclass(frozen=True)
class _Part:
    """An expression after widening, with what is known of it as it was written. `own` is its type, if a number's."""

    node: Any
    own: Column | None = None
    is_grown: bool = False
    is_constant: bool = True
    overflows: bool = False
    products: int = 0
    risk: Expression | None = None


def widened(expression: Expression, widening: Widening, type_of: TypeOf, dialect: str) -> Expression:
    """Wherever a wider result could mean something else, it is cast back."""
    part = _Widener(widening, type_of, dialect).visit(expression, {})
    found: Expression = part.node
    if part.own and part.is_grown:
        if widening.growth < (Growth.LIKELY if part.risk else Growth.ANY):
            widening.at_risk += filter(None, [part.risk])
            return Cast(found, part.own.type, is_try=True)
        widening.has_grown = True
    return found


@dataclass(frozen=True)
class _Widener:
    widening: Widening
    type_of: TypeOf
    dialect: str

    def visit(self, node: Any, stand_ins: StandIns) -> _Part:
        if not node.children:
            return _Part(node, is_constant=is_constant(node))
        parts = [self.visit(child, within(node, child, stand_ins)) for child in node.children]
        is_fixed = all(part.is_constant for part in parts) and not is_operator(node, "CASE")
        is_risky = not is_fixed and is_call(node, "+", "-", "*", "abs", "@")
        overflows = is_risky or any(part.overflows for part in parts)
        follows = is_operator(node, "CASE") or _is_call(node, _FOLLOWING)
        own = self.type_of(closed(_typed(node, parts), stand_ins)) if follows and overflows else None
        own = own if own and own.numeric else None
        risk = node if own and is_risky and is_likely_to_overflow(node, own.type) else None
        risk = risk or next((part.risk for part in parts if part.risk), None)
        products = is_call(node, "*") + sum(part.products for part in parts)
        if not _takes_any_width(node, own):
            parts = self._fitted(node, parts, stand_ins)
        children, is_grown = [part.node for part in parts], any(part.is_grown for part in parts)
        if own and is_risky and (wide := self._wider_type(node, own.type, products)):
            children[0], is_grown = self._widened(parts[0], wide), True
        if own and is_grown and self.dialect == "spark" and is_call(node, "/") and own.type == "double":
            children, is_grown = [Cast(each, "DOUBLE", is_try=True) for each in children], False  # or it is rounded
        return _Part(_with(node, children), own, bool(own) and is_grown, is_fixed, overflows, products, risk)

    def _wider_type(self, node: Node, own: str, products: int) -> str | None:
        """For a node that can overflow, and whose type is `own`. A sum of BIGINTs is left as it is."""
        if decimal := re.fullmatch(r"DECIMAL\((\d+),(\d+)\)", own):  # DuckDB's products stop at 18 digits
            return f"DECIMAL(38, {decimal[2]})" if decimal[1] == "18" and is_call(node, "*") else None
        bits = _BITS.get(own.lower())
        if bits is None or (bits == 64 and not is_call(node, "*")):
            return None
        fits = bits * (products + 1) <= 64 and not (products and bits == 31) and bits != 63
        return "BIGINT" if fits else _WIDEST[self.dialect]

    def _widened(self, operand: _Part, wide: str) -> Any:
        if wide.startswith("DECIMAL") and self.dialect == "duckdb":
            return build.syntax("*", operand.node, Cast(build.number(1), "DECIMAL(19, 0)"))
        return operand.node if wide == "BIGINT" and operand.is_grown else Cast(operand.node, wide, is_try=True)

    def _fitted(self, consumer: Node, parts: list[_Part], stand_ins: StandIns) -> list[_Part]:
        """Cast each wide operand to the widest integer that leaves the consumer's type as it was."""
        parts = list(parts)

        def type_with(place: int, kind: str) -> str | None:
            trial = [*parts[:place], replace(parts[place], own=Column("", kind)), *parts[place + 1 :]]
            found = self.type_of(closed(_typed(consumer, trial), stand_ins))
            return found.type if found else None

        for place, part in enumerate(parts):
            if part.own and part.is_grown:
                bits, kind = _BITS.get(part.own.type.lower(), 64), None
                if bits < 63 and not sees_width(consumer) and (before := type_with(place, part.own.type)):
                    wider = ("BIGINT", "INTEGER")[: 1 + (bits < 31)]
                    kind = next((each for each in wider if type_with(place, each) == before), None)
                if kind is None and part.risk:
                    self.widening.at_risk.append(part.risk)
                kind = kind or part.own.type
                parts[place] = replace(part, node=Cast(part.node, kind, True), own=Column("", kind), is_grown=False)
        return parts


def _with(node: Node, children: list[Any]) -> Any:
    remaining = iter(children)
    return node.map(lambda _: next(remaining))


def _typed(node: Node, parts: list[_Part]) -> Any:
    """The node with a constant for each operand whose type is known, so that asking for its own takes little text."""
    pairs = zip(node.children, parts, strict=True)
    return _with(node, [Cast(build.number(0), part.own.type) if part.own else child for child, part in pairs])


def _takes_any_width(node: Node, own: Column | None) -> bool:
    if isinstance(node, Cast):
        return not sees_width(node)
    if (isinstance(node, Operator) and node.symbol != "CASE") or _is_call(node, _FIXED):
        return True
    has_varying_digits = is_call(node, "round", "trunc") and not all(map(is_constant, node.children[1:]))
    return bool(own) and not has_varying_digits


def _is_call(node: Node, names: str) -> bool:
    return isinstance(node, Call) and bool(node.arguments) and bool(re.fullmatch(names, node.name))
