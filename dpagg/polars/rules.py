"""How each operation is made safe for its operands' types: null where it would raise, and never a wrapped number."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from dpagg.errors import UnsupportedQueryError
from dpagg.polars.kinds import kind_of
from dpagg.polars.steps import Steps, Value

_TICKS_A_DAY = {"ms": 86_400_000, "us": 86_400_000_000, "ns": 86_400_000_000_000}
_CALENDAR_DAYS = 90_000_000  # Polars panics on a date more than about 262,000 years away


@dataclass(frozen=True)
class Site:
    """One use of an operation. `apply` puts it over other operands, and `usual` is its type in plain Polars."""

    steps: Steps
    name: str
    operands: Sequence[Value]
    apply: Callable[[Sequence[pl.Expr]], pl.Expr]
    usual: Any
    compared: Sequence[Any]  # the types of what it compares

    def over(self, operands: Sequence[Value]) -> Value:
        return self.steps.add(self.apply([each.expression for each in operands]))

    def only_if(self, condition: pl.Expr, value: Value) -> Value:
        return self.steps.add(pl.when(condition).then(value.expression))


def ticks_a_day(dtype: Any) -> int:
    return 1 if dtype == pl.Date else _TICKS_A_DAY[getattr(dtype, "time_unit", "ns")]


def cast(steps: Steps, value: Value, dtype: Any) -> Value:
    """The value as `dtype`, and null if it does not fit."""
    if value.dtype == dtype and not value.untyped:
        return value
    if value.kind == "bytes":
        raise UnsupportedQueryError("Reading bytes as text can raise on some rows. Convert the column beforehand.")
    if value.is_constant:
        return steps.constant(value.expression.cast(dtype, strict=False))
    return steps.add(_in_calendar(steps, value).expression.cast(dtype, strict=False))


def _in_calendar(steps: Steps, value: Value) -> Value:
    """Nanoseconds end in 1677 and 2262. Within a day of either end, a zone's offset could overflow."""
    if value.kind not in ("date", "datetime") or value.is_constant:
        return value
    day = ticks_a_day(value.dtype)
    if _CALENDAR_DAYS * day > 2**63 and not value.dtype.time_zone:
        return value
    limit = min(_CALENDAR_DAYS * day, 2**63 - day)
    return steps.add(pl.when(value.expression.to_physical().is_between(-limit, limit)).then(value.expression))


def as_it_is(site: Site) -> Value:
    return site.over(site.operands)


def on_calendar(site: Site) -> Value:
    """For operations that work out a date's year, month and day."""
    return site.over([_in_calendar(site.steps, each) for each in site.operands])


def casting(site: Site) -> Value:
    """A float that rounds up to one digit too many for a decimal raises, even in a lenient cast."""
    (value,) = site.operands
    if value.kind == "float" and site.usual.is_decimal():
        units = value.expression.cast(pl.Float64).abs() * 10.0**site.usual.scale
        return site.over([site.only_if(units.round() < 10.0**site.usual.precision * (1 - 1e-15), value)])
    return on_calendar(site)


def binning(site: Site) -> Value:
    """Polars casts the value to the type that it has in common with the breaks."""
    both = [site.steps.placeholder(each) for each in site.compared]
    return site.over(_in_common_type(site.steps, site.operands, both))


def _in_common_type(steps: Steps, operands: Sequence[Value], among: Sequence[Value]) -> Sequence[Value]:
    """Cast only where Polars' own cast could raise. A constant that fits no common type is left to Polars."""
    try:
        common = steps.rehearse(pl.coalesce(each.expression for each in among)).dtype
    except UnsupportedQueryError:
        columns = [each for each in among if not each.is_constant]
        if len(columns) in (0, len(among)):
            return operands
        return [each if each.is_constant else _in_common_type(steps, [each], columns)[0] for each in operands]
    risky = common in (pl.Decimal, pl.Int64, pl.Int128, pl.String)
    return [cast(steps, each, common) for each in operands] if risky else operands


