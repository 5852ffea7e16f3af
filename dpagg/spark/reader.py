"""From sqlglot's nodes to the checker's tree. A node or a field that is not named here is refused."""

import re
import secrets
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sqlglot import exp

from dpagg.checker.engine import not_a_select
from dpagg.checker.rules.rowwise import refusal
from dpagg.checker.tree import build
from dpagg.checker.tree import nodes as n
from dpagg.checker.tree.inspect import fold
from dpagg.errors import UnsupportedQueryError
from dpagg.spark.precedence import regrouped
from dpagg.spark.syntax import parse, written

_OPERATORS = {"EQ": "=", "NEQ": "<>", "LT": "<", "LTE": "<=", "GT": ">", "GTE": ">=", "Not": "NOT"}
_OPERATORS |= {"NullSafeEQ": "IS NOT DISTINCT FROM", "NullSafeNEQ": "IS DISTINCT FROM"}
_SYMBOLS = {"Add": "+", "Sub": "-", "Neg": "-", "Mul": "*", "Div": "/", "Mod": "%", "IntDiv": "div", "DPipe": "||"}
_SYMBOLS |= {"BitwiseAnd": "&", "BitwiseOr": "|", "BitwiseXor": "^", "BitwiseNot": "~", "BitwiseLeftShift": "<<"}
_SYMBOLS |= {"BitwiseRightShift": ">>", "Like": "like", "ILike": "ilike", "RegexpLike": "rlike"}
# These stay Spark's own text, around the fields that hold their operands.
_NATIVE = {
    **dict.fromkeys(("HexString", "ByteString", "CurrentDate", "CurrentTimestamp", "Interval"), ""),
    **dict.fromkeys(("Collate", "Alias", "DayOfWeek", "TsOrDsToDate", "JSONExtract", "JSONExtractScalar"), "this"),
    **dict.fromkeys(("Tuple", "Array", "Chr"), "expressions"),
    "Trim": "this expression",
    "Extract": "expression",
    "AtTimeZone": "this zone",
    "Substring": "this start length",
    "StrPosition": "this substr position",
}
_PASSIVE = (exp.Collate, exp.Alias, exp.Tuple)
# Nothing else stays in that text, so it reads no row.
_INERT = (exp.Literal, exp.Var, exp.Identifier, exp.IntervalSpan, exp.JSONPathPart, exp.JSONPath, exp.Neg)
_CLAUSES = {"laterals": "a lateral view (unnest)", "sample": "a sample", "pivots": "PIVOT or UNPIVOT"}
_ENDS = ("this", "low", "high")
_WITH_UNIT = ("timestampadd", "dateadd", "date_add", "timestampdiff", "datediff", "date_diff", "timediff")
_HOLE = f"__dpagg_hole_{secrets.token_hex(8)}_"
_MODIFIERS = "with_ order limit offset"


def read(text: str) -> n.Query:
    tree = parse(text)
    if not isinstance(tree, exp.Query):
        raise not_a_select((tree.name if isinstance(tree, exp.Command) else tree.key).upper())
    return _query(regrouped(tree))


def _only(node: Any, fields: str) -> Any:
    for field in sorted({key for key, value in node.args.items() if value} - set(fields.split())):
        raise refusal(_CLAUSES[field]) if field in _CLAUSES else _unknown(node, f"the {field} of ")
    return node.args


def _unknown(node: exp.Expr, part: str = "") -> UnsupportedQueryError:
    return UnsupportedQueryError(f"dpagg does not understand {part}{node.sql('spark')[:60]}. Write it in plainer SQL.")


