"""From the checker's tree to DuckDB's JSON. reader.py goes the other way."""

import json
import re
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import Any

from dpagg.checker.tree import build
from dpagg.checker.tree import nodes as n
from dpagg.duckdb import reader
from dpagg.duckdb.parser import Json, type_node


def _inverse(table: dict[str, Any]) -> dict[Any, str]:
    return {value: key for key, value in table.items()}


_COMPARISONS, _OPERATORS, _SYNTAX = map(_inverse, (reader.COMPARISONS, reader.OPERATORS, reader.SYNTAX))
_DESCENDING, _NULLS_FIRST, _MATERIALIZED = map(_inverse, (reader.DESCENDING, reader.NULLS_FIRST, reader.MATERIALIZED))


def json_of(node: n.Node | None) -> Any:
    match node:
        case None:
            return None
        case n.Select() | n.Compound():
            return _query(node)
        case n.Source():
            return _source(node)
        case n.Item():
            return json_of(node.expression) | ({"alias": node.alias} if node.alias else {})
        case n.Sort():
            order = {"type": _DESCENDING[node.descending], "null_order": _NULLS_FIRST[node.nulls_first]}
            return order | {"expression": json_of(node.expression)}
    return _expression(node)


def _listed(nodes: Iterable[n.Node]) -> list[Any]:
    return [json_of(node) for node in nodes]


def _filled(form: object, operands: Sequence[n.Node]) -> Any:
    def fill(node: Json) -> Json:
        return json_of(operands[node.pop("hole")]) | node if "hole" in node else node

    return json.loads(str(form), object_hook=fill)


def _query(query: n.Query) -> Json:
    modifiers: list[Json] = []
    if isinstance(query, n.Select):
        node = _select(query)
        if query.distinct is not None:
            modifiers.append({"type": "DISTINCT_MODIFIER", "distinct_on_targets": _listed(query.distinct)})
    elif query.form:
        node = _filled(query.form, ()) | dict(zip(("left", "right"), _listed(query.branches), strict=True))
    else:
        kind, is_all = query.operator.replace(" ALL", "").replace(" ", "_"), " ALL" in query.operator
        node = {
            "type": "SET_OPERATION_NODE",
            "setop_type": kind,
            "setop_all": is_all,
            "children": _listed(query.branches),
        }
    if query.order:
        modifiers.append({"type": "ORDER_MODIFIER", "orders": _listed(query.order)})
    if limit := query.limit:
        ends = {"limit": json_of(limit.count), "offset": json_of(limit.offset)}
        modifiers.append(
            {"type": "LIMIT_MODIFIER", **ends, "limit_type": "PERCENTAGE" if limit.is_percent else "ROW_COUNT"}
        )
    return node | {"modifiers": modifiers, "cte_map": {"map": [_cte(cte) for cte in query.ctes]}}


def _cte(cte: n.Cte) -> Json:
    query = _query(cte.query) | ({"cte_name": cte.name} if cte.is_recursive else {})
    value = {"aliases": cte.columns, "materialized": _MATERIALIZED[cte.materialized], "query_node": query}
    return {"key": cte.name, "value": value | {"key_targets": query.get("key_targets", [])}}


def _select(select: n.Select) -> Json:
    group = select.group or n.Group(sets=())
    return {
        "type": "SELECT_NODE",
        "select_list": _listed(select.items),
        "from_table": json_of(select.source) or {"type": "EMPTY"},
        "where_clause": json_of(select.where),
        "group_expressions": _listed(group.keys),
        "group_sets": [] if group.is_all else [list(range(len(group.keys)))] if group.sets is None else group.sets,
        "aggregate_handling": "FORCE_AGGREGATES" if group.is_all else "STANDARD_HANDLING",
        "having": json_of(select.having),
        "qualify": json_of(select.qualify),
        "sample": _filled(select.sample, ()) if select.sample else None,
    }


def _source(source: n.Source) -> Json:
    match source:
        case n.Join():
            return _join(source)
        case n.Table(found=found) if stand_in := getattr(found, "stand_in", None):
            return _source(n.Derived(stand_in(), n.Alias(source.alias.name or source.parts[-1], source.alias.columns)))
        case n.Table(call=None):
            node = {"type": "BASE_TABLE", **_qualified(source.parts, "table_name", "schema_name", "catalog_name")}
        case n.Table():
            node = {"type": "TABLE_FUNCTION", "function": json_of(source.call)}
        case n.Derived():
            node = {"type": "SUBQUERY", "subquery": {"node": _query(source.query)}}
        case n.Foreign():
            node = _filled(source.form, source.operands)
    assert isinstance(source, n.Table | n.Derived | n.Foreign)
    return node | ({"alias": source.alias.name, "column_name_alias": source.alias.columns} if source.alias.name else {})


def _qualified(parts: Sequence[str], *fields: str) -> Json:
    return dict(zip(fields, parts[::-1], strict=False)) | {"qualified_name": {"path": parts}}


def _join(join: n.Join) -> Json:
    how, _, side = join.kind.rpartition(" ")
    if side in (",", "CROSS", "POSITIONAL") or not (how or join.condition or join.using):
        how, side = "POSITIONAL" if side == "POSITIONAL" else "CROSS", "INNER"
    return {
        "type": "JOIN",
        "left": _source(join.left),
        "right": _source(join.right),
        "condition": json_of(join.condition),
        "join_type": side,
        "ref_type": how or "REGULAR",
        "using_columns": join.using,
        "is_implicit": join.kind == ",",
    }


def _node(kind: str, sort: str | None = None, /, **fields: Any) -> Json:
    return {"class": kind, "type": sort or kind, **fields}


