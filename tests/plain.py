"""Each family's density on single policies, from SciPy alone."""

import numpy as np
from scipy import special, stats


def tweedie_log_density(y, mu, phi, p, most=150):
    """The Poisson mixture of gammas, term by term."""
    y, mu, phi, p = np.broadcast_arrays(y, mu, phi, p)
    rate, alpha = mu ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1)
    n, paid, density = np.arange(1, most)[:, None], y > 0, -rate
    scale = phi * (p - 1) * mu ** (p - 1)
    terms = stats.poisson.logpmf(n, rate[paid])
    terms += stats.gamma.logpdf(y[paid], n * alpha[paid], scale=scale[paid])
    density[paid] = special.logsumexp(terms, axis=0)
    return density


def _counts(y, w):
    return np.rint(y * w)


# Of a key ratio y with weight w. A discrete family gives the probability of the count.
LOG_DENSITY = {
    "poisson": lambda y, w, mu, phi, shape: stats.poisson.logpmf(_counts(y, w), w * mu),
    "negative_binomial": lambda y, w, mu, phi, shape: stats.nbinom.logpmf(
        _counts(y, w), shape, shape / (shape + w * mu)
    ),
    "binomial": lambda y, w, mu, phi, shape: stats.binom.logpmf(_counts(y, w), w, mu),
    "gamma": lambda y, w, mu, phi, shape: stats.gamma.logpdf(y, w / phi, scale=mu * phi / w),
    "inverse_gaussian": lambda y, w, mu, phi, shape: stats.invgauss.logpdf(
        y, mu * phi / w, scale=w / phi
    ),
    "normal": lambda y, w, mu, phi, shape: stats.norm.logpdf(y, mu, np.sqrt(phi / w)),
    "tweedie": lambda y, w, mu, phi, shape: tweedie_log_density(y, mu, phi / w, shape),
}
