"""The nodes. They are immutable and compared by value, so a stage returns a new tree and shares what it left alone.

A reader must put every expression and query of the text into a node's fields, where the rules can see it. A `form`
holds the rest of an engine's own node, which only that engine's writer looks at.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, Literal, Self, TypeVar

from dpagg.errors import UnsupportedQueryError

MAX_NODES = 1_000_000

N = TypeVar("N", bound="Node")


class Kind(IntEnum):
    """What a function may do, from harmless to unknowable."""

    ROW = 0  # depends on its arguments and on nothing else
    AGGREGATE = 1
    OPAQUE = 2  # one value per row, but it may keep state or see other rows
    UNNEST = 3
    UNKNOWN = 4  # may hide anything, even a dp_ call


@dataclass(frozen=True, eq=False)
class Node:
    """Its children are the fields that are nodes, or tuples of nodes."""

    children: ClassVar[tuple["Node", ...]]
    _fields: ClassVar[tuple[Any, ...]]
    _size: ClassVar[int]
    _hash: ClassVar[int]

    def __post_init__(self) -> None:
        fields, children = tuple(vars(self).values()), []
        for value in fields:
            if isinstance(value, Node):
                children.append(value)
            elif _holds_nodes(value):
                children += value
        size = 1 + sum(child._size for child in children)
        if size > MAX_NODES:
            raise UnsupportedQueryError("The query is too large once its aliases are written out. Use a subquery.")
        vars(self).update(children=tuple(children), _fields=fields, _size=size, _hash=hash((type(self), fields)))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        alike = type(other) is type(self) and other._hash == self._hash
        return self is other or (alike and other._fields == self._fields)

    def map(self, change: Callable[[Any], "Node"]) -> Self:
        """With each child replaced, in order."""
        if not self.children:
            return self
        fields = []
        for value in self._fields:
            if isinstance(value, Node):
                value = change(value)
            elif _holds_nodes(value):
                value = tuple([change(each) for each in value])
            fields.append(value)
        return type(self)(*fields)

    def walk(self, stop: Callable[["Node"], bool] | None = None) -> Iterator["Node"]:
        """Itself and all below it, parents first, but nothing below a node at which `stop` holds."""
        stack: list[Node] = [self]
        while stack:
            yield (node := stack.pop())
            if not (stop and stop(node)):
                stack += node.children[::-1]

    def find(self, kind: type[N]) -> Iterator[N]:
        return (node for node in self.walk() if isinstance(node, kind))


def _holds_nodes(value: object) -> bool:
    return type(value) is tuple and bool(value) and isinstance(value[0], Node)


class Expression(Node):
    pass


class Source(Node):
    """An item of FROM."""


@dataclass(frozen=True, eq=False)
class Name(Expression):
    """A column or an alias, with any table before it and any fields after it."""

    parts: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Variable(Expression):
    """A name that starts with a parameter of a lambda around it."""

    parts: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Constant(Expression):
    kind: Literal["null", "boolean", "number", "text"]
    text: str = ""


@dataclass(frozen=True, eq=False)
class Parameter(Expression):
    name: str


@dataclass(frozen=True, eq=False)
class Operator(Expression):
    """Syntax that no function can shadow: AND, OR, NOT, a comparison, IN, BETWEEN, IS NULL, IS NOT NULL and CASE.

    A comparison followed by " ANY" has a list on its right. CASE has conditions and results by turns, and then its
    ELSE. It `has_subject` if the conditions were written as CASE x WHEN ..., and so each holds a copy of x.
    """

    symbol: str
    operands: tuple[Expression, ...]
    has_subject: bool = False


@dataclass(frozen=True, eq=False)
class Cast(Expression):
    """`type` is in the engine's own spelling."""

    operand: Expression
    type: str
    is_try: bool = False


@dataclass(frozen=True, eq=False)
class Lambda(Expression):
    parameters: tuple[str, ...]
    body: Expression


@dataclass(frozen=True, eq=False)
class Native(Expression):
    """Syntax that the rules have no name for. As text, its operands go between its `pieces`."""

    pieces: tuple[str, ...]
    operands: tuple[Expression, ...] = ()
    form: Hashable = None
    is_row: bool = True  # it gives one value for each row, from its operands alone
    can_raise: bool = True


class AllColumns(Expression):
    """As in ORDER BY ALL."""


@dataclass(frozen=True, eq=False)
class Sort(Node):
    expression: Expression
    descending: bool | None = None
    nulls_first: bool | None = None


