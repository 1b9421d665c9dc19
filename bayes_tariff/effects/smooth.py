"""smooth(x): a second-order random walk over an ordered variable, as a penalised spline."""

import numpy as np

from bayes_tariff.effects.base import Block, Declared, Levels, Scales
from bayes_tariff.effects.ordered import Ordered
from bayes_tariff.numerics.arrays import Array

MOST_BENDS = 40  # later components hold under a ten-thousandth of the prior variance


class Smooth(Ordered):
    name = "smooth"
    has_weak_prior = True
    may_be_searched = True
    description = (
        "a line with slope sd {effect_sd:g}, plus a second-order random walk whose typical "
        "departure from it is half-normal with scale {group_sd:g}"
    )

    def curve_blocks(self, levels: Levels, priors: Scales) -> list[Block]:
        assert levels.positions is not None
        if levels.size < 2:
            return []
        line, bends = line_and_bends(levels.positions, MOST_BENDS)
        blocks = [Block(f"trend({levels.name})", 1, line, priors.effect_sd, free=line)]
        return blocks + [Block(f"bends({levels.name})", bends.shape[1], bends)] * bool(bends.size)

    def declare_curve(self, levels: Levels, blocks: list[Block], priors: Scales) -> Declared:
        import pymc as pm

        scales = [block.sd or pm.HalfNormal(levels.sd_name, priors.group_sd) for block in blocks]
        parts = [
            block.values(pm.Normal(block.name, 0.0, scale, shape=block.size))
            for block, scale in zip(blocks, scales, strict=True)
        ]
        return Declared(sum(parts), scales)

    def curve_hyperparameters(self, levels: Levels, variances: list[float]) -> dict[str, float]:
        return {levels.sd_name: float(np.sqrt(variances[1]))} if len(variances) > 1 else {}


def line_and_bends(positions: Array, most_bends: int) -> tuple[Array, Array]:
    """The standardised positions as a column, and the walk's leading components about that line."""
    x = (positions - positions.mean()) / positions.std()
    line = x[:, None]
    if len(x) < 3:
        return line, line[:, :0]
    # The slope changes at each inner level, with a variance in proportion to the spacing.
    bends = np.maximum(line - x[1:-1], 0) * np.sqrt((x[2:] - x[:-2]) / 2)
    bends -= bends.mean(axis=0) + line * (x @ bends) / len(x)
    shapes, sizes, _ = np.linalg.svd(bends, full_matrices=False)
    return line, with_unit_variance((shapes * sizes)[:, :most_bends])


def with_unit_variance(basis: Array) -> Array:
    """So that, on standard normal coefficients, the levels' values have a mean variance of 1."""
    return basis / np.sqrt((basis**2).sum(axis=1).mean())
