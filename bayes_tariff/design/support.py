"""How far the data support a part of a model: an end of a curve, or a cell of an interaction.

It is a rule of limited fluctuation (Mowbray 1914). A part that has n claims, or that would have
them at the portfolio's mean rate, gets the *support*

    min(1, n / N)²,

where the standard N is 10 claims, or a twentieth of all if that is fewer.
"""

import numpy as np

from bayes_tariff.numerics.arrays import Array

_STANDARD, _STANDARD_SHARE = 10, 0.05
_LEAST = 1e-3  # so that no two levels of a curve are in one place


def support(claims: Array, share: Array, total: float) -> Array:
    """`share` is each part's of the weight, and `total` is the portfolio's claims."""
    n = np.maximum(claims, share * total)
    return np.clip(n / min(_STANDARD, _STANDARD_SHARE * total), np.sqrt(_LEAST), 1) ** 2


def with_level_ends(positions: Array, claims: Array, weight: Array) -> Array:
    """The places of a curve's levels, drawn together at the ends where the data stop.

    Each gap is multiplied by the support of the best stretch beyond it, on its thinner side. A
    stretch is as long as the variable's mean absolute deviation. So the curve holds its level
    through scattered values, where it would have run on at its last slope.
    """
    size = int(np.isfinite(positions).sum())  # a missing level has no place, and comes last
    x, claims, weight = positions[:size], claims[:size], weight[:size]
    if not claims.any() or not weight.any():
        return positions
    share = weight / weight.sum()
    length = share @ np.abs(x - share @ x)
    above = _support_above(x, claims, share, length)
    below = _support_above(-x[::-1], claims[::-1], share[::-1], length)[::-1]
    shortened = np.cumsum([0, *(np.diff(x) * (1 - np.minimum(above, below)))])
    return np.append(x - shortened, positions[size:])


def _support_above(x: Array, claims: Array, share: Array, length: float) -> Array:
    """For each gap, that of the best stretch which starts at a level above it."""
    ends = np.searchsorted(x, x + length, side="right")
    totals = (np.cumsum([0, *own]) for own in (claims, share))
    in_stretch, its_share = (total[ends] - total[:-1] for total in totals)
    return np.maximum.accumulate(support(in_stretch, its_share, claims.sum())[::-1])[::-1][1:]
