"""The lower half of one aggregation: the query that gives its keys, values and persons, and its plan."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from dpagg.checker.engine import Column, Engine
from dpagg.checker.resolve.calls import Site, from_text, literal
from dpagg.checker.resolve.catalog import Catalog
from dpagg.checker.resolve.names import Names, group_keys
from dpagg.checker.resolve.ordinary import USAGE, OrdinarySite
from dpagg.checker.resolve.resolver import resolve
from dpagg.checker.rewrite.inputs import input_of
from dpagg.checker.rewrite.source import Sources
from dpagg.checker.rules.persons import UNIT, Trace
from dpagg.checker.rules.protected import Aggregation
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import is_constant
from dpagg.checker.tree.nodes import Cast, Expression, Item, Name, Node, Select
from dpagg.checker.tree.text import excerpt, in_words
from dpagg.core.aggregates import Call
from dpagg.errors import UnsupportedQueryError
from dpagg.query.columns import not_numeric
from dpagg.query.ordinary import Ordinary, Output, checked_q
from dpagg.query.plan import Request, check_not_by_person, make_key
from dpagg.query.policy import Policy


@dataclass(frozen=True)
class Block:
    """`rows` gives the request's input. `keys` are the key expressions, and `results` each call's place in it.

    `key_types` has the engine's type for each key that Arrow holds as another kind of number, and else None.
    """

    request: Request
    rows: Select
    names: Names
    keys: list[Expression]
    key_types: list[str | None]
    results: dict[Expression, int]


@dataclass(frozen=True)
class Planner:
    sources: Sources
    catalog: Catalog
    policy: Policy
    confidence: float | None

    def block(self, aggregation: Aggregation, direct: Collection[Expression]) -> Block:
        """The `direct` calls get the query's confidence, wherever they are written."""
        engine, select, sites = self.sources.engine, aggregation.select, aggregation.sites
        below = input_of(aggregation, self.sources)
        names = below.names
        keys = list({names.normal(key): key for key in group_keys(select, names) if not is_constant(key)}.values())
        values: dict[Node, Site] = {}
        pairs: dict[Expression, tuple[Output, int]] = {}
        for site in sites:
            first = values.setdefault(normal := names.normal(names.resolved(site.value)), site)
            if isinstance(site, OrdinarySite):
                trace = below.trace(names.resolved(site.subject))
                output: Output = self._ordinary(site, trace, first.of if isinstance(first, OrdinarySite) else site.of)
            else:
                output = Call.of(site.name, **{name: _constant(node, engine) for name, node in site.arguments.items()})
            pairs[site.node] = output, list(values).index(normal)
        if self.confidence:
            flat = {pair for node, pair in pairs.items() if node in direct}
            pairs = {n: (pair[0].flat(self.confidence), pair[1]) if pair in flat else pair for n, pair in pairs.items()}
        calls = list(dict.fromkeys(pairs.values()))

        items = [Item(below.key(key), f"k{place}") for place, key in enumerate(keys)]
        items += [Item(below.value(names.resolved(s.value)), f"v{place}") for place, s in enumerate(values.values())]
        items += below.rows.items
        if not (keys or sites):
            raise UnsupportedQueryError("A protected query needs an aggregate, or a key that is not a constant.")
        rows = replace(below.rows, items=tuple(items))
        columns = self._checked_columns(rows, keys, calls)
        rows = replace(rows, items=tuple(_for_arrow(item, columns[item.alias]) for item in items))

        schema = engine.arrow_schema(rows)
        planned = [
            make_key(self.policy, self._key_names(key, names), schema.field(f"k{place}").type)
            for place, key in enumerate(keys)
        ]
        request = Request(tuple(planned), tuple(calls), schema.field("u").type if self.policy.unit else None)
        check_not_by_person(request, [bool(below.trace(key).key) for key in keys])
        key_columns = (columns[f"k{place}"] for place in range(len(keys)))
        key_types = [column.type if column.numeric and column.cast else None for column in key_columns]
        return Block(request, rows, names, keys, key_types, {node: calls.index(pair) for node, pair in pairs.items()})

    def _ordinary(self, site: OrdinarySite, trace: Trace, of: str) -> Ordinary:
        """`trace` is of what it aggregates."""
        if site.name == "persons" and trace.key != UNIT:
            raise UnsupportedQueryError(
                f"{excerpt(site.node)} would come out without noise. DISTINCT can count only persons, in the column "
                "given as protect(..., unit=...). For what lies within a person, such as their orders, take "
                "count(*) of a subquery with SELECT DISTINCT."
            )
        q = checked_q(_constant(site.arguments["q"], self.sources.engine), USAGE) if site.arguments else None
        bounds = None if site.name in ("count", "persons") else self.policy.bounds.get(trace.stored or "")
        return Ordinary(site.name, of, 1 - q if q and site.is_descending else q, bounds)

    def _checked_columns(
        self, rows: Select, keys: list[Expression], calls: list[tuple[Output, int]]
    ) -> dict[str, Column]:
        engine = self.sources.engine
        columns = {column.name: column for column in engine.columns(rows)}
        for call, place in calls:
            if not (call.counts or columns[f"v{place}"].numeric):
                kind = "an enum" if columns[f"v{place}"].enum else columns[f"v{place}"].type.partition("(")[0]
                raise not_numeric(call.name, kind, engine.dialect)
        for name, what in [*((f"k{p}", excerpt(key)) for p, key in enumerate(keys)), ("u", self.policy.unit)]:
            if what and not columns[name].numeric and engine.is_collated(rows, name):
                raise UnsupportedQueryError(
                    f"{what} has a collation, so a group could show one person's spelling. Store it without one, "
                    "and use lower() to ignore case."
                )
        return columns

    def _key_names(self, key: Expression, names: Names) -> list[str]:
        """Its names in the result, and then its own. public_keys may spell an expression in any way."""
        if isinstance(key, Name):
            return [*names.aliases_of(key), key.parts[-1]]
        found = [*names.aliases_of(key), in_words(key)]
        for listed in (name for name in self.policy.public_keys if not name.isidentifier()):
            with suppress(UnsupportedQueryError):
                read = resolve(self.sources.engine.read(f"SELECT {listed}"), self.catalog).query
                found += [listed] * (names.normal(read) == names.normal(Select((Item(key),))))
        return found


def _constant(node: Expression, engine: Engine[Any]) -> object:
    try:
        return literal(node)
    except LookupError:
        query = build.select(None, Cast(engine.guard(node), "VARCHAR"))
        engine.columns(query)
        return from_text(engine.fetch(query)[0][0].as_py())


def _for_arrow(item: Item, column: Column) -> Item:
    value = item.expression
    if column.name.startswith("v") and not column.numeric:  # only counted
        value = build.when(build.operator("IS NOT NULL", value), build.TRUE)
    elif column.cast:
        cast = {"v": "DOUBLE", "u": "VARCHAR", "k": column.cast}[column.name[0]]
        value = Cast(Cast(value, "VARCHAR") if cast == column.cast else value, cast, True)  # a BIGNUM has no direct one
    return Item(value, item.alias)
