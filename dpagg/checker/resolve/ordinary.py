"""Reads an ordinary aggregate, such as avg(x) FILTER (...), as a statistic of one value for each row."""

from dataclasses import dataclass

from dpagg.checker.resolve.calls import Site, is_dp_call
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import own_nodes
from dpagg.checker.tree.nodes import Call, Constant, Expression, Kind, Node, Star
from dpagg.checker.tree.text import excerpt
from dpagg.errors import UnsupportedQueryError
from dpagg.query.ordinary import no_private_form

USAGE = "quantile_disc(x, {}), or percentile in Spark"

_NAMES = {
    "count": "count count_star",
    "count_if": "count_if countif",
    "sum": "sum fsum kahan_sum sumkahan try_sum",
    "avg": "avg mean favg try_avg",
    "median": "median",
    "quantile": """quantile quantile_cont quantile_disc percentile percentile_cont percentile_disc approx_quantile
        approx_percentile percentile_approx""",
    "var_pop": "var_pop",
    "var_samp": "var_samp variance",
    "stddev_pop": "stddev_pop",
    "stddev_samp": "stddev_samp stddev std",
}
_STATISTICS = {name: statistic for statistic, names in _NAMES.items() for name in names.split()}


@dataclass(frozen=True, eq=False)
class OrdinarySite(Site):
    """`name` is its statistic. `value` is NULL for a row that is filtered out, and otherwise `subject`."""

    subject: Expression
    of: str
    is_descending: bool = False


def is_ordinary(node: Node) -> bool:
    return isinstance(node, Call) and node.kind is Kind.AGGREGATE and not (node.over or is_dp_call(node))


def ordinary_sites(parts: list[Node]) -> list[OrdinarySite]:
    return [_site(node) for part in parts for node in own_nodes(part) if isinstance(node, Call) and is_ordinary(node)]


def _site(call: Call) -> OrdinarySite:
    statistic, given, is_descending = _STATISTICS.get(call.name, ""), list(call.arguments), False
    if statistic == "quantile" and len(given) == len(call.order) == 1:  # WITHIN GROUP
        given, is_descending = [call.order[0].expression, *given], bool(call.order[0].descending)
    elif statistic in ("quantile", "median") and call.order:
        raise UnsupportedQueryError(f"{excerpt(call)} cannot take ORDER BY. For DESC, ask for the quantile 1 - q.")
    elif statistic == "median":
        statistic, given = "quantile", [*given, Constant("number", "0.5")]
    is_of_rows = statistic == "count" and given in ([], [Star()])
    given = [build.TRUE] if is_of_rows else given
    if not statistic or len(given) != 1 + (statistic == "quantile") or call.labels or call.suffix:
        raise no_private_form(f"The aggregate {excerpt(call)}", call.name, USAGE)
    if call.distinct and statistic != "count":
        raise no_private_form(f"The aggregate {excerpt(call)}", "", USAGE)
    subject, of = given[0], "*" if is_of_rows else excerpt(given[0])
    value = build.when(subject, build.TRUE) if statistic == "count_if" else subject
    if call.filter:
        value, of = build.when(call.filter, value), f"{of} where {excerpt(call.filter)}"
    name = "persons" if call.distinct else statistic.removesuffix("_if")
    return OrdinarySite(call, name, value, dict(zip(["q"], given[1:], strict=False)), subject, of, is_descending)
