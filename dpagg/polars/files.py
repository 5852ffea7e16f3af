"""The local files behind a LazyFrame, so that a query that could not open one is refused before it is charged."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import polars as pl

from dpagg.errors import DPError
from dpagg.polars.program import FAILURES
from dpagg.query.pipeline import KnownCause

UNREADABLE = (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError)


def schema_of(frame: pl.LazyFrame) -> pl.Schema:
    try:
        return frame.collect_schema()
    except UNREADABLE as error:
        raise KnownCause(why_unreadable(error)) from None


def files_of(frame: pl.LazyFrame) -> list[str]:
    """Polars lists a scan's files once, when it first finds the schema. Only its plan visitor tells all of them.

    Where that fails, a missing file is found by the read, and is charged.
    """
    found: list[str] = []
    with suppress(Exception, *FAILURES):
        plan = frame._ldf.with_optimizations(pl.QueryOptFlags.none()._pyoptflags).visit()
        waiting = [plan.get_node()]
        while waiting:
            plan.set_node(waiting.pop())
            if inputs := plan.get_inputs():
                waiting += inputs
                continue
            with suppress(Exception):  # the visitor has no view of some sources
                found += [str(path).removeprefix("file://") for path in plan.view_current_node().paths]
        # Nor of IPC files. The plan's text gives the first one or two.
        for listed in re.findall(r"Ipc SCAN \[(.*)\]", frame.explain(optimized=False)):
            found += [path for path in listed.split(", ") if Path(path).is_file()]
    return [path for path in found if "://" not in path]


def check_files(table: str, files: Iterable[str]) -> None:
    """Opens each file, and reads nothing. The message names none: a folder such as id=7 holds a cell."""
    for path in files:
        try:
            Path(path).open("rb", buffering=0).close()
        except OSError as error:
            raise DPError(f"{table} cannot be read, and nothing was charged. {why_unreadable(error)}") from None


def why_unreadable(error: OSError) -> str:
    if isinstance(error, FileNotFoundError):
        return "One of its files is missing. Put it back, or scan the files again and protect the new frame."
    return "One of its files cannot be opened. Check that it is a file, and that you have permission to read it."
