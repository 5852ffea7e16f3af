"""A pandas, Arrow or Polars frame as a table."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import duckdb
import polars as pl
import pyarrow as pa

from dpagg.checker.tree.inspect import fold
from dpagg.duckdb.probes import quoted
from dpagg.duckdb.protected import DuckDBEngine
from dpagg.errors import ArgumentError
from dpagg.ledger.ledger import Ledger
from dpagg.polars.files import check_files
from dpagg.polars.meaning import meaning
from dpagg.polars.rows import Rows
from dpagg.polars.stream import batches, check_settings
from dpagg.polars.tree import column
from dpagg.query.policy import Policy
from dpagg.query.summaries import BATCH_ROWS
from dpagg.table import Origin, ProtectedTable

_FOR_ARROW: dict[Any, Any] = {
    pl.Int128: pl.Decimal(38, 0),
    pl.UInt128: pl.Decimal(38, 0),
    pl.Float16: pl.Float32,
    pl.Enum: pl.String,
}


def as_arrow(source: object) -> Any:
    """None unless it is a pandas or Arrow frame. It is converted now, so that no cell can fail a query later."""
    if isinstance(source, pa.Table | pa.RecordBatch | pa.RecordBatchReader):
        return pa.table(source)
    if not any(
        f"{each.__module__.partition('.')[0]}.{each.__name__}" == "pandas.DataFrame" for each in type(source).__mro__
    ):
        return None
    frame: Any = source
    try:
        return pa.Table.from_pandas(frame.rename(columns=str), preserve_index=any(frame.index.names))
    except (pa.ArrowException, ValueError, OverflowError):
        pass  # its message quotes a cell
    raise ArgumentError(
        "The pandas frame repeats a column's name, or has a column of mixed types, such as numbers and 'n/a'. Rename "
        "it, or convert it with pandas.to_numeric(..., errors='coerce') or astype('string')."
    )


def add_frame(con: duckdb.DuckDBPyConnection, table: str, frame: Any) -> None:
    check_names(frame.schema.names)
    con.register(table, frame)
    shown = con.sql(f"FROM {quoted([table])}").columns
    if any(name and name != own for name, own in zip(frame.schema.names, shown, strict=True)):
        raise ArgumentError("A column has no name, and DuckDB gives it another column's. Name it.")


def check_names(names: Sequence[str]) -> None:
    """DuckDB would rename the second, and a query, or the unit, would then mean the first."""
    if len(set(map(fold, names))) < len(names):
        raise ArgumentError("Two columns have the same name but for its case, which SQL ignores. Rename one.")


class _Stream:
    """DuckDB asks for the schema when it binds, and for a new stream each time that it reads."""

    def __init__(self, rows: Rows) -> None:
        kept = {name: _FOR_ARROW.get(kind.base_type(), kind) for name, kind in rows.schema.items() if kind != pl.Object}
        self._rows = rows.frame.select(column(name).cast(kind, strict=False) for name, kind in kept.items())
        self.schema = pl.DataFrame(schema=kept).to_arrow().schema

    def __arrow_c_schema__(self) -> object:
        return self.schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return pa.RecordBatchReader.from_batches(self.schema, self._batches()).__arrow_c_stream__()

    def _batches(self) -> Iterator[Any]:
        with closing(batches(self._rows, BATCH_ROWS, in_order=False)) as tables:
            for table in tables:
                yield from table.to_batches()


def table_of(rows: Rows, policy: Policy, ledger: Ledger) -> ProtectedTable[duckdb.DuckDBPyRelation]:
    """SQL on a protected Polars frame. Its rows are read only after the charge."""

    def check() -> None:
        check_settings()
        check_files(policy.table, rows.files)

    check_names(list(rows.schema))  # with the Object columns, which SQL does not see
    con = duckdb.connect()
    add_frame(con, policy.table, _Stream(rows))
    bounds = {name: policy.bounds[own] for name in rows.schema if (own := rows.stored.get(name) or "") in policy.bounds}
    origin = Origin(meaning=lambda: meaning(rows), check=check)
    return ProtectedTable(DuckDBEngine(con), replace(policy, bounds=bounds), ledger, origin=origin)
