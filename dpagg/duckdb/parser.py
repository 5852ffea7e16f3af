"""DuckDB's own parser and printer, between text and JSON. They run in an empty database, and bind nothing."""

import json
import re
import secrets
from functools import cache, lru_cache
from typing import Any

import duckdb

from dpagg.checker.tree.limits import too_deep
from dpagg.duckdb.connections import Settings, apply
from dpagg.errors import UnsupportedQueryError

Json = dict[str, Any]

# These change what the parser makes of a text.
SETTINGS = ("integer_division", "regex_match_operator_semantics", "preserve_identifier_case")
_LEVELS = 120  # of JSON. The printer's limit is 256.


class NotSelectError(UnsupportedQueryError):
    """The text is valid, but DuckDB shows the tree only of a SELECT."""


@cache
def _database() -> duckdb.DuckDBPyConnection:
    return duckdb.connect(config={"enable_external_access": False, "python_enable_replacements": False, "threads": 1})


@cache
def defaults() -> Settings:
    query = "SELECT " + ", ".join(f"current_setting('{name}')::VARCHAR" for name in SETTINGS)
    with _database().cursor() as cursor:
        return frozenset(zip(SETTINGS, cursor.execute(query).fetchall()[0], strict=True))


def _call(function: str, argument: str, settings: Settings = frozenset()) -> str:
    with _database().cursor() as cursor:
        return str(apply(cursor, settings).execute(f"SELECT {function}", [argument]).fetchall()[0][0])


def _without_place(node: Json) -> Json:
    node.pop("query_location", None)
    node.pop("query_location_length", None)
    return node


def parsed(text: str, settings: Settings = frozenset(), *, places: bool = False) -> Json:
    """The query node of one SELECT. A field that has its default value is left out, and so are `places` in the text."""
    try:
        answer = _call("json_serialize_sql(?, skip_default := true)", text, settings)
    except (duckdb.Error, RuntimeError) as error:  # the second for text that is not Unicode
        raise UnsupportedQueryError(f"DuckDB cannot parse the query. {str(error).splitlines()[0]}") from None
    said = json.loads(answer, object_hook=None if places else _without_place)
    if said["error"] and "Only SELECT" in said["error_message"]:
        raise NotSelectError(said["error_message"])
    if said["error"] and "depth" in said["error_message"].partition('"')[0]:
        raise too_deep()
    if said["error"]:
        raise UnsupportedQueryError(f"DuckDB cannot parse the query: {said['error_message']}.")
    if len(statements := said.get("statements", [])) != 1:
        raise UnsupportedQueryError(f"Give exactly one statement at a time, not {len(statements)} statements.")
    node: Json = statements[0]["node"]
    return node


def printed(node: Json) -> str:
    """The printer takes only so many levels, so a deep tree is printed in parts. Each has a name until it is put in."""
    parts: list[str] = []
    mark = f"__dpagg_part_{secrets.token_hex(8)}_"

    def print_now(query: Json) -> str:
        try:
            text = _call("json_deserialize_sql(?)", json.dumps({"error": False, "statements": [{"node": query}]}))
        except (duckdb.Error, RuntimeError) as error:
            raise UnsupportedQueryError(f"DuckDB cannot print this query. {str(error).splitlines()[0]}") from None
        return re.sub(rf"SELECT {mark}query_(\d+)|{mark}(\d+)", lambda found: parts[int(found[1] or found[2])], text)

    def shallow(value: Any) -> tuple[Any, int]:
        if not (isinstance(value, dict | list) and value):
            return value, 0
        inner, heights = zip(*map(shallow, value.values() if isinstance(value, dict) else value), strict=True)
        value = dict(zip(value, inner, strict=True)) if isinstance(value, dict) else list(inner)
        if max(heights) < _LEVELS or isinstance(value, list):
            return value, max(heights) + 1
        if value.get("type") == "SELECT_NODE":
            parts.append(print_now(value))
            return _select(_column(f"{mark}query_{len(parts) - 1}")), 4
        if value.get("class") in ("FUNCTION", "CAST", "CASE", "OPERATOR", "COMPARISON", "CONJUNCTION"):
            parts.append(f"({print_now(_select({**value, 'alias': ''})).removeprefix('SELECT ')})")
            return _column(f"{mark}{len(parts) - 1}") | {"alias": value.get("alias", "")}, 2
        return value, max(heights) + 1

    return print_now(shallow(node)[0])


def _column(name: str) -> Json:
    return {"class": "COLUMN_REF", "type": "COLUMN_REF", "column_names": [name]}


def _select(item: Json) -> Json:
    rest = {"from_table": {"type": "EMPTY"}, "cte_map": {}, "aggregate_handling": "STANDARD_HANDLING"}
    return {"type": "SELECT_NODE", "select_list": [item], **rest}


@lru_cache(maxsize=1024)
def type_node(spelling: str) -> str:
    """As JSON text, like the argument of type_spelling."""
    return json.dumps(parsed(f"SELECT CAST(NULL AS {spelling})")["select_list"][0]["type_expr"])


@lru_cache(maxsize=1024)
def type_spelling(node: str) -> str:
    query, given = parsed("SELECT CAST(NULL AS INTEGER)"), json.loads(node, object_hook=_without_place)
    query["select_list"][0]["type_expr"] = given
    return printed(query).removeprefix("SELECT CAST(NULL AS ").removesuffix(")")
