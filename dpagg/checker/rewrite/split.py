"""Cuts an accepted query at its dp_ calls."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dpagg.checker.engine import Engine
from dpagg.checker.resolve.resolver import Defined
from dpagg.checker.resolve.tables import is_stored
from dpagg.checker.rewrite import intervals, outer
from dpagg.checker.rewrite.block import Block, Planner
from dpagg.checker.rewrite.joins import MustBeEmpty
from dpagg.checker.rewrite.release import read_release
from dpagg.checker.rewrite.source import Sources, scan
from dpagg.checker.rewrite.widen import Widening
from dpagg.checker.rules.protected import Accepted, raw
from dpagg.checker.tree.inspect import alias_of
from dpagg.checker.tree.nodes import Compound, Query, Select, Table
from dpagg.checker.tree.text import excerpt
from dpagg.query.policy import Policy


@dataclass(frozen=True)
class Split:
    """`outer` reads nothing but the releases of `blocks` and the results of `public`, under their names there."""

    outer: Query
    blocks: dict[str, Block]
    public: dict[str, Select]
    must_be_empty: list[MustBeEmpty]


def split(
    accepted: Accepted, engine: Engine[Any], policy: Policy, confidence: float | None, widening: Widening
) -> Split:
    query, sources = accepted.resolved.query, Sources(engine, accepted.tables, widening)
    places = intervals.direct_places(query, accepted.aggregations) if confidence else []
    cutter = _Cutter(accepted, Planner(sources, accepted.tables.catalog, policy, confidence))
    query = cutter.query(query, places)
    query = outer.guarded(intervals.with_ends(query, places) if places else query, engine)
    return Split(query, cutter.blocks, {name: scan for scan, name in cutter.public.items()}, sources.must_be_empty)


class _Cutter:
    def __init__(self, accepted: Accepted, planner: Planner) -> None:
        self._accepted, self._planner = accepted, planner
        self._used: set[object] = set()
        self.blocks: dict[str, Block] = {}
        self.public: dict[Select, str] = {}

    def query(self, query: Query, direct: Sequence[int] = ()) -> Query:
        """It keeps only the CTEs that are still read."""
        if isinstance(query, Select) and (aggregation := self._accepted.aggregations.get(query)):
            block = self._planner.block(aggregation, [query.items[place].expression for place in direct])
            query = read_release(query, block, self._release_name(block), self._planner.sources.engine.dialect)
        ctes, branches = query.ctes, query.branches if isinstance(query, Compound) else ()
        query = replace(query, ctes=()).map(lambda n: self.query(n, direct) if n in branches else self._visit(n))
        kept = [cte.map(self._visit) for cte in reversed(ctes) if Defined(cte.name) in self._used]
        return replace(query, ctes=tuple(reversed(kept)))

    def _visit(self, node: Any) -> Any:
        if isinstance(node, Query):
            return self.query(node)
        if isinstance(node, Table) and node.found and is_stored(node):
            if self._accepted.tables.is_private(node):
                raise raw(f"What is read from {excerpt(node)} outside an aggregate")
            rows = scan(self._accepted.tables.known(node))
            return Table((self.public.setdefault(rows, f"__dpagg_public_{len(self.public)}"),), alias_of(node))
        if isinstance(node, Table):
            self._used.add(node.found)
        return node.map(self._visit)

    def _release_name(self, block: Block) -> str:
        """An aggregation that is written twice is one release."""
        twins = (name for name, each in self.blocks.items() if (each.rows, each.request) == (block.rows, block.request))
        name = next(twins, f"__dpagg_release_{len(self.blocks)}")
        self.blocks.setdefault(name, block)
        return name
