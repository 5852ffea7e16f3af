"""Resolves the names in a query as DuckDB does."""

import json
import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace

import duckdb

from dpagg.checker.resolve.catalog import Stored, View
from dpagg.checker.rules.rowwise import refusal
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import fold
from dpagg.checker.tree.nodes import Call, Expression, Item, Kind, Node, Query, Select, Table
from dpagg.duckdb import files, frames, parser, probes
from dpagg.duckdb.functions import Ask, Functions, builtins
from dpagg.duckdb.language import write
from dpagg.duckdb.statements import read_view
from dpagg.errors import UnsupportedQueryError
from dpagg.ledger.names import Accounts, account_name, is_file_name, labels_of, table_account

_RUNS_SQL = ("query", "query_table", "json_execute_serialized_sql", "python_map_function")
_TEXT_FILE = re.compile(r"\.(csv|tsv|txt|json|jsonl|ndjson)(\.gz|\.zst)?$", re.IGNORECASE)


@dataclass(frozen=True)
class _Entry:
    database: str
    schema: str
    name: str
    sql: str | None


class DuckDBCatalog:
    """`snapshot` is the result of sql/catalog.sql. A view's context is its database and schema."""

    def __init__(self, snapshot: str, ask: Ask, cursor: Callable[[], duckdb.DuckDBPyConnection]) -> None:
        found = json.loads(snapshot)
        self._home = (fold(found["database"]), fold(found["schema"]))
        self._path = {(fold(database), fold(schema)) for database, schema in found["path"]}
        self._entries = [
            _Entry(fold(database), fold(schema), fold(name), sql) for database, schema, name, sql in found["entries"]
        ]
        self._reading = files.Reading(found["file_search_path"], found["allows_for_nan"])
        if found["dialect"]:
            raise UnsupportedQueryError(
                f"dpagg reads DuckDB's own SQL, and the setting {found['dialect']} changes it. RESET that setting."
            )
        self.database_files: list[str | None] = found["files"]
        self.triggered: list[str] = found["triggered"] or []
        self.parsing = frozenset(found["parsing"].items()) - parser.defaults()
        self._ask, self._cursor, self._functions = ask, cursor, Functions(ask, cursor, self._home[0])

    def function(self, call: Call, context: Hashable) -> Call:
        return self._functions.resolved(call, elsewhere=self._is_elsewhere(context))

    def word(self, word: str, context: Hashable) -> Kind:
        return self._functions.word(word, elsewhere=self._is_elsewhere(context))

    def hides_aggregate(self, call: Call) -> bool:
        return self._functions.hides_aggregate(call)

    def _is_elsewhere(self, context: Hashable) -> bool:
        return context not in (None, self._home, ("temp", "main"))

    def is_unclear_macro(self, call: Call) -> bool:
        return self._functions.is_unclear_macro(call)

    def repeats_arguments(self, call: Call) -> bool:
        return self._functions.repeats_arguments(call)

    def binds(self, query: Query) -> bool:
        return probes.binds(self._ask(write(query, self.parsing)))

    def type_of(self, query: Select) -> str:
        """The binder names the types of a call that has no overload."""
        call = build.call("pi", query.items[0].expression)
        try:
            answer = json.loads(self._ask(write(replace(query, items=(Item(call),)), self.parsing)))
        except UnsupportedQueryError:
            return ""
        return str(answer.get("call", "")).removeprefix("pi(")[:-1]

    def bodies(self, call: Call) -> list[Expression]:
        return self._functions.bodies(call)

    def definitions(self, nodes: Iterable[Node]) -> tuple[list[str], list[Node]]:
        return self._functions.definitions(nodes)

    def lookup(self, table: Table, context: Hashable, enclosing: str | None) -> Stored | View:
        if table.call:
            return self._table_function(table, table.call, enclosing)
        parts = table.parts
        if entry := self._find([fold(part) for part in parts], context):
            names = Accounts((), self._names(entry), labels=labels_of(entry.name))
            if entry.sql is None:
                return Stored(Accounts(names.if_budgeted[:1]) | names)
            return View(names, entry.sql, (entry.database, entry.schema), read_view)
        name = ".".join(parts)
        if name.startswith(frames.CAPTURED):
            return frames.captured(table, enclosing, self._cursor)
        if is_file_name(name):
            return files.files([name], self._reading, is_parquet=not _TEXT_FILE.search(name))
        if frame := frames.variable(name, self._cursor):
            return frame
        raise UnsupportedQueryError(
            f"dpagg cannot find a table, view, file or frame named {name}. Create it, or give a frame a name "
            "with con.register(name, frame)."
        )

    def _names(self, entry: _Entry) -> tuple[str, ...]:
        """Its own account, and then the others that a budget for it could have been set under."""
        names = [table_account(entry.schema, entry.name)]
        names.append(account_name(f"{entry.schema}.{entry.name}"))  # the table s.json is spelt like a file
        has_namesake = any(other.name == entry.name and other.schema == "main" for other in self._entries)
        if entry.schema == "main" or not has_namesake or self._rank(entry, [], None) is not None:
            names += [table_account(entry.database, entry.name), account_name(entry.name)]
        return tuple(names)

    def _table_function(self, table: Table, call: Call, enclosing: str | None) -> Stored:
        name = call.name
        if call.schema or name not in builtins().tables:
            name = ""
        elif name in frames.SCANS:
            return frames.scanned(table, enclosing)
        elif name in (*files.READERS, "unnest") and json.loads(self._ask(f"FROM {name}()")).get("catalog") != "system":
            name = ""  # a table macro has taken the reader's name
        if not name or name in _RUNS_SQL:
            raise UnsupportedQueryError(
                f"dpagg cannot see inside the table function or macro {call.name}(). Use a view."
            )
        if name in files.READERS:
            return files.reader(call, self._reading)
        if name == "unnest":
            return replace(files.unusable(str(refusal("unnest"))), is_unnest=True)
        return files.unusable(
            f"A dp_ call must read a table, a file or a frame, which is then charged, and not the table "
            f"function {name}(). Put its rows in a table first."
        )

    def _find(self, parts: list[str], context: Hashable) -> _Entry | None:
        *qualifier, name = parts
        ranked = [
            (rank, entry)
            for entry in self._entries
            if entry.name == name and (rank := self._rank(entry, qualifier, context)) is not None
        ]
        best = [entry for rank, entry in ranked if rank == min(rank for rank, _ in ranked)]
        if len(best) > 1:
            raise UnsupportedQueryError(f"Several schemas hold {name}. Write it as database.schema.{name}.")
        return best[0] if best else None

    def _rank(self, entry: _Entry, qualifier: list[str], context: Hashable) -> int | None:
        """Where the entry comes in the search: temporary objects, the view's own schema, then the path."""
        place = (entry.database, entry.schema)
        searched = (place == ("temp", "main"), place == context, place == self._home, place in self._path)
        rank = searched.index(True) if any(searched) else None
        if not qualifier:
            return rank
        if len(qualifier) == 2:
            return 0 if list(place) == qualifier else None
        if qualifier[0] == entry.database:
            return 4 if rank is None and entry.schema == "main" else rank
        if qualifier[0] != entry.schema:
            return None
        if rank is None and isinstance(context, tuple) and entry.database == context[0]:
            return 1
        return 4 if rank is None and entry.database == self._home[0] else rank
