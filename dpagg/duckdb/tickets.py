"""The plug-in's half of an execution: check the statement, charge its calls, and release on their tickets."""

import threading
import warnings
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import duckdb
import numpy as np

from dpagg.checker.resolve.calls import from_text
from dpagg.checker.statement import Statement, check_statement
from dpagg.checker.tree.inspect import fold
from dpagg.checker.tree.limits import deep_stack
from dpagg.core.aggregates import FUNCTIONS, Call
from dpagg.core.grid import Floats
from dpagg.core.summaries.base import Summary
from dpagg.duckdb.catalog import DuckDBCatalog
from dpagg.duckdb.functions import NOT_YET, Ask
from dpagg.duckdb.statements import read_statement
from dpagg.errors import DPError, UnsupportedQueryError
from dpagg.estimate.estimates import Estimates
from dpagg.ledger.ledger import Bill, Ledger
from dpagg.ledger.location import warn_of_unused
from dpagg.query.answers import answers
from dpagg.query.billing import charge, items
from dpagg.query.columns import not_numeric
from dpagg.query.results import result_columns, warn_of_noise

WATCHED = 2**14


class Ticket:
    """The right to draw one call's noise, once for each group."""

    def __init__(self, call: Call, warn: Callable[[Call, Estimates], None]) -> None:
        self.call, self._warn = call, warn
        self._lock = threading.Lock()
        self._drawn: set[int] = set()

    def release(self, summary: Summary, tags: Floats) -> Any:
        """`tags` holds a random number in [0, 1) for each group.

        The checker refuses every shape known to evaluate a group twice, and this is a net for others. After
        the first WATCHED groups it watches a sample, which is faster and keeps chance matches rare.
        """
        with self._lock:  # also, threads that take turns here finish sooner than threads that fight for the GIL
            marks = tags.view(np.int64) ^ summary.digest()
            watched = (marks if len(self._drawn) < WATCHED else marks[tags < 1 / 64]).tolist()
            expected = len(self._drawn) + len(watched)
            self._drawn.update(watched)
            if len(self._drawn) < expected:
                raise UnsupportedQueryError(
                    "DuckDB asked twice for one group's noise, which was paid for once. Save the dp_ query's "
                    "result with CREATE TABLE AS, and do the rest in a second statement."
                )
            estimates = answers(self.call.aggregate, summary, confidence=self.call.confidence)
        self._warn(self.call, estimates)
        return result_columns(self.call, estimates)[0]


@dataclass
class _Execution:
    number: int
    query: str
    questions: list[str]
    statement: Statement | None = None
    tickets: list[Ticket] = field(default_factory=list)
    paid: int = 0
    has_warned: bool = False

    def warn(self, call: Call, estimates: Estimates) -> None:
        """Once. DuckDB hands groups over in batches, and does not say which is the last."""
        is_whole = self.statement is not None and not self.statement.is_grouped
        self.has_warned = self.has_warned or warn_of_noise([(call, estimates)], is_whole=is_whole)


@dataclass(eq=False)
class Database:
    """A connection takes its database's ledger when it is registered. `require_budget` holds for all at once."""

    ledger: Ledger | None = None
    require_budget: bool = False


class Desk:
    """Issues the tickets of one connection, which runs one statement at a time.

    A ticket is good for that execution alone. Calls are paid for together once all have asked, so that a
    bad second call does not waste the first one's charge, and in any case before noise is drawn.
    """

    def __init__(self, con: duckdb.DuckDBPyConnection, database: Database, ledger: Ledger) -> None:
        self.database, self.ledger = database, ledger
        self._con = weakref.ref(con)  # a strong reference would keep the database file open
        self._lock = threading.Lock()
        self._execution: _Execution | None = None
        self._charged: set[int] = set()
        self._has_warned = False

    def questions(self, number: int, query: str, snapshot: str) -> list[str]:
        """A UDF cannot query its own connection, so the checker runs twice: first to learn what to ask."""
        with self._lock:
            if self._execution is None or (self._execution.number, self._execution.query) != (number, query):
                asked: dict[str, str] = {}
                self._execution = None
                self._check(query, snapshot, lambda question: asked.setdefault(question, NOT_YET))
                self._execution = _Execution(number, query, list(asked))
            return self._execution.questions

    def issue(self, number: int, name: str, is_numeric: bool, texts: list[str | None], found: list[str]) -> int:
        snapshot, *said = found
        kind = FUNCTIONS[name]
        with self._lock:
            execution = self._current(number)
            if execution.statement is None:
                known = dict(zip(execution.questions, said, strict=True))
                statement = self._check(execution.query, snapshot, known.__getitem__)
                for warning in statement.warnings:
                    warnings.warn(warning, stacklevel=1)
                if statement.sites > 1:
                    self.ledger._charge(self._bill(statement, list(statement.known), None), dry_run=True)
                execution.statement = statement
            if not is_numeric:
                raise not_numeric(f"dp_{name}", "text, a date, a VARIANT or a nested type", "duckdb")
            given = zip(kind.parameters, map(from_text, texts), strict=True)
            execution.tickets.append(Ticket(Call.of(name, **dict(given)), execution.warn))
            if len(execution.tickets) >= execution.statement.sites:
                self._pay(execution)
            return len(execution.tickets) - 1

    def redeem(self, number: int, ticket: int) -> Ticket:
        with self._lock:
            execution = self._current(number)
            self._pay(execution)
            return execution.tickets[ticket]

    def _pay(self, execution: _Execution) -> None:
        if execution.statement and (unpaid := [ticket.call for ticket in execution.tickets[execution.paid :]]):
            bill = self._bill(execution.statement, unpaid, execution.query)
            if not execution.paid:
                self._warn_of_repeat(bill)
            charge(self.ledger, bill)
            self._charged.add(_mark(bill))
            execution.paid = len(execution.tickets)

    def _warn_of_repeat(self, bill: Bill) -> None:
        """Before the charge, so that nothing is lost if warnings are errors."""
        if not self._has_warned and _mark(bill) in self._charged:
            self._has_warned = True
            warnings.warn(
                "This statement has been charged before on this connection. Each run or display of it draws new noise "
                "and pays again. Keep its result, with .df() or CREATE TABLE AS, or use protect(..., snapshot=...).",
                stacklevel=1,
            )

    def _bill(self, statement: Statement, calls: list[Call], query: str | None) -> Bill:
        return Bill(statement.accounts, items(calls), query, require_budget=self.database.require_budget)

    def _current(self, number: int) -> _Execution:
        if self._execution is None or self._execution.number != number:
            raise UnsupportedQueryError("This ticket is not from the running query. Call the dp_ functions.")
        return self._execution

    def _check(self, query: str, snapshot: str, ask: Ask) -> Statement:
        catalog = DuckDBCatalog(snapshot, ask, self._cursor)
        warn_of_unused(self.ledger, catalog.database_files)
        with deep_stack():
            parts = read_statement(query, catalog.parsing)
            if parts.into and fold(parts.into) in map(fold, catalog.triggered):
                raise UnsupportedQueryError(
                    f"{parts.into} has a trigger, which could run a dp_ call unchecked. Save the result with "
                    "CREATE TABLE AS, and insert it in a second statement."
                )
            return check_statement(parts.query, catalog, parts.beside)

    def _cursor(self) -> duckdb.DuckDBPyConnection:
        if (con := self._con()) is None:
            raise DPError("The connection that was given to dpagg.register is gone. Keep a reference to it.")
        return con.cursor()


def _mark(bill: Bill) -> int:
    return hash((bill.query, bill.accounts.always, *(what for _, what in bill.items)))
