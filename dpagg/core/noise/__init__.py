"""The noises by name, and the checks on their parameters."""

from fractions import Fraction

from dpagg.core import arguments
from dpagg.core.noise.arsinh_normal import ArsinhNormal
from dpagg.core.noise.base import Noise, rounded_down
from dpagg.core.noise.gaussian import Gaussian
from dpagg.core.noise.laplace import Laplace
from dpagg.core.noise.laplace_lognormal import LaplaceLogNormal
from dpagg.core.noise.polyplace import PolyPlace
from dpagg.core.noise.student_t import StudentT
from dpagg.core.noise.uniform_lognormal import UniformLogNormal
from dpagg.errors import ArgumentError

NOISES: dict[str, type[Noise]] = {
    noise.name: noise
    for noise in (PolyPlace, StudentT, LaplaceLogNormal, UniformLogNormal, ArsinhNormal, Laplace, Gaussian)
}

MIN_SMOOTHING = 1e-9


def calibrate(name: object, eps: Fraction, delta: Fraction, smoothing: object = None) -> Noise:
    """The named noise for these public parameters, or an error that gives the feasible range."""
    if not isinstance(name, str) or name not in NOISES:
        raise ArgumentError(f"noise must be one of {', '.join(NOISES)}, not {name!r}.")
    kind = NOISES[name]
    if delta and not kind.max_delta:
        raise ArgumentError(f"The noise {name} takes no delta: its guarantee has none. Leave delta out.")
    if kind.max_delta and not 0 < delta < kind.max_delta:
        raise ArgumentError(f"The noise {name} needs a delta above 0 and below {kind.max_delta:.3g}, such as 1e-6.")
    safe_eps, safe_delta = rounded_down(eps), rounded_down(delta)
    if smoothing is None:
        t = float(f"{kind.default_smoothing(float(eps), float(delta)):.12g}")
    else:
        t = arguments.real("smoothing", smoothing)
    limit = kind.max_smoothing(safe_eps, safe_delta)
    if not (t >= MIN_SMOOTHING and t < limit and kind(safe_eps, t, safe_delta).s > 0):
        raise ArgumentError(
            f"With the noise {name} at eps {float(eps):g}, smoothing must be at least {MIN_SMOOTHING:g} and "
            f"below {limit:.6g}, not {t:g}. Leave it out to get the default."
        )
    return kind(safe_eps, t, safe_delta)
