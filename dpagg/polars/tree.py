"""Polars expressions as JSON trees, which can be read and rewritten. Polars has no other way to do both."""

import io
import itertools
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import polars as pl

from dpagg.errors import UnsupportedQueryError

Tree = Any
MAX_DEPTH = 100


def to_tree(expression: pl.Expr) -> Tree:
    try:
        text = expression.meta.serialize(format="json")
    except pl.exceptions.PolarsError:
        raise python_function() from None
    # Each level of an expression is two of braces.
    brackets = re.findall(r"[{}]", re.sub(r'"(?:[^"\\]|\\.)*"', "", text))
    if max(itertools.accumulate(1 if each == "{" else -1 for each in brackets), default=0) > 2 * MAX_DEPTH + 10:
        raise UnsupportedQueryError(f"The expression is more than {MAX_DEPTH} levels deep. Build it in several steps.")
    return json.loads(text)


def from_tree(tree: Tree) -> pl.Expr:
    """Only for checked trees: loading one that holds a Python function would unpickle it."""
    with suppress(pl.exceptions.PolarsError):
        expression = pl.Expr.deserialize(io.StringIO(json.dumps(tree)), format="json")
        if _floats(to_tree(expression)) == _floats(tree):
            return expression
    raise UnsupportedQueryError(
        "dpagg has to rewrite this expression so that it cannot raise, and cannot do so if it holds inf or NaN, or is "
        "over 50 levels deep. Use is_finite or is_nan, or build it in several steps."
    )


def _floats(tree: Tree) -> list[float]:
    found: list[float] = []
    json.loads(json.dumps(tree), parse_float=lambda text: found.append(float(text)))
    return found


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
