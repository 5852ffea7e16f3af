"""From a plan's summaries to the table that may be published."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpagg.core.aggregates import Call
from dpagg.core.grid import Ints
from dpagg.estimate.estimates import Estimates
from dpagg.estimate.margins import MAX_CELLS
from dpagg.query.answers import table_answers
from dpagg.query.codebook import Groups
from dpagg.query.plan import Plan
from dpagg.query.results import result_columns, result_types
from dpagg.query.summaries import Summaries


def release_schema(plan: Plan) -> Any:
    keys = [(f"k{place}", key.kind) for place, key in enumerate(plan.keys)]
    values = [
        (f"r{place}{end}", kind) for place, call in enumerate(plan.calls) for end, kind in result_types(call).items()
    ]
    return pa.schema(keys + values)


def release(plan: Plan, found: Summaries) -> tuple[Any, list[tuple[Call, Estimates]]]:
    """Every chosen combination of the private keys, with every combination of the public ones.

    Which rows there are, and their order, follow from the public lists and the private selection alone.
    """
    public, private = (
        [place for place, key in enumerate(plan.keys) if (key.values is not None) == wanted] for wanted in (True, False)
    )
    listed, seen = (Groups([(plan.keys[p].kind, plan.keys[p].values) for p in places]) for places in (public, private))
    in_listed, _ = listed.encode([found.keys[place] for place in public], len(found.sizes))
    in_seen, _ = seen.encode([found.keys[place] for place in private], len(found.sizes))
    chosen = np.zeros(1, np.int64)
    if plan.selection:
        chosen = plan.selection.choose(np.bincount(in_seen, found.sizes, len(seen)).astype(np.int64))

    # Row r of the result is chosen[r // len(listed)] with listed[r % len(listed)].
    slot = np.full(len(seen), -1)
    slot[chosen] = np.arange(len(chosen))
    shown = np.flatnonzero(slot[in_seen] >= 0)
    source = np.full(len(chosen) * len(listed), -1)
    source[slot[in_seen[shown]] * len(listed) + in_listed[shown]] = shown
    outer, inner = np.divmod(np.arange(len(source)), len(listed))
    columns = dict(zip(public + private, listed.decode(inner) + seen.decode(chosen[outer]), strict=True))
    keys = [columns[place] for place in range(len(plan.keys))]

    if private:  # they were numbered as they came, which would show the order of the stored rows
        order = _sorted_order(keys)
        keys, source = [key.take(order) for key in keys], source[order]
    ranks = [np.asarray(pc.rank(key, tiebreaker="dense"), np.int64) - 1 for key in keys if len(source) <= MAX_CELLS]
    estimated = [
        (call, table_answers(aggregate, summary.take(source), ranks, confidence=call.confidence))
        for call, aggregate, summary in zip(plan.calls, plan.aggregates, found.by_call, strict=True)
    ]
    values = [column for each in estimated for column in result_columns(*each)]
    return pa.table(keys + values, schema=release_schema(plan)), estimated


def _sorted_order(keys: list[Any]) -> Ints:
    table = pa.table(keys, names=[str(place) for place in range(len(keys))])
    return np.asarray(pc.sort_indices(table, [(name, "ascending") for name in table.column_names]), np.int64)
