"""Makes a row-wise expression safe to run, by the types that the engine gives its parts."""

from collections.abc import Sequence
from typing import Any

from sqlglot import exp

from dpagg.errors import UnsupportedQueryError
from dpagg.query.sql.engine import Column, Engine, guard_condition
from dpagg.query.sql.names import Names
from dpagg.query.sql.syntax import arguments_of, fold, is_lambda_parameter, over_same_rows
from dpagg.query.sql.widen import Growth, Widening, widened


class Typed:
    """For the expressions of one SELECT, whose FROM is already in its final form."""

    def __init__(self, select: exp.Select, engine: Engine[Any], widening: Widening) -> None:
        self._select, self._engine, self._widening = select, engine, widening

    def column(self, expression: exp.Expr) -> exp.Expr:
        """A key, or a subquery's column."""
        return self._engine.guard(self._safe(expression, self._widening))

    def value(self, expression: exp.Expr, growth: Growth = Growth.ANY) -> exp.Expr:
        return self._engine.guard(self._safe(expression, Widening(growth, at_risk=self._widening.at_risk)))

    def condition(self, expression: exp.Expr) -> exp.Expr:
        widening = Widening(Growth.ANY, at_risk=self._widening.at_risk)
        return guard_condition(self._safe(expression, widening), self._engine)

    def _safe(self, expression: exp.Expr, widening: Widening) -> exp.Expr:
        """A copy that does not overflow, and that the engine's guard can keep from raising."""
        self._engine.check_cannot_raise(exp.Paren(this=expression.copy()), self._types_of)
        return widened(expression.copy(), widening, self._types_of, self._engine.dialect)

    def _types_of(self, nodes: Sequence[exp.Expr]) -> list[Column | None]:
        probes = [_outside_lambdas(node) for node in nodes]
        return self._bound(probes) or [(self._bound([probe]) or self._with_aliases(probe))[0] for probe in probes]

    def _with_aliases(self, probe: exp.Expr) -> list[Column | None]:
        inputs = [column.name for column in self._bound([exp.Star()]) if column]
        return self._bound([Names(self._select, inputs).resolved(probe)]) or [None]

    def _bound(self, items: list[exp.Expr]) -> list[Column | None]:
        try:
            return list(self._engine.columns(over_same_rows(self._select, [item.copy() for item in items])))
        except UnsupportedQueryError:
            return []


def _outside_lambdas(node: exp.Expr) -> exp.Expr:
    """A copy in which each parameter of the lambdas around the node is something else of its type."""
    probe: exp.Expr = exp.Paren(this=node.copy())
    while (scope := node.parent) is not None:
        is_inside = isinstance(scope, exp.Lambda | exp.Comprehension) and node.arg_key != "iterator"
        for parameter, stand_in in _stand_ins(scope).items() if is_inside else ():
            for name in list(probe.find_all(exp.Identifier)):
                named = name.parent if isinstance(name.parent, exp.Column) and not name.parent.table else name
                is_field = name.arg_key == "expression" and isinstance(name.parent, exp.Dot)
                if fold(name.name) == parameter and not is_field and not is_lambda_parameter(name):
                    named.replace(exp.paren(stand_in))
        node = scope
    return probe


def _stand_ins(scope: exp.Expr) -> dict[str, exp.Expr]:
    """A lambda takes an element, two if it reduces, and then an index."""
    if isinstance(scope, exp.Comprehension):
        parameters, items = [scope.expression, scope.args.get("position")], [scope.args["iterator"]]
    else:
        parameters, items = scope.expressions, arguments_of(scope.parent or scope)
    elements = 2 if scope.parent and fold(scope.parent.name).endswith("reduce") else 1
    element = [exp.Bracket(this=exp.paren(each), expressions=[exp.Literal.number(0)]) for each in items[:1]]
    stand_ins = [*element * elements, exp.cast(exp.Literal.number(1), "BIGINT")]
    return {fold(name.name): each for name, each in zip(parameters, stand_ins, strict=False) if name}
