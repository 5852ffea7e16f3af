"""sqlglot gives some operators another precedence than Spark does. This groups them again, as Spark would."""

from typing import Any

from sqlglot import exp

_LEVELS: dict[type, int] = {
    **dict.fromkeys((exp.Mul, exp.Div, exp.Mod, exp.IntDiv), 7),
    **dict.fromkeys((exp.Add, exp.Sub, exp.DPipe), 6),
    **dict.fromkeys((exp.BitwiseLeftShift, exp.BitwiseRightShift), 5),
    exp.BitwiseAnd: 4,
    exp.BitwiseXor: 3,
    exp.BitwiseOr: 2,
    **dict.fromkeys((exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE), 1),
}
# In Spark, each of these applies to the whole comparison before it.
_TESTS = (exp.Is, exp.In, exp.Between, exp.Like, exp.ILike, exp.RegexpLike, exp.Escape, exp.Not)


def regrouped(root: exp.Expr) -> exp.Expr:
    """In place."""
    tops = [node for node in root.walk() if type(node) in _LEVELS and type(node.parent) not in _LEVELS]
    for top in reversed(tops):
        top.replace(place := exp.Null())
        place.replace(_chain(top))
    return root


def _chain(top: Any) -> Any:
    parts, stack = [], [(top, False)]  # operands and operators by turns
    while stack:
        node, is_open = stack.pop()
        if is_open or type(node) not in _LEVELS:
            parts.append(node)
        else:
            stack += [(node.expression, False), (node, True), (node.this, False)]
    outermost = test = parts[-1] if isinstance(parts[-1], _TESTS) else None
    while test and isinstance(test.this, _TESTS):
        test = test.this
    if test:
        parts[-1] = test.this
    for level in sorted(set(_LEVELS.values()), reverse=True):
        joined = parts[:1]
        for operator, operand in zip(parts[1::2], parts[2::2], strict=True):
            is_now = _LEVELS[type(operator)] == level
            joined += [type(operator)(this=joined.pop(), expression=operand)] if is_now else [operator, operand]
        parts = joined
    if test:
        test.set("this", parts[0])
    return outermost or parts[0]
