"""Resolves names in a Spark session. A view made from a DataFrame has no SQL, so its plan is checked instead."""

from collections.abc import Hashable
from typing import Any

from py4j.protocol import Py4JError
from pyspark.errors import PySparkException
from sqlglot import exp

from dpagg.errors import UnsupportedQueryError
from dpagg.ledger.names import Accounts, file_account, table_account
from dpagg.query.sql.catalog import Kind, Stored
from dpagg.query.sql.syntax import fold, render
from dpagg.spark.files import Files, files_of
from dpagg.spark.plans import analysed, each, nodes, not_row_wise

_ROW_GROUPS = """array avro bitwise collection conditional conversion csv datetime hash json lambda map math predicate
    protobuf sketch st string struct url variant vector xml"""
# Any other group is opaque, such as misc_funcs, with reflect, raise_error and monotonically_increasing_id.
_GROUPS = {
    **{f"{name}_funcs": Kind.ROW for name in _ROW_GROUPS.split()},
    "agg_funcs": Kind.AGGREGATE,
    "window_funcs": Kind.AGGREGATE,
    "generator_funcs": Kind.UNNEST,
}
_RANDOM = ("rand", "randn", "random", "randstr", "uniform", "shuffle")
_ALIAS = "SubqueryAlias"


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
        return Kind.OPAQUE if fold(call.name) in _RANDOM else _GROUPS.get(info.getGroup(), Kind.OPAQUE)

    def lookup(self, table: exp.Table, context: Hashable, enclosing: str | None) -> Stored:
        name = name_of(table)
        try:
            known = isinstance(table.this, exp.Identifier) and self._spark.catalog.tableExists(name)
            plan = known and analysed(self._spark.table(name))
        except PySparkException:
            plan = None
        if not plan:
            raise UnsupportedQueryError(f"dpagg cannot find a table or view named {name}.")
        return self.stored(plan, name)

    def stored(self, plan: Any, name: str) -> Stored:
        names, accounts, identities = [], Accounts(()), set()
        problem = not_row_wise(self._spark, plan, name)
        for node in nodes(plan):
            if node.nodeName() == _ALIAS:
                *schema, last = [*each(node.identifier().qualifier())[-1:], node.identifier().name()]
                names.append(table_account(*schema, last))
            if node.children().isEmpty():
                if (files := files_of(self._spark, node)) is None:
                    problem = problem or (
                        f"dpagg cannot tell which files {name} reads, so it could miss their budgets. Save its rows "
                        "as a table, and query that."
                    )
                files = files or Files()
                accounts |= files.accounts(names[-1] if names else name)
                identities |= {node.semanticHash(), *(hash(file_account(root)) for root in files.roots)}
        return Stored(accounts | Accounts((), tuple(names)), problem, identities=frozenset(identities))


def name_of(table: exp.Table) -> str:
    return ".".join(render(part, "spark") for part in table.parts)