def truncating(site: Site) -> Value:
    """A time that is rounded down past the start of its type wraps around to a later one."""
    result = on_calendar(site)
    moment = site.operands[0].expression
    return site.only_if(result.expression <= moment, result) if result.kind == "datetime" else result


def inverting(site: Site) -> Value:
    """The complement of an unsigned integer depends on its width."""
    (value,) = site.operands
    return site.over([cast(site.steps, value, value.usual) if value.usual.is_unsigned_integer() else value])


def comparing(site: Site) -> Value:
    """Polars casts the operands to one type. Some of those casts raise, and that of a date gives null."""
    operands, found = site.operands, {each.kind for each in site.operands}
    fine = next((each.dtype for each in operands if each.kind == "datetime" and each.dtype.time_unit == "ns"), None)
    if fine and "date" in found:
        return _comparing_far_dates(site, fine)
    if site.name.startswith("Boolean") and len({each.dtype for each in operands}) > 1:
        operands = _in_common_type(site.steps, operands, operands)
    elif "decimal" in found:
        operands = [
            cast(site.steps, x, pl.Decimal(38, 0)) if x.dtype in (pl.Int128, pl.UInt128) else x for x in operands
        ]
    return site.over(operands)


def _comparing_far_dates(site: Site, fine: Any) -> Value:
    """A date such as 9999-12-31 does not fit in nanoseconds, so its row is compared in microseconds."""
    exact, coarse = (
        [cast(site.steps, each, dtype) if each.kind in ("date", "datetime") else each for each in site.operands]
        for dtype in (fine, pl.Datetime("us", fine.time_zone))
    )
    near, far = (site.over(each).expression for each in (exact, coarse))
    return site.steps.add(pl.when(_all_kept(site.operands, exact)).then(near).otherwise(far))


def _all_kept(operands: Sequence[Value], converted: Sequence[Value]) -> pl.Expr:
    pairs = zip(operands, converted, strict=True)
    return pl.all_horizontal(old.expression.is_null() | new.expression.is_not_null() for old, new in pairs)


def branching(site: Site) -> Value:
    predicate, *branches = site.operands
    return site.over([predicate, *_all_alike(site, branches)])


def filling(site: Site) -> Value:
    """The first operand that is not null. If that one does not fit the result's type, the next must not stand in."""
    operands = _all_alike(site, site.operands)
    if operands == list(site.operands):
        return as_it_is(site)
    result = operands[-1]
    for given, alike in zip(site.operands[-2::-1], operands[-2::-1], strict=True):
        chosen = pl.when(given.expression.is_not_null()).then(alike.expression).otherwise(result.expression)
        result = site.steps.add(chosen)
    return result


def combining(site: Site) -> Value:
    """These pass over nulls, so an operand that does not fit the result's type makes the result null."""
    operands = _all_alike(site, site.operands)
    result = site.over(operands)
    return result if operands == list(site.operands) else site.only_if(_all_kept(site.operands, operands), result)


def _all_alike(site: Site, operands: Sequence[Value]) -> list[Value]:
    """Polars' own casts to a common type raise on a value that does not fit, even in a branch that is not taken."""
    if all(each.kind in ("integer", "boolean", "null") for each in operands) and site.usual != pl.Int128:
        return [cast(site.steps, x, site.usual) if x.untyped and x.is_constant else x for x in operands]
    return [_alike(site.steps, each, site.usual) for each in operands]


def _alike(steps: Steps, value: Value, dtype: Any) -> Value:
    alike = cast(steps, value, dtype)
    if (
        value.is_constant
        and steps.rehearse(alike.expression).null_count() > steps.rehearse(value.expression).null_count()
    ):
        raise UnsupportedQueryError(
            f"A constant does not fit the {kind_of(dtype)} column that it goes with. Use one that does, or cast the "
            "column: to String for an Enum, or to Datetime('us') for dates outside 1678 to 2261."
        )
    return alike
