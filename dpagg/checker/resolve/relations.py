"""What lies below an aggregate over persons, as a few kinds of step. The rule for persons has one case for each.

Every column has a name of its own, its label, so an expression means the same wherever it is moved.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from dpagg.checker.resolve.tables import Known
from dpagg.checker.tree.nodes import Call, Expression


@dataclass(frozen=True, eq=False)
class Relation:
    @property
    def inputs(self) -> tuple["Relation", ...]:
        return ()

    @property
    def made(self) -> frozenset[str]:
        return frozenset()

    @cached_property
    def labels(self) -> frozenset[str]:
        """Of its columns."""
        return self.made.union(*(each.labels for each in self.inputs))

    @cached_property
    def scans(self) -> frozenset["Scan"]:
        return frozenset().union(*(each.scans for each in self.inputs))

    @property
    def tables(self) -> set[Known]:
        """The private ones that it reads."""
        return {scan.table for scan in self.scans if scan.table.link}


@dataclass(frozen=True, eq=False)
class Scan(Relation):
    """`columns` has each label's stored column. `name` is the table's in the query."""

    table: Known
    name: str
    columns: Mapping[str, str]

    @property
    def made(self) -> frozenset[str]:
        return frozenset(self.columns)

    @cached_property
    def scans(self) -> frozenset["Scan"]:
        return frozenset([self])


@dataclass(frozen=True, eq=False)
class _Unary(Relation):
    below: Relation

    @property
    def inputs(self) -> tuple[Relation, ...]:
        return (self.below,)


@dataclass(frozen=True, eq=False)
class Step(_Unary):
    """The rows that meet all the conditions, with more columns."""

    conditions: tuple[Expression, ...]
    items: Mapping[str, Expression]

    @property
    def made(self) -> frozenset[str]:
        return frozenset(self.items)


@dataclass(frozen=True, eq=False)
class Grouped(_Unary):
    """Each call's arguments are columns. If it `is_ours`, it stands for a subquery, and is within a person anyway."""

    keys: tuple[str, ...]
    calls: Mapping[str, Call]
    is_ours: bool = False

    @cached_property
    def labels(self) -> frozenset[str]:
        return frozenset((*self.keys, *self.calls))


@dataclass(frozen=True, eq=False)
class _Called(_Unary):
    """The call's arguments, partitions and order are columns or constants."""

    label: str
    call: Call

    @property
    def made(self) -> frozenset[str]:
        return frozenset([self.label])


class Windowed(_Called):
    pass


class Unnested(_Called):
    pass


@dataclass(frozen=True, eq=False)
class Joined(Relation):
    """`kind` is INNER, LEFT, FULL, SEMI or ANTI. If it `is_ours`, it brings a subquery's value back to its row."""

    left: Relation
    right: Relation
    kind: str
    conditions: tuple[Expression, ...]
    is_ours: bool = False

    @property
    def inputs(self) -> tuple[Relation, ...]:
        return self.left, self.right

    @cached_property
    def labels(self) -> frozenset[str]:
        return self.left.labels if self.kind in ("SEMI", "ANTI") else self.left.labels | self.right.labels


@dataclass(frozen=True, eq=False)
class Stacked(Relation):
    """UNION ALL. `columns` has each label's column in each branch."""

    branches: tuple[Relation, ...]
    columns: Mapping[str, tuple[str, ...]]

    @property
    def inputs(self) -> tuple[Relation, ...]:
        return self.branches

    @cached_property
    def labels(self) -> frozenset[str]:
        return frozenset(self.columns)
