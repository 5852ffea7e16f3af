"""Exact samplers of whole numbers."""

import numpy as np

from dpagg.core.exact.interval import Interval
from dpagg.core.exact.sampling import Source, exact_floor, signs, words
from dpagg.core.grid import Exact, Ints


def discrete_laplace(eps: float, size: int, source: Source) -> Exact:
    """P(k) is proportional to exp(-eps |k|), so adding it to a count is eps-DP.

    With q = exp(-eps), P(|k| >= j) is 2 q^j / (1 + q). Plain doubles settle nearly every draw: from 2**44 on, the
    first word of u gives its logarithm to 2**-44, and rounding adds less than that. The rest take the exact path.
    """

    def magnitude(rows: Ints, u: Interval) -> Interval:
        return -(u * ((u.precision.exactly(-eps).exp() + 1) / 2)).log().at_most(0) / eps

    sign, known = signs(source, size), words(source, size)
    with np.errstate(all="ignore"):
        real = (known >> 1).view(np.int64) * ((np.exp(-eps) + 1) * 2.0**-64)
        np.log(real, out=real)
        real *= -1 / eps
        drawn: Exact = real.astype(np.int64)
        real -= drawn
        real -= 0.5
        unsettled = np.flatnonzero(~(np.abs(real, out=real) < 0.5 - 2.0**-41 / eps) | (known < 2**44))
    if len(unsettled):
        settled = exact_floor(magnitude, known[None, unsettled], source)
        drawn = drawn if abs(settled).max() < 2**62 else drawn.astype(object)
        drawn[unsettled] = settled
    drawn *= sign
    return drawn


def laplace_peaks(eps: float, least: int, size: int, source: Source) -> tuple[Ints, Ints]:
    """Of `size` draws of discrete_laplace, the places and values of those that are at least `least` > 0.

    Each is, with probability p = q^least / (1 + q). So the gaps between them are geometric, and so is each excess.
    """

    def gap(rows: Ints, u: Interval) -> Interval:
        rate = u.precision.exactly(eps)
        return -u.log().at_most(0) / -(-((-rate * least).exp() / ((-rate).exp() + 1))).log1p()

    places = np.full(1, -1)
    while places[-1] < size:
        gaps = exact_floor(gap, words(source, 1, int(size * np.exp(-eps * least) / 2) + 64), source)
        places = np.append(places, places[-1] + np.cumsum(gaps.astype(np.int64) + 1))
    places = places[1 : np.searchsorted(places, size)]
    excess = exact_floor(lambda rows, u: -u.log().at_most(0) / eps, words(source, 1, len(places)), source)
    return places, least + excess.astype(np.int64)
