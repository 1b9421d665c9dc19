"""How far the data support a part of a model: an end of a curve, or a cell of an interaction.

It is a rule of limited fluctuation (Mowbray 1914). A part that has n claims, or that would have
them at the portfolio's mean rate, gets the *support*

    min(1, n / N)²,

where the standard N is 20 claims, or a twentieth of all if that is fewer.
"""

import numpy as np

from bayes_tariff.numerics.arrays import Array

_STANDARD, _STANDARD_SHARE = 20, 0.05
_LEAST = 1e-3  # so that no two levels of a curve are in one place


def support(claims: Array, share: Array, total: float) -> Array:
    """`share` is each part's of the weight, and `total` is the portfolio's claims."""
    n = np.maximum(claims, share * total)
    return np.clip(n / min(_STANDARD, _STANDARD_SHARE * total), np.sqrt(_LEAST), 1) ** 2


def with_level_ends(positions: Array, claims: Array, weight: Array) -> Array:
    """The places of a curve's levels, drawn together at the ends where the data stop.

    Each gap is multiplied by the support of all that lies beyond it, on its thinner side. So the
    curve holds its level there, where it would have run on at its last slope.
    """
    size = int(np.isfinite(positions).sum())  # a missing level has no place, and comes last
    claims, weight = claims[:size], weight[:size]
    if not (total := claims.sum()) or not weight.any():
        return positions
    below, share = np.cumsum(claims)[:-1], np.cumsum(weight)[:-1] / weight.sum()
    kept = np.minimum(support(below, share, total), support(total - below, 1 - share, total))
    shortened = np.cumsum([0, *(np.diff(positions[:size]) * (1 - kept))])
    return np.append(positions[:size] - shortened, positions[size:])
