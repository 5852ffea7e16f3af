"""From DuckDB's JSON to the checker's tree. writer.py goes the other way."""

import json
import re
from dataclasses import replace
from typing import Any

from dpagg.checker.tree import build
from dpagg.checker.tree import nodes as n
from dpagg.checker.tree.inspect import fold, is_call, is_operator
from dpagg.duckdb.fields import known, unknown
from dpagg.duckdb.parser import Json, type_spelling
from dpagg.errors import UnsupportedQueryError

COMPARISONS = {
    "COMPARE_EQUAL": "=",
    "COMPARE_NOTEQUAL": "<>",
    "COMPARE_LESSTHAN": "<",
    "COMPARE_LESSTHANOREQUALTO": "<=",
    "COMPARE_GREATERTHAN": ">",
    "COMPARE_GREATERTHANOREQUALTO": ">=",
    "COMPARE_DISTINCT_FROM": "IS DISTINCT FROM",
    "COMPARE_NOT_DISTINCT_FROM": "IS NOT DISTINCT FROM",
}
OPERATORS = {
    "CONJUNCTION_AND": "AND",
    "CONJUNCTION_OR": "OR",
    "OPERATOR_NOT": "NOT",
    "OPERATOR_IS_NULL": "IS NULL",
    "OPERATOR_IS_NOT_NULL": "IS NOT NULL",
    "COMPARE_IN": "IN",
}
# No macro can stand in for these, or for the arrow.
SYNTAX = {
    "OPERATOR_COALESCE": "coalesce",
    "OPERATOR_TRY": "try",
    "ARRAY_EXTRACT": "[]",
    "ARRAY_SLICE": "[:]",
    "STRUCT_EXTRACT": ".",
    "ARRAY_CONSTRUCTOR": "array",
    "OPERATOR_UNPACK": "unpack",
    "GROUPING_FUNCTION": "grouping",
}
ARROW = "->"
SYMBOL = re.compile(r"[-+*/<>=~!@#%^&|`?]+")
LITERALS: dict[str, Any] = {
    "NULL_LITERAL": "null",
    "BOOLEAN": "boolean",
    "INTEGER": "number",
    "NUMERIC": "number",
    "STRING": "text",
}
DESCENDING = {"ORDER_DEFAULT": None, "ASCENDING": False, "DESCENDING": True}
NULLS_FIRST = {"ORDER_DEFAULT": None, "NULLS FIRST": True, "NULLS LAST": False}
MATERIALIZED = {"CTE_MATERIALIZE_DEFAULT": None, "CTE_MATERIALIZE_ALWAYS": True, "CTE_MATERIALIZE_NEVER": False}
FRAME = ("type", "start", "end", "exclude_clause")
_CONSTRUCTS = {"EXPRESSION_LIST": "VALUES", "PIVOT": "PIVOT or UNPIVOT", "SHOW_REF": "SUMMARIZE or DESCRIBE"}
_TABLE_CLAUSES = {"at_clause": "an AT clause", "with_ordinality": "a row position (WITH ORDINALITY)"}


def tree_of(node: Json) -> n.Query:
    try:
        return _query(node)
    except (KeyError, TypeError, ValueError) as error:
        raise unknown(f"a node with {type(error).__name__} {error}") from None


def _query(node: Json) -> n.Query:
    if node["type"] in ("INSERT_QUERY_NODE", "UPDATE_QUERY_NODE", "DELETE_QUERY_NODE"):
        raise UnsupportedQueryError("One of the query's CTEs is not a SELECT. Run it as its own statement.")
    query: n.Query
    if known(node, node["type"])["type"] == "SELECT_NODE":
        query = _select(node)
    elif node["type"] == "SET_OPERATION_NODE":
        first, _, by_name = node["setop_type"].replace("_", " ").partition(" ")
        words = [first, "ALL" * node.get("setop_all", True), by_name]
        query = n.Compound(" ".join(filter(None, words)), tuple(map(_query, node["children"])))
    else:
        _names_only(node.get("key_targets", []))
        query = n.Compound("UNION", (_query(node["left"]), _query(node["right"])), _form(node, "left", "right"))
    for modifier in node.get("modifiers", []):
        query = _modified(query, known(modifier, modifier["type"]))
    entries = (known(entry, "entry") for entry in known(node.get("cte_map", {}), "ctes").get("map", []))
    return replace(query, ctes=tuple(_cte(entry["key"], known(entry["value"], "cte")) for entry in entries))


def _names_only(expressions: list[Json]) -> None:
    """Those of USING KEY, which stay in a form."""
    for each in map(_expression, expressions):
        if not isinstance(each, n.Name):
            raise unknown("an expression in USING KEY")


