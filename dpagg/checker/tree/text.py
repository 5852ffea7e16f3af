"""A tree as SQL that is easy to read, for messages and for the names of columns.

An engine with no writer of its own fills in how it quotes, and runs the text.
"""

import re
from collections.abc import Iterable, Sequence
from itertools import zip_longest

from dpagg.checker.tree import nodes as n
from dpagg.checker.tree.build import NULL

ATOM = 9
RENAMED = "__dpagg_parameter_"  # and a number, before the name of each lambda's parameter
LABELLED = "__dpagg_column_"  # and a number, before the name of each column below an aggregate over persons
LABEL = re.compile(rf"{LABELLED}\d+_")

_LEVELS = {"OR": 1, "AND": 2, "NOT": 3, "+": 6, "-": 6, "*": 7, "/": 7, "//": 7, "%": 7, "div": 7, "CASE": ATOM}
_WORDS = {"~~": "LIKE", "!~~": "NOT LIKE", "~~*": "ILIKE", "!~~*": "NOT ILIKE", "~~~": "GLOB"}
_INFIX_WORDS = ("div", "like", "ilike", "rlike")


class Text:
    def name(self, part: str) -> str:
        part = re.sub(rf"^({RENAMED}|{LABELLED})\d+_", "", part)
        return part if re.fullmatch(r"(?!\d)\w+", part) else '"' + part.replace('"', '""') + '"'

    def string(self, value: str) -> str:
        return "'" + value.replace("'", "''") + "'"

    def type(self, spelling: str) -> str:
        return spelling

    def function(self, node: n.Lambda) -> str:
        return f"lambda {self.names(node.parameters)}: {self(node.body)}"

    def foreign(self, node: n.Foreign) -> str:
        return f"({node.construct} ...)"

    def keys(self, group: n.Group) -> str:
        return self.listed(group.keys) or "()"

    def ordered(self, arguments: str, order: Sequence[n.Sort]) -> str:
        return f"({arguments}{self._clause(' ORDER BY', order)})"

    def operand(self, node: n.Node, least: int) -> str:
        """In parentheses, unless it binds at least so tightly."""
        return self(node) if _level(node) >= least else f"({self(node)})"

    def __call__(self, node: n.Node) -> str:
        match node:
            case n.Name() | n.Variable():
                return self.path(node.parts)
            case n.Constant():
                return (
                    self.string(node.text)
                    if node.kind == "text"
                    else node.text
                    if node.kind == "number"
                    else node.text.upper() or "NULL"
                )
            case n.Parameter():
                return f"${node.name}"
            case n.Operator():
                return self._operator(node)
            case n.Call():
                return self._syntax(node) if _is_symbol(node) else self._call(node)
            case n.Cast():
                return f"{'TRY_' * node.is_try}CAST({self(node.operand)} AS {self.type(node.type)})"
            case n.Lambda():
                return self.function(node)
            case n.Native():
                return self.between(node.pieces, node.operands)
            case n.AllColumns():
                return "ALL"
            case n.Star():
                return self._star(node)
            case n.Subquery():
                use = "IN " if node.use == "=" else f"{node.use} ANY " if node.operand else node.use
                return f"{self.operand(node.operand, 5) + ' ' if node.operand else ''}{use}({self(node.query)})"
            case n.Item():
                return self(node.expression) + (f" AS {self.name(node.alias)}" if node.alias else "")
            case n.Sort():
                direction = {True: " DESC", False: " ASC", None: ""}[node.descending]
                nulls = {True: " NULLS FIRST", False: " NULLS LAST", None: ""}[node.nulls_first]
                return self(node.expression) + direction + nulls
            case n.Over():
                window = self._clause(" PARTITION BY", node.partitions) + self._clause(" ORDER BY", node.order)
                return f"OVER ({(window + self._clause('', [node.frame])).strip()})"
            case n.Cte():
                return f"{self._alias(n.Alias(node.name, node.columns))[4:]} AS ({self(node.query)})"
            case n.Select() | n.Compound():
                return self._query(node)
        return self._source(node)

    def path(self, parts: Iterable[str]) -> str:
        return ".".join(map(self.name, parts))

    def names(self, parts: Iterable[str]) -> str:
        return ", ".join(map(self.name, parts))

    def listed(self, nodes: Iterable[n.Node]) -> str:
        return ", ".join([self(node) for node in nodes])

    def between(self, pieces: Iterable[str], operands: Iterable[n.Node]) -> str:
        texts = [self.operand(operand, ATOM) for operand in operands]
        return "".join(piece + text for piece, text in zip_longest(pieces, texts, fillvalue=""))

    def _operator(self, node: n.Operator) -> str:
        symbol, operands = node.symbol, node.operands
        if symbol == "CASE":
            pairs = zip(operands[::2], operands[1::2], strict=False)
            branches = " ".join([f"WHEN {self(condition)} THEN {self(result)}" for condition, result in pairs])
            return f"CASE {branches}{'' if operands[-1] == NULL else ' ELSE ' + self(operands[-1])} END"
        first, *rest = texts = [self.operand(operand, _level(node) + 1) for operand in operands]
        if symbol == "IN":
            return f"{first} IN ({', '.join(rest)})"
        if symbol == "BETWEEN":
            return f"{first} BETWEEN {rest[0]} AND {rest[1]}"
        if symbol.endswith(" ANY"):
            return f"{first} {symbol}({rest[0]})"
        return f" {symbol} ".join(texts) if rest else f"NOT {first}" if symbol == "NOT" else f"{first} {symbol}"

    def _syntax(self, node: n.Call) -> str:
        level, (left, *rest) = _level(node), node.arguments
        if node.name in ("[]", "[:]"):
            return f"{self.operand(left, ATOM)}[{':'.join([self(each) for each in rest])}]"
        if node.name == "." and isinstance(rest[0], n.Constant):
            return f"{self.operand(left, ATOM)}.{self.name(rest[0].text)}"
        if not rest:
            return node.name + self.operand(left, ATOM)
        escape = f" ESCAPE {self(rest[1])}" if rest[1:] else ""
        symbol = _WORDS.get(node.name, node.name.upper())
        return f"{self.operand(left, level)} {symbol} {self.operand(rest[0], level + 1)}{escape}"

    def _call(self, node: n.Call) -> str:
        if node.name == "list_value" and not node.schema:
            return f"[{self.listed(node.arguments)}]"
        given = zip_longest(node.labels, node.arguments, fillvalue="")
        inside = ", ".join([self.label(str(label)) + self(each) for label, each in given if isinstance(each, n.Node)])
        inside = "DISTINCT " * node.distinct + ("*" if node.name == "count_star" else inside)
        text = self.path((*node.schema, node.name.removesuffix("_star"))) + self.ordered(inside, node.order)
        text += (f" FILTER (WHERE {self(node.filter)})" if node.filter else "") + f" {node.suffix}".rstrip()
        return text + self._clause("", [node.over])

    def label(self, label: str) -> str:
        return label and f"{self.name(label)} := "

    def _star(self, node: n.Star) -> str:
        text = self(node.pattern) if node.pattern else f"{self.path(node.table)}{'.' * bool(node.table)}*"
        text += f" EXCEPT ({', '.join(map(self.path, node.excluded))})" if node.excluded else ""
        text += f" REPLACE ({self.listed(node.replaced)})" if node.replaced else ""
        return f"COLUMNS({text})" if node.expands else text

    def _alias(self, alias: n.Alias) -> str:
        columns = f" ({self.names(alias.columns)})" if alias.columns else ""
        return f" AS {self.name(alias.name)}{columns}" if alias.name else ""

    def _source(self, node: n.Node) -> str:
        match node:
            case n.Table():
                return (self(node.call) if node.call else self.path(node.parts)) + self._alias(node.alias)
            case n.Derived():
                return f"({self(node.query)}){self._alias(node.alias)}"
            case n.Foreign():
                return self.foreign(node) + self._alias(node.alias)
        assert isinstance(node, n.Join)
        right = f"({self(node.right)})" if isinstance(node.right, n.Join) else self(node.right)
        using = f" USING ({self.names(node.using)})" if node.using else ""
        how = "," if node.kind == "," else f" {node.kind} JOIN"
        return f"{self(node.left)}{how} {right}{self._clause(' ON', [node.condition])}{using}"

    def _query(self, node: n.Query) -> str:
        text = f"WITH {self.listed(node.ctes)} " if node.ctes else ""
        if isinstance(node, n.Compound):
            text += f" {node.operator} ".join([f"({self(branch)})" for branch in node.branches])
        else:
            on = f"ON ({self.listed(node.distinct)}) " if node.distinct else ""
            text += f"SELECT {'DISTINCT ' * (node.distinct is not None)}{on}{self.listed(node.items)}"
            text += self._clause(" FROM", [node.source]) + self._clause(" WHERE", [node.where])
            text += f" GROUP BY {'ALL' if node.group.is_all else self.keys(node.group)}" if node.group else ""
            text += self._clause(" HAVING", [node.having]) + self._clause(" QUALIFY", [node.qualify])
        text += self._clause(" ORDER BY", node.order)
        if node.limit:
            text += self._clause(" LIMIT", [node.limit.count]) + self._clause(" OFFSET", [node.limit.offset])
        return text

    def _clause(self, words: str, nodes: Iterable[n.Node | None]) -> str:
        listed = self.listed(filter(None, nodes))
        return listed and f"{words} {listed}"


def _is_symbol(node: n.Call) -> bool:
    return node.is_syntax and (node.name in _INFIX_WORDS or not node.name.isidentifier())


def _level(node: n.Node) -> int:
    match node:
        case n.Operator():
            return _LEVELS.get(node.symbol, 4)
        case n.Call() if _is_symbol(node) and node.name not in ("[]", "[:]", "."):
            return _LEVELS.get(node.name, 5) if node.arguments[1:] else 8
        case n.Constant() if node.kind == "number" and node.text.startswith("-"):
            return 8
        case n.Subquery() if node.operand:
            return 4
    return ATOM


def in_words(node: n.Node) -> str:
    return Text()(node)


def excerpt(node: n.Node) -> str:
    """Part of the user's own query, for a message."""
    text = in_words(node)
    return text if len(text) <= 60 else f"{text[:57]}..."
