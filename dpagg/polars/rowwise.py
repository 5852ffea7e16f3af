"""Reads a Polars expression into nodes, and refuses by name whatever is not in the table. It needs no types."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from dpagg.errors import UnsupportedQueryError
from dpagg.polars.operations import CONSTANTS, OPERATIONS
from dpagg.polars.packing import pack, unpack
from dpagg.polars.tree import MAX_DEPTH, Tree, from_tree, python_function, split, to_tree

RENAMES = ("Alias", "KeepName", "RenameAlias")
_OPERANDS = {
    "BinaryExpr": ("left", "right"),
    "Ternary": ("predicate", "truthy", "falsy"),
    "Cast": ("expr",),
    "RenameAlias": ("expr",),
}
_SIGNS = {"Plus": "+", "Minus": "-", "Multiply": "*", "TrueDivide": "/", "FloorDivide": "//", "Modulus": "%"}
_SIGNS |= {"Lt": "<", "LtEq": "<=", "Gt": ">", "GtEq": ">=", "Eq": "==", "NotEq": "!=", "And": "&", "Or": "|"}
_SIGNS |= {"Ternary": "when/then", "Pow.Generic": "pow()", "StringExpr.ConcatHorizontal": "concat_str()"}
_SIGNS |= {"StructExpr.FieldByName": "struct.field()", "Bin.method.Intervals.spec.Breaks": "bin_intervals()"}


@dataclass(frozen=True)
class Node:
    """`name` is in OPERATIONS or RENAMES, or is Column, Selector or Literal. `shell` is its tree without operands."""

    name: str
    shell: bytes
    operands: tuple["Node", ...] = ()

    @property
    def body(self) -> Tree:
        return split(unpack(self.shell, MAX_DEPTH))[1]

    @property
    def bare(self) -> "Node":
        """Without its renames."""
        return self.operands[0].bare if self.name in RENAMES else self

    @property
    def is_constant(self) -> bool:
        return self.operands[0].is_constant if self.name in ("Cast", *RENAMES) else self.name == "Literal"

    def leaves(self) -> Iterator["Node"]:
        """Its columns and selectors."""
        if self.name in ("Column", "Selector"):
            yield self
        for each in self.operands:
            yield from each.leaves()

    def apply(self, operands: Sequence[pl.Expr] = ()) -> pl.Expr:
        """This node alone, over the given operands."""
        tag, body = split(unpack(self.shell, MAX_DEPTH))
        return from_tree(_joined(tag, body, [to_tree(each) for each in operands]))


def label(name: str) -> str:
    """An operation as a query writes it."""
    return _SIGNS.get(name) or re.sub(r"(?<!^)(?=[A-Z])", "_", name.rpartition(".")[2]).lower() + "()"


def row_wise(tree: Tree) -> Node:
    """The checked expression, with null wherever a cast or a parse would have raised."""
    tag, body = split(tree)
    if tag in ("Column", "Selector") or (tag == "Literal" and split(body)[0] in ("Dyn", "Scalar")):
        return Node(tag, pack(tree))
    if tag == "AnonymousFunction" or (tag == "RenameAlias" and split(body["function"])[0] == "Map"):
        raise python_function()
    if tag == "Agg":
        raise _refusal(f"the aggregate {split(body)[0].lower()}()")
    if tag not in (*_OPERANDS, *RENAMES, "Function"):
        names = {"Over": "the window over()", "Len": "the aggregate len()", "Literal": "a Series or range literal"}
        raise _refusal(names.get(tag, f"{tag.lower()}()"))
    operands = tuple(map(row_wise, _operands(tag, body)))
    name = (
        _listed(body["op"] if tag == "BinaryExpr" else body["function"]) if tag in ("BinaryExpr", "Function") else tag
    )
    if name in OPERATIONS and OPERATIONS[name].later == CONSTANTS and not all(x.is_constant for x in operands[1:]):
        raise _refusal(f"{label(name)} with a column as a later argument", "Give it constants.")
    blank = [None] * len(operands)
    return Node(name, pack(_joined(tag, _lenient(name, body, len(operands)), blank)), operands)


def as_nulls(tree: Tree) -> Tree:
    """An expression that ends in filter, drop_nulls or drop_nans, with null for the rows that those drop."""
    tag, body = split(tree)
    if tag == "Filter":
        null = {"Literal": {"Scalar": {"Null": "Null"}}}
        return {"Ternary": {"predicate": body["by"], "truthy": as_nulls(body["input"]), "falsy": null}}
    if tag == "Function" and body["function"] in ("DropNulls", "DropNans"):
        return as_nulls(body["input"][0])
    return tree


def with_operands(tree: Tree, change: Callable[[Tree], Tree]) -> Tree:
    """With each operand changed, if it is the kind of node that can be row-wise."""
    tag, body = split(tree)
    is_open = tag in (*_OPERANDS, *RENAMES, "Function")
    return _joined(tag, body, list(map(change, _operands(tag, body)))) if is_open else tree


def _operands(tag: str, body: Tree) -> list[Tree]:
    if tag in _OPERANDS:
        return [body[key] for key in _OPERANDS[tag]]
    return list(body["input"]) if tag == "Function" else [body[0] if tag == "Alias" else body]


def _joined(tag: str, body: Tree, operands: list[Tree]) -> Tree:
    if tag in _OPERANDS:
        return {tag: body | dict(zip(_OPERANDS[tag], operands, strict=True))}
    if tag == "Function":
        return {tag: body | {"input": operands}}
    return {tag: [operands[0], body[1]] if tag == "Alias" else operands[0] if tag == "KeepName" else body}


def _listed(function: Tree) -> str:
    """Its name in the table, which also covers the names under it."""
    path = []
    while isinstance(function, str | dict) and function:
        tag, function = split(function)
        path.append(tag)
        if ".".join(path) in OPERATIONS:
            return ".".join(path)
    raise _refusal(next((label(tag) for tag in path if not tag.endswith(("Expr", "Boolean"))), "this function"))


def _lenient(name: str, body: Tree, operands: int) -> Tree:
    if name == "Cast":
        if split(body["dtype"])[0] != "Literal" or "Categorical" in str(body["dtype"]):
            raise _refusal("a cast to Categorical, or to another column's type,", "Cast to String or an Enum.")
        return body | {"options": "NonStrict" if body["options"] == "Strict" else body["options"]}
    if name == "ReplaceStrict" and operands < 4:
        raise _refusal("replace_strict() without a default", "Add default=None.")
    if name == "StringExpr.ToInteger":
        options = body["function"]["StringExpr"]["ToInteger"]
        return body | {"function": {"StringExpr": {"ToInteger": options | {"strict": False}}}}
    if name == "StringExpr.Strptime":
        dtype, options = body["function"]["StringExpr"]["Strptime"]
        if options["format"] is None:
            raise _refusal("a date format guessed from the first rows", "Give the format.")
        zone = dtype.get("Literal", {})
        if isinstance(zone, dict) and zone.get("Datetime", [None, None])[1] and "z" not in options["format"]:
            raise _refusal(
                "parsing local times into a time zone, which raises when clocks change", "Leave the zone out."
            )
        return body | {"function": {"StringExpr": {"Strptime": [dtype, options | {"strict": False}]}}}
    return body


def _refusal(construct: str, fix: str = "") -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"dpagg refuses {construct} here: it may read other rows, or raise an error on some. "
        + (fix or "Use arithmetic, comparisons, when/then, casts and plain string or date functions.")
    )
