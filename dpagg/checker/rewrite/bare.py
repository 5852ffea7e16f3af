"""Comparisons that cannot raise, as they convert nothing. They need no guard, so the engine can plan by them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from dpagg.checker.engine import Column, Engine
from dpagg.checker.resolve.columns import label_of
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import COMPARISONS, is_constant, is_operator, text_of
from dpagg.checker.tree.nodes import Cast, Expression, Node
from dpagg.errors import UnsupportedQueryError

# No floats: a file's statistics leave NaN out.
_FAMILIES = (re.compile(r"u?(tiny|small|big)int|u?int(eger)?|decimal\(.*\)"), re.compile(r"date|timestamp(_ntz)?"))
_TEXT = ("varchar", "string")

Fit = tuple[Expression, str]  # a constant, and the type of the column that it is compared with


def bare(
    conditions: Sequence[Expression], columns: Mapping[str, Column], engine: Engine[Any]
) -> dict[Expression, Expression]:
    """A form that needs no guard, for each condition that has one."""
    plain = {each: tests for each in conditions if None not in (tests := _tests(each, columns))}
    pairs = ((each, kind) for tests in plain.values() for test, kind in filter(None, tests) for each in test.children)
    fitted = _fitted([pair for pair in dict.fromkeys(pairs) if not label_of(pair[0])], engine)

    def form(node: Any) -> Any:
        if is_operator(node, "AND", "OR", "NOT"):
            return node.map(form)
        kind = _shared_type(node, columns) or ""
        return node.map(lambda each: each if label_of(each) else fitted[each, kind])

    found = {}
    for condition in plain:
        try:
            found[condition] = form(condition)
        except KeyError:  # one of its constants does not fit
            continue
    return found


def _tests(condition: Node, columns: Mapping[str, Column]) -> list[tuple[Node, str] | None]:
    if is_operator(condition, "AND", "OR", "NOT"):
        return [test for each in condition.children for test in _tests(each, columns)]
    return [(condition, kind) if (kind := _shared_type(condition, columns)) else None]


def _shared_type(test: Node, columns: Mapping[str, Column]) -> str | None:
    """Of a comparison that holds nothing but constants and columns of one type."""
    kinds = {
        columns[label].type if (label := label_of(each)) else "" for each in test.children if not is_constant(each)
    }
    if not is_operator(test, *COMPARISONS[:6], "BETWEEN", "IN") or len(kinds) != 1:
        return None
    if len({text_of(each) is None for each in test.children if is_constant(each)}) > 1:
        return None  # a typed constant decides how the texts beside it are read
    (kind,) = kinds
    return kind if kind.lower() in _TEXT or _family(kind) else None


def _family(kind: str) -> re.Pattern[str] | None:
    return next((family for family in _FAMILIES if family.fullmatch(kind.lower())), None)


def _fitted(pairs: Sequence[Any], engine: Engine[Any]) -> dict[Fit, Expression]:
    """Each constant in its column's type, if that loses nothing. Else the engine would convert the column."""
    found = {(each, kind): each for each, kind in pairs if kind.lower() in _TEXT and text_of(each) is not None}
    casts = {(each, kind): Cast(each, kind, is_try=True) for each, kind in pairs if kind.lower() not in _TEXT}
    questions = [
        question
        for (constant, _), cast in casts.items()
        for question in (build.call("typeof", constant), engine.guard(build.operator("=", cast, constant)))
    ]
    if not questions:
        return found
    try:
        engine.columns(query := build.select(None, *questions))
    except UnsupportedQueryError:  # the guarded form gets the engine's complaint
        return found
    answers = [column[0].as_py() for column in engine.fetch(query).columns]
    for ((constant, kind), cast), own, is_same in zip(casts.items(), answers[::2], answers[1::2], strict=True):
        if is_same and _family(kind) is (_FAMILIES[1] if text_of(constant) else _family(own)):
            found[constant, kind] = engine.guard(cast)
    return found
