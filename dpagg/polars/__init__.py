"""The Polars adapter. These functions are the `.dp` expressions in a form that type checkers can see."""

from dpagg.polars.functions import count, len, mean, median, quantile, stddev, sum, trimmed_mean, var

__all__ = ["count", "len", "mean", "median", "quantile", "stddev", "sum", "trimmed_mean", "var"]
