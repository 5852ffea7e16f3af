"""All that a protected frame's rows depend on, other than the data: what a snapshot's releases are kept under."""

import re
from typing import Any

import polars as pl

from dpagg.polars.packing import unpack
from dpagg.polars.program import FAILURES
from dpagg.polars.rows import Rows
from dpagg.polars.tree import MAX_DEPTH, tags
from dpagg.query.snapshots import not_fixed

_PLANS = b"\xa9dsl_plans"  # in a serialised LazyFrame, its frames' rows come before this
_LEFT_OUT = {"Cache": "id", "sources": "Buffers", "unified_scan_args": "cloud_options"}  # made up, rows, credentials


def meaning(rows: Rows) -> list[object]:
    assert isinstance(rows.source, pl.DataFrame | pl.LazyFrame)
    return [
        _plan(rows.source.lazy()),
        list(rows.source.collect_schema().items()),
        sorted(rows.files),
        *map(_whole, rows.steps),
    ]


def _plan(frame: pl.LazyFrame) -> object:
    """With every option, which its text leaves out, and with no rows."""
    text = frame.explain(optimized=False)
    if re.fullmatch(r"DF \[.*", text):
        return None
    try:
        is_plain = not re.search(r"python_udf|PYTHON", text)
        plan = is_plain and unpack(frame.serialize().partition(_PLANS)[2], 3 * MAX_DEPTH)
    except (*FAILURES, OSError, ImportError, LookupError, RecursionError):
        plan = None
    if not plan or "Series" in tags(plan):
        raise not_fixed(
            "the plan behind this frame, with its Python function, Series or open file,",
            "Collect it first, or protect the scan and compute afterwards",
        )
    return _without_extras(plan)


def _without_extras(tree: Any, parent: str = "") -> Any:
    if isinstance(tree, dict):
        return {key: _without_extras(value, key) for key, value in tree.items() if key != _LEFT_OUT.get(parent)}
    return list(map(_without_extras, tree)) if isinstance(tree, list) else tree


def _whole(step: object) -> object:
    """A public frame that is joined has no name, so it goes by its contents."""
    if isinstance(step, tuple):
        return list(map(_whole, step))
    return (step.schema, sorted(map(repr, step.iter_rows()))) if isinstance(step, pl.DataFrame) else step
