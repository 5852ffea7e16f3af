"""The paper's own forms of the trimmed mean, in which the count is public and one value is replaced."""

import numpy as np

from dpagg.core import sensitivity
from dpagg.core.aggregates.trimmed_mean import TrimmedMean
from dpagg.core.exact.sampling import Source
from dpagg.core.grid import Floats, Grid, Ints
from dpagg.core.sensitivity import Statistic
from dpagg.errors import ArgumentError

FAR = 2.0**900  # in cells: where an unclamped value stops, so that infinities have a sum


def release(aggregate: TrimmedMean, values: Floats, truncate_output: bool, source: Source) -> float:
    """Has the aggregate's guarantee for replacing one value by another. The number of values is not hidden."""
    grid, m, noise = aggregate.scheme.grid, aggregate.trim, aggregate.noise
    values = values[~np.isnan(values)]
    if len(values) <= 2 * m:
        raise ArgumentError(f"With neighbours='replace', x needs more than 2 * trim = {2 * m} values. Lower trim.")
    with np.errstate(all="ignore"):
        if truncate_output:
            statistic = truncated_output(grid, values, m, noise.t)
        else:
            statistic = sensitivity.trimmed_mean(aggregate.scheme.of_runs(values), grid.width, m, noise.t, replace=True)
    return float(grid.values(noise.add(statistic, source, grid.width))[0])


def truncated_output(grid: Grid, values: Floats, m: int, t: float) -> Statistic:
    """The trimmed mean of unclamped values, clamped afterwards.

    Term k of the bound is exp(-t k) min(W[k] / N, b - a), where W[k] is infinite from k = m on. The simpler
    expression in the paper's lemma on output truncation is an upper bound on this, but is not itself smooth.
    """
    cells = np.sort(np.rint(np.clip(values / grid.step, -FAR, FAR)))
    kept = len(cells) - 2 * m
    total = sum(map(int, cells[m : m + kept])) - kept * grid.first
    whole, remainder = divmod(min(max(total, 0), kept * grid.width), kept)
    upper, lower = np.append(cells[m + kept - 1 :], np.inf), np.append(cells[m::-1], -np.inf)

    def spread(group: Ints, i: Ints, j: Ints) -> Floats:
        capped: Floats = np.minimum((upper[j] - lower[i]) / kept, grid.width)
        return capped

    def weight(group: Ints, k_min: Ints, k_max: Ints | None = None) -> Floats:
        return sensitivity.decay(t, k_min)

    last = np.array([m + 1])
    bound = sensitivity.largest_term(np.zeros(1), last, last, spread, weight, weight)
    return Statistic(np.array([whole]), np.array([remainder]), np.array([kept]), sensitivity.padded(bound))
