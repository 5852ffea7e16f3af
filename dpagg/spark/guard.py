"""Makes a row's expression give NULL where it would raise, and leave no trace on the rows after it."""

import re
from collections.abc import Callable
from typing import Any

from sqlglot import exp

from dpagg.errors import UnsupportedQueryError
from dpagg.query.sql.engine import with_try
from dpagg.query.sql.rowwise import is_constant
from dpagg.query.sql.syntax import excerpt, fold, select_all
from dpagg.spark.catalog import name_of
from dpagg.spark.plans import analysed, frame_of, in_full

_TRY = "__dpagg_try"
# Each keeps a buffer or a cache from row to row, and leaves it half changed when it raises. Were that error caught,
# one row would change the values of later ones.
_BUILDS_MAP = ("map", "map_from_arrays", "map_concat", "str_to_map", "transform_keys", "map_filter")
_KEEPS_STATE = re.compile(rf"\b({'|'.join(_BUILDS_MAP)}|map_from_entries|map_zip_with|to_json|to_xml|format_number)\(")


def register_try(spark: Any) -> None:
    """Spark has an expression that turns an error into NULL, but gives it no name in SQL."""
    jvm, catalyst = spark._jvm, "org.apache.spark.sql.catalyst"
    tag = jvm.scala.reflect.ClassTag.apply(jvm.java.lang.Class.forName(f"{catalyst}.expressions.TryEval"))
    builder = getattr(jvm, f"{catalyst}.analysis.FunctionRegistryBase").build(_TRY, jvm.scala.Option.empty(), tag)._2()
    spark._jsparkSession.sessionState().functionRegistry().createOrReplaceTempFunction(_TRY, builder, "scala_udf")


def guard(spark: Any, expression: exp.Expr) -> exp.Expr:
    holder = exp.Paren(this=expression)
    for node in reversed(list(expression.walk(bfs=False))):
        if isinstance(node, exp.Anonymous) and _KEEPS_STATE.fullmatch(f"{fold(node.name)}("):
            _keep_from_raising(spark, node)
    casts = [node.to for node in holder.walk() if type(node) is exp.Cast]
    holder = exp.Paren(this=with_try(holder.this, _tried))
    if casts and spark.conf.get("spark.sql.ansi.enabled").lower() != "true":
        for kind in casts:  # TRY_CAST is strict in any mode: '1.5' would be no INT
            if cast := kind.parent:
                cast.replace(exp.Cast(**cast.args))
    result: exp.Expr = holder.this.pop()
    return result


def guarded_frame(spark: Any, query: exp.Expr, bind: Callable[[exp.Expr], Any]) -> Any:
    """The query's frame, in a copy of the session that moves no error out of a guard, and no harmful one in.

    Spark would have the Parquet reader do each variant_get. It would also write a view's expressions into ours,
    but its optimiser moves nothing across a column that it takes for random.
    """
    session, query = spark._jsparkSession.cloneSession(), query.copy()
    session.conf().set("spark.sql.variant.pushVariantIntoScan", "false")
    for table in list(query.find_all(exp.Table)):
        if _KEEPS_STATE.search(in_full(analysed(spark.table(name_of(table))))):
            numbered = select_all(table.copy()).select(_call("monotonically_increasing_id").as_("__dpagg_fence"))
            table.replace(select_all(numbered.subquery()).where("__dpagg_fence >= 0").subquery())
            session.conf().set("spark.sql.codegen.wholeStage", "false")  # which defers a column to its first use
    return frame_of(spark, session, analysed(bind(query)))


def _tried(expression: exp.Expr) -> exp.Expr:
    """A bare try is not enough, since Spark's optimiser takes work out of it.

    It evaluates constants, repeated subexpressions and the operand of BETWEEN first, unless they are in a branch
    that may not be taken. It cannot tell that this one always is. And it turns try(if(c, a, b)) into
    if(c, try(a), try(b)), unless an array is in the way.
    """
    always = _call("exists", exp.Array(expressions=[exp.null()]), _lambda("__dpagg_once", exp.true()))
    return _call("get", _when(always, _call(_TRY, exp.Array(expressions=[expression]))), exp.Literal.number(0))


def _keep_from_raising(spark: Any, call: exp.Anonymous) -> None:
    name, arguments = fold(call.name), call.expressions
    if problem := _beyond_help(name, arguments):
        raise UnsupportedQueryError(
            f"When {excerpt(call)} fails on one row, Spark gives wrong values for later rows. {problem}"
        )
    if name in ("map_filter", "map_zip_with") and arguments and isinstance(arguments[-1], exp.Lambda):
        arguments[-1].set("this", _tried(arguments[-1].this))
    if name in _BUILDS_MAP and arguments and (keys := _keys(name, [each.copy() for each in arguments])):
        listed, key, other = (exp.column(f"__dpagg_{word}") for word in ("keys", "key", "other"))
        if spark.conf.get("spark.sql.mapKeyDedupPolicy").upper() == "LAST_WIN":
            sound: exp.Expr = _call("isnotnull", key)
        else:  # a NULL key equals no key
            sound = _call("size", _call("filter", listed.copy(), _lambda(other.name, key.eq(other)))).eq(1)
        all_sound = _lambda(listed.name, _call("forall", listed, _lambda(key.name, sound)))
        call.replace(place := exp.Null())
        place.replace(_when(_call("exists", exp.Array(expressions=[keys]), all_sound), call))


def _beyond_help(name: str, arguments: list[exp.Expr]) -> str | None:
    options = arguments[1:]
    if name == "to_xml":
        return "Use to_json."
    if name == "map_from_entries":
        return "Use map_from_arrays."
    if name == "format_number" and not all(map(is_constant, options)):
        return "Give its format as a constant."
    if name == "str_to_map" and not all(option.is_string and option.name for option in options):
        return "Write its delimiters as text that is not empty."
    parts = [part for option in options for part in option.expressions or [option]] if name == "to_json" else []
    if not all(part.is_string and not fold(part.name).endswith("format") for part in parts):
        return "Write its options as map('name', 'value'), and use date_format in place of those for formats."
    return None


def _keys(name: str, arguments: list[exp.Expr]) -> exp.Expr | None:
    """An array of the keys that the call would put in its map. None where they are plainly sound."""
    first, part = arguments[0], exp.column("__dpagg_part")
    if name == "map":
        keys = arguments[::2]
        plain = all(key.is_string for key in keys) and len({key.name for key in keys}) == len(keys)
        return None if plain else exp.Array(expressions=keys)
    if name == "str_to_map":
        between, within = [*arguments[1:], *map(exp.Literal.string, ",:"[len(arguments) - 1 :])][:2]
        key = _call("get", _call("split", part, within, exp.Literal.number(2)), exp.Literal.number(0))
        return _call("transform", _call("split", first, between), _lambda(part.name, key))
    if name == "transform_keys":
        return _call("map_values", _call("transform_values", *arguments))
    if name == "map_concat":
        return _call("concat", *(_call("map_keys", each) for each in arguments))
    return _call("map_keys", first) if name == "map_filter" else first


def _call(name: str, *arguments: exp.Expr) -> exp.Expr:
    return exp.Anonymous(this=name, expressions=list(arguments))


def _lambda(parameter: str, body: exp.Expr) -> exp.Expr:
    return exp.Lambda(this=body, expressions=[exp.to_identifier(parameter)])


def _when(condition: exp.Expr, value: exp.Expr) -> exp.Expr:
    return exp.Case(ifs=[exp.If(this=condition, true=value)])
