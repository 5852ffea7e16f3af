"""The aggregates on one array of values."""

from typing import Any, Literal, NamedTuple, cast

import numpy as np

from dpagg.core import replacement
from dpagg.core.aggregates import Call
from dpagg.core.aggregates.trimmed_mean import TrimmedMean
from dpagg.core.exact.sampling import SYSTEM, Source
from dpagg.display.preview import Preview
from dpagg.errors import ArgumentError
from dpagg.ledger.ledger import Bill
from dpagg.ledger.location import LedgerLike, find_ledger
from dpagg.ledger.names import TableName, named_accounts
from dpagg.query.answers import answers
from dpagg.query.billing import items
from dpagg.query.inputs import read_array
from dpagg.query.results import warn_of_noise

Seed = np.random.Generator | int


class Estimate(NamedTuple):
    """A private value, and the ends of its interval."""

    value: float
    low: float
    high: float


def trimmed_mean(
    x: object,
    eps: float,
    a: float,
    b: float,
    *,
    trim: int | None = None,
    smoothing: float | None = None,
    noise: str = "polyplace",
    delta: float | None = None,
    neighbours: Literal["add/remove", "replace"] = "add/remove",
    truncate: Literal["input", "output"] = "input",
    confidence: float | None = None,
    rng: Seed | None = None,
    ledger: LedgerLike | None = None,
    table: TableName | None = None,
) -> Any:
    """The private mean of x, clamped to [a, b], without the `trim` values at each end.

    None and NaN are skipped. `eps` is charged only when `ledger` and `table` are given. `rng` makes the
    noise repeatable, for experiments: such a result is not private. It returns a float, or with
    `confidence` an Estimate, at the same cost.

    neighbours="replace" is the paper's setting, which does not hide how many values there are. With it,
    truncate="output" clamps the result and not the values.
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
    if neighbours not in ("add/remove", "replace") or truncate not in ("input", "output"):
        raise ArgumentError("neighbours must be 'add/remove' or 'replace', and truncate 'input' or 'output'.")
    if neighbours == "add/remove":
        if truncate == "output":
            raise ArgumentError("truncate='output' is private only for a public count. Add neighbours='replace'.")
        return _release(call, x, rng, ledger, table)
    if ledger is not None or table is not None:
        raise ArgumentError(
            "neighbours='replace' cannot be combined with ledger=, whose promise covers adding or removing a row."
        )
    if call.confidence:
        raise ArgumentError("confidence is not offered with neighbours='replace'. Leave one of them out.")
    aggregate = cast(TrimmedMean, call.aggregate)
    return replacement.release(aggregate, read_array(x, call.function), truncate == "output", random_source(rng))


def mean(
    x: object,
    eps: float,
    a: float | None = None,
    b: float | None = None,
    *,
    keep_outliers: bool = False,
    confidence: float | None = None,
    rng: Seed | None = None,
    ledger: LedgerLike | None = None,
    table: TableName | None = None,
) -> Any:
    """The private mean of x. Bounds are optional, and clamp the values. Without them, too few values give NaN.

    `keep_outliers` counts every value within the bounds, however few are that large, and its noise grows with them.
    The other options are those of trimmed_mean.
    """
    return _release(
        Call.of("mean", eps=eps, a=a, b=b, keep_outliers=keep_outliers, confidence=confidence), x, rng, ledger, table
    )


def sum(
    x: object,
    eps: float,
    a: float | None = None,
    b: float | None = None,
    *,
    keep_outliers: bool = False,
    confidence: float | None = None,
    rng: Seed | None = None,
    ledger: LedgerLike | None = None,
    table: TableName | None = None,
) -> Any:
    """The private sum of x. The options are those of mean."""
    return _release(
        Call.of("sum", eps=eps, a=a, b=b, keep_outliers=keep_outliers, confidence=confidence), x, rng, ledger, table
    )


def median(
    x: object,
    eps: float,
    a: float | None = None,
    b: float | None = None,
    *,
    confidence: float | None = None,
    rng: Seed | None = None,
    ledger: LedgerLike | None = None,
    table: TableName | None = None,
) -> Any:
    """The private median of x. Bounds are optional. Without them, too few values give NaN."""
    return _release(Call.of("median", eps=eps, a=a, b=b, confidence=confidence), x, rng, ledger, table)


def quantile(
    x: object,
    q: float,
    eps: float,
    a: float | None = None,
    b: float | None = None,
    *,
    confidence: float | None = None,
    rng: Seed | None = None,
    ledger: LedgerLike | None = None,
    table: TableName | None = None,
) -> Any:
    """The private value below which a share q of x lies. The options are those of median."""
    return _release(Call.of("quantile", q=q, eps=eps, a=a, b=b, confidence=confidence), x, rng, ledger, table)


def var(
    x: object,
    eps: float,
    a: float | None = None,
    b: float | None = None,
    *,
    confidence: float | None = None,
    rng: Seed | None = None,
    ledger: LedgerLike | None = None,
    table: TableName | None = None,
) -> Any:
    """The private variance of x, with the divisor n. The options are those of median."""
    return _release(Call.of("var", eps=eps, a=a, b=b, confidence=confidence), x, rng, ledger, table)


def stddev(
    x: object,
    eps: float,
    a: float | None = None,
    b: float | None = None,
    *,
    confidence: float | None = None,
    rng: Seed | None = None,
    ledger: LedgerLike | None = None,
    table: TableName | None = None,
) -> Any:
    """The private standard deviation of x, with the divisor n. The options are those of median."""
    return _release(Call.of("stddev", eps=eps, a=a, b=b, confidence=confidence), x, rng, ledger, table)


def count(
    x: object,
    eps: float,
    *,
    confidence: float | None = None,
    rng: Seed | None = None,
    ledger: LedgerLike | None = None,
    table: TableName | None = None,
) -> Any:
    """The private number of values in x that are neither null nor NaN."""
    return _release(Call.of("count", eps=eps, confidence=confidence), x, rng, ledger, table)


def preview(values: object, eps: float, a: float | None = None, b: float | None = None) -> Preview:
    """Try the means, the median, the 0.9 quantile and the spread on made-up or public values that resemble one group.

    It is free, and it is not private.
    """
    if type(values).__module__.startswith("dpagg."):
        raise ArgumentError(
            "preview shows exact errors, so it takes no protected table. Give it made-up or public values."
        )
    return Preview(read_array(values, Call.of("mean", eps=eps, a=a, b=b).function), eps, a, b)


def _release(call: Call, x: object, rng: Seed | None, ledger: LedgerLike | None, table: TableName | None) -> Any:
    aggregate, source = call.aggregate, random_source(rng)
    if (ledger is None) != (table is None):
        raise ArgumentError("To charge a budget, give both ledger= and table=.")
    if ledger is not None and rng is not None:
        raise ArgumentError("rng= cannot be combined with ledger=: noise that can be replayed is not private.")
    values = read_array(x, call.function)
    if table is not None:
        find_ledger(ledger)._charge(Bill(named_accounts(table), items([call])))
    estimates = answers(aggregate, aggregate.scheme.of_runs(values), source, call.confidence)
    warn_of_noise([(call, estimates)])
    estimate = Estimate(estimates.value.item(), estimates.low.item(), estimates.high.item())
    return estimate if call.confidence else estimate.value


def random_source(rng: Seed | None) -> Source:
    if rng is None:
        return SYSTEM
    try:
        return np.random.default_rng(rng).bytes
    except (TypeError, ValueError):
        raise ArgumentError("rng must be a numpy Generator or a non-negative integer seed.") from None
