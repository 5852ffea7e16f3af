"""A path or a pattern as a table."""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from dpagg.errors import ArgumentError
from dpagg.ledger.names import file_account, file_accounts
from dpagg.sources.csv import options
from dpagg.sources.csv.table import read_csv
from dpagg.sources.frames import add_frame, check_names
from dpagg.table import Origin

_OTHER_FORMATS = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a spreadsheet or a zip file. Save the sheet as CSV",
    rb"ARROW1\0|SQLite format|\x28\xb5\x2f\xfd|BZh\d1AY&SY|\xfd7zXZ": (
        "neither CSV nor Parquet. Read it into a frame first"
    ),
}
_JSON = {rb"\{|\[[{\n]": "JSON. Read it in a view, and protect that"}


def add_files(con: duckdb.DuckDBPyConnection, table: str, path: str, csv: object) -> Origin:
    """Parquet is read by each query. CSV is read now. Each file is an account, as it is in a view."""
    if "://" in path:
        raise ArgumentError("protect takes local paths. For a remote file, make a view in DuckDB, and protect that.")
    pattern, files = _matching(os.path.abspath(os.path.expanduser(path)), path)
    given, starts = options.checked({} if csv is None else csv), set(map(_start, files))
    has_header = given.get("header", True) is True  # or else it starts with a row, which may start like JSON
    for mark, what in (_OTHER_FORMATS | _JSON if has_header else _OTHER_FORMATS).items():
        if any(re.match(mark, start) for start in starts):
            raise ArgumentError(f"{path} is {what}.")
    if any(is_parquet := [bool(re.match(rb"PAR1[^ -~\t\r\n]", start)) for start in starts]):
        if csv is not None or not all(is_parquet):
            raise ArgumentError(f"{path} has Parquet files, so it can have no others, and takes no csv argument.")
        check = partial(_check_parquet, pattern, path)
        check()
        with _damaged(path):
            con.read_parquet(pattern).create_view(table)
        return Origin(check=check)
    add_frame(con, table, read_csv(files, given).to_arrow())
    accounts = file_accounts({pattern: map(file_account, files)})
    return Origin(accounts, lambda: [options.in_order(given)], shows_columns=options.has_sure_names(given))


def _check_parquet(pattern: str, path: str) -> None:
    """Every file, before each query: DuckDB matches each one's columns by name, and files may be added."""
    with _damaged(path):
        for file in _files(pattern):
            check_names(pq.read_schema(file).names)


@contextmanager
def _damaged(path: str) -> Iterator[None]:
    try:
        yield
    except (duckdb.Error, pa.ArrowException, OSError):
        raise ArgumentError(f"{path} is damaged or cut short. To see why, read it without protect.") from None


def _files(pattern: str) -> list[str]:
    return sorted(filter(os.path.isfile, glob.glob(pattern, recursive=True, include_hidden=True)))


def _matching(whole: str, given: str) -> tuple[str, list[str]]:
    """A folder stands for the Parquet files below it, or else the CSV files."""
    if os.path.isfile(whole):
        return glob.escape(whole), [whole]
    below = [os.path.join(glob.escape(whole), "**", f"*.{each}") for each in ("parquet", "csv")]
    for pattern in below if os.path.isdir(whole) else [whole]:
        if files := _files(pattern):
            if len(set(map(file_account, files))) < len(files):
                raise ArgumentError(f"{given} reaches one file twice, through a link, so its rows would count twice.")
            return pattern, files
    raise ArgumentError(f"There is no Parquet or CSV file at {given}, from the folder {os.getcwd()}. Check the path.")


def _start(path: str) -> bytes:
    try:
        with Path(path).open("rb") as file:
            start = file.read(13)
    except OSError as error:
        raise ArgumentError(f"A file cannot be opened ({error.strerror}), and nothing was charged.") from None
    return start
