"""Makes each person count once in a group, and in only so many groups. Neither step looks at other persons."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dpagg.core.grid import Floats, Ints

FAR = np.finfo(np.float64).max  # where a row stops, so that infinities have a sum


def combined(values: Floats, starts: Ints, how: Literal["mean", "sum"]) -> Floats:
    """The mean or sum of each run of values, which begin at `starts`; NaN for a run that has only NaN.

    A run is added up as integers, in a unit set by its own largest value, so the order of its rows cannot matter.
    A run of one row gives that row exactly, so the shortcut, which depends on the other runs, changes nothing.
    """
    values = values.clip(-FAR, FAR)
    if len(starts) == len(values):
        return values
    lengths, missing = np.diff(starts, append=len(values)), np.isnan(values)
    values = np.where(missing, 0, values)
    shift = 62 - np.frexp(np.maximum.reduceat(abs(values), starts))[1] - np.frexp(lengths)[1]
    with np.errstate(all="ignore"):  # a warning would depend on the data
        whole = np.rint(np.ldexp(values, np.repeat(shift, lengths))).astype(np.int64)
        total = np.add.reduceat(whole, starts).astype(np.float64)
        count = lengths - np.add.reduceat(missing, starts, dtype=np.int64)
        return np.where(count > 0, np.ldexp(total / count if how == "mean" else total, -shift), np.nan)


def keep_at_most(persons: Ints, limit: int, missing: Ints, draws: NDArray[Any]) -> NDArray[np.bool_]:
    """Marks up to `limit` of each person's entries: those with the fewest values missing, then the lowest draws."""
    entries = np.bincount(persons)
    keep: NDArray[np.bool_] = entries[persons] <= limit
    over = np.flatnonzero(~keep)
    over = over[np.lexsort((draws[over], missing[over], persons[over]))]
    crowded = entries[entries > limit]
    place = np.arange(len(over)) - np.repeat(np.cumsum(crowded) - crowded, crowded)
    keep[over[place < limit]] = True
    return keep
