"""Makes a row's expression give NULL where it would raise, and leave no trace on the rows after it."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from dpagg.checker.rewrite.guard import with_try
from dpagg.checker.tree import build
from dpagg.checker.tree.build import call as _call
from dpagg.checker.tree.inspect import is_constant, text_of
from dpagg.checker.tree.nodes import Call, Cast, Derived, Expression, Item, Lambda, Query, Select, Table, Variable
from dpagg.checker.tree.text import excerpt
from dpagg.errors import UnsupportedQueryError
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


def guard(spark: Any, expression: Expression) -> Expression:
    def kept(node: Any) -> Any:
        node = node.map(kept)
        return (
            _kept_from_raising(spark, node)
            if isinstance(node, Call) and _KEEPS_STATE.fullmatch(f"{node.name}(")
            else node
        )

    # Without ANSI a cast does not raise, and TRY_CAST would be stricter: '1.5' would be no INT.
    is_ansi = not any(expression.find(Cast)) or spark.conf.get("spark.sql.ansi.enabled").lower() == "true"
    return with_try(kept(expression), _tried, casts=is_ansi)


def guarded_frame(spark: Any, query: Query, bind: Callable[[Query], Any]) -> Any:
    """The query's frame, in a copy of the session that moves no error out of a guard, and no harmful one in.

    Spark would have the Parquet reader do each variant_get. It would also write a view's expressions into ours,
    but its optimiser moves nothing across a column that it takes for random.
    """
    session = spark._jsparkSession.cloneSession()
    session.conf().set("spark.sql.variant.pushVariantIntoScan", "false")

    def fenced(node: Any) -> Any:
        if not (isinstance(node, Table) and _KEEPS_STATE.search(in_full(analysed(spark.table(name_of(node)))))):
            return node.map(fenced)
        session.conf().set("spark.sql.codegen.wholeStage", "false")  # which defers a column to its first use
        numbered = Select((build.STAR, Item(_call("monotonically_increasing_id"), "__dpagg_fence")), node)
        always = build.operator(">=", build.name("__dpagg_fence"), build.number(0))
        return Derived(replace(build.wrapped(numbered), where=always))

    return frame_of(spark, session, analysed(bind(fenced(query))))


def _tried(expression: Expression) -> Expression:
    """A bare try is not enough, since Spark's optimiser takes work out of it.

    It evaluates constants, repeated subexpressions and the operand of BETWEEN first, unless they are in a branch
    that may not be taken. It cannot tell that this one always is. And it turns try(if(c, a, b)) into
    if(c, try(a), try(b)), unless an array is in the way.
    """
    always = _call("exists", _call("array", build.NULL), Lambda(("__dpagg_once",), build.TRUE))
    return _call("get", build.when(always, _call(_TRY, _call("array", expression))), build.number(0))


def _kept_from_raising(spark: Any, call: Call) -> Expression:
    name, arguments = call.name, call.arguments
    if problem := _beyond_help(name, arguments):
        raise UnsupportedQueryError(
            f"When {excerpt(call)} fails on one row, Spark gives wrong values for later rows. {problem}"
        )
    if name in ("map_filter", "map_zip_with") and arguments and isinstance(last := arguments[-1], Lambda):
        call = replace(call, arguments=(*arguments[:-1], replace(last, body=_tried(last.body))))
    if not (name in _BUILDS_MAP and arguments and (keys := _keys(name, call.arguments))):
        return call
    listed, key, other = (Variable((f"__dpagg_{word}",)) for word in ("keys", "key", "other"))
    if spark.conf.get("spark.sql.mapKeyDedupPolicy").upper() == "LAST_WIN":
        sound: Expression = _call("isnotnull", key)
    else:  # a NULL key equals no key
        equal = _call("filter", listed, Lambda(other.parts, build.operator("=", key, other)))
        sound = build.operator("=", _call("size", equal), build.number(1))
    all_sound = Lambda(listed.parts, _call("forall", listed, Lambda(key.parts, sound)))
    return build.when(_call("exists", _call("array", keys), all_sound), call)


def _beyond_help(name: str, arguments: tuple[Expression, ...]) -> str | None:
    options = arguments[1:]
    if name == "to_xml":
        return "Use to_json."
    if name == "map_from_entries":
        return "Use map_from_arrays."
    if name == "format_number" and not all(map(is_constant, options)):
        return "Give its format as a constant."
    if name == "str_to_map" and not all(map(text_of, options)):
        return "Write its delimiters as text that is not empty."
    parts = [text_of(part) for each in options if name == "to_json" for part in _written_map(each)]
    if any(part is None or part.lower().endswith("format") for part in parts):
        return "Write its options as map('name', 'value'), and use date_format in place of those for formats."
    return None


def _written_map(option: Expression) -> tuple[Expression, ...]:
    return option.arguments if isinstance(option, Call) and option.name == "map" else (option,)


def _keys(name: str, arguments: tuple[Expression, ...]) -> Expression | None:
    """An array of the keys that the call would put in its map. None where they are plainly sound."""
    first, part = arguments[0], Variable(("__dpagg_part",))
    if name == "map":
        keys = arguments[::2]
        return None if len({text_of(key) for key in keys} - {None}) == len(keys) else _call("array", *keys)
    if name == "str_to_map":
        between, within = [*arguments[1:], *map(build.text, ",:"[len(arguments) - 1 :])][:2]
        key = _call("get", _call("split", part, within, build.number(2)), build.number(0))
        return _call("transform", _call("split", first, between), Lambda(part.parts, key))
    if name == "transform_keys":
        return _call("map_values", _call("transform_values", *arguments))
    if name == "map_concat":
        return _call("concat", *(_call("map_keys", each) for each in arguments))
    return _call("map_keys", first) if name == "map_filter" else first
