"""Every kind of node in DuckDB's JSON that the reader knows, with its fields. Any other node or field is refused."""

import duckdb

from dpagg.duckdb.parser import Json
from dpagg.errors import UnsupportedQueryError

_FUNCTION = "function_name schema catalog qualified_name arguments distinct"
_SOURCE = "alias sample column_name_alias"
_QUERY = "modifiers cte_map"
_FIELDS = {
    "COLUMN_REF": "column_names",
    "CONSTANT": "literal",
    "PARAMETER": "identifier",
    "POSITIONAL_REFERENCE": "index",
    "FUNCTION": f"{_FUNCTION} filter order_bys is_operator export_state is_legacy_function_call",
    "WINDOW": f"""{_FUNCTION} filter_expr arg_orders partitions orders start end start_expr end_expr exclude_clause
        ignore_nulls has_ignore_nulls""",
    "OPERATOR": "children",
    "CONJUNCTION": "children",
    "COMPARISON": "left right",
    "BETWEEN": "input lower upper",
    "CASE": "case_checks else_expr",
    "CAST": "child type_expr try_cast",
    "TYPE": "type_name schema catalog qualified_name children",
    "COLLATE": "child collation",
    "LAMBDA": "lhs expr syntax_type",
    "STAR": "relation_name exclude_list qualified_exclude_list replace_list rename_list columns expr",
    "SUBQUERY": "subquery_type subquery child comparison_type",
    "DEFAULT": "",
    # Items of FROM
    "from EMPTY": _SOURCE,
    "from BASE_TABLE": f"{_SOURCE} table_name schema_name catalog_name qualified_name at_clause",
    "from TABLE_FUNCTION": f"{_SOURCE} function with_ordinality",
    "from SUBQUERY": f"{_SOURCE} subquery",
    "from JOIN": """sample left right condition join_type ref_type using_columns is_implicit nearest_count
        nearest_order_type""",
    "from EXPRESSION_LIST": f"{_SOURCE} values expected_names",
    "from PIVOT": f"{_SOURCE} source aggregates unpivot_names pivots groups include_nulls",
    "from SHOW_REF": f"{_SOURCE} query show_type table_name schema_name catalog_name qualified_name",
    # Queries
    "SELECT_NODE": f"""{_QUERY} select_list from_table where_clause group_expressions group_sets aggregate_handling
        having qualify sample""",
    "SET_OPERATION_NODE": f"{_QUERY} setop_type setop_all children",
    "RECURSIVE_CTE_NODE": f"{_QUERY} cte_name union_all left right aliases key_targets",
    "DISTINCT_MODIFIER": "distinct_on_targets",
    "ORDER_MODIFIER": "orders",
    "LIMIT_MODIFIER": "limit offset limit_type",
    # Parts that do not say what they are
    "argument": "name expression",
    "sort": "null_order expression",
    "branch": "when_expr then_expr",
    "statement": "node named_param_map",
    "cte": "aliases materialized query_node key_targets payload_aggregates",
    "ctes": "map",
    "entry": "key value",
    "literal": "kind text",
}
_EVERYWHERE = {"class", "type", "query_location", "query_location_length"}
_KNOWN = {
    kind: _EVERYWHERE | set(names.split()) | ({"alias"} if kind.isupper() else set()) for kind, names in _FIELDS.items()
}


def known(node: Json, kind: str) -> Json:
    if kind not in _KNOWN:
        raise unknown(kind.removeprefix("from "))
    if not node.keys() <= _KNOWN[kind]:
        raise unknown(f"{min(node.keys() - _KNOWN[kind])} in {kind.removeprefix('from ')}")
    return node


def unknown(what: str) -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"DuckDB {duckdb.__version__} reads part of this query as {what}, which dpagg does not know and so cannot "
        "check. Write it in plainer SQL."
    )
