"""Checks that turn a user's numbers into trusted ones. All of them are public values."""

import math
import numbers
from decimal import Decimal
from fractions import Fraction

from dpagg.errors import ArgumentError

MIN_EPS, MAX_EPS = Fraction(1, 1000), Fraction(1000)
MAX_TAIL = 1_000_000


def real(name: str, value: object) -> float:
    """The value as a finite double."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        shown = "NULL (None)" if value is None else repr(value)
        raise ArgumentError(f"{name} must be a number, not {shown}.")
    try:
        result = float(value)
    except (OverflowError, ValueError):
        result = math.inf
    if not math.isfinite(result):
        raise ArgumentError(f"{name} must be a finite number, not {result}.")
    return result


def exact(name: str, value: object) -> Fraction:
    """The decimal that was typed: 0.1 gives one tenth, not the double nearest to it."""
    if real(name, value) == 0:
        return Fraction(0)
    return Fraction(str(value))


def epsilon(value: object, name: str = "eps") -> Fraction:
    eps = exact(name, value)
    if not MIN_EPS <= eps <= MAX_EPS:
        raise ArgumentError(f"{name} must be from 0.001 to 1000, not {value}. A common choice is 1.")
    return eps


def probability(name: str, value: object) -> Fraction:
    delta = exact(name, value)
    if not 0 <= delta < 1:
        raise ArgumentError(f"{name} must be at least 0 and below 1, not {value}. A common choice is 1e-6.")
    return delta


def whole(name: str, value: object, least: int) -> int:
    number = exact(name, value)
    if number.denominator != 1 or number < least:
        raise ArgumentError(f"{name} must be a whole number of at least {least}, not {value}.")
    return int(number)


def tail(size: int, fix: str) -> int:
    """The number of values to keep from each end of a group."""
    if size >= MAX_TAIL:
        raise ArgumentError(
            f"This call needs {size:,} values from each end of a group, and a tail must hold "
            f"fewer than {MAX_TAIL:,}. {fix}"
        )
    return size
