"""The accounts of the files that a query reads."""

import glob
import os
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, zip_longest

import duckdb

from dpagg.checker.resolve.catalog import Stored
from dpagg.checker.rules.rowwise import refusal
from dpagg.checker.tree.inspect import bare_name, fold, is_call, is_operator, text_of
from dpagg.checker.tree.nodes import Call, Cast, Constant, Node, Parameter
from dpagg.ledger.names import Accounts, file_account, file_accounts

READERS = frozenset(
    ("read_parquet", "parquet_scan", "read_csv", "read_csv_auto", "read_json", "read_json_auto", "read_ndjson")
)


@dataclass(frozen=True)
class Reading:
    """The connection's settings for files."""

    search_path: str
    allows_for_nan: bool


def allow_for_nan(con: duckdb.DuckDBPyConnection) -> None:
    """Most writers leave NaN out of a Parquet row group's range, which DuckDB trusts unless this is set.

    `x > 100` would then be false for every NaN in the row group, until one person with 200 made it true for all.
    """
    if con.execute("SELECT current_setting('parquet_can_have_nan')").fetchall() == [(False,)]:
        with suppress(duckdb.Error), con.cursor() as cursor:  # if it is locked, Parquet files are refused
            cursor.execute("SET GLOBAL parquet_can_have_nan = true").fetchall()


def unusable(problem: str) -> Stored:
    return Stored(Accounts(()), problem)


def reader(call: Call, reading: Reading) -> Stored:
    """read_parquet(...) or the like."""
    given = call.arguments[0].children if call.arguments and is_call(call.arguments[0], "list_value", "array") else None
    paths = given or call.arguments[:1]
    if any(isinstance(path, Parameter) for path in paths):
        return unusable(
            f"The file that {call.name} reads is its account, and DuckDB does not show a plug-in a parameter's value. "
            f"Name the file first, with con.{call.name}(path).create_view(name), or use dpagg.protect(con, path)."
        )
    if not paths or any(text_of(path) is None for path in paths):
        return unusable(f"The file that {call.name} reads is its account, so write its path as plain text.")
    for label, option in zip_longest(call.labels, call.arguments):
        if is_operator(option, "="):
            label, option = bare_name(option.children[0]), option.children[1]
        if fold(label or "") == "file_row_number" and _flag(option) is not False:
            return unusable(str(refusal("the row position file_row_number", "Leave that option out.")))
        if fold(label or "") == "can_have_nan":
            reading = Reading(reading.search_path, _flag(option) is True)
    return files([text_of(path) or "" for path in paths], reading, is_parquet="parquet" in call.name)


def _flag(option: Node) -> bool | None:
    """None unless it is plain."""
    option = option.operand if isinstance(option, Cast) and option.type == "BOOLEAN" else option
    words = {"true": True, "t": True, "false": False, "f": False}
    return words.get(fold(option.text)) if isinstance(option, Constant) else None


def files(patterns: list[str], reading: Reading, *, is_parquet: bool) -> Stored:
    """Every file that the patterns match is charged, so a pattern and a single file share one budget."""
    if is_parquet and not reading.allows_for_nan:
        return unusable(
            "Without parquet_can_have_nan, how a NaN compares depends on the rows stored beside it. "
            "SET parquet_can_have_nan = true, or give read_parquet the option can_have_nan = true."
        )
    found: dict[str, list[str]] = {}
    for pattern in patterns:
        if reading.search_path and "://" not in pattern and not os.path.isabs(pattern):
            return unusable(f"With file_search_path set, dpagg cannot tell where {pattern} is. Give its full path.")
        if not (matches := _matches(pattern.removeprefix("file://"))):
            return unusable(f"dpagg cannot list the files {pattern}, so it cannot charge them. Name each file.")
        found.setdefault(pattern, []).extend(map(file_account, matches))
    for path, times in Counter(chain(*found.values())).most_common(1):
        if times > 1:
            return unusable(str(refusal(f"a list that names {path} twice", "Name each file once.")))
    return Stored(file_accounts(found))


def _matches(pattern: str) -> list[str]:
    if "://" in pattern:
        return [] if re.search(r"[*\[]|/$", pattern) else [pattern]
    pattern = os.path.expanduser(pattern)
    if os.path.isdir(pattern):
        pattern = os.path.join(glob.escape(pattern), "**")
    paths = glob.glob(pattern, recursive=True, include_hidden=True) or [pattern]
    return [path for path in paths if os.path.isfile(path)]
