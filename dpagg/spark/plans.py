"""Reads Spark's logical plans, which live in the JVM."""

from collections.abc import Iterator
from typing import Any

from pyspark.sql import DataFrame

from dpagg.checker.rules.rowwise import refusal

_ROW_WISE = ("Project", "Filter", "SubqueryAlias", "View", "Sort", "Repartition", "RepartitionByExpression")
_CONSTRUCTS = {
    "Join": "a join",
    "Generate": "explode",
    "GlobalLimit": "LIMIT",
    "Deduplicate": "DISTINCT",
    "Expand": "a sliding window() or an Expand step",
}
_NOT_ROW_WISE = ("PLAN_EXPRESSION", "PYTHON_UDF", "SCALA_UDF")
_METADATA = "__metadata_col"


def each(sequence: Any) -> list[Any]:
    return [sequence.apply(place) for place in range(sequence.size())]


def nodes(plan: Any) -> Iterator[Any]:
    yield plan
    for child in each(plan.children()):
        yield from nodes(child)


def analysed(frame: Any) -> Any:
    return frame._jdf.queryExecution().analyzed()


def frame_of(spark: Any, session: Any, plan: Any) -> Any:
    """A frame that runs the plan in this JVM session."""
    return DataFrame(scala_object(spark, "classic.Dataset").ofRows(session, plan), spark)


def in_full(plan: Any) -> str:
    """The plan as text, with its subqueries and CTEs, and with no list cut short."""
    return str(plan.treeString(True, False, 2**31 - 1, False, False))


def scala_object(spark: Any, name: str) -> Any:
    return getattr(getattr(spark._jvm, f"org.apache.spark.sql.{name}$"), "MODULE$")


def not_row_wise(spark: Any, plan: Any, name: str, also: tuple[str, ...] = ()) -> str | None:
    """The refusal, unless each row of the plan comes from one stored row alone. An unlisted step is refused."""
    for node in nodes(plan):
        if node.children().isEmpty():
            if _METADATA in node.schema().json():  # a leaf has that column only if the plan uses it
                return str(refusal(f"the row positions in _metadata, in {name}"))
        elif (kind := node.nodeName()) not in _ROW_WISE + also:
            return str(refusal(_CONSTRUCTS.get(kind, f"a {kind} step") + f" in {name}"))
    patterns = scala_object(spark, "catalyst.trees.TreePattern")
    found = (plan.containsPattern(getattr(patterns, pattern)()) for pattern in _NOT_ROW_WISE)
    if not plan.deterministic() or plan.isStreaming() or any(found):
        return str(refusal(f"a subquery, a stream, or a random or user-defined function in {name}"))
    return None
