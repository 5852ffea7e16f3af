"""Checks that turn a user's numbers into trusted ones. All of them are public values."""

import math
import numbers
import warnings
from decimal import Decimal
from fractions import Fraction

import numpy as np

from dpagg.core.grid import Grid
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


def checked_confidence(value: object) -> float | None:
    """In SQL, it is false when left out."""
    if value is None or value is False or (isinstance(value, str) and value == "false"):
        return None
    if not 0 < (confidence := real("confidence", value)) <= 1 - 1e-12:
        raise ArgumentError(f"confidence must be strictly between 0 and 1, such as 0.95, not {value}.")
    return confidence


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


def bounds(a: object, b: object) -> tuple[float, float]:
    low, high = real("The lower bound a", a), real("The upper bound b", b)
    if not low < high:
        raise ArgumentError(f"The bounds must have a < b, but a is {low:g} and b is {high:g}.")
    if math.isinf(high - low):
        raise ArgumentError(f"The bounds {low:g} and {high:g} are too far apart: b - a must be finite.")
    _warn_if_coarse(low, high)
    return low, high


def optional_bounds(a: object, b: object) -> tuple[float, float] | None:
    if (a is None) != (b is None):
        raise ArgumentError(
            f"The bounds come as a pair, so {'a' if a is None else 'b'} must be a number too. Give both, or neither."
        )
    return None if a is None else bounds(a, b)


def outliers_kept(flag: object, given: tuple[float, float] | None) -> tuple[float, float] | None:
    """The bounds, if keep_outliers is set. SQL gives it as text."""
    if not (isinstance(flag, bool | np.bool_) or flag in ("true", "false")):
        raise ArgumentError(f"keep_outliers must be true or false, not {flag}.")
    if flag not in (True, "true"):
        return None
    if given is None:
        raise ArgumentError("keep_outliers needs the bounds a and b, since its noise grows with them. Give tight ones.")
    if not Grid.of(*given).width:
        raise ArgumentError("The bounds are so close that rounding merges them. Widen them.")
    return given


def _warn_if_coarse(low: float, high: float) -> None:
    """When the grid cannot hold even whole numbers. The warning depends on the bounds alone, never on the data."""
    smallest = (high - low) / 1e9  # about a thousand cells
    if high - low >= 2**40 and max(low, -high) < smallest:
        warnings.warn(
            f"The bounds {low:g} and {high:g} are so far apart that values under about {smallest:.0e} are lost in "
            "rounding. If yours may be that small, narrow the bounds. If not, you can ignore this.",
            stacklevel=1,
        )