@dataclass(frozen=True, eq=False)
class Over(Node):
    """The `extent` of its frame is the default, up to the current row's peers; the whole partition; or by ROWS."""

    partitions: tuple[Expression, ...] = ()
    order: tuple[Sort, ...] = ()
    frame: Native | None = None
    extent: Literal["peers", "whole", "rows", "other"] = "peers"


@dataclass(frozen=True, eq=False)
class Call(Expression):
    """A function, an aggregate or a window. Its name is in lower case, and its `kind` is known once it is resolved.

    Arithmetic is a call that `is_syntax`, and so are "[]" for a subscript, "[:]" for a slice and "." for a field.
    `labels` has a name, or "", for each argument, unless none is named. `suffix` is IGNORE NULLS or the like.
    It `is_own` if dpagg wrote it. It then means the built-in function, even where a macro has taken that name.
    """

    name: str
    arguments: tuple[Expression, ...] = ()
    labels: tuple[str, ...] = ()
    schema: tuple[str, ...] = ()
    is_syntax: bool = False
    distinct: bool = False
    order: tuple[Sort, ...] = ()
    filter: Expression | None = None
    over: Over | None = None
    suffix: str = ""
    kind: Kind = Kind.UNKNOWN
    is_own: bool = False


@dataclass(frozen=True, eq=False)
class Item(Node):
    """Of a select list."""

    expression: Expression
    alias: str = ""


@dataclass(frozen=True, eq=False)
class Star(Expression):
    """It `expands` if it is COLUMNS(...), which repeats the whole expression around it for each column."""

    table: tuple[str, ...] = ()
    excluded: tuple[tuple[str, ...], ...] = ()
    replaced: tuple[Item, ...] = ()
    renamed: tuple[tuple[tuple[str, ...], str], ...] = ()
    expands: bool = False
    pattern: Expression | None = None


@dataclass(frozen=True, eq=False)
class Subquery(Expression):
    """`use` is "" for its one value, "EXISTS", or a comparison of `operand` with ANY of its rows."""

    query: "Query"
    use: str = ""
    operand: Expression | None = None


@dataclass(frozen=True)
class Alias:
    name: str = ""
    columns: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Table(Source):
    """A name, or else a table function's `call`. `found` is what it stands for, once it is resolved."""

    parts: tuple[str, ...]
    alias: Alias = Alias()
    call: Call | None = None
    found: Hashable = None


@dataclass(frozen=True, eq=False)
class Derived(Source):
    query: "Query"
    alias: Alias = Alias()


@dataclass(frozen=True, eq=False)
class Join(Source):
    """`kind` has the words before JOIN, such as INNER or ASOF LEFT, or else is a comma."""

    left: Source
    right: Source
    kind: str
    condition: Expression | None = None
    using: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Foreign(Source):
    """Any other item of FROM, which is never traced. `construct` names it, as "VALUES" or "a sample"."""

    construct: str
    operands: tuple[Node, ...]
    form: Hashable
    alias: Alias = Alias()


@dataclass(frozen=True, eq=False)
class Group(Node):
    """`sets` is the engine's form of any ROLLUP, CUBE or GROUPING SETS over the keys."""

    keys: tuple[Expression, ...] = ()
    is_all: bool = False
    sets: tuple[Any, ...] | None = None


@dataclass(frozen=True, eq=False)
class Limit(Node):
    count: Expression | None
    offset: Expression | None
    is_percent: bool = False


@dataclass(frozen=True, eq=False)
class Cte(Node):
    """The engine runs it once for all its uses, unless `materialized` is False."""

    name: str
    query: "Query"
    columns: tuple[str, ...] = ()
    materialized: bool | None = None
    is_recursive: bool = False


@dataclass(frozen=True, eq=False)
class Select(Node):
    """`distinct` is empty for a plain DISTINCT, and otherwise has the expressions of DISTINCT ON."""

    items: tuple[Item, ...]
    source: Source | None = None
    where: Expression | None = None
    group: Group | None = None
    having: Expression | None = None
    qualify: Expression | None = None
    distinct: tuple[Expression, ...] | None = None
    sample: Hashable = None
    order: tuple[Sort, ...] = ()
    limit: Limit | None = None
    ctes: tuple[Cte, ...] = ()


@dataclass(frozen=True, eq=False)
class Compound(Node):
    """`operator` is UNION ALL or the like. `form` is set if it is the body of a recursive CTE."""

    operator: str
    branches: tuple["Query", ...]
    form: Hashable = None
    order: tuple[Sort, ...] = ()
    limit: Limit | None = None
    ctes: tuple[Cte, ...] = ()


Query = Select | Compound
