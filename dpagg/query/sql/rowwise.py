"""The rule that makes one charge enough: adding or removing a stored row adds or removes at most one row
of the aggregate's input, in one group, and changes no other row.

Each node and each clause must be on a list of those known to keep the rule. Anything else is refused.
"""

from collections.abc import Callable, Iterable
from typing import Any

from sqlglot import exp

from dpagg.errors import UnsupportedQueryError
from dpagg.ledger.names import Accounts
from dpagg.query.sql.calls import Site, from_text, is_dp_call
from dpagg.query.sql.catalog import Kind
from dpagg.query.sql.syntax import VALUE_KEYWORDS, clauses, excerpt, fold, own_nodes

ROW_NODES = frozenset(
    """Column Identifier Literal RawString ByteString HexString Null Boolean Placeholder Paren Alias Star Var
    Dot Bracket Slice Array Struct Tuple ToMap PropertyEQ Kwarg Lambda Comprehension
    Add Sub Mul Div IntDiv Mod Pow Neg Abs DPipe BitwiseAnd BitwiseOr BitwiseXor BitwiseNot
    BitwiseLeftShift BitwiseRightShift And Or Not EQ NEQ GT GTE LT LTE NullSafeEQ NullSafeNEQ Is In Any Between
    Like ILike Glob Escape SimilarTo RegexpLike RegexpFullMatch StartsWith Case If Collate
    Cast TryCast DataType DataTypeParam ColumnDef Interval Extract DayOfWeek AtTimeZone CurrentDate CurrentTimestamp
    Substring Trim StrPosition JSONExtract JSONExtractScalar JSONPath JSONPathRoot JSONPathKey
    JSONPathSubscript Anonymous""".split()  # noqa: SIM905
)
POSITIONAL = ("rowid", "file_row_number", "file_index", "_metadata")

_FIRST = "Save that step's result as a table with one row per individual, and query that table."
_CLAUSES = {
    "joins": ("a join", "To bring in a lookup table, use dpagg.protect(..., public_tables=[...])."),
    "laterals": ("a lateral view (unnest)", _FIRST),
    "distinct": ("DISTINCT", _FIRST),
    "limit": ("LIMIT", "Choose rows with WHERE."),
    "offset": ("OFFSET", "Choose rows with WHERE."),
    "sample": ("a sample", "Choose rows with WHERE."),
    "group": ("an aggregate (GROUP BY)", "To combine each person's rows, use dpagg.protect(..., unit=...)."),
    "having": ("an aggregate (HAVING)", _FIRST),
    "qualify": ("a window (QUALIFY)", _FIRST),
    "windows": ("a window", _FIRST),
    "pivots": ("PIVOT or UNPIVOT", _FIRST),
    "ordinality": ("a row position (WITH ORDINALITY)", "Use a stored column."),
}
_AFTER_AGGREGATION = {"having", "qualify", "windows", "distinct", "order", "limit", "offset"}


def refusal(construct: str, fix: str = _FIRST) -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"A dp_ call cannot read rows through {construct}: one row could count twice or change another "
        f"row's value, which one charge does not cover. {fix}"
    )


def check_expression(expression: exp.Expr) -> None:
    """Refuse an expression that depends on anything but its own row."""
    for node in expression.walk():
        kind = node.meta.get("kind", Kind.ROW)
        name = f"{node.name}()" if isinstance(node, exp.Anonymous) else f"the operator {node.key}"
        if isinstance(node, exp.Query | exp.Exists):
            raise refusal("a subquery", "Write the value as a constant or pass it as a parameter.")
        if isinstance(node, exp.Window):
            raise refusal(f"the window function {excerpt(node)}")
        if kind is Kind.AGGREGATE or is_dp_call(node) or isinstance(node, exp.Filter):
            raise refusal(f"the aggregate {excerpt(node)}")
        if kind is Kind.UNNEST:
            raise refusal(f"unnest, in {name}")
        if kind is not Kind.ROW:
            raise refusal(f"{name}, which is volatile or user-defined", "Use built-in, repeatable functions.")
        if isinstance(node, exp.Distinct):
            raise refusal("DISTINCT")
        is_stray_type = isinstance(node, exp.DataType) and not (
            node.arg_key == "to" or node.find_ancestor(exp.DataType)
        )
        if type(node).__name__ not in ROW_NODES or is_stray_type:
            raise refusal(f"{excerpt(node)}, which dpagg does not understand", "Write it in plainer SQL.")
        _check_not_positional(node)


def is_row_node(node: exp.Expr) -> bool:
    """Whether this node gives one value for each row, from its operands alone."""
    return type(node).__name__ in ROW_NODES - {"Star", "Any"} and node.meta.get("kind", Kind.ROW) is Kind.ROW


def _check_not_positional(node: exp.Expr) -> None:
    if isinstance(node, exp.Identifier) and fold(node.name) in POSITIONAL:
        raise refusal(f"the row position {excerpt(node)}", "Use a stored column with another name.")


def check_clauses(node: exp.Expr, allowed: Iterable[str]) -> None:
    for clause in sorted(clauses(node) - set(allowed)):
        raise refusal(*_CLAUSES.get(clause, (f"a {clause.upper()} clause", "Write it in plainer SQL.")))


def check_step(select: exp.Select, *, joins: bool = False) -> None:
    """Check a SELECT below the dp_ call, apart from its FROM."""
    allowed = {"expressions", "from_", "where", "order"}
    check_clauses(select, allowed | {"joins"} if joins else allowed)
    order, where = select.args.get("order"), select.args.get("where")
    sort_keys = [ordered.this for ordered in order.expressions] if order else []
    for expression in (*select.expressions, *([where.this] if where else []), *sort_keys):
        check_expression(expression)


