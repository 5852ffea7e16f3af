"""The built-in functions whose errors try() lets through, so that one row could make a protected query fail.

Each such error follows from a mode, such as a unit or a time zone, and from the arguments' types. So the mode must
be a constant, and the call is tried on made-up values of those types. A test tries every other built-in function.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from dpagg.checker.engine import TypeOf
from dpagg.checker.rewrite.lambdas import StandIns, closed, within
from dpagg.checker.tree.inspect import is_call, is_constant, text_of
from dpagg.checker.tree.nodes import Call, Cast, Expression, Name, Node, Variable
from dpagg.checker.tree.text import excerpt
from dpagg.duckdb.language import write_expression
from dpagg.errors import UnsupportedQueryError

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

Bodies = Callable[[Call], list[Expression]]  # what a call stands for, if it is a macro's
Complaint = Callable[[str], str | None]  # the error that a constant expression raises


def check_cannot_raise(expression: Expression, type_of: TypeOf, bodies: Bodies, complaint: Complaint) -> None:
    seen: set[object] = set()

    def check(node: Node, stand_ins: StandIns) -> None:
        if (visit := (node, *stand_ins.items())) in seen:
            return
        seen.add(visit)
        if isinstance(node, Variable) and node.parts[1:] and type_of(Name(node.parts)):
            raise UnsupportedQueryError(
                f"A macro's {excerpt(node)} could mean a table's column. Give the table an alias."
            )
        for problem in _problems(node, lambda part: type_of(closed(part, stand_ins)), complaint):
            raise UnsupportedQueryError(
                f"{excerpt(node)} can raise an error that DuckDB cannot turn into NULL. {problem}"
            )
        for child in node.children:
            check(child, within(node, child, stand_ins))
        for body in bodies(node) if isinstance(node, Call) else ():
            if any(map(_reads_zone, body.walk())):
                raise UnsupportedQueryError(
                    f"The macro in {excerpt(node)} raises on an unknown time zone. Use try_strptime."
                )
            check(body, stand_ins)

    check(expression, {})


def with_lenient_zones(node: Any) -> Any:
    node = node.map(with_lenient_zones)
    return replace(node, name="try_strptime", is_own=True) if _reads_zone(node) else node


def _reads_zone(node: Node) -> bool:
    return is_call(node, "strptime") and bool(node.children) and "Z" in (text_of(node.children[-1]) or "Z")


def _problems(node: Node, type_of: TypeOf, complaint: Complaint) -> Iterator[str]:
    name, given = (node.name, node.arguments) if isinstance(node, Call) else ("", ())
    if re.fullmatch(REFUSED, name):
        yield "Compute it in a table first."
    if isinstance(node, Cast) and re.search(r"\b(BIGNUM|VARINT|BIT|BITSTRING)\b", node.type.upper()):
        source = type_of(node.operand)
        if source is None or "JSON" in source.type:
            yield "Cast it to VARCHAR first."
    modes = next((places for names, places in MODES.items() if re.fullmatch(names, name)), None)
    if modes is None:
        return
    texts = []
    for place, argument in enumerate(given):
        if is_constant(argument):
            texts.append(write_expression(argument))
        elif (column := type_of(argument)) is None:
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
