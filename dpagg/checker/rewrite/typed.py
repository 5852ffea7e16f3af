"""A FROM in its final form, whose columns are labels of known types."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dpagg.checker.engine import Column, Engine
from dpagg.checker.resolve.columns import label_of, labels_in
from dpagg.checker.rewrite.bare import bare
from dpagg.checker.rewrite.guard import Scope, is_plain_type
from dpagg.checker.rewrite.widen import Widening
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import is_constant, is_operator
from dpagg.checker.tree.nodes import Alias, Cast, Derived, Expression, Item, Select, Source

INTEGER = re.compile(r"u?(tiny|small|big)int|u?int(eger)?")
_COMPARED = re.compile(rf"{INTEGER.pattern}|decimal\(.*\)|u?hugeint|float|double|varchar|string|uuid|date|timestamp.*")


@dataclass(frozen=True)
class Typed:
    """`person` gives each row's person, unless the rows are public."""

    source: Source
    columns: Mapping[str, Column]
    person: Expression | None


class TypedScope(Scope):
    """For some expressions over these rows."""

    def __init__(self, rows: Typed, parts: Sequence[Expression], engine: Engine[Any], widening: Widening) -> None:
        self._columns = rows.columns
        used = [(label, rows.columns[label].type) for label in sorted(labels_in(*parts))]
        source: Source | None = rows.source
        if all(is_plain_type(kind) for _, kind in used):  # else each question would repeat the whole chain of steps
            items = tuple(Item(Cast(build.NULL, kind), label) for label, kind in used)
            source = Derived(Select(items), Alias("t")) if items else None
        super().__init__((), source, engine, widening)

    def _type_of(self, expression: Expression) -> Column | None:
        return self._columns.get(label_of(expression) or "") or super()._type_of(expression)

    def types(self, values: Mapping[str, Expression]) -> dict[str, Column]:
        """Unlike type_of, it refuses what does not bind."""
        computed = [value for value in values.values() if not label_of(value)]
        bound = iter(self.engine.columns(build.select(self.source, *computed)) if computed else ())
        found = (self._columns[label] if (label := label_of(value)) else next(bound) for value in values.values())
        return {label: replace(column, name=label) for label, column in zip(values, found, strict=True)}

    def conditions(self, conditions: Sequence[Expression]) -> list[Expression]:
        plain = bare(conditions, self._columns, self.engine)
        return [plain.get(each) or self._visible(each) or self.condition(each) for each in conditions]

    def _visible(self, condition: Any) -> Expression | None:
        """An equality outside a guard, where the engine can join by it. It cannot raise, as it converts nothing."""
        if not is_operator(condition, "=", "IS NOT DISTINCT FROM") or any(map(is_constant, condition.operands)):
            return None
        sides = [self.value(each) for each in condition.operands]
        one, other = (column.type.lower() if (column := self.type_of(each)) else "" for each in sides)
        is_alike = (one == other and _COMPARED.fullmatch(one)) or (INTEGER.fullmatch(one) and INTEGER.fullmatch(other))
        return build.operator(condition.symbol, *sides) if is_alike else None