def trace(source: exp.Expr | None) -> Accounts:
    """Follow an item of FROM down to its one stored table, checking each step on the way."""
    passed = Accounts(())
    while not isinstance(source, exp.Table):
        if isinstance(source, exp.Subquery):
            check_clauses(source, ("this", "alias"))
            passed |= source.meta["view"].accounts if "view" in source.meta else Accounts(())
            source = source.this
        elif isinstance(source, exp.Select):
            check_step(source)
            source = from_item(source)
        else:
            raise not_a_table(source)
    check_clauses(source, ("this", "db", "catalog", "alias"))
    if "recursive" in source.meta:
        raise refusal("a recursive CTE")
    if source.meta["stored"].problem:
        raise UnsupportedQueryError(source.meta["stored"].problem)
    accounts: Accounts = source.meta["stored"].accounts | passed
    return accounts


def not_a_table(source: exp.Expr | None) -> UnsupportedQueryError:
    if isinstance(source, exp.SetOperation):
        recursive = any("recursive" in table.meta for table in source.find_all(exp.Table))
        return refusal(f"{'a recursive ' if recursive else ''}{source.key.upper()}")
    if isinstance(source, exp.Unnest | exp.Lateral | exp.Pivot):
        return refusal(source.key)
    return UnsupportedQueryError(
        "A dp_ call must read a table, a file or a frame, which is then charged. Put the values in a table."
    )


def from_item(select: exp.Expr) -> exp.Expr | None:
    return select.args["from_"].this if select.args.get("from_") else None


def join_items(select: exp.Expr) -> list[Any]:
    return [from_item(select), *(join.this for join in select.args.get("joins") or [])]


def is_aggregated(item: exp.Expr, unless: Callable[[exp.Expr], bool] = lambda _: False) -> bool:
    """Whether an item of a select list is computed per group, and so cannot be a key.

    An aggregate in a star's REPLACE says nothing about the star's other columns. Nor does one at or below a node
    for which `unless` holds.
    """
    return any(
        is_dp_call(node) or isinstance(node, exp.Window) or node.meta.get("kind") is Kind.AGGREGATE
        for node in item.walk(prune=lambda inner: isinstance(inner, exp.Star | exp.Query) or unless(inner))
        if not unless(node)
    )


def after_aggregation(select: exp.Select) -> list[exp.Expr]:
    """The select list and the clauses that see the groups."""
    return [part for part in select.iter_expressions() if part.arg_key in {"expressions", *_AFTER_AGGREGATION}]


def check_block(select: exp.Select, sites: list[Site], *, joins: bool = False) -> None:
    """Check the SELECT that holds dp_ calls, apart from its FROM: each row must land in one group."""
    allowed = {"expressions", "from_", "where", "group", *_AFTER_AGGREGATION}
    check_clauses(select, allowed | {"joins"} if joins else allowed)
    group, where = select.args.get("group"), select.args.get("where")
    if group and (group.find(exp.Rollup, exp.Cube, exp.GroupingSets) or clauses(group) - {"expressions", "all"}):
        raise refusal("ROLLUP, CUBE or GROUPING SETS", "Write one SELECT for each grouping; each is charged.")
    for node in (node for part in after_aggregation(select) for node in own_nodes(part)):
        _check_not_positional(node)
        if node.meta.get("kind") is Kind.UNNEST:
            raise UnsupportedQueryError(
                "unnest beside a dp_ call would draw its noise once per element. Unnest in an outer query."
            )
    per_row = [item for item in select.expressions if not (is_aggregated(item) or is_only_shown(item, select))]
    for site in sites:
        for name, argument in site.arguments.items():
            _check_constant(site, name, argument)
    for expression in (
        *(site.value for site in sites),
        *([where.this] if where else []),
        *(group.expressions if group else []),
        *per_row,
    ):
        check_expression(expression)


def expands_columns(node: exp.Expr) -> bool:
    return any(fold(call.name) == "columns" for call in node.find_all(exp.Anonymous))


def is_only_shown(item: exp.Expr, select: exp.Select) -> bool:
    """Whether it is plain that no key, filter or call refers to this item of the select list, by number or name."""
    group, place = select.args.get("group"), (item.index or 0) + 1
    may_be_numbered = any(
        isinstance(node, exp.Star | exp.Placeholder | exp.HexString)
        or (isinstance(node, exp.Literal) and node.is_number and from_text(node.name) == place)
        for node in (group.walk() if group else ())
    )
    stars = (node for each in select.expressions for node in own_nodes(each) if isinstance(node, exp.Star))
    expands = expands_columns(select) or any(not isinstance(star.parent, exp.Anonymous) for star in stars)
    if may_be_numbered or expands or (group and group.args.get("all")):
        return False
    mentions = (node for node in own_nodes(select) if isinstance(node, exp.Identifier) and node.parent is not item)
    return not item.alias or fold(item.alias) not in {*VALUE_KEYWORDS, *(fold(node.name) for node in mentions)}


def is_constant(expression: exp.Expr) -> bool:
    """It holds no name at all, other than a function's."""
    named = (node for node in expression.find_all(exp.Identifier, exp.Star))
    return all(node.arg_key == "this" and isinstance(node.parent, exp.Anonymous) for node in named)


def _check_constant(site: Site, name: str, argument: exp.Expr) -> None:
    """Privacy parameters, bounds and options are public, so they cannot come from the data."""
    try:
        check_expression(argument)
        if is_constant(argument):
            return
    except UnsupportedQueryError:
        pass
    raise UnsupportedQueryError(
        f"The argument {name} of dp_{site.name} must be a constant, but {excerpt(argument)} depends on data "
        "or can change. Write a value that you know without looking at the table, or pass a parameter."
    )
