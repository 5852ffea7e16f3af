"""Each noise has the guarantee that it is charged for, and its sampler follows its density."""

import math
from fractions import Fraction

import numpy as np
import pytest
from densities import LOG_DZ, Z, cdf, log_density
from scipy import special, stats

import dpagg
from dpagg.core.aggregates import Call
from dpagg.core.noise import NOISES, calibrate
from dpagg.core.noise.gaussian import Gaussian
from dpagg.core.sensitivity import Statistic


def make(name, eps=1, smoothing=None):
    return calibrate(name, Fraction(eps), Fraction(1, 10**6) if NOISES[name].max_delta else Fraction(0), smoothing)


def neighbours(noise, s):
    """Log densities of the release on two data sets, as far apart as a t-smooth bound lets them be."""
    density = log_density(noise)
    for log_scale in (-noise.t, 0, noise.t):
        for shift in (0, s * min(1, math.exp(log_scale))):
            yield density(Z), density((Z - shift) / math.exp(log_scale)) - log_scale


def share_of_claim(noise, eps, s):
    """The worst divergence found, divided by what the noise claims."""
    cost, shares = noise.cost(Fraction(eps), Fraction(noise.delta)), []
    for p, q in neighbours(noise, s):
        if cost.epsilon is None or noise.name == "gaussian":
            for alpha in (1.1, 2, 5, 10):
                renyi = special.logsumexp(alpha * p + (1 - alpha) * q + LOG_DZ) - special.logsumexp(p + LOG_DZ)
                shares.append(renyi / (alpha - 1) / (alpha * eps**2 / 2))
        if cost.delta:
            excess = np.exp(p + LOG_DZ) - np.exp(np.minimum(q + LOG_DZ + float(cost.epsilon), 0))
            shares.append(np.maximum(excess, 0).sum() / cost.delta)
        elif cost.epsilon is not None:
            shares.append(abs(p - q).max() / cost.epsilon)
    return max(shares)


@pytest.mark.parametrize("name", NOISES)
@pytest.mark.parametrize("eps", [0.1, 1, 3])
@pytest.mark.parametrize("part", [0.1, 0.5, 0.95])
def test_the_divergence_is_within_the_claim(name, eps, part):
    noise = make(name, eps, part * min(NOISES[name].max_smoothing(eps, 1e-6), eps))
    assert share_of_claim(noise, eps, noise.s) <= 1


@pytest.mark.parametrize("name", ["polyplace", "student_t", "laplace"])
def test_the_same_test_fails_with_30_percent_less_noise(name):
    noise = make(name, 1, 0.01)
    assert share_of_claim(noise, 1, noise.s / 0.7) > 1


def test_the_same_test_fails_for_the_gaussian_formula_as_printed():
    t = 0.04
    gamma = 1 - 10 * (1 - math.exp(-t))
    printed = math.sqrt(2 * gamma * (1 / 2 - t**2 / (4 * gamma**2)))
    assert share_of_claim(Gaussian(1, t, 1e-6), 1, printed) > 1.2


@pytest.mark.parametrize("name", NOISES)
def test_the_sampler_fits_its_density_and_not_one_30_percent_off(name):
    noise, size = make(name), 20_000
    zero = np.zeros(size, np.int64)
    z = noise.add(Statistic(zero, zero, zero + 1, np.full(size, 1e6)), np.random.default_rng(1).bytes) / 1e6 * noise.s
    assert stats.kstest(z, cdf(noise)).pvalue > 1e-3
    for factor in (0.7, 1.3):
        assert stats.kstest(z * factor, cdf(noise)).pvalue < 1e-9


@pytest.mark.parametrize(
    ("name", "t", "variance"),
    [
        ("polyplace", 0.2, 4.375),
        ("student_t", 0.1, 11.1),
        ("laplace_lognormal", 0.1, 7.05),
        ("uniform_lognormal", 0.1, 2710),
        ("arsinh_normal", 0.1, 32.0),
        ("laplace", 0.02, 3.64),
        ("gaussian", 0.02, 1.65),
    ],
)
def test_the_calibration_gives_the_known_variance(name, t, variance):
    noise = make(name, 1, t)
    assert (Z**2 * np.exp(log_density(noise)(Z) + LOG_DZ)).sum() / noise.s**2 == pytest.approx(variance, rel=0.005)


@pytest.mark.parametrize("name", NOISES)
@pytest.mark.parametrize("eps", [0.02, 1, 1000])
def test_defaults_are_feasible_and_the_limit_is_named(name, eps):
    options = {"noise": name, "delta": 1e-6 if NOISES[name].max_delta else None}
    assert 0 <= dpagg.trimmed_mean([1, 2], eps, 0, 9, **options) <= 9
    with pytest.raises(dpagg.ArgumentError, match=r"smoothing must be at least 1e-09 and below \d"):
        dpagg.trimmed_mean([1, 2], eps, 0, 9, smoothing=NOISES[name].max_smoothing(eps, 1e-6), **options)


@pytest.mark.parametrize(("name", "delta"), [("laplace", None), ("laplace", 0.2), ("gaussian", 0)])
def test_an_infeasible_delta_is_refused(name, delta):
    with pytest.raises(dpagg.ArgumentError, match="needs a delta above 0 and below"):
        dpagg.trimmed_mean([1], 1, 0, 9, noise=name, delta=delta)


@pytest.mark.parametrize("name", NOISES)
def test_each_of_a_persons_groups_gets_its_share_of_eps_and_delta(name):
    delta = 3e-6 if NOISES[name].max_delta else 0
    call = Call.of("trimmed_mean", eps=3, a=0, b=1, noise=name, delta=delta)
    split = call.split(3)
    assert split.cost == call.aggregate.cost
    assert 1 - 1e-9 < split.noise.eps <= 1
    assert split.noise.delta == pytest.approx(delta / 3, rel=1e-9)
