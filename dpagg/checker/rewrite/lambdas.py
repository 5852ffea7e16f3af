"""Inside a lambda, an expression has a type only once each parameter stands for something of its own type."""

from collections.abc import Mapping
from typing import Any

from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import fold
from dpagg.checker.tree.nodes import Call, Cast, Expression, Lambda, Node, Variable

StandIns = Mapping[str, Expression]


def within(node: Node, child: Node, outer: StandIns) -> StandIns:
    """Those that hold in a node's child. A lambda takes an element, two if it reduces, and then an index."""
    if not (isinstance(node, Call) and isinstance(child, Lambda)):
        return outer
    element = build.syntax("[]", closed(node.arguments[0], outer), build.number(1))
    values = [*[element] * (2 if node.name.endswith("reduce") else 1), Cast(build.number(1), "BIGINT")]
    return {**outer, **dict(zip(map(fold, child.parameters), values, strict=False))}


def closed(node: Any, stand_ins: StandIns) -> Expression:
    if isinstance(node, Variable) and (value := stand_ins.get(fold(node.parts[0]))):
        for field in node.parts[1:]:
            value = build.syntax(".", value, build.text(field))
        return value
    if isinstance(node, Lambda):
        stand_ins = {name: each for name, each in stand_ins.items() if name not in map(fold, node.parameters)}
    found: Expression = node.map(lambda child: closed(child, stand_ins)) if stand_ins else node
    return found
