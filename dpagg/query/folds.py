"""How a batch of persons' rows enters a summary. Each fold looks at one person at a time."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dpagg.core.grid import Bounds, Floats
from dpagg.core.summaries import shares
from dpagg.core.summaries.persons import Persons, combined

Kept = NDArray[np.bool_] | None  # for each visit


@dataclass(frozen=True)
class Limited:
    """A person has one value in each group that they keep. The aggregate's eps is split among that many."""

    how: Literal["mean", "sum"]

    def add(self, builder: Any, persons: Persons, values: Floats, kept: Kept, size: int) -> None:
        chosen = slice(None) if kept is None else kept
        builder.add(persons.group[chosen], combined(values, persons.starts, self.how)[chosen], size)


@dataclass(frozen=True)
class Subject:
    """What is aggregated: the rows themselves, or with `how` one value for each visit. Either is clamped."""

    how: Literal["mean", "sum"] | None = None
    bounds: Bounds = None

    def of(self, persons: Persons, values: Floats, kept: Kept) -> tuple[Persons, Floats]:
        if self.how:
            persons, values = persons.as_visits, combined(values, persons.starts, self.how)
        if kept is not None:
            values = np.where(np.repeat(kept, persons.rows), values, np.nan)
        return persons, values.clip(*self.bounds) if self.bounds else values


@dataclass(frozen=True, eq=False)
class Totals:
    """Of ((x - centre) / unit) ** power, so that a power of 0 counts. With `centres`, each group has its own
    centre and unit."""

    subject: Subject
    power: int
    unit: Floats | float = 1.0
    centres: Floats | None = None

    def add(self, builder: Any, persons: Persons, values: Floats, kept: Kept, size: int) -> None:
        persons, values = self.subject.of(persons, values, kept)
        with np.errstate(all="ignore"):  # a warning would depend on the data
            if self.centres is not None:
                groups = np.repeat(persons.group, persons.rows)
                values = (values - self.centres.take(groups)) / np.take(self.unit, groups)
            elif self.unit != 1:
                values = values / self.unit
            values = np.where(np.isnan(values), np.nan, 1.0) if not self.power else values**self.power
        builder.add_shares(*shares.of_totals(persons, values), size)


@dataclass(frozen=True)
class Means:
    subject: Subject
    unit: float

    def add(self, builder: Any, persons: Persons, values: Floats, kept: Kept, size: int) -> None:
        groups, means, weights = shares.of_means(*self.subject.of(persons, values, kept))
        with np.errstate(all="ignore"):
            builder.add_shares(groups, means / self.unit, weights, size)


@dataclass(frozen=True)
class Ranked:
    subject: Subject
    limit: int

    def add(self, builder: Any, persons: Persons, values: Floats, kept: Kept, size: int) -> None:
        builder.add_shares(*shares.of_rows(*self.subject.of(persons, values, kept), self.limit), size)


Fold = Limited | Totals | Means | Ranked
