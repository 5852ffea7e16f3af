"""What can be said of a call's error beforehand, from the public parameters that a measurement of no groups has."""

from fractions import Fraction

from dpagg.core import measurements
from dpagg.estimate.direct import count_margin, sum_margin


def forecast(noisy: measurements.Measurement, confidence: float, *, is_table: bool, who: str) -> str:
    """`who` is what a group is made of, such as "rows"."""
    chance = f"{100 * confidence:g}% of the time"
    match noisy:
        case measurements.NoisyCount():
            margin = count_margin(noisy.eps, confidence)
            return f"It is within ±{margin:,} {chance}. {_needs(10 * margin, who)} for that to be a tenth."
        case measurements.NoisySum():
            margin_of_sum = sum_margin(noisy.scale, confidence)
            return f"It is within ±{margin_of_sum:,.4g} {chance}. {_needs(30 / noisy.eps, who)} near the bounds."
        case measurements.NoisyPair():
            return f"{_needs(60 / noisy.eps, who)} to be within a twentieth of the bounds' width."
        case measurements.NoisyTrimmedMean():
            return f"{_needs(3 * noisy.trim, who)}."
        case measurements.NoisyQuantile():
            return f"{_needs(noisy.needed + 7 * noisy.count_scale, who)}."
    if noisy.statistic in ("var", "stddev"):
        return f"{_needs(300 / noisy.row, who)}."
    borrowing = f", or {_rounded(20 / noisy.row)} if it is like the other groups" * is_table
    return f"{_needs(60 / noisy.row, who)}{borrowing}."


def shared_forecast(persons: float | Fraction, *, is_table: bool) -> str:
    share = " A person who is in k groups counts as 1/k in each." * is_table
    return f"{_needs(float(persons), 'persons')}.{share}"


def _needs(rows: float, who: str) -> str:
    return f"A group needs about {_rounded(rows)} {who}"


def _rounded(rows: float) -> str:
    return f"{max(round(float(f'{rows:.2g}')), 1):,}"
