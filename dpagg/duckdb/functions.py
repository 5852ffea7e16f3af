"""What each function name means on a DuckDB connection, where a macro can shadow any of them."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import duckdb
from sqlglot import exp

from dpagg.errors import UnsupportedQueryError
from dpagg.query.sql.catalog import Kind
from dpagg.query.sql.parsing import parse
from dpagg.query.sql.syntax import VALUE_KEYWORDS, arguments_of, fold, is_lambda_parameter

# Binds a statement on the user's connection without running it, and gives json_serialize_plan's answer.
Ask = Callable[[str], str]
# The answer while questions are only being collected. It passes for the best that could be said.
NOT_YET = '{"error": false, "catalog": "system"}'

_KEYWORDS = {
    **dict.fromkeys(("coalesce", "ifnull", "try", "columns", "unpack", "array"), Kind.ROW),
    **dict.fromkeys(("grouping", "grouping_id"), Kind.AGGREGATE),
    **dict.fromkeys(("unnest", "unlist"), Kind.UNNEST),
}
_OPERATORS = {"add": "+", "sub": "-", "neg": "-", "mul": "*", "div": "/", "intdiv": "//", "mod": "%", "dpipe": "||"}
_SPECIAL_CALLS = {"trim": "trim", "substring": "substring", "strposition": "position"}
# An enum's list of values may have been built from the data, and a plan holds a table's statistics.
# The distances between lists fail, and so give NULL, for a whole batch if one list in it holds a NULL.
_SEE_OTHER_ROWS = re.compile(
    r"enum_.*|typeof|get_type|json_serialize_plan|list_\w*(distance|similarity|product)|<[-=]>"
)
_IS_MACRO = "is a Macro Function"
_MACROS = """SELECT function_name, parameters, macro_definition, database_name, schema_name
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


