"""Reproduces the experiments of Bun and Steinke (2019), prints their figures, and draws docs/images/paper.png.

On normal data the sample mean is independent of any estimator's distance from it, so the excess variance
n MSE - 1 is n E[(trimmed mean - sample mean)²] + n E[S²] Var(Z / s). Both expectations are simulated, with
dpagg's own smooth bound and calibrations. As in the paper, the best smoothing is used for each trim.
"""

import argparse
import math
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dpagg import ArgumentError
from dpagg.core import sensitivity
from dpagg.core.aggregates import Call
from dpagg.core.grid import Grid
from dpagg.core.noise import NOISES, arsinh_normal, calibrate, uniform_lognormal
from dpagg.core.summaries.tails_builder import TailsScheme

SETTINGS = [(201, 1), (501, 1), (1001, 1), (5001, 1), (5001, 0.2)]
A, B, DELTA = -50, 1050, Fraction(1, 10**6)
GRID = Grid.of(A, B)


def polyplace_variance(noise):
    alpha = noise.eps / noise.t
    drop = 1 - 1 / alpha
    mass = (1 - drop**alpha + drop ** (alpha - 1) * (1 + 1 / alpha)) / alpha
    # w² is 1 - 2 v + v², where v is 1 - w on the inner piece and 1 + w on the outer.
    inner = sum(c * (1 - drop ** (alpha + k)) / (alpha + k) for k, c in enumerate((1, -2, 1)))
    outer = sum(c * (1 + 1 / alpha) ** (k + 1) / (alpha - k) for k, c in enumerate((1, -2, 1)))
    return (inner + drop ** (alpha - 1) * outer) / mass / noise.t**2


VARIANCE_OF_Z = {
    "polyplace": polyplace_variance,
    "laplace_lognormal": lambda noise: 2 * math.exp(2 * noise.sigma**2),
    "student_t": lambda _: 3,
    "arsinh_normal": lambda _: math.expm1(2 * arsinh_normal.SIGMA**2) / (2 * arsinh_normal.SIGMA**2),
    "uniform_lognormal": lambda _: math.exp(2 * uniform_lognormal.SIGMA**2) / 3,
    "laplace": lambda _: 2,
    "gaussian": lambda _: 1,
}


def noise_variance(name, eps, t):
    try:
        noise = calibrate(name, Fraction(str(eps)), DELTA if NOISES[name].max_delta else Fraction(0), t)
    except ArgumentError:
        return math.inf
    return VARIANCE_OF_Z[name](noise) / noise.s**2


def least_variance(eps, t):
    """The paper's lower bound on Var(Z / s) for any noise that gives (eps² / 2)-zCDP."""
    return max(
        (
            (math.exp((k + j - 1) * t) - math.exp((j - 1) * t) + math.expm1(j * t)) ** 2
            / math.expm1((eps * (k + j)) ** 2)
            - math.expm1(j * t) ** 2
        )
        / math.expm1(-t) ** 2
        for k in range(8)
        for j in range(8)
        if k + j
    )


def trimmed_means(sorted_rows, m):
    return sorted_rows[:, m : sorted_rows.shape[1] - m].mean(axis=1)


