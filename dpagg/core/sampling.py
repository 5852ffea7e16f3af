"""Exact sampling: the floor of a real-valued function of ideal uniform numbers.

A uniform number is an endless string of random bits, of which we look at the first 64. They confine the
function to an interval. If that interval lies between two integers, the floor is known whatever the other
bits are. If not, we compute more precisely and look at more bits of the same number. Nothing is ever
redrawn, so the result has exactly the ideal distribution, tails included.
"""

import itertools
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dpagg.core.grid import Ints
from dpagg.core.interval import Interval, Precision
from dpagg.core.summary import Exact

# Gives n random bytes. The system's generator keeps no state in the process, so forks do not repeat it.
Source = Callable[[int], bytes]
SYSTEM: Source = os.urandom

# Called with the rows still undecided and one interval per uniform number.
Formula = Callable[..., Interval]

# Long doubles help only where they are IEEE extended or quadruple precision.
NATIVE = [Precision.native(np.float64)]
if np.finfo(np.longdouble).nmant in (63, 112):
    NATIVE.append(Precision.native(np.longdouble))


def words(source: Source, *shape: int) -> Any:
    return np.frombuffer(source(8 * int(np.prod(shape))), "<u8").reshape(shape)


def signs(source: Source, size: int) -> Ints:
    return 1 - 2 * (np.frombuffer(source(size), np.uint8) & 1).astype(np.int64)


def exact_floor(formula: Formula, uniforms: int, size: int, source: Source) -> Exact:
    """floor(formula(rows, u1, ..., u_uniforms)) for `size` independent draws."""
    known, bits = words(source, uniforms, size), 64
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
