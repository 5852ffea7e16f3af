"""Vectorised interval arithmetic, at any precision: the true real result always lies in [lo, hi].

The one assumption is that exp, expm1, log, log1p and cos are within 4 units in the last place.
A bound that is NaN means "unknown", and makes the sampler move on to a higher precision.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import mpmath
import numpy as np

BASIC_ERROR, LIBRARY_ERROR = 3, 12  # in half-units in the last place, counting the widening's own rounding


@dataclass(frozen=True)
class Precision:
    """A kind of floating-point array. `convert` rounds numbers to it; `function` finds exp and the like."""

    half_ulp: Any
    convert: Callable[[Any], Any]
    function: Callable[[str], Callable[[Any], Any]]

    @staticmethod
    def native(dtype: Any) -> "Precision":
        return Precision(np.finfo(dtype).eps / 2, lambda x: np.asarray(x, dtype), lambda name: getattr(np, name))

    @staticmethod
    def software(bits: int) -> "Precision":
        context = mpmath.MPContext()  # of our own: the shared one is not safe across threads
        context.prec = bits

        def function(name: str) -> Callable[[Any], Any]:
            each = np.frompyfunc(getattr(context, {"arccos": "acos"}.get(name, name)), 1, 1)
            return lambda x: each(np.asarray(x, object))

        return Precision(context.ldexp(1, -bits), function("mpf"), function)

    def exactly(self, doubles: Any) -> "Interval":
        """Doubles, or integers up to 2**53, which every precision holds without rounding."""
        converted = self.convert(doubles)
        return Interval(converted, converted, self)

    def around(self, lo: Any, hi: Any, error: int = BASIC_ERROR) -> "Interval":
        """Widen two computed ends by as much as rounding may have moved them."""
        margin = error * self.half_ulp
        return Interval(lo - abs(lo) * margin, hi + abs(hi) * margin, self)

    def pi(self) -> "Interval":
        pi = self.function("arccos")(self.convert(-1))
        return self.around(pi, pi, LIBRARY_ERROR)


@dataclass(frozen=True, eq=False)
class Interval:
    lo: Any
    hi: Any
    precision: Precision

    __array_ufunc__ = None  # so that `array * interval` comes here

    def _lift(self, other: Any) -> "Interval":
        return other if isinstance(other, Interval) else self.precision.exactly(other)

    def __neg__(self) -> "Interval":
        return Interval(-self.hi, -self.lo, self.precision)

    def __add__(self, other: Any) -> "Interval":
        other = self._lift(other)
        return self.precision.around(self.lo + other.lo, self.hi + other.hi)

    def __sub__(self, other: Any) -> "Interval":
        return self + -self._lift(other)

    def __rsub__(self, other: Any) -> "Interval":
        return -self + self._lift(other)

    def __mul__(self, other: Any) -> "Interval":
        other = self._lift(other)
        products = [x * y for x in (self.lo, self.hi) for y in other._ends()]
        return self.precision.around(reduce(np.minimum, products), reduce(np.maximum, products))

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, positive: Any) -> "Interval":
        quotients = [x / y for x in (self.lo, self.hi) for y in self._lift(positive)._ends()]
        return self.precision.around(reduce(np.minimum, quotients), reduce(np.maximum, quotients))

    def __rtruediv__(self, other: Any) -> "Interval":
        return self._lift(other) / self

    def _ends(self) -> tuple[Any, ...]:
        return (self.lo,) if self.lo is self.hi else (self.lo, self.hi)

    def at_least(self, other: Any) -> "Interval":
        other = self._lift(other)
        return Interval(np.maximum(self.lo, other.lo), np.maximum(self.hi, other.hi), self.precision)

    def at_most(self, other: Any) -> "Interval":
        other = self._lift(other)
        return Interval(np.minimum(self.lo, other.lo), np.minimum(self.hi, other.hi), self.precision)

    def _rising(self, name: str) -> "Interval":
        function = self.precision.function(name)
        return self.precision.around(function(self.lo), function(self.hi), LIBRARY_ERROR)

    def exp(self) -> "Interval":
        return self._rising("exp")

    def expm1(self) -> "Interval":
        return self._rising("expm1")

    def log(self) -> "Interval":
        return self._rising("log")

    def log1p(self) -> "Interval":
        return self._rising("log1p")

    def sqrt(self) -> "Interval":
        return self.at_least(0)._rising("sqrt")

    def cos_pi(self) -> "Interval":
        """cos(π x) for x in [0, 1], where it falls. The widening covers ends just outside that range."""
        angle, cos = self * self.precision.pi(), self.precision.function("cos")
        return self.precision.around(cos(angle.hi), cos(angle.lo), LIBRARY_ERROR)
