"""From a plan to the table that may be published: read, choose the groups, and measure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpagg.core.grid import Ints
from dpagg.core.summaries.base import Summary
from dpagg.estimate.estimates import Estimates
from dpagg.estimate.margins import MAX_CELLS
from dpagg.query.codebook import Groups
from dpagg.query.ordinary import Output
from dpagg.query.plan import Plan
from dpagg.query.reading import Reading, Tap
from dpagg.query.results import release_schema, result_columns
from dpagg.query.studies.shared import Shared
from dpagg.query.summaries import Summaries


@dataclass(frozen=True)
class _Shown:
    """The result's rows: their keys, and each one's rank in each key if it is small enough to use those."""

    keys: list[Any]
    size: int
    ranks: list[Ints]


def release(plan: Plan, read: Callable[[Reading], Summaries]) -> tuple[Any, list[tuple[Output, Estimates]]]:
    """The groups are chosen once, at the first reading.

    There is a second if a study needs a rough look first, or if persons must share their weight among chosen groups.
    """
    studies, shown = plan.studies, None
    settled: list[Any] = [None] * len(studies)
    rough = [study.rough_taps() for study in studies]
    if any(rough) or (plan.selection and any(isinstance(study, Shared) for study in studies)):
        shown, summaries = _read(plan, read, rough, None, is_last=False)
        settled = [study.settle(own, shown.ranks) for study, own in zip(studies, summaries, strict=True)]
    shown, summaries = _read(plan, read, [study.taps(own) for study, own in zip(studies, settled, strict=True)], shown)
    found = {
        (output, study.column): estimates
        for study, own, noisy in zip(studies, summaries, settled, strict=True)
        for output, estimates in zip(study.outputs, study.answer(own, shown.ranks, noisy), strict=True)
    }
    estimated = [(output, found[output, column]) for output, column in plan.request.outputs]
    values = [column for each in estimated for column in result_columns(*each)]
    return pa.table(shown.keys + values, schema=release_schema(plan.request)), estimated


def _read(
    plan: Plan,
    read: Callable[[Reading], Summaries],
    taps: Sequence[list[Tap]],
    shown: _Shown | None,
    *,
    is_last: bool = True,
) -> tuple[_Shown, list[list[Summary]]]:
    """Each study's summaries, with one entry for each row of the result."""
    keys, every = plan.request.keys, tuple(tap for own in taps for tap in own)
    votes, only = bool(plan.selection and not shown), shown.keys if shown and keys else None
    found = read(Reading(keys, plan.request.unit_kind, plan.parts, plan.cuts_all, every, votes, only, is_last))
    shown = shown or _chosen(plan, found)
    groups = Groups([(key.kind, key.values) for key in keys])
    wanted, present = groups.encode(shown.keys, shown.size)[0], groups.encode(found.keys, len(found.sizes))[0]
    source = np.full(len(groups), -1)
    source[present] = np.arange(len(present))
    summaries = (summary.take(source[wanted]) for summary in found.by_tap)
    return shown, [list(islice(summaries, len(own))) for own in taps]


def _chosen(plan: Plan, found: Summaries) -> _Shown:
    """Every chosen combination of the private keys, with every combination of the public ones.

    Which rows there are, and their order, follow from the public lists and the private selection alone.
    """
    planned = plan.request.keys
    public, private = (
        [p for p, key in enumerate(planned) if (key.values is None) == is_open] for is_open in (False, True)
    )
    listed, seen = (Groups([(planned[p].kind, planned[p].values) for p in places]) for places in (public, private))
    chosen = np.zeros(1, np.int64)
    if plan.selection:
        in_seen, _ = seen.encode([found.keys[place] for place in private], len(found.sizes))
        chosen = plan.selection.choose(np.bincount(in_seen, found.sizes, len(seen)).astype(np.int64))
    outer, inner = np.divmod(np.arange(size := len(chosen) * len(listed)), len(listed))
    columns = dict(zip(public + private, listed.decode(inner) + seen.decode(chosen[outer]), strict=True))
    keys = [columns[place] for place in range(len(planned))]
    if private:  # they were numbered as they came, which would show the order of the stored rows
        order = _sorted_order(keys)
        keys = [key.take(order) for key in keys]
    ranks = [np.asarray(pc.rank(key, tiebreaker="dense"), np.int64) - 1 for key in keys if size <= MAX_CELLS]
    return _Shown(keys, size, ranks)


def _sorted_order(keys: list[Any]) -> Ints:
    table = pa.table(keys, names=[str(place) for place in range(len(keys))])
    return np.asarray(pc.sort_indices(table, [(name, "ascending") for name in table.column_names]), np.int64)
