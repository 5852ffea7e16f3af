"""Which study measures each result. The choice depends on the query and the policy alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from dpagg.core.aggregates import Call
from dpagg.core.aggregates.count import Count
from dpagg.core.aggregates.ladder import OnLadder
from dpagg.core.aggregates.quantile import Quantile
from dpagg.core.cost import Cost
from dpagg.core.summaries.ladder import Ladder
from dpagg.core.summaries.squares import Squares
from dpagg.query.folds import Limited, Subject
from dpagg.query.ordinary import SPREADS, Ordinary, Output, statistic_of
from dpagg.query.studies.base import Study
from dpagg.query.studies.shared import SharedCount, SharedMoments, SharedQuantile, SharedSum
from dpagg.query.studies.single import RowSpread, RowTotals, Single


@dataclass(frozen=True)
class Setting:
    """A person keeps `parts` groups, where a limit applies. If it `is_shared`, most dp_ calls do without one."""

    has_unit: bool
    parts: int
    is_shared: bool
    has_one_group: bool


def of_call(call: Call, column: int, setting: Setting) -> Study:
    aggregate, how = call.aggregate, call.function.per_person
    if not setting.is_shared or not isinstance(aggregate, Count | OnLadder | Quantile):
        return Single(
            (call,), column, aggregate.cost, call.split(setting.parts), Limited(how) if setting.has_unit else None
        )
    subject = Subject(how, call.bounds)
    return _shared((call,), column, aggregate.cost, subject, aggregate.q if isinstance(aggregate, Quantile) else None)


def families(wanted: Sequence[tuple[Output, int]], has_unit: bool) -> list[tuple[tuple[Ordinary, ...], int]]:
    """The ordinary aggregates that share a study, and their column. Each family gets an equal part of eps."""
    ordinary = [(output, column) for output, column in wanted if isinstance(output, Ordinary)]
    centred = {column for output, column in ordinary if output.statistic in ("avg", *SPREADS)}
    bounds = {column: output.bounds for output, column in ordinary if not output.counts}  # a count goes with any
    found: dict[tuple[int, object, object], list[Ordinary]] = {}
    for output, column in ordinary:
        kind: object = output.statistic
        if output.q or kind == "persons":
            kind = (kind, output.q)
        elif has_unit:
            kind = "moments" if column in centred else kind
        else:
            kind = "spread" if kind in SPREADS else "totals"
        found.setdefault((column, kind, bounds.get(column) if output.counts else output.bounds), []).append(output)
    return [(tuple(outputs), key[0]) for key, outputs in found.items()]


def of_family(outputs: tuple[Ordinary, ...], column: int, eps: Fraction, setting: Setting) -> Study:
    first, cost = outputs[0], Cost.of_epsilon(eps)
    bounds = next((each.bounds for each in outputs if each.bounds), None)
    confidence = next((each.confidence for each in outputs if each.confidence), None)
    if first.statistic == "persons" and (setting.has_one_group or (setting.parts == 1 and not setting.is_shared)):
        return Single(outputs, column, cost, Count.of(eps), Limited("mean"))
    if setting.has_unit:
        return _shared(
            outputs, column, cost, Subject("mean" if first.statistic == "persons" else None, bounds), first.q
        )
    if all(each.counts for each in outputs):
        return Single(outputs, column, cost, Count.of(eps))
    if first.q:
        return Single(outputs, column, cost, Quantile.of(first.q, eps, bounds, confidence))
    if first.statistic in SPREADS:
        return RowSpread(outputs, column, cost, OnLadder.of("var", eps, Squares(Ladder(bounds))))
    return RowTotals(outputs, column, cost, OnLadder.of("mean", eps, Ladder(bounds)))


def _shared(outputs: tuple[Output, ...], column: int, cost: Cost, subject: Subject, q: Fraction | None) -> Study:
    if q:
        return SharedQuantile(outputs, column, cost, subject, q)
    if all(each.counts for each in outputs):
        return SharedCount(outputs, column, cost, subject)
    is_sum = all(statistic_of(each) == "sum" for each in outputs)
    return (SharedSum if is_sum else SharedMoments)(outputs, column, cost, subject)
