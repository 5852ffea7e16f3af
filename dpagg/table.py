"""A protected table that is queried in SQL."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

from dpagg.checker.engine import Engine
from dpagg.checker.protected import Prepared, finish, prepare
from dpagg.checker.resolve.parameters import Parameters
from dpagg.checker.rules.policy import checked_tables
from dpagg.checker.tree.limits import deep_stack
from dpagg.checker.tree.nodes import Select
from dpagg.core.arguments import checked_confidence
from dpagg.display.cards import Card, Report, Shown
from dpagg.errors import UnsupportedQueryError
from dpagg.ledger.ledger import Amount, Ledger
from dpagg.ledger.names import Accounts
from dpagg.query.describe import query_card, table_card
from dpagg.query.pipeline import Query, withholding_errors
from dpagg.query.plan import make_plans
from dpagg.query.policy import Policy
from dpagg.query.results import release_schema

Result = TypeVar("Result")


@dataclass(frozen=True)
class Origin:
    """What the engine cannot see of where its table came from. `check` runs before each charge."""

    accounts: Accounts = Accounts(())  # noqa: RUF009
    meaning: Callable[[], Sequence[object]] = tuple
    check: Callable[[], object] = tuple
    shows_columns: bool = True


class ProtectedTable(Shown, Generic[Result]):
    """Made by dpagg.protect. The engine runs only SQL that is written here from a checked tree."""

    def __init__(
        self,
        engine: Engine[Result],
        policy: Policy,
        ledger: Ledger,
        require_budget: Callable[[], bool] = lambda: False,
        origin: Origin | None = None,
    ) -> None:
        self._engine, self._ledger, self._require_budget = engine, ledger, require_budget
        self._origin = origin or Origin()
        with engine.turn(), deep_stack():
            tables = checked_tables(engine, policy)
        self._policy, self._columns = replace(policy, unit=tables.unit, bounds=tables.bounds), tables.private[0].columns
        self._accounts = tables.private[0].accounts | self._origin.accounts

    @property
    def ledger(self) -> Ledger:
        return self._ledger

    def sql(
        self,
        query: str,
        params: Parameters | None = None,
        *,
        eps: Amount | None = None,
        confidence: float | None = None,
    ) -> Result:
        """Charge the query once and run it now. The result is finished: using it again is free.

        `eps` pays for all its ordinary aggregates together. Any dp_ calls and private keys are paid on top.
        With `confidence`, each column that is directly an aggregate is followed by <name>_low and <name>_high.
        """
        with self._engine.turn(), deep_stack():
            prepared = prepare(query, params, checked_confidence(confidence), self._engine, self._policy)
            checked = self._query(prepared, query, eps)
            self._origin.check()
            for repeats in prepared.split.must_be_empty:
                if len(self._fetch_public(repeats.query)):
                    raise UnsupportedQueryError(repeats.refusal)
            public = {name: self._fetch_public(scan) for name, scan in prepared.split.public.items()}
            found, released = prepared.split, checked.run()
            if usual := prepared.usual:
                with suppress(ValueError, NotImplementedError):
                    pairs = zip(released, usual.blocks.values(), strict=True)
                    found, released = usual, [table.cast(release_schema(block.request)) for table, block in pairs]
            result: Result = finish(found, public | dict(zip(found.blocks, released, strict=True)), self._engine)
            return result

    def explain(
        self,
        query: str,
        params: Parameters | None = None,
        *,
        eps: Amount | None = None,
        confidence: float | None = None,
    ) -> str:
        """What the query would cost, who is protected, and how groups are chosen. It reads and charges nothing."""
        with self._engine.turn(), deep_stack():
            prepared = prepare(query, params, checked_confidence(confidence), self._engine, self._policy)
            return Report.of(query_card(self._query(prepared, query, eps)))

    def _card(self) -> Card:
        columns = [(column.name, column.type) for column in self._columns]
        hidden = [("not shown until csv= has 'header' and 'skip',", "since a file's first line may be a row")]
        return table_card(self._policy, columns if self._origin.shows_columns else hidden, self._ledger)

    def _query(self, prepared: Prepared, text: str, eps: Amount | None) -> Query:
        blocks = list(prepared.split.blocks.values())
        plans = make_plans(
            self._policy, [block.request for block in blocks], eps, "sql(query, eps=1), or use dp_ calls"
        )
        readers = (self._engine.reader(block.rows, by_person=bool(self._policy.unit)) for block in blocks)
        steps = list(zip(plans, readers, strict=True))
        accounts = prepared.accounts | self._origin.accounts
        meaning = [*prepared.meaning, *self._origin.meaning()] if self._policy.snapshot else []
        return Query(self._policy, self._ledger, accounts, steps, text, self._require_budget(), meaning)

    def _fetch_public(self, query: Select) -> Any:
        failed = "A public table cannot be read. Nothing was charged."
        return withholding_errors(partial(self._engine.fetch, query), failed, "To see it, query it without protect.")
