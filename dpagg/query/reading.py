"""One pass over a plan's rows: all that an engine, or a cluster's executor, needs in order to summarise them.

An engine produces rows with a column k0, k1, ... for each key, v0, v1, ... for each value, and u for the person if
there is a unit. Each row must come from one stored row, or from one person's rows, alone. With a unit, it sorts them
by u.
"""

from dataclasses import dataclass
from typing import Any

from dpagg.core.summaries.base import Scheme
from dpagg.query.folds import Fold


@dataclass(frozen=True)
class Key:
    """`values` are its public values, distinct and sorted; None if its groups must be chosen privately."""

    name: str
    kind: Any
    values: Any


@dataclass(frozen=True)
class Tap:
    """One summary, of value column `column`. If it `counts`, that may be of any type. Only persons need a `fold`."""

    scheme: Scheme
    column: int
    counts: bool
    fold: Fold | None = None


@dataclass(frozen=True, eq=False)
class Reading:
    """A person keeps `parts` groups. That holds for votes and Limited folds, and if it `cuts_all`, for every tap.

    With `votes`, each group's rows or persons are counted, for choosing groups. `only` has the key columns of groups
    that were chosen before. Other rows are then dropped, and these groups are numbered in that order.
    """

    keys: tuple[Key, ...]
    unit_kind: Any
    parts: int
    cuts_all: bool
    taps: tuple[Tap, ...]
    votes: bool
    only: list[Any] | None = None
    is_last: bool = True
