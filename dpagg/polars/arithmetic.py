"""The rule for arithmetic. Integers are widened to hold any result. What still cannot fit is null."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from dpagg.errors import UnsupportedQueryError
from dpagg.polars.kinds import Span, holds, kind_of
from dpagg.polars.rules import Site, as_it_is, cast, combining, ticks_a_day
from dpagg.polars.steps import Value

_DIVISIONS = ("TrueDivide", "FloorDivide", "Modulus")
_EXACT: dict[str, Callable[..., int]] = {
    "Plus": operator.add,
    "Minus": operator.sub,
    "Multiply": operator.mul,
    "Negate": operator.neg,
    "Abs": abs,
    "Pow.Generic": lambda base, power: base ** max(0, min(power, 128 + power % 2)),  # higher ones fit no type either
}


def arithmetic(site: Site) -> Value:
    found = {each.kind for each in site.operands} - {"null"}
    kind = kind_of(site.usual)
    if kind == "integer" and found <= {"integer", "boolean"}:
        return _integers(site)
    if kind == "decimal":
        return _decimals(site)
    if site.name == "SumHorizontal":
        return _in_time(site, combining(site)) if kind == "duration" else combining(site)
    if site.usual.is_temporal():
        return _in_time(site, as_it_is(site))
    if kind == "float" and site.name in _DIVISIONS and site.operands[1].is_constant and "duration" not in found:
        # Polars would multiply by the constant's reciprocal, which makes 3 / 10 more than 0.3, and 49.0 // 49 zero.
        return site.over([site.operands[0], site.steps.add(site.operands[1].expression.cast(site.usual))])
    return as_it_is(site)


def _integers(site: Site) -> Value:
    span = _span(site.name, [each.span for each in site.operands])
    operands = site.operands[:1] if site.name == "Pow.Generic" else site.operands
    spans = [span, *(each.span for each in operands)]
    fitting = [each for each in (site.usual, pl.Int64(), pl.Int128()) if all(holds(each, part) for part in spans)]
    dtype = fitting[0] if fitting else pl.UInt128() if site.usual == pl.UInt128 else pl.Int128()
    wide = [cast(site.steps, each, dtype) for each in operands]
    if site.name == "Negate":  # which Polars lacks for 128 bits
        result = site.steps.add(pl.lit(0, dtype) - wide[0].expression)
    else:
        result = site.over([*wide, *site.operands[len(wide) :]])
    if fitting:
        return replace(result, span=span)
    if site.name == "Modulus":
        return result
    # Wrapping moves a result by a multiple of 2**128, which the same operation on floats shows.
    estimate = site.apply([_float(each) for each in site.operands])
    return site.only_if((_float(result) - estimate).abs() < 2.0**126, result)


def _span(name: str, spans: Sequence[Span]) -> Span:
    """Bounds on the result, and on each partial sum."""
    if name == "SumHorizontal":
        return sum(min(low, 0) for low, _ in spans), sum(max(high, 0) for _, high in spans)
    if name == "Modulus":
        return min(spans[1][0], 0), max(spans[1][1], 0)
    turns = [{low, high, *(each for each in (-1, 0, 1) if low < each < high)} for low, high in spans]
    if name == "FloorDivide":
        results = [left // right for left, right in itertools.product(*turns) if right] or [0]
    else:
        results = [_EXACT[name](*each) for each in itertools.product(*turns)]
    return min(results), max(results)


def rounding(site: Site) -> Value:
    """Rounding away from zero can pass the end of the type."""
    if kind_of(site.usual) == "decimal":
        return _decimals(site)
    (value,) = site.operands
    if site.name == "RoundSF" and value.kind == "integer":
        return site.over([cast(site.steps, value, pl.Int64()) if holds(pl.Int64(), value.span) else value])
    return as_it_is(site)


def averaging(site: Site) -> Value:
    found = {each.kind for each in site.operands}
    return _decimals(site) if "decimal" in found and "float" not in found else as_it_is(site)


def _decimals(site: Site) -> Value:
    """Decimal arithmetic stays exact, but raises past 38 digits and on division by zero."""
    if site.name in ("Negate", "Abs"):
        return as_it_is(site)
    digits = 38 - max(getattr(each.dtype, "scale", 0) for each in site.operands)  # before the point
    if digits < 12:  # ordinary values would become null
        raise UnsupportedQueryError("These decimals have too many places to compute on safely. Cast them to Float64.")
    sizes = [_float(each).abs().fill_null(0) for each in site.operands]
    if site.name in _DIVISIONS:
        size = sizes[0] / sizes[1]  # inf or NaN for a divisor of 0, and neither is below the limit
    else:
        size = math.prod(sizes[1:], start=sizes[0]) if site.name == "Multiply" else pl.sum_horizontal(sizes)
    fits = site.steps.add(pl.all_horizontal(each < 0.9 * 10.0**digits for each in (size, *sizes))).expression
    result = site.over([site.only_if(fits, each) for each in site.operands])
    return site.only_if(fits, result) if site.name.endswith("Horizontal") else result


def _in_time(site: Site, result: Value) -> Value:
    """Times wrap around by at least 584 years, which the same operation on days, as floats, shows."""
    estimate = site.apply([_days(each) for each in site.operands])
    return site.only_if((_days(result) - estimate).abs() < 100 * 365, result)


def _float(value: Value) -> pl.Expr:
    return value.expression.cast(pl.Float64)


def _days(value: Value) -> Any:
    if not value.dtype.is_temporal():
        return _float(value)
    return value.expression.to_physical().cast(pl.Float64) * (1 / ticks_a_day(value.dtype))
