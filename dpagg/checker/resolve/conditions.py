"""A condition as a list of parts that must all hold."""

from typing import Any

from dpagg.checker.tree.inspect import is_operator
from dpagg.checker.tree.nodes import Expression


def conjuncts(condition: Any) -> list[Expression]:
    if condition and is_operator(condition, "AND"):
        return [each for operand in condition.operands for each in conjuncts(operand)]
    return [condition] if condition else []


def implied(condition: Any) -> list[Expression]:
    """Its conjuncts, and the equalities that every branch of an OR repeats, which may be all that joins two tables."""
    found = conjuncts(condition)
    for each in [each for each in found if is_operator(each, "OR")]:
        first, *rest = map(implied, each.children)
        found += [part for part in first if is_operator(part, "=") and all(_is_among(part, other) for other in rest)]
    return list(dict.fromkeys(found))


def _is_among(equality: Expression, others: list[Expression]) -> bool:
    return any(is_operator(other, "=") and set(other.children) == set(equality.children) for other in others)
