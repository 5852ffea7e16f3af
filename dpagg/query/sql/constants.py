"""A mistyped constant would make every row NULL, and the answer pure noise. It depends on no data, so it is refused."""

import re
from collections.abc import Iterator
from typing import Any

from sqlglot import exp

from dpagg.errors import UnsupportedQueryError
from dpagg.query.sql.calls import is_dp_call
from dpagg.query.sql.engine import Column, Engine
from dpagg.query.sql.rowwise import from_item, is_constant, is_row_node
from dpagg.query.sql.syntax import excerpt, fold, over_same_rows, own_nodes

_COMPARISONS = (exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE, exp.NullSafeEQ, exp.NullSafeNEQ, exp.Between, exp.In)
_COMPUTED = (exp.Cast, exp.Anonymous, exp.Div, exp.IntDiv, exp.Mod)
_MATCHES = (exp.RegexpLike, exp.RegexpFullMatch, exp.SimilarTo, exp.Like, exp.ILike)
_BLANK, _ONE = exp.Literal.string(""), exp.Literal.number(1)
_MOMENT = exp.cast(exp.Literal.string("2000-01-01"), "TIMESTAMP")
# Functions that take a pattern, a format, a zone or a unit. With these samples at these places, only it can be wrong.
_SAMPLES: dict[str, dict[int, exp.Expr]] = {
    "regexp_replace": {0: _BLANK, 2: _BLANK},
    r"regexp(_\w+)?|r?like|ilike|\w*like_escape|split|str(ing)?_split_regex|str_to_map|encode": {0: _BLANK},
    "date_format|(from|to)_utc_timestamp|next_day": {0: _MOMENT},
    "date_?(part|trunc)|timezone": {1: _MOMENT},
    "date_?(diff|sub)": {1: _MOMENT, 2: _MOMENT},
    "convert_timezone": {-1: _MOMENT},
    "from_unixtime|format_number": {0: _ONE},
    r"xpath(_\w+)?": {0: exp.Literal.string("<a/>")},
}
_READS_TIME = "(try_)?to_(date|timestamp(_[nl]tz)?)|(to_)?unix_timestamp"


def check_constants(select: exp.Expr, engine: Engine[Any]) -> None:
    trials = [(node, trial) for node in own_nodes(select) for trial in _trials(node, select, engine)]
    if trials and _complaint([trial for _, trial in trials], engine):
        for node, trial in trials:
            if complaint := _complaint([trial], engine):
                raise UnsupportedQueryError(f"A constant in {excerpt(node)} is not valid. {complaint}")


def _complaint(trials: list[exp.Expr], engine: Engine[Any]) -> str | None:
    texts = (exp.Cast(this=trial.copy(), to=exp.DataType.build("TEXT")) for trial in trials)
    try:
        engine.fetch(exp.select(*(text.as_(f"c{place}") for place, text in enumerate(texts))))
    except Exception as error:  # each engine has its own
        return str(error).strip().partition("\n")[0]
    return None


def _stands_alone(node: exp.Expr | None) -> bool:
    """Whether it is a cast, a division or a function call that can be evaluated with no table."""
    if not isinstance(node, _COMPUTED) or _is_method(node):
        return False
    return _is_fixed(node)


def _is_fixed(node: exp.Expr) -> bool:
    return is_constant(node) and all(is_row_node(each) and not is_dp_call(each) for each in node.walk())


def _is_method(node: exp.Expr) -> bool:
    return isinstance(node.parent, exp.Dot) and node.arg_key == "expression"


