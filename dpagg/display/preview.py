"""Simulated releases on values that are not private. Nothing is charged, and the noise is seeded."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dpagg.core import arguments
from dpagg.core.aggregates import Call
from dpagg.core.grid import Floats
from dpagg.display.cards import Card, Section, Shown
from dpagg.display.plots import plot_errors
from dpagg.errors import ArgumentError
from dpagg.estimate.estimator import estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHODS = ("trimmed_mean", "mean")
# The other calls, each with the plain statistic that it estimates. The quantile is the 0.9 one.
OTHERS: dict[str, Callable[[Floats], Any]] = {
    "median": np.median,
    "quantile": lambda values: np.quantile(values, 0.9, method="inverted_cdf"),
    "var": np.var,
    "stddev": np.std,
}
CELLS_AT_ONCE = 2**21


class Preview(Shown):
    """`rmse` and `bias` map each call's name, such as "mean" or "median", to its error against the plain statistic.

    Without bounds there is no trimmed mean, and releases that are NULL are left out.
    """

    def __init__(self, values: Floats, eps: float, a: float | None, b: float | None) -> None:
        self._values, self._eps, self._bounds = values[~np.isnan(values)], eps, (a, b)
        if not len(self._values) or not np.isfinite(self._values).all():
            raise ArgumentError("preview needs at least one value, and no infinite ones, to have a plain mean.")
        self._methods = METHODS[a is None :]
        errors = {name: self._errors(name, self._values, eps, 4000) for name in self._methods}
        errors |= {name: self._errors(name, self._values, eps, 500) for name in OTHERS}
        self._missing = {name: float(np.isnan(each).mean()) for name, each in errors.items()}
        self.rmse: Mapping[str, float] = {name: _rmse(each) for name, each in errors.items()}
        self.bias: Mapping[str, float] = {name: _mean(each) for name, each in errors.items()}

    def plot(self) -> "Figure":
        """Error against eps, and against the size of a group drawn from these values."""
        rng, values = np.random.default_rng(0), self._values
        limits = float(arguments.MIN_EPS), float(arguments.MAX_EPS)
        epsilons = np.unique(np.clip(float(self._eps) * np.geomspace(0.1, 10, 7), *limits)).tolist()
        sizes = np.geomspace(10, max(10_000, min(len(values), 10**6)), 10).astype(int).tolist()
        samples = [[rng.choice(values, size) for _ in range(5)] for size in sizes]
        by_eps = {
            f"dp_{name}": [_rmse(self._errors(name, values, eps, 1000)) for eps in epsilons] for name in self._methods
        }
        by_size = {
            f"dp_{name}": [
                _rmse(np.concatenate([self._errors(name, x, self._eps, 200) for x in each])) for each in samples
            ]
            for name in self._methods
        }
        by_eps["sampling error"] = [self._standard_error(len(values))] * len(epsilons)
        by_size["sampling error"] = [self._standard_error(size) for size in sizes]
        return plot_errors(
            {f"eps, with {len(values):,} rows": (epsilons, by_eps), f"rows, at eps {self._eps:g}": (sizes, by_size)}
        )

    def _errors(self, name: str, values: Floats, eps: float, draws: int) -> Floats:
        aggregate = Call.of(name, q=0.9, eps=eps, a=self._bounds[0], b=self._bounds[1]).aggregate
        summary = aggregate.scheme.of_runs(values)
        copies = summary.take(np.zeros(min(draws, max(CELLS_AT_ONCE // len(summary.pack()[0]), 1)), np.int64))
        source = np.random.default_rng(len(values)).bytes
        rounds = min(draws // len(copies), 20)  # long tails get fewer draws, to stay quick
        released: Floats = np.concatenate(
            [estimate(aggregate.measure(copies, source), 0.95).value for _ in range(rounds)]
        )
        return released - float(OTHERS.get(name, np.mean)(values))

    def _standard_error(self, size: int) -> float:
        return float(self._values.std() / size**0.5)

    def _card(self) -> Card:
        values, (a, b) = self._values, self._bounds
        best, sampling = min(self._methods, key=self.rmse.__getitem__), self._standard_error(len(values))
        rows = [
            (
                f"dp_{name}{' at 0.9' * (name == 'quantile')}",
                f"{self.rmse[name]:.3g}",
                f"{self.bias[name]:+.3g}",
                f"{missing:.0%}",
            )
            for name, missing in self._missing.items()
        ]
        notes = [f"Use dp_{best} for the mean. That is {values.mean():.5g}, with a sampling error of {sampling:.3g}."]
        noise = max(self.rmse[best] ** 2 - self.bias[best] ** 2, 0) ** 0.5
        if noise > (sampling or abs(values.mean()) / 1000):
            notes.append("Warning: noise dominates the sampling error. Use larger groups, more eps or tighter bounds.")
        if (missing := self._missing["mean"]) > 0.005:
            notes.append(f"Warning: {missing:.0%} of releases are NULL. Use larger groups, more eps or bounds.")
        if a is not None and b is not None and (clamped := np.count_nonzero((values < a) | (values > b))):
            notes.append(f"Warning: {clamped:,} of the values lie outside the bounds, and are clamped.")
        table = Section(rows=[("", "typical error (RMSE)", "bias", "NULL"), *rows], has_heading=True)
        bounds = "no bounds" if a is None or b is None else f"bounds {float(a):g} to {float(b):g}"
        title = f"Preview of {len(values):,} values at eps {float(self._eps):g}, with {bounds}"
        return Card(title, [table, *(Section(note=note) for note in notes)])


def _rmse(errors: Floats) -> float:
    return float(_mean(errors**2) ** 0.5)


def _mean(errors: Floats) -> float:
    present = errors[~np.isnan(errors)]
    return float(present.mean()) if len(present) else np.nan
