"""Accepts a Polars expression only if each row's result depends on that row alone, and cannot raise.

Polars' own test accepts Python functions and category codes, so this is a list of our own, kept short.
"""

import re

import polars as pl

from dpagg.errors import UnsupportedQueryError
from dpagg.polars.tree import Tree, from_tree, python_function, split, to_tree

# Functions whose arguments may all be columns. A name also covers the names under it.
_ANY_ARGUMENTS = frozenset(
    """Abs Negate Sign Floor Ceil Round RoundSF Exp Log Log1p Pow.Sqrt Pow.Cbrt Trigonometry FillNull Coalesce
    SumHorizontal MeanHorizontal MinHorizontal MaxHorizontal StructExpr.FieldByName ListExpr.Length
    FillNullWithStrategy.Zero FillNullWithStrategy.One Bin.method.Intervals.spec.Breaks Cut
    Boolean.Not Boolean.IsNull Boolean.IsNotNull Boolean.IsNan Boolean.IsNotNan Boolean.IsFinite
    Boolean.IsInfinite Boolean.IsBetween Boolean.IsClose Boolean.AllHorizontal Boolean.AnyHorizontal
    StringExpr.Lowercase StringExpr.Uppercase StringExpr.Titlecase StringExpr.LenChars StringExpr.LenBytes
    StringExpr.StartsWith StringExpr.EndsWith StringExpr.ConcatHorizontal
    TemporalExpr.Year TemporalExpr.IsoYear TemporalExpr.Quarter TemporalExpr.Month TemporalExpr.Week
    TemporalExpr.WeekDay TemporalExpr.Day TemporalExpr.OrdinalDay TemporalExpr.Hour TemporalExpr.Minute
    TemporalExpr.Second TemporalExpr.Date TemporalExpr.TotalDays TemporalExpr.TotalHours
    TemporalExpr.TotalMinutes TemporalExpr.TotalSeconds""".split()  # noqa: SIM905
)
# Functions whose later arguments must be constants: a column there could raise, or be read as a whole.
_CONSTANT_ARGUMENTS = frozenset(
    """Pow.Generic Clip Replace ReplaceStrict Boolean.IsIn TemporalExpr.Truncate
    StringExpr.Contains StringExpr.Slice StringExpr.Head StringExpr.Tail StringExpr.Extract StringExpr.Replace
    StringExpr.StripChars StringExpr.StripCharsStart StringExpr.StripCharsEnd StringExpr.StripPrefix
    StringExpr.StripSuffix StringExpr.ZFill StringExpr.ToInteger StringExpr.Strptime""".split()  # noqa: SIM905
)


def row_wise(expression: pl.Expr, *, may_drop_rows: bool = False) -> pl.Expr:
    """The checked expression, with null wherever a cast or a parse would have raised.

    With `may_drop_rows` it may end in filter, drop_nulls or drop_nans. The dropped rows become null.
    """
    tree = to_tree(expression)
    checked = _checked(_as_nulls(tree) if may_drop_rows else tree)
    return expression if checked == tree else from_tree(checked)


def _as_nulls(tree: Tree) -> Tree:
    tag, body = split(tree)
    if tag == "Filter":
        null = {"Literal": {"Scalar": {"Null": "Null"}}}
        return {"Ternary": {"predicate": body["by"], "truthy": _as_nulls(body["input"]), "falsy": null}}
    if tag == "Function" and body["function"] in ("DropNulls", "DropNans"):
        return _as_nulls(body["input"][0])
    return tree


def _checked(tree: Tree) -> Tree:
    tag, body = split(tree)
    if tag in ("Column", "Selector") or (tag == "Literal" and split(body)[0] in ("Dyn", "Scalar")):
        return tree
    if tag == "Alias":
        return {tag: [_checked(body[0]), body[1]]}
    if tag == "KeepName":
        return {tag: _checked(body)}
    if tag == "RenameAlias" and split(body["function"])[0] != "Map":
        return {tag: _with_checked(body, "expr")}
    if tag == "BinaryExpr":
        return {tag: _with_checked(body, "left", "right")}
    if tag == "Ternary":
        return {tag: _with_checked(body, "predicate", "truthy", "falsy")}
    if tag == "Cast":
        if split(body["dtype"])[0] != "Literal" or "Categorical" in str(body["dtype"]):
            raise _refusal("a cast to Categorical, or to another column's type,", "Cast to String or an Enum.")
        options = "NonStrict" if body["options"] == "Strict" else body["options"]
        return {tag: {**_with_checked(body, "expr"), "options": options}}
    if tag == "Function":
        return {tag: _function(body["function"], [_checked(each) for each in body["input"]])}
    if tag == "AnonymousFunction":
        raise python_function()
    if tag == "Agg":
        raise _refusal(f"the aggregate {split(body)[0].lower()}()")
    names = {"Over": "the window over()", "Len": "the aggregate len()", "Literal": "a Series or range literal"}
    raise _refusal(names.get(tag, f"{tag.lower()}()"))


def _with_checked(body: Tree, *keys: str) -> Tree:
    return {**body, **{key: _checked(body[key]) for key in keys}}


def _function(function: Tree, inputs: list[Tree]) -> Tree:
    path, inner = [], function
    while isinstance(inner, str | dict) and inner:
        tag, inner = split(inner)
        path.append(tag)
        if (name := ".".join(path)) in _ANY_ARGUMENTS:
            return {"input": inputs, "function": function}
        if name in _CONSTANT_ARGUMENTS:
            if not all(map(_is_constant, inputs[1:])):
                raise _refusal(f"{tag.lower()}() with a column as a later argument", "Give it constants.")
            return {"input": inputs, "function": _lenient(name, function, inner, inputs)}
    label = next((tag for tag in path if not tag.endswith(("Expr", "Boolean"))), "this function")
    raise _refusal(f"{re.sub(r'(?<!^)(?=[A-Z])', '_', label).lower()}()")


def _lenient(name: str, function: Tree, options: Tree, inputs: list[Tree]) -> Tree:
    if name == "ReplaceStrict" and len(inputs) < 4:
        raise _refusal("replace_strict() without a default", "Add default=None.")
    if name == "StringExpr.ToInteger":
        return {"StringExpr": {"ToInteger": {**options, "strict": False}}}
    if name == "StringExpr.Strptime":
        if options[1]["format"] is None:
            raise _refusal("a date format guessed from the first rows", "Give the format.")
        zone = options[0].get("Literal", {})
        if isinstance(zone, dict) and zone.get("Datetime", [None, None])[1] and "z" not in options[1]["format"]:
            raise _refusal(
                "parsing local times into a time zone, which raises when clocks change", "Leave the zone out."
            )
        return {"StringExpr": {"Strptime": [options[0], {**options[1], "strict": False}]}}
    return function


def _is_constant(tree: Tree) -> bool:
    tag, body = split(tree)
    if tag in ("Alias", "Cast"):
        return _is_constant(body[0] if tag == "Alias" else body["expr"])
    return tag == "Literal"


def _refusal(construct: str, fix: str = "") -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"dpagg refuses {construct} here: it may read other rows, or raise an error on some. "
        + (fix or "Use arithmetic, comparisons, when/then, casts and plain string or date functions.")
    )