def _trials(node: exp.Expr, select: exp.Expr, engine: Engine[Any]) -> Iterator[exp.Expr]:
    """Expressions that read no table, and that raise if a constant of this node is malformed."""
    if _stands_alone(node) and not _stands_alone(node.find_ancestor(*_COMPUTED)):
        yield node
    if isinstance(node, exp.AtTimeZone) and node.args["zone"].is_string:
        yield exp.AtTimeZone(this=_MOMENT.copy(), zone=node.args["zone"].copy())
    if (trial := _on_samples(node, select, engine)) and not _stands_alone(node) and _is_fixed(trial):
        yield trial
    if isinstance(node, exp.Escape) and _ends_in_escape(node):  # DuckDB complains only if a row's text gets that far
        alone = exp.Like(this=exp.Literal.string("a"), expression=node.expression.copy())
        yield exp.Escape(this=alone, expression=node.expression.copy())
    if isinstance(node, _COMPARISONS):
        yield from _implied_casts([operand.unnest() for operand in node.iter_expressions()], select, engine)


def _ends_in_escape(node: exp.Escape) -> bool:
    pattern, escape = node.this.expression, node.expression
    if not (pattern and pattern.is_string and escape.is_string):
        return False
    return (len(pattern.name) - len(pattern.name.rstrip(escape.name))) % 2 == 1


def _on_samples(node: exp.Expr, select: exp.Expr, engine: Engine[Any]) -> exp.Expr | None:
    """A use of a pattern or a format, with harmless values in place of the row's."""
    if isinstance(node, _MATCHES):
        trial = (node.parent if isinstance(node.parent, exp.Escape) else node).copy()
        (trial.this if isinstance(trial, exp.Escape) else trial).set("this", _BLANK.copy())
        return trial
    if not isinstance(node, exp.Anonymous):
        return None
    name, arguments = fold(node.name), node.expressions
    if isinstance(node.parent, exp.Dot) and _is_method(node):
        arguments = [node.parent.this, *arguments]
    if len(arguments) < 2 + bool(re.fullmatch("date_?(diff|sub)", name)):
        return None
    if name == "timezone" and not arguments[0].is_string:
        return None
    samples: dict[int, exp.Expr]
    if re.fullmatch(_READS_TIME, name):  # this one raises for a bad format, and not for text that does not fit it
        name, samples = "try_to_timestamp", {0: _BLANK}
    elif name in ("printf", "format", "format_string", "to_char", "to_varchar"):
        places = [0] if name.startswith("to_") else range(1, len(arguments))
        samples = {place: _of_same_type(arguments[place], select, engine) for place in places}
    else:
        samples = next((each for names, each in _SAMPLES.items() if re.fullmatch(names, name)), {})
    filled = [samples.get(place, samples.get(place - len(arguments), each)) for place, each in enumerate(arguments)]
    kept = [own if is_constant(own) else sample for own, sample in zip(arguments, filled, strict=True)]
    return exp.Anonymous(this=name, expressions=[each.copy() for each in kept]) if samples else None


def _of_same_type(value: exp.Expr, select: exp.Expr, engine: Engine[Any]) -> exp.Expr:
    """A constant of its type, or itself if none is known."""
    column = None if is_constant(value) else _column(value, select, engine)
    if column and re.fullmatch(r"date|timestamp.*", column.type.lower()):
        return exp.cast(_MOMENT, column.type, dialect=engine.dialect)
    if column and column.type.lower() in ("varchar", "string"):
        return exp.Literal.string("1")
    if column and column.numeric and column.type.lower().strip('"') not in ("null", "void"):
        return exp.cast(exp.Literal.number(0), column.type, dialect=engine.dialect)
    return value


def _column(value: exp.Expr, select: exp.Expr, engine: Engine[Any]) -> Column | None:
    try:
        return engine.columns(over_same_rows(select, [value.copy()]))[0] if from_item(select) else None
    except UnsupportedQueryError:  # it is an alias or a released value, or is refused elsewhere
        return None


def _implied_casts(operands: list[exp.Expr], select: exp.Expr, engine: Engine[Any]) -> Iterator[exp.Expr]:
    """The conversions of text that the engine would add in order to compare these."""
    texts = [operand for operand in operands if operand.is_string]
    subject = next((operand for operand in operands if not is_constant(operand)), None)
    column = _column(subject, select, engine) if texts and subject else None
    if column and column.type.lower() not in ("varchar", "string") and not column.enum:
        yield from (exp.cast(text, column.type, dialect=engine.dialect) for text in texts)
