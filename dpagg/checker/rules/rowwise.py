"""The rule that makes one charge enough: adding or removing a stored row adds or removes at most one row
of the aggregate's input, in one group, and changes no other row.

Each node and each clause must be one that is known to keep the rule. Anything else is refused.
"""

from collections.abc import Iterator

from dpagg.checker.resolve.calls import is_dp_call
from dpagg.checker.resolve.catalog import Stored, View
from dpagg.checker.resolve.resolver import Defined, Resolved
from dpagg.checker.tree.inspect import fold, is_row_node
from dpagg.checker.tree.nodes import (
    AllColumns,
    Call,
    Compound,
    Derived,
    Foreign,
    Item,
    Join,
    Kind,
    Name,
    Node,
    Query,
    Select,
    Star,
    Subquery,
    Table,
    Variable,
)
from dpagg.checker.tree.text import excerpt
from dpagg.errors import UnsupportedQueryError
from dpagg.ledger.names import Accounts

POSITIONAL = ("rowid", "file_row_number", "file_index", "_metadata")

_FIRST = "Save that step's result as a table with one row per individual, and query that table."
_WHERE = "Choose rows with WHERE."


def refusal(construct: str, fix: str = _FIRST) -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"A dp_ call cannot read rows through {construct}: one row could count twice or change another "
        f"row's value, which one charge does not cover. {fix}"
    )


def check_expression(expression: Node) -> None:
    """Refuse an expression that depends on anything but its own row."""
    for node in expression.walk():
        check_not_positional(node)
        if not (is_row_node(node) or isinstance(node, Star | AllColumns | Item)):
            raise _why_not(node)


def _why_not(node: Node) -> UnsupportedQueryError:
    if isinstance(node, Subquery):
        return refusal("a subquery", "Write the value as a constant or pass it as a parameter.")
    if not isinstance(node, Call):
        return refusal(f"{excerpt(node)}, which dpagg does not understand", "Write it in plainer SQL.")
    if node.over:
        return refusal(f"the window function {excerpt(node)}")
    if node.kind is Kind.UNNEST:
        return refusal(f"unnest, in {node.name}()")
    if node.kind <= Kind.AGGREGATE or is_dp_call(node):
        return refusal(f"the aggregate {excerpt(node)}")
    return refusal(f"{node.name}(), which is volatile or user-defined", "Use built-in, repeatable functions.")


def check_not_positional(node: Node) -> None:
    for part in node.parts if isinstance(node, Name | Variable) else ():
        if fold(part) in POSITIONAL:
            raise refusal(f"the row position {part}", "Use a stored column with another name.")


def check_step(query: Query) -> Select:
    """Check a query below the dp_ call, apart from its FROM."""
    if isinstance(query, Compound):
        raise refusal(f"{'a recursive ' * bool(query.form)}{query.operator.split()[0]}")
    for problem in _clauses(query):
        raise problem
    for expression in filter(None, (*query.items, query.where, *(key.expression for key in query.order))):
        check_expression(expression)
    return query


def _clauses(select: Select) -> Iterator[UnsupportedQueryError]:
    if select.distinct is not None:
        yield refusal("DISTINCT")
    if select.group:
        yield refusal("an aggregate (GROUP BY)", "To combine each person's rows, use dpagg.protect(..., unit=...).")
    if select.having:
        yield refusal("an aggregate (HAVING)")
    if select.qualify:
        yield refusal("a window (QUALIFY)")
    if select.limit:
        yield refusal("LIMIT" if select.limit.count else "OFFSET", _WHERE)
    if select.sample:
        yield refusal("a sample", _WHERE)


def trace(source: Node | None, resolved: Resolved) -> Accounts:
    """Follow an item of FROM down to its one stored table, checking each step on the way."""
    passed = Accounts(())
    while not (isinstance(source, Table) and isinstance(source.found, Stored)):
        if isinstance(source, Table) and isinstance(source.found, View):
            passed |= source.found.accounts
        source = check_step(step_below(source, resolved)).source
    if source.found.problem:
        raise UnsupportedQueryError(source.found.problem)
    return source.found.accounts | passed


def step_below(source: Node | None, resolved: Resolved) -> Query:
    """The query that an item of FROM stands for. Anything but a subquery, a CTE or a view is refused."""
    match source:
        case Derived():
            return source.query
        case Table(found=Defined(name)) if resolved.ctes[name].is_recursive:
            raise refusal("a recursive CTE")
        case Table() if body := resolved.body(source):
            return body
        case Join():
            raise refusal("a join", "To bring in a lookup table, use dpagg.protect(..., public_tables=[...]).")
        case Foreign() if source.construct != "VALUES":
            raise refusal(source.construct, _WHERE if source.construct == "a sample" else _FIRST)
    raise UnsupportedQueryError(
        "A dp_ call must read a table, a file or a frame, which is then charged. Put the values in a table."
    )
