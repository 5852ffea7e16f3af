"""The plots. matplotlib is an extra, so it is imported only when one is asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any

from dpagg.errors import DPError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Spending:
    name: str
    symbol: str
    budget: float | None
    times: Sequence[datetime]
    totals: Sequence[float]


def new_figure(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple["Figure", Any]:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise DPError("Plots need matplotlib. Install it, or dpagg's plot extra: pip install matplotlib") from None
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **options)
    pyplot.close(figure)  # or a notebook would show it twice
    return figure, axes.ravel()


def plain(text: str) -> str:
    """A $ would start a formula."""
    return text.replace("$", r"\$")


def plot_spending(accounts: Sequence[Spending]) -> "Figure":
    """One panel for each measure, since ε and ρ cannot share an axis."""
    symbols = sorted({account.symbol for account in accounts}) or ["ε"]
    figure, panels = new_figure(len(symbols), 1, (7.5, 3.4 * len(symbols)))
    from matplotlib.dates import ConciseDateFormatter

    for symbol, axes in zip(symbols, panels, strict=True):
        shown = [account for account in accounts if account.symbol == symbol]
        lines = []
        for account in shown:
            lines += axes.step([account.times[0], *account.times], [0, *account.totals], ".-", where="post")
            if account.budget is not None:
                axes.axhline(account.budget, color=lines[-1].get_color(), linestyle="--", linewidth=1)
        axes.set(ylabel=f"{symbol} spent", xlabel="time (UTC)", title="Spending, with budgets dashed")
        axes.set_ylim(bottom=0)
        if shown:
            axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
            axes.legend(lines, [plain(account.name) for account in shown])
    return figure


def plot_errors(panels: Mapping[str, tuple[Sequence[float], Mapping[str, Sequence[float]]]]) -> "Figure":
    """For each label of an x axis: its values, and a curve of errors for each method."""
    figure, all_axes = new_figure(1, len(panels), (9, 3.6))
    for axes, (label, (x, curves)) in zip(all_axes, panels.items(), strict=True):
        for name, errors in curves.items():
            if any(errors):
                axes.loglog(x, errors, "o-" if name.startswith("dp_") else ":", label=name, markersize=4)
        axes.set(xlabel=label, ylabel="typical error (RMSE)")
    all_axes[0].legend()
    return figure
