"""The accounts of the files that a query reads."""

import glob
import os
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

import duckdb
from sqlglot import exp

from dpagg.ledger.names import Accounts, file_account, file_accounts
from dpagg.query.sql.catalog import Stored
from dpagg.query.sql.rowwise import refusal
from dpagg.query.sql.syntax import fold

READERS = frozenset(
    ("read_parquet", "parquet_scan", "read_csv", "read_csv_auto", "read_json", "read_json_auto", "read_ndjson")
)
_ROW_NUMBERS = re.compile(r"file_row_number\W*(:=|=>|=) (?!(CAST\()?'?f(alse)?\b)", re.IGNORECASE)
_NAN_OPTION = re.compile(r"can_have_nan\W*(:=|=>|=) (CAST\()?'?(?P<on>t(rue)?\b)?", re.IGNORECASE)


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


def reader(call: exp.Expr, reading: Reading) -> Stored:
    """read_parquet(...) or the like."""
    first, *options = call.expressions or [exp.null()]
    listed = isinstance(first, exp.Array) or (isinstance(first, exp.Anonymous) and fold(first.name) == "list_value")
    paths = first.expressions if listed else [first]
    if not all(path.is_string for path in paths):
        return unusable(f"The file that {call.name} reads is its account, so write its path as plain text.")
    if any(_ROW_NUMBERS.match(option.unnest().sql("duckdb").lstrip('"')) for option in options):
        return unusable(str(refusal("the row position file_row_number", "Leave that option out.")))
    for option in options:
        if said := _NAN_OPTION.match(option.unnest().sql("duckdb").lstrip('"')):
            reading = Reading(reading.search_path, bool(said["on"]))
    return files([path.name for path in paths], reading, is_parquet="parquet" in fold(call.name))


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
