"""Aggregates within a person, in forms that cannot raise and do not depend on the order of the rows.

Polars is asked only for counts, exact sums of integers and choices among values. The guard computes the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import polars as pl

from dpagg.errors import UnsupportedQueryError
from dpagg.polars.kinds import PLAIN, holds, kind_of, span_of

_DIGITS = 26  # a total has 38, so it takes 10^12 rows of one person to overflow
_FRACTION = 2.0**80
_SELECTIONS: dict[str, Callable[[pl.Expr], pl.Expr]] = {"Min": pl.Expr.min, "Max": pl.Expr.max}


@dataclass(frozen=True)
class Form:
    """Each part is a row-wise value and an aggregate of it. `whole` makes the result from those, row by row."""

    parts: list[tuple[pl.Expr, Callable[[pl.Expr], pl.Expr]]]
    whole: Callable[..., pl.Expr] = lambda value: value


def one_form(value: pl.Expr, dtype: Any) -> pl.Expr:
    """Of values that are equal, Polars shows whichever came first. So those must not differ, as -0 and 0 do."""
    if kind_of(dtype) not in PLAIN:
        raise UnsupportedQueryError(
            f"Within a person, rows cannot be told apart by a {dtype.base_type()} column. Convert it, or leave it "
            "out with select."
        )
    if not dtype.is_float():
        return value
    nan, zero = (pl.lit(each, dtype) for each in (float("nan"), 0.0))
    return pl.when(value.is_nan()).then(nan).when(value == 0).then(zero).otherwise(value)


def aggregate(name: str, value: pl.Expr, dtype: Any) -> Form | None:
    """`name` is Polars' own for it. Nulls are left out. None if it has no such form."""
    kind = kind_of(dtype)
    if name == "Count":
        return Form([(value.is_not_null(), pl.Expr.sum)])
    if name == "NUnique":
        return Form([(one_form(value, dtype), lambda each: each.drop_nulls().n_unique())])
    if name in _SELECTIONS:  # NaN is left out too, as Polars' kernels differ on it
        value = one_form(value, dtype)
        return Form([(value.fill_nan(None) if kind == "float" else value, _SELECTIONS[name])])
    if name in ("Any", "All") and kind == "boolean":
        return Form([(value, pl.Expr.any if name == "Any" else pl.Expr.all)])
    if name in ("Sum", "Mean", "Median") and kind in ("integer", "float", "decimal", "boolean"):
        return _median(value) if name == "Median" else total(value, dtype, pl.Expr.sum, is_mean=name == "Mean")
    return None


def total(value: pl.Expr, dtype: Any, add: Callable[[pl.Expr], pl.Expr], *, is_mean: bool = False) -> Form:
    """A float is a whole number and 80 bits of fraction. One value that is too large, or NaN, gives null."""
    is_float = dtype.is_float() or (dtype.is_decimal() and dtype.scale > 8)
    double = value.cast(pl.Float64)
    whole = double.round() if is_float else value
    fits = double.abs() < 10.0 ** (_DIGITS - (0 if is_float else getattr(dtype, "scale", 0)))
    wide = pl.Decimal(38, dtype.scale) if dtype.is_decimal() and not is_float else pl.Int128()
    limbs = [whole, (double - whole) * _FRACTION] if is_float else [whole]
    counts = [value.is_not_null(), fits.fill_null(False)]

    def combined(count: pl.Expr, fitting: pl.Expr, high: pl.Expr, *low: pl.Expr) -> pl.Expr:
        found = high.cast(pl.Float64) + low[0].cast(pl.Float64) / _FRACTION if low else high
        if is_mean:
            found = pl.when(count > 0).then(found.cast(pl.Float64) / count)
        elif not is_float and wide == pl.Int128 and holds(pl.Int64(), span_of(dtype)):
            found = found.cast(pl.Int64)
        return pl.when(count == fitting).then(found)

    return Form([(each, add) for each in counts + [pl.when(fits).then(each).cast(wide) for each in limbs]], combined)


def _median(value: pl.Expr) -> Form:
    value = one_form(value.cast(pl.Float64), pl.Float64()).fill_nan(None)
    ends = [lambda each: each.quantile(0.5, "lower"), lambda each: each.quantile(0.5, "higher")]
    return Form([(value, end) for end in ends], lambda low, high: low / 2 + high / 2)
