"""A protected table that is queried in SQL."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from sqlglot import exp

from dpagg.core.arguments import checked_confidence
from dpagg.errors import ArgumentError, UnsupportedQueryError
from dpagg.ledger.ledger import Ledger
from dpagg.notebook.cards import Card, Report, Shown
from dpagg.query.describe import query_card, table_card
from dpagg.query.pipeline import Query, withholding_errors
from dpagg.query.policy import Policy
from dpagg.query.release import release_schema
from dpagg.query.sql import intervals, outer
from dpagg.query.sql.block import Block, plan_block
from dpagg.query.sql.calls import by_select, find_sites
from dpagg.query.sql.engine import Engine
from dpagg.query.sql.enums import check_enum_order
from dpagg.query.sql.expand import expand
from dpagg.query.sql.parameters import Parameters, bind
from dpagg.query.sql.parsing import deep_stack, parse
from dpagg.query.sql.quoting import check_stays_text
from dpagg.query.sql.rowwise import check_block, expands_columns, refusal
from dpagg.query.sql.source import Source
from dpagg.query.sql.syntax import excerpt, fold
from dpagg.query.sql.tables import Tables
from dpagg.query.sql.widen import Growth, Widening, sees_width

Result = TypeVar("Result")


class _Request(NamedTuple):
    text: str
    params: Parameters | None
    confidence: float | None


@dataclass(frozen=True)
class _Prepared:
    """`outer` reads the releases, named in step order, and the public tables that the queries in `public` give.

    `usual` is the same query with no key widened. Its types are used if all the released groups fit them.
    """

    query: Query
    outer: exp.Expr
    releases: list[str]
    public: dict[str, exp.Expr]
    must_be_empty: list[tuple[exp.Expr, str]]
    usual: "_Prepared | None" = None

    def finishing(self, released: list[Any]) -> tuple[exp.Expr, dict[str, Any]]:
        if self.usual:
            with suppress(ValueError, NotImplementedError):
                steps = zip(released, self.usual.query.steps, strict=True)
                return self.usual.finishing([table.cast(release_schema(plan)) for table, (plan, _) in steps])
        return self.outer, dict(zip(self.releases, released, strict=True))


class ProtectedTable(Shown, Generic[Result]):
    """Made by dpagg.protect. The engine runs only SQL that is written here from a checked tree."""

    def __init__(
        self, engine: Engine[Result], policy: Policy, ledger: Ledger, require_budget: Callable[[], bool] = lambda: False
    ) -> None:
        self._engine, self._ledger, self._require_budget = engine, ledger, require_budget
        with engine.turn(), deep_stack():
            tables = Tables(engine, policy)
        self._policy, self._columns = replace(policy, unit=tables.unit), tables.private.columns
        self._accounts = tables.accounts

    @property
    def ledger(self) -> Ledger:
        return self._ledger

    def sql(self, query: str, params: Parameters | None = None, *, confidence: float | None = None) -> Result:
        """Charge the query once and run it now. The result is finished: using it again is free.

        With `confidence`, each column that is directly a dp_ call is followed by <name>_low and <name>_high.
        """
        with self._engine.turn(), deep_stack():
            prepared = self._prepare(_Request(query, params, checked_confidence(confidence)))
            for duplicates, message in prepared.must_be_empty:
                if len(self._fetch_public(duplicates)):
                    raise UnsupportedQueryError(message)
            tables = {name: self._fetch_public(scan) for name, scan in prepared.public.items()}
            rest, releases = prepared.finishing(prepared.query.run())
            return self._engine.finish(rest, tables | releases, bind_only=False)

    def explain(self, query: str, params: Parameters | None = None, *, confidence: float | None = None) -> str:
        """What the query would cost, who is protected, and how groups are chosen. It reads and charges nothing."""
        with self._engine.turn(), deep_stack():
            return Report.of(query_card(self._prepare(_Request(query, params, checked_confidence(confidence))).query))

    def _card(self) -> Card:
        return table_card(self._policy, [(column.name, column.type) for column in self._columns], self._ledger)

    def _fetch_public(self, query: exp.Expr) -> Any:
        failed = "A public table cannot be read. Nothing was charged."
        return withholding_errors(partial(self._engine.fetch, query), failed, "To see it, query it without protect.")

    def _prepare(self, request: _Request) -> _Prepared:
        """A wider column may not fit where it is used, as in a date plus a number of days."""
        for growth in sorted(Growth, reverse=True):
            with suppress(UnsupportedQueryError) if growth else nullcontext():
                prepared = self._prepare_with(request, widening := Widening(growth))
                break
        for risk in widening.at_risk[:1]:
            warnings.warn(
                f"{risk} has to keep its own type here, so it is NULL where it overflows. If it could, cast an operand "
                "to BIGINT.",
                stacklevel=3,
            )
        if widening.has_grown and any(plan.keys for plan, _ in prepared.query.steps):
            with suppress(UnsupportedQueryError, ArgumentError):
                return replace(prepared, usual=self._prepare_with(request, Widening(Growth.NONE)))
        return prepared

    def _prepare_with(self, request: _Request, widening: Widening) -> _Prepared:
        text, params, confidence = request
        engine, tables = self._engine, Tables(self._engine, self._policy)
        tree = expand(_parse(text, params, engine.dialect), tables.catalog, views=False)
        engine.check_text(text)
        for table in tree.find_all(exp.Table):
            if "recursive" in table.meta:
                raise refusal("a recursive CTE")
            tables.known(table)
        check_enum_order(tree, tables.enums_of)
        direct = intervals.direct_calls(tree) if confidence else []
        if confidence and not direct:
            raise ArgumentError(
                "confidence adds intervals to the result's columns that are directly dp_ calls, and it has none. "
                "Select the call by itself, or give it confidence := 0.95 and use its fields value, low and high."
            )
        places = intervals.places_of(tree, direct)
        for call in direct:
            call.meta["direct"] = True
        selects = by_select(find_sites(tree))
        for select, sites in selects:
            check_block(select, sites, joins=True)
        if any(map(sees_width, tree.walk())):
            widening.growth = Growth.NONE
        source = Source(engine, tables, widening)
        blocks = [plan_block(select, sites, source, engine, self._policy, confidence) for select, sites in selects]

        distinct: list[Block] = []  # a CTE that is used twice is one release
        for (select, sites), block in reversed(list(zip(selects, blocks, strict=True))):
            twins = [place for place, each in enumerate(distinct) if (each.rows, each.plan) == (block.rows, block.plan)]
            outer.read_release(select, sites, block, _release_name(*twins or [len(distinct)]), engine.dialect)
            distinct += [] if twins else [block]
        if places:
            intervals.add_ends(tree, places)
        public = _detach(tree, tables)
        if not distinct:
            raise UnsupportedQueryError(f"A protected query needs a dp_ call on {self._policy.table}.")
        outer.check_nodes(tree)
        outer.guard_released(tree, engine)

        releases = [_release_name(place) for place in range(len(distinct))]
        empty = {name: engine.arrow_schema(scan).empty_table() for name, scan in public.items()}
        empty.update(zip(releases, (release_schema(block.plan).empty_table() for block in distinct), strict=True))
        engine.finish(tree, empty, bind_only=True)  # so that a mistake in the outer query costs nothing
        steps = [(block.plan, partial(engine.summarise, block.plan, block.rows)) for block in distinct]
        query = Query(self._policy, self._ledger, tables.accounts, steps, text, self._require_budget())
        return _Prepared(query, tree, releases, public, source.must_be_empty)


def _release_name(place: int) -> str:
    return f"__dpagg_release_{place}"


def _parse(text: str, params: Parameters | None, dialect: str) -> exp.Expr:
    if not isinstance(text, str):
        raise ArgumentError(f"The query must be SQL text, not {type(text).__name__}.")
    tree = parse(text, dialect)
    if not isinstance(tree, exp.Query):
        word = tree.name if isinstance(tree, exp.Command) else tree.key
        raise UnsupportedQueryError(
            f"A protected query must be a SELECT, not {word.upper()}. Use the result for the rest."
        )
    for node in tree.walk():
        if isinstance(node, exp.Identifier) and fold(node.name).startswith("__dpagg"):
            raise UnsupportedQueryError(f"Names that start with __dpagg are reserved. Rename {node.name}.")
    if expands_columns(tree):
        raise UnsupportedQueryError("A protected query cannot use COLUMNS(...). Name each column.")
    bind(tree, params)
    check_stays_text(tree, dialect)
    return tree


def _detach(tree: exp.Expr, tables: Tables) -> dict[str, exp.Expr]:
    """Refuse any use of the private table that is left, and rename the public ones for the outer query."""
    public: dict[exp.Expr, str] = {}
    for table in list(tree.find_all(exp.Table)):
        if table.name.startswith("__dpagg_release"):
            continue
        if tables.is_private(table):
            select = table.find_ancestor(exp.Select)
            raise outer.raw(f"What {excerpt(select or table)} reads")
        name = public.setdefault(tables.known(table).scan(), f"__dpagg_public_{len(public)}")
        table.set("alias", table.args.get("alias") or exp.TableAlias(this=table.this))
        for part, value in (("this", exp.to_identifier(name)), ("db", None), ("catalog", None)):
            table.set(part, value)
    return {name: scan for scan, name in public.items()}