def _query(node: Any) -> n.Query:
    query: n.Query
    if isinstance(node, exp.Select):
        query = _select(node)
    elif isinstance(node, exp.SetOperation):
        operator = node.key.upper() + " ALL" * (not _only(node, f"this expression distinct {_MODIFIERS}")["distinct"])
        query = n.Compound(operator, (_query(node.this), _query(node.expression)))
    elif isinstance(node, exp.Subquery):
        query = _query(_only(node, f"this {_MODIFIERS}")["this"])
        if any(map(node.args.get, _MODIFIERS.split())) and (query.ctes or query.order or query.limit):
            query = build.wrapped(query)
    elif isinstance(node, exp.Values):
        return build.select_all(_source(node))
    else:
        raise UnsupportedQueryError(f"{node.sql('spark')[:60]} is not a SELECT. Run it as its own statement.")
    if order := node.args.get("order"):
        query = replace(query, order=_order(order))
    limit = node.args.get("limit")
    limit = None if isinstance(limit, exp.Limit) and isinstance(limit.expression, exp.Var) else limit  # LIMIT ALL
    if limit or node.args.get("offset"):
        ends = (_only(end, "expression")["expression"] if end else None for end in (limit, node.args.get("offset")))
        query = replace(query, limit=n.Limit(*map(_optional, ends)))  # type: ignore[arg-type]
    if clause := node.args.get("with_"):
        is_recursive = _only(clause, "expressions recursive").get("recursive")
        query = replace(query, ctes=tuple(_cte(cte, bool(is_recursive)) for cte in clause.expressions))
    return query


def _cte(node: Any, may_recur: bool) -> n.Cte:
    alias, query = _alias(node), _query(_only(node, "this alias")["this"])
    names = (fold(table.parts[0]) for table in query.find(n.Table) if len(table.parts) == 1)
    return n.Cte(alias.name, query, alias.columns, is_recursive=may_recur and fold(alias.name) in names)


def _select(node: Any) -> n.Select:
    args = _only(node, f"expressions from_ joins laterals where group having qualify windows distinct {_MODIFIERS}")
    if args.get("distinct"):
        _only(args["distinct"], "")
    where, having, qualify = (_optional(args.get(key) and args[key].this) for key in ("where", "having", "qualify"))
    return n.Select(
        tuple(
            n.Item(_expression(item.unalias()), item.alias * isinstance(item, exp.Alias)) for item in node.expressions
        ),
        _exploded(_joined(_source(args["from_"].this), node), node) if args.get("from_") else None,
        where,
        _group(args["group"]) if args.get("group") else None,
        having,
        qualify,
        () if args.get("distinct") else None,
    )


def _group(node: Any) -> n.Group:
    if node.args.get("all"):
        return n.Group(is_all=bool(_only(node, "all")))
    if not node.find(exp.Rollup, exp.Cube, exp.GroupingSets):
        listed = _only(node, "expressions").get("expressions", [])
        keys = (key for each in listed for key in (each.expressions if isinstance(each, exp.Tuple) else [each]))
        return n.Group(tuple(map(_expression, keys)))
    sets = (exp.Group, exp.Rollup, exp.Cube, exp.GroupingSets, exp.Tuple, exp.Paren)
    pieces, operands = _hollowed(node, lambda each: not isinstance(each, sets))
    return n.Group(operands, sets=(pieces[0].strip().removeprefix("GROUP BY"), *pieces[1:]))


def _order(node: Any) -> tuple[n.Sort, ...]:
    keys = [_only(key, "this desc nulls_first") for key in node.expressions]
    is_all = len(keys) == 1 and keys[0]["this"].sql().upper() == "ALL"
    return tuple(
        n.Sort(n.AllColumns() if is_all else _expression(key["this"]), key["desc"] or None, _nulls_first(key))
        for key in keys
    )


def _nulls_first(key: Any) -> bool | None:
    """None where it is the default."""
    return bool(key["nulls_first"]) if bool(key["nulls_first"]) == bool(key["desc"]) else None


def _alias(node: Any) -> n.Alias:
    alias = node.args.get("alias")
    return n.Alias(alias.name, tuple(column.name for column in alias.columns)) if alias else n.Alias()


