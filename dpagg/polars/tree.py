"""Polars expressions as plain trees, which can be read and rewritten. Polars has no other way to do both."""

import io
from collections.abc import Iterator
from typing import Any

import polars as pl

from dpagg.errors import UnsupportedQueryError
from dpagg.polars.packing import pack, unpack

Tree = Any
MAX_DEPTH = 100


def to_tree(expression: pl.Expr) -> Tree:
    try:
        return unpack(expression.meta.serialize(), 2 * MAX_DEPTH + 10)  # each level is two maps
    except pl.exceptions.PolarsError:
        raise python_function() from None
    except RecursionError:
        raise UnsupportedQueryError(
            f"The expression is more than {MAX_DEPTH} levels deep. Build it in several steps."
        ) from None


def from_tree(tree: Tree) -> pl.Expr:
    """Only for checked trees: loading one that holds a Python function would unpickle it."""
    return pl.Expr.deserialize(io.BytesIO(pack(tree)))


def column(name: str) -> pl.Expr:
    """pl.col would read a name such as * or ^a$ as a pattern."""
    return from_tree({"Column": name})


def split(tree: Tree) -> tuple[str, Tree]:
    """A node's tag and its body."""
    return (tree, None) if isinstance(tree, str) else next(iter(tree.items()))


def tags(tree: Tree) -> Iterator[str]:
    """Every key in the tree."""
    if isinstance(tree, dict):
        yield from tree
    for child in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        yield from tags(child)


def python_function() -> UnsupportedQueryError:
    return UnsupportedQueryError(
        "A Python function (map_batches, map_elements, name.map) could see other rows, so dpagg cannot "
        "accept it here. Use Polars' own expressions."
    )
