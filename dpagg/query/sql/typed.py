"""Makes a row-wise expression safe to run, by the types that the engine gives its parts."""

from collections.abc import Sequence
from typing import Any

from sqlglot import exp

from dpagg.errors import UnsupportedQueryError
from dpagg.query.sql.engine import Column, Engine, guard_condition
from dpagg.query.sql.names import Names
from dpagg.query.sql.syntax import arguments_of, fold, over_same_rows
from dpagg.query.sql.widen import Growth, widened


class Typed:
    """For the expressions of one SELECT, whose FROM is already in its final form."""

    def __init__(self, select: exp.Select, engine: Engine[Any]) -> None:
        self._select, self._engine = select, engine

    def safe(self, expression: exp.Expr, growth: Growth) -> exp.Expr:
        """A copy that does not overflow, and that the engine's guard can keep from raising."""
        self._engine.check_cannot_raise(expression, self._types_of)
        return widened(expression.copy(), growth, self._types_of, self._engine.dialect)

    def value(self, expression: exp.Expr, growth: Growth) -> exp.Expr:
        return self._engine.guard(self.safe(expression, growth))

    def condition(self, expression: exp.Expr) -> exp.Expr:
        return guard_condition(self.safe(expression, Growth.ANY), self._engine)

    def _types_of(self, nodes: Sequence[exp.Expr], at: exp.Expr | None = None) -> list[Column | None]:
        probes = [_outside_lambdas(node, at or node) for node in nodes]
        return self._bound(probes) or [(self._bound([probe]) or self._with_aliases(probe))[0] for probe in probes]

    def _with_aliases(self, probe: exp.Expr) -> list[Column | None]:
        inputs = [column.name for column in self._bound([exp.Star()]) if column]
        return self._bound([Names(self._select, inputs).resolved(probe)]) or [None]

    def _bound(self, items: list[exp.Expr]) -> list[Column | None]:
        try:
            return list(self._engine.columns(over_same_rows(self._select, [item.copy() for item in items])))
        except UnsupportedQueryError:
            return []


def _outside_lambdas(node: exp.Expr, at: exp.Expr) -> exp.Expr:
    """A copy in which each parameter of the lambdas around `at` is an element of its list, which has its type."""
    probe: exp.Expr = exp.Paren(this=node.copy())
    while scope := at.find_ancestor(exp.Lambda, exp.Comprehension):
        if isinstance(scope, exp.Comprehension):
            parameters, items = [scope.expression], [scope.args["iterator"]]
        else:
            parameters, items = scope.expressions, arguments_of(scope.parent or scope)
        if at.arg_key != "iterator" and items:
            element = exp.Bracket(this=exp.paren(items[0]), expressions=[exp.Literal.number(0)])
            for name in list(probe.find_all(exp.Identifier)):
                named = name.parent if isinstance(name.parent, exp.Column) and not name.parent.table else name
                is_field = name.arg_key == "expression" and isinstance(name.parent, exp.Dot)
                if fold(name.name) == fold(parameters[0].name) and not is_field:
                    named.replace(exp.paren(element))
        at = scope
    return probe
