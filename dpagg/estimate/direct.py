"""Values that are released as they are, or nearly. Their intervals hold for any data and any size of group."""

import math
from functools import lru_cache

import numpy as np
from scipy import optimize

from dpagg.core.measurements import NoisyCount, NoisyPair, NoisyQuantile, NoisySum, NoisyTrimmedMean
from dpagg.estimate.estimates import Estimates


def count_margin(eps: float, confidence: float) -> int:
    """The least k for which the noise exceeds k in size, with chance 2 q^(k+1) / (1 + q), rarely enough."""
    return max(math.ceil(-math.log((1 - confidence) * (1 + math.exp(-eps)) / 2) / eps) - 1, 0)


def sum_margin(scale: float, confidence: float) -> float:
    """With a little to spare for the rounding of values to the grid."""
    return -1.01 * scale * math.log1p(-confidence)


def count(noisy: NoisyCount, confidence: float) -> Estimates:
    margin = count_margin(noisy.eps, confidence)
    value, low, high = ((noisy.counts + shift).clip(min=0) for shift in (0, -margin, margin))
    return Estimates(value, low, high, (value <= margin) & (margin > 0), np.multiply(noisy.counts, noisy.eps))


def clamped_sum(noisy: NoisySum, confidence: float) -> Estimates:
    sums, margin = noisy.sums, sum_margin(noisy.scale, confidence)
    with np.errstate(all="ignore"):
        signal = np.nan_to_num(abs(sums) / noisy.scale) - 1
        return Estimates(sums, sums - margin, sums + margin, abs(sums) < margin, signal)


def clamped_mean(noisy: NoisyPair, confidence: float) -> Estimates:
    """At the true share s, upper - s (lower + upper) is a weighted mean of two noises, so no wider than one."""
    (a, b), margin = noisy.bounds, -math.log1p(-confidence)
    lower, upper, weight = noisy.lower.clip(min=0), noisy.upper.clip(min=0), noisy.lower + noisy.upper
    share = (upper + 1e-12) / (lower + upper + 2e-12)
    low, high = (np.where(weight > 0, (noisy.upper + s * margin) / weight.clip(min=1e-9), s) for s in (-1, 1))
    value, low, high = ((a + (b - a) * each).clip(a, b) for each in (share, low.clip(0, share), high.clip(share, 1)))
    return Estimates(value, low - noisy.step, high + noisy.step, weight < 4 * margin, weight / 2**0.5)


def trimmed_mean(noisy: NoisyTrimmedMean, confidence: float) -> Estimates:
    low = high = values = noisy.values
    if (spread := noisy.spread) is not None:
        with np.errstate(over="ignore"):
            margin = np.exp(spread.log_scales) * _error_over_scale(spread.eps, spread.t, spread.noise, confidence)
            margin = (margin + 2) * spread.step  # for the rounding of the values, and of the result
            low, high = (values - margin).clip(*spread.bounds), (values + margin).clip(*spread.bounds)
    return Estimates(values, low, high, np.zeros(len(values), bool), np.full(len(values), np.nan))


@lru_cache(maxsize=32)
def _error_over_scale(eps: float, t: float, noise: float, confidence: float) -> float:
    """The quantile of |Z| exp(L), for PolyPlace noise Z and Laplace noise L of scale `noise`. No data enters."""
    alpha = eps / t
    inner, outer = -math.expm1(alpha * math.log1p(-1 / alpha)), (1 - 1 / alpha) ** (alpha - 1) * (1 + 1 / alpha)
    steps = np.linspace(-40, 40, 8001)
    chances = np.exp(-abs(steps))

    def excess(log_factor: float) -> float:
        w = t * np.exp((log_factor - noise * steps).clip(max=600))
        within = outer + inner + np.expm1(alpha * np.log1p(-w.clip(max=1 / alpha)))
        beyond = np.where(
            w < 1 / alpha, within, outer * np.exp(-alpha * (np.log1p(w) - math.log1p(1 / alpha)).clip(min=0))
        )
        return float(np.average(beyond, weights=chances) / (inner + outer)) - 0.995 * (1 - confidence)

    return math.exp(optimize.brentq(excess, -100, 200))


def quantile(noisy: NoisyQuantile, confidence: float) -> Estimates:
    """A small group's draw can be anywhere, so without bounds the noisy count must clear that size."""
    low, high = noisy.ends or (noisy.values, noisy.values)
    columns = np.array([noisy.values, low, high])
    room = (noisy.counts - noisy.needed) / noisy.count_scale
    if not noisy.bounds:
        columns[:, (room < 1) | (abs(columns[0]) >= 2.0**64)] = np.nan
    return Estimates(columns[0], columns[1], columns[2], room < 5, noisy.counts / noisy.count_scale)
