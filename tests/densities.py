"""Each noise's log density, written from its definition and not from its sampler."""

import numpy as np
from scipy import interpolate, special, stats

# Dense near zero, and reaching far into the tails.
_STEPS = np.linspace(-60, 60, 24_001)
Z = np.sinh(_STEPS) / 100
LOG_DZ = np.log(np.cosh(_STEPS) / 100 * (_STEPS[1] - _STEPS[0]))


def polyplace(noise):
    alpha = noise.eps / noise.t
    drop = 1 - 1 / alpha
    mass = 2 * (1 - drop**alpha + drop ** (alpha - 1) * (1 + 1 / alpha)) / noise.eps

    def log_density(z):
        w = noise.t * abs(z)
        inner = (alpha - 1) * np.log1p(-np.minimum(w, 1 / alpha))
        return inner - (alpha + 1) * (np.log1p(np.maximum(w, 1 / alpha)) - np.log1p(1 / alpha)) - np.log(mass)

    return log_density


def laplace_lognormal(noise):
    log_scale = np.linspace(-12 * noise.sigma - noise.sigma**2, 64, 2001)[:, None]
    log_z = np.linspace(-16, 60, 761)
    weight = stats.norm.logpdf(log_scale, scale=noise.sigma) + np.log(log_scale[1] - log_scale[0])
    table = special.logsumexp(weight - log_scale - np.exp(log_z - log_scale), axis=0) - np.log(2)
    spline = interpolate.CubicSpline(log_z, table)
    return lambda z: spline(np.log(np.maximum(abs(z), np.exp(-16))))


def uniform_lognormal(noise, sigma=2**0.5):
    return lambda z: stats.norm.logsf(np.log(abs(z) + 1e-300) / sigma + sigma) + sigma**2 / 2 - np.log(2)


def arsinh_normal(noise, sigma=2 / 3**0.5):
    return lambda z: stats.norm.logpdf(np.arcsinh(sigma * z) / sigma) - np.log1p((sigma * z) ** 2) / 2


def log_density(noise):
    return {
        "polyplace": polyplace,
        "student_t": lambda _: stats.t(3).logpdf,
        "laplace_lognormal": laplace_lognormal,
        "uniform_lognormal": uniform_lognormal,
        "arsinh_normal": arsinh_normal,
        "laplace": lambda _: lambda z: -abs(z) - np.log(2),
        "gaussian": lambda _: stats.norm.logpdf,
    }[noise.name](noise)


def cdf(noise):
    mass = np.exp(log_density(noise)(Z) + LOG_DZ)
    return lambda z: np.interp(z, Z, np.cumsum(mass) - mass / 2)
