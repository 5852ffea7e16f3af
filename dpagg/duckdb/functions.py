"""What each function name means on a DuckDB connection, where a macro can shadow any of them."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import chain, zip_longest
from typing import Any

import duckdb

from dpagg.checker.rules.rowwise import POSITIONAL
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import VALUE_KEYWORDS, fold, with_variables
from dpagg.checker.tree.nodes import Call, Expression, Kind, Lambda, Name, Native, Node, Query, Star, Variable
from dpagg.duckdb import reader
from dpagg.duckdb.language import read_expression
from dpagg.duckdb.probes import hide_enums, quoted
from dpagg.errors import UnsupportedQueryError
from dpagg.query.snapshots import not_fixed

# Binds a statement on the user's connection without running it, and gives json_serialize_plan's answer.
Ask = Callable[[str], str]
# The answer while questions are only being collected. It passes for the best that could be said.
NOT_YET = '{"error": false, "catalog": "system"}'

_SYNTAX = dict.fromkeys((*reader.SYNTAX.values(), reader.ARROW), Kind.ROW) | {"grouping": Kind.AGGREGATE}
_UNNEST = ("unnest", "unlist")
# What each of these words calls, where no column has its name.
_CALLED_BY = {word: word for word in VALUE_KEYWORDS} | {
    "current_time": "get_current_time",
    "current_timestamp": "get_current_timestamp",
    "localtime": "current_localtime",
    "localtimestamp": "current_localtimestamp",
    "user": "current_user",
}
# An enum's list of values may have been built from the data, and a plan holds a table's statistics.
# The distances between lists fail, and so give NULL, for a whole batch if one list in it holds a NULL.
_SEE_OTHER_ROWS = re.compile(
    r"enum_.*|typeof|get_type|json_serialize_plan|list_\w*(distance|similarity|product)|<[-=]>"
)
_IS_MACRO = "is a Macro Function"
_MACROS = """SELECT function_name, parameters, parameter_types, macro_definition, database_name, schema_name
    FROM duckdb_functions() WHERE function_type = 'macro'"""


@dataclass(frozen=True)
class Builtins:
    kinds: dict[str, Kind]
    tables: frozenset[str]


@cache
def builtins() -> Builtins:
    """Read from an empty database, since DuckDB lists a connection's Python functions as built-in too."""
    with duckdb.connect() as empty:
        rows = empty.sql("SELECT DISTINCT function_name, function_type, stability FROM duckdb_functions()")
        listed = rows.fetchall()
    kinds: dict[str, Kind] = {}
    for name, sort, stability in listed:
        if sort in ("aggregate", "window"):
            kinds[name] = Kind.AGGREGATE
        elif sort == "scalar":
            opaque = not stability.startswith("CONSISTENT") or _SEE_OTHER_ROWS.fullmatch(name)
            kinds[name] = max(kinds.get(name, Kind.ROW), Kind.OPAQUE if opaque else Kind.ROW)
    return Builtins(kinds, frozenset(name for name, sort, _ in listed if sort == "table"))


@dataclass(frozen=True)
class _Macro:
    parameters: list[str]
    types: list[str]
    body: str
    place: tuple[str, str]


