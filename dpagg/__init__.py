"""Differentially private aggregates for DuckDB, Polars and Spark.

The public API is `__all__` here and in `dpagg.polars`. Every other module is internal.
"""

from dpagg import versions  # noqa: F401  (first, so that an old engine fails here)

# isort: split
from dpagg import polars as polars
from dpagg.arrays import Estimate, count, mean, median, preview, quantile, stddev, sum, trimmed_mean, var
from dpagg.display.intervals import plot
from dpagg.duckdb.plugin import register
from dpagg.errors import ArgumentError, BudgetExceededError, DPError, NoiseWarning, UnsupportedQueryError
from dpagg.ledger.ledger import Ledger
from dpagg.ledger.location import default_ledger
from dpagg.protection import protect

__all__ = [
    "ArgumentError",
    "BudgetExceededError",
    "DPError",
    "Estimate",
    "Ledger",
    "NoiseWarning",
    "UnsupportedQueryError",
    "count",
    "default_ledger",
    "mean",
    "median",
    "plot",
    "preview",
    "protect",
    "quantile",
    "register",
    "stddev",
    "sum",
    "trimmed_mean",
    "var",
]
