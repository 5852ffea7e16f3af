"""The aggregates and windows that may work within a person.

The engine's order of one person's rows changes with who else is in the table, so no result may depend on it. Nor may
one raise. rewrite/steady.py has a form of each of these that does neither, and all others are refused.
"""

from dpagg.checker.resolve.calls import is_dp_call
from dpagg.checker.resolve.columns import label_of
from dpagg.checker.resolve.steps import across_persons
from dpagg.checker.rules.rowwise import check_expression
from dpagg.checker.tree.inspect import place_of
from dpagg.checker.tree.nodes import Call, Node
from dpagg.checker.tree.text import excerpt
from dpagg.errors import UnsupportedQueryError

TOTALS = ("sum", "avg", "mean")
TRUTHS = ("bool_and", "bool_or", "every", "any", "some")
AGGREGATES = ("count", "min", "max", "median", *TOTALS, *TRUTHS)
RANKS = ("rank", "dense_rank", "percent_rank", "cume_dist")  # rows that tie get the same value
SHIFTS = ("lag", "lead")
PICKS = ("first_value", "last_value", "nth_value")

_MOST = 10**6


def check_aggregate(call: Call) -> None:
    if is_dp_call(call):
        raise across_persons(f"the aggregate {excerpt(call)}", "Release it first, and write its value into this query.")
    is_plain = len(call.arguments) == 1 and not (call.suffix or call.labels or call.schema or call.filter)
    if call.name not in AGGREGATES or not is_plain or (call.distinct and call.name not in ("count", "min", "max")):
        raise _refusal(call, "Use count, sum, avg, min, max, median, bool_and or bool_or, or row_number() for a row.")


def check_window(call: Call) -> None:
    assert call.over
    frame, later = call.over.frame, call.arguments[1:]
    if call.name in AGGREGATES:
        check_aggregate(call)
    elif call.name not in ("row_number", "ntile", *RANKS, *SHIFTS, *PICKS) or call.labels or call.schema:
        raise _refusal(call, "Use row_number, a rank, ntile, lag, lead, first_value or last_value, or an aggregate.")
    if call.order or call.filter or call.over.extent == "other":
        raise _refusal(call, "Use a ROWS frame with nothing excluded, or the default one, and ORDER BY within OVER.")
    if call.name in PICKS and call.over.extent == "peers" and (call.name != "first_value" or call.suffix):
        raise _refusal(call, "Give it a ROWS frame.")
    least = 1 if call.name in ("ntile", "nth_value") else 0
    numbers = [*(call.arguments if call.name == "ntile" else later[:1]), *(frame.operands if frame else ())]
    if not all(_is_small(each, least if place == 0 else 0) for place, each in enumerate(numbers)):
        raise _refusal(call, "Write its offsets and counts as whole numbers, up to a million.")
    for each in later:
        check_expression(each)


def check_unnest(call: Call) -> None:
    if call.name not in ("unnest", "unlist", "explode") or len(call.arguments) != 1 or not label_of(call.arguments[0]):
        raise across_persons(excerpt(call), "Use unnest, or explode in Spark, on one list and with no option.")


def _is_small(number: Node, least: int) -> bool:
    return (value := place_of(number)) is not None and least <= value <= _MOST


def _refusal(call: Call, fix: str) -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"{excerpt(call)} cannot be used below the final aggregate: it could raise an error, or depend on the order "
        f"of the rows, which other persons can change. {fix} For public rows, compute it in a view in public_tables."
    )
