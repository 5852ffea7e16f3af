"""Runs a checked expression on a batch of rows, so that each row's value depends on that row alone.

Polars picks a kernel by the shape of its operands, and kernels disagree: x / 10 is x * 0.1 when 10 is shorter than x,
but not in a batch of one row. A column also becomes a scalar when all rows of a batch take the same branch, and a
sorted one has shortcuts of its own. So each operation runs alone, on columns that always have the same shape: at
least two rows, written out in one piece, and not marked as sorted. Neither the optimiser nor a file's statistics
can see inside.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException)
_ROWS = 2**17  # at a time, since every step's column is held until the last


@dataclass(frozen=True, eq=False)
class Step:
    """One operation on earlier columns, which makes the column `name`."""

    name: str
    expression: pl.Expr
    dtype: Any


@dataclass(frozen=True, eq=False)
class Program:
    """Takes a column for each of `inputs`, and gives the last step's."""

    inputs: tuple[str, ...]
    steps: tuple[Step, ...]

    def __call__(self, columns: Sequence[pl.Series]) -> pl.Series:
        rows = next((len(each) for each in columns if len(each) != 1), 1)  # Polars may pass a constant as one row
        named = [each.alias(name) for name, each in zip(self.inputs, columns, strict=True)]
        whole = [each if len(each) == rows else each.new_from_index(0, rows) for each in named]
        parts = [
            self._run([each.slice(start, _ROWS) for each in whole], min(_ROWS, rows - start))
            for start in range(0, rows, _ROWS)
        ]
        return pl.concat(parts) if parts else pl.Series(dtype=self.steps[-1].dtype)

    def _run(self, columns: Sequence[pl.Series], rows: int) -> pl.Series:
        made = {each.name: _shaped(each, rows) for each in columns}
        for step in self.steps:
            operands = [made[name] for name in dict.fromkeys(step.expression.meta.root_names())]
            made[step.name] = _evaluate(step, operands, rows).alias(step.name)
        return made[self.steps[-1].name].slice(0, rows)


def _shaped(column: pl.Series, rows: int) -> pl.Series:
    if len(column) == 1:
        column = column.new_from_index(0, max(rows, 2))
    if column.flags["SORTED_ASC"] or column.flags["SORTED_DESC"]:
        column = column.gather(np.arange(len(column), dtype=np.uint32))
    return column.rechunk()


def _evaluate(step: Step, operands: Sequence[pl.Series], rows: int) -> pl.Series:
    try:
        result = pl.DataFrame(operands).select(step.expression).to_series()
    except FAILURES:
        result = _without_failures(step, operands, rows)
    if result.dtype != step.dtype:  # when/then can keep one branch's type, if the whole batch takes that branch
        result = result.cast(step.dtype, strict=False)
    return _shaped(result, rows)


def _without_failures(step: Step, operands: Sequence[pl.Series], rows: int) -> pl.Series:
    """Null in just the rows that raise. The rules leave few such rows, and this covers any that they do not foresee."""
    if rows == 1 or not operands:
        return pl.Series(dtype=step.dtype).clear(1)
    halves = (0, rows // 2), (rows // 2, rows - rows // 2)
    return pl.concat(
        _evaluate(step, [_shaped(each.slice(start, size), size) for each in operands], size).slice(0, size)
        for start, size in halves
    )
