"""Pooling things that are in an order into runs of about equal weight."""

import numpy as np

from bayes_tariff.numerics.arrays import Array


def equal_runs(weight: Array, count: int) -> Array:
    """Each one's run, numbered from 0. A heavy one is not split, so there may be fewer runs.

    The whole weight is cut into `count` equal parts, and each goes to the one that has its middle.
    """
    middle = (np.cumsum(weight) - weight / 2) / weight.sum()
    return np.unique(np.minimum(np.floor(middle * count), count - 1), return_inverse=True)[1]
