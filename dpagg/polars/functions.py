"""The dp aggregates as typed functions, and as the `dp` namespace of an expression."""

from types import MethodType

import polars as pl

from dpagg.core.aggregates import Call
from dpagg.errors import ArgumentError
from dpagg.ledger.location import LedgerLike
from dpagg.ledger.names import TableName
from dpagg.polars.plugin import expression


def _column(x: str | pl.Expr) -> pl.Expr:
    if not isinstance(x, str | pl.Expr):
        raise ArgumentError(f"x must be a column's name or an expression, not {type(x).__name__}.")
    return pl.col(x) if isinstance(x, str) else x


def trimmed_mean(
    x: str | pl.Expr,
    eps: float,
    a: float,
    b: float,
    *,
    trim: int | None = None,
    smoothing: float | None = None,
    noise: str = "polyplace",
    delta: float | None = None,
    confidence: float | None = None,
    table: TableName | None = None,
    ledger: LedgerLike | None = None,
) -> pl.Expr:
    """The private mean of x, clamped to [a, b], without the `trim` rows at each end.

    It costs `eps`, charged to `table` in `ledger`. A protected frame supplies those two itself.
    With `confidence`, it gives a struct of the value and its interval's low and high, at the same cost.
    """
    call = Call.of(
        "trimmed_mean",
        eps=eps,
        a=a,
        b=b,
        trim=trim,
        smoothing=smoothing,
        noise=noise,
        delta=delta,
        confidence=confidence,
    )
    return expression(call, _column(x), table, ledger)


def mean(
    x: str | pl.Expr,
    eps: float,
    a: float | None = None,
    b: float | None = None,
    *,
    keep_outliers: bool = False,
    confidence: float | None = None,
    table: TableName | None = None,
    ledger: LedgerLike | None = None,
) -> pl.Expr:
    """The private mean of x. Bounds are optional, and clamp the values. Without them, a tiny group gets null.

    `keep_outliers` counts every value within the bounds, however few are that large, and its noise grows with them.
    """
    return expression(
        Call.of("mean", eps=eps, a=a, b=b, keep_outliers=keep_outliers, confidence=confidence),
        _column(x),
        table,
        ledger,
    )


def sum(
    x: str | pl.Expr,
    eps: float,
    a: float | None = None,
    b: float | None = None,
    *,
    keep_outliers: bool = False,
    confidence: float | None = None,
    table: TableName | None = None,
    ledger: LedgerLike | None = None,
) -> pl.Expr:
    """The private sum of x. The options are those of mean."""
    return expression(
        Call.of("sum", eps=eps, a=a, b=b, keep_outliers=keep_outliers, confidence=confidence), _column(x), table, ledger
    )


def median(
    x: str | pl.Expr,
    eps: float,
    a: float | None = None,
    b: float | None = None,
    *,
    confidence: float | None = None,
    table: TableName | None = None,
    ledger: LedgerLike | None = None,
) -> pl.Expr:
    """The private median of x. Bounds are optional. Without them, a small group gets null."""
    return expression(Call.of("median", eps=eps, a=a, b=b, confidence=confidence), _column(x), table, ledger)


def quantile(
    x: str | pl.Expr,
    q: float,
    eps: float,
    a: float | None = None,
    b: float | None = None,
    *,
    confidence: float | None = None,
    table: TableName | None = None,
    ledger: LedgerLike | None = None,
) -> pl.Expr:
    """The private value below which a share q of x lies. The options are those of median."""
    return expression(Call.of("quantile", q=q, eps=eps, a=a, b=b, confidence=confidence), _column(x), table, ledger)


def var(
    x: str | pl.Expr,
    eps: float,
    a: float | None = None,
    b: float | None = None,
    *,
    confidence: float | None = None,
    table: TableName | None = None,
    ledger: LedgerLike | None = None,
) -> pl.Expr:
    """The private variance of x, with the divisor n. The options are those of median."""
    return expression(Call.of("var", eps=eps, a=a, b=b, confidence=confidence), _column(x), table, ledger)


def stddev(
    x: str | pl.Expr,
    eps: float,
    a: float | None = None,
    b: float | None = None,
    *,
    confidence: float | None = None,
    table: TableName | None = None,
    ledger: LedgerLike | None = None,
) -> pl.Expr:
    """The private standard deviation of x, with the divisor n. The options are those of median."""
    return expression(Call.of("stddev", eps=eps, a=a, b=b, confidence=confidence), _column(x), table, ledger)


def count(
    x: str | pl.Expr,
    eps: float,
    *,
    confidence: float | None = None,
    table: TableName | None = None,
    ledger: LedgerLike | None = None,
) -> pl.Expr:
    """The private number of values in x that are neither null nor NaN."""
    return expression(Call.of("count", eps=eps, confidence=confidence), _column(x), table, ledger)


def len(
    eps: float, *, confidence: float | None = None, table: TableName | None = None, ledger: LedgerLike | None = None
) -> pl.Expr:
    """The private number of rows."""
    return expression(Call.of("count", eps=eps, confidence=confidence), None, table, ledger)


@pl.api.register_expr_namespace("dp")
class Namespace:
    """pl.col("x").dp.f(...) is dpagg.polars.f("x", ...)."""

    def __init__(self, x: pl.Expr) -> None:
        for function in (trimmed_mean, mean, sum, median, quantile, var, stddev, count):
            setattr(self, function.__name__, MethodType(function, x))
