"""DuckDB's own parser and printer, between text and JSON. They run in an empty database, and bind nothing."""

import json
from functools import cache, lru_cache
from typing import Any

import duckdb

from dpagg.checker.tree.limits import too_deep
from dpagg.duckdb.connections import Settings, apply
from dpagg.errors import UnsupportedQueryError

Json = dict[str, Any]

# These change what the parser makes of a text.
SETTINGS = ("integer_division", "regex_match_operator_semantics", "preserve_identifier_case")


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
    try:
        return _call("json_deserialize_sql(?)", json.dumps({"error": False, "statements": [{"node": node}]}))
    except (duckdb.Error, RuntimeError) as error:
        raise UnsupportedQueryError(f"DuckDB cannot print this query. {str(error).splitlines()[0]}") from None


@lru_cache(maxsize=1024)
def type_node(spelling: str) -> str:
    """As JSON text, like the argument of type_spelling."""
    return json.dumps(parsed(f"SELECT CAST(NULL AS {spelling})")["select_list"][0]["type_expr"])


@lru_cache(maxsize=1024)
def type_spelling(node: str) -> str:
    query, given = parsed("SELECT CAST(NULL AS INTEGER)"), json.loads(node, object_hook=_without_place)
    query["select_list"][0]["type_expr"] = given
    return printed(query).removeprefix("SELECT CAST(NULL AS ").removesuffix(")")
