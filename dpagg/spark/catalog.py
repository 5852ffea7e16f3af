"""Resolves names in a Spark session. A view made from a DataFrame has no SQL, so its plan is checked instead."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from py4j.protocol import Py4JError
from pyspark.errors import PySparkException

from dpagg.checker.resolve.catalog import Stored
from dpagg.checker.rules.rowwise import refusal
from dpagg.checker.tree.nodes import Call, Kind, Table
from dpagg.errors import UnsupportedQueryError
from dpagg.ledger.names import Accounts, file_account, table_account
from dpagg.spark.files import Files, files_of
from dpagg.spark.plans import analysed, each, nodes, not_row_wise
from dpagg.spark.writer import write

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
    def __init__(self, spark: Any) -> None:
        self._spark, self._catalyst = spark, spark._jvm.org.apache.spark.sql.catalyst

    def function(self, call: Call, context: Hashable) -> Call:
        return replace(
            call, kind=Kind.ROW if call.is_syntax else Kind.UNKNOWN if call.schema else self._kind(call.name)
        )

    def word(self, word: str, context: Hashable) -> Kind:
        return Kind.ROW

    def hides_aggregate(self, call: Call) -> bool:
        return False  # a user's function is refused, whatever its name

    def _kind(self, name: str) -> Kind:
        try:
            state = self._spark._jsparkSession.sessionState()
            info = state.catalog().lookupFunctionInfo(self._catalyst.FunctionIdentifier(name))
        except (PySparkException, Py4JError):
            return Kind.UNKNOWN
        if info.getSource() != "built-in":
            return Kind.UNKNOWN
        return Kind.OPAQUE if name in _RANDOM else _GROUPS.get(info.getGroup(), Kind.OPAQUE)

    def lookup(self, table: Table, context: Hashable, enclosing: str | None) -> Stored:
        if table.call:  # the reader lets only explode through
            return Stored(Accounts(()), str(refusal("unnest")), is_unnest=True)
        name = name_of(table)
        try:
            plan = self._spark.catalog.tableExists(name) and analysed(self._spark.table(name))
        except PySparkException:
            plan = None
        if not plan:
            raise UnsupportedQueryError(f"dpagg cannot find a table or view named {'.'.join(table.parts)}.")
        return self.stored(plan, ".".join(table.parts))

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


def name_of(table: Table) -> str:
    return write(Table(table.parts))