def _joined(source: n.Source, node: Any) -> n.Source:
    for join in node.args.get("joins") or []:
        args = _only(join, "this method side kind on using")
        side = join.side if join.kind in ("", "OUTER") else f"{join.side} {join.kind}".strip()
        kind = (
            f"{join.method} {side or 'INNER'}".strip()
            if side or join.method or "on" in args or "using" in args
            else ","
        )
        using = tuple(column.name for column in args.get("using") or ())
        source = n.Join(source, _source(join.this), kind, _optional(args.get("on")), using)
    return source


def _exploded(source: n.Source, node: Any) -> n.Source:
    for view in node.args.get("laterals") or []:
        if view.args.get("outer") or (call := _call(_only(view, "this view alias")["this"])).name != "explode":
            raise refusal(_CLAUSES["laterals"])
        source = n.Join(source, n.Table((), _alias(view), call), ",")
    return source


def _source(node: Any) -> n.Source:
    alias = _alias(node) if isinstance(node.args.get("alias"), exp.TableAlias) else n.Alias()
    if isinstance(node, exp.Table):
        _only(node, "this db catalog alias joins")
        if not isinstance(node.this, exp.Identifier):
            raise UnsupportedQueryError(f"dpagg cannot find a table or view named {node.this.sql('spark')[:60]}.")
        return _joined(n.Table(tuple(part.name for part in node.parts), alias), node)
    if isinstance(node, exp.Values):
        rows = tuple(map(_expression, _only(node, "expressions alias")["expressions"]))
        return n.Foreign("VALUES", rows, None, alias)
    if not isinstance(node, exp.Subquery):
        raise refusal(node.key)
    bare = exp.Subquery(**{key: value for key, value in node.args.items() if key not in ("alias", "joins")})
    if isinstance(node.this, exp.Table | exp.Values) or (isinstance(node.this, exp.Subquery) and not alias.name):
        inner = _source(_only(bare, "this")["this"])
        return _joined(n.Derived(build.select_all(inner), alias) if alias.name else inner, node)
    return _joined(n.Derived(_query(bare), alias), node)


def _optional(node: Any) -> n.Expression | None:
    return _expression(node) if node else None


def _expression(node: Any) -> n.Expression:
    kind, args = type(node).__name__, node.args
    if isinstance(quantifier := args.get("expression"), exp.Any | exp.All) and kind in ("Like", "ILike"):
        patterns = quantifier.this.expressions or [quantifier.this.unnest()]
        tests = [_expression(type(node)(**{**args, "expression": pattern})) for pattern in patterns]
        return build.connected("OR" if isinstance(quantifier, exp.Any) else "AND", tests)
    if args.get("negate"):
        return build.operator("NOT", _expression(type(node)(**{**args, "negate": False})))
    if kind == "Anonymous" and fold(node.name) in _WITH_UNIT and len(node.expressions) == 3:
        if not isinstance(unit := node.expressions[0], exp.Column) or not unit.name.isalpha():
            raise _unknown(node)
        operands = tuple(map(_expression, node.expressions[1:]))
        return n.Native((f"{fold(node.name)}({unit.name}, ", ", ", ")"), operands)
    if kind in _OPERATORS:
        return build.operator(_OPERATORS[kind], *map(_expression, _operands(node)))
    if kind in _SYMBOLS:
        return _syntax(_SYMBOLS[kind], *_operands(node))
    if kind in _READERS:
        return _READERS[kind](node)
    if isinstance(node, exp.Query):
        return n.Subquery(_query(node))
    if kind not in _NATIVE:
        raise _unknown(node)
    fields = _NATIVE[kind].split()
    is_inert = (*_INERT, exp.Column) if kind == "Collate" else _INERT  # a collation's name is read as a column
    pieces, operands = _hollowed(
        node, lambda each: (each.parent is node and each.arg_key in fields) or not isinstance(each, is_inert)
    )
    return n.Native(pieces, operands, can_raise=not isinstance(node, _PASSIVE))


def _operands(node: Any) -> list[Any]:
    args = _only(node, "this expression safe typed")
    return [args[field] for field in ("this", "expression") if args.get(field)]


