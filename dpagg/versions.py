"""Stops with a plain message on an engine that is too old, where the failure would otherwise be obscure."""

import re

import duckdb
import polars

# DuckDB 2.0.0 has no parquet_can_have_nan, without which one row can change how another's NaN compares.
OLDEST = {"duckdb": (2, 0, 1), "polars": (2, 0)}


def check_version(name: str, installed: str) -> None:
    if tuple(map(int, re.findall(r"\d+", installed)[:3])) < OLDEST[name]:
        needed = ".".join(map(str, OLDEST[name]))
        raise ImportError(
            f"dpagg needs {name} {needed} or later, and {installed} is installed. "
            f"Run: pip install --upgrade '{name}>={needed}'"
        )


check_version("duckdb", duckdb.__version__)
check_version("polars", polars.__version__)
