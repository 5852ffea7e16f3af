import numpy as np
import pytest
from scipy import stats

from dpagg.core.aggregates import Call
from dpagg.core.exact.sampling import SYSTEM, exact_floor, signs, words
from dpagg.core.noise.discrete import discrete_laplace, laplace_peaks
from dpagg.core.summaries.tails import Tails
from dpagg.query.answers import answers


@pytest.mark.parametrize("eps", [2.0**-23, 0.1, 1])
def test_discrete_laplace_fits_and_an_eps_30_percent_off_does_not(eps):
    edges, size = np.arange(-4, 4) / eps, 50_000
    seen = np.bincount(np.searchsorted(edges, discrete_laplace(eps, size, np.random.default_rng(0).bytes)))
    fit = [stats.chisquare(seen, size * np.diff([0, *stats.dlaplace(eps * f).cdf(edges), 1])) for f in (1, 0.7, 1.3)]
    assert fit[0].pvalue > 1e-3
    assert max(fit[1].pvalue, fit[2].pvalue) < 1e-9


@pytest.mark.parametrize("eps", [2.0**-62, 2.0**-40, 2.0**-33, 2.0**-23, 0.01, 1, 1000])
def test_plain_doubles_agree_with_intervals_on_the_same_bits(eps):
    size = 20_000 if eps > 2.0**-50 else 100
    source = np.random.default_rng(1).bytes
    sign, known = signs(source, size), words(source, 1, size)

    def magnitude(rows, u):
        return -(u * ((u.precision.exactly(-eps).exp() + 1) / 2)).log().at_most(0) / eps

    slow = sign * exact_floor(magnitude, known, source)
    fast = discrete_laplace(eps, size, np.random.default_rng(1).bytes)
    assert np.mean(fast != slow) == 0 if eps > 2.0**-50 else abs(fast - slow).max() < 2**12


def test_the_tail_is_not_cut_off():
    pending, rest = [b"\0", bytes(8), bytes(8)], np.random.default_rng(0).bytes
    (drawn,) = discrete_laplace(1, 1, lambda size: pending.pop(0) if pending else rest(size))
    assert 128 * np.log(2) < drawn < 140 * np.log(2)


@pytest.mark.parametrize(("eps", "least"), [(0.5, 4), (2.0**-23, 3 * 2**23)])
def test_peaks_are_as_common_and_as_high_as_among_plain_draws(eps, least):
    size, law = 2_000_000, stats.dlaplace(eps)
    places, values = laplace_peaks(eps, least, size, np.random.default_rng(0).bytes)
    assert stats.binomtest(len(places), size, law.sf(least - 1)).pvalue > 1e-3
    assert stats.kstest(places / size, "uniform").pvalue > 1e-3
    assert (np.diff(places).min(), values.min() >= least) == (1, True)
    assert np.mean(values >= least + 2 / eps) == pytest.approx(np.exp(-2), rel=0.03)


def test_a_count_is_a_non_negative_integer_with_laplace_noise():
    aggregate = Call.of("count", eps=0.5).aggregate
    counts = answers(aggregate, Tails.of_counts(np.repeat([0, 1000], 20_000)), np.random.default_rng(0).bytes).value
    assert counts.min() == 0
    assert np.std(counts[20_000:]) == pytest.approx(stats.dlaplace(0.5).std(), rel=0.03)


def test_a_forked_process_draws_its_own_bits_in_bulk_too(python):
    script = """
        import os
        from dpagg.core.exact.sampling import SYSTEM
        SYSTEM(2**16)
        child = os.fork()
        os.write(1, SYSTEM(2**16)[:16].hex().encode() + b' ')  # in one piece, as both write at once
        os.wait() if child else os._exit(0)
    """
    assert len(set(python(script).split())) == 2
    assert len(SYSTEM(2**16)) == 2**16