def _syntax(symbol: str, *operands: Any) -> n.Expression:
    match arguments := tuple(map(_expression, operands)):
        case (n.Constant(kind="number", text=text),) if symbol == "-" and not text.startswith("-"):
            return n.Constant("number", f"-{text}")
    return n.Call(symbol, arguments, is_syntax=True)


def _hollowed(node: Any, is_operand: Callable[[Any], bool]) -> tuple[tuple[str, ...], tuple[n.Expression, ...]]:
    """Its text, cut at its operands."""
    operands: list[n.Expression] = []

    def hollowed(each: Any) -> Any:
        if not isinstance(each, exp.Expr):
            return [hollowed(part) for part in each] if isinstance(each, list) else each
        if each is not node and is_operand(each):
            operands.append(_expression(each))
            return exp.column(f"{_HOLE}{len(operands) - 1}")
        return type(each)(**{key: hollowed(value) for key, value in each.args.items()})

    pieces = re.split(rf"{_HOLE}(\d+)", written(hollowed(node)))
    return tuple(pieces[::2]), tuple(operands[int(place)] for place in pieces[1::2])


def _column(node: Any) -> n.Expression:
    _only(node, "this table db catalog")
    if isinstance(node.this, exp.Star):
        return replace(_star(node.this), table=tuple(part.name for part in node.parts[:-1]))
    return n.Name(tuple(part.name for part in node.parts))


def _star(node: Any) -> n.Star:
    columns = _only(node, "except_").get("except_") or []
    if not all(isinstance(column, exp.Column) for column in columns):
        raise _unknown(node)
    return n.Star(excluded=tuple(tuple(part.name for part in column.parts) for column in columns))


def _dot(node: Any) -> n.Expression:
    left = _expression(node.this)
    if isinstance(left, n.Name) and isinstance(node.expression, exp.Anonymous):
        return replace(_call(node.expression), schema=left.parts)
    if not isinstance(node.expression, exp.Identifier):
        raise _unknown(node)
    field = node.expression.name
    return (
        n.Name((*left.parts, field))
        if isinstance(left, n.Name)
        else n.Call(".", (left, build.text(field)), is_syntax=True)
    )


def _call(node: Any) -> n.Call:
    if isinstance(node, exp.IgnoreNulls | exp.RespectNulls):
        return replace(_call(node.this), suffix=_suffix(node))
    if isinstance(node, exp.Filter):
        return replace(_call(node.this), filter=_expression(node.expression.this))
    if isinstance(node, exp.WithinGroup):
        return replace(_call(node.this), order=_order(node.expression))
    if not isinstance(node, exp.Anonymous):
        raise _unknown(node)
    given, suffix = list(_only(node, "this expressions").get("expressions") or []), ""
    if given and isinstance(given[-1], exp.IgnoreNulls | exp.RespectNulls):
        given[-1], suffix = given[-1].this, _suffix(given[-1])
    if distinct := bool(given) and isinstance(given[0], exp.Distinct):
        given[:1] = _only(given[0], "expressions")["expressions"]
    labels = tuple(each.this.name if isinstance(each, exp.Kwarg | exp.PropertyEQ) else "" for each in given)
    arguments = tuple(
        _expression(each.expression if label else each) for label, each in zip(labels, given, strict=True)
    )
    return n.Call(fold(node.name), arguments, labels if any(labels) else (), distinct=distinct, suffix=suffix)


def _suffix(node: exp.Expr) -> str:
    return "IGNORE NULLS" if isinstance(node, exp.IgnoreNulls) else "RESPECT NULLS"


def _window(node: Any) -> n.Call:
    args, select = dict(_only(node, "this partition_by order spec alias over")), node.find_ancestor(exp.Select)
    named = {fold(window.name): window for window in (select and select.args.get("windows")) or []}
    while base := args.pop("alias", None):
        if fold(base.name) not in named:
            raise UnsupportedQueryError(f"The query does not define the window {base.name}.")
        args = named.pop(fold(base.name)).args | {key: value for key, value in args.items() if value}
    frame = args.get("spec") and n.Native(*_hollowed(args["spec"], lambda _: True))
    order = _order(args["order"]) if args.get("order") else ()
    partitions = tuple(map(_expression, args.get("partition_by") or []))
    return replace(_call(node.this), over=n.Over(partitions, order, frame, _extent(frame)))


