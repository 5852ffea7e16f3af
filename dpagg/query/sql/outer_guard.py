"""Makes a query over released values give NULL where it would raise."""

from collections.abc import Iterator
from typing import Any

from sqlglot import exp

from dpagg.query.sql.catalog import Kind
from dpagg.query.sql.engine import Engine
from dpagg.query.sql.rowwise import from_item, is_constant, is_row_node
from dpagg.query.sql.syntax import fold, own_nodes

_OPERANDS = "__dpagg_operands"
_NAMED = (exp.Column, exp.Literal, exp.Anonymous, exp.Identifier)
_LINKS = (exp.EQ, exp.NullSafeEQ, exp.LT, exp.LTE, exp.GT, exp.GTE, exp.Between)
_PASSIVE = exp.Column | exp.Identifier | exp.Literal | exp.Paren | exp.Alias | exp.Tuple | exp.Collate | exp.Var
_SYNTAX = exp.Kwarg | exp.PropertyEQ | exp.Lambda | exp.DataType


def guard_query(query: exp.Expr, engine: Engine[Any]) -> None:
    """Inner queries go first, since a guard may copy its operands."""
    for node in reversed(list(query.find_all(exp.Select, exp.Subquery))):
        if isinstance(node, exp.Select):
            _Guard(node, engine).run()
        elif _may_give_several_values(node):
            node.set("this", _only_value(node.this))


class _Guard:
    """Guards each largest part of a SELECT's expressions that computes row by row.

    Its operands may be aggregates, windows, subqueries and group keys. Each is guarded by itself, so a key is
    written alike wherever it appears, and the engine still knows it for the key.
    """

    def __init__(self, select: exp.Select, engine: Engine[Any]) -> None:
        self._select, self._engine = select, engine
        self._keys = {_loosely(key) for key in _group_keys(select) if _computes(key) and _is_per_row(key)}
        self._not_per_row = {fold(item.alias) for item in select.expressions if not _is_per_row(item)}

    def run(self) -> None:
        for part in list(self._select.iter_expressions()):
            if isinstance(part, exp.Join) and part.args.get("on"):
                self._visit_link(part.args["on"], part)
            elif isinstance(part, exp.Where) and (self._select.args.get("joins") or _in_expression(self._select)):
                self._visit_link(part.this, None)
            elif not isinstance(part, exp.From | exp.Join | exp.Limit | exp.Offset | exp.Fetch):
                self._visit(part)

    def _visit_link(self, condition: exp.Expr, join: exp.Join | None) -> None:
        """A comparison between two tables stays in sight, or the engine would have to try every pair of rows.

        It can raise only by converting text, so it is guarded when just one side is text. The engine settles that
        from the types as it plans, though DuckDB does so too late for an outer join.
        """
        sides = list(condition.iter_expressions())
        if isinstance(condition, exp.Paren | exp.And):
            for side in sides:
                self._visit_link(side, join)
        elif isinstance(condition, _LINKS) and not _is_operand(condition) and not any(map(is_constant, sides)):
            whole = exp.Paren(this=condition.copy())
            for side in sides:
                self._visit(side)
            too_late = join and (join.method or (join.side and self._engine.dialect == "duckdb"))
            if len(sides) == 2 and _is_per_row(whole) and not too_late:
                self._visit(whole)
                alike = _is_text(condition.this).eq(_is_text(condition.expression))
                condition.replace(exp.case().when(alike, condition.copy()).else_(whole))
        else:
            self._visit(condition)

    def _visit(self, node: exp.Expr) -> None:
        if isinstance(node, exp.Query | exp.Star | exp.WindowSpec):
            return
        if isinstance(node, exp.Dot) and _is_operand(node):  # an aggregate that is written as a method
            self._visit(node.this)
        elif _is_operand(node) or not _computes(node):
            for child in list(node.iter_expressions()):
                self._visit(child)
        elif not is_constant(node):
            node.replace(place := exp.Null())
            place.replace(self._guarded(node))

    def _guarded(self, node: exp.Expr) -> exp.Expr:
        is_key = self._is_key(node)

        def is_apart(each: exp.Expr) -> bool:
            return each is not node and not is_key and (_is_operand(each) or self._is_key(each))

        parts = list(node.walk(prune=lambda each: is_apart(each) or isinstance(each, exp.Column)))
        operands = list(filter(is_apart, parts))
        columns = [part for part in parts if isinstance(part, exp.Column) and not (is_key or is_apart(part))]
        by_lambda = self._engine.dialect == "duckdb" and (
            any(map(_is_operand, operands)) or any(fold(column.name) in self._not_per_row for column in columns)
        )
        holders = {}
        for place, operand in enumerate(operands + columns * by_lambda):
            operand.replace(exp.Paren(this=exp.column(f"a{place}", _OPERANDS)))
            holders[f"a{place}"] = holder = exp.Paren(this=operand)
            self._visit(holder)
        guarded = self._engine.guard(node)
        for column in [column for column in guarded.find_all(exp.Column) if column.table == _OPERANDS]:
            column.replace(_field(column.name) if by_lambda else holders[column.name].this.copy())
        return _applied(guarded, holders) if by_lambda else guarded

    def _is_key(self, node: exp.Expr) -> bool:
        return bool(self._keys) and _computes(node) and _loosely(node) in self._keys


