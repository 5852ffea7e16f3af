"""The plots. matplotlib is an extra, so it is imported only when one is asked for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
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
    for symbol, axes in zip(symbols, panels, strict=True):
        shown, lines = [account for account in accounts if account.symbol == symbol], []
        place = _time_axis(axes, [time for account in shown for time in account.times])
        for account in shown:
            times = [place(time) for time in (account.times[0], *account.times)]
            lines += axes.step(times, [0, *account.totals], ".-", where="post")
            if account.budget is not None:
                axes.axhline(account.budget, color=lines[-1].get_color(), linestyle="--", linewidth=1)
        axes.set(ylabel=f"{symbol} spent", title="Spending, with budgets dashed")
        axes.set_ylim(bottom=0)
        if shown:
            axes.legend(lines, [plain(account.name) for account in shown])
    return figure


def _time_axis(axes: Any, times: Sequence[datetime]) -> Callable[[datetime], Any]:
    """Gives each time its place. Over a few minutes, a clock's labels would be fractions of a second."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if not times:
        return id
    start, seconds = min(times), (max(times) - min(times)).total_seconds()
    if seconds < 300:
        axes.set(
            xlabel=f"seconds after {start:%Y-%m-%d %H:%M:%S} UTC",
            xlim=(-0.03 * max(seconds, 1), 1.03 * max(seconds, 1)),
        )
        return lambda time: (time - start).total_seconds()
    axes.xaxis.set(
        major_locator=(ticks := AutoDateLocator(tz=UTC)), major_formatter=ConciseDateFormatter(ticks, tz=UTC)
    )
    axes.set(xlabel="time (UTC)")
    return lambda time: time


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