class Functions:
    """Listing a connection's functions takes 20 ms, so that is done only once the binder reports a macro."""

    def __init__(self, ask: Ask, cursor: Callable[[], duckdb.DuckDBPyConnection]) -> None:
        self._ask, self._cursor = ask, cursor
        self._seen: dict[str, Kind] = {}
        self._repeating: set[str] = set()
        self._unclear: set[str] = set()
        self._schemas = {"main", "system", "pg_catalog"}

    def kind(self, call: exp.Expr, *, elsewhere: bool) -> Kind:
        """`elsewhere` means that the call is resolved in another schema than the connection's."""
        name = _name(call)
        if name in _KEYWORDS:
            return _KEYWORDS[name]
        if name.startswith("_dpagg_"):
            return Kind.OPAQUE if name in ("_dpagg_balances", "_dpagg_events") else Kind.UNKNOWN
        # The binder rejects DISTINCT in a message that says what sort of function the name found.
        if not self._reports_macros:
            raise UnsupportedQueryError(
                f"dpagg cannot tell which names are macros on this connection to DuckDB {duckdb.__version__}, so it "
                "cannot check the query. Upgrade dpagg, or install the DuckDB that its manual names."
            )
        quoted = exp.to_identifier(name, quoted=True).sql("duckdb")
        answer = self._ask(f"SELECT {quoted}(DISTINCT NULL)")
        if _IS_MACRO in self._ask(f"SELECT temp.{quoted}(DISTINCT NULL)"):
            return Kind.UNKNOWN  # only its own connection can read a TEMP macro's body
        builtin = builtins().kinds.get(name)
        if _IS_MACRO in answer:
            return self._by_definition(name) if name in self._macros else Kind.UNKNOWN  # else uncommitted
        scalar = "is a Scalar Function" in answer
        if builtin is None and (scalar or (answer == NOT_YET and name not in self._macros)):
            return Kind.OPAQUE  # a Python function, which is handed many rows at once
        if builtin is None or elsewhere or isinstance(call.parent, exp.Dot):
            return self._by_definition(name)
        return builtin if scalar or answer == NOT_YET or builtin is Kind.AGGREGATE else self._by_definition(name)

    def is_unclear_macro(self, call: exp.Expr) -> bool:
        """For a call that `kind` has classified."""
        return _name(call) in self._unclear

    def repeats_arguments(self, call: exp.Expr) -> bool:
        """For a call that `kind` has classified."""
        return _name(call) in self._repeating

    def bodies(self, call: exp.Expr) -> list[exp.Expr]:
        """Each definition of a macro that `kind` has classified, with the call's arguments written in."""
        if not isinstance(call, exp.Anonymous) or _name(call) not in self._seen:
            return []
        given = arguments_of(call)
        if isinstance(call.parent, exp.Dot) and fold(given[0].name) in self._schemas:
            given = call.expressions
        named = {
            fold(each.this.name): each.expression for each in given if isinstance(each, exp.PropertyEQ | exp.Kwarg)
        }
        written = []
        for parameters, body in self._macros.get(_name(call), []):
            values = dict(zip(map(fold, parameters), given, strict=False)) | named
            holder = parse(f"SELECT {body}", "duckdb")
            for column in list(holder.find_all(exp.Column)):
                if not column.table and fold(column.name) in values:
                    column.replace(exp.paren(values[fold(column.name)]))
            written += [holder.expressions[0].pop()] if len(given) <= len(parameters) else []
        return written

    @cached_property
    def _reports_macros(self) -> bool:
        """A name that is known to be a macro's, as a control."""
        answer = self._ask('SELECT system.main."nullif"(DISTINCT NULL)')
        return answer == NOT_YET or _IS_MACRO in answer

    @cached_property
    def _macros(self) -> dict[str, list[tuple[list[str], str]]]:
        macros: dict[str, list[tuple[list[str], str]]] = {}
        with self._cursor() as cursor:
            for name, parameters, body, *places in cursor.execute(_MACROS).fetchall():
                macros.setdefault(fold(name), []).append((parameters, body))
                self._schemas.update(map(fold, places))
        return macros

    def _by_definition(self, name: str) -> Kind:
        """The worst of everything that has this name, in any schema."""
        if name not in self._seen:
            self._seen[name] = Kind.UNKNOWN  # stands while a macro that calls itself is being read
            builtin = _KEYWORDS.get(name, builtins().kinds.get(name))
            kinds = [self._of_body(name, *overload) for overload in self._macros.get(name, [])]
            if len(kinds) + (builtin is not None) > 1:
                self._unclear.add(name)
            self._seen[name] = max(kinds + ([] if builtin is None else [builtin]), default=Kind.UNKNOWN)
        return self._seen[name]

    def _of_body(self, name: str, parameters: list[str], body: str) -> Kind:
        try:
            (expression,) = parse(f"SELECT {body}", "duckdb").expressions
        except UnsupportedQueryError:
            return Kind.UNKNOWN
        if expression.find(exp.Query):
            return Kind.UNKNOWN
        called = [_name(call) for call in expression.find_all(exp.Anonymous)]
        kinds = [self._by_definition(each) for each in called]
        columns = [column for column in expression.find_all(exp.Column) if not is_lambda_parameter(column.parts[0])]
        used, own = [fold(column.parts[0].name) for column in columns], set(map(fold, parameters))
        if own - set(used) or self._unclear.intersection(called):
            self._unclear.add(name)
        if len(set(used)) < len(used) or self._repeating.intersection(called):
            self._repeating.add(name)
        # Inside a lambda, a macro can name a column or an alias of the query that calls it.
        named = {fold(column.parts[0].name) for column in columns if not self._is_schema(column)}
        free_names = named - own - VALUE_KEYWORDS
        return max([Kind.OPAQUE if free_names or expression.find(exp.Window) else Kind.ROW, *kinds])

    def _is_schema(self, column: exp.Column) -> bool:
        """As util is in util.f(x)."""
        qualifies = isinstance(column.parent, exp.Dot) and isinstance(column.parent.expression, exp.Func)
        return qualifies and all(fold(part.name) in self._schemas for part in column.parts)


def _name(call: exp.Expr) -> str:
    return fold(call.name) if isinstance(call, exp.Anonymous) else (_OPERATORS | _SPECIAL_CALLS)[call.key]
