"""Exact sampling: the floor of a real-valued function of ideal uniform numbers.

A uniform number is an endless string of random bits, of which we look at the first 64. They confine the
function to an interval. If that interval lies between two integers, the floor is known whatever the other
bits are. If not, we compute more precisely and look at more bits of the same number. Nothing is ever
redrawn, so the result has exactly the ideal distribution, tails included.
"""

import itertools
import os
import ssl
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpagg.core.exact.interval import Interval, Precision
from dpagg.core.grid import Exact

Source = Callable[[int], bytes]  # gives n random bytes


def _system(size: int) -> bytes:
    """For bulk, OpenSSL's generator is faster. It is reseeded from the system's each time, so no fork repeats it."""
    if size < 2**14:
        return os.urandom(size)
    ssl.RAND_add(os.urandom(48), 48)
    return ssl.RAND_bytes(size)


SYSTEM: Source = _system

# Called with the rows still undecided and one interval per uniform number.
Formula = Callable[..., Interval]

# Long doubles help only where they are IEEE extended or quadruple precision.
NATIVE = [Precision.native(np.float64)]
if np.finfo(np.longdouble).nmant in (63, 112):
    NATIVE.append(Precision.native(np.longdouble))


def words(source: Source, *shape: int) -> Any:
    return np.frombuffer(source(8 * int(np.prod(shape))), "<u8").reshape(shape)


def signs(source: Source, size: int) -> NDArray[np.int8]:
    return 1 - 2 * np.unpackbits(np.frombuffer(source((size + 7) // 8), np.uint8), count=size).view(np.int8)


def exact_floor(formula: Formula, known: Any, source: Source) -> Exact:
    """floor(formula(rows, u1, u2, ...)) for independent draws. Row i of `known` has the first word of each u_i."""
    size, bits = known.shape[1], 64
    result: Exact = np.zeros(size, np.int64)
    rows = np.arange(size)
    for level, precision in enumerate(_precisions()):
        if level >= len(NATIVE):
            result, known = result.astype(object), known.astype(object)
            while bits < 64 * (level - len(NATIVE) + 2) or not known.all():  # log(0) decides nothing
                known, bits = (known << 64) + words(source, *known.shape).astype(object), bits + 64
        with np.errstate(all="ignore"):  # a warning would depend on the data
            unit, prefix = precision.convert(0.5) ** bits, precision.convert(known)
            value = formula(rows, *(precision.around(k * unit, (k + 1) * unit) for k in prefix))
            floor = precision.function("floor")
            low = floor(value.lo)
            decided = low == floor(value.hi)
        if level < len(NATIVE):
            decided &= abs(low) < 2**62
            result[rows[decided]] = low[decided]
        else:
            result[rows[decided]] = [int(x) for x in low[decided]]
        rows, known = rows[~decided], known[:, ~decided]
        if not len(rows):
            break
    return result


def _precisions() -> Iterator[Precision]:
    yield from NATIVE
    yield from (Precision.software(64 * n + 32) for n in itertools.count(2))
