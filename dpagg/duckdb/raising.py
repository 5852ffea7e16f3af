"""The built-in functions whose errors try() lets through, so that one row could make a protected query fail.

Each such error follows from a mode, such as a unit or a time zone, and from the arguments' types. So the mode must
be a constant, and the call is tried on made-up values of those types. A test tries every other built-in function.
"""

import re
from collections.abc import Callable, Iterator

from sqlglot import exp

from dpagg.errors import UnsupportedQueryError
from dpagg.query.sql.engine import TypesOf
from dpagg.query.sql.rowwise import is_constant
from dpagg.query.sql.syntax import arguments_of, excerpt, fold, render

# For each pattern of names, the places of the modes.
MODES: dict[str, tuple[int, ...]] = {
    r"date_?(part|trunc|diff|sub)|time_bucket|timezone": (0,),
    r"week|weekday|weekofyear|yearweek|dayofweek|dayofyear|isodow|isoyear|era|timezone_(hour|minute)|epoch_ms": (),
    r"make_timestamptz": (6,),
    r"(not_)?i?like_escape": (1, 2),
    r"array_length|(list_|array_)?aggr(egate)?": (1,),
}
# The errors of these follow from the values.
REFUSED = r"json_deserialize_sql|variant_bytes_to_variant|equi_width_bins|__.*"
_SAMPLES = ("2020-01-01 01:00:00", "01:00:00", "[1]", "1")

Bodies = Callable[[exp.Expr], list[exp.Expr]]  # what a call stands for, if it is a macro's
Complaint = Callable[[str], str | None]  # the error that a constant expression raises


def check_cannot_raise(expression: exp.Expr, types_of: TypesOf, bodies: Bodies, complaint: Complaint) -> None:
    for node in list(expression.walk()):
        for problem in _problems(node, types_of, complaint):
            raise UnsupportedQueryError(
                f"{excerpt(node)} can raise an error that DuckDB cannot turn into NULL. {problem}"
            )
        for body in bodies(node):
            if any(map(_reads_zone, body.walk())):
                raise UnsupportedQueryError(f"The macro {node.name} raises on an unknown time zone. Use try_strptime.")
            call = node.parent if isinstance(node.parent, exp.Dot) and node.arg_key == "expression" else node
            call.replace(body)  # for a moment, so that its names mean what they would there
            check_cannot_raise(body, types_of, bodies, complaint)
            body.replace(call)


def with_lenient_zones(expression: exp.Expr) -> None:
    for node in filter(_reads_zone, expression.walk()):
        node.set("this", "try_strptime")


def _reads_zone(node: exp.Expr) -> bool:
    if not (isinstance(node, exp.Anonymous) and fold(node.name) == "strptime" and node.expressions):
        return False
    return not node.expressions[-1].is_string or "Z" in node.expressions[-1].name


def _problems(node: exp.Expr, types_of: TypesOf, complaint: Complaint) -> Iterator[str]:
    name, given = _as_call(node)
    if re.fullmatch(REFUSED, name):
        yield "Compute it in a table first."
    if isinstance(node, exp.Cast) and re.search(r"\b(BIGNUM|BIT)\b", node.to.sql("duckdb")):
        (source,) = types_of([node.this])
        if source is None or "JSON" in source.type:
            yield "Cast it to VARCHAR first."
    modes = next((places for names, places in MODES.items() if re.fullmatch(names, name)), None)
    if modes is None:
        return
    texts = []
    for place, (argument, column) in enumerate(zip(given, types_of(given), strict=True)):
        if is_constant(argument):
            texts.append(render(argument, "duckdb"))
        elif column is None:
            yield "Its arguments' types cannot be told here, so compute them in a subquery."
        elif (place in modes and len(given) > 1) or (name == "time_bucket" and column.type == "VARCHAR"):
            yield "Give its unit, time zone or pattern as a constant."
        else:
            kind = "VARCHAR" if column.enum else column.type
            texts.append("coalesce(" + ", ".join(f"TRY_CAST('{each}' AS {kind})" for each in _SAMPLES) + ")")
    if name.endswith("like_escape") and len(texts) == 3:  # a stray escape raises only on text that gets that far
        for pattern in (texts[1], f"lower({texts[1]})"):
            if complaint(f"if((length({pattern}) - length(rtrim({pattern}, {texts[2]}))) % 2, error(''), 0)"):
                yield "Its pattern must not end with the escape character."
    if said := complaint(f"{name}({', '.join(texts)})"):
        yield f"A constant or a type in it is not valid. {said}"


def _as_call(node: exp.Expr) -> tuple[str, list[exp.Expr]]:
    if isinstance(node, exp.AtTimeZone):
        return "timezone", [node.args["zone"], node.this]
    if isinstance(node, exp.Extract):
        return "date_part", [exp.Literal.string(node.this.name), node.expression]
    if isinstance(node, exp.DayOfWeek):
        return "dayofweek", [node.this]
    if isinstance(node, exp.Escape) and (like := node.this.find(exp.Like, exp.ILike)):
        return f"{like.key}_escape", [like.this, like.expression, node.expression]
    return (fold(node.name), arguments_of(node)) if isinstance(node, exp.Anonymous) else ("", [])
