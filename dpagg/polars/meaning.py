"""All that a protected frame's rows depend on, other than the data: what a snapshot's releases are kept under."""

import os
import re
from typing import Any

import polars as pl

from dpagg.polars.packing import unpack
from dpagg.polars.program import FAILURES
from dpagg.polars.rows import Rows
from dpagg.polars.tree import MAX_DEPTH, split, tags
from dpagg.query.snapshots import not_fixed

# In a serialised LazyFrame, its frames' rows come before this. Within them, \xcc comes before any byte above 127.
_PLANS = re.compile(rb"\xa9(?<!\xcc\xa9)dsl_plans")
_PICKLE = re.compile(rb"\x80[\x04\x05]\x95")
_LEFT_OUT = {"Cache": "id", "sources": "Buffers", "unified_scan_args": "cloud_options"}  # made up, rows, credentials


def meaning(rows: Rows) -> list[object]:
    assert isinstance(rows.source, pl.DataFrame | pl.LazyFrame)
    return [
        _plan(rows.source.lazy()),
        list(rows.source.collect_schema().items()),
        sorted(map(os.path.realpath, rows.files)),
        *map(_whole, rows.steps),
    ]


def _plan(frame: pl.LazyFrame) -> object:
    """With every option, which its text leaves out, and with no rows."""
    if re.fullmatch(r"DF \[.*", frame.explain(optimized=False)):
        return None
    try:
        plan = _without_extras(unpack(_PLANS.split(frame.serialize(), 1)[1], 3 * MAX_DEPTH))
    except (*FAILURES, OSError, ImportError, LookupError, RecursionError):
        plan = None
    if not plan or "Series" in tags(plan) or _has_pickle(plan):
        raise not_fixed(
            "the plan behind this frame, which is too deep or has a Python function or object, a Series or an open "
            "file,",
            "Collect it first, or protect the scan and compute afterwards",
        )
    return plan


def _has_pickle(tree: Any) -> bool:
    """Polars pickles whatever is Python's, under many tags. An imported function is pickled as its name alone."""
    if isinstance(tree, bytes | list) and all(type(each) is int and 0 <= each < 256 for each in tree):
        return bool(_PICKLE.search(bytes(tree)))
    return any(map(_has_pickle, tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ()))


def _without_extras(tree: Any, parent: str = "") -> Any:
    if isinstance(tree, dict):
        if parent == "HStack" and "exprs" in tree and all(map(_is_cast_column, tree["exprs"])):
            tree = tree | {"exprs": sorted(tree["exprs"], key=repr)}  # LazyFrame.cast gives them in a random order
        return {key: _without_extras(value, key) for key, value in tree.items() if key != _LEFT_OUT.get(parent)}
    return list(map(_without_extras, tree)) if isinstance(tree, list) else tree


def _is_cast_column(tree: Any) -> bool:
    tag, body = split(tree)
    return tag == "Cast" and split(body["expr"])[0] == "Column"


def _whole(step: object) -> object:
    """A public frame that is joined has no name, so it goes by its contents."""
    if isinstance(step, tuple):
        return list(map(_whole, step))
    return (step.schema, sorted(map(repr, step.iter_rows()))) if isinstance(step, pl.DataFrame) else step
