"""A release is the ideal real number rounded to the grid, whichever precision works it out."""

import mpmath
import numpy as np
import pytest

from dpagg.core.aggregates import Call
from dpagg.core.exact import sampling
from dpagg.core.exact.interval import Precision
from dpagg.core.noise import NOISES
from dpagg.core.sensitivity import Statistic


def make(name):
    delta = 1e-6 if NOISES[name].max_delta else None
    return Call.of("trimmed_mean", eps=1, a=0, b=1, noise=name, delta=delta).aggregate.noise


def statistic(bounds):
    size = len(bounds)
    return Statistic(np.full(size, 2**39), np.arange(size) % 7, np.full(size, 7), np.array(bounds, float))


def scripted(*chunks):
    """A source that gives these bytes first, then random ones."""
    pending, rest = list(chunks), np.random.default_rng(0).bytes
    return lambda size: pending.pop(0) if pending else rest(size)


@pytest.mark.parametrize("name", NOISES)
@pytest.mark.parametrize("limit", [None, 2**40])
def test_the_fast_path_agrees_with_the_precise_one_on_the_same_bits(name, limit, monkeypatch):
    noise, subject = make(name), statistic(2 ** np.linspace(0, 41, 300))
    fast = noise.add(subject, np.random.default_rng(5).bytes, limit)
    monkeypatch.setattr(sampling, "NATIVE", [])
    assert noise.add(subject, np.random.default_rng(5).bytes, limit).tolist() == fast.tolist()


@pytest.mark.parametrize("name", NOISES)
@pytest.mark.parametrize("precision", sampling.NATIVE, ids=lambda each: str(each.half_ulp))
def test_fast_intervals_hold_the_true_value(name, precision):
    noise, rng = make(name), np.random.default_rng(2)
    near_the_ends = 2.0 ** -rng.integers(1, 53, (noise.uniforms, 40))
    u = rng.permuted(np.hstack([rng.random((noise.uniforms, 80)), near_the_ends, 1 - near_the_ends]), axis=1)
    fast, true = (noise.draw(*map(each.exactly, u)) for each in (precision, Precision.software(200)))
    for low, high, value in zip(fast.lo, fast.hi, true.lo, strict=True):
        with mpmath.workprec(200):
            assert mpmath.fdiv(*low.as_integer_ratio()) <= value <= mpmath.fdiv(*high.as_integer_ratio())


def test_noise_too_wide_for_doubles_is_still_exact_in_its_low_bits():
    noisy = make("polyplace").add(statistic([2.0**80] * 400), np.random.default_rng(3).bytes)
    assert {cell % 16 for cell in noisy} == set(range(16))


def test_the_tail_is_not_cut_off():
    """With 192 leading zero bits, Laplace noise is beyond 133 scales. Doubles alone stop at 37."""
    noise, zeros = make("laplace"), bytes(8)
    (cell,) = noise.add(statistic([1000]), scripted(b"\xff", zeros, zeros, zeros))
    assert 192 * np.log(2) < (cell - 2**39) / 1000 * noise.s < 200 * np.log(2)


@pytest.mark.parametrize(("last", "expected"), [(0x54, 0), (0x56, 1)])
def test_a_close_call_is_settled_by_more_bits_of_the_same_number(last, expected):
    """One third is 0x5555...: floor(3 u) hangs on the first bit that differs."""
    source = scripted(*[b"\x55" * 8] * 3, bytes([last]) * 8)
    assert sampling.exact_floor(lambda rows, u: u * 3, sampling.words(source, 1, 1), source).tolist() == [expected]


def test_the_fraction_of_a_cell_shifts_the_rounding():
    size, noise = 100_000, make("gaussian")
    subject = Statistic(np.full(size, 2**52), np.full(size, 3), np.full(size, 10), np.ones(size))
    assert np.mean(noise.add(subject, np.random.default_rng(4).bytes) - 2**52) == pytest.approx(0.3, abs=0.02)
