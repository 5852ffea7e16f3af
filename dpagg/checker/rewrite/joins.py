"""Joins to public tables. Each private row must match at most one public row, so that it still counts once."""

from dataclasses import dataclass, replace
from typing import Any

from dpagg.checker.engine import Engine
from dpagg.checker.resolve.conditions import conjuncts
from dpagg.checker.rewrite.constants import check_constants
from dpagg.checker.rewrite.guard import Scope
from dpagg.checker.rewrite.widen import Growth, Widening
from dpagg.checker.rules.protected import join_refusal
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import CLOCKS, bare_name, fold, is_operator, joined
from dpagg.checker.tree.nodes import (
    Alias,
    Derived,
    Expression,
    Group,
    Item,
    Join,
    Limit,
    Name,
    Node,
    Over,
    Select,
    Source,
    Star,
)
from dpagg.checker.tree.text import excerpt
from dpagg.errors import UnsupportedQueryError

_TIMES = "__dpagg_times"


@dataclass(frozen=True)
class MustBeEmpty:
    """A query on a public table, and the refusal if it finds a row."""

    query: Select
    refusal: str


def guard_join(join: Join, is_right_private: bool, engine: Engine[Any], widening: Widening) -> tuple[Join, MustBeEmpty]:
    """Check a join's keys, and guard its condition. Its two sides are in their final form."""
    join = _with_names(join)
    public, rest = (join.left, join.right) if is_right_private else (join.right, join.left)
    assert isinstance(public, Derived)
    scope = Scope((), replace(join, kind="CROSS", condition=None) if join.condition else join, engine, widening)
    check_constants([join.condition], scope.type_of, engine)
    pairs, condition = _pairs(join, public, rest, scope)
    if not pairs:
        raise join_refusal("it has no condition that equates a public column with a private value")
    columns = [column for column, _ in pairs]
    keys, values = build.select(public, *columns), build.select(rest, *(value for _, value in pairs))
    for column, one, other in zip(columns, engine.columns(keys), engine.columns(values), strict=True):
        if one.type != other.type:
            raise join_refusal(f"{excerpt(column)} is {one.type}, and is compared with {other.type}")
        if engine.is_collated(keys, one.name) or engine.is_collated(values, other.name):
            raise join_refusal(
                f"{excerpt(column)} is or may be compared under a collation, like text or an enum in a struct or list"
            )
    if not join.using:
        _check_sides_apart(values, public, engine)
    once = _without_repeats(public, columns)
    join = replace(join, left=once if is_right_private else rest, right=rest if is_right_private else once)
    repeated = join_refusal(f"the public table repeats a value of {', '.join(map(excerpt, columns))}")
    return replace(join, condition=condition), MustBeEmpty(_repeats(keys), str(repeated))


def _with_names(join: Join) -> Join:
    """Give each side a name of its own, so that a qualified column means the same in a check as in the join."""

    def named(side: Source, place: int) -> Source:
        is_bare = isinstance(side, Derived) and not side.alias.name
        return Derived(side.query, Alias(f"__dpagg_side_{place}")) if isinstance(side, Derived) and is_bare else side

    join = replace(join, left=named(join.left, 0), right=named(join.right, len(joined(join.left))))
    names = [fold(item.alias.name) for item in joined(join) if isinstance(item, Derived)]
    if len(set(names)) < len(names):
        raise join_refusal("two of its tables have the same name, so give each an alias")
    return join


def _pairs(
    join: Join, public: Derived, rest: Source, scope: Scope
) -> tuple[list[tuple[Expression, Expression]], Expression | None]:
    """The (public column, private value) pairs that must be equal, and the guarded condition.

    Further conditions only remove matches. The column is written with its table, and the value holds no name that
    the public table could supply.
    """
    if join.using:
        return [(build.name(name), build.name(name)) for name in join.using], None
    alias = fold(public.alias.name)
    names, others = ({fold(c.name) for c in scope.engine.columns(build.select_all(side))} for side in (public, rest))

    def may_be_public(node: Node) -> bool:
        return isinstance(node, Name) and fold(node.parts[0]) in {alias, *names} and bare_name(node) not in CLOCKS

    def is_public(node: Name) -> bool:
        *table, name = map(fold, node.parts)
        if name in names and not table and name in others:  # after USING, the engine takes it for the other side's
            raise join_refusal(f"{excerpt(node)} is in more than one of its tables, so write it with its table's name")
        return name in names and table in ([], [alias])

    pairs: list[tuple[Expression, Expression]] = []
    guarded: list[Expression] = []
    for condition in conjuncts(join.condition):
        sides: Any = condition.children
        for column, value in (sides, sides[::-1]) if is_operator(condition, "=") else ():
            if isinstance(column, Name) and is_public(column) and not any(map(may_be_public, value.walk())):
                pairs.append((column, scope.value(value, Growth.NONE)))
                guarded.append(build.operator("=", build.name(public.alias.name, column.parts[-1]), pairs[-1][1]))
                break
        else:
            guarded.append(scope.condition(condition))
    return pairs, build.all_of(guarded)


def _check_sides_apart(values: Select, public: Source, engine: Engine[Any]) -> None:
    """Have the engine confirm that the private values do not read the public table, by any spelling or macro.

    With that table joined in twice, any name that it supplies is ambiguous.
    """
    assert values.source
    try:
        engine.columns(replace(values, source=Join(Join(values.source, public, "CROSS"), public, "CROSS")))
    except UnsupportedQueryError:
        raise join_refusal("its private value uses a name that the public table has too") from None


def _repeats(keys: Select) -> Select:
    names = tuple(build.name(item.alias) for item in keys.items)
    return Select(
        (Item(build.number(1)),),
        Derived(keys, Alias("keys")),
        where=build.all_of([build.operator("IS NOT NULL", name) for name in names]),
        group=Group(names),
        having=build.operator(">", build.count_rows(), build.number(1)),
        limit=Limit(build.number(1), None),
    )


def _without_repeats(public: Derived, keys: list[Expression]) -> Derived:
    """The table is read again after its check, and may have changed. A key that is now repeated matches nothing."""
    counted = Select((build.STAR, Item(replace(build.count_rows(), over=Over(tuple(keys))), _TIMES)), public)
    is_once = build.operator("=", build.name(_TIMES), build.number(1))
    once = Select((Item(Star(excluded=((_TIMES,),))),), Derived(counted, Alias("counted")), is_once)
    return Derived(once, Alias(public.alias.name))
