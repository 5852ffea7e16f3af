"""Makes a row-wise expression safe to run, by the types that the engine gives its parts."""

import re
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

from dpagg.checker.engine import Column, Engine
from dpagg.checker.resolve.names import Names
from dpagg.checker.rewrite.widen import Growth, Widening, widened
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import is_call, is_operator
from dpagg.checker.tree.nodes import Cast, Constant, Expression, Item, Name, Node, Source, Variable
from dpagg.errors import UnsupportedQueryError

_PLAIN_TYPE = re.compile(r'(?!.*(?i:enum|struct<))[\w ,()\[\]<>"]+')


def is_plain_type(kind: str) -> bool:
    """Whether a NULL can be cast to it by this name."""
    return bool(_PLAIN_TYPE.fullmatch(kind))


def with_try(expression: Expression, guard: Callable[[Expression], Expression], *, casts: bool = True) -> Expression:
    """Apply an engine's `guard`, which turns an error into NULL, to an expression.

    Casts, and the operands of OR, AND, IS and coalesce, are guarded by themselves, so that one bad value does
    not void a result that does not depend on it.
    """

    def guarded(node: Any, by_itself: bool) -> Any:
        tolerant = iter(_tolerant(node))
        node = node.map(lambda child: guarded(child, next(tolerant, False)))
        if casts and isinstance(node, Cast):
            node = Cast(node.operand, node.type, is_try=True)
        return guard(node) if by_itself and not isinstance(node, Name | Variable | Constant) else node

    found: Expression = guarded(expression, True)
    return found


def _tolerant(node: Node) -> list[bool]:
    """For the first few operands, whether the node can have a value though that one is NULL."""
    size = len(node.children)
    is_truth_test = is_operator(node, "IS DISTINCT FROM", "IS NOT DISTINCT FROM")
    is_truth_test = is_truth_test and isinstance(node.children[1], Constant)
    if is_truth_test or is_operator(node, "AND", "OR", "IS NULL", "IS NOT NULL"):
        return [True] * size
    if is_operator(node, "CASE") or is_call(node, "if"):
        return [True, False] * (size // 2)
    return [True] * size * is_call(node, "coalesce", "ifnull", "nvl")


class Scope:
    """For the expressions of one SELECT, whose FROM is already in its final form."""

    def __init__(self, items: Sequence[Item], source: Source | None, engine: Engine[Any], widening: Widening) -> None:
        self._items, self.source, self.engine, self._widening = items, source, engine, widening
        self.type_of = cache(self._type_of)

    @cached_property
    def names(self) -> Names:
        inputs = self.engine.columns(build.select_all(self.source)) if self.source else []
        return Names(self._items, self.source, [column.name for column in inputs])

    def column(self, expression: Expression) -> Expression:
        """A key, or a subquery's column."""
        return self.engine.guard(self._safe(expression, self._widening))

    def value(self, expression: Expression, growth: Growth = Growth.ANY) -> Expression:
        return self.engine.guard(self._safe(expression, Widening(growth, at_risk=self._widening.at_risk)))

    def condition(self, expression: Expression) -> Expression:
        """The engine would cast it to a boolean outside the guard."""
        safe = self._safe(expression, Widening(Growth.ANY, at_risk=self._widening.at_risk))
        return self.engine.guard(Cast(safe, "BOOLEAN", is_try=True))

    def _safe(self, expression: Expression, widening: Widening) -> Expression:
        """In a form that does not overflow, and that the engine's guard can keep from raising."""
        self.engine.check_cannot_raise(expression, self.type_of)
        return widened(expression, widening, self.type_of, self.engine.dialect)

    def _type_of(self, expression: Expression) -> Column | None:
        try:
            written_out = self.names.resolved(expression) if self._items else expression
            return self.engine.columns(build.select(self.source, written_out))[0]
        except UnsupportedQueryError:  # it is a released value, or is refused elsewhere
            return None