def _form(node: Json, *without: str) -> str:
    left_out = ("modifiers", "cte_map", "alias", "column_name_alias", "sample", *without)
    kept = {key: value for key, value in node.items() if key not in left_out and not key.startswith("query_loc")}
    return json.dumps(kept, sort_keys=True)


def _cte(name: str, node: Json) -> n.Cte:
    _names_only(node.get("key_targets", []) + node.get("payload_aggregates", []))
    query, materialized = _query(node["query_node"]), MATERIALIZED[node.get("materialized", "CTE_MATERIALIZE_DEFAULT")]
    is_recursive = isinstance(query, n.Compound) and query.form is not None
    return n.Cte(name, query, tuple(node.get("aliases", ())), materialized, is_recursive)


def _select(node: Json) -> n.Select:
    keys, sets = _expressions(node, "group_expressions"), tuple(map(tuple, node.get("group_sets", [])))
    is_all = {"STANDARD_HANDLING": False, "FORCE_AGGREGATES": True}[node["aggregate_handling"]]
    is_plain = sets in ((), (tuple(range(len(keys))),))
    return n.Select(
        tuple(n.Item(_expression(item), item.get("alias", "")) for item in node["select_list"]),
        _source(node["from_table"]),
        _optional(node, "where_clause"),
        n.Group(keys, is_all, None if is_plain else sets) if keys or sets or is_all else None,
        _optional(node, "having"),
        _optional(node, "qualify"),
        sample=json.dumps(node["sample"]) if node.get("sample") else None,
    )


def _modified(query: n.Query, node: Json) -> n.Query:
    """A clause that comes out of turn, as in (SELECT ... LIMIT 1) ORDER BY x, applies to the result so far."""
    if query.limit or (query.order and node["type"] != "LIMIT_MODIFIER"):
        query = build.wrapped(query)
    if node["type"] == "ORDER_MODIFIER":
        order = _order(node["orders"])
        is_all = len(order) == 1 and order[0].expression == n.Star(expands=True)
        return replace(query, order=(replace(order[0], expression=n.AllColumns()),) if is_all else order)
    if node["type"] == "LIMIT_MODIFIER":
        is_percent = {"ROW_COUNT": False, "PERCENTAGE": True}[node.get("limit_type", "ROW_COUNT")]
        return replace(query, limit=n.Limit(_optional(node, "limit"), _optional(node, "offset"), is_percent))
    select = query if isinstance(query, n.Select) else build.wrapped(query)
    return replace(select, distinct=_expressions(node, "distinct_on_targets"))


def _order(keys: list[Json]) -> tuple[n.Sort, ...]:
    return tuple(
        n.Sort(_expression(known(key, "sort")["expression"]), DESCENDING[key["type"]], NULLS_FIRST[key["null_order"]])
        for key in keys
    )


def _source(node: Json) -> n.Source | None:
    known(node, f"from {node['type']}")
    if node.get("sample"):
        inner = _source({**node, "sample": None})
        return n.Foreign("a sample", (inner,), json.dumps({"hole": 0, "sample": node["sample"]})) if inner else None
    for field, construct in _TABLE_CLAUSES.items():
        if node.get(field) not in (None, "WITHOUT_ORDINALITY"):
            operands: list[Any] = [_source({**node, field: None})]
            form = json.dumps({"hole": 0, field: _hollowed(node[field], operands)})
            return n.Foreign(construct, tuple(operands), form)
    alias = n.Alias(node.get("alias", ""), tuple(node.get("column_name_alias", ())))
    match node["type"]:
        case "EMPTY":
            return None
        case "BASE_TABLE":
            return n.Table(tuple(node["qualified_name"]["path"]), alias)
        case "TABLE_FUNCTION":
            return n.Table((), alias, _call(known(node["function"], "FUNCTION")))
        case "SUBQUERY":
            match query := _statement(node):  # the printer puts VALUES in a subquery of the same name
                case n.Select(source=n.Foreign(construct="VALUES") as values) if values.alias == alias:
                    return values if query == build.select_all(values) else n.Derived(query, alias)
            return n.Derived(query, alias)
        case "JOIN":
            return _join(node)
    operands = []
    form = _form({key: _hollowed(value, operands) for key, value in sorted(node.items())})
    return n.Foreign(_CONSTRUCTS[node["type"]], tuple(operands), form, alias)


