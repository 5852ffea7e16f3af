"""A protected frame's rows: a LazyFrame that only guarded expressions have touched."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from dpagg.errors import UnsupportedQueryError
from dpagg.polars.complaints import check_distinct, names_of, no_column
from dpagg.polars.guard import guarded
from dpagg.polars.rowwise import Node, row_wise
from dpagg.polars.selectors import expanded, namesake
from dpagg.polars.tree import column, to_tree


@dataclass(frozen=True, eq=False)
class Column:
    """A guarded expression that gives `dtype`. Plain Polars would give `usual`, which may be a narrower integer.

    If it `is_selected`, a selector chose it, and its name may be one that the query never gave.
    """

    name: str
    node: Node
    expression: pl.Expr
    dtype: Any
    usual: Any
    is_selected: bool = False


@dataclass(frozen=True, eq=False)
class Rows:
    """`usual` has the types that plain Polars would give the columns of `schema`. `files` are what they come from.

    `stored` has, for each column that is one of the protected frame's own unchanged, its name there.
    `source` is that frame, as it was given. `steps` say what was done to it since, for a snapshot's key.
    """

    frame: pl.LazyFrame
    schema: Mapping[str, Any]
    usual: Mapping[str, Any]
    files: Sequence[str] = ()
    stored: Mapping[str, str | None] = field(default_factory=dict)
    source: object = None
    steps: tuple[object, ...] = ()

    def columns(self, expressions: Sequence[pl.Expr]) -> list[Column]:
        return [
            replace(self.column(each), is_selected=each != node)
            for node in map(row_wise, map(to_tree, expressions))
            for each in self.expanded(node)
        ]

    def expanded(self, node: Node, keys: Sequence[str] = ()) -> list[Node]:
        def columns(leaf: Node, _: bool) -> list[str]:
            if leaf.name == "Selector":
                return [name[1:] for name in self.names(leaf.apply().name.prefix("\0"), keys)]  # apart from the keys
            if leaf.body not in self.schema:
                raise no_column(leaf.body, self.schema)
            return [leaf.body]

        return expanded(node, columns)

    def names(self, expression: pl.Expr, keys: Sequence[str] = ()) -> list[str]:
        """What Polars calls the expression's columns. In an aggregation, a selector passes over the keys."""
        empty = pl.LazyFrame(schema=dict(self.usual))
        if not keys:
            return names_of(empty.select(expression), self.schema)
        grouped = empty.group_by(pl.lit(0).alias(name) for name in keys)
        return names_of(grouped.agg(expression), self.schema)[len(keys) :]

    def column(self, node: Node) -> Column:
        """`node` holds no selector."""
        name = node.body if node.name == "Column" else self.names(namesake(node))[0]
        if node.bare.name == "Column":
            source = node.bare.body
            return Column(name, node.bare, column(source).alias(name), self.schema[source], self.usual[source])
        checked = guarded(node, self.schema, self.usual)
        if checked.columns:
            inputs = [column(each) for each in checked.columns]
            expression = pl.map_batches(inputs, checked.program, checked.dtype, is_elementwise=True)
        else:
            expression = pl.lit(checked.program([])).first()
        return Column(name, node.bare, expression.alias(name), checked.dtype, checked.usual)

    def filter(self, predicates: Sequence[pl.Expr]) -> "Rows":
        columns = [self.columns([each]) for each in predicates]
        if not all(len(each) == 1 and each[0].dtype in (pl.Boolean, pl.Null) for each in columns):
            raise UnsupportedQueryError(
                "Polars cannot run this query: a filter takes one column of booleans. Compare it with something, or "
                "combine several with all_horizontal or any_horizontal."
            )
        frame = self.frame.filter(each.expression.cast(pl.Boolean) for (each,) in columns)
        return replace(self, frame=frame, steps=(*self.steps, ["filter", *(each.node for (each,) in columns)]))

    def with_columns(self, columns: Sequence[Column]) -> "Rows":
        check_distinct([each.name for each in columns], self.schema)
        return replace(
            self,
            frame=self.frame.with_columns(each.expression for each in columns),
            schema={**self.schema, **{each.name: each.dtype for each in columns}},
            usual={**self.usual, **{each.name: each.usual for each in columns}},
            stored={**self.stored, **{each.name: self.stored_name(each.node) for each in columns}},
            steps=(*self.steps, [(each.name, each.node) for each in columns]),
        )

    def derived(self, step: Callable[[pl.LazyFrame], pl.LazyFrame], what: object) -> "Rows":
        """After a step of our own, which `what` describes. A column that keeps its name must keep its values."""
        schema = dict(step(pl.LazyFrame(schema=dict(self.schema))).collect_schema())
        usual = {name: self.usual.get(name, dtype) for name, dtype in schema.items()}
        stored = {name: self.stored.get(name) for name in schema if name in self.schema}
        return replace(
            self, frame=step(self.frame), schema=schema, usual=usual, stored=stored, steps=(*self.steps, what)
        )

    def stored_name(self, node: Node) -> str | None:
        return self.stored.get(node.bare.body) if node.bare.name == "Column" else None

    def only(self, names: Sequence[str]) -> "Rows":
        schema, usual = ({name: types[name] for name in names} for types in (self.schema, self.usual))
        return replace(self, frame=self.frame.select(map(column, schema)), schema=schema, usual=usual)
