"""Guards a dp aggregate's value on an ordinary frame, where types are known only once Polars runs the query."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from dpagg.polars.guard import Guarded, guarded
from dpagg.polars.rowwise import Node
from dpagg.polars.selectors import expanded, in_naming_order, namesake

Leaf = tuple[Node, bool]  # a column or a selector, and whether an operation gathers its columns
_FILLER = pl.lit(0).alias("dpagg filler")  # a selector may match nothing, and a struct needs a field


def guarded_late(node: Node, check: Callable[[Any], None]) -> pl.Expr:
    """The value as floats. Polars only reads its columns, and `check` is given its type before any row is computed."""
    if not node.bare.operands:
        return namesake(node)
    leaves: dict[Leaf, None] = {}

    def note(leaf: Node, gathered: bool) -> list[str]:
        leaves[leaf, gathered and leaf.name == "Selector"] = None
        return [""]

    expanded(in_naming_order(node), note)
    inputs = [pl.struct(leaf.apply(), _FILLER) if gathered else leaf.apply() for leaf, gathered in leaves]
    return pl.map_batches([namesake(node), *inputs], _Late(node, tuple(leaves), check), pl.Float64, is_elementwise=True)


@dataclass(frozen=True, eq=False)
class _Late:
    node: Node
    leaves: tuple[Leaf, ...]
    check: Callable[[Any], None]
    _known: dict[tuple[Any, ...], Guarded] = field(default_factory=dict)

    def __call__(self, inputs: Sequence[pl.Series]) -> pl.Series:
        parts = {
            leaf: each.alias("leaf").struct.unnest().get_columns()[:-1] if leaf[1] else [each]
            for leaf, each in zip(self.leaves, inputs[1:], strict=True)
        }
        names = {leaf: [f"{place}.{part}" for part in range(len(parts[leaf]))] for place, leaf in enumerate(parts)}
        columns = {name: each for leaf in parts for name, each in zip(names[leaf], parts[leaf], strict=True)}
        schema = {name: each.dtype for name, each in columns.items()}
        if (types := tuple(schema.items())) not in self._known:
            (node,) = expanded(self.node, lambda leaf, gathered: names[leaf, gathered and leaf.name == "Selector"])
            self._known[types] = guarded(node, schema, schema)
        checked = self._known[types]
        self.check(checked.dtype)
        values = checked.program([columns[name] for name in checked.columns])
        if not (values.dtype.is_numeric() or values.dtype == pl.Boolean):  # only to be counted
            values = values.to_frame("x").select(pl.when(pl.col("x").is_not_null()).then(0.0)).to_series()
        return values.cast(pl.Float64).alias(inputs[0].name)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Late, (self.node, self.leaves, self.check)
