"""Resolves names in a Spark session. A view made from a DataFrame has no SQL, so its plan is checked instead."""

from collections.abc import Hashable, Iterator
from typing import Any

from py4j.protocol import Py4JError
from pyspark.errors import PySparkException
from sqlglot import exp

from dpagg.errors import UnsupportedQueryError
from dpagg.ledger.names import Accounts, file_account, file_accounts, table_account
from dpagg.query.sql.catalog import Kind, Stored
from dpagg.query.sql.rowwise import refusal
from dpagg.query.sql.syntax import fold, render

_ROW_WISE = ("Project", "Filter", "SubqueryAlias", "View", "Sort", "Repartition", "RepartitionByExpression")
_CONSTRUCTS = {"Join": "a join", "Generate": "explode", "GlobalLimit": "LIMIT", "Deduplicate": "DISTINCT"}
_NOT_ROW_WISE = ("PLAN_EXPRESSION", "PYTHON_UDF", "SCALA_UDF")
_GROUPS = {
    "agg_funcs": Kind.AGGREGATE,
    "window_funcs": Kind.AGGREGATE,
    "generator_funcs": Kind.UNNEST,
    "misc_funcs": Kind.OPAQUE,  # reflect, raise_error, monotonically_increasing_id and the like
}
_RANDOM = ("rand", "randn", "random", "randstr", "uniform", "shuffle")


def _each(sequence: Any) -> list[Any]:
    return [sequence.apply(place) for place in range(sequence.size())]


def _nodes(plan: Any) -> Iterator[Any]:
    yield plan
    for child in _each(plan.children()):
        yield from _nodes(child)


class SparkCatalog:
    dialect = "spark"

    def __init__(self, spark: Any) -> None:
        self._spark, self._catalyst = spark, spark._jvm.org.apache.spark.sql.catalyst

    def function(self, call: exp.Expr, context: Hashable) -> Kind:
        if not isinstance(call, exp.Anonymous):
            return Kind.ROW
        try:
            state = self._spark._jsparkSession.sessionState()
            info = state.catalog().lookupFunctionInfo(self._catalyst.FunctionIdentifier(call.name))
        except (PySparkException, Py4JError):
            return Kind.UNKNOWN
        if isinstance(call.parent, exp.Dot) or info.getSource() != "built-in":
            return Kind.UNKNOWN
        return Kind.OPAQUE if fold(call.name) in _RANDOM else _GROUPS.get(info.getGroup(), Kind.ROW)

    def lookup(self, table: exp.Table, context: Hashable, enclosing: str | None) -> Stored:
        name = ".".join(render(part, "spark") for part in table.parts)
        try:
            known = isinstance(table.this, exp.Identifier) and self._spark.catalog.tableExists(name)
            plan = known and self._spark.table(name)._jdf.queryExecution().analyzed()
        except PySparkException:
            plan = None
        if not plan:
            raise UnsupportedQueryError(f"dpagg cannot find a table or view named {name}.")
        names, accounts, leaves = [], Accounts(()), set()
        problem = None
        for node in _nodes(plan):
            kind = node.nodeName()
            if kind == "SubqueryAlias":
                *schema, last = [*_each(node.identifier().qualifier())[-1:], node.identifier().name()]
                names.append(table_account(*schema, last))
            if node.children().isEmpty():
                accounts |= _accounts_of(node, names[-1])
                leaves.add(node.semanticHash())
                if "__metadata_col" in node.schema().json():  # a leaf has that column only if the plan uses it
                    problem = problem or str(refusal(f"the row positions in _metadata, in {name}"))
            elif kind not in _ROW_WISE:
                problem = problem or str(refusal(_CONSTRUCTS.get(kind, f"a {kind} step") + f" in {name}"))
        patterns = (getattr(self._catalyst.trees.TreePattern, pattern)() for pattern in _NOT_ROW_WISE)
        if not plan.deterministic() or plan.isStreaming() or any(map(plan.containsPattern, patterns)):
            problem = problem or str(refusal(f"a subquery, a stream, or a random or user-defined function in {name}"))
        return Stored(accounts | Accounts((), tuple(names)), problem, identities=frozenset(leaves))


def _accounts_of(leaf: Any, name: str) -> Accounts:
    """Files read by path are charged by path. Anything else goes by the nearest name."""
    if leaf.nodeName() != "LogicalRelation" or leaf.catalogTable().isDefined():
        return Accounts((name,))
    if leaf.relation().getClass().getSimpleName() != "HadoopFsRelation":
        return Accounts((name,))
    paths = [str(path.toString()).removeprefix("file:") for path in _each(leaf.relation().location().rootPaths())]
    return file_accounts({path: [file_account(path)] for path in paths})