def _in_expression(select: exp.Select) -> bool:
    """Whether it may refer to the rows of a query around it."""
    return select.find_ancestor(exp.Condition, exp.Alias) is not None


def _is_text(value: exp.Expr) -> exp.Expr:
    own, text = (exp.Anonymous(this="typeof", expressions=[each]) for each in (value.copy(), exp.Literal.string("")))
    return exp.Paren(this=own.eq(text))


def _applied(guarded: exp.Expr, operands: dict[str, exp.Paren]) -> exp.Expr:
    """DuckDB allows no aggregate, window or subquery in try(), so their values come in as a lambda's argument."""
    fields = [exp.PropertyEQ(this=exp.to_identifier(name), expression=value) for name, value in operands.items()]
    function = exp.Lambda(this=guarded, expressions=[exp.to_identifier(_OPERANDS)], colon=True)
    values = exp.Array(expressions=[exp.Struct(expressions=fields)])
    results = exp.Anonymous(this="list_transform", expressions=[values, function])
    return exp.Anonymous(this="list_extract", expressions=[results, exp.Literal.number(1)])


def _field(name: str) -> exp.Expr:
    return exp.Anonymous(this="struct_extract", expressions=[exp.to_identifier(_OPERANDS), exp.Literal.string(name)])


def _computes(node: exp.Expr) -> bool:
    """Whether it gives a value, and could raise on the way."""
    return not isinstance(node, _PASSIVE | _SYNTAX) and not node.is_star


def _is_operand(node: exp.Expr) -> bool:
    """Whether it has to be evaluated outside a guard."""
    if isinstance(node, exp.Dot) and isinstance(node.expression, exp.Func):
        return _is_operand(node.expression)
    if isinstance(node, exp.Anonymous) and fold(node.name) in ("window", "session_window"):  # Spark's, over time
        return True
    if any(isinstance(each, exp.Select | exp.SetOperation) for each in node.expressions):  # ARRAY(SELECT ...)
        return True
    reads_rows = node.args.get("query") or isinstance(node.args.get("expression"), exp.Any | exp.All)
    return bool(reads_rows) or not is_row_node(node) or is_window_function(node)


def _is_per_row(expression: exp.Expr) -> bool:
    return not any(map(_is_operand, expression.walk()))


def _group_keys(select: exp.Select) -> Iterator[exp.Expr]:
    """Those that are written out, and the items of the select list that GROUP BY may mean."""
    group = select.args.get("group")
    stack = list(group.iter_expressions()) if group else []
    items = {
        name: item.this.unnest()
        for place, item in enumerate(select.expressions, 1)
        for name in (str(place), fold(item.alias))
        if isinstance(item, exp.Alias)
    }
    yield from items.values() if group and group.args.get("all") else ()
    while stack:
        key = stack.pop()
        if isinstance(key, exp.Paren | exp.Tuple | exp.Rollup | exp.Cube | exp.GroupingSets):
            stack += key.iter_expressions()
        else:
            yield items.get(fold(key.name), key) if isinstance(key, exp.Column | exp.Literal) else key


def _loosely(expression: exp.Expr) -> tuple[object, ...]:
    """The same for all spellings of one expression. A false match only guards a part by itself."""
    nodes = expression.walk(bfs=False, prune=lambda node: isinstance(node, exp.Column))
    return tuple(
        (type(node), fold(node.name) * isinstance(node, _NAMED)) for node in nodes if type(node) is not exp.Paren
    )


def _may_give_several_values(node: exp.Expr) -> bool:
    """Whether it stands for one value, and its query may have more rows than that."""
    as_rows = exp.From | exp.Join | exp.Query | exp.Exists | exp.Any | exp.All | exp.Table
    is_item = isinstance(node.parent, exp.Select) and node.arg_key == "expressions"
    if not node.parent or node.arg_key in ("query", "field") or (isinstance(node.parent, as_rows) and not is_item):
        return False
    query = node.unnest()
    if not isinstance(query, exp.Select) or query.args.get("group"):
        return True
    parts = (each for item in query.expressions for each in own_nodes(item))
    is_total = any(each.meta.get("kind") is Kind.AGGREGATE and not is_window_function(each) for each in parts)
    return bool(from_item(query)) and not is_total


def _only_value(query: exp.Expr) -> exp.Select:
    value = exp.column("__dpagg_value")
    count, first = (
        exp.Anonymous(this=name, expressions=[of]) for name, of in (("count", exp.Star()), ("first", value))
    )
    alias = exp.TableAlias(this=exp.to_identifier("__dpagg_values"), columns=[value.this.copy()])
    return exp.Select(
        expressions=[exp.case().when(count.eq(1), first)], from_=exp.From(this=exp.Subquery(this=query, alias=alias))
    )


def is_window_function(node: exp.Expr) -> bool:
    while node.arg_key == "this" and isinstance(node.parent, exp.Filter | exp.IgnoreNulls):
        node = node.parent
    return node.arg_key == "this" and isinstance(node.parent, exp.Window)
