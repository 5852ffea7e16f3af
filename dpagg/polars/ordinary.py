"""Reads one of Polars' own aggregates as a statistic of one value for each row."""

from dataclasses import dataclass
from fractions import Fraction

import polars as pl

from dpagg.errors import UnsupportedQueryError
from dpagg.polars.rowwise import row_wise
from dpagg.polars.tree import Tree, from_tree, split, tags, to_tree
from dpagg.query.ordinary import checked_q, no_private_form

_USAGE = "quantile({})"
_PLAIN = {"Sum": "sum", "Mean": "avg", "NUnique": "persons"}
_SPREADS = {("Var", 0): "var_pop", ("Var", 1): "var_samp", ("Std", 0): "stddev_pop", ("Std", 1): "stddev_samp"}
_TRUE, _NULL = (to_tree(pl.lit(each)) for each in (True, None))


@dataclass(frozen=True)
class Parts:
    """The statistic is of `subject`, in the rows that meet all the `conditions`."""

    statistic: str
    subject: Tree
    conditions: tuple[Tree, ...] = ()
    q: Fraction | None = None

    def value(self, *, only_true: bool) -> Tree:
        """Null for the rows that are left out."""
        value = self.subject
        for condition in (*self.conditions, *[self.subject] * only_true):
            value = {"Ternary": {"predicate": condition, "truthy": value, "falsy": _NULL}}
        return value


def holds_ordinary(tree: Tree) -> bool:
    """Whether it has aggregates, and no column outside them."""

    def found(node: Tree) -> set[bool]:
        if is_aggregate(node) or (isinstance(node, dict) and node.keys() & {"Column", "Selector", "Over"}):
            return {is_aggregate(node)}
        children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
        return set() if isinstance(node, dict) and "Literal" in node else set().union(*map(found, children))

    return found(tree) == {True}


def is_aggregate(tree: Tree) -> bool:
    if not isinstance(tree, dict) or len(tree) != 1:
        return bool(tree == "Len")
    tag, body = split(tree)
    return tag == "Agg" or (tag == "Function" and split(body["function"])[0] in ("Quantile", "NullCount"))


def parts_of(tree: Tree) -> Parts | None:
    """None if it is no aggregate. One that has no private form is refused."""
    if not is_aggregate(tree):
        return None
    if tree == "Len":
        return Parts("count", _TRUE)
    tag, body = split(tree)
    name, given = split(body) if tag == "Agg" else (split(body["function"])[0], body["input"])
    if name in _PLAIN:
        return _filtered(_PLAIN[name], given)
    if name == "Count":
        found = _filtered("count", given["input"])
        return Parts("count", _TRUE, found.conditions) if given["include_nulls"] else found
    if name == "NullCount":
        found = _filtered("count", given[0])
        return Parts("count", _TRUE, (*found.conditions, _test(found.subject, "IsNull")))
    if name in ("Median", "Quantile"):
        found = _filtered("quantile", given if name == "Median" else given[0])
        return Parts(
            "quantile", found.subject, found.conditions, checked_q(0.5 if name == "Median" else _q(given[1]), _USAGE)
        )
    if name in ("Var", "Std") and (name, given[1]) in _SPREADS:
        return _filtered(_SPREADS[name, given[1]], given[0])
    raise no_private_form(f"The aggregate {name.lower()}()", name.lower(), _USAGE)


def without_filters(tree: Tree) -> tuple[Tree, tuple[Tree, ...]]:
    """An aggregate's subject, and the conditions for a row to count."""
    tag, body = split(tree)
    if tag == "Filter":
        subject, conditions = without_filters(body["input"])
        if conditions:  # Polars would line the second condition up with the rows that are left
            raise UnsupportedQueryError("An aggregate can have one filter. Join the conditions with &.")
        return subject, (body["by"],)
    if tag == "Function" and body["function"] in ("DropNulls", "DropNans"):
        subject, conditions = without_filters(body["input"][0])
        kept = _test(subject, "IsNotNull" if body["function"] == "DropNulls" else "IsNotNan")
        if body["function"] == "DropNans":
            kept = {"BinaryExpr": {"left": kept, "op": "Or", "right": _test(subject, "IsNull")}}
        return subject, (*conditions, kept)
    if not {"Column", "Selector"} & set(tags(tree)) and row_wise(tree).is_constant:
        raise UnsupportedQueryError("In Polars, an aggregate of a constant sees one value. Use pl.len(), or a column.")
    return tree, ()


def _filtered(statistic: str, tree: Tree) -> Parts:
    return Parts(statistic, *without_filters(tree))


def _test(subject: Tree, name: str) -> Tree:
    return {"Function": {"input": [subject], "function": {"Boolean": name}}}


def _q(tree: Tree) -> object:
    if not row_wise(tree).is_constant:
        raise UnsupportedQueryError("The quantile must be a constant.")
    return pl.select(from_tree(tree)).item()
