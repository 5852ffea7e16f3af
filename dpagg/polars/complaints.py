"""Messages about a query that does not fit its frame.

None lists the frame's columns or passes on a name that the query did not give: when a file has no header line,
those names are its first row.
"""

import re
from collections.abc import Collection, Sequence

import polars as pl

from dpagg.errors import UnsupportedQueryError
from dpagg.polars.program import FAILURES
from dpagg.polars.tree import python_function


def column_advice(columns: Collection[str]) -> str:
    if len(columns) == 1:
        return "The frame has one column. If it comes from a file, give the reader its separator."
    return (
        "Check the spelling against the frame's collect_schema(). If it comes from a file with no header line, give "
        "the reader has_header=False and new_columns; or the file may have another separator."
    )


def no_column(name: str, columns: Collection[str]) -> UnsupportedQueryError:
    return UnsupportedQueryError(f"There is no column {name!r}. {column_advice(columns)}")


def cannot_run(error: BaseException) -> UnsupportedQueryError:
    """For an error on made-up rows, whose columns have no names from the frame."""
    return UnsupportedQueryError(f"Polars cannot run this query: {_first_paragraph(error)}")


def names_of(frame: pl.LazyFrame, columns: Collection[str]) -> list[str]:
    """The names in a query's result. `columns` are those of the frame that it starts from."""
    try:
        return frame.collect_schema().names()
    except pl.exceptions.ColumnNotFoundError as error:
        asked = re.match(r'(?:unable to find column )?"([^"\\]*)"', str(error))
        if asked and asked[1] not in columns:
            raise no_column(asked[1], columns) from None
        raise UnsupportedQueryError(f"The query selects a column that is not there. {column_advice(columns)}") from None
    except pl.exceptions.DuplicateError:
        raise _duplicate("") from None
    except FAILURES as error:
        if str(error).startswith("UDF called without return type"):
            raise python_function() from None
        unquoted = re.sub(r"""["'].*["']""", "...", _first_paragraph(error), flags=re.DOTALL)
        raise UnsupportedQueryError(f"Polars cannot run this query: {unquoted}") from None


def check_distinct(names: Sequence[str], columns: Collection[str]) -> None:
    if len(set(names)) < len(names):
        name = next(each for each in names if names.count(each) > 1)
        raise _duplicate("" if any(each and each.lower() in name.lower() for each in columns) else f", {name!r}")


def _duplicate(which: str) -> UnsupportedQueryError:
    return UnsupportedQueryError(f"Two of the query's columns have the same name{which}. Rename one with alias.")


def _first_paragraph(error: BaseException) -> str:
    return re.split(r"\n\s*\n", str(error))[0]
