"""Splits one protected SELECT in two: the rows that it aggregates, and what it does with the release."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from sqlglot import exp

from dpagg.core.aggregates import Call
from dpagg.errors import UnsupportedQueryError
from dpagg.query.columns import not_numeric
from dpagg.query.plan import Plan, make_key, make_plan
from dpagg.query.policy import Policy
from dpagg.query.sql.calls import Site, from_text, literal
from dpagg.query.sql.engine import Column, Engine
from dpagg.query.sql.names import Names
from dpagg.query.sql.rowwise import is_aggregated, is_constant
from dpagg.query.sql.source import Source
from dpagg.query.sql.syntax import excerpt, over_same_rows
from dpagg.query.sql.typed import Typed


@dataclass(frozen=True)
class Block:
    """`rows` gives the plan's input. `keys` are the key expressions, and `results` each site's place in the plan.

    `key_types` has the engine's type for each key that Arrow holds as another kind of number, and else None.
    """

    plan: Plan
    rows: exp.Select
    names: Names
    keys: list[exp.Expr]
    key_types: list[str | None]
    results: list[int]


def plan_block(
    select: exp.Select, sites: list[Site], source: Source, engine: Engine[Any], policy: Policy, confidence: float | None
) -> Block:
    """The `confidence` is for the calls that are marked as direct, wherever they are written."""
    level = source.rewrite_from(select)
    if level is None:
        raise UnsupportedQueryError(f"Each dp_ call must read {policy.table}. Use avg() or count() on a public table.")
    rows = over_same_rows(select, [exp.Star()])
    names = Names(select, [column.name for column in engine.columns(rows)])
    typed = Typed(select, engine, source.widening)
    if where := select.args.get("where"):
        rows.set("where", exp.Where(this=typed.condition(names.resolved(where.this))))

    keys = list({names.normal(key): key for key in _group_keys(select, names) if not is_constant(key)}.values())
    values = {names.normal(value := names.resolved(site.value)): value for site in sites}
    pairs = [(_call(site, engine), list(values).index(names.normal(names.resolved(site.value)))) for site in sites]
    if confidence:
        direct = [pair for site, pair in zip(sites, pairs, strict=True) if "direct" in site.node.meta]
        pairs = [(pair[0].flat(confidence), pair[1]) if pair in direct else pair for pair in pairs]
    calls = list(dict.fromkeys(pairs))

    items = [typed.column(key).as_(f"k{place}") for place, key in enumerate(keys)]
    items += [typed.value(value).as_(f"v{place}") for place, value in enumerate(values.values())]
    items += [exp.column(source.unit_name(level)).as_("u")] if policy.unit else []
    rows.set("expressions", items)
    columns = {column.name: column for column in engine.columns(rows)}
    for call, place in calls:
        if not (call.function.counts or columns[f"v{place}"].numeric):
            kind = "an enum" if columns[f"v{place}"].enum else columns[f"v{place}"].type.partition("(")[0]
            raise not_numeric(call.function.name, kind, engine.dialect)
    for name, what in [*((f"k{p}", excerpt(key)) for p, key in enumerate(keys)), ("u", policy.unit)]:
        if what and engine.is_collated(rows, name):
            raise UnsupportedQueryError(
                f"{what} has a collation, so a group could show one person's spelling. Store it without one, "
                "and use lower() to ignore case."
            )
    rows.set("expressions", [_for_arrow(item, columns[item.alias]) for item in items])

    schema = engine.arrow_schema(rows)
    planned = [make_key(policy, names.of_key(key), schema.field(f"k{p}").type) for p, key in enumerate(keys)]
    plan = make_plan(policy, planned, calls, schema.field("u").type if policy.unit else None)
    key_columns = (columns[f"k{place}"] for place in range(len(keys)))
    key_types = [column.type if column.numeric and column.cast else None for column in key_columns]
    return Block(plan, rows, names, keys, key_types, [calls.index(pair) for pair in pairs])


def _group_keys(select: exp.Select, names: Names) -> Iterator[exp.Expr]:
    group = select.args.get("group")
    if group and group.args.get("all"):
        yield from (names.resolved(item.unalias()) for item in select.expressions if not is_aggregated(item))
    for written in group.expressions if group else []:
        for key in written.expressions if isinstance(written, exp.Tuple) else [written.unnest()]:
            if isinstance(key, exp.Literal) and key.is_int:
                item = dict(enumerate(select.expressions, 1)).get(int(key.name))
                if item is None or is_aggregated(item):
                    raise UnsupportedQueryError(f"GROUP BY {key.name} must be the place of a key in the select list.")
                key = item.unalias()
            yield names.resolved(key)


def _call(site: Site, engine: Engine[Any]) -> Call:
    def constant(node: exp.Expr) -> object:
        try:
            return literal(node)
        except LookupError:
            query = exp.select(exp.cast(engine.guard(node.copy()), "TEXT"))
            engine.columns(query)
            return from_text(engine.fetch(query)[0][0].as_py())

    return Call.of(site.name, **{name: constant(node) for name, node in site.arguments.items()})


def _for_arrow(item: exp.Expr, column: Column) -> exp.Expr:
    if column.name.startswith("v") and not column.numeric:  # only counted
        return exp.case().when(exp.paren(item.this).is_(exp.null()).not_(), exp.true()).as_(column.name)
    if column.cast:
        cast = {"v": "DOUBLE", "u": "VARCHAR", "k": column.cast}[column.name[0]]
        value = exp.cast(item.this, "VARCHAR") if cast == column.cast else item.this  # a BIGNUM has no direct cast
        return exp.TryCast(this=value, to=exp.DataType.build(cast)).as_(column.name)
    return item
