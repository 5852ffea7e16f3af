"""The checker's tree as Spark's SQL. Every name is quoted, and every operand that is not atomic is in parentheses."""

from collections.abc import Sequence

from dpagg.checker.tree import nodes as n
from dpagg.checker.tree.text import ATOM, Text

_TYPES = {"VARCHAR": "STRING", "DATETIME": "TIMESTAMP_NTZ", "TIMESTAMPTZ": "TIMESTAMP_LTZ"}


class _Writer(Text):
    def name(self, part: str) -> str:
        return "`" + part.replace("`", "``") + "`"

    def string(self, value: str) -> str:
        return "'" + value.replace("\\", "\\\\").replace("'", "\\'").replace("${", "$\\{") + "'"  # not a variable

    def type(self, spelling: str) -> str:
        return _TYPES.get(spelling, spelling)

    def label(self, label: str) -> str:
        return label and f"{self.name(label)} => "

    def function(self, node: n.Lambda) -> str:
        names = self.names(node.parameters)
        return f"{f'({names})' if node.parameters[1:] else names} -> {self(node.body)}"

    def foreign(self, node: n.Foreign) -> str:
        return f"VALUES {self.listed(node.operands)}"

    def keys(self, group: n.Group) -> str:
        return self.between(group.sets, group.keys) if group.sets else super().keys(group)

    def ordered(self, arguments: str, order: Sequence[n.Sort]) -> str:
        return f"({arguments})" + f" WITHIN GROUP (ORDER BY {self.listed(order)})" * bool(order)

    def operand(self, node: n.Node, least: int) -> str:
        return super().operand(node, ATOM)


def write(node: n.Node) -> str:
    return _Writer()(node)