def _expression(node: n.Node) -> Json:
    match node:
        case n.Name() | n.Variable():
            return _node("COLUMN_REF", column_names=node.parts)
        case n.Constant():
            number = "INTEGER" if re.fullmatch(r"-?[\d_]+", node.text) else "NUMERIC"
            kind = {"null": "NULL_LITERAL", "boolean": "BOOLEAN", "text": "STRING", "number": number}[node.kind]
            return _node("CONSTANT", "VALUE_CONSTANT", literal={"kind": kind, "text": node.text})
        case n.Parameter():  # only a question to the binder still has one
            return _expression(build.NULL)
        case n.Operator():
            return _operator(node)
        case n.Call():
            return _call(node)
        case n.Cast():
            kind = json.loads(type_node(node.type))
            return _node("CAST", "OPERATOR_CAST", child=json_of(node.operand), type_expr=kind, try_cast=node.is_try)
        case n.Lambda():
            names = [build.name(name) for name in node.parameters]
            left = names[0] if len(names) == 1 else n.Call("row", tuple(names))
            return _node("LAMBDA", lhs=json_of(left), expr=json_of(node.body), syntax_type="LAMBDA_KEYWORD")
        case n.Native():
            return dict(_filled(node.form, [_enclosed(operand) for operand in node.operands]))
        case n.AllColumns():
            return _node("STAR", columns=True)
        case n.Star():
            return _star(node)
    assert isinstance(node, n.Subquery)
    kind = "ANY" if node.operand else node.use or "SCALAR"
    fields = {"child": json_of(node.operand), "comparison_type": _COMPARISONS.get(node.use, "INVALID")}
    return _node("SUBQUERY", subquery_type=kind, subquery={"node": _query(node.query)}, **fields)


def _operator(node: n.Operator) -> Json:
    symbol, operands = node.symbol, node.operands
    if symbol.endswith(" ANY"):
        return _expression(n.Subquery(reader.unnested(operands[1]), symbol.removesuffix(" ANY"), operands[0]))
    listed = _listed(operands)
    if symbol in _COMPARISONS:
        return _node("COMPARISON", _COMPARISONS[symbol], left=listed[0], right=listed[1])
    if symbol == "BETWEEN":
        return _node("BETWEEN", "COMPARE_BETWEEN", **dict(zip(("input", "lower", "upper"), listed, strict=True)))
    if symbol == "CASE":
        branches = [
            {"when_expr": one, "then_expr": other} for one, other in zip(listed[::2], listed[1::2], strict=False)
        ]
        return _node("CASE", "CASE_EXPR", case_checks=branches, else_expr=listed[-1])
    return _node("CONJUNCTION" if symbol in ("AND", "OR") else "OPERATOR", _OPERATORS[symbol], children=listed)


def _enclosed(node: n.Expression) -> n.Expression:
    """DuckDB prints these with no parentheses, which they need before a subscript or COLLATE."""
    is_open = isinstance(node, n.Native | n.Constant) or (isinstance(node, n.Operator) and node.symbol == "CASE")
    is_open = is_open and not (isinstance(node, n.Constant) and node.kind != "number")
    return build.syntax("coalesce", node) if is_open else node


def _call(call: n.Call) -> Json:
    arguments = call.arguments
    if call.is_syntax and call.name in ("[]", "[:]"):
        arguments = (_enclosed(arguments[0]), *arguments[1:])
    if call.is_syntax and call.name in _SYNTAX:
        return _node("OPERATOR", _SYNTAX[call.name], children=_listed(arguments))
    if call.is_syntax and call.name == reader.ARROW:
        return _node("LAMBDA", lhs=json_of(arguments[0]), expr=json_of(arguments[1]), syntax_type="SINGLE_ARROW")
    given = zip_longest(call.labels, _listed(arguments), fillvalue="")
    schema = ("system", "main") if call.is_own else call.schema
    fields = _qualified((*schema, call.name), "function_name", "schema", "catalog")
    fields |= {"arguments": [{"name": label, "expression": each} for label, each in given], "distinct": call.distinct}
    if not call.over:
        fields |= {
            "filter": json_of(call.filter),
            "order_bys": {"type": "ORDER_MODIFIER", "orders": _listed(call.order)},
        }
        return _node(
            "FUNCTION", **fields, is_operator=call.is_syntax and not call.is_own, export_state=bool(call.suffix)
        )
    kind = "WINDOW_ROW_NUMBER" if call.name == "row_number" else "WINDOW_AGGREGATE"
    usual = {"type": kind, "start": "UNBOUNDED_PRECEDING", "end": "CURRENT_ROW_RANGE"}
    frame = call.over.frame or n.Native((), (), json.dumps(usual))
    fields |= {"filter_expr": json_of(call.filter), "arg_orders": _listed(call.order)}
    fields |= {"partitions": _listed(call.over.partitions), "orders": _listed(call.over.order)}
    fields |= {"ignore_nulls": call.suffix == "IGNORE NULLS", "has_ignore_nulls": bool(call.suffix)}
    return _node("WINDOW", **fields) | dict(_filled(frame.form, frame.operands))


def _star(star: n.Star) -> Json:
    def column(path: tuple[str, ...]) -> Json:
        return dict(zip(("column", "table", "schema", "catalog"), path[::-1], strict=False))

    return _node(
        "STAR",
        relation_name="".join(star.table),
        exclude_list=[path[0] for path in star.excluded if len(path) == 1],
        replace_list=[{"key": item.alias, "value": json_of(item.expression)} for item in star.replaced],
        columns=star.expands,
        expr=json_of(star.pattern),
        qualified_exclude_list=[column(path) for path in star.excluded if len(path) > 1],
        rename_list=[{"key": column(path), "value": new} for path, new in star.renamed],
    )