def _extent(frame: n.Native | None) -> Any:
    words = "?".join(frame.pieces).upper() if frame else ""
    if words in ("", "RANGE BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW"):
        return "peers"
    if words.endswith(" BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING"):
        return "whole"
    return "rows" if words.startswith("ROWS ") and "EXCLUDE" not in words else "other"


def _case(node: Any) -> n.Expression:
    subject, operands = _optional(_only(node, "this ifs default").get("this")), []
    for branch in node.args["ifs"]:
        condition = _expression(branch.this)
        operands += [
            build.operator("=", subject, condition) if subject else condition,
            _expression(branch.args["true"]),
        ]
    return build.operator("CASE", *operands, _optional(node.args.get("default")) or build.NULL)


def _in(node: Any) -> n.Expression:
    args, value = _only(node, "this expressions query field"), _expression(node.this)
    if args.get("query"):
        return n.Subquery(_query(args["query"]), "=", value)
    if args.get("field"):
        return n.Call("array_contains", (_expression(args["field"]), value))
    return build.operator("IN", value, *map(_expression, node.expressions))


def _is(node: Any) -> n.Expression:
    if isinstance(node.expression, exp.Null):
        return build.operator("IS NULL", _expression(node.this))
    return build.operator("IS NOT DISTINCT FROM", *map(_expression, _operands(node)))


def _escape(node: Any) -> n.Expression:
    def escaped(test: Any) -> Any:
        if isinstance(test, n.Operator):
            return test.map(escaped)
        return replace(test, arguments=(*test.arguments, _expression(node.expression)))

    found: n.Expression = escaped(_expression(node.this))
    return found


def _cast(node: Any) -> n.Expression:
    kind = _only(node, "this to safe requires_string")["to"]
    if not all(isinstance(each, _IN_TYPES) for each in kind.walk()):
        raise _unknown(kind)
    return n.Cast(_expression(node.this), written(kind), bool(node.args.get("safe")))


_IN_TYPES = (exp.DataType, exp.DataTypeParam, exp.ColumnDef, exp.Interval, *_INERT)
_READERS: dict[str, Callable[[Any], n.Expression]] = {
    "Paren": lambda node: _expression(node.this),
    "Null": lambda _: build.NULL,
    "Boolean": lambda node: n.Constant("boolean", str(node.this).lower()),
    "Literal": lambda node: n.Constant("text" if node.is_string else "number", node.this),
    "RawString": lambda node: build.text(node.this),
    "Placeholder": lambda node: n.Parameter(node.name.removeprefix("?")),
    "Identifier": lambda node: build.name(node.name),  # a lambda's parameter
    "Lambda": lambda node: n.Lambda(tuple(each.name for each in node.expressions), _expression(node.this)),
    "Bracket": lambda node: _syntax("[]", _only(node, "this expressions offset safe")["this"], *node.expressions),
    "Between": lambda node: build.operator("BETWEEN", *map(_expression, map(_only(node, "this low high").get, _ENDS))),
    "Exists": lambda node: n.Subquery(_query(_only(node, "this")["this"]), "EXISTS"),
    **dict.fromkeys(("And", "Or"), lambda node: build.operator(node.key.upper(), *map(_expression, node.flatten()))),
    **dict.fromkeys(("Anonymous", "Filter", "IgnoreNulls", "RespectNulls", "WithinGroup"), _call),
    **dict.fromkeys(("Cast", "TryCast"), _cast),
    "Column": _column,
    "Star": _star,
    "Dot": _dot,
    "Window": _window,
    "Case": _case,
    "In": _in,
    "Is": _is,
    "Escape": _escape,
}
