"""All that a protected frame's rows depend on, other than the data: what a snapshot's releases are kept under."""

import re

import polars as pl

from dpagg.polars.rows import Rows
from dpagg.query.snapshots import renumbered


def meaning(rows: Rows) -> list[object]:
    """The plan behind the frame holds its files, columns and expressions, and none of its rows."""
    assert isinstance(rows.source, pl.DataFrame | pl.LazyFrame)
    plan = re.sub(r"\s*ESTIMATED ROWS.*", "", rows.source.lazy().explain(optimized=False))
    return [*renumbered(r"(?<=id: )[\w-]+", [plan]), sorted(rows.files), *map(_whole, rows.steps)]


def _whole(step: object) -> object:
    """A public frame that is joined has no name, so it goes by its contents."""
    if isinstance(step, tuple):
        return list(map(_whole, step))
    return (step.schema, sorted(map(repr, step.iter_rows()))) if isinstance(step, pl.DataFrame) else step
