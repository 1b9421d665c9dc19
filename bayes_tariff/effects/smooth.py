"""smooth(x): a second-order random walk over an ordered variable, as a penalised spline.

With x the standardised positions, the slope changes by c_k at each inner position x_k:

    values = trend × x + Σ_k c_k max(x − x_k, 0),      var c_k ∝ (x_{k+1} − x_{k−1}) / 2.

The sum is freed of its own mean and line, and its leading principal components are the *bends*.

Where the data stop, `design.support` draws the positions together, so that no slope runs on. The
level there is still unsure. So each end adds a first-order walk outwards from the data, whose
variance at the distance d is group_sd² (1 − e⁻ᵈ).
"""

import numpy as np

from bayes_tariff.effects.base import Block, Levels, Priors
from bayes_tariff.effects.ordered import Ordered
from bayes_tariff.numerics.arrays import Array

_MOST_BENDS = 40  # later components hold under a ten-thousandth of the prior variance
_LEAST_OF_ENDS = 0.1  # the variance of a component that is kept, summed over the levels


class Smooth(Ordered):
    name = "smooth"
    has_weak_prior = True
    may_be_searched = True
    description = (
        "a line with slope sd {effect_sd:g}, plus a second-order random walk whose typical "
        "departure from it is half-normal with scale {group_sd:g}"
    )

    def curve_blocks(self, levels: Levels, priors: Priors) -> list[Block]:
        assert levels.positions is not None
        if levels.size < 2:
            return []
        line, bends = line_and_bends(levels.positions, _MOST_BENDS)
        blocks = [Block(f"trend({levels.name})", 1, line, priors.effect_sd, free=line)]
        if bends.size:
            blocks.append(Block(f"bends({levels.name})", bends.shape[1], bends))
        if levels.beyond is not None and (ends := _walks_of_ends(levels.beyond)).size:
            blocks.append(Block(f"ends({levels.name})", ends.shape[1], priors.group_sd * ends, 1.0))
        return blocks


def _walks_of_ends(beyond: Array) -> Array:
    """Their principal components, for a variance of 1 − e⁻ᵈ."""
    variance, side = -np.expm1(-np.abs(beyond)), np.sign(beyond)
    sizes, components = np.linalg.eigh(
        np.minimum.outer(variance, variance) * (np.outer(side, side) > 0)
    )
    return components[:, sizes > _LEAST_OF_ENDS] * np.sqrt(sizes[sizes > _LEAST_OF_ENDS])


def line_and_bends(positions: Array, most_bends: int) -> tuple[Array, Array]:
    """The standardised positions as a column, and the walk's leading components about that line."""
    x = (positions - positions.mean()) / positions.std()
    line = x[:, None]
    if len(x) < 3:
        return line, line[:, :0]
    bends = np.maximum(line - x[1:-1], 0) * np.sqrt((x[2:] - x[:-2]) / 2)
    bends -= bends.mean(axis=0) + line * (x @ bends) / len(x)
    components, sizes, _ = np.linalg.svd(bends, full_matrices=False)
    return line, with_unit_variance((components * sizes)[:, :most_bends])


def with_unit_variance(basis: Array) -> Array:
    """So that, on standard normal coefficients, the levels' values have a mean variance of 1."""
    return basis / np.sqrt((basis**2).sum(axis=1).mean())
