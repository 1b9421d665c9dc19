"""The Lorenz curve of an amount against exposure, and its Gini index (Frees et al. 2011)."""

import numpy as np

from bayes_tariff.numerics.arrays import Array


def lorenz_curve(rank: Array, w: Array, amount: Array) -> tuple[Array, Array]:
    """The shares of w and of the amount up to each rank. Rows that tie are taken together."""
    x, y = (np.append(0, np.cumsum(np.bincount(rank, values))) for values in (w, amount))
    return x / x[-1], y / (y[-1] or np.nan)


def gini_index(x: Array, y: Array) -> float:
    """One less twice the area under the curve."""
    return float(1 - np.diff(x) @ (y[1:] + y[:-1]))