class Functions:
    """Listing a connection's functions takes 20 ms, so that is done only once the binder reports a macro."""

    def __init__(self, ask: Ask, cursor: Callable[[], duckdb.DuckDBPyConnection], home: str = "") -> None:
        self._ask, self._cursor, self._home = cache(ask), cursor, home
        self._seen: dict[str, Kind] = {}
        self._repeating: set[str] = set()
        self._unclear: set[str] = set()

    def resolved(self, call: Call, *, elsewhere: bool) -> Call:
        """`elsewhere` means that the call is resolved in another schema than the connection's."""
        if call.is_syntax and call.name in _SYNTAX:
            return replace(call, kind=_SYNTAX[call.name])
        kind = self._kind(call.name, call.schema, elsewhere)
        return replace(self._with_receiver(call), kind=kind)

    def word(self, word: str, *, elsewhere: bool) -> Kind:
        """Of a word such as current_date, which calls a function unless it is a column."""
        return self._kind(_CALLED_BY[word], (), elsewhere)

    def _kind(self, name: str, prefix: tuple[str, ...], elsewhere: bool) -> Kind:
        if name in _UNNEST:
            return Kind.UNNEST
        if name.startswith("_dpagg_"):
            return Kind.OPAQUE if name in ("_dpagg_balances", "_dpagg_events") else Kind.UNKNOWN
        # The binder rejects DISTINCT in a message that says what sort of function the name found.
        if not self._reports_macros:
            raise UnsupportedQueryError(
                f"dpagg cannot tell which names are macros on this connection to DuckDB {duckdb.__version__}, so it "
                "cannot check the query. Upgrade dpagg, or install the DuckDB that its manual names."
            )
        answer = self._ask_about(*prefix, name)
        if _IS_MACRO in self._ask_about("temp", name):
            return Kind.UNKNOWN  # only its own connection can read a TEMP macro's body
        builtin = builtins().kinds.get(name)
        if _IS_MACRO in answer:
            return self._by_definition(name) if name in self._macros else Kind.UNKNOWN  # else uncommitted
        scalar = "is a Scalar Function" in answer
        if builtin is None and (scalar or (answer == NOT_YET and name not in self._macros)):
            return Kind.OPAQUE  # a Python function, which is handed many rows at once
        if builtin is None or elsewhere or prefix:
            return self._by_definition(name)
        return builtin if scalar or answer == NOT_YET or builtin is Kind.AGGREGATE else self._by_definition(name)

    def _ask_about(self, *path: str) -> str:
        return self._ask(f"SELECT {quoted(path)}(DISTINCT NULL)")

    def _with_receiver(self, call: Call) -> Call:
        """In x.f(y), DuckDB takes x for a column unless it is a schema or a database that has f."""
        if not call.schema or call.name in _UNNEST:
            return call
        places = [macro.place for macro in self._macros.get(call.name, [])]
        places += [("system", "main")] * (call.name in builtins().kinds)
        spellings = [*places, *((database,) for database, schema in places if schema == "main")]
        spellings += [(schema,) for database, schema in places if database in (self._home, "system")]
        if tuple(map(fold, call.schema)) in spellings:
            return call
        labels = ("", *call.labels) if call.labels else ()
        return replace(call, schema=(), arguments=(Name(call.schema), *call.arguments), labels=labels)

    def is_unclear_macro(self, call: Call) -> bool:
        """For a call that has been resolved."""
        return call.name in self._unclear

    def hides_aggregate(self, call: Call) -> bool:
        """For a call that has been resolved."""
        return self.is_unclear_macro(call) and builtins().kinds.get(call.name) is Kind.AGGREGATE

    def repeats_arguments(self, call: Call) -> bool:
        """For a call that has been resolved."""
        return call.name in self._repeating

    def bodies(self, call: Call) -> list[Expression]:
        """Each definition of a macro that has been resolved, with the call's arguments written in."""
        if call.name not in self._seen or (call.is_syntax and call.name in _SYNTAX):
            return []
        given = list(zip_longest(call.labels, call.arguments))
        written = []
        for macro in self._macros.get(call.name, []):
            values = {fold(label or name): each for name, (label, each) in zip(macro.parameters, given, strict=False)}
            written += [_with_values(self._read(macro.body), values)] * (len(given) <= len(macro.parameters))
        return written

    def definitions(self, nodes: Iterable[Node]) -> tuple[list[str], list[Node]]:
        """The text of each of the user's macros that these resolved nodes call, at any depth; and all macros' nodes."""
        texts: dict[str, list[str]] = {}
        inside: list[Node] = []
        for call in chain(nodes, inside):
            if isinstance(call, Call) and call.name in self._seen and not (call.is_syntax and call.name in _SYNTAX):
                macros = self._macros.get(call.name, [])
                own = [macro for macro in macros if macro.place[0] != "system"]
                if own and all(len(macro.parameters) != len(call.arguments) for macro in own):
                    raise not_fixed(f"a default of the macro {call.name}", "Give it every argument")
                if call.name not in texts:
                    texts[call.name] = sorted(map(repr, own))
                    inside += [node for macro in macros for node in self._read(macro.body).walk()]
        return [f"{name} {text}" for name, own in texts.items() for text in own], inside

    @cached_property
    def _reports_macros(self) -> bool:
        """A name that is known to be a macro's, as a control."""
        answer = self._ask_about("system", "main", "nullif")
        return answer == NOT_YET or _IS_MACRO in answer

    @cached_property
    def _macros(self) -> dict[str, list[_Macro]]:
        macros: dict[str, list[_Macro]] = {}
        with self._cursor() as cursor:
            for name, parameters, types, body, database, schema in cursor.execute(_MACROS).fetchall():
                if (database, schema) != ("system", "pg_catalog") or name not in builtins().kinds:  # else a mere alias
                    shown, place = [hide_enums(each or "") for each in types], (fold(database), fold(schema))
                    macros.setdefault(fold(name), []).append(_Macro(parameters, shown, body, place))
        return macros

    def _read(self, body: str) -> Expression:
        def marked(node: Any) -> Any:
            node = node.map(marked)
            if isinstance(node, Lambda):
                return with_variables(node)
            return self._with_receiver(node) if isinstance(node, Call) else node

        found: Expression = marked(read_expression(body))
        return found

    def _by_definition(self, name: str) -> Kind:
        """The worst of everything that has this name, in any schema."""
        if name not in self._seen:
            self._seen[name] = Kind.UNKNOWN  # stands while a macro that calls itself is being read
            builtin = Kind.UNNEST if name in _UNNEST else builtins().kinds.get(name)
            kinds = [self._of_body(name, macro) for macro in self._macros.get(name, [])]
            if len(kinds) + (builtin is not None) > 1:
                self._unclear.add(name)
            self._seen[name] = max(kinds + ([] if builtin is None else [builtin]), default=Kind.UNKNOWN)
        return self._seen[name]

    def _of_body(self, name: str, macro: _Macro) -> Kind:
        try:
            nodes = list(self._read(macro.body).walk())
        except UnsupportedQueryError:
            return Kind.UNKNOWN
        if any(isinstance(node, Query) for node in nodes):
            return Kind.UNKNOWN
        calls = [node for node in nodes if isinstance(node, Call)]
        used, own = [fold(node.parts[0]) for node in nodes if isinstance(node, Name)], set(map(fold, macro.parameters))
        called = [call.name for call in calls if not (call.is_syntax and call.name in _SYNTAX)]
        called += [_CALLED_BY[word] for word in set(used) - own if word in _CALLED_BY]
        kinds = [self._by_definition(each) for each in called]
        kinds += [_SYNTAX[call.name] for call in calls if call.is_syntax and call.name in _SYNTAX]
        if own - set(used) or self._unclear.intersection(called):
            self._unclear.add(name)
        if len(set(used)) < len(used) or self._repeating.intersection(called):
            self._repeating.add(name)
        # Inside a lambda, a macro can name a column or an alias of the query that calls it.
        sees_more = (
            set(used) - own - VALUE_KEYWORDS or any(call.over for call in calls) or any(map(_names_columns, nodes))
        )
        return max([Kind.OPAQUE if sees_more else Kind.ROW, *kinds])


def _names_columns(node: Node) -> bool:
    if isinstance(node, Variable):  # as t.rowid does, where the query has a table t
        return any(fold(part) in POSITIONAL for part in node.parts[1:])
    return isinstance(node, Star) or (isinstance(node, Native) and not node.is_row)


def _with_values(node: Any, values: dict[str, Expression]) -> Any:
    if isinstance(node, Name) and (value := values.get(fold(node.parts[0]))):
        for field in node.parts[1:]:
            value = build.syntax(".", value, build.text(field))
        return value
    return node.map(lambda child: _with_values(child, values))