def _hollowed(value: Any, operands: list[Any]) -> Any:
    """With each expression, query and item of FROM moved to the operands, however deep it lies."""
    if isinstance(value, list):
        return [_hollowed(each, operands) for each in value]
    if not isinstance(value, dict):
        return value
    if not isinstance(value.get("type"), str):
        return {key: _hollowed(each, operands) for key, each in sorted(value.items())}
    is_query = value["type"].endswith("_NODE")
    operands.append(_expression(value) if "class" in value else _query(value) if is_query else _source(value))
    return {"hole": len(operands) - 1} | ({"alias": value["alias"]} if "class" in value and "alias" in value else {})


def _join(node: Json) -> n.Join:
    left, right, how, side = _source(node["left"]), _source(node["right"]), node["ref_type"], node["join_type"]
    if not (left and right) or how not in ("REGULAR", "NATURAL", "ASOF", "CROSS", "POSITIONAL"):
        raise unknown(f"a {how} join")
    kind = {"REGULAR": side, "CROSS": "," if node.get("is_implicit", True) else how, "POSITIONAL": how}.get(how)
    return n.Join(
        left, right, kind or f"{how} {side}", _optional(node, "condition"), tuple(node.get("using_columns", ()))
    )


def _statement(node: Json) -> n.Query:
    return _query(known(node["subquery"], "statement")["node"])


def _optional(node: Json, field: str) -> n.Expression | None:
    return _expression(node[field]) if node.get(field) else None


def _expressions(node: Json, field: str) -> tuple[n.Expression, ...]:
    return tuple([_expression(each) for each in node.get(field, ())])


def _expression(node: Json) -> n.Expression:
    match known(node, node["class"])["class"]:
        case "COLUMN_REF":
            return n.Name(tuple(node["column_names"]))
        case "CONSTANT":
            kind, text = known(node["literal"], "literal")["kind"], node["literal"].get("text", "")
            if kind in LITERALS:
                return n.Constant(LITERALS[kind], text)
            return n.Native((f"{kind[0].replace('H', 'X')}'{text}'",), form=_form(node), can_raise=False)
        case "PARAMETER":
            return n.Parameter(node["identifier"])
        case "FUNCTION":
            return _negated(_call(node))
        case "WINDOW":
            return _window(node)
        case "COMPARISON":
            return build.operator(COMPARISONS[node["type"]], _expression(node["left"]), _expression(node["right"]))
        case "BETWEEN":
            return build.operator("BETWEEN", *(_expression(node[field]) for field in ("input", "lower", "upper")))
        case "CONJUNCTION" | "OPERATOR":
            return _operator(node["type"], _expressions(node, "children"))
        case "CASE":
            return _case(node)
        case "CAST":
            spelling = type_spelling(json.dumps(_type(node["type_expr"])))
            return n.Cast(_expression(node["child"]), spelling, node.get("try_cast", False))
        case "COLLATE":
            pieces, form = ("", f" COLLATE {node['collation']}"), _form({**node, "child": {"hole": 0}})
            return n.Native(pieces, (_expression(node["child"]),), form, can_raise=False)
        case "LAMBDA":
            return _lambda(node)
        case "STAR":
            return _star(node)
        case "SUBQUERY":
            return _subquery(node)
        case "POSITIONAL_REFERENCE" | "DEFAULT":
            return n.Native((f"#{node['index']}" if "index" in node else "DEFAULT",), form=_form(node), is_row=False)
    raise unknown(f"{node['class']} in place of a value")


def _type(node: Json) -> Json:
    """It stays out of the rules' sight, so it may hold nothing but types and constants."""
    if known(node, node["class"])["class"] not in ("TYPE", "CONSTANT"):
        raise unknown("a type that is computed")
    kept = {key: value for key, value in node.items() if not key.startswith("query_location")}
    return kept | ({"children": [_type(child) for child in node["children"]]} if "children" in node else {})


def _operator(kind: str, operands: tuple[n.Expression, ...]) -> n.Expression:
    if kind in SYNTAX:
        return n.Call(SYNTAX[kind], operands, is_syntax=True)
    if kind == "COMPARE_NOT_IN":
        return build.operator("NOT", build.operator("IN", *operands))
    if (symbol := OPERATORS[kind]) in ("AND", "OR"):
        parts: Any = (each.children if is_operator(each, symbol) else [each] for each in operands)
        operands = tuple(operand for part in parts for operand in part)
    return n.Operator(symbol, operands)


def _call(node: Json) -> n.Call:
    *schema, name = node["qualified_name"]["path"]
    given = [known(argument, "argument") for argument in node.get("arguments", ())]
    labels = tuple(argument.get("name", "") for argument in given)
    return n.Call(
        fold(name),
        tuple([_expression(argument["expression"]) for argument in given]),
        labels if any(labels) else (),
        tuple(schema),
        is_syntax=node.get("is_operator", False) and bool(SYMBOL.fullmatch(name)),
        distinct=node.get("distinct", False),
        order=_order(known(node.get("order_bys") or {}, "ORDER_MODIFIER").get("orders") or node.get("arg_orders", [])),
        filter=_optional(node, "filter") or _optional(node, "filter_expr"),
        suffix="EXPORT_STATE" * node.get("export_state", False),
    )


