"""DuckDB's errors in words that hold nothing from the rows."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import duckdb

from dpagg.duckdb.probes import hide_enums
from dpagg.query.columns import NO_SUCH_COLUMN
from dpagg.query.pipeline import KnownCause

# By how DuckDB's message starts, which is before anything that it quotes. Through Arrow, errors lose their class.
_CAUSES = {
    r"INTERRUPT Error: Query exceeded maximum execution time": "It took longer than max_execution_time allows.",
    r"INTERRUPT Error|Query interrupted": "It was interrupted.",
    r"Out of Memory Error": "It ran out of memory. Raise memory_limit.",
    r"IO Error: (No files found|Cannot open file)": "One of its files is missing, or cannot be opened.",
    r"Permission Error": "The connection may not read its files: see enable_external_access.",
    r"Catalog Error": "It reads a table, view or function that no longer exists.",
    r"Resource In Use Error": "The connection has an open result. Read or close that first.",
    r"Connection Error": "The connection is closed.",
    r"Invalid Input Error: (This \w+ has already been consumed|.{0,40}stream .{0,40}(consumed|released))": (
        "Its Arrow reader is used up, since a reader can be read only once. Register a table, from read_all()."
    ),
}


def message(error: Exception) -> str:
    """Also under errors_as_json."""
    text = str(error)
    with suppress(ValueError, LookupError, TypeError):
        said = json.loads(text[text.index("{") :]) if '"exception_type"' in text[:60] else {}
        text = f"{said['exception_type']} Error: {said['exception_message']}"
    return text


def known_cause(error: Exception) -> KnownCause | None:
    return next((KnownCause(cause) for start, cause in _CAUSES.items() if re.match(start, message(error))), None)


@contextmanager
def naming_causes() -> Iterator[None]:
    try:
        yield
    except (duckdb.Error, OSError, RuntimeError) as error:
        raise known_cause(error) or error from None


def complaint(error: Exception) -> str:
    """The binder's message about the user's query, without the names that it suggests or an enum's values.

    The names are a row of data if a file's first line was taken for its header.
    """
    text = hide_enums(message(error).partition("\n\nLINE")[0])
    text, suggested = re.subn(r"\s*Candidate (bindings|Entries).*", "", text, flags=re.DOTALL)
    return f"{text} {NO_SUCH_COLUMN}" if suggested or "column named" in text else text
