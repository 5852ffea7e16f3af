"""A batch of whole persons, and what each adds up to. No person's result depends on another's rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dpagg.core.grid import Floats, Ints

FAR = np.finfo(np.float64).max  # where a row stops, so that infinities have a sum


@dataclass(frozen=True, eq=False, repr=False)
class Persons:
    """A *visit* is one person's rows in one group. Rows are in `order`: by person, and then by group.

    `starts` has each visit's first row, and `person` and `group` are the visit's. Persons are numbered in order.
    """

    order: Ints
    starts: Ints
    person: Ints
    group: Ints

    @staticmethod
    def of(persons: Ints, groups: Ints | None, size: int) -> "Persons":
        """For rows whose `persons` ascend, in groups that are numbered below `size`."""
        order, bits, room = np.arange(len(persons)), size.bit_length(), len(persons).bit_length()
        visits = persons << bits if groups is None else persons << bits | groups
        if groups is not None and bits + room + int(persons.max(initial=0)).bit_length() < 63:
            visits <<= room  # sorting words is far faster than finding their order
            visits |= order
            visits.sort(kind="stable")  # which is quick on words that are nearly in order
            order, visits = visits & (1 << room) - 1, visits >> room
        elif groups is not None:
            visits = visits[order := np.argsort(visits)]
        starts = starts_of(visits)
        visits = visits.take(starts)
        return Persons(order, starts, visits >> bits, visits & (1 << bits) - 1)

    @cached_property
    def first_visits(self) -> Ints:
        """Of each person who has any."""
        return starts_of(self.person)

    @cached_property
    def visits(self) -> Ints:
        """How many each of those has."""
        return _steps(self.first_visits, len(self.starts))

    @cached_property
    def rows(self) -> Ints:
        """How many each visit has."""
        return _steps(self.starts, len(self.order))

    @cached_property
    def as_visits(self) -> "Persons":
        """The same persons, with one row for each visit."""
        places = np.arange(len(self.starts))
        return Persons(places, places, self.person, self.group)

    def per_person(self, amounts: NDArray[Any]) -> Ints:
        """The total of a whole number for each visit."""
        return run_totals(amounts, self.first_visits)

    def per_visit(self, amounts: NDArray[Any]) -> NDArray[Any]:
        """One value for each person, repeated for each of their visits."""
        return np.repeat(amounts, self.visits)


def starts_of(ascending: Ints) -> Ints:
    is_new = np.ones(len(ascending), bool)
    np.not_equal(ascending[1:], ascending[:-1], out=is_new[1:])
    return np.flatnonzero(is_new)


def _steps(marks: Ints, end: int) -> Ints:
    """From each mark to the next, and from the last to the end."""
    steps = np.empty_like(marks)
    np.subtract(marks[1:], marks[:-1], out=steps[:-1])
    steps[-1:] = end - marks[-1:]
    return steps


def run_totals(amounts: NDArray[Any], starts: Ints) -> Ints:
    """Of whole numbers. The running sum may wrap; its differences are exact."""
    running = np.zeros(len(amounts) + 1, np.int64)
    np.cumsum(amounts, out=running[1:])
    return _steps(running.take(starts), running[-1])


def as_integers(values: Floats, starts: Ints) -> tuple[Ints, NDArray[np.int32]]:
    """Each run of values in a unit set by its own largest value and length, and each run's unit as a power of two.

    Sums of these do not overflow, and do not depend on the order of the rows. NaN is 0.
    """
    lengths, values = _steps(starts, len(values)), values.clip(-FAR, FAR)
    np.copyto(values, 0, where=np.isnan(values))
    shift = 62 - np.frexp(np.maximum.reduceat(abs(values), starts))[1] - np.frexp(lengths)[1]
    with np.errstate(all="ignore"):  # a warning would depend on the data
        return np.rint(np.ldexp(values, np.repeat(shift, lengths), out=values), out=values).astype(np.int64), -shift


def combined(values: Floats, starts: Ints, how: Literal["mean", "sum"]) -> Floats:
    """The mean or sum of each run of values, which begin at `starts`; NaN for a run that has only NaN.

    A run of one row gives that row exactly, so the shortcut, which depends on the other runs, changes nothing.
    """
    if len(starts) == len(values):
        return values.clip(-FAR, FAR)
    whole, unit = as_integers(values, starts)
    total, count = run_totals(whole, starts).astype(np.float64), run_totals(~np.isnan(values), starts)
    with np.errstate(all="ignore"):
        return np.where(count > 0, np.ldexp(total / count if how == "mean" else total, unit), np.nan)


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