def _negated(call: n.Call) -> n.Expression:
    """The parser takes the sign into a number."""
    match call:
        case n.Call(name="-", is_syntax=True, arguments=(n.Constant(kind="number", text=text),)):
            return n.Constant("number", text[1:] if text.startswith("-") else f"-{text}")
    return call


def _window(node: Json) -> n.Call:
    ends = [field for field in ("start_expr", "end_expr") if node.get(field)]
    form = {field: node[field] for field in FRAME if field in node} | {end: {"hole": ends.index(end)} for end in ends}
    frame = n.Native(("",) + (" ",) * len(ends), tuple(_expression(node[end]) for end in ends), _form(form))
    suffix = f"{'IGNORE' if node.get('ignore_nulls') else 'RESPECT'} NULLS" * node.get("has_ignore_nulls", False)
    over = n.Over(_expressions(node, "partitions"), _order(node.get("orders", [])), frame, _extent(node))
    return replace(_call(node), over=over, suffix=suffix)


def _extent(node: Json) -> Any:
    start, end = node["start"], node["end"]
    if node.get("exclude_clause", "NO_OTHER") != "NO_OTHER":
        return "other"
    if start == "UNBOUNDED_PRECEDING" and end in ("CURRENT_ROW_RANGE", "UNBOUNDED_FOLLOWING"):
        return "peers" if end == "CURRENT_ROW_RANGE" else "whole"
    return "rows" if all(each.startswith("UNBOUNDED") or each.endswith("_ROWS") for each in (start, end)) else "other"


def _case(node: Json) -> n.Operator:
    branches = [known(branch, "branch") for branch in node["case_checks"]]
    operands = [_expression(branch[field]) for branch in branches for field in ("when_expr", "then_expr")]
    subjects = [branch["when_expr"].get("left", {}) for branch in branches[:2]]
    has_subject = len(subjects) > 1 and subjects[0] == subjects[1] and '"query_location' in json.dumps(subjects[0])
    return n.Operator("CASE", (*operands, _expression(node["else_expr"])), has_subject)


def _lambda(node: Json) -> n.Expression:
    left, body = _expression(node["lhs"]), _expression(node["expr"])
    if {"SINGLE_ARROW": True, "LAMBDA_KEYWORD": False}[node["syntax_type"]]:  # in DuckDB 2 it is always JSON's
        return n.Call(ARROW, (left, body), is_syntax=True)
    names: Any = left.children if is_call(left, "row") else [left]
    if not all(isinstance(name, n.Name) and len(name.parts) == 1 for name in names):
        raise unknown("a lambda whose parameters are not names")
    return n.Lambda(tuple(name.parts[0] for name in names), body)


def _star(node: Json) -> n.Star:
    def path(column: Json) -> tuple[str, ...]:
        return tuple(column[field] for field in ("catalog", "schema", "table", "column") if column.get(field))

    excluded = [*((name,) for name in node.get("exclude_list", [])), *map(path, node.get("qualified_exclude_list", []))]
    replaced = sorted((known(entry, "entry") for entry in node.get("replace_list", [])), key=lambda entry: entry["key"])
    return n.Star(
        (node["relation_name"],) if node.get("relation_name") else (),
        tuple(sorted(excluded)),
        tuple(n.Item(_expression(entry["value"]), entry["key"]) for entry in replaced),
        tuple(sorted((path(entry["key"]), entry["value"]) for entry in node.get("rename_list", []))),
        node.get("columns", False),
        _optional(node, "expr"),
    )


def _subquery(node: Json) -> n.Expression:
    query = _statement(node)
    if node["subquery_type"] != "ANY":
        return n.Subquery(query, {"SCALAR": "", "EXISTS": "EXISTS"}[node["subquery_type"]])
    symbol, operand = COMPARISONS[node["comparison_type"]], _expression(node["child"])
    match query:  # this is how x = ANY(list) is read
        case n.Select(items=(n.Item(expression=n.Call(arguments=(listed,))),)) if query == unnested(listed):
            return build.operator(f"{symbol} ANY", operand, listed)
    return n.Subquery(query, symbol, operand)


def unnested(listed: n.Expression) -> n.Select:
    return n.Select((n.Item(n.Call("unnest", (listed,))),))
