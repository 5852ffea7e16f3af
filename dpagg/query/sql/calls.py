"""Finds the dp_ calls in a query and takes their arguments apart."""

from dataclasses import dataclass
from decimal import Decimal, InvalidOperation

from sqlglot import exp

from dpagg.core.aggregates import FUNCTIONS
from dpagg.errors import ArgumentError, UnsupportedQueryError
from dpagg.query.sql.syntax import excerpt, fold


def is_dp_call(node: exp.Expr) -> bool:
    return isinstance(node, exp.Anonymous) and fold(node.name) in {f"dp_{name}" for name in FUNCTIONS}


@dataclass(frozen=True, eq=False)
class Site:
    """One call as written: its node, the SELECT that it aggregates in, and its arguments."""

    node: exp.Expr
    select: exp.Select
    name: str
    value: exp.Expr
    arguments: dict[str, exp.Expr]


def find_sites(query: exp.Expr) -> list[Site]:
    return [_site(node) for node in query.find_all(exp.Anonymous, bfs=False) if is_dp_call(node)]


def by_select(sites: list[Site]) -> list[tuple[exp.Select, list[Site]]]:
    """Each SELECT that holds calls, with its calls. Outer ones come first."""
    selects = sorted({id(site.select): site.select for site in sites}.values(), key=lambda select: select.depth)
    return [(select, [site for site in sites if site.select is select]) for select in selects]


def _site(node: exp.Expr) -> Site:
    name = fold(node.name).removeprefix("dp_")
    kind, select = FUNCTIONS[name], node.find_ancestor(exp.Query)
    optional = f" [, {', '.join(kind.optional)}]" if kind.optional else ""
    usage = f"dp_{name}({', '.join(('x', *kind.required))}{optional})"
    if not isinstance(select, exp.Select) or (isinstance(node.parent, exp.Dot) and node.arg_key == "expression"):
        raise UnsupportedQueryError(f"Write {usage} as a plain call in a SELECT, with no prefix or dot before it.")
    if node.arg_key == "this" and isinstance(node.parent, exp.Window | exp.Filter):
        raise UnsupportedQueryError(
            f"dp_{name} cannot be a window function (OVER) or take FILTER. Use GROUP BY, and "
            "CASE WHEN ... THEN x END to leave rows out."
        )
    if modifier := next((each for each in node.expressions if isinstance(each, exp.Distinct | exp.Order)), None):
        raise UnsupportedQueryError(
            f"dp_{name} cannot take DISTINCT. To count persons, use protect(..., unit=...) and dp_count(1, eps)."
            if isinstance(modifier, exp.Distinct)
            else f"dp_{name} cannot take ORDER BY, and its result does not depend on order. Leave it out."
        )
    names, given = ["x", *kind.required, *kind.optional], {}
    for place, argument in enumerate(node.expressions):
        named = isinstance(argument, exp.PropertyEQ | exp.Kwarg)
        key = fold(argument.this.name) if named else names[place] if place < len(names) else ""
        if key in given or key not in ("x", *kind.parameters):
            options = f", and the named options {', '.join((*kind.options, 'confidence'))}"
            raise ArgumentError(f"Unexpected argument {excerpt(argument)}. The call is {usage}{options}.")
        given[key] = argument.expression if named else argument
    needed = names if set(kind.optional) & set(given) else ["x", *kind.required]
    if missing := [key for key in needed if key not in given]:
        raise ArgumentError(f"dp_{name} is missing its argument {missing[0]}. The call is {usage}.")
    if isinstance(given["x"], exp.Star):
        raise ArgumentError(f"dp_{name} takes a value, not *. To count rows, write dp_count(1, eps).")
    return Site(node, select, name, given.pop("x"), given)


def from_text(text: str | None) -> object:
    """An argument that an engine has printed: a number with every digit as typed, or else the text."""
    try:
        return None if text is None else Decimal(text)
    except InvalidOperation:
        return text


def literal(node: exp.Expr) -> object:
    """The value of a literal. Anything else raises LookupError, and is left to the engine."""
    node = node.unnest()
    if isinstance(node, exp.Null):
        return None
    if isinstance(node, exp.Boolean):
        return node.this
    if isinstance(node, exp.Literal):
        return from_text(node.name)
    if isinstance(node, exp.Neg) and isinstance(number := literal(node.this), Decimal):
        return number.copy_negate()
    raise LookupError
