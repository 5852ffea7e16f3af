"""A join to a public frame. Each result row comes from one private row and that frame alone."""

from typing import Any

import polars as pl

from dpagg.errors import ArgumentError, UnsupportedQueryError
from dpagg.polars.complaints import names_of, no_column
from dpagg.polars.files import files_of
from dpagg.polars.kinds import PLAIN, kind_of, without_categoricals
from dpagg.polars.rows import Rows
from dpagg.polars.tree import column, split, to_tree

_HOWS = ("inner", "left", "semi", "anti", "cross")


def joined(
    rows: Rows, other: object, how: str, left_on: object, right_on: object, *, is_once: bool, **options: Any
) -> Rows:
    """If `is_once`, no private row may come out twice. `options` are Polars' own."""
    if how not in _HOWS:
        raise _refusal(f"a {how} join keeps public rows by whether anyone matches them. Use {', '.join(_HOWS)}")
    public, (left, right) = _public(other, rows), map(_names, (left_on, right_on))
    if len(left) != len(right) or bool(left) == (how == "cross"):
        raise ArgumentError("join needs on=, or as many columns in left_on as in right_on. A cross join takes none.")
    for own, name in zip(left, right, strict=True):
        for each, schema in ((own, rows.schema), (name, public.schema)):
            if each not in schema:
                raise no_column(each, schema)
        public = _in_type(public, name, rows.schema[own], own)
    if is_once and how not in ("semi", "anti"):
        keys = public.select(map(column, dict.fromkeys(right)))
        keys = keys if options["nulls_equal"] else keys.drop_nulls()
        if keys.is_duplicated().any() if right else len(public) > 1:
            raise _refusal("the public frame repeats a key, so a row could count twice. Keep one row for each key")
    described = how, *options.items()
    if left:
        options |= {"left_on": list(map(column, left)), "right_on": list(map(column, right))}
    options["how"] = how
    names_of(pl.LazyFrame(schema=dict(rows.schema)).join(public.lazy(), **options), rows.schema)  # for its complaint
    return rows.derived(lambda frame: frame.join(public.lazy(), **options), (left, right, described, public))


def _public(other: object, rows: Rows) -> pl.DataFrame:
    """It is read now, so what is checked is what is joined."""
    if not isinstance(other, pl.DataFrame | pl.LazyFrame):
        raise _refusal(
            "the other side must be a public Polars frame, or a release that you have collected. To join private "
            "tables, use SQL and protect(..., linked=...)"
        )
    if other is rows.source or (isinstance(other, pl.LazyFrame) and set(files_of(other)) & set(rows.files)):
        raise _refusal("the other side reads the private rows. Use over() or group_by() on the unit")
    public = other.lazy().collect()
    return public.with_columns(column(name).cast(without_categoricals(kind)) for name, kind in public.schema.items())


def _names(given: object) -> list[str]:
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    trees = [split(to_tree(each)) if isinstance(each, pl.Expr) else ("Column", each) for each in listed]
    if not all(tag == "Column" and isinstance(name, str) for tag, name in trees):
        raise _refusal("its keys must be columns. Compute a key with with_columns first")
    return [str(name) for _, name in trees]


def _in_type(public: pl.DataFrame, name: str, dtype: Any, own: str) -> pl.DataFrame:
    """The private key is never converted. A public row whose key does not fit its type can match nothing."""
    kinds = {kind_of(dtype), kind_of(public.schema[name])}
    if not kinds <= PLAIN or not (dtype == public.schema[name] or kinds == {"integer"} or kinds <= {"text", "enum"}):
        raise _refusal(
            f"{own} is {dtype.base_type()}, and is compared with {public.schema[name].base_type()}. Cast both to one "
            "plain type"
        )
    key = column(name).cast(dtype, strict=False)
    return public.filter(key.is_not_null() | column(name).is_null()).with_columns(key)


def _refusal(problem: str) -> UnsupportedQueryError:
    return UnsupportedQueryError(f"This join cannot be protected: {problem}.")
