"""Builds a program step by step. Each step is tried on made-up rows, which gives its type at no cost."""

import functools
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import polars as pl

from dpagg.polars.complaints import cannot_run
from dpagg.polars.kinds import Span, kind_of, span_of, without_categoricals
from dpagg.polars.program import FAILURES, Program, Step


@dataclass(frozen=True, eq=False)
class Value:
    """A column of the program, or a constant. An integer lies within `span`.

    `usual` is the type that plain Polars would give it, which differs from `dtype` for a widened integer. `plain`
    stands for it when Polars is asked about types, and is `untyped` if it adapts to its neighbour, as a bare 1 does.
    """

    expression: pl.Expr
    dtype: Any
    span: Span
    usual: Any
    plain: pl.Expr
    is_constant: bool = False
    untyped: bool = False

    @property
    def kind(self) -> str:
        return kind_of(self.dtype)

    @property
    def is_loose(self) -> bool:
        """Whether it is a column whose type plain Polars would not have fixed as `dtype`."""
        return not self.is_constant and (self.untyped or bool(self.dtype != self.usual))


class Steps:
    def __init__(self) -> None:
        self._samples: dict[str, pl.Series] = {}
        self._inputs: list[str] = []
        self._steps: list[Step] = []

    def program(self, result: Value) -> Program:
        if not (self._steps and result.expression.meta.eq(pl.col(self._steps[-1].name))):
            self.add(result.expression)
        return Program(tuple(self._inputs), tuple(self._steps))

    def input(self, dtype: Any) -> Value:
        """The program's next input."""
        value = self.placeholder(dtype)
        self._inputs.append(value.expression.meta.output_name())
        readable = without_categoricals(dtype)
        return value if readable == dtype else self.add(value.expression.cast(readable))

    def add(self, expression: pl.Expr) -> Value:
        value = self.placeholder(self.rehearse(expression).dtype)
        self._steps.append(Step(value.expression.meta.output_name(), expression, value.dtype))
        return value

    def constant(self, expression: pl.Expr, *, untyped: bool = False) -> Value:
        found = self.rehearse(expression)
        known = found.dtype.is_integer() and not found.has_nulls()
        span = (found[0], found[0]) if known else span_of(found.dtype)
        return Value(expression, found.dtype, span, found.dtype, expression, True, untyped)

    def placeholder(self, dtype: Any) -> Value:
        """Columns go by numbers, so that no complaint from Polars can hold a name from a file."""
        name = f"operand {len(self._samples)}"
        self._samples[name] = _sample(dtype).alias(name)
        return Value(pl.col(name), dtype, span_of(dtype), dtype, pl.col(name))

    def rehearse(self, expression: pl.Expr) -> pl.Series:
        rows = pl.DataFrame([self._samples[name] for name in dict.fromkeys(expression.meta.root_names())])
        try:
            return rows.select(expression).to_series()
        except FAILURES as error:
            raise cannot_run(error) from None


@functools.lru_cache(256)
def _sample(dtype: Any) -> pl.Series:
    """Some mistakes show only on a value, some on a null, and some in one branch."""
    if isinstance(dtype, pl.Enum):
        first = dtype.categories.first()
        return pl.Series([first, None, first], dtype=dtype)
    if kind_of(dtype) not in ("other", "null"):
        with suppress(*FAILURES):
            return pl.Series([1, None, 0 if dtype == pl.Boolean else 1]).cast(dtype)
    return pl.Series(dtype=dtype).clear(3)
