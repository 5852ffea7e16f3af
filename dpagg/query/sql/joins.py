"""Joins to public tables. Each private row must match at most one public row, so that it still counts once."""

from typing import Any

from sqlglot import exp

from dpagg.errors import UnsupportedQueryError
from dpagg.query.sql.engine import Engine
from dpagg.query.sql.rowwise import check_expression, join_items
from dpagg.query.sql.syntax import clauses, excerpt, fold, over_same_rows, select_all
from dpagg.query.sql.typed import Typed
from dpagg.query.sql.widen import Growth, Widening


def _refusal(problem: str) -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"This join cannot be protected: {problem}. Join a public table with JOIN, or with LEFT JOIN after the "
        "private one, on equal columns of the same type, where the public table has each key once."
    )


def check_join_kinds(select: exp.Expr, private: list[bool]) -> None:
    """`private` says which of the joined items read the private table."""
    if private.count(True) != 1:
        raise _refusal("the private table must appear in it exactly once")
    for place, join in enumerate(select.args.get("joins") or [], 1):
        kind = " ".join(word for word in (join.method, join.side, join.kind) if word)
        if kind not in ("", "INNER", "LEFT", "LEFT OUTER") or clauses(join) - {"this", "side", "kind", "on", "using"}:
            raise _refusal(f"it is a {kind} JOIN")
        if private[place] and (join.side or place > 1):
            raise _refusal("the private table comes too late")
        if join.args.get("on"):
            check_expression(join.args["on"])


def guard_joins(
    select: exp.Expr, private: list[bool], engine: Engine[Any], widening: Widening
) -> list[tuple[exp.Expr, str]]:
    """Check each join's keys, and guard its condition.

    Returns, for each, a query on the public side that must find no rows, and the refusal if it finds any.
    """
    duplicates: list[tuple[exp.Expr, str]] = []
    joins = select.args.get("joins") or []
    if joins:
        _name_items(select)
    for place, join in enumerate(joins):
        before, through = over_same_rows(select, [exp.Star()]), over_same_rows(select, [exp.Star()])
        before.set("joins", before.args["joins"][:place])
        through.set("joins", through.args["joins"][: place + 1])
        rest, public = before, select_all(join.this.copy())
        if private[place + 1]:
            rest, public = public, rest
        pairs = _guard_condition(join, public, rest, engine, Typed(through, engine, widening))
        if not pairs:
            raise _refusal("it has no condition that equates a public column with a private value")
        for query, side in ((public, 0), (rest, 1)):
            query.set("expressions", [pair[side].as_(f"c{number}") for number, pair in enumerate(pairs)])
        for pair, one, other in zip(pairs, engine.columns(public), engine.columns(rest), strict=True):
            if one.type != other.type:
                raise _refusal(f"{excerpt(pair[0])} is {one.type}, and is compared with {other.type}")
            if engine.is_collated(public, one.name) or engine.is_collated(rest, other.name):
                raise _refusal(f"{excerpt(pair[0])} is compared under a collation")
        if not join.args.get("using"):
            _check_sides_apart(rest, public, engine)
        names = [f"c{number}" for number in range(len(pairs))]
        keyed = exp.select("1").from_(public.subquery("keys")).where(*(f"{name} IS NOT NULL" for name in names))
        repeated = str(_refusal(f"the public table repeats a value of {', '.join(excerpt(p[0]) for p in pairs)}"))
        duplicates.append((keyed.group_by(*names).having("count(*) > 1").limit(1), repeated))
        _drop_repeats(join_items(select)[0 if private[place + 1] else place + 1], [pair[0] for pair in pairs])
    return duplicates


def _check_sides_apart(values: exp.Select, public: exp.Select, engine: Engine[Any]) -> None:
    """Have the engine confirm that the private values do not read the public table, by any spelling or macro.

    With that table joined in twice, any name that it supplies is ambiguous.
    """
    probe = values.copy()
    for _ in range(2):
        probe.append("joins", exp.Join(this=public.args["from_"].this.copy(), kind="CROSS"))
    try:
        engine.columns(probe)
    except UnsupportedQueryError:
        raise _refusal("its private value uses a name that the public table has too") from None


def _drop_repeats(public: exp.Expr, keys: list[exp.Expr]) -> None:
    """The table is read again after its check, and may have changed. A key that is now repeated matches nothing."""
    times = exp.Window(
        this=exp.Anonymous(this="count", expressions=[exp.Star()]), partition_by=[key.copy() for key in keys]
    )
    counted = select_all(public.copy()).select(times.as_("__dpagg_times"))
    once = select_all(counted.subquery("counted")).where("__dpagg_times = 1")
    once.expressions[0].set("except_", [exp.column("__dpagg_times")])
    public.replace(exp.Subquery(this=once, alias=exp.TableAlias(this=public.args["alias"].this.copy())))


def _name_items(select: exp.Expr) -> None:
    """Give each side a name of its own, so that a qualified column means the same in a check as in the join."""
    items = join_items(select)
    for place, item in enumerate(items):
        if not item.alias:
            inner = item.this.args.get("alias") if isinstance(item.this, exp.Subquery) else None  # as in FROM (people)
            name = inner.this.copy() if inner else exp.to_identifier(f"__dpagg_side_{place}")
            item.set("alias", exp.TableAlias(this=name))
    if len({item.alias.lower() for item in items}) < len(items):
        raise _refusal("two of its tables have the same name, so give each an alias")


def _guard_condition(
    join: exp.Expr, public: exp.Select, rest: exp.Select, engine: Engine[Any], typed: Typed
) -> list[tuple[Any, Any]]:
    """The (public column, private value) pairs that must be equal. Further conditions only remove matches.

    The column is written with its table, and the value holds no name that the public table could supply.
    """
    if using := join.args.get("using"):
        return [(exp.column(name.name, quoted=True),) * 2 for name in using]
    table = public.args["from_"].this.args["alias"].this
    alias = fold(table.name)
    names, others = ({fold(column.name) for column in engine.columns(side)} for side in (public, rest))

    def may_be_public(node: exp.Expr) -> bool:
        return isinstance(node, exp.Column) and fold(node.parts[0].name) in {alias, *names}

    def is_public(node: exp.Expr) -> bool:
        if not isinstance(node, exp.Column) or node.db or fold(node.name) not in names:
            return False
        if not node.table and fold(node.name) in others:  # after USING, the engine takes it for the other side's
            raise _refusal(f"{excerpt(node)} is in more than one of its tables, so write it with its table's name")
        return fold(node.table) in ("", alias)

    pairs = []
    guarded: list[exp.Expr] = []
    for condition in _conjuncts(join.args.get("on")):
        sides = [condition.this.unnest(), condition.expression.unnest()] if isinstance(condition, exp.EQ) else []
        for column, value in (sides, sides[::-1]) if sides else ():
            if is_public(column) and not any(map(may_be_public, value.walk())):
                pairs.append((column.copy(), typed.value(value, Growth.NONE)))
                qualified = exp.Column(this=column.this.copy(), table=table.copy())
                guarded.append(exp.EQ(this=qualified, expression=exp.paren(pairs[-1][1])))
                break
        else:
            guarded.append(typed.condition(condition))
    join.set("on", exp.and_(*guarded) if guarded else None)
    return pairs


def _conjuncts(condition: exp.Expr | None) -> list[exp.Expr]:
    if condition is None:
        return []
    condition = condition.unnest()
    return (
        [*_conjuncts(condition.this), *_conjuncts(condition.expression)]
        if isinstance(condition, exp.And)
        else [condition]
    )
