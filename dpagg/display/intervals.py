"""dpagg.plot: a released table's values with their intervals."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from dpagg.display.plots import new_figure, plain
from dpagg.errors import ArgumentError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_LABELS, MAX_ROWS = 60, 5000


def plot(result: object) -> "Figure":
    """Draw each value that has an interval, with a row for each group, and return the matplotlib figure.

    `result` is a table from a query with `confidence`. An interval far longer than the rest runs to the
    edge of the picture.
    """
    table = _as_table(result)
    names = [name for name in table.column_names if {f"{name}_low", f"{name}_high"} <= set(table.column_names)]
    if not names:
        raise ArgumentError("The result has no intervals to draw. Run the query with confidence=0.95.")
    if len(table) > MAX_ROWS:
        raise ArgumentError(f"The result has {len(table):,} rows, and at most {MAX_ROWS:,} can be drawn. Filter it.")
    drawn = {name + suffix for name in names for suffix in ("", "_low", "_high")}
    others = [name for name in table.column_names if name not in drawn]
    keys = table.column_names[: table.column_names.index(names[0])] or others
    labels = [plain(", ".join(map(str, row.values()))) for row in table.select(keys).to_pylist()] or [""] * len(table)
    height = 1.2 + 0.19 * min(max(len(table), 4), MAX_LABELS)
    figure, panels = new_figure(1, len(names), (2.5 + 4 * len(names), height), sharey=True)
    for axes, name in zip(panels, names, strict=True):
        _draw(axes, *(np.asarray(table[name + end].cast(pa.float64(), safe=False)) for end in ("", "_low", "_high")))
        axes.set_xlabel(plain(name))
    shown = range(0, len(table), len(table) // (MAX_LABELS + 1) + 1)
    panels[0].set_yticks(shown, [labels[row] for row in shown], fontsize=9)
    panels[0].set(ylim=(max(len(table), 1) - 0.5, -0.5), ylabel=plain(", ".join(keys)))
    return figure


def _draw(axes: Any, value: Any, low: Any, high: Any) -> None:
    rows, widths = np.arange(len(value)), (high - low)[np.isfinite(high - low)]
    longest = 5 * np.median(widths) if len(widths) else 0
    every = np.concatenate((value, np.maximum(low, value - longest), np.minimum(high, value + longest)))
    finite = every[np.isfinite(every)]
    least, most = (finite.min(), finite.max()) if len(finite) else (0, 1)
    pad = 0.04 * ((most - least) or abs(most) or 1)
    axes.hlines(rows, low.clip(min=least - pad), high.clip(max=most + pad), linewidth=1.5, alpha=0.6)
    axes.plot(value, rows, "o", markersize=4 if len(rows) <= MAX_LABELS else 1.5)
    axes.set_xlim(least - pad, most + pad)
    axes.grid(axis="x", alpha=0.25)


def _as_table(result: Any) -> Any:
    """With each struct of a value and its ends as three columns."""
    if type(result).__module__.startswith("dpagg.polars"):
        raise ArgumentError("Drawing a query would spend budget. Plot what its .release(confidence=0.95) returns.")
    convert = getattr(type(result), "toArrow", None) or getattr(type(result), "to_arrow_table", None)
    if not (convert or hasattr(result, "__arrow_c_stream__")):
        raise ArgumentError(
            f"plot takes a released table, such as a relation or a DataFrame, not {type(result).__name__}."
        )
    table = convert(result) if convert else pa.table(result)
    columns: dict[str, Any] = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_struct(column.type) and sorted(column.type.names) == ["high", "low", "value"]:
            parts = dict(zip(column.type.names, column.flatten(), strict=True))
            columns |= {name: parts["value"], f"{name}_low": parts["low"], f"{name}_high": parts["high"]}
        else:
            columns[name] = column
    return pa.table(columns)
