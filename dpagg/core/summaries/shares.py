"""Shares out each person's weight among their groups, so that it adds up to at most that of one row.

The noise that hides one row then hides a person, in any number of groups and with any number of rows.
"""

from typing import NamedTuple

import numpy as np

from dpagg.core.grid import Floats, Ints
from dpagg.core.summaries.ladder import UNIT
from dpagg.core.summaries.persons import Persons, as_integers, combined, run_totals

RANK_UNIT = 2**16  # a person's weight in a quantile
RESERVE = UNIT // 32  # for a person's groups whose total is 0, which would otherwise look empty


class Shares(NamedTuple):
    groups: Ints
    values: Floats
    weights: Ints


def of_totals(persons: Persons, values: Floats) -> Shares:
    """With v the total of a visit, and N that of |v| over the person's, the weight |v| / N goes on the value ±N.

    Weight times value is v, so each group's sum is right. Weights are rounded down, and add up to at most UNIT.
    """
    whole, unit = as_integers(values, persons.starts[persons.first_visits])
    totals = run_totals(whole, persons.starts)
    sizes = abs(totals)
    norms, room = persons.per_person(sizes), np.full(len(unit), UNIT)
    zeros = np.flatnonzero(totals == 0)
    zeros = zeros[run_totals(~np.isnan(values), persons.starts)[zeros] > 0] if len(zeros) else zeros
    owner = np.searchsorted(persons.first_visits, zeros, "right") - 1
    room[owner] = np.where(norms[owner] > 0, UNIT - RESERVE, 0)
    weights = (sizes * persons.per_visit(room / np.maximum(norms, 1))).astype(np.int64)
    weights[zeros] = (UNIT - room[owner]) // np.bincount(owner)[owner]
    with np.errstate(all="ignore"):  # a warning would depend on the data
        places = np.copysign(persons.per_visit(np.ldexp(norms * (UNIT / np.maximum(room, 1)), unit)), totals)
    places[zeros] = 0
    return Shares(persons.group, places, weights)


def of_means(persons: Persons, values: Floats) -> Shares:
    """An equal part of UNIT on each visit's mean."""
    means = combined(values, persons.starts, "mean")
    visits = persons.per_person(~np.isnan(means))
    return Shares(persons.group, means, persons.per_visit(UNIT // np.maximum(visits, 1)))


def of_rows(persons: Persons, values: Floats, limit: int) -> Shares:
    """Each row weighs RANK_UNIT / limit, or less if its person has more rows than that."""
    rows = persons.per_person(run_totals(~np.isnan(values), persons.starts))
    weights = persons.per_visit(RANK_UNIT // np.maximum(rows, limit))
    return Shares(np.repeat(persons.group, persons.rows), values, np.repeat(weights, persons.rows))