def draw_trimming(axes, rng, repeats, n=1001):
    samplers = {
        "normal": lambda size: rng.normal(size=size),
        "Laplace": lambda size: rng.laplace(size=size),
        "0.9 N(0, 1) + 0.1 N(0, 9)": lambda size: rng.normal(size=size) * np.where(rng.random(size) < 0.1, 3, 1),
    }
    trims = np.arange(0, n // 2 + 1, 10)
    for name, sample in samplers.items():
        rows = np.sort(sample((repeats, n)), axis=1)
        axes.plot(trims / n, [n * np.mean(trimmed_means(rows, m) ** 2) for m in trims], label=name)
    axes.set(title=f"Without privacy, n = {n}", xlabel="fraction trimmed from each end", ylabel="n × variance")
    axes.legend(fontsize=8)


def excess_curves(n, eps, rows, trims):
    """For each method, its least excess variance at each trim, and the smoothing that gives it."""
    smoothings = eps * np.geomspace(0.005, 1.2, 48)
    variances = {name: np.array([noise_variance(name, eps, t) for t in smoothings]) for name in VARIANCE_OF_Z}
    variances["lower bound"] = np.array([least_variance(eps, t) for t in smoothings])
    variances["trimming alone"] = np.zeros(len(smoothings))
    few = rows[: max(len(rows) // 100, 2)]  # S varies little from one sample to the next
    curves = {name: [] for name in variances}
    for m in trims:
        print(f"\rn = {n}, eps = {eps}: trim {m} of {trims[-1]}   ", end="", file=sys.stderr, flush=True)
        trimming = n * np.mean((trimmed_means(rows, m) - rows.mean(axis=1)) ** 2)
        summary = TailsScheme(GRID, m + 1).of_runs(few.ravel(), np.full(len(few), n))
        bounds = [sensitivity.trimmed_mean(summary, GRID.width, m, t, replace=True).bound for t in smoothings]
        squares = np.mean(np.square(bounds), axis=1) * GRID.step**2
        for name, variance in variances.items():
            excess = trimming + n * squares * variance
            curves[name].append((excess.min(), m, smoothings[excess.argmin()]))
    print(file=sys.stderr)
    return curves


def default_excess(n, eps, rows, rng):
    """From real releases, with a private count."""
    aggregate = Call.of("trimmed_mean", eps=eps, a=A, b=B).aggregate
    summary = aggregate.scheme.of_runs(rows.ravel(), np.full(len(rows), n))
    errors = [aggregate.measure(summary, rng.bytes).values - rows.mean(axis=1) for _ in range(3)]
    return n * np.mean(np.square(errors)), aggregate.trim


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=20_000)
    parser.add_argument("--picture", type=Path, default=Path(__file__).parents[1] / "docs/images/paper.png")
    options = parser.parse_args()
    rng = np.random.default_rng(2019)
    figure = Figure(figsize=(13, 8.5), layout="constrained")
    first, *panels = figure.subplots(2, 3).flat
    draw_trimming(first, rng, options.repeats)
    table = {}
    for axes, (n, eps) in zip(panels, SETTINGS, strict=True):
        rows = np.sort(rng.normal(size=(options.repeats, n)), axis=1)
        trims = np.unique(np.geomspace(12 / eps, min(n // 2, 500 / eps), 28).astype(int)).tolist()
        ours, trim = default_excess(n, eps, rows, rng)
        axes.plot(trim, ours, "k*", markersize=14, label="dpagg's defaults", zorder=3)
        table.setdefault("dpagg's defaults", []).append(f"{ours:.3g}")
        for name, curve in excess_curves(n, eps, rows, trims).items():
            axes.plot(trims, [point[0] for point in curve], "-" if name in NOISES else "--", label=name)
            if name != "trimming alone":
                table.setdefault(name, []).append("{:.3g} ({}, {:.2g})".format(*min(curve)))
        baseline = (B - A) ** 2 / (n * eps**2)  # Gaussian noise on the clamped mean
        axes.axhline(baseline, color="black", linestyle=":", label="global sensitivity")
        table.setdefault("global sensitivity", []).append(f"{baseline:.0f}")
        axes.set(title=f"n = {n}, eps = {eps}", xlabel="trim", ylabel="excess variance", xscale="log", yscale="log")
        axes.set_ylim(ours / 10, baseline * 3)
        axes.set_xticks(ticks := [x for x in (20, 50, 100, 200, 500, 1000, 2000) if trims[0] <= x <= trims[-1]], ticks)
        axes.set_xticks([], minor=True)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.savefig(options.picture, dpi=90)
    print("| n, eps |", " | ".join(f"{n}, {eps}" for n, eps in SETTINGS), "|\n|" + "---|" * 6)
    for name, cells in table.items():
        print(f"| {name} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
