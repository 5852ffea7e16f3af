"""Aggregates and windows within a person, in forms that cannot raise and do not depend on the order of the rows."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from dpagg.checker.engine import Column, Engine
from dpagg.checker.rewrite.typed import INTEGER, Typed
from dpagg.checker.rules.within import PICKS, RANKS, SHIFTS, TOTALS, TRUTHS
from dpagg.checker.tree import build
from dpagg.checker.tree.nodes import Call, Cast, Constant, Expression, Kind, Over, Sort
from dpagg.checker.tree.text import excerpt
from dpagg.errors import UnsupportedQueryError
from dpagg.query.columns import not_numeric

# Equal values of these types are the same value.
_PLAIN = re.compile(
    rf"""{INTEGER.pattern}|u?hugeint|bignum|decimal\(.*\)|boolean|date|time(_ns|\(\d\))?|timestamp.*|uuid|blob|binary
    |(var)?char(\(\d+\))?|string|enum|"?null"?|void""",
    re.VERBOSE,
)
_DIGITS = 26  # a total has 38, so it takes 10^12 rows of one person to overflow
_FRACTION = Cast(build.text(repr(2.0**80)), "DOUBLE")


@dataclass(frozen=True)
class Form:
    """The engine computes the `parts`, and `whole` makes the value from them."""

    parts: list[Call]
    whole: Callable[..., Expression] = lambda value: value


@dataclass(frozen=True)
class Steady:
    """For calls that rules/within.py accepts, over these rows."""

    rows: Typed
    engine: Engine[Any]

    def has_one_form(self, label: str) -> bool:
        kind = self.rows.columns[label].type.lower()
        is_collated = kind in ("varchar", "string") and self._is_collated(build.name(label))
        return kind in ("float", "double") or (bool(_PLAIN.fullmatch(kind)) and not is_collated)

    def one_form(self, value: Any) -> Expression:
        """Of values that are equal, the engine shows whichever came first. So those must not differ, as -0 and 0 do."""
        kind = self._column(value).type
        if kind.lower() in ("float", "double"):
            return _one_float(value, kind)
        if not self.has_one_form(value.parts[0]):
            is_text = kind.lower() in ("varchar", "string")
            raise UnsupportedQueryError(
                f"Within a person, rows cannot be told apart by {excerpt(value)}, which is "
                f"{'collated ' * is_text}{kind}: equal values of it can differ, and which is kept would depend on the "
                "order of the rows. Convert it to plain text or a number first."
            )
        found: Expression = value
        return found

    def aggregate(self, call: Call) -> Form:
        (value,), call = call.arguments, replace(call, order=(), is_own=True)
        column = self._column(value)
        if call.name in (*TOTALS, "median") and not column.numeric:
            raise not_numeric(call.name, column.type, self.engine.dialect)
        if call.name in TOTALS:
            return self._total(call, column)
        if call.name == "median":
            value = _one_float(Cast(value, "DOUBLE", is_try=True), "DOUBLE")
        elif call.name in TRUTHS:
            value = Cast(value, "BOOLEAN", is_try=True)
        elif call.name != "count" or call.distinct:
            value = self.one_form(value)
        return Form([replace(call, arguments=(value,))])

    def window(self, call: Call, whole_row: Iterable[Expression]) -> Form:
        """Rows that tie in `whole_row` are alike in all that is read later, so their order cannot matter."""
        assert call.over
        over = call.over
        if breaks_ties(call):
            over = replace(over, order=(*over.order, *map(Sort, whole_row)) or tuple(map(Sort, over.partitions[:1])))
        if call.name in SHIFTS and call.arguments[2:]:
            default = Cast(call.arguments[2], self._column(call.arguments[0]).type, is_try=True)
            call = replace(call, arguments=(*call.arguments[:2], self.engine.guard(default)))
        form = Form([call]) if call.name in ("row_number", "ntile", *RANKS, *SHIFTS, *PICKS) else self.aggregate(call)
        return replace(form, parts=[replace(part, over=over, is_own=True) for part in form.parts])

    def _total(self, call: Call, column: Column) -> Form:
        """Exact, in decimals. A float is a whole number and 80 bits of fraction. One that is too large gives NULL."""
        (value,), kind = call.arguments, column.type.lower()
        decimal = re.fullmatch(r"decimal\((\d+), ?(\d+)\)", kind)
        digits, scale = map(int, decimal.groups()) if decimal else (20 if INTEGER.fullmatch(kind) else 39, 0)
        is_exact = kind not in ("float", "double") and (digits <= _DIGITS or scale <= 8)
        double = Cast(value, "DOUBLE", is_try=True)
        whole = value if is_exact else build.call("round", double)
        fraction = build.syntax("*", build.syntax("-", double, whole), _FRACTION)
        limbs = [self._limb(whole, scale)] if is_exact else [self._limb(whole, 0), self._limb(fraction, 0)]
        parts = [_call("count", value), _call("count", limbs[0]), *(_call("sum", each) for each in limbs)]
        typed = build.select(self.rows.source, replace(call, over=None))
        own = self.engine.columns(typed)[0].type

        def combined(count: Expression, fitting: Expression, total: Expression, *rest: Expression) -> Expression:
            for low in rest:
                total = build.syntax("+", Cast(total, "DOUBLE"), build.syntax("/", Cast(low, "DOUBLE"), _FRACTION))
            if call.name != "sum":
                total = build.syntax("/", Cast(total, "DOUBLE"), count)
            return build.when(build.operator("=", count, fitting), Cast(total, own))

        return Form(parts, combined)

    def _limb(self, value: Expression, scale: int) -> Expression:
        fitted = Cast(value, f"DECIMAL({_DIGITS}, {scale})", is_try=True)
        return self.engine.guard(Cast(fitted, f"DECIMAL(38, {scale})", is_try=True))

    def _column(self, value: Any) -> Column:
        return self.rows.columns[value.parts[0]]

    def _is_collated(self, value: Expression) -> bool:
        return self.engine.is_collated(build.select(self.rows.source, value), "c0")


def breaks_ties(call: Call) -> bool:
    """Whether its value can depend on the order of rows that tie."""
    is_by_rows = (call.over or Over()).extent == "rows" and call.name not in RANKS
    return is_by_rows or call.name in ("row_number", "ntile", *SHIFTS, *PICKS)


def _one_float(value: Expression, kind: str) -> Expression:
    zero, nan = Cast(Constant("number", "0"), kind), Cast(build.text("NaN"), kind)
    return build.operator("CASE", build.call("isnan", value), nan, build.operator("=", value, zero), zero, value)


def _call(name: str, value: Expression) -> Call:
    return build.call(name, value, kind=Kind.AGGREGATE)
