"""The stages for a statement that the engine is about to run as written, as in the DuckDB plug-in."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, reduce
from operator import or_

from dpagg.checker.resolve.calls import Site, is_dp_call, literal, not_plain
from dpagg.checker.resolve.resolver import Defined, Resolved, resolve
from dpagg.checker.rewrite.widen import can_overflow, is_likely_to_overflow
from dpagg.checker.rules.grouping import check_grouping
from dpagg.checker.rules.once import Binder, check_no_hidden_key, check_not_repeated, check_runs_once
from dpagg.checker.rules.rowwise import trace
from dpagg.checker.tree import build
from dpagg.checker.tree.nodes import Cte, Expression, Node, Query, Select, Star, Table
from dpagg.checker.tree.text import excerpt
from dpagg.core.aggregates import Call
from dpagg.errors import UnsupportedQueryError
from dpagg.ledger.names import Accounts

_MOST_KNOWN, _MOST_TYPED = 1000, 16


@dataclass(frozen=True)
class Statement:
    """Whom to charge, the number of calls (inf if unknown), and those whose arguments are all constants."""

    accounts: Accounts
    sites: float
    known: tuple[Call, ...]
    warnings: tuple[str, ...] = ()
    is_grouped: bool = True


def check_statement(query: Query, binder: Binder, beside: Sequence[Query] = ()) -> Statement:
    """Refuse unless each call draws once for each group, and each stored row is in at most one group.

    `beside` holds the statement's other expressions, such as those of RETURNING, which may hold no call.
    """
    for other in (resolve(each, binder) for each in beside):
        for call in filter(is_dp_call, other.reached(other.query)):
            raise not_plain(call)
    resolved = resolve(query, binder)
    selects = resolved.aggregations()
    if not selects:
        raise UnsupportedQueryError("dpagg cannot find the dp_ call. Write it in the query or in a view.")
    check_runs_once(resolved, binder)
    accounts = []
    for select, sites in selects.items():
        check_grouping(select, sites)
        check_not_repeated(select, resolved, binder)
        check_no_hidden_key(select, binder)
        accounts.append(trace(select.source, resolved))
    if len({frozenset(each.always) for each in accounts}) > 1:
        names = sorted({each.always[0] for each in accounts})
        raise UnsupportedQueryError(
            f"The dp_ calls of one statement must read the same table, and these read {' and '.join(names)}. "
            "Run one statement for each."
        )
    runs = _runs(resolved, selects)
    expands = any(star.expands for site in runs for star in site.node.find(Star))
    known = tuple(call for site, times in runs.items() for call in _known(site) * min(times, _MOST_KNOWN))
    warnings = tuple(each for select, sites in selects.items() for each in _overflows(select, sites, resolved, binder))
    is_grouped = any(select.group for select in selects)
    return Statement(reduce(or_, accounts), math.inf if expands else runs.total(), known, warnings, is_grouped)


def _runs(resolved: Resolved, selects: dict[Select, list[Site]]) -> Counter[Site]:
    """A CTE runs once for all its uses, unless it is NOT MATERIALIZED. A view runs for each."""

    @cache
    def runs(root: Node) -> Counter[Site]:
        found: Counter[Site] = Counter()
        for node in root.walk(lambda each: isinstance(each, Cte) and each.materialized is False):
            found.update(selects.get(node, ()) if isinstance(node, Select) else ())
            if isinstance(node, Table) and (body := resolved.body(node)):
                cte = resolved.ctes[node.found.name] if isinstance(node.found, Defined) else None
                found.update(runs(body) if not cte or (cte.materialized is False and not cte.is_recursive) else ())
        return found

    return runs(resolved.query)


def _known(site: Site) -> list[Call]:
    with suppress(LookupError):
        return [Call.of(site.name, **{name: literal(node) for name, node in site.arguments.items()})]
    return []


def _overflows(select: Select, sites: list[Site], resolved: Resolved, binder: Binder) -> Iterator[str]:
    """A row whose value raises is skipped, and here the arithmetic cannot be widened."""
    for site in sites:
        risky = [node for node in site.value.find(Expression) if can_overflow(node)]
        for node in risky if len(risky) <= _MOST_TYPED else risky[:1] + risky[1 - _MOST_TYPED :]:
            kind = binder.type_of(resolved.standing_alone(build.select(select.source, node)))
            if is_likely_to_overflow(node, kind):
                yield (
                    f"{excerpt(node)} is computed as {kind}, and dp_{site.name} skips each row on which that "
                    "overflows. Cast an operand to DOUBLE, or use dpagg.protect, which widens it."
                )
                break
