"""A mistyped constant would make every row NULL, and the answer pure noise. It depends on no data, so it is refused."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

from dpagg.checker.engine import Engine, TypeOf
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import COMPARISONS, is_constant, is_operator, is_row_node, text_of
from dpagg.checker.tree.nodes import Call, Cast, Expression, Name, Node, Query, Source, Variable
from dpagg.checker.tree.text import excerpt
from dpagg.errors import UnsupportedQueryError

_BLANK, _ONE = build.text(""), build.number(1)
_MOMENT = Cast(build.text("2000-01-01"), "TIMESTAMP")
# Functions that take a pattern, a format, a zone or a unit. With these samples at these places, only it can be wrong.
_SAMPLES: dict[str, dict[int, Expression]] = {
    "regexp_replace": {0: _BLANK, 2: _BLANK},
    r"regexp(_\w+)?|r?like|ilike|\w*like_escape|split|str(ing)?_split_regex|str_to_map|encode": {0: _BLANK},
    "date_format|(from|to)_utc_timestamp|next_day": {0: _MOMENT},
    "date_?(part|trunc)|timezone": {1: _MOMENT},
    "date_?(diff|sub)": {1: _MOMENT, 2: _MOMENT},
    "convert_timezone": {-1: _MOMENT},
    "from_unixtime|format_number": {0: _ONE},
    r"xpath(_\w+)?": {0: build.text("<a/>")},
}
_READS_TIME = "(try_)?to_(date|timestamp(_[nl]tz)?)|(to_)?unix_timestamp"


def check_constants(parts: Iterable[Node | None], type_of: TypeOf, engine: Engine[Any]) -> None:
    """For the clauses of one SELECT."""

    @cache
    def is_fixed(node: Node) -> bool:
        return is_row_node(node) and not isinstance(node, Name | Variable) and all(map(is_fixed, node.children))

    def stands_alone(node: Node) -> bool:
        return isinstance(node, Call | Cast) and is_fixed(node)

    trials: dict[Expression, Node] = {}
    for part in filter(None, parts):
        for node in part.walk(lambda each: isinstance(each, Query | Source) or stands_alone(each)):
            if isinstance(node, Expression):
                found = [node] if stands_alone(node) else filter(is_fixed, _trials(node, type_of))
                trials |= dict.fromkeys(found, node)
    if trials and _complaint(trials, engine):
        for trial, node in trials.items():
            if complaint := _complaint([trial], engine):
                raise UnsupportedQueryError(f"A constant in {excerpt(node)} is not valid. {complaint}")


def _complaint(trials: Iterable[Expression], engine: Engine[Any]) -> str | None:
    try:
        engine.fetch(build.select(None, *(Cast(trial, "VARCHAR") for trial in trials)))
    except Exception as error:  # each engine has its own
        return str(error).strip().partition("\n")[0]
    return None


def _trials(node: Expression, type_of: TypeOf) -> Iterator[Expression]:
    """Expressions that raise if a constant of this node is malformed."""
    if isinstance(node, Call) and len(node.arguments) > 1:
        yield from _on_samples(node, type_of)
        if _ends_in_escape(node):  # DuckDB complains only if a row's text gets that far
            yield replace(node, arguments=(build.text("a"), node.arguments[2], node.arguments[2]))
    if is_operator(node, *COMPARISONS, "BETWEEN", "IN"):
        yield from _implied_casts(node.children, type_of)


def _ends_in_escape(node: Call) -> bool:
    if not (node.name.endswith("like_escape") and len(node.arguments) == 3):
        return False
    pattern, escape = map(text_of, node.arguments[1:])
    return bool(pattern and escape and (len(pattern) - len(pattern.rstrip(escape))) % 2)


def _on_samples(node: Call, type_of: TypeOf) -> Iterator[Expression]:
    """A use of a pattern or a format, with harmless values in place of the row's."""
    name, arguments = node.name, node.arguments
    if len(arguments) == 2 and re.fullmatch("date_?(diff|sub)", name):
        return
    if name == "timezone" and text_of(arguments[0]) is None:
        return
    samples: dict[int, Expression]
    if re.fullmatch(_READS_TIME, name):  # this one raises for a bad format, and not for text that does not fit it
        name, samples = "try_to_timestamp", {0: _BLANK}
    elif name in ("printf", "format", "format_string", "to_char", "to_varchar"):
        places = [0] if name.startswith("to_") else range(1, len(arguments))
        samples = {place: _of_same_type(arguments[place], type_of) for place in places}
    else:
        samples = next((each for names, each in _SAMPLES.items() if re.fullmatch(names, name)), {})
    if samples:
        filled = (samples.get(place, samples.get(place - len(arguments), each)) for place, each in enumerate(arguments))
        kept = (own if is_constant(own) else sample for own, sample in zip(arguments, filled, strict=True))
        yield replace(node, name=name, arguments=tuple(kept))


def _of_same_type(value: Expression, type_of: TypeOf) -> Expression:
    """A constant of its type, or itself if none is known."""
    column = None if is_constant(value) else type_of(value)
    if column and re.fullmatch(r"date|timestamp.*", column.type.lower()):
        return Cast(_MOMENT, column.type)
    if column and column.type.lower() in ("varchar", "string"):
        return build.text("1")
    if column and column.numeric and column.type.lower().strip('"') not in ("null", "void"):
        return Cast(build.number(0), column.type)
    return value


def _implied_casts(operands: tuple[Any, ...], type_of: TypeOf) -> Iterator[Expression]:
    """The conversions of text that the engine would add in order to compare these."""
    texts = [operand for operand in operands if text_of(operand) is not None]
    subject = next((operand for operand in operands if not is_constant(operand)), None) if texts else None
    column = type_of(subject) if subject else None
    if column and re.fullmatch(r"(?!varchar$|string|enum)[\w ,()\[\]]+", column.type.lower()):
        yield from (Cast(text, column.type) for text in texts)
